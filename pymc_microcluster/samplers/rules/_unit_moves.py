"""Moves of whole units: one at a time, and chains of them between two clusters.

The links are left to the chain's scorer. The loads are checked here.
"""

import math

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import choose_from_logs, random_index
from pymc_microcluster.samplers.partition._proposals import score_targets, try_targets
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters
from pymc_microcluster.samplers.partition._state import (
    Partition,
    Weights,
    item_weight,
    lift,
    offer_labels,
    seat,
    size_weight,
)
from pymc_microcluster.samplers.rules._rule_set import Units, fits, leader, unit_size

#: The most units in a Kempe chain.
LONGEST_CHAIN = 64


@hot
def add_up_loads(partition: Partition, units: Units, loads: np.ndarray) -> None:
    """Add each cluster's load to ``loads``."""
    for unit in range(len(units.load)):
        loads[partition.labels[leader(units, unit)]] += units.load[unit]


@hot
def count_weight(partition: Partition, weights: Weights, count: int) -> float:
    """Return the log-weight of a label vector that uses ``count`` labels, up to a constant."""
    return weights.log_v[count] + math.lgamma(len(partition.order) - count + 1.0)


@hot
def transfer_weight(partition: Partition, weights: Weights, a: int, b: int, count: int) -> float:
    """Return the change in the prior's log-weight if ``a`` passes ``count`` items on to ``b``."""
    size_a, size_b, used = partition.sizes[a], partition.sizes[b], partition.count[0]
    change = size_weight(weights, a, size_a - count) + size_weight(weights, b, size_b + count)
    change -= size_weight(weights, a, size_a) + size_weight(weights, b, size_b)
    then_used = used + (size_a > count) + (size_b > -count) - (size_a > 0) - (size_b > 0)
    if then_used != used:
        change += count_weight(partition, weights, then_used)
        change -= count_weight(partition, weights, used)
    return change


@hot
def list_unit(
    units: Units, unit: int, target: int, items: np.ndarray, targets: np.ndarray, at: int
) -> int:
    """Write the unit's items and their ``target`` from index ``at``, and return the end."""
    for index in range(units.starts[unit], units.starts[unit + 1]):
        items[at], targets[at] = units.items[index], target
        at += 1
    return at


@kernel
def reseat_units(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    jobs: np.ndarray,
    moved: np.ndarray,
    units: Units,
) -> None:
    """Draw the label of each unit in ``jobs`` given all the others."""
    n, n_labels = len(partition.labels), len(partition.order)
    items, targets, scores = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n_labels)
    loads = np.zeros(n_labels, np.int64)
    add_up_loads(partition, units, loads)
    for job in range(len(jobs)):
        unit = jobs[job]
        origin, load = partition.labels[leader(units, unit)], units.load[unit]
        count = list_unit(units, unit, origin, items, targets, 0)
        rest = size_weight(weights, origin, partition.sizes[origin] - count)
        if rest == -np.inf or not fits(units, origin, loads[origin] - load):
            continue
        loads[origin] -= load
        for at in range(count):
            lift(partition, scorer, items[at])
        offered, log_share = offer_labels(rng, partition, weights, origin)
        for rank in range(offered):
            cluster = partition.order[rank]
            size = partition.sizes[cluster]
            score = size_weight(weights, cluster, size + count) - size_weight(
                weights, cluster, size
            )
            score += weights.log_v[partition.count[0] + (size == 0)] + (size == 0) * log_share
            if score == -np.inf or not fits(units, cluster, loads[cluster] + load):
                scores[rank] = -np.inf
            elif count == 1:
                scores[rank] = score + item_weight(weights, items[0], cluster)
            else:
                for at in range(count):
                    targets[at] = cluster
                scores[rank] = score + score_targets(weights, scorer, items, targets, count)
        if count == 1:
            scan_clusters(scorer, items[0], partition.order, offered, scores)
        rank = choose_from_logs(rng, scores, offered)
        cluster = origin if rank < 0 else partition.order[rank]
        for at in range(count):
            seat(partition, scorer, items[at], cluster)
        loads[cluster] += load
        moved[job] = cluster != origin


@kernel
def swap_chains(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    pairs: np.ndarray,
    chances: np.ndarray,
    units: Units,
) -> None:
    """Let two units trade clusters, along with all units that ``apart`` then forces across.

    Such a set is a Kempe chain. It is the same after the trade, so the proposal is symmetric. If
    the second unit is -1, the first goes to a uniformly drawn label.
    """
    n, n_labels = len(partition.labels), len(partition.order)
    items, targets = np.empty(n, np.int64), np.empty(n, np.int64)
    chain, loads = np.empty(LONGEST_CHAIN, np.int64), np.zeros(n_labels, np.int64)
    add_up_loads(partition, units, loads)
    for job in range(len(pairs)):
        chain[0], chain[1] = pairs[job, 0], pairs[job, 1]
        first, alone = leader(units, chain[0]), chain[1] < 0
        a = partition.labels[first]
        b = random_index(rng, n_labels) if alone else partition.labels[leader(units, chain[1])]
        length = 0 if a == b else _grow_chain(partition, units, a, b, chain, 2 - alone)
        count = size = load = 0
        for unit in chain[:length]:
            sign = 1 if partition.labels[leader(units, unit)] == a else -1
            count = list_unit(units, unit, b if sign > 0 else a, items, targets, count)
            size, load = size + sign * unit_size(units, unit), load + sign * units.load[unit]
        if length == 0 or not (fits(units, a, loads[a] - load) and fits(units, b, loads[b] + load)):
            continue
        log_ratio = transfer_weight(partition, weights, a, b, size)
        if log_ratio > -np.inf:
            chances[job] = try_targets(
                rng, partition, weights, scorer, items, targets, count, log_ratio
            )
            if partition.labels[first] == b:
                loads[a], loads[b] = loads[a] - load, loads[b] + load


@hot
def _grow_chain(
    partition: Partition, units: Units, a: int, b: int, chain: np.ndarray, length: int
) -> int:
    """Add the units in ``a`` or ``b`` that conflict with it; return its length, 0 if too long."""
    done = 0
    while done < length:
        unit = chain[done]
        for number in units.lists[units.list_starts[unit] : units.list_starts[unit + 1]]:
            for other in units.apart_units[
                units.apart_starts[number] : units.apart_starts[number + 1]
            ]:
                cluster = partition.labels[leader(units, other)]
                is_new = cluster == a or cluster == b
                for at in range(length if is_new else 0):
                    is_new &= chain[at] != other
                if is_new:
                    if length == len(chain):
                        return 0
                    chain[length] = other
                    length += 1
        done += 1
    return length
