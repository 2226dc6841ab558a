"""Log odds for pairs of records that may be one entity, look-alikes or unrelated.

It is the mixture of Fellegi and Sunter (1969), "A theory for record linkage", with a third class.
Look-alikes tend to agree on the shared columns, and agree on the others only by chance.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._base import Widen
from pymc_microcluster.linkage.evidence._odds import LEAST, STRAIGHT, PairOdds
from pymc_microcluster.linkage.evidence._scored import ScoredEvidence
from pymc_microcluster.linkage.evidence._value_index import ValueIndex
from pymc_microcluster.linkage.evidence.cells._distribution import RecordObservations
from pymc_microcluster.linkage.evidence.cells._pair_factors import MISSING, UNRELATED, compare_cells
from pymc_microcluster.linkage.evidence.cells._pairs import plausible_pairs
from pymc_microcluster.linkage.reading._cleaning import Column, column_from
from pymc_microcluster.linkage.reading._encoding import CleanTable
from pymc_microcluster.linkage.reading._fields import Field
from pymc_microcluster.linkage.reading._readers import combined
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.numerics.neighbours._pairs import distinct_pairs
from pymc_microcluster.samplers.rules._links import Links

#: The Dirichlet prior of the levels, in either class.
_PRIOR = np.array([0.5, 0.3, 0.2, 0.5, 6.0])
#: Duplicates hold unrelated values in a column of their own at most this often. Without the limit,
#: the class of duplicates could take in the look-alikes.
_MOST_UNRELATED = 0.25
_STEPS = 40


class Mixture(NamedTuple):
    """The two classes of related pairs: duplicates, then look-alikes."""

    #: ``(2, fields, levels)``: how often a pair of the class reaches each level.
    rates: np.ndarray
    #: The log odds of each class against unrelated pairs.
    log_priors: np.ndarray
    is_shared: np.ndarray

    def weigh(self, levels: np.ndarray, surprise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each field's log Bayes factor for duplicates, and each class's log odds."""
        cells = levels + (MISSING + 1) * np.arange(levels.shape[1])
        same, alike = (np.log(x).astype(np.float32).ravel()[cells] + surprise for x in self.rates)
        odds = np.array([same.sum(axis=1), alike[:, self.is_shared].sum(axis=1)])
        return same, odds + self.log_priors[:, None]

    def judge(self, levels: np.ndarray, surprise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same factors, and the log odds of duplicates against both other classes."""
        evidence, odds = self.weigh(levels, surprise)
        return evidence, odds[0] - np.logaddexp(0, odds[1])


@dataclasses.dataclass(frozen=True)
class LookAlikeModel:
    """The ``records`` with the address as one field, and the mixture."""

    records: Records
    mixture: Mixture

    @functools.cached_property
    def _index(self) -> ValueIndex:
        return ValueIndex(self.records)

    def score(
        self, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return pairs of a new row and an old one, their features and log odds."""
        cells, own = self._index.read(new), ~self.mixture.is_shared
        searches = [None, own] if own.any() else [None]
        pairs = widen(np.vstack([self._index.candidates(cells, limits, x) for x in searches]))
        rows, partners = np.unique(pairs[:, 1], return_inverse=True)
        joint, among = self._index.encode(cells, rows, pairs), [len(rows) + pairs[:, 0], partners]
        compared = compare_cells(joint.vocabulary, joint.codes, np.column_stack(among))
        return pairs, *self.mixture.judge(*compared)


class LookAlikeEvidence(ScoredEvidence):
    """For a register in which distinct entities share several cells."""

    remainder = "(they may be look-alikes)"

    @staticmethod
    def encode(table: CleanTable, *, for_matching: bool) -> Records:
        return table.repaired().encode_with_text(similar=False)

    def pair_odds(
        self, links: Links, asked: np.ndarray, apart: np.ndarray
    ) -> tuple[PairOdds, np.ndarray]:
        return _look_alike_odds(self.modelled, asked), links.unit


def _look_alike_odds(records: Records, asked: np.ndarray) -> PairOdds:
    """Score the plausible pairs, and the pairs ``asked``."""
    fields, n = _with_one_place(records), len(records)
    is_shared = np.array([name in records.roles.shared or name == "" for name in fields])
    joined, found = records.recoded(fields), [asked]
    codes, vocabulary = joined.codes, joined.vocabulary
    # A large household would crowd out the duplicate who has moved, so a second search is blind to
    # the address.
    is_place = np.array([name == "" for name in fields])
    for seen in [codes, np.where(is_place, -1, codes)][: 1 + is_place.any()]:
        table = dataclasses.replace(joined, codes=seen)
        scorer = RecordObservations.of(table).scorer(0)
        found.append(plausible_pairs(np.random.default_rng(0), scorer, vocabulary.offsets, n)[0])
    pairs = distinct_pairs(found, n)
    levels, surprise = compare_cells(vocabulary, codes, pairs)
    model = LookAlikeModel(joined, _fit(levels, surprise, is_shared, n))
    evidence, log_odds = model.mixture.judge(levels, surprise)
    place = ", ".join(map(str, records.roles.place))
    names, ones = tuple(str(name) or place for name in fields), np.ones(len(fields))
    return PairOdds(pairs, evidence, names, ones, 0 * ones, log_odds, LEAST, STRAIGHT, model)


def _with_one_place(records: Records) -> dict[Hashable, Field]:
    """Join the columns of the address into one field, whose name is empty."""
    place = [name for name in records.roles.place if name in records.columns]
    fields = {name: field for name, field in records.columns.items() if name not in place}
    if place:
        parts = [records.columns[name] for name in place]
        reader = combined(_join, *(part.reader for part in parts))
        fields[""] = Field(_join(*(part.column for part in parts)), "name", reader=reader)
    return fields


def _join(*columns: Column) -> Column:
    return column_from(np.sum([column.cells() for column in columns], axis=0), "words")


def _fit(levels: np.ndarray, surprise: np.ndarray, is_shared: np.ndarray, n: int) -> Mixture:
    """Run EM."""
    n_fields = levels.shape[1]
    cells = levels + (MISSING + 1) * np.arange(n_fields)
    rates = np.tile(np.append(_PRIOR / _PRIOR.sum(), 1.0), (2, n_fields, 1))
    log_priors = np.full(2, -np.log(2 * n))
    for _ in range(_STEPS):
        odds = Mixture(rates, log_priors, is_shared).weigh(levels, surprise)[1]
        shares = np.exp(odds - np.logaddexp(np.logaddexp(0, odds[1]), odds[0]))
        log_priors = np.log((shares.sum(axis=1) + 1) / max(n * (n - 1) / 2, 2))
        for kind, share in enumerate(shares):
            counts = np.bincount(cells.ravel(), np.repeat(share, n_fields), rates[kind].size)
            counts = counts.reshape(n_fields, -1)[:, :MISSING] + _PRIOR
            rates[kind, :, :MISSING] = counts / counts.sum(axis=1, keepdims=True)
        unrelated = rates[0, :, UNRELATED].copy()
        limited = np.where(is_shared, unrelated, np.minimum(unrelated, _MOST_UNRELATED))
        rates[0, :, :MISSING] *= ((1 - limited) / (1 - unrelated))[:, None]
        rates[0, :, UNRELATED] = limited
    return Mixture(rates, log_priors, is_shared)
