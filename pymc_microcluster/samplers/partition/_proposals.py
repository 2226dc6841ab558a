"""Trying other clusters for several items at once.

A move takes the items out of the scorer, scores their targets, relinks them if it accepts, and
puts them back. Meanwhile the partition keeps their labels, so a rejection has nothing to undo.
"""

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import accept
from pymc_microcluster.samplers.partition._scorer import Scorer, add_item, remove_item
from pymc_microcluster.samplers.partition._state import Partition, Weights, item_score, link, unlink


@hot
def take_out(
    partition: Partition, weights: Weights, scorer: Scorer, items: np.ndarray, count: int
) -> float:
    """Remove the first ``count`` items from the scorer, and return their joint score there."""
    total = 0.0
    for at in range(count):
        cluster = partition.labels[items[at]]
        remove_item(scorer, items[at], cluster)
        total += item_score(weights, scorer, items[at], cluster)
    return total


@hot
def score_targets(
    weights: Weights, scorer: Scorer, items: np.ndarray, targets: np.ndarray, count: int
) -> float:
    """Return the joint score of items that were taken out, if they went to ``targets``."""
    total, added = 0.0, 0
    for at in range(count):
        total += item_score(weights, scorer, items[at], targets[at])
        if at == count - 1 or not total > -np.inf:
            break
        add_item(scorer, items[at], targets[at])
        added += 1
    for at in range(added):
        remove_item(scorer, items[at], targets[at])
    return total


@hot
def put_back(
    partition: Partition,
    scorer: Scorer,
    items: np.ndarray,
    targets: np.ndarray,
    count: int,
    accepted: bool,
) -> None:
    """Return the items to the scorer: at ``targets`` if accepted, and else where they were."""
    for at in range(count):
        if accepted and partition.labels[items[at]] != targets[at]:
            unlink(partition, items[at])
            link(partition, items[at], targets[at])
        add_item(scorer, items[at], partition.labels[items[at]])


@hot
def try_targets(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    targets: np.ndarray,
    count: int,
    log_ratio: float,
) -> float:
    """Move the items by Metropolis-Hastings; ``log_ratio`` covers the sizes and the proposal.

    Returns the probability of acceptance.
    """
    log_ratio -= take_out(partition, weights, scorer, items, count)
    log_ratio += score_targets(weights, scorer, items, targets, count)
    put_back(partition, scorer, items, targets, count, accept(rng, log_ratio))
    return chance(log_ratio)


@kernel
def score_move(
    partition: Partition, weights: Weights, scorer: Scorer, items: np.ndarray, targets: np.ndarray
) -> float:
    """Return what moving the items would add to the target, apart from the sizes."""
    count = len(items)
    change = -take_out(partition, weights, scorer, items, count)
    change += score_targets(weights, scorer, items, targets, count)
    put_back(partition, scorer, items, targets, count, False)
    return change


@hot
def chance(log_ratio: float) -> float:
    """Return the probability that a Metropolis-Hastings ratio is accepted."""
    return np.exp(min(log_ratio, 0.0)) if log_ratio > -700.0 else 0.0
