"""Gibbs updates that mostly score only the few topics that are listed for a document.

The lists are fixed while they are in use. A document that shares a listed topic with others is
usually reseated among the listed topics, and otherwise among all. That choice is an auxiliary
variable. Given a full scan, the listed topics are ``_FULL_SCANS`` times as probable as otherwise,
so a scan that weighs them by that factor is an exact Gibbs update, whatever the lists hold.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import choose, exponentiate
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters
from pymc_microcluster.samplers.partition._state import (
    Partition,
    Weights,
    join_weight,
    lift,
    offer_labels,
    seat,
)

#: With fewer documents times topics than this, full scans are quick enough.
FEW_PLACEMENTS = 500_000
#: The chance that a document in a listed topic is scored in every topic all the same.
_FULL_SCANS = 1 / 32
#: A document with more likely topics than this gets no list, which bounds the memory.
_LONGEST = 48


class Shortlists(NamedTuple):
    """Row ``r`` lists ``labels[starts[r] : starts[r + 1]]`` for the document ``items[r]``."""

    items: np.ndarray
    starts: np.ndarray
    labels: np.ndarray


def make_shortlists(items: np.ndarray, blocks: Iterable[np.ndarray]) -> Shortlists:
    """List the true columns of a table of ``items`` by labels, which comes in blocks of rows."""
    lengths, labels = [np.zeros(1, np.int64)], []
    for block in blocks:
        rows, columns = np.divmod(np.flatnonzero(block), block.shape[1])
        found = np.bincount(rows, minlength=len(block))
        lengths.append(np.where(found <= _LONGEST, found, 0))
        labels.append(columns[found[rows] <= _LONGEST])
    return Shortlists(items, np.concatenate(lengths).cumsum(), np.concatenate(labels))


@kernel
def reseat_listed(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    rows: np.ndarray,
    doubts: np.ndarray,
    lists: Shortlists,
) -> None:
    """Redraw each row's label, and note 1 if it changed, or else the chance that it had to.

    The documents must be seated, and the prior must weigh only the sizes, and allow all of them.
    """
    room = np.empty_like(partition.order), np.empty(len(partition.order))
    for job in range(len(rows)):
        row = rows[job]
        item, listed = lists.items[row], lists.labels[lists.starts[row] : lists.starts[row + 1]]
        origin, is_listed = partition.labels[item], False
        for label in listed:
            is_listed |= label == origin and partition.sizes[origin] > 1
        scan = not is_listed or rng.random() < _FULL_SCANS
        if scan or len(listed) > 1:
            doubts[job] = _reseat(rng, partition, weights, scorer, item, listed, scan, room)


@hot
def _reseat(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    item: int,
    listed: np.ndarray,
    scan: bool,
    room: tuple[np.ndarray, np.ndarray],
) -> float:
    (clusters, scores), origin, count = room, partition.labels[item], 0
    lift(partition, scorer, item)
    if scan:
        clusters, count = partition.order, offer_labels(rng, partition, weights, origin)[0]
        for rank in range(count):
            scores[rank] = join_weight(partition, weights, clusters[rank])
    for label in listed:
        if partition.sizes[label] > 0 and scan:
            scores[partition.rank[label]] += math.log(_FULL_SCANS)
        elif partition.sizes[label] > 0:
            clusters[count], scores[count] = label, join_weight(partition, weights, label)
            count += 1
    scan_clusters(scorer, item, clusters, count, scores)
    total, _ = exponentiate(scores, count)
    chosen = choose(rng, scores, count, total)
    seat(partition, scorer, item, clusters[chosen])
    return 1.0 if partition.labels[item] != origin else 1.0 - scores[chosen] / total
