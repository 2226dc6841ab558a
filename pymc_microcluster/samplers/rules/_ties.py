"""A score for each of some pairs of items, which counts if the two share a cluster."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import register_scorer
from pymc_microcluster.samplers.rules._links import index_by
from pymc_microcluster.samplers.rules._swap_scores import register_swap


class Ties(NamedTuple):
    """``(m, 2)`` pairs of different items and their finite scores. Repeated pairs add up."""

    pairs: np.ndarray
    scores: np.ndarray

    def shared(self, labels: np.ndarray) -> np.ndarray:
        """Tell for each pair whether it shares a cluster."""
        return labels[self.pairs[:, 0]] == labels[self.pairs[:, 1]]

    def logp(self, labels: np.ndarray) -> float:
        """Return the sum of the scores that count."""
        return float(self.scores[self.shared(labels)].sum())

    def join(self, other: "Ties", weight: float = 1.0) -> "Ties":
        """Append the pairs of ``other``, with their scores times ``weight``."""
        scores = np.append(self.scores, weight * other.scores)
        return Ties(np.vstack([self.pairs, other.pairs]), scores)


NO_TIES = Ties(np.zeros((0, 2), np.int64), np.zeros(0))


class TieScorer(NamedTuple):
    """The ties by item, and where the items are.

    Attributes
    ----------
    starts, partners, scores
        Item ``i`` has the ``scores`` with the ``partners`` at ``starts[i]:starts[i + 1]``.
    labels
        Each item's cluster, or -1.
    power
        ``(1,)``: what all scores are multiplied by.
    """

    starts: np.ndarray
    partners: np.ndarray
    scores: np.ndarray
    labels: np.ndarray
    power: np.ndarray


def tie_scorer(ties: Ties, n: int) -> TieScorer:
    """Return a scorer in which no item is seated."""
    starts, order = index_by(ties.pairs.ravel(), np.arange(ties.pairs.size), n)
    partners, scores = ties.pairs[:, ::-1].ravel()[order], ties.scores[order // 2]
    return TieScorer(starts, partners.astype(np.int32), scores, np.full(n, -1), np.ones(1))


@hot
def _add(state: TieScorer, item: int, cluster: int) -> None:
    state.labels[item] = cluster


@hot
def _remove(state: TieScorer, item: int, cluster: int) -> None:
    state.labels[item] = -1


@hot
def _score(state: TieScorer, item: int, cluster: int) -> float:
    total = 0.0
    for at in range(state.starts[item], state.starts[item + 1]):
        total += state.scores[at] * (state.labels[state.partners[at]] == cluster)
    return state.power[0] * total


@hot
def _gain(state: TieScorer, item: int, origin: int, target: int, leaving: int) -> float:
    total = 0.0
    for at in range(state.starts[item], state.starts[item + 1]):
        partner = state.partners[at]
        cluster = state.labels[partner]
        joins = cluster == target and partner != leaving
        total += state.scores[at] * (int(joins) - int(cluster == origin))
    return total


@hot
def _swap(state: TieScorer, first: int, second: int, a: int, b: int) -> float:
    return state.power[0] * (_gain(state, first, a, b, second) + _gain(state, second, b, a, first))


register_scorer(TieScorer, add=_add, remove=_remove, score=_score)
register_swap(TieScorer, _swap)
