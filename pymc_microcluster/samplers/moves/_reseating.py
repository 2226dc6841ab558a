"""Gibbs updates of one item at a time, scoring every cluster: algorithm 3 of Neal (2000)."""

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import choose_from_logs
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    can_leave,
    item_weight,
    join_weight,
    lift,
    offer_labels,
    seat,
)


@kernel
def reseat_items(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Draw each item's label given all the others.

    An item that is in no cluster is seated given those that are, or left out if nothing fits.
    """
    scores = np.empty(len(partition.order))
    for job in range(len(items)):
        moved[job] = reseat_item(rng, partition, weights, scorer, items[job], scores)


@hot
def reseat_item(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    item: int,
    scores: np.ndarray,
) -> bool:
    """Redraw one label, with room for every label in ``scores``; tell whether it changed."""
    origin = partition.labels[item]
    if origin != NONE:
        if not can_leave(partition, weights, item):
            return False
        lift(partition, scorer, item)
    offered, log_share = offer_labels(rng, partition, weights, origin)
    # The usual case, in which only a cluster's size matters, has a loop without branches.
    alike = len(weights.log_w) == 1 and weights.log_w.shape[1] > len(partition.labels)
    done = partition.count[0] if alike and not len(weights.log_item) else 0
    log_w, log_v = weights.log_w[0], weights.log_v[partition.count[0]]
    for rank in range(done):
        size = np.uint64(partition.sizes[np.uint64(partition.order[rank])])
        scores[rank] = log_w[size + np.uint64(1)] - log_w[size] + log_v
    for rank in range(done, offered):
        cluster = partition.order[rank]
        scores[rank] = join_weight(partition, weights, cluster) + item_weight(
            weights, item, cluster
        )
    for rank in range(partition.count[0], offered):
        scores[rank] += log_share
    scan_clusters(scorer, item, partition.order, offered, scores)
    rank = choose_from_logs(rng, scores, offered)
    cluster = origin if rank < 0 else partition.order[rank]
    if cluster != NONE:
        seat(partition, scorer, item, cluster)
    return cluster != origin
