"""Redrawing the union of several clusters, for priors whose possible sizes have gaps.

With sizes 2 and 3, no change to two clusters turns 2 + 2 + 2 into 3 + 3. Here any number of
chaperones is drawn, and the union of their clusters is partitioned anew so that every cluster
holds at least one of them. The same chaperones then give the same union, which makes a proposal by
sequential allocation (Dahl, 2003) reversible.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import accept, choose, exponentiate, random_index, shuffle
from pymc_microcluster.samplers.moves._neighbours import Neighbours
from pymc_microcluster.samplers.partition._proposals import chance
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    item_score,
    lift,
    offer_unused,
    seat,
    size_weight,
)

#: The most items that are partitioned anew at once.
MAX_UNION = 20
#: How often the next chaperone is a neighbour of the last, rather than any item.
_NEARBY = 0.7


class _Options(NamedTuple):
    """Room for the ``clusters`` that an allocation has opened, and an item's ``scores`` in them."""

    clusters: np.ndarray
    scores: np.ndarray


@kernel
def repartition_unions(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    starts: np.ndarray,
    chances: np.ndarray,
    neighbours: Neighbours,
    max_chaperones: int,
) -> None:
    """Repartition around a random walk from each start, under an exchangeable prior."""
    items, old = np.empty(MAX_UNION, np.int64), np.empty(MAX_UNION, np.int64)
    room = _Options(np.empty(MAX_UNION, np.int64), np.empty(MAX_UNION))
    for job in range(len(starts)):
        n_chaperones = _walk(rng, neighbours, starts[job], max_chaperones, items)
        count = _list_union(partition, items, n_chaperones)
        if count == 0:
            continue
        shuffle(rng, items[n_chaperones:], count - n_chaperones)
        for at in range(count):
            old[at] = partition.labels[items[at]]
        log_ratio = 0.0
        for sign in (-1.0, 1.0):
            _lift_all(partition, scorer, items[:count])
            replay = old[: count if sign < 0 else 0]
            log_ratio += sign * _allocate(
                rng, partition, weights, scorer, items[:count], n_chaperones, replay, room
            )
        chances[job] = chance(log_ratio)
        if not accept(rng, log_ratio):
            _lift_all(partition, scorer, items[:count])
            for at in range(count):
                seat(partition, scorer, items[at], old[at])


@hot
def _position(values: np.ndarray, count: int, value: int) -> int:
    """Find ``value`` among the first ``count`` values, or return ``count``."""
    for at in range(count):
        if values[at] == value:
            return at
    return count


@hot
def _walk(
    rng: np.random.Generator, neighbours: Neighbours, item: int, most: int, items: np.ndarray
) -> int:
    """Write the distinct items of a walk of 3 to ``most`` steps, which ignores the labels."""
    count = 0
    for _ in range(3 + random_index(rng, most - 2)):
        if _position(items, count, item) == count:
            items[count] = item
            count += 1
        first, last = neighbours.starts[item], neighbours.starts[item + 1]
        if first < last and rng.random() < _NEARBY:
            item = neighbours.items[first + random_index(rng, last - first)]
        else:
            item = random_index(rng, len(neighbours.starts) - 1)
    return count


@hot
def _list_union(partition: Partition, items: np.ndarray, n_chaperones: int) -> int:
    """Append the chaperones' fellow members, and return the total: zero if they do not fit."""
    count = n_chaperones
    for at in range(n_chaperones):
        item = partition.first[partition.labels[items[at]]]
        while item != NONE:
            if _position(items, count, item) == count:
                if count == len(items):
                    return 0
                items[count] = item
                count += 1
            item = partition.after[item]
    return count


@hot
def _lift_all(partition: Partition, scorer: Scorer, items: np.ndarray) -> None:
    for item in items:
        if partition.labels[item] != NONE:
            lift(partition, scorer, item)


@hot
def _allocate(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    n_chaperones: int,
    replay: np.ndarray,
    room: _Options,
) -> float:
    """Seat the items in turn, at the labels in ``replay`` if there are any, and else by score.

    Only chaperones open clusters. Returns the log of the target over the proposal's probability.
    """
    clusters, scores = room
    log_weight, opened = 0.0, 0
    for at in range(len(items)):
        given, offered = replay[at] if len(replay) else NONE, opened
        if at < n_chaperones:
            clusters[opened] = offer_unused(rng, partition, given)
            offered += clusters[opened] != NONE
        for option in range(offered):
            full = partition.sizes[clusters[option]] + 1 >= weights.log_w.shape[1]
            score = item_score(weights, scorer, items[at], clusters[option])
            scores[option] = -np.inf if full else score
        total, top = exponentiate(scores, offered)
        if not total > 0.0:
            return -np.inf
        if given == NONE:
            option = choose(rng, scores, offered, total)
        else:
            option = _position(clusters, offered, given)
        log_weight += top + math.log(total)
        opened += option == opened
        seat(partition, scorer, items[at], clusters[option])
    for cluster in clusters[:opened]:
        log_weight += size_weight(weights, cluster, partition.sizes[cluster])
    return log_weight + weights.log_v[partition.count[0]]
