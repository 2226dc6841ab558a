"""A term that makes the clusters resemble each other, and the swaps that sample under it.

Each item has a vector of features, and each cluster a target for their sum. The term's log is
``-Σ_c precision[c] · |sum[c] - target[c]|² / 2``.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, hot_with, kernel
from pymc_microcluster.samplers.partition._proposals import put_back, score_targets
from pymc_microcluster.samplers.partition._scorer import Scorer, register_scorer, remove_item
from pymc_microcluster.samplers.partition._state import Partition, Weights, item_weight
from pymc_microcluster.samplers.rules._rule_set import RuleSet, Units, fits, leader, unit_size
from pymc_microcluster.samplers.rules._unit_blocks import list_contested
from pymc_microcluster.samplers.rules._unit_moves import add_up_loads, list_unit, transfer_weight

#: Letting the compiler reorder a sum lets it use vector instructions.
_vectorised = hot_with(fastmath={"reassoc", "contract"})
#: A swap whose log-ratio is below this is less likely than the smallest uniform draw.
_HOPELESS = -37.0
#: Swaps stay within two windows of this many adjacent units, which fit the processor's cache.
WINDOW = 256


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
    """The term as a scorer, for moves of whole units only.

    Attributes
    ----------
    features
        A unit's leader holds the features of all its items, and the others hold zeros.
    excess
        Each cluster's sum of features, less its target.
    precision
        For each cluster.
    """

    features: np.ndarray
    excess: np.ndarray
    precision: np.ndarray


class Swaps(NamedTuple):
    """The chain's balance scorer, a guide to the contested units, and the tries for each unit."""

    balance: BalanceScorer
    guide: np.ndarray
    tries: float


def balance_scorer(balance: Balance | None, rules: RuleSet) -> BalanceScorer:
    """Return a scorer in which no item is seated; without a term it always scores zero."""
    if balance is None:
        balance = Balance(np.zeros((rules.n, 0)), np.zeros((rules.k, 0)), np.zeros(rules.k))
    features = np.zeros(balance.features.shape)
    features[rules.leaders] = rules.by_unit(balance.features)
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


register_scorer(BalanceScorer, add=_add, remove=_remove, score=_score)


@_vectorised
def _swap_score(state: BalanceScorer, first: int, second: int, a: int, b: int) -> float:
    """Return the change in the term if ``first`` in ``a`` and ``second`` in ``b`` trade places."""
    features, excess, total = state.features, state.excess, 0.0
    in_a, in_b = state.precision[a], state.precision[b]
    for j in range(features.shape[1]):
        gap = features[second, j] - features[first, j]
        total += gap * (in_a * excess[a, j] - in_b * excess[b, j] + (in_a + in_b) / 2 * gap)
    return -total


@kernel
def swap_units(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    jobs: np.ndarray,
    accepted: np.ndarray,
    units: Units,
    swaps: Swaps,
) -> None:
    """Try many swaps between random units of a pool, by Metropolis.

    With a guide, a job names two clusters, whose contested units are the pool. Without one, it
    gives the first units of two windows. Either pool is the same after a swap, so the proposal is
    symmetric. Most swaps are rejected, so the ratio is found without changing anything, and the
    scorer must hold only the balance and the links.
    """
    n, n_units, labels = len(partition.labels), len(units.load), partition.labels
    pool, items, targets = np.empty(2 * n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    loads = np.zeros(len(partition.order), np.int64)
    add_up_loads(partition, units, loads)
    for job in range(len(jobs)):
        count = 2 * min(n_units, WINDOW)
        if len(swaps.guide):
            count = list_contested(rng, partition, units, swaps.guide, jobs[job], pool)
        else:
            for at in range(count):
                pool[at] = (jobs[job, at % 2] + at // 2) % n_units
        for _ in range(int(min(swaps.tries, count / 2) * count + rng.random())):
            # The digits that the first choice leaves over make the second.
            draw = rng.random() * count
            u, v = pool[int(draw)], pool[int((draw - int(draw)) * count)]
            first, second = leader(units, u), leader(units, v)
            a, b = labels[first], labels[second]
            if a == b:
                continue
            load, size = units.load[u] - units.load[v], unit_size(units, u) - unit_size(units, v)
            if load and not (fits(units, a, loads[a] - load) and fits(units, b, loads[b] + load)):
                continue
            log_ratio = _swap_score(swaps.balance, first, second, a, b)
            if size:
                log_ratio += transfer_weight(partition, weights, a, b, size)
            if len(weights.log_item):
                log_ratio += _table_gain(weights, units, u, a, b)
                log_ratio += _table_gain(weights, units, v, b, a)
            if not (log_ratio > _HOPELESS and rng.random() < np.exp(log_ratio)):
                continue
            length = list_unit(units, u, b, items, targets, 0)
            length = list_unit(units, v, a, items, targets, length)
            for at in range(length):
                remove_item(scorer, items[at], labels[items[at]])
            legal = not (units.is_linked[u] or units.is_linked[v])
            legal = legal or score_targets(weights, scorer, items, targets, length) > -np.inf
            put_back(partition, scorer, items, targets, length, legal)
            if legal:
                loads[a], loads[b] = loads[a] - load, loads[b] + load
                accepted[job] += 1


@hot
def _table_gain(weights: Weights, units: Units, unit: int, origin: int, target: int) -> float:
    gain = 0.0
    for at in range(units.starts[unit], units.starts[unit + 1]):
        item = units.items[at]
        gain += item_weight(weights, item, target) - item_weight(weights, item, origin)
    return gain
