"""Gibbs moves that exchange several units among a few clusters.

Under tight bounds no unit can move alone, and one may have to trade places with two or three. So a
block of units is drawn from the union of a few clusters, and all ways of sharing it out among them
are enumerated. The union is the same before and after, and the block is chosen without regard to
which unit is where, so the redraw is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import choose_from_logs, shuffle
from pymc_microcluster.samplers.partition._scorer import Scorer, add_item, remove_item
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    item_score,
    link,
    size_weight,
    unlink,
)
from pymc_microcluster.samplers.rules._rule_set import Units, fits, leader, unit_size
from pymc_microcluster.samplers.rules._unit_moves import add_up_loads, count_weight

#: A block has at most this many arrangements, and so at most ``MAX_BLOCK`` units.
MAX_ARRANGEMENTS = 4096
MAX_BLOCK = 12
#: A unit whose two best clusters differ by less log-weight than this is always contested.
DOUBT = 3.0


class BlockOptions(NamedTuple):
    """How blocks are chosen.

    Attributes
    ----------
    guide
        ``(unit, cluster)`` log-weights that do not depend on the labels, from which the contested
        units are told. If it has no rows, all units are contested.
    most
        The most blocks to redraw for one job.
    only_linked
        Whether to pass over blocks without a linked unit, which other moves serve.
    keep_open
        Whether the clusters are known to be occupied, and so must stay occupied.
    """

    guide: np.ndarray
    most: int
    only_linked: bool
    keep_open: bool


class _Enumeration(NamedTuple):
    """Room for a depth-first search over the arrangements of one block.

    Attributes
    ----------
    clusters, block
        The clusters, and the units that are shared out among them.
    sizes, loads
        For every label, its size and load with the units that the search has placed so far.
    path, partial
        At each depth, the position in ``clusters`` being tried, and the score of the units before.
    codes, scores
        Each legal arrangement, as a number whose digits are its path, and its log-weight.
    """

    clusters: np.ndarray
    block: np.ndarray
    sizes: np.ndarray
    loads: np.ndarray
    path: np.ndarray
    partial: np.ndarray
    codes: np.ndarray
    scores: np.ndarray


@kernel
def redraw_blocks(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    jobs: np.ndarray,
    redrawn: np.ndarray,
    units: Units,
    options: BlockOptions,
) -> None:
    """Cut the contested units of each job into random blocks, and redraw each block.

    A job is the number of units in a block, the number of clusters, and then their labels.
    """
    union, sizes = np.empty(len(units.load), np.int64), partition.sizes.copy()
    loads = np.zeros(len(sizes), np.int64)
    add_up_loads(partition, units, loads)
    path, partial = np.empty(MAX_BLOCK, np.int64), np.zeros(MAX_BLOCK + 1)
    codes, scores = np.empty(MAX_ARRANGEMENTS, np.int64), np.empty(MAX_ARRANGEMENTS)
    for job in range(len(jobs)):
        clusters = jobs[job, 2 : 2 + jobs[job, 1]]
        count = list_contested(rng, partition, units, options.guide, clusters, union)
        shuffle(rng, union, count)
        length = max(min(jobs[job, 0], count), 1)
        # Blocks of equal length are exchangeable, which keeps the whole job reversible.
        for first in range(0, count - length + 1, length):
            block, wanted = union[first : first + length], not options.only_linked
            for unit in block:
                wanted |= units.is_linked[unit]
            if wanted and redrawn[job] < options.most:
                work = _Enumeration(clusters, block, sizes, loads, path, partial, codes, scores)
                _redraw(rng, partition, weights, scorer, units, work, options.keep_open)
                redrawn[job] += 1


@hot
def list_contested(
    rng: np.random.Generator,
    partition: Partition,
    units: Units,
    guide: np.ndarray,
    clusters: np.ndarray,
    union: np.ndarray,
) -> int:
    """List the units in ``clusters`` for which two of them are about as good; return how many.

    The margin is random, and now and then takes in units of any certainty.
    """
    margin, count = DOUBT / (1.0 - rng.random()), 0
    for cluster in clusters:
        item = partition.first[cluster]
        while item != NONE:
            unit, best, second = units.of_item[item], -np.inf, -np.inf
            if leader(units, unit) == item:
                for other in clusters[: len(clusters) if len(guide) else 0]:
                    second = max(second, min(best, guide[unit, other]))
                    best = max(best, guide[unit, other])
                union[count] = unit
                count += len(guide) == 0 or best - second < margin
            item = partition.after[item]
    return count


@hot
def _take(scorer: Scorer, units: Units, work: _Enumeration, unit: int, cluster: int) -> None:
    for at in range(units.starts[unit], units.starts[unit + 1]):
        remove_item(scorer, units.items[at], cluster)
    work.sizes[cluster] -= unit_size(units, unit)
    work.loads[cluster] -= units.load[unit]


@hot
def _place(
    weights: Weights, scorer: Scorer, units: Units, work: _Enumeration, unit: int, cluster: int
) -> float:
    """Put the unit in the scorer and return its score, unless that is minus infinity."""
    size, load = (
        work.sizes[cluster] + unit_size(units, unit),
        work.loads[cluster] + units.load[unit],
    )
    if size >= weights.log_w.shape[1] or load > units.max_load[cluster]:
        return -np.inf
    score = 0.0
    for at in range(units.starts[unit], units.starts[unit + 1]):
        score += item_score(weights, scorer, units.items[at], cluster)
        if not score > -np.inf:
            for earlier in range(units.starts[unit], at):
                remove_item(scorer, units.items[earlier], cluster)
            return -np.inf
        add_item(scorer, units.items[at], cluster)
    work.sizes[cluster], work.loads[cluster] = size, load
    return score


@hot
def _sizes_weight(
    partition: Partition, weights: Weights, units: Units, work: _Enumeration, keep_open: bool
) -> float:
    """Return the prior's log-weight for the sizes and loads of a whole arrangement."""
    total, used = 0.0, partition.count[0]
    for cluster in work.clusters:
        size = work.sizes[cluster]
        if not fits(units, cluster, work.loads[cluster]) or (keep_open and size == 0):
            return -np.inf
        total += size_weight(weights, cluster, size)
        used += int(size > 0) - int(partition.sizes[cluster] > 0)
    if used != partition.count[0]:
        total += count_weight(partition, weights, used)
        total -= count_weight(partition, weights, partition.count[0])
    return total


@hot
def _redraw(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    units: Units,
    work: _Enumeration,
    keep_open: bool,
) -> None:
    clusters, block, path = work.clusters, work.block, work.path
    for unit in block:
        _take(scorer, units, work, unit, partition.labels[leader(units, unit)])
    depth, found, path[0] = 0, 0, 0
    while depth >= 0:
        if path[depth] == len(clusters):
            depth -= 1
        else:
            score = _place(weights, scorer, units, work, block[depth], clusters[path[depth]])
            if score == -np.inf:
                path[depth] += 1
                continue
            score += work.partial[depth]
            if depth + 1 < len(block):
                depth += 1
                path[depth], work.partial[depth] = 0, score
                continue
            score += _sizes_weight(partition, weights, units, work, keep_open)
            if math.isfinite(score):
                work.codes[found], work.scores[found] = 0, score
                for at in range(depth, -1, -1):
                    work.codes[found] = work.codes[found] * len(clusters) + path[at]
                found += 1
        if depth >= 0:
            _take(scorer, units, work, block[depth], clusters[path[depth]])
            path[depth] += 1

    chosen = choose_from_logs(rng, work.scores, found)
    code = work.codes[max(chosen, 0)]
    for unit in block:
        origin = partition.labels[leader(units, unit)]
        cluster = clusters[code % len(clusters)] if chosen >= 0 else origin
        code //= len(clusters)
        for item in units.items[units.starts[unit] : units.starts[unit + 1]]:
            add_item(scorer, item, cluster)
            if cluster != origin:
                unlink(partition, item)
                link(partition, item, cluster)
        work.sizes[cluster] += unit_size(units, unit)
        work.loads[cluster] += units.load[unit]
