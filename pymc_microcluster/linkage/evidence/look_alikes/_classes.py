"""Hypotheses about which classes of related pairs are one entity.

A person who has moved and two people in one home mirror each other, so the table cannot say. Each
hypothesis takes the columns that are most likely an entity's own, up to some point, and calls a
class look-alikes if it differs in those more often than errors explain.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.evidence._base import Widen
from pymc_microcluster.linkage.evidence._value_index import NewCells, ValueIndex
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._pair_factors import MISSING, UNRELATED, compare_cells
from pymc_microcluster.linkage.evidence.cells._pairs import plausible_pairs
from pymc_microcluster.linkage.evidence.look_alikes._mixture import (
    MOST_ERRORS,
    fit_mixture,
)
from pymc_microcluster.linkage.evidence.pairs._hypothesis import LEAST, MOST, Hypothesis, leads
from pymc_microcluster.linkage.evidence.pairs._linkage import components
from pymc_microcluster.linkage.reading._dependence import independence
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.numerics.neighbours._pairs import distinct_pairs, find_pairs

#: The classes are fitted to at most so many of the plausible pairs, and as many random ones.
_SAMPLE = 40_000
#: Up to so many rows, each also looks up the holders of values like its own.
_FEW_ROWS = 20_000
#: The odds that a column is an entity's own fall by the first factor if that would leave hardly any
#: duplicates. The second counts against there being no such column. Remoter hypotheses than the
#: third are dropped.
_NO_DUPLICATES, _NONE_OWN, _REMOTE = 0.05, 0.3, 0.0005
#: One search is blind to the columns that are less likely than this to be an entity's own.
_SELDOM_OWN = 0.1
#: The chance that a duplicate has to be recognisable by its own columns alone.
_STRICT = 0.15
#: A class with this share of its pairs joined through other rows is as likely duplicates as not.
_OFTEN_CHAINED = 0.25
#: A difference in log odds that is clear.
_CLEARLY = 4.0
#: The deviation of the log odds, given the classes that are one entity.
_SPREAD = 0.8
#: How alike two cells are at each level.
_CLOSENESS = np.array([0.7, 0.5, 0.3, -1.0, 1.0, 0.0], np.float32)


class _Verdict(NamedTuple):
    """Each class's share of duplicates, and the evidence that the own columns alone must give."""

    same: np.ndarray
    is_own: np.ndarray
    needed: float

    def chances(self, shares: np.ndarray, evidence: np.ndarray) -> np.ndarray:
        """Return the probability that each pair is one entity."""
        agreed = np.maximum(evidence[:, self.is_own], 0).sum(axis=1)
        chances = shares @ self.same * scipy.special.expit(2 * (agreed - self.needed))
        return np.clip(chances, *scipy.special.expit([LEAST, MOST]))


class Classes:
    """The classes of a table's related pairs, among the plausible ones and those in ``more``."""

    def __init__(self, records: Records, more: np.ndarray | None = None) -> None:
        self.records, n, roles = records, len(records), records.roles
        self._own = np.array([roles.own.get(name, 0.0) for name in records.fields])
        found = _plausible(records, self._own)
        self.pairs = distinct_pairs(found if more is None else [*found, more], n)
        self._levels, surprise = compare_cells(records.vocabulary, records.codes, self.pairs)

        # Neighbours and namesakes are too many to list, so random pairs stand for them.
        rng, step = np.random.default_rng(0), len(self.pairs) // _SAMPLE + 1
        random = rng.integers(n, size=(_SAMPLE // 2, 2))
        blocks, sources = (limit[random].T for limit in records.limits)
        kept = np.equal(*blocks) & np.not_equal(*np.where(sources < 0, -1 - random.T, sources))
        random = random[kept & (find_pairs(self.pairs, random, n) < 0)]
        others = compare_cells(records.vocabulary, records.codes, random)
        levels = np.vstack([self._levels[::step], others[0]])
        sampled = np.vstack([surprise[::step], others[1]])
        listed = len(self.pairs[::step])
        weights = np.append(np.full(listed, step), np.full(len(random), n * n / _SAMPLE))
        is_shared = np.array([name in (roles.shared or ()) for name in records.fields])
        expected = is_shared if roles.shared else self._own < 0.99
        is_expected = (roles.shared or roles.places) and 0 < expected.sum() < len(expected)
        self.mixture = fit_mixture(
            levels, sampled, weights, listed, n, expected[None][: bool(is_expected)]
        )
        self._evidence = self.mixture.evidence(self._levels, surprise)
        self._shares = self.mixture.shares(self._evidence)
        self._sizes = self._shares.sum(axis=0) + 1e-9
        self._agreement = self._shares.T @ self._evidence / self._sizes[:, None]
        # Columns depend on each other, so a class that barely stands out from unrelated rows is
        # one of chance resemblances, unless no class agrees on much more.
        information = (self._agreement * self.mixture.copied).sum(axis=1)
        needed = np.log(self.mixture.total / self.mixture.counts) + _CLEARLY
        needed = np.minimum(
            needed, information[self._sizes >= min(2, self._sizes.max())].max() - _CLEARLY
        )
        self._margins = np.append(np.inf, (information - needed)[1:])
        if roles.shared:
            is_alike = ~(self.mixture.copied & ~is_shared & (self._agreement > 1)).any(axis=1)
            self._margins[1:][is_alike[1:]] = -np.inf

    @functools.cached_property
    def support(self) -> np.ndarray:
        """The factor by which the table changes the odds that each column is an entity's own.

        The user expects duplicates. So it is below one if hardly any pair that agrees on much else
        agrees there, and the lower the more other columns the closest class has in common.
        """
        copied = self.mixture.copied & (self._agreement > 1)
        information, few = (self._agreement * copied).sum(axis=1), max(2, len(self.records) / 500)
        is_real = (self._sizes >= few) & (self._margins > 0)
        if not is_real.any():
            return np.ones(len(self._own))
        best = np.where(is_real, information, -1).argmax()
        is_close = (information > information[best] / 2) & (self._margins > 0)
        close = self._sizes * is_close
        differs = close @ self.mixture.copied < max(few, close.sum() / 30)
        surplus = max(np.sum(copied[best] & (self._own > _SELDOM_OWN)) - 2 * differs.sum(), 0)
        return np.where(differs, _NO_DUPLICATES * _NONE_OWN**surplus, 1.0)

    def _duplicates(self, is_own: np.ndarray) -> np.ndarray:
        """Return the share of duplicates in each class, if these columns are an entity's own.

        The classes that copy them all are duplicates. So are as many of another class as would
        arise from those by independent errors in its own columns.
        """
        copied = self.mixture.copied
        differs, held = ~copied[:, is_own], (copied & (self._agreement > 1))[:, ~is_own]
        identifying = scipy.special.expit(2 * (self._margins + _CLEARLY * differs.any(axis=1)))
        sizes = self._sizes * identifying
        alike = sizes * ~differs.any(axis=1)
        # A class can arise only from those that have no other column in common than it has.
        origins = ~(held & ~copied[:, None, ~is_own]).any(axis=2) @ alike + 0.01 * alike.sum()
        is_single = (differs.sum(axis=1) == 1) & (origins > alike.sum() / 2)
        errors = sizes[is_single] @ differs[is_single] / alike.sum()
        # A class too large to be errors is look-alikes, and says nothing of how common errors are.
        errors = errors / (1 + (errors / MOST_ERRORS) ** 4) + self.mixture.rates[is_own, UNRELATED]
        expected = origins * np.where(differs, errors, 1).prod(axis=1)
        # What is expected is spread over the clear classes with these errors and no more origins.
        is_rival = (differs[:, None] == differs).all(axis=2) & (origins <= origins[:, None])
        np.fill_diagonal(is_rival, False)
        found = sizes + is_rival @ (self._sizes * scipy.special.expit(2 * self._margins))
        shares = np.where(differs.any(axis=1), expected / np.maximum(found, 1e-9), 1)
        return identifying * np.minimum(shares, 1)

    def _with_chains(self, same: np.ndarray) -> np.ndarray:
        """Count as duplicates the classes whose pairs are often joined through other rows.

        Look-alikes hardly ever are, but rows of one entity that differ in several columns may be.
        """
        is_linked = self._shares @ same > 0.5
        labels = components(self.pairs[is_linked], len(self.records))
        shares = self._shares[~is_linked]
        chained = np.equal(*labels[self.pairs[~is_linked]].T) @ shares / (shares.sum(axis=0) + 10)
        return np.maximum(same, chained**6 / (chained**6 + _OFTEN_CHAINED**6))

    @functools.cached_property
    def _roles(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """Each choice of own columns: its weight, the classes' shares of duplicates, and itself."""
        own = self._own * self.support / (self._own * self.support + 1 - self._own)
        steps, found = np.unique(np.append(own[own > 0], 1.0))[::-1], []
        for least, chance in zip(steps, -np.diff(steps, append=0.0), strict=True):
            same = self._with_chains(self._duplicates(is_own := own >= least))
            found.append((chance * (1.0 if is_own.any() else _NONE_OWN), same, is_own))
        return [(chance / sum(each[0] for each in found), *rest) for chance, *rest in found]  # type: ignore[misc]

    def hypotheses(self, weight: float) -> list[Hypothesis]:
        """Return the hypotheses that differ, with the most probable first."""
        found, n = list[tuple[float, _Verdict, np.ndarray]](), len(self.records)
        for chance, same, is_own in self._roles:
            links, agreed = (
                self._shares @ same,
                np.maximum(self._evidence[:, is_own], 0).sum(axis=1),
            )
            strict = min(np.log(n), links @ agreed / (links.sum() + 1e-9) - _CLEARLY)
            for share, needed in ((1 - _STRICT, -np.inf), (_STRICT, strict)):
                verdict = _Verdict(same, is_own, needed if is_own.any() else -np.inf)
                each = chance * share, verdict, verdict.chances(self._shares, self._evidence)
                gaps = [np.abs(other[2] - each[2]).sum() for other in found]
                if gaps and min(gaps) <= 0.002 * each[2].sum():
                    twin = found.pop(int(np.argmin(gaps)))
                    each = twin[0] + each[0], *(twin if twin[0] > each[0] else each)[1:]
                found.append(each)
        found.sort(key=lambda each: -each[0])
        return [
            self._hypothesis(weight * each[0], *each[1:]) for each in found if each[0] > _REMOTE
        ]

    def _hypothesis(self, weight: float, verdict: _Verdict, chances: np.ndarray) -> Hypothesis:
        n, fields = len(self.records), self.records.fields
        names = (*fields, *(f"{name}: alike" for name in fields), "lead", "other lead")
        return Hypothesis(
            weight=weight,
            method="look-alikes",
            shared=self._shared(verdict.same),
            copies=np.arange(n),
            pairs=self.pairs,
            log_odds=scipy.special.logit(chances),
            spread=_SPREAD,
            features=self._features,
            names=names,
            weights=(np.arange(len(names)) < len(fields)) * 1.0,
            neutral=np.zeros(len(names)),
            depth=3,
            softness=0.05,
            match=functools.partial(self._match, verdict),
        )

    def _match(
        self, verdict: _Verdict, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        index, is_own = self._index, self._own > _SELDOM_OWN
        cells, searches = index.read(new), [None, is_own][: 1 + is_own.any()]
        pairs = widen(np.vstack([index.candidates(cells, limits, used) for used in searches]))
        rows, partners = np.unique(pairs[:, 1], return_inverse=True)
        among = np.column_stack([len(rows) + pairs[:, 0], partners])
        joint = index.encode(cells, rows, pairs)
        levels, surprise = compare_cells(joint.vocabulary, joint.codes, among)
        evidence = self.mixture.evidence(levels, surprise)
        log_odds = scipy.special.logit(verdict.chances(self.mixture.shares(evidence), evidence))
        return pairs, _features(evidence, levels, among, len(joint)), log_odds

    @functools.cached_property
    def _features(self) -> np.ndarray:
        return _features(self._evidence, self._levels, self.pairs, len(self.records))

    @functools.cached_property
    def _index(self) -> ValueIndex:
        return ValueIndex(self.records)

    def _shared(self, same: np.ndarray) -> tuple[Hashable, ...]:
        """Return the columns that many of the look-alikes have in common."""
        if self.records.roles.shared is not None:
            return self.records.roles.shared
        sizes = self._sizes * (1 - same) * (self._margins > -_CLEARLY / 2)
        copied = sizes @ (self.mixture.copied & (self._agreement > 0.1))
        is_shared = (copied > max(sizes.sum() / 4, 0.5)) & (self._own < self._own.max())
        return tuple(name for name, x in zip(self.records.fields, is_shared, strict=True) if x)

    def false_share(self) -> float:
        """Return the expected share of false links, if look-alikes were not allowed for."""
        n, seen, found = len(self.records), self._levels != MISSING, 0.0
        is_related = self._shares.sum(axis=1) > 0.5
        for chance, same, _ in self._roles:
            chances = self._shares @ same
            # These are the odds under a model in which a duplicate's errors are independent.
            errors = (chances @ (self._levels == UNRELATED) + 1) / (chances @ seen + 10)
            evidence = np.logaddexp(self._evidence + np.log1p(-errors), np.log(errors)) * seen
            is_lured = evidence.sum(axis=1) > np.log(self.mixture.total / (chances.sum() + 1))
            linked = chances > 0.5, (chances > 0.5) | (is_lured & is_related)
            count, fewer = (components(self.pairs[each], n).max() + 1 for each in linked)
            found += chance * (count - fewer) / max(n - fewer, 1)
        return found


def _plausible(records: Records, own: np.ndarray) -> list[np.ndarray]:
    """Search twice, since a large household would crowd out the duplicate who has moved."""
    offsets, found = records.vocabulary.offsets, []
    for is_seen in np.unique([own >= 0, (own > _SELDOM_OWN) | (own == own.max())], axis=0):
        codes = np.where(is_seen, records.codes, np.int32(-1))
        table = dataclasses.replace(records, codes=codes, dependence=independence(offsets))
        scorer = RecordObservations.of(table).scorer(0)
        found.append(plausible_pairs(np.random.default_rng(0), scorer, offsets, len(records))[0])
    if len(records) <= _FEW_ROWS:
        # Sorting misses the duplicates that have a slip in every rare value.
        index, none = ValueIndex(records), np.empty((0, 0), np.int64)
        cells = [NewCells(codes, none, none, none) for codes in records.codes.T]
        pairs = index.candidates(cells, records.limits)
        levels, surprise = compare_cells(records.vocabulary, records.codes, pairs)
        is_close = (
            np.maximum(surprise - 2 * (levels < UNRELATED), 0).sum(axis=1)
            > np.log(len(records)) - 2
        )
        found.append(pairs[is_close & np.not_equal(*pairs.T)])
    return found


def _features(evidence: np.ndarray, levels: np.ndarray, pairs: np.ndarray, n: int) -> np.ndarray:
    ahead = leads(pairs, evidence.sum(axis=1), n, 0.0).clip(-10, 10)
    return np.column_stack([evidence, _CLOSENESS[levels], ahead]).astype(np.float32)
