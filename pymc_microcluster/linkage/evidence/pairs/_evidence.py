"""Evidence from scores of pairs, which change with the reading as the sampler goes on."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.likelihoods.pairs._distribution import PairEvidence, PairObservations
from pymc_microcluster.linkage.evidence._base import Evidence, Judge, Setting, Term, Widen
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.evidence.pairs._hypothesis import LEAST
from pymc_microcluster.linkage.evidence.pairs._learning import Belief
from pymc_microcluster.linkage.evidence.pairs._readings import (
    N_READINGS,
    Knowledge,
    Reading,
    draw_readings,
)
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.numerics.neighbours._pairs import pack
from pymc_microcluster.samplers.moves._groups import NO_GROUPS, Groups

#: Each reading gives so many draws in a row, after so many sweeps from its provisional entities.
_DRAWS_PER_READING, BURN_IN = 8, 4


def reading_of(draws: Any) -> Any:
    """Return the number of the reading under which each draw is made."""
    return np.maximum(draws, 0) // _DRAWS_PER_READING % N_READINGS


class PairShard:
    """The :class:`ShardEvidence` of some rows under each reading.

    ``offsets`` turn each reading's log odds into log Bayes factors.
    """

    def __init__(self, readings: list[Reading], offsets: np.ndarray, limits: Limits) -> None:
        self.readings, self._offsets, self._limits = readings, offsets, limits
        self._last: tuple[int, PairObservations] | None = None

    def take(self, rows: np.ndarray) -> "PairShard":
        limits = Limits(*(each[rows] for each in self._limits))
        return PairShard([reading.take(rows) for reading in self.readings], self._offsets, limits)

    def observations(self, draw: int = 0) -> PairObservations:
        number, last = int(reading_of(draw)), self._last
        if last is None or last[0] != number:
            (pairs, log_odds), offset = self.readings[number].scores(), self._offsets[number]
            blocks, sources = self._limits
            scored = PairObservations(log_odds + offset, pairs, LEAST, sources, blocks)
            last = self._last = number, scored
        return last[1]

    def restart(self, draw: int, is_first: bool) -> np.ndarray | None:
        is_new = is_first or (draw > 0 and draw % _DRAWS_PER_READING == 0)
        return self.readings[reading_of(draw)].labels if is_new else None

    def keys(self) -> None:
        return None

    def groups(self, pairs: np.ndarray, n_table: int) -> Groups:
        return NO_GROUPS

    def pairs(
        self, rng: np.random.Generator, n_table: int, cores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pair each row with a member of every entity that a reading offers it, by its doubt."""
        n, keys, weights = len(self._limits.blocks), [], []
        for reading in self.readings:
            order, starts = reading.members()
            rows = np.append(np.arange(n), reading.outsiders)
            hosts = np.append(reading.labels, reading.hosts)
            partners, sizes = order[starts[hosts]], np.diff(starts)[hosts]
            doubt = np.exp(-np.abs(np.append(reading.fits, reading.chances)) / 2) / sizes**0.5
            keys.append(pack(rows, partners, n)[rows != partners])
            weights.append(doubt[rows != partners])
        found = pd.Series(np.concatenate(weights)).groupby(np.concatenate(keys)).sum()
        rates = np.minimum(4 * found.to_numpy() / len(self.readings), 1.0)
        return np.column_stack(np.divmod(found.index.to_numpy(), n)), rates

    def tallies(self, rng: np.random.Generator, scorer: Any) -> None:
        return None


class ScoredEvidence(Evidence):
    """The partition has the likelihood :class:`PairEvidence` under each of several readings.

    What describes one model, such as :meth:`observe`, uses the most probable reading.
    """

    def __init__(self, setting: Setting, beliefs: list[Belief], knowledge: Knowledge) -> None:
        self.beliefs, self.knowledge, main = beliefs, knowledge, beliefs[0].hypothesis
        super().__init__(setting, main.copies if main.method == "text" else None)
        self.method, self.shared, self.events = main.method, main.shared, main.events

    @staticmethod
    def lengths(draws: int, tune: int) -> tuple[int, int]:
        """Every reading starts afresh, and there are no parameters to tune."""
        return 250, BURN_IN

    @property
    def bands(self) -> SizeBands:
        return super().bands._replace(is_learned=False)

    @property
    def n_readings(self) -> int:
        return len(self._whole.readings)

    @functools.cached_property
    def _whole(self) -> PairShard:
        readings = [x.take(self.rows) for x in draw_readings(self.beliefs, self.knowledge)]
        # Among K entities, the prior puts the odds of a link at 1 / (K W(1)).
        counts = np.array([reading.labels.max() + 1 for reading in readings])
        offsets = np.log(counts) + self.bands.log_weights(self.bands.prior)[0]
        return PairShard(readings, offsets, self.modelled.limits)

    def observe(self, z: Any) -> None:
        scored = self._whole.observations()
        PairEvidence(
            "records",
            z,
            pd.DataFrame(scored.pairs).assign(score=scored.scores),
            default=scored.default,
            sources=np.where(scored.sources < 0, np.nan, scored.sources),
            blocks=self.modelled.blocks,
        )

    def shard(self, rows: np.ndarray) -> PairShard:
        return self._whole.take(np.searchsorted(self.rows, rows))

    def terms(self, idata: Any, pair: np.ndarray) -> list[Term]:
        scored, leaders, belief = self._whole.observations(), self.leaders[pair], self.beliefs[0]
        if not np.isin(leaders, self.rows).all() or leaders[0] == leaders[1]:
            return [("(copies or empty rows, which are not sampled)", (), 0.0)]
        is_pair = (scored.pairs == np.sort(np.searchsorted(self.rows, leaders))).all(axis=1)
        total, hypothesis = np.append(scored.scores[is_pair], scored.default)[0], belief.hypothesis
        [at], [first] = hypothesis.find(pair[None])
        if at < 0:
            name = "(alike through other rows)" if is_pair.any() else "(too unlike to be compared)"
            return [("(the same in all compared columns)" if first > 0 else name, (), total)]
        evidence = hypothesis.weights * (hypothesis.features[at] - hypothesis.neutral)
        terms: list[Term] = [
            (name, (name,) if name in self.records.fields else (), x)
            for name, x in zip(hypothesis.names, evidence, strict=True)
            if x or name in self.records.fields
        ]
        own, taught = first - self.joining_odds(idata)[1], belief.log_odds()[at] - first
        name = (
            "(base odds of similar rows)" if self.method == "text" else "(columns that go together)"
        )
        terms.append((name, (), own - evidence.sum()))
        if len(self.knowledge.answers.pairs):
            terms.append(("(learned from answers)", (), taught))
        return [*terms, ("(the rows' other duplicates)", (), total - own - taught)]

    def match(
        self, idata: Any, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Judge]]:
        """Judge by the mean odds with an entity's members, under the most probable reading."""
        belief, hypothesis = self.beliefs[0], self.beliefs[0].hypothesis

        def sampled(pairs: np.ndarray) -> np.ndarray:
            at = pd.Index(self.rows).get_indexer(self.leaders[pairs[:, 1]])
            return np.column_stack([pairs[:, 0], at])[at >= 0]

        def widen_rows(pairs: np.ndarray) -> np.ndarray:
            widened = widen(sampled(pairs))
            return np.column_stack([widened[:, 0], self.rows[widened[:, 1]]])

        pairs, features, log_odds = hypothesis.match(new, limits, widen_rows)
        log_odds = log_odds + hypothesis.predictors(features, log_odds) @ belief.mean
        # Rows that the user has joined may be unlike, so it is enough to resemble one of them.
        units = self.links.unit[pairs[:, 1]]
        log_odds = pd.Series(log_odds).groupby([pairs[:, 0], units]).transform("max").to_numpy()

        def judge(placed: np.ndarray, options: np.ndarray, position: np.ndarray) -> np.ndarray:
            totals, listed = (
                np.bincount(position, hypothesis.soften(log_odds)),
                np.bincount(position),
            )
            # The deviation of the readings flattens the odds, as in a probit approximation.
            flattened = np.sqrt(1 + np.pi * belief.root[0, 0] ** 2 / 8)
            return hypothesis.mean_log_odds(totals, listed, listed, 1) / flattened

        return sampled(pairs), lambda old: judge
