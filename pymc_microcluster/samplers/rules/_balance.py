"""A term that makes the clusters resemble each other.

Each item has a vector of features, and each cluster a target for their sum. The term's log is
``-Σ_c precision[c] · |sum[c] - target[c]|² / 2``.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, hot_with
from pymc_microcluster.samplers.partition._scorer import register_scorer
from pymc_microcluster.samplers.rules._swap_scores import register_swap

#: Letting the compiler reorder a sum lets it use vector instructions.
_vectorised = hot_with(fastmath={"reassoc", "contract"})


class Balance(NamedTuple):
    """The term, and how hard it is to sample under.

    Attributes
    ----------
    features, targets
        ``(item, feature)`` and ``(cluster, feature)``.
    precision
        For each cluster.
    tries
        The swaps that a sweep should try for each unit.
    """

    features: np.ndarray
    targets: np.ndarray
    precision: np.ndarray
    tries: float = 1.0

    def excess(self, labels: np.ndarray) -> np.ndarray:
        """Return each cluster's sum of features, less its target."""
        k = len(self.targets)
        sums = [np.bincount(labels, column, k) for column in self.features.T]
        return np.reshape(sums, (-1, k)).T - self.targets

    def logp(self, labels: np.ndarray) -> float:
        """Return the log of the term."""
        return float(-0.5 * self.precision @ (self.excess(labels) ** 2).sum(axis=1))


class BalanceScorer(NamedTuple):
    """The term as a scorer; ``excess`` is each cluster's sum of features, less its target."""

    features: np.ndarray
    excess: np.ndarray
    precision: np.ndarray


def balance_scorer(balance: Balance | None, n: int, k: int) -> BalanceScorer:
    """Return a scorer in which no item is seated; without a term it always scores zero."""
    if balance is None:
        balance = Balance(np.zeros((n, 0)), np.zeros((k, 0)), np.zeros(k))
    features = np.require(balance.features, np.float64, ["C", "W"])
    return BalanceScorer(features, np.array(-balance.targets, order="C"), balance.precision.copy())


@hot
def _add(state: BalanceScorer, item: int, cluster: int) -> None:
    for j in range(state.features.shape[1]):
        state.excess[cluster, j] += state.features[item, j]


@hot
def _remove(state: BalanceScorer, item: int, cluster: int) -> None:
    for j in range(state.features.shape[1]):
        state.excess[cluster, j] -= state.features[item, j]


@_vectorised
def _score(state: BalanceScorer, item: int, cluster: int) -> float:
    total = 0.0
    for j in range(state.features.shape[1]):
        total += state.features[item, j] * (state.excess[cluster, j] + state.features[item, j] / 2)
    return -state.precision[cluster] * total


@_vectorised
def _swap_score(state: BalanceScorer, first: int, second: int, a: int, b: int) -> float:
    features, excess, total = state.features, state.excess, 0.0
    in_a, in_b = state.precision[a], state.precision[b]
    for j in range(features.shape[1]):
        gap = features[second, j] - features[first, j]
        total += gap * (in_a * excess[a, j] - in_b * excess[b, j] + (in_a + in_b) / 2 * gap)
    return -total


register_scorer(BalanceScorer, add=_add, remove=_remove, score=_score)
register_swap(BalanceScorer, _swap_score)
