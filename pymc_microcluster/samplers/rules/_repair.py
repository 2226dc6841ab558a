"""A local search that turns any labels into legal ones.

It is the min-conflicts heuristic (Minton et al. 1992) with noise. A unit that breaks a rule, or
could mend one, takes the best of its moves and of some random swaps. A table of preferences counts
for much at first and for less in each sweep, so that the closest calls give way first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import accept, random_index, shuffle
from pymc_microcluster.samplers.rules._quotas import (
    QuotaScorer,
    count_item,
    count_off,
    quota_scorer,
)
from pymc_microcluster.samplers.rules._rule_set import RuleSet, Units, unit_size
from pymc_microcluster.samplers.rules._swap_scores import NOBODY
from pymc_microcluster.samplers.rules._tally import change_tally, count_clashes, empty_tally

#: A unit considers at most this many clusters, and this many partners for a swap.
CLUSTERS_TRIED = 64
PARTNERS_TRIED = 16
#: The table's weight is multiplied by this after each sweep.
FADING = 0.8
#: A step that makes matters worse by this share of the trouble at hand has a chance of 1 in e.
NOISE = 0.15


class _Repair(NamedTuple):
    """The state of the search.

    Attributes
    ----------
    labels
        Each unit's cluster.
    sizes, loads, faults
        For each cluster: its size, its load, and the penalty for them.
    tally
        The units of the ``apart`` lists, by cluster.
    distance
        For one cluster or for each, how far each size is from a possible one.
    table
        ``(unit, cluster)`` preferences, where minus infinity forbids. It may have no rows.
    typical
        The load that counts as much as one item.
    quotas
        The counts of levels, with units for items.
    """

    labels: np.ndarray
    sizes: np.ndarray
    loads: np.ndarray
    faults: np.ndarray
    tally: np.ndarray
    distance: np.ndarray
    table: np.ndarray
    typical: float
    quotas: QuotaScorer


def repair(
    rng: np.random.Generator,
    rules: RuleSet,
    table: np.ndarray | None,
    labels: np.ndarray,
    sweeps: int,
) -> np.ndarray:
    """Search from the units' ``labels``, and return the items' labels, which may still be illegal.

    ``table`` has a row for each unit, and must allow its present label.
    """
    units, k, scale = rules.units, rules.k, 0.0
    if table is not None:
        best = table.max(axis=1, keepdims=True)
        gaps = np.where((table < best) & (table > -np.inf), best - table, np.inf).min(axis=1)
        scale = 30 / np.median(gaps[gaps < np.inf]) if gaps.min() < np.inf else 0.0
    state = _Repair(
        labels.astype(np.int64),
        np.zeros(k, np.int64),
        np.zeros(k, np.int64),
        np.zeros(k),
        empty_tally(len(units.lists)),
        _distances(rules.log_w > -np.inf),
        np.empty((0, 0)) if table is None else np.require(table, np.float64, ["C", "W"]),
        max(float(rules.loads.weights.mean()), 1.0),
        quota_scorer(rules.quotas, rules.unit_levels),
    )
    _search(rng, units, state, float(scale), sweeps)
    return state.labels[units.of_item]


def _distances(possible: np.ndarray) -> np.ndarray:
    size = np.arange(possible.shape[1], dtype=float)
    below = np.maximum.accumulate(np.where(possible, size, -np.inf), axis=1)
    above = np.minimum.accumulate(np.where(possible, size, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.minimum(size - below, above - size)


@hot
def _fault(units: Units, state: _Repair, cluster: int, joining: int, leaving: int) -> float:
    """Return the cluster's penalty after a change. It is convex, so that an excess spreads out."""
    size, load = state.sizes[cluster], state.loads[cluster]
    if joining != NOBODY:
        size, load = size + unit_size(units, joining), load + units.load[joining]
    if leaving != NOBODY:
        size, load = size - unit_size(units, leaving), load - units.load[leaving]
    last = min(size, state.distance.shape[1] - 1)
    off = state.distance[cluster if len(state.distance) > 1 else 0, last] + size - last
    off += max(load - units.max_load[cluster], units.min_load[cluster] - load, 0) / state.typical
    off += count_off(state.quotas, cluster, joining, leaving)
    return 2 * off - math.log1p(off) if off > 0 else 0.0


@hot
def _clashes(units: Units, state: _Repair, unit: int, cluster: int) -> int:
    lists = units.lists[units.list_starts[unit] : units.list_starts[unit + 1]]
    return count_clashes(state.tally, lists, cluster)


@hot
def _note(units: Units, state: _Repair, unit: int, change: int) -> None:
    lists = units.lists[units.list_starts[unit] : units.list_starts[unit + 1]]
    change_tally(state.tally, lists, state.labels[unit], change)


@hot
def _shift(units: Units, state: _Repair, unit: int, sign: int) -> int:
    """Seat a unit (1) or lift it (-1), and return the change in the number of broken rules."""
    cluster = state.labels[unit]
    broken = _clashes(units, state, unit, cluster) - int(state.faults[cluster] > 0)
    _note(units, state, unit, sign)
    if sign < 0:
        broken = -_clashes(units, state, unit, cluster) - int(state.faults[cluster] > 0)
    state.sizes[cluster] += sign * unit_size(units, unit)
    state.loads[cluster] += sign * units.load[unit]
    count_item(state.quotas, unit, cluster, sign)
    state.faults[cluster] = _fault(units, state, cluster, NOBODY, NOBODY)
    return broken + int(state.faults[cluster] > 0)


@hot
def _are_alike(units: Units, state: _Repair, unit: int, other: int) -> bool:
    for level in range(state.quotas.members.shape[1]):
        if state.quotas.members[unit, level] != state.quotas.members[other, level]:
            return False
    same_size = unit_size(units, unit) == unit_size(units, other)
    return same_size and units.load[unit] == units.load[other]


@hot
def _cost(
    units: Units, state: _Repair, unit: int, target: int, partner: int, scale: float
) -> float:
    """Return what it costs to move ``unit``, which is out of the tally, or to swap it."""
    origin, table = state.labels[unit], state.table
    loss = 0.0
    if len(table):
        loss = table[unit, origin] - table[unit, target]
        loss += table[partner, target] - table[partner, origin] if partner >= 0 else 0.0
    if loss == np.inf:
        return np.inf
    if partner >= 0:
        _note(units, state, partner, -1)
    cost = float(_clashes(units, state, unit, target) - _clashes(units, state, unit, origin))
    if partner >= 0:
        cost += _clashes(units, state, partner, origin) - _clashes(units, state, partner, target)
        _note(units, state, partner, 1)
        if _are_alike(units, state, unit, partner) and not units.is_linked[unit]:
            return np.inf
    cost += _fault(units, state, origin, partner, unit) + _fault(
        units, state, target, unit, partner
    )
    return cost - state.faults[origin] - state.faults[target] + scale * loss


@kernel
def _search(
    rng: np.random.Generator, units: Units, state: _Repair, scale: float, sweeps: int
) -> None:
    labels, faults = state.labels, state.faults
    order: Any = np.arange(len(labels))
    k, broken = len(faults), 0
    for cluster in range(k):
        faults[cluster] = _fault(units, state, cluster, NOBODY, NOBODY)
        broken += faults[cluster] > 0
    for unit in order:
        broken += _shift(units, state, unit, 1)
    for _ in range(sweeps):
        shuffle(rng, order, len(order))
        for unit in order:
            if broken == 0:
                return
            origin = labels[unit]
            _note(units, state, unit, -1)
            trouble = faults[origin] + _clashes(units, state, unit, origin)
            least, best, best_partner = np.inf, origin, -1
            moves = min(k, CLUSTERS_TRIED)
            for attempt in range(moves + (PARTNERS_TRIED if trouble > 0 else 0)):
                partner = -1 if attempt < moves else random_index(rng, len(labels))
                if partner >= 0:
                    target = labels[partner]
                else:
                    target = attempt if k == moves else random_index(rng, k)
                if target != origin and trouble + faults[target] > 0:
                    cost = _cost(units, state, unit, target, partner, scale) + 1e-9 * rng.random()
                    if cost < least:
                        least, best, best_partner = cost, target, partner
            _note(units, state, unit, 1)
            if least < np.inf and accept(rng, -least / NOISE / min(trouble + faults[best], 1.0)):
                for mover, target in ((unit, best), (best_partner, origin)):
                    if mover >= 0:
                        broken += _shift(units, state, mover, -1)
                        labels[mover] = target
                        broken += _shift(units, state, mover, 1)
        scale *= FADING
