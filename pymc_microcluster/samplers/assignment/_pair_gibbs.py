"""Gibbs moves that share the members of two clusters out again between them.

The union of two clusters is the same before and after, so anything may depend on it: the price
between the two, and which members are redrawn together. Nothing depends on who is on which side.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import (
    choose,
    exponentiate,
    golden_sequence,
    log_add,
    shuffle,
)
from pymc_microcluster.samplers.assignment._bounds import Sizes

#: In a large union, members whose log-odds are within this of even are redrawn on every visit,
#: and one in ``STRIDE`` of all members as well.
DOUBT = 6.0
STRIDE = 8


class PairTarget(NamedTuple):
    """What is sampled: the items' log-weights and the sizes. ``prices`` only prevent underflow."""

    table: np.ndarray
    prices: np.ndarray
    sizes: Sizes


class _Clusters(NamedTuple):
    """The table's ``labels``, and each cluster's ``members`` among its rows with their ``counts``.

    ``sizes`` also counts the items that the table leaves out.
    """

    labels: np.ndarray
    sizes: np.ndarray
    members: np.ndarray
    counts: np.ndarray


class _Union(NamedTuple):
    """Room for two clusters' ``items``, their log-``odds`` for the first, and who is ``in_first``.

    ``order`` lists the places that are redrawn, and ``ranked`` is room for selecting a quantile.
    """

    items: np.ndarray
    odds: np.ndarray
    in_first: np.ndarray
    order: np.ndarray
    ranked: np.ndarray


class _Chunk(NamedTuple):
    """Room for one exact redraw. ``ways[t, s + 1]`` is the chance that s of t members go first.

    ``go`` and ``stay`` are each member's chances of the first and the second cluster, and ``ends``
    the weight of each number that may go first.
    """

    ways: np.ndarray
    go: np.ndarray
    stay: np.ndarray
    ends: np.ndarray


def redraw_pairs(
    rng: np.random.Generator,
    target: PairTarget,
    pairs: np.ndarray,
    labels: np.ndarray,
    sizes_now: np.ndarray,
    whole: int,
    chunk: int,
) -> np.ndarray:
    """Redraw each pair in turn: at once up to ``whole`` members, else ``chunk`` at a time.

    The table and ``labels`` may cover only some of the items. ``sizes_now`` counts all of them, and
    is kept up to date. Returns the number of blocks, their total length, and the largest.
    """
    n, k = target.table.shape
    largest = min(n, target.sizes.log_weights.shape[1] - 1)
    room = min(n, 2 * largest)
    whole = min(whole, room)
    union = _Union(
        np.empty(room, np.int32),
        np.empty(room),
        np.empty(room, np.bool_),
        np.empty(room, np.int32),
        np.empty(room),
    )
    work = _Chunk(np.zeros((whole + 1, whole + 3)), *np.empty((3, whole + 1)))
    clusters = _Clusters(labels, sizes_now, np.empty((k, largest), np.int32), np.zeros(k, np.int64))
    tally = np.zeros(3, np.int64)
    _visit(rng, target, pairs, clusters, union, work, chunk, tally)
    return tally


def pair_chances(sample: np.ndarray, n: int, most: float) -> np.ndarray:
    """Return for each two clusters the chance of a visit, with about ``most`` visits in all.

    ``sample`` holds tilted rows. Pairs that compete for items come first, and none is left out.
    """
    k = sample.shape[1]
    chances = np.zeros((k, k))
    # A visit costs the union's length, so larger clusters need more contested items to earn one.
    _rate_pairs(sample, n / len(sample) / max(n / k / 64, 1), float(most), chances)
    return chances


@kernel
def _rate_pairs(sample: np.ndarray, scale: float, most: float, chances: np.ndarray) -> None:
    """Fill the upper triangle, from an estimate of ``sample.T @ sample`` that is linear in k."""
    n, k = sample.shape
    for item in range(n):
        # A fixed sequence stands in for random numbers, so that the result may be kept.
        origin, rest = 0, golden_sequence(item) - sample[item, 0]
        while rest >= 0.0 and origin < k - 1:
            origin += 1
            rest -= sample[item, origin]
        for other in range(k):
            chances[origin, other] += sample[item, other]
    for a in range(k):
        chances[a, a] = 0.0
        for b in range(a + 1, k):
            chances[a, b] = 4 * math.sqrt(scale * (chances[a, b] + chances[b, a]))
            chances[b, a] = 0.0
    factor = 1.0
    for _ in range(3):
        visits = 0.0
        for a in range(k):
            for b in range(a + 1, k):
                visits += min(factor * chances[a, b], 1.0)
        factor *= most / max(visits, most)
    for a in range(k):
        for b in range(a + 1, k):
            chances[a, b] = factor * chances[a, b] + 0.5 / k


@kernel
def _visit(
    rng: np.random.Generator,
    target: PairTarget,
    pairs: np.ndarray,
    clusters: _Clusters,
    union: _Union,
    work: _Chunk,
    chunk: int,
    tally: np.ndarray,
) -> None:
    table, prices, sizes = target
    labels, sizes_now, members, counts = clusters
    k, whole = counts.size, work.go.size - 1
    for item in range(labels.size):
        members[labels[item], counts[labels[item]]] = item
        counts[labels[item]] += 1
    for pair in pairs:
        a, b = pair // k, pair % k
        size, total = counts[a], counts[a] + counts[b]
        for place in range(total):
            item = members[a, place] if place < size else members[b, place - size]
            union.items[place], union.in_first[place] = item, place < size
            union.odds[place] = table[item, a] - table[item, b]
            union.order[place] = place
        both, elsewhere = sizes_now[a] + sizes_now[b], sizes_now[a] - size
        least = max(sizes.lower[a], both - sizes.upper[b]) - elsewhere
        most = min(sizes.upper[a], both - sizes.lower[b]) - elsewhere
        even, length, rounds = prices[b] - prices[a], whole, 1
        if total > whole:
            even, length, rounds = _even_odds(union, total, even, least, most), chunk, 2
        for turn in range(rounds):
            count = total if rounds == 1 else _select(rng, union, total, even, turn == 1)
            for start in range(0, count, length):
                block = union.order[start : min(start + length, count)]
                sizes_now[a] = _redraw(
                    rng, union, block, work, sizes, (a, b), (sizes_now[a], both), even
                )
                tally[0] += 1
                tally[1] += block.size
                tally[2] = max(tally[2], block.size)
        sizes_now[b], counts[a], counts[b] = both - sizes_now[a], 0, 0
        for place in range(total):
            cluster = a if union.in_first[place] else b
            members[cluster, counts[cluster]] = union.items[place]
            counts[cluster] += 1
    for cluster in range(k):
        for place in range(counts[cluster]):
            labels[members[cluster, place]] = cluster


@hot
def _even_odds(union: _Union, total: int, guess: float, least: int, most: int) -> float:
    """Return the log-odds at which a member is torn, when ``least`` to ``most`` go first."""
    above, near = 0, 0
    for place in range(total):
        above += union.odds[place] > guess
        near += abs(union.odds[place] - guess) < 1.0
    wanted = min(max(above, least), most)
    if 2 * abs(above - wanted) <= near:
        return guess
    values, rank = union.ranked, min(total - wanted, total - 1)
    for place in range(total):
        values[place] = union.odds[place]
    low, high = 0, total - 1
    while low < high:  # Hoare's selection.
        pivot, left, right = values[(low + high) // 2], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return values[rank] if abs(values[rank]) < np.inf else guess


@hot
def _select(rng: np.random.Generator, union: _Union, total: int, even: float, blind: bool) -> int:
    """List in random order the members in doubt or, if ``blind``, a random share of all."""
    count = 0
    if blind:
        for place in range(total):
            union.order[count] = place
            count += rng.random() * STRIDE < 1.0
    else:
        # The random margin now and then takes in members of any certainty.
        margin = DOUBT / math.sqrt(1.0 - rng.random()) - 2.0
        for place in range(total):
            union.order[count] = place
            count += abs(union.odds[place] - even) < margin
    shuffle(rng, union.order, count)
    return count


@hot
def _redraw(
    rng: np.random.Generator,
    union: _Union,
    block: np.ndarray,
    work: _Chunk,
    sizes: Sizes,
    pair: tuple[int, int],
    now: tuple[int, int],
    even: float,
) -> int:
    """Redraw the sides of a block exactly, and return the first cluster's new size.

    ``now`` holds the size of the ``pair``'s first cluster, and that of both together.
    """
    ways, go, stay, ends = work
    (a, b), (size, total) = pair, now
    length, outside = block.size, size
    for step in range(length):
        outside -= union.in_first[block[step]]
        odds = union.odds[block[step]] - even
        rarer = math.exp(-abs(odds))
        likelier = 1.0 / (1.0 + rarer)
        go[step] = likelier if odds > 0.0 else rarer * likelier
        stay[step] = rarer * likelier if odds > 0.0 else likelier
    least = max(max(sizes.lower[a], total - sizes.upper[b]) - outside, 0)
    choices = min(min(sizes.upper[a], total - sizes.lower[b]) - outside, length) - least + 1

    in_logs = False
    while True:
        _count_ways(work, length, least, least + choices - 1, in_logs)
        for choice in range(choices):
            first = outside + least + choice
            ends[choice] = sizes.log_weights[a, first] + sizes.log_weights[b, total - first]
            ends[choice] += even * choice + (ways[length, least + choice + 1] if in_logs else 0.0)
        mass, _ = exponentiate(ends, choices)
        if in_logs:
            break
        mass = 0.0
        for choice in range(choices):
            ends[choice] *= ways[length, least + choice + 1]
            mass += ends[choice]
        if mass > 1e-200:
            break
        # Terms that matter may have underflowed, so count again in logarithms.
        in_logs = True
        for step in range(length):
            odds = union.odds[block[step]] - even
            go[step], stay[step] = min(odds, 0.0), min(-odds, 0.0)

    choice = choose(rng, ends, choices, mass)
    if choice < 0:
        return size
    left = least + choice
    for step in range(length - 1, -1, -1):
        if in_logs:
            share = math.exp(ways[step, left] + go[step] - ways[step + 1, left + 1])
            goes = rng.random() < share
        else:
            goes = rng.random() * ways[step + 1, left + 1] < ways[step, left] * go[step]
        union.in_first[block[step]] = goes
        left -= goes
    return outside + least + choice


@hot
def _count_ways(work: _Chunk, length: int, least: int, most: int, in_logs: bool) -> None:
    """Fill the band of ``ways`` from which a count of ``least`` to ``most`` can be reached."""
    ways, nothing = work.ways, -np.inf if in_logs else 0.0
    ways[0, 0], ways[0, 1], ways[0, 2] = nothing, 0.0 if in_logs else 1.0, nothing
    for step in range(length):
        go, stay, top = work.go[step], work.stay[step], min(step + 1, most) + 1
        bottom = max(least - (length - step - 1), 0) + 1
        # Slices spare the loop a test for negative indices, so that it vectorises.
        fewer, same, after = ways[step, bottom - 1 :], ways[step, bottom:], ways[step + 1, bottom:]
        if in_logs:
            for count in range(top - bottom + 1):
                after[count] = log_add(fewer[count] + go, same[count] + stay)
        else:
            for count in range(top - bottom + 1):
                after[count] = fewer[count] * go + same[count] * stay
        ways[step + 1, 0], ways[step + 1, top + 1] = nothing, nothing
