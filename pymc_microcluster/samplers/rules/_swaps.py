"""Metropolis swaps of units between two clusters, which are cheap enough to try by the million."""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import random_index
from pymc_microcluster.samplers.partition._proposals import put_back, try_targets
from pymc_microcluster.samplers.partition._scorer import Scorer, remove_item
from pymc_microcluster.samplers.partition._state import (
    Partition,
    Weights,
    item_weight,
    random_member,
)
from pymc_microcluster.samplers.rules._rule_set import Units, fits, leader, unit_size
from pymc_microcluster.samplers.rules._terms import Terms, score_unlinked_swap
from pymc_microcluster.samplers.rules._unit_blocks import list_contested
from pymc_microcluster.samplers.rules._unit_moves import add_up_loads, list_unit, transfer_weight

#: Swaps stay within two windows of this many adjacent units, which fit the processor's cache.
WINDOW = 256


class Swaps(NamedTuple):
    """How swaps are proposed and scored.

    Attributes
    ----------
    terms
        The chain's scorer itself, which is faster to call than its handle.
    guide
        As in :class:`BlockOptions`. With rows, both units come from two clusters' contested ones.
    tries
        The swaps to try for each unit of a pool.
    nearby
        ``(unit, m)`` units that resemble each. It may have no columns.
    friend_starts, friends
        Unit ``u`` is drawn to the units ``friends[friend_starts[u]:friend_starts[u + 1]]``.
    shares
        The cumulative shares of the tries that take companions along, that go by a friend, and
        that go by ``nearby``. All are zero with a guide, since these moves would change its pool.
    """

    terms: Terms
    guide: np.ndarray
    tries: float
    nearby: np.ndarray
    friend_starts: np.ndarray
    friends: np.ndarray
    shares: tuple[float, float, float]


class _Room(NamedTuple):
    """The clusters' ``loads``, and room for the ``items`` of a trade and their ``targets``."""

    loads: np.ndarray
    items: np.ndarray
    targets: np.ndarray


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
    """Try many swaps between the units of a pool.

    With a guide, a job names two clusters, whose contested units are the pool. Without one, it
    gives the first units of two windows. Either pool is the same after a swap.
    """
    n, n_units = len(partition.labels), len(units.load)
    pool, loads = np.empty(2 * n, np.int64), np.zeros(len(partition.order), np.int64)
    room = _Room(loads, np.empty(n, np.int64), np.empty(n, np.int64))
    add_up_loads(partition, units, loads)
    for job in range(len(jobs)):
        count = 2 * min(n_units, WINDOW)
        if len(swaps.guide):
            count = list_contested(rng, partition, units, swaps.guide, jobs[job], pool)
        else:
            for at in range(count):
                pool[at] = (jobs[job, at % 2] + at // 2) % n_units
        accepted[job] = _try_pool(rng, partition, weights, scorer, units, swaps, room, pool[:count])


@hot
def _try_pool(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    units: Units,
    swaps: Swaps,
    room: _Room,
    pool: np.ndarray,
) -> int:
    labels, count, accepted = partition.labels, len(pool), 0
    for _ in range(int(min(swaps.tries, count / 2) * count + rng.random())):
        # The digits that each choice leaves over make the next.
        draw = rng.random() * count
        u, draw = pool[int(draw)], (draw - int(draw)) * 1024
        kind, draw = int(draw) / 1024, draw - int(draw)
        v, log_ratio = pool[int(draw * count)], 0.0
        if swaps.shares[0] <= kind < swaps.shares[1]:
            v, log_ratio = _by_friend(rng, partition, units, swaps, u)
        elif swaps.shares[1] <= kind < swaps.shares[2]:
            v = swaps.nearby[u, int(draw * swaps.nearby.shape[1])]
        first, second = leader(units, u), leader(units, v)
        a, b = labels[first], labels[second]
        if a == b:
            continue
        if kind < swaps.shares[0]:
            accepted += _with_companions(rng, partition, weights, scorer, units, room, u, v)
        elif units.is_linked[u] or units.is_linked[v]:
            accepted += _trade(
                rng, partition, weights, scorer, units, room, (u, u, v, v), log_ratio
            )
        else:
            load = units.load[u] - units.load[v]
            if load and not _loads_fit(units, room, a, b, load):
                continue
            log_ratio += score_unlinked_swap(swaps.terms, first, second, a, b)
            log_ratio += item_weight(weights, first, b) - item_weight(weights, first, a)
            log_ratio += item_weight(weights, second, a) - item_weight(weights, second, b)
            if log_ratio > -37.0 and log_ratio > -rng.standard_exponential():
                remove_item(scorer, first, a)
                remove_item(scorer, second, b)
                room.items[0], room.items[1], room.targets[0], room.targets[1] = first, second, b, a
                put_back(partition, scorer, room.items, room.targets, 2, True)
                room.loads[a], room.loads[b] = room.loads[a] - load, room.loads[b] + load
                accepted += 1
    return accepted


@hot
def _loads_fit(units: Units, room: _Room, a: int, b: int, load: int) -> bool:
    return fits(units, a, room.loads[a] - load) and fits(units, b, room.loads[b] + load)


@hot
def _by_friend(
    rng: np.random.Generator, partition: Partition, units: Units, swaps: Swaps, u: int
) -> tuple[int, float]:
    """Choose whom ``u`` swaps with to join a friend, or to leave one; also return the log-ratio.

    The friend is drawn without regard to the labels. To join, the partner is the unit of a random
    item of the friend's cluster, and to leave it is that of any item, which is the reverse move.
    """
    start, n = swaps.friend_starts[u], len(partition.labels)
    if swaps.friend_starts[u + 1] == start:
        return u, 0.0
    friend = swaps.friends[start + random_index(rng, swaps.friend_starts[u + 1] - start)]
    home = partition.labels[leader(units, friend)]
    if home == partition.labels[leader(units, u)]:
        v = units.of_item[random_index(rng, n)]
        return v, math.log(n / (partition.sizes[home] - unit_size(units, u) + unit_size(units, v)))
    v = units.of_item[random_member(rng, partition, home)]
    return u if v == friend else v, math.log(partition.sizes[home] / n)


@hot
def _with_companions(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    units: Units,
    room: _Room,
    u: int,
    v: int,
) -> bool:
    """Let each of two units take along the unit of a random item of its cluster, or itself.

    Two friends, or two of a kind who may not be alone, can move only together. The way back picks
    the same companions from clusters whose sizes may have changed, which the ratio allows for.
    """
    a, b = partition.labels[leader(units, u)], partition.labels[leader(units, v)]
    with_u = units.of_item[random_member(rng, partition, a)]
    with_v = units.of_item[random_member(rng, partition, b)]
    size = unit_size(units, u) + (with_u != u) * unit_size(units, with_u)
    size -= unit_size(units, v) + (with_v != v) * unit_size(units, with_v)
    size_a, size_b = partition.sizes[a], partition.sizes[b]
    log_ratio = math.log(size_a * size_b / ((size_a - size) * (size_b + size))) if size else 0.0
    return _trade(rng, partition, weights, scorer, units, room, (u, with_u, v, with_v), log_ratio)


@hot
def _trade(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    units: Units,
    room: _Room,
    movers: tuple[int, int, int, int],
    log_ratio: float,
) -> bool:
    """Try to trade the first two units for the last two, where each two may be one and the same."""
    first = leader(units, movers[0])
    a, b = partition.labels[first], partition.labels[leader(units, movers[2])]
    count = size = load = 0
    for at in range(4):
        unit, sign = movers[at], 1 if at < 2 else -1
        if at % 2 == 0 or unit != movers[at - 1]:
            count = list_unit(units, unit, b if at < 2 else a, room.items, room.targets, count)
            size, load = size + sign * unit_size(units, unit), load + sign * units.load[unit]
    log_ratio += transfer_weight(partition, weights, a, b, size) if size else 0.0
    if log_ratio == -np.inf or not _loads_fit(units, room, a, b, load):
        return False
    try_targets(rng, partition, weights, scorer, room.items, room.targets, count, log_ratio)
    if partition.labels[first] == a:
        return False
    room.loads[a], room.loads[b] = room.loads[a] - load, room.loads[b] + load
    return True
