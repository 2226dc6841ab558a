"""Evidence from scores of pairs, which are fitted before sampling and then held fixed."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.likelihoods.pairs._distribution import PairEvidence, PairObservations
from pymc_microcluster.linkage.evidence._base import Evidence, Judge, Term, Widen
from pymc_microcluster.linkage.evidence._odds import LEAST, MOST, PairOdds
from pymc_microcluster.linkage.evidence._scores import PairScores, answered_pairs, score_pairs
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.numerics.neighbours._pairs import find_pairs
from pymc_microcluster.samplers.rules._links import Links, links_among


class PairShard(NamedTuple):
    """The :class:`ShardEvidence` of some scored pairs. Unlisted pairs have no keys to agree on."""

    scores: PairObservations

    def take(self, rows: np.ndarray) -> "PairShard":
        return PairShard(self.scores.take(rows))

    def observations(self) -> PairObservations:
        return self.scores

    def keys(self) -> None:
        return None

    def pairs(self, rng: np.random.Generator, n_table: int) -> tuple[np.ndarray, np.ndarray]:
        return self.scores.similar_pairs(rng)

    def tallies(self, rng: np.random.Generator, scorer: Any) -> None:
        return None


class ScoredEvidence(Evidence):
    """A subclass gives the log odds of pairs, and :class:`PairEvidence` is the likelihood."""

    allows_look_alikes = True
    #: In an explanation, the name of the part of a pair's log odds that no feature accounts for.
    remainder: ClassVar[str]

    @staticmethod
    def lengths(draws: int, tune: int) -> tuple[int, int]:
        """Shorten the chains, which have no parameters of the fields to learn."""
        return min(draws, 250), 60

    @abc.abstractmethod
    def pair_odds(
        self, links: Links, asked: np.ndarray, apart: np.ndarray
    ) -> tuple[PairOdds, np.ndarray]:
        """Return the odds of the sampled rows' pairs, and the groups of rows that start as one.

        The pairs ``asked`` have been answered, and those in ``apart`` are distinct entities.
        """

    @functools.cached_property
    def scores(self) -> PairScores:
        """The log Bayes factors of pairs of the sampled rows."""
        links = links_among(self.links, self.rows)
        asked, is_same = answered_pairs(links)
        odds, groups = self.pair_odds(links, asked, asked[~is_same])
        sources = self.modelled.limits.sources
        return score_pairs(odds, groups, sources, asked, is_same, super().bands)

    @property
    def bands(self) -> SizeBands:
        return self.scores.bands

    def observe(self, z: Any) -> None:
        scores, sources = self.scores, self.modelled.limits.sources
        PairEvidence(
            "records",
            z,
            pd.DataFrame(scores.pairs).assign(score=scores.scores),
            default=scores.default,
            sources=np.where(sources < 0, np.nan, sources),
            blocks=self.modelled.blocks,
        )

    @functools.cached_property
    def _observations(self) -> PairObservations:
        scores, (blocks, sources) = self.scores, self.modelled.limits
        return PairObservations(scores.scores, scores.pairs, scores.default, sources, blocks)

    def shard(self, rows: np.ndarray) -> PairShard:
        return PairShard(self._observations.take(np.searchsorted(self.rows, rows)))

    def terms(self, idata: Any, pair: np.ndarray) -> list[Term]:
        scores, rows, leaders = self.scores, self.rows, self.leaders[pair]
        if not np.isin(leaders, rows).all() or leaders[0] == leaders[1]:
            return [("(copies or empty rows, which are not sampled)", (), 0.0)]
        among, odds = np.searchsorted(rows, leaders)[None], scores.odds
        [listed], [compared] = (find_pairs(x, among, len(rows)) for x in (scores.pairs, odds.pairs))
        total = scores.default if listed < 0 else scores.scores[listed]
        if compared < 0:
            name = "(too unlike to be compared)" if listed < 0 else "(alike through other rows)"
            return [(name, (), total)]
        evidence = odds.weights * (odds.features[compared] - odds.neutral)
        columns, place = self.records.comparisons.index, self.records.roles.place
        by_name: dict[str, tuple[Hashable, ...]] = {str(name): (name,) for name in columns}
        by_name[", ".join(map(str, place))] = place
        terms: list[Term] = [
            (name, by_name.get(name, ()), x)
            for name, x in zip(odds.names, evidence, strict=True)
            if x or name in by_name
        ]
        own = np.interp(odds.log_odds[compared], *odds.curve) - self.joining_odds(idata)[1]
        terms.append((self.remainder, (), own - evidence.sum()))
        terms.append(("(the rows' other duplicates)", (), total - own))
        return terms

    def candidates(self, idata: Any, drawn: np.ndarray) -> tuple[np.ndarray, ...]:
        odds = self.scores.odds
        return self.rows[odds.pairs], odds.features, np.interp(odds.log_odds, *odds.curve)

    def scored_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows[self.scores.pairs], self.scores.scores + self.scores.prior

    def match(
        self, idata: Any, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Judge]]:
        """Judge by the mean log odds with an entity's members, as the fit does."""
        odds = self.scores.odds
        pairs, features, log_odds = odds.model.score(new, limits, widen)
        if odds.correction is not None:
            log_odds = log_odds + features @ odds.correction[:-1] + odds.correction[-1]
        # Rows that the user has joined may be unlike, so it is enough to resemble one of them.
        units = self.links.unit[self.rows[pairs[:, 1]]]
        log_odds = pd.Series(log_odds).groupby([pairs[:, 0], units]).transform("max").to_numpy()

        def judge(placed: np.ndarray, options: np.ndarray, position: np.ndarray) -> np.ndarray:
            totals = np.bincount(position, np.clip(log_odds, LEAST, MOST))
            return np.interp(totals / np.bincount(position), *odds.curve)

        return pairs, lambda old: judge
