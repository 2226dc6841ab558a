"""Reseating under size bounds: an item may enter a full cluster by ejecting a member.

Once the first item is lifted, the sizes of the clusters stay the same while the item in hand
changes. That item either settles where the sizes allow it, or passes through a cluster ``c`` where
they do not, with weight ``exp(score + tilt[c])``, and a uniformly chosen member comes out. This
walk is reversible, so its excursion from one legal state to the next is in detailed balance with
the target without any rejection. It makes swaps, longer cycles and open paths, each link chosen by
the likelihood. An excursion that grows too long is undone, as its reverse would be.

Any tilt is exact. One that balances the demand for the clusters keeps excursions short.
The idea is that of ejection chains in local search (Glover, 1996), made reversible.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import choose_from_logs, exponentiate
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters
from pymc_microcluster.samplers.partition._state import (
    Partition,
    Weights,
    can_leave,
    item_weight,
    join_weight,
    lift,
    offer_labels,
    random_member,
    seat,
)


class _Excursion(NamedTuple):
    """Room for one excursion.

    For each offered cluster, ``offsets`` is the part of its log-weight that is the same for every
    item, ``scores`` the whole for the item in hand, and ``settles`` whether it ends the excursion.
    ``trail`` lists each item that was lifted, with the cluster that it came from.
    """

    scores: np.ndarray
    offsets: np.ndarray
    settles: np.ndarray
    trail: np.ndarray


@kernel
def eject_items(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    lengths: np.ndarray,
    tilt: np.ndarray,
    max_length: int,
) -> None:
    """Make an excursion from each item. They must be drawn uniformly, since any may end one."""
    k = len(tilt)
    trail = np.empty((max_length + 1, 2), np.int64)
    room = _Excursion(np.empty(k), np.empty(k), np.empty(k, np.bool_), trail)
    for job in range(len(items)):
        lengths[job] = _excursion(rng, partition, weights, scorer, items[job], tilt, room)


@kernel
def tally_demand(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    staying: np.ndarray,
    tilt: np.ndarray,
    demand: np.ndarray,
) -> None:
    """Add up where the items would go by score and tilt alone; the labels do not change."""
    clusters, scores = np.arange(len(tilt)), np.empty(len(tilt))
    for job in range(len(items)):
        item = items[job]
        origin = partition.labels[item]
        lift(partition, scorer, item)
        for cluster in range(len(clusters)):
            scores[cluster] = tilt[cluster] + item_weight(weights, item, cluster)
        scan_clusters(scorer, item, clusters, len(clusters), scores)
        total, _ = exponentiate(scores, len(clusters))
        for cluster in range(len(clusters)):
            demand[cluster] += scores[cluster] / total
        staying[job] = scores[origin] / total
        seat(partition, scorer, item, origin)


@hot
def _excursion(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    item: int,
    tilt: np.ndarray,
    room: _Excursion,
) -> int:
    scores, offsets, settles, trail = room
    origin, short = partition.labels[item], not can_leave(partition, weights, item)
    lift(partition, scorer, item)
    offered, log_share = offer_labels(rng, partition, weights, origin)
    scale = -np.inf
    for rank in range(offered):
        cluster = partition.order[rank]
        if short:
            offsets[rank] = 0.0 if cluster == origin else -np.inf
        else:
            offsets[rank] = join_weight(partition, weights, cluster)
            offsets[rank] += log_share if rank >= partition.count[0] else 0.0
        settles[rank] = offsets[rank] > -np.inf
        scale = max(scale, offsets[rank] - tilt[cluster])
    # The scale of settling against passing is free, as long as it depends on these sizes alone.
    for rank in range(offered):
        if settles[rank]:
            offsets[rank] -= scale
        elif rank < partition.count[0]:
            offsets[rank] = tilt[partition.order[rank]]

    trail[0, 0], trail[0, 1], length = item, origin, 1
    while length < len(trail):
        for rank in range(offered):
            scores[rank] = offsets[rank] + item_weight(weights, item, partition.order[rank])
        scan_clusters(scorer, item, partition.order, offered, scores)
        rank = choose_from_logs(rng, scores, offered)
        if rank < 0:
            break
        cluster = partition.order[rank]
        seat(partition, scorer, item, cluster)
        if settles[rank]:
            return length
        item = random_member(rng, partition, cluster)
        lift(partition, scorer, item)
        trail[length, 0], trail[length, 1] = item, cluster
        length += 1
    for at in range(length - 1, -1, -1):
        seat(partition, scorer, trail[at, 0], trail[at, 1])
        if at > 0:
            lift(partition, scorer, trail[at - 1, 0])
    return length
