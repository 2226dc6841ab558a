"""The state that item-moving samplers share: who is in which cluster, and the prior's weights."""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import random_index
from pymc_microcluster.samplers.partition._scorer import Scorer, add_item, remove_item, score_item

#: The label of an item that is in no cluster, and the end of a member list.
NONE = -1


class Partition(NamedTuple):
    """Labels with their sizes and member lists. Every change takes constant time."""

    labels: np.ndarray
    sizes: np.ndarray
    #: A cluster's members are ``first[cluster]``, ``after`` that item, and so on until ``NONE``.
    first: np.ndarray
    after: np.ndarray
    before: np.ndarray
    #: All labels, the ``count[0]`` occupied ones first; ``rank`` is its inverse.
    order: np.ndarray
    rank: np.ndarray
    count: np.ndarray  # type: ignore[assignment]


class Weights(NamedTuple):
    """All of the target that is not in the scorer.

    With ``K`` of ``L`` labels in use, a label vector has the log-weight
    ``log_v[K] + log((L - K)! / L!) + Σ_c log_w[c, s_c] + Σ_i log_item[i, z_i]``. A move that opens
    a cluster under a label drawn uniformly from the unused ones cancels the factorials.
    """

    log_v: np.ndarray
    #: One row for all clusters, or one for each.
    log_w: np.ndarray
    #: It has no rows where the items have no weights of their own.
    log_item: np.ndarray
    #: Whether all unused labels are alike, so that one of them can stand for all.
    symmetric: bool


def empty_partition(n: int, n_labels: int) -> Partition:
    """Return a partition whose items are in no cluster yet."""
    labels, first, after, before = (np.full(size, NONE, np.int64) for size in (n, n_labels, n, n))
    order = np.arange(n_labels, dtype=np.int64)
    sizes, count = np.zeros(n_labels, np.int64), np.zeros(1, np.int64)
    return Partition(labels, sizes, first, after, before, order, order.copy(), count)


def make_weights(
    log_v: np.ndarray, log_w: np.ndarray, log_item: np.ndarray | None, exchangeable: bool
) -> Weights:
    """Convert a prior's evaluated ``LabelTables``; ``log_item`` may include a likelihood."""
    if not exchangeable:
        unused = np.arange(len(log_w), len(log_w) - len(log_v) + 1, -1)
        log_v = log_v + np.append(0.0, np.log(unused).cumsum())
    symmetric = log_item is None and (len(log_w) == 1 or bool((log_w == log_w[0]).all()))
    tables = log_v, log_w, np.empty((0, 0)) if log_item is None else log_item
    log_v, log_w, log_item = (np.require(table, np.float64, ["C", "W"]) for table in tables)
    return Weights(log_v, log_w, log_item, symmetric)


def log_sizes_weight(weights: Weights, sizes: np.ndarray) -> float:
    """Return the part of a label vector's log-weight that its clusters' sizes decide."""
    if sizes.max() >= weights.log_w.shape[1]:
        return -np.inf
    count, rows = np.count_nonzero(sizes), np.arange(len(sizes)) % len(weights.log_w)
    labellings = math.lgamma(len(sizes) + 1) - math.lgamma(len(sizes) - count + 1)
    return weights.log_v[count] - labellings + weights.log_w[rows, sizes].sum()


@hot
def size_weight(weights: Weights, cluster: int, size: int) -> float:
    """Return ``log W(size)`` for ``cluster``."""
    if size >= weights.log_w.shape[1]:
        return -np.inf
    return weights.log_w[cluster if len(weights.log_w) > 1 else 0, size]


@hot
def item_weight(weights: Weights, item: int, cluster: int) -> float:
    """Return the item's own log-weight for ``cluster``."""
    return weights.log_item[item, cluster] if len(weights.log_item) else 0.0


@hot
def item_score(weights: Weights, scorer: Scorer, item: int, cluster: int) -> float:
    """Return all that ``item`` adds to the target in ``cluster``, apart from the sizes."""
    return item_weight(weights, item, cluster) + score_item(scorer, item, cluster)


@hot
def can_leave(partition: Partition, weights: Weights, item: int) -> bool:
    """Tell whether the item's cluster has a possible size without it."""
    cluster = partition.labels[item]
    return size_weight(weights, cluster, partition.sizes[cluster] - 1) > -np.inf


@hot
def join_weight(partition: Partition, weights: Weights, cluster: int) -> float:
    """Return the prior's log-weight for a lifted item to join ``cluster``, of a possible size.

    An empty cluster gets the weight of all unused labels together.
    """
    size = partition.sizes[cluster]
    growth = size_weight(weights, cluster, size + 1) - size_weight(weights, cluster, size)
    return growth + weights.log_v[partition.count[0] + (size == 0)]


@hot
def _move_label(partition: Partition, label: int, rank: int) -> None:
    other, old_rank = partition.order[rank], partition.rank[label]
    partition.order[rank], partition.rank[label] = label, rank
    partition.order[old_rank], partition.rank[other] = other, old_rank


@hot
def link(partition: Partition, item: int, cluster: int) -> None:
    """Put ``item``, which is in no cluster, into ``cluster``, without telling the scorer."""
    head = partition.first[cluster]
    if head == NONE:
        _move_label(partition, cluster, partition.count[0])
        partition.count[0] += 1
    else:
        partition.before[head] = item
    partition.after[item], partition.before[item] = head, NONE
    partition.first[cluster], partition.labels[item] = item, cluster
    partition.sizes[cluster] += 1


@hot
def unlink(partition: Partition, item: int) -> None:
    """Undo :func:`link`. A label that falls out of use becomes the first unused one."""
    cluster, before, after = partition.labels[item], partition.before[item], partition.after[item]
    if before == NONE:
        partition.first[cluster] = after
    else:
        partition.after[before] = after
    if after != NONE:
        partition.before[after] = before
    partition.labels[item] = NONE
    partition.sizes[cluster] -= 1
    if partition.sizes[cluster] == 0:
        partition.count[0] -= 1
        _move_label(partition, cluster, partition.count[0])


@hot
def seat(partition: Partition, scorer: Scorer, item: int, cluster: int) -> None:
    """Put ``item``, which is in no cluster, into ``cluster``."""
    link(partition, item, cluster)
    add_item(scorer, item, cluster)


@hot
def lift(partition: Partition, scorer: Scorer, item: int) -> None:
    """Take ``item`` out of its cluster."""
    remove_item(scorer, item, partition.labels[item])
    unlink(partition, item)


@hot
def random_unused(rng: np.random.Generator, partition: Partition) -> int:
    """Draw an unused label uniformly; there must be one."""
    count = partition.count[0]
    return partition.order[count + random_index(rng, len(partition.order) - count)]


@hot
def offer_unused(rng: np.random.Generator, partition: Partition, origin: int) -> int:
    """Choose the label under which an item lifted from ``origin`` may open a cluster.

    That is its own label if it was alone, and otherwise a uniform draw, as in algorithm 8 of Neal
    (2000). The label is put right after the occupied ones in ``order``. ``NONE`` if all are used.
    """
    if partition.count[0] == len(partition.order):
        return NONE
    alone = origin != NONE and partition.sizes[origin] == 0
    label = origin if alone else random_unused(rng, partition)
    _move_label(partition, label, partition.count[0])
    return label


@hot
def offer_labels(
    rng: np.random.Generator, partition: Partition, weights: Weights, origin: int
) -> tuple[int, float]:
    """Say how many labels at the start of ``order`` a full scan has to score.

    Also returns the log of the share of :func:`join_weight` that each unused one among them gets.
    """
    count, n_labels = partition.count[0], len(partition.order)
    if count < n_labels and not weights.symmetric:
        return n_labels, -math.log(n_labels - count)
    return count + (offer_unused(rng, partition, origin) != NONE), 0.0


@hot
def random_member(rng: np.random.Generator, partition: Partition, cluster: int) -> int:
    """Draw uniformly from an occupied cluster, in about ``min(size, n / size)`` steps."""
    size, n = partition.sizes[cluster], len(partition.labels)
    if size * size > 4 * n:
        while True:
            item = random_index(rng, n)
            if partition.labels[item] == cluster:
                return item
    item = partition.first[cluster]
    for _ in range(random_index(rng, size)):
        item = partition.after[item]
    return item


@hot
def list_members(partition: Partition, cluster: int, but: int, items: np.ndarray, at: int) -> int:
    """Write the members other than ``but`` to ``items`` from index ``at``; return the end."""
    item = partition.first[cluster]
    while item != NONE:
        if item != but:
            items[at] = item
            at += 1
        item = partition.after[item]
    return at


@kernel
def assign_labels(partition: Partition, scorer: Scorer, labels: np.ndarray, legal: bool) -> bool:
    """Move the items whose label differs from ``labels``, where ``NONE`` lifts an item.

    Stops and returns False, with items left lifted, if the scorer forbids a placement. Labels that
    are known to be ``legal`` are not scored.
    """
    for item in range(len(labels)):
        if partition.labels[item] != labels[item] and partition.labels[item] != NONE:
            lift(partition, scorer, item)
    for item in range(len(labels)):
        if partition.labels[item] != labels[item]:
            if not (legal or score_item(scorer, item, labels[item]) > -np.inf):
                return False
            seat(partition, scorer, item, labels[item])
    return True
