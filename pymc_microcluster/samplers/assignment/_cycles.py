"""Moves along cycles of clusters, which reach what no exchange between two clusters can.

One item leaves a hole and overfills another cluster. That cluster passes a member on, or keeps the
surplus by growing while another shrinks, until the surplus reaches the hole. Every step is picked
in proportion to a rate that is in detailed balance with the tilted weights. A cycle and its
reverse pass through the same overfull states and so share their normalising sums, which makes the
whole cycle reversible with no further correction. Rates have a floor; only that is corrected by
Metropolis-Hastings. Any two legal assignments differ by such cycles, unless sizes have gaps.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import accept, choose, random_index
from pymc_microcluster.samplers.assignment._bounds import Sizes
from pymc_microcluster.samplers.assignment._prices import DEPTH, PricedTable


class CycleWalk(NamedTuple):
    """A block of items, and the rates at which they move and the sizes change.

    Attributes
    ----------
    logs, chances
        ``(n, k)``: the block's rows plus the prices, as logs and as probabilities.
    prices, size_weights
        Each cluster's price, and its log-weight for each size.
    labels
        ``(n,)``: each item's cluster.
    targets
        ``(k,)``: the sizes once the cycle closes, items outside the block included.
    members, n_members, place
        Each cluster's items of the block, how many those are, and each item's place in that list.
    leave
        ``(n,)``: the rate at which each item leaves its cluster.
    grow, shrink
        ``(k,)``: the rates at which each target goes up and down by one.
    journal
        The item and the node of each step of the open cycle, so that it can be undone.
    """

    logs: np.ndarray
    chances: np.ndarray
    prices: np.ndarray
    size_weights: np.ndarray
    labels: np.ndarray
    targets: np.ndarray
    members: np.ndarray
    n_members: np.ndarray
    place: np.ndarray
    leave: np.ndarray
    grow: np.ndarray
    shrink: np.ndarray
    journal: np.ndarray


def new_walk(
    rows: PricedTable,
    prices: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray,
) -> CycleWalk:
    """Prepare to move a block with these ``rows`` and ``labels``; it and ``counts`` will change."""
    n, k = rows.logs.shape
    return CycleWalk(
        *rows,
        prices,
        weights,
        labels,
        counts,
        np.empty((k, min(n, weights.shape[1])), np.int64),
        np.empty(k, np.int64),
        np.empty(n, np.int64),
        np.empty(n),
        np.empty(k),
        np.empty(k),
        np.empty((8 * k + 64, 2), np.int64),
    )


def bridge_gaps(sizes: Sizes) -> tuple[np.ndarray, int]:
    """Fill the gaps in size weights with low finite ones; also return the widest gap."""
    weights, widest = sizes.log_weights.copy(), 0
    # Even sizes have more assignments, so the bridge is level in f(s) / s! and not in f(s).
    log_factorial = np.log(np.maximum(np.arange(weights.shape[1]), 1)).cumsum()
    for row, low, high in zip(weights, sizes.lower, sizes.upper, strict=True):
        known = np.flatnonzero(row > -np.inf)
        gaps = low + np.flatnonzero(row[low:high] == -np.inf)
        width = np.diff(known).max(initial=1) - 1
        level = np.interp(gaps, known, row[known] - log_factorial[known]) + log_factorial[gaps]
        # This penalty keeps about two clusters in a gap at a time, however many there are.
        row[gaps] = level - math.log(max(len(weights) * width / 2, 1))
        widest = max(widest, int(width))
    return weights, widest


@kernel
def run_cycles(rng: np.random.Generator, walk: CycleWalk, starts: int) -> None:
    """Try ``starts`` cycles, of which most end at once because their first item stays."""
    _prepare(walk)
    for _ in range(starts):
        _cycle(rng, walk)


@kernel
def cross_gaps(rng: np.random.Generator, walk: CycleWalk, weights: np.ndarray, starts: int) -> None:
    """Run cycles under bridged size weights, each time until the true ``weights`` allow the sizes.

    A reversible chain watched only on a subset is reversible for its distribution there, and stays
    so when excursions beyond a length drawn in advance are undone.
    """
    n, k = walk.logs.shape
    labels, targets = walk.labels.copy(), walk.targets.copy()
    _prepare(walk)
    for _ in range(starts):
        if not _cycle(rng, walk):
            continue
        patience = int(min(64.0 / (1.0 - rng.random()), 64.0 * (n + k)))
        legal = _allowed(weights, walk.targets)
        while not legal and patience > 0:
            legal, patience = _cycle(rng, walk) and _allowed(weights, walk.targets), patience - 1
        for item in range(n):
            labels[item] = walk.labels[item] = walk.labels[item] if legal else labels[item]
        for node in range(k):
            targets[node] = walk.targets[node] = walk.targets[node] if legal else targets[node]
        if not legal:
            _prepare(walk)


@hot
def _allowed(weights: np.ndarray, counts: np.ndarray) -> bool:
    for cluster in range(counts.size):
        if weights[cluster, counts[cluster]] == -np.inf:
            return False
    return True


@hot
def _prepare(walk: CycleWalk) -> None:
    for cluster in range(walk.targets.size):
        walk.n_members[cluster] = 0
        _rate_sizes(walk, cluster)
    for item in range(walk.labels.size):
        _join(walk, item, walk.labels[item])


@hot
def _cycle(rng: np.random.Generator, walk: CycleWalk) -> bool:
    """Try one cycle and tell whether it was kept. Node ``k`` holds a surplus between resizings."""
    n, k = walk.logs.shape
    start = random_index(rng, n + k)
    item, hole = (start, walk.labels[start]) if start < n else (-1, start - n)
    if rng.random() >= (walk.leave[item] if item >= 0 else walk.grow[hole]):
        return False
    limit = int(min(48.0 / (1.0 - rng.random()), len(walk.journal)))
    node, steps, log_ratio = hole, 0, 0.0
    while steps < limit:
        if node == k:
            total = 0.0
            for cluster in range(k):
                total += walk.shrink[cluster]
            following = choose(rng, walk.shrink, k, total)
        else:
            following = k if item < 0 else _destination(rng, walk, item)
        log_ratio += _step(walk, item, node, following)
        walk.journal[steps, 0], walk.journal[steps, 1] = item, node
        node, steps = following, steps + 1
        if node == hole:
            if accept(rng, log_ratio):
                return True
            break
        item = _leaver(rng, walk, node) if node < k else -1
    for step in range(steps - 1, -1, -1):
        _step(walk, walk.journal[step, 0], node, walk.journal[step, 1])
        node = walk.journal[step, 1]
    return False


@hot
def _leaver(rng: np.random.Generator, walk: CycleWalk, cluster: int) -> int:
    """Pick the member that leaves an overfull cluster, or -1 if the cluster grows instead."""
    members, total = walk.members[cluster], walk.grow[cluster]
    for place in range(walk.n_members[cluster]):
        total += walk.leave[members[place]]
    rest, chosen = rng.random() * total - walk.grow[cluster], -1
    for place in range(walk.n_members[cluster]):
        if rest < 0.0:
            break
        if walk.leave[members[place]] > 0.0:
            chosen = members[place]
            rest -= walk.leave[chosen]
    return chosen


@hot
def _destination(rng: np.random.Generator, walk: CycleWalk, item: int) -> int:
    row, origin = walk.chances[item], walk.labels[item]
    rest, chosen = rng.random() * walk.leave[item], -1
    for cluster in range(row.size):
        if cluster != origin and row[cluster] > 0.0:
            chosen = cluster
            rest -= row[cluster]
            if rest < 0.0:
                break
    return chosen


@hot
def _step(walk: CycleWalk, item: int, node: int, following: int) -> float:
    """Pass the surplus on, and return the part of the log-ratio that the floors leave out."""
    if item >= 0:
        walk.n_members[node] -= 1
        last = walk.members[node, walk.n_members[node]]
        walk.members[node, walk.place[item]], walk.place[last] = last, walk.place[item]
        _join(walk, item, following)
        gained, lost = walk.logs[item, following] + DEPTH, walk.logs[item, node] + DEPTH
        return min(gained, 0.0) - min(lost, 0.0)
    cluster, change = (node, 1) if following == walk.targets.size else (following, -1)
    gain = _gain(walk, cluster, change)
    walk.targets[cluster] += change
    _rate_sizes(walk, cluster)
    return gain - min(max(gain, -DEPTH), DEPTH)


@hot
def _join(walk: CycleWalk, item: int, cluster: int) -> None:
    walk.labels[item], walk.place[item] = cluster, walk.n_members[cluster]
    walk.members[cluster, walk.n_members[cluster]] = item
    walk.n_members[cluster] += 1
    # One minus the item's own chance would round a small rate to zero.
    row, rate = walk.chances[item], 0.0
    for other in range(row.size):
        rate += row[other] if other != cluster else 0.0
    walk.leave[item] = rate


@hot
def _gain(walk: CycleWalk, cluster: int, change: int) -> float:
    weights, size = walk.size_weights[cluster], walk.targets[cluster]
    if not 0 <= size + change < weights.size:
        return -np.inf
    return weights[size + change] - weights[size] - walk.prices[cluster] * change


@hot
def _rate_sizes(walk: CycleWalk, cluster: int) -> None:
    for change in range(-1, 2, 2):
        gain = _gain(walk, cluster, change)
        rates = walk.grow if change > 0 else walk.shrink
        rates[cluster] = math.exp(min(max(gain, -DEPTH), 0.0)) if gain > -np.inf else 0.0
