"""Symmetric proposals that keep the sizes: items trade places, or clusters trade labels."""

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import random_index
from pymc_microcluster.samplers.partition._proposals import try_targets
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    list_members,
    size_weight,
)

_LONGEST_CYCLE = 16
#: Two clusters with more members than this trade labels less often, so the mean cost is constant.
_CHEAP_TRADE = 4


@kernel
def rotate_items(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    starts: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Let each start and some random items, all from different clusters, pass their labels on.

    Half of the cycles are swaps, a quarter have three items, and so on. The reverse of a cycle is
    the same items in the other order, from the same start.
    """
    items, targets = np.empty(_LONGEST_CYCLE, np.int64), np.empty(_LONGEST_CYCLE, np.int64)
    for job in range(len(starts)):
        count = _draw_cycle(rng, partition, starts[job], items, targets)
        if count > 0:
            chances[job] = try_targets(rng, partition, weights, scorer, items, targets, count, 0.0)


@hot
def _draw_cycle(
    rng: np.random.Generator,
    partition: Partition,
    start: int,
    items: np.ndarray,
    targets: np.ndarray,
) -> int:
    items[0], count = start, 1
    while count < len(items) and (count == 1 or rng.random() < 0.5):
        items[count] = random_index(rng, len(partition.labels))
        targets[count - 1] = partition.labels[items[count]]
        for earlier in range(count):
            if partition.labels[items[earlier]] == targets[count - 1]:
                return 0
        count += 1
    targets[count - 1] = partition.labels[start]
    return count


@kernel
def trade_labels(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    starts: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Let the cluster of each start trade its label for a uniformly drawn one, used or not."""
    n = len(partition.labels)
    items, targets = np.empty(n, np.int64), np.empty(n, np.int64)
    for job in range(len(starts)):
        a, b = partition.labels[starts[job]], random_index(rng, len(partition.order))
        size_a, size_b = partition.sizes[a], partition.sizes[b]
        log_ratio = size_weight(weights, a, size_b) + size_weight(weights, b, size_a)
        log_ratio -= size_weight(weights, a, size_a) + size_weight(weights, b, size_b)
        if a == b or log_ratio == -np.inf or rng.random() * (size_a + size_b) > _CHEAP_TRADE:
            continue
        count = list_members(partition, b, NONE, items, list_members(partition, a, NONE, items, 0))
        for at in range(count):
            targets[at] = b if at < size_a else a
        chances[job] = try_targets(
            rng, partition, weights, scorer, items, targets, count, log_ratio
        )
