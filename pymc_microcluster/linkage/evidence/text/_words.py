"""Log odds for pairs of rows of free text: which pairs are compared, and by what features."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._average_linkage import Groups
from pymc_microcluster.linkage.evidence._base import Widen
from pymc_microcluster.linkage.evidence._odds import LEAST, STRAIGHT, PairOdds
from pymc_microcluster.linkage.evidence._scored import ScoredEvidence
from pymc_microcluster.linkage.evidence.text._features import ROW_FEATURES, RowTexts, Usage
from pymc_microcluster.linkage.evidence.text._similarity_odds import (
    FIRST_CUT,
    SLOPE,
    UNRELATED,
    AcrossFiles,
    WithinAFile,
    fit_across_files,
    fit_within_a_file,
)
from pymc_microcluster.linkage.reading._cleaning import Column
from pymc_microcluster.linkage.reading._encoding import CleanTable
from pymc_microcluster.linkage.reading._fields import Field
from pymc_microcluster.linkage.reading._records import Records, copies_of_rows
from pymc_microcluster.numerics.neighbours._inverted_index import (
    MOST_POSTINGS,
    Limits,
    invert,
    look_up,
    nearest_vectors,
)
from pymc_microcluster.numerics.neighbours._pairs import distinct_pairs
from pymc_microcluster.numerics.neighbours._vectors import Vectors
from pymc_microcluster.samplers.rules._links import Links

#: The neighbours of a row: so many pairs in all, within limits. Two clean files need only few.
_ALL_PAIRS, _FEWEST, _MOST, _ACROSS = 200_000, 10, 80, 15
#: Rows whose own columns are less similar than this are look-alikes.
_LOOK_ALIKE = 0.15
#: So are rows with different model codes, unless their digits are this similar. Their log odds are
#: at most the second number.
_OTHER_CODE, _OTHER_MODEL = 0.5, -3.0
#: Two clean files need so many rows each for their runners-up to say anything.
_ENOUGH_ROWS = 30


class TextModel(NamedTuple):
    """What has been learned from a table of text.

    Attributes
    ----------
    fields, shared
        The table's columns, and those that distinct entities have in common.
    usage, holders, limits
        The rarity of its terms, the rows that hold each 3-gram, and who may link with them.
    lines
        For each feature, its usual value as a line in the similarity of the whole rows.
    fit, smaller
        The odds of a similarity. Between two files, ``smaller`` is the source of the smaller one.
    """

    fields: Mapping[Hashable, Field]
    shared: tuple[Hashable, ...]
    usage: Usage
    holders: Vectors
    limits: Limits
    lines: np.ndarray
    fit: WithinAFile | AcrossFiles
    smaller: int

    def score(
        self, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return pairs of a new row and an old one, their features and log odds."""
        later = {name: field.reader(new) for name, field in self.fields.items()}
        queries = RowTexts(later, self.usage).known_letters()
        pairs = widen(look_up(queries, limits, self.holders, self.limits, MOST_POSTINGS, _FEWEST))
        own, theirs = limits.sources[pairs[:, 0]], self.limits.sources[pairs[:, 1]]
        rows, partners = np.unique(pairs[:, 1], return_inverse=True)
        columns = {name: _stack(later[name], f.column, rows) for name, f in self.fields.items()}
        texts, among = RowTexts(columns, self.usage), np.array([pairs[:, 0], len(new) + partners])
        x = texts.features(among)
        ceilings, x = _ceilings(texts, x, among, list(columns), self.shared), _filled(x, self.lines)
        if isinstance(self.fit, WithinAFile):
            return pairs, x, np.fmin(self.fit.log_odds(x), ceilings)
        # A row of the larger file has to beat the best partner that an old row already has.
        rivals = np.where((own >= 0) & (theirs == self.smaller), self.fit.best[pairs[:, 1]], 0.0)
        log_odds = self.fit.log_odds(
            2 * pairs[:, 0] + (theirs == self.smaller), pairs[:, 1], x, rivals
        )
        return pairs, x, np.fmin(log_odds, ceilings)


class TextEvidence(ScoredEvidence):
    """For rows of free text, whose words may stand in any column."""

    compares_cells = False
    remainder = "(base odds of similar rows)"

    @staticmethod
    def encode(table: CleanTable, *, for_matching: bool) -> Records:
        return table.encode_with_text(similar=False)

    def pair_odds(
        self, links: Links, asked: np.ndarray, apart: np.ndarray
    ) -> tuple[PairOdds, np.ndarray]:
        records = self.modelled
        # Exact copies would fill each other's lists of neighbours, so they start as one group.
        is_free = ~links.is_linked & (records.limits.sources < 0)
        keys = np.where(is_free, copies_of_rows(records), len(records) + links.unit)
        groups = np.unique(keys, return_inverse=True)[1]
        return _word_odds(records, Groups(groups, apart), asked), groups


def _word_odds(records: Records, start: Groups, asked: np.ndarray) -> PairOdds:
    """Score each row's neighbours, and the pairs ``asked``."""
    n, fields = len(records), records.unrepaired or records.columns
    rows, columns = np.arange(n), {name: field.column for name, field in fields.items()}
    texts, (blocks, sources) = RowTexts(columns), records.limits
    sides = sorted((rows[sources == source] for source in np.unique(sources)), key=len)
    two_files = sources.min() >= 0 and len(sides) == 2 and len(sides[0]) >= _ENOUGH_ROWS
    if two_files:
        found = [nearest_vectors(texts.letters, sides[0], sides[1], blocks, _ACROSS)]
    else:
        count = int(np.clip(_ALL_PAIRS // n, _FEWEST, _MOST))
        rivals = [rows if sources[side[0]] < 0 else np.setdiff1d(rows, side) for side in sides]
        searches = zip(sides, rivals, strict=True) if len(sides) <= _MOST else [(rows, rows)]
        found = [
            nearest_vectors(texts.letters, own, other, blocks, count) for own, other in searches
        ]
    pairs = distinct_pairs([asked, *map(np.column_stack, found)], n)
    pairs = pairs[(sources[pairs[:, 0]] < 0) | np.not_equal(*sources[pairs].T)]
    x = texts.features(pairs.T)
    ceilings, lines = _ceilings(texts, x, pairs.T, list(columns), records.roles.shared), _lines(x)
    x, smaller = _filled(x, lines), sources[sides[0][0]]

    fit: WithinAFile | AcrossFiles
    if two_files and len(pairs):
        ends = np.where(sources[pairs[:, :1]] == smaller, pairs, pairs[:, ::-1])
        fit = fit_across_files(ends, x, n)
        log_odds, weights = fit.log_odds(ends[:, 0], ends[:, 1], x), fit.slopes.sum() * fit.weights
        neutral, floor, curve = FIRST_CUT, LEAST, STRAIGHT
    else:
        fit = fit_within_a_file(pairs, x, start)
        log_odds, weights = fit.log_odds(x), SLOPE * fit.weights
        neutral, floor, curve = fit.cut, SLOPE * (UNRELATED - fit.cut), fit.curve()
    holders = invert(texts.known_letters(), rows, n)
    model = TextModel(
        fields, records.roles.shared, texts.usage, holders, records.limits, lines, fit, smaller
    )
    names = (*(f"whole row: {name}" for name in ROW_FEATURES), *map(str, columns))
    log_odds, neutrals = np.fmin(log_odds, ceilings), np.full(len(names), neutral)
    return PairOdds(pairs, x, names, weights, neutrals, log_odds, floor, curve, model)


def _stack(new: Column, old: Column, rows: np.ndarray) -> Column:
    """Return the new cells and then those of the old ``rows``, whose values stay apart."""
    used = np.setdiff1d(old.codes[rows], [-1])
    codes = np.where(old.codes[rows] < 0, -1, len(new.values) + used.searchsorted(old.codes[rows]))
    values, phrases = (
        np.append(new.values, old.values[used]),
        np.append(new.phrases, old.phrases[used]),
    )
    return Column(np.append(new.codes, codes), values, old.form, phrases)


def _ceilings(
    texts: RowTexts,
    x: np.ndarray,
    pairs: np.ndarray,
    names: list[Hashable],
    shared: tuple[Hashable, ...],
) -> np.ndarray:
    """Return the highest log odds that other model codes, or unlike own columns, allow a pair."""
    codes, digits = (x[:, ROW_FEATURES.index(name)] for name in ("model codes", "digits"))
    ceilings = np.where((codes == 0) & (digits < _OTHER_CODE), _OTHER_MODEL, np.inf)
    if shared:
        own = texts.similarity([name for name in names if name not in shared], pairs)
        ceilings = np.fmin(ceilings, 2 * SLOPE * (own - _LOOK_ALIKE))
    return ceilings


def _lines(x: np.ndarray) -> np.ndarray:
    """Fit each feature as a line in the first, which is the similarity of the whole rows."""
    whole, lines = x[:, 0], np.tile([1.0, 0.0], (x.shape[1], 1))
    for feature, line in zip(x.T[1:], lines[1:], strict=True):
        seen = ~np.isnan(feature)
        if seen.sum() >= 20 and np.ptp(whole[seen]) > 0.1:
            line[:] = np.polyfit(whole[seen], feature[seen], 1, w=whole[seen] + 0.01)
    return lines


def _filled(x: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Give each missing feature its usual value, in place."""
    for feature, line in zip(x.T, lines, strict=True):
        gaps = np.isnan(feature)
        feature[gaps] = np.clip(np.polyval(line, x[gaps, 0]), 0, 1)
    return x
