"""Hypotheses about rows of free text: which columns and pairs are compared, and their log odds."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._base import Widen
from pymc_microcluster.linkage.evidence.pairs._hypothesis import (
    LEAST,
    MOST,
    Hypothesis,
    best_of_each,
    leads,
)
from pymc_microcluster.linkage.evidence.pairs._linkage import Barriers, link, pairs_within
from pymc_microcluster.linkage.evidence.text._features import (
    DETAILS,
    ROW_FEATURES,
    RowTexts,
    Usage,
)
from pymc_microcluster.linkage.evidence.text._similarity import (
    CROWDING,
    SLOPE,
    AcrossFiles,
    WithinAFile,
    fit_across_files,
    fit_within_a_file,
)
from pymc_microcluster.linkage.reading._cleaning import Column
from pymc_microcluster.linkage.reading._fields import NamedFields
from pymc_microcluster.linkage.reading._records import Records, first_copies
from pymc_microcluster.linkage.reading._roles import NEGLIGIBLE
from pymc_microcluster.numerics.neighbours._inverted_index import (
    MOST_POSTINGS,
    Limits,
    invert,
    look_up,
    nearest_vectors,
)
from pymc_microcluster.numerics.neighbours._pairs import distinct_pairs
from pymc_microcluster.numerics.neighbours._vectors import Vectors

#: The neighbours of a row: so many pairs in all, within limits.
_ALL_PAIRS, _FEWEST, _MOST = 200_000, 15, 80
#: Rows whose columns other than the shared ones are less similar than this are look-alikes.
_LOOK_ALIKE = 0.15
#: Two clean files need so many rows each for their runners-up to say anything.
_ENOUGH_ROWS = 30
#: These shares of the rows repeating a name, and repeating the other columns, give even odds.
_MANY, _SOME = 0.3, 0.06
#: The power of the odds in a mean. The texts of one entity vary, so its closest pairs count most.
_SOFTNESS = 0.35


def text_hypotheses(records: Records, agreed: np.ndarray, weight: float) -> Iterator[Hypothesis]:
    """Yield a hypothesis that compares all columns, one that leaves out events, or both."""
    fields = records.unrepaired or records.columns
    events, chance = _events(records, fields)
    for left_out, share in (((), 1 - chance), (events, chance)):
        # An unlikely choice is kept at a weight that no reading draws, for answers to raise.
        if share > 0.001:
            kept = {name: field for name, field in fields.items() if name not in left_out}
            share = share if share > NEGLIGIBLE else 0.01
            for found in _compare(records, kept, agreed):
                changes = {"weight": weight * share * found.weight, "events": left_out}
                yield dataclasses.replace(found, **changes)  # type: ignore[arg-type]


def _events(records: Records, fields: NamedFields) -> tuple[tuple[Hashable, ...], float]:
    """Return the columns in which rows of one name mostly differ, and the chance that this is all.

    Such rows are one entity if another telling column bears that out. If not, they may be a firm's
    filings or distinct entities of one name, and the more of them there are the likelier the first.
    But if many rows repeat the other columns together, then those describe something lasting.
    """
    naming = {name: records.roles.naming.get(name, 0.0) for name in fields}
    name = max(naming, key=naming.__getitem__)
    codes, free = fields[name].column.codes, [x for x in fields if x not in records.roles.chosen]
    pairs = pairs_within(np.where(codes < 0, -1 - np.arange(len(codes)), codes), 1)
    share, pairs = len(pairs) / len(codes), pairs[:: len(pairs) // 2000 + 1]
    if len(pairs) < _ENOUGH_ROWS or len(fields) < 2 or records.one_per_source is True:
        return (), 0.0
    rows, ends = np.unique(pairs, return_inverse=True)
    texts = RowTexts({x: field.column.take(rows) for x, field in fields.items()})
    alike = pd.DataFrame([texts.similarity([x], ends.reshape(-1, 2).T) for x in fields]).T
    means, filled = (
        dict(zip(fields, x, strict=True)) for x in (alike.mean(), alike.notna().mean())
    )
    events = tuple(x for x in free if means[x] < 0.5)
    telling = [x for x in fields if means[x] >= 0.5 and filled[x] > 0.5 and fields[x].chance < 0.02]
    if not events or set(telling) - {name}:
        return events, float(bool(events))
    varied = sorted(events, key=lambda x: fields[x].chance)[:2]
    finer = first_copies([fields[x].column.codes for x in varied])
    is_filled = np.all([fields[x].column.codes >= 0 for x in varied], axis=0)
    repeated = np.mean((finer != np.arange(len(codes))) & is_filled)
    return events, min(naming[name], 0.99) / (1 + (_MANY / share) ** 6) / (
        1 + (repeated / _SOME) ** 4
    )


@dataclasses.dataclass(frozen=True)
class _Matching:
    """What scores later rows as the table's were.

    ``holders`` lists the rows of each 3-gram, and ``smaller`` is the source of the smaller of two
    files.
    """

    fields: NamedFields
    shared: tuple[Hashable, ...]
    usage: Usage
    holders: Vectors
    limits: Limits
    fit: WithinAFile | AcrossFiles
    smaller: int

    def __call__(
        self, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        later = {name: field.reader(new) for name, field in self.fields.items()}
        queries = RowTexts(later, self.usage).known_letters()
        pairs = widen(look_up(queries, limits, self.holders, self.limits, MOST_POSTINGS, _FEWEST))
        own, theirs = limits.sources[pairs[:, 0]], self.limits.sources[pairs[:, 1]]
        rows, partners = np.unique(pairs[:, 1], return_inverse=True)
        columns = {name: _stack(later[name], f.column, rows) for name, f in self.fields.items()}
        texts, among = RowTexts(columns, self.usage), np.array([pairs[:, 0], len(new) + partners])
        x, details = texts.features(among)
        if isinstance(self.fit, WithinAFile):
            # A new row is as crowded as the old one that it resembles.
            log_odds, crowding = self.fit.log_odds(x, pairs[:, 1:]), self.fit.crowding[pairs[:, 1]]
        else:
            # A row of the larger file has to beat the best partner that an old row already has.
            rivals = np.where((own >= 0) & (theirs == self.smaller), self.fit.best[pairs[:, 1]], 0)
            ends = np.column_stack([2 * pairs[:, 0] + (theirs == self.smaller), pairs[:, 1]])
            log_odds, crowding = self.fit.log_odds(x, ends, rivals), np.zeros(len(x))
        ahead = leads(among.T, x @ self.fit.weights, len(new) + len(rows), 0.0)
        features = np.column_stack([x, crowding, details, ahead])
        return pairs, features, _limited(log_odds, texts, among, self.shared)


def _compare(records: Records, fields: NamedFields, agreed: np.ndarray) -> Iterator[Hypothesis]:
    """Yield a hypothesis for each place where the cut between these fields' texts may lie."""
    n, (blocks, sources) = len(records), records.limits
    columns = {name: field.column for name, field in fields.items()}
    # Rows of a clean source are never copies, and neither are those with nothing to compare.
    is_empty = np.all([column.codes < 0 for column in columns.values()], axis=0)
    alone = np.where((sources >= 0) | is_empty, np.arange(n), -1)
    copies = first_copies([alone, *agreed.T, *(column.codes for column in columns.values())])
    rows = np.flatnonzero(copies == np.arange(n))
    categories = frozenset(name for name, field in fields.items() if field.kind == "category")
    usage = Usage.of(columns, categories)
    texts = RowTexts({name: column.take(rows) for name, column in columns.items()}, usage)
    among, depth, smaller = _neighbours(texts.letters, blocks[rows], sources[rows])
    pairs, (x, details) = rows[among], texts.features(among.T)

    shared = records.roles.places if records.roles.shared is None else records.roles.shared
    shared = tuple(name for name in shared if name in fields and set(fields) - set(shared))
    names = [f"whole row: {name}" for name in ROW_FEATURES] + [*columns] * (len(columns) > 1)
    names += ["crowded by similar rows", *DETAILS, "lead over a rival", "lead over the other rival"]
    zeros = np.zeros(len(names))
    blank = Hypothesis(
        weight=1.0,
        method="text",
        shared=shared,
        copies=copies,
        pairs=pairs,
        log_odds=zeros[:0],
        spread=0.0,
        features=x,
        names=tuple(names),
        weights=zeros,
        neutral=zeros,
        depth=depth,
        softness=_SOFTNESS,
        match=None,  # type: ignore[arg-type]
    )
    fits: Sequence[tuple[float, WithinAFile | AcrossFiles]]
    if smaller >= 0 and len(pairs):
        ends = np.where(sources[pairs[:, :1]] == smaller, pairs, pairs[:, ::-1])
        fits, crowding = [(1.0, fit_across_files(ends, x, n))], np.zeros(len(x))
    else:
        ends, barriers = pairs, Barriers(agreed[:, :0], n)
        is_held = details[:, DETAILS.index("shorter held")] > 0.99
        fits = within = fit_within_a_file(
            pairs, x, is_held, n, lambda y: link(blank, y, copies, barriers)
        )
        crowding = within[0][1].crowding[pairs].mean(axis=1)
    similarity, rest = x @ fits[0][1].weights, len(names) - x.shape[1]
    features = np.column_stack([x, crowding, details, leads(pairs, similarity, n, 0.0)])
    nearest = best_of_each(pairs.ravel(), np.repeat(similarity, 2), n, 3) // 2
    holders = invert(texts.known_letters(), rows, n)
    for weight, fit in (each for each in fits if each[0] > NEGLIGIBLE):
        log_odds = _limited(fit.log_odds(x, ends), texts, among.T, shared)
        # Hopeless pairs only take time, but answers may show that a row's nearest ones are not.
        kept = np.union1d(np.flatnonzero(log_odds > LEAST + 4), nearest[nearest >= 0])
        yield dataclasses.replace(
            blank,
            weight=weight,
            # Where nearly equal rows are often distinct, equal ones are less sure too.
            of_copies=min(MOST, 2 + SLOPE * max(1 - fit.cut, 0.1)),
            pairs=pairs[kept],
            log_odds=log_odds[kept],
            spread=fit.spread,
            features=features[kept].astype(np.float32),
            weights=fit.slope * np.pad(np.append(fit.weights, -CROWDING), (0, rest - 1)),
            neutral=np.pad(np.full(x.shape[1], fit.cut), (0, rest)),
            match=_Matching(fields, shared, texts.usage, holders, records.limits, fit, smaller),
        )


def _neighbours(
    letters: Vectors, blocks: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """Return each row's nearest pairs, half their number, and the smaller of two files or -1."""
    n, smaller = len(blocks), -1
    rows, count = np.arange(n), int(np.clip(_ALL_PAIRS // n, _FEWEST, _MOST))
    sides = sorted((rows[sources == source] for source in np.unique(sources)), key=len)
    if sources.min() >= 0 and len(sides) == 2 and len(sides[0]) >= _ENOUGH_ROWS:
        searches, count, smaller = [(sides[0], sides[1])], _FEWEST, sources[sides[0][0]]
    elif len(sides) <= _MOST:
        searches = [(x, rows if sources[x[0]] < 0 else np.setdiff1d(rows, x)) for x in sides]
    else:
        searches = [(rows, rows)]
    found = [np.column_stack(nearest_vectors(letters, *each, blocks, count)) for each in searches]
    pairs = distinct_pairs(found, n)
    return pairs[(sources[pairs[:, 0]] < 0) | np.not_equal(*sources[pairs].T)], count // 2, smaller


def _limited(
    log_odds: np.ndarray, texts: RowTexts, pairs: np.ndarray, shared: tuple[Hashable, ...]
) -> np.ndarray:
    """Keep the log odds within bounds, and low where only the shared columns are alike."""
    if shared:
        own = texts.similarity([name for name in texts.columns if name not in shared], pairs)
        log_odds = np.fmin(log_odds, 2 * SLOPE * (own - _LOOK_ALIKE))
    return np.clip(log_odds, LEAST, MOST)


def _stack(new: Column, old: Column, rows: np.ndarray) -> Column:
    """Return the new cells and then those of the old ``rows``, whose values stay apart."""
    used = np.setdiff1d(old.codes[rows], [-1])
    codes = np.where(old.codes[rows] < 0, -1, len(new.values) + used.searchsorted(old.codes[rows]))
    values, phrases = (
        np.append(new.values, old.values[used]),
        np.append(new.phrases, old.phrases[used]),
    )
    return Column(np.append(new.codes, codes), values, old.form, phrases)
