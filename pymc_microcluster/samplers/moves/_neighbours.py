"""Moves of one item among the clusters of similar items, at a cost that does not grow with n.

The auxiliary clusters play the part that they have in algorithm 8 of Neal (2000).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel, wide
from pymc_microcluster.numerics._random import choose, exponentiate, random_index
from pymc_microcluster.samplers.moves._auxiliary import (
    MOST_AUXILIARY,
    KeyIndex,
    chance_of_cluster,
    count_auxiliary,
    count_keys,
    draw_auxiliary,
    index_auxiliary,
    note_unlisted,
)
from pymc_microcluster.samplers.moves._schedule import (
    EVERY_ENTRY,
    NO_REFERENCE,
    SKIPPED,
    VisitRates,
    is_visited,
)
from pymc_microcluster.samplers.partition._proposals import try_targets
from pymc_microcluster.samplers.partition._scorer import Scorer, score_item
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    can_leave,
    item_weight,
    join_weight,
    lift,
    offer_unused,
    random_member,
    seat,
)

#: Among larger clusters a swap is no likelier than its two moves, one after the other.
_LARGEST_SWAP = 8


class Neighbours(NamedTuple):
    """Item ``i`` is paired with ``items[starts[i]:starts[i + 1]]``, never with itself."""

    starts: np.ndarray
    items: np.ndarray
    key_index: KeyIndex


class _Candidates(NamedTuple):
    """Room for an item's candidate ``clusters``, their ``scores``, and which are ``listed``."""

    clusters: np.ndarray
    scores: np.ndarray
    listed: np.ndarray


def index_pairs(pairs: np.ndarray, n: int, keys: np.ndarray | None = None) -> Neighbours:
    """List each item's partners in ``(m, 2)`` pairs; ``keys`` say which others to try."""
    owners = pairs.ravel()
    starts = np.append(0, np.bincount(owners, minlength=n).cumsum())
    items = pairs[:, ::-1].ravel()[np.argsort(owners, kind="stable")]
    return Neighbours(starts, items, index_auxiliary(n, keys))


def reseat_nearby(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    chances: np.ndarray,
    neighbours: Neighbours,
    visits: VisitRates = EVERY_ENTRY,
) -> None:
    """Redraw each item among its neighbours' clusters, a cluster of its own, and a few others.

    The first two do not depend on where the item is. The others are drawn as auxiliary
    variables, and the item's own takes the place of one if it is none of the first two. Dividing
    each one's weight by how often it is expected to be drawn makes the update a Gibbs step.

    An item's reference state in ``visits`` is an item that it is usually with, which counts as a
    neighbour, or itself if it is usually alone.
    """
    _reseat_nearby(rng, partition, weights, scorer, items, chances, neighbours, visits)


@kernel
def _reseat_nearby(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    chances: np.ndarray,
    neighbours: Neighbours,
    visits: VisitRates,
) -> None:
    most = len(partition.order) + MOST_AUXILIARY
    room = _Candidates(np.empty(most, np.int64), np.empty(most), np.zeros(most, np.bool_))
    for job in range(len(items)):
        item, reference, rate = items[job], wide(NO_REFERENCE), 1.0
        if len(visits.rates):
            reference, rate = wide(visits.references[item]), visits.rates[item]
            own = partition.labels[item]
            if reference == item:
                as_usual = partition.sizes[own] == 1
            else:
                as_usual = reference == NO_REFERENCE or partition.labels[reference] == own
            if not is_visited(rng, rate, as_usual):
                chances[job] = SKIPPED
                continue
        if can_leave(partition, weights, item):
            visit = item, reference, rate
            chances[job] = _reseat(rng, partition, weights, scorer, visit, neighbours, room)


@hot
def _reseat(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    visit: tuple[int, int, float],
    neighbours: Neighbours,
    room: _Candidates,
) -> float:
    item, reference, rate = visit
    clusters, scores, listed = room.clusters, room.scores, room.listed
    origin, count, last = partition.labels[item], 0, neighbours.starts[item + 1]
    lift(partition, scorer, item)
    has_companion = reference != NO_REFERENCE and reference != item
    for at in range(neighbours.starts[item], last + has_companion):
        cluster = partition.labels[neighbours.items[at] if at < last else reference]
        if not listed[cluster]:
            listed[cluster], clusters[count], scores[count] = True, cluster, 0.0
            count += 1
    key_index, n_keys = neighbours.key_index, count_keys(neighbours.key_index, item)
    n_listed, n_auxiliary = count, count_auxiliary(key_index, item)
    for turn in range(n_auxiliary):
        cluster = origin
        if turn > 0 or listed[origin] or partition.sizes[origin] == 0:
            other = draw_auxiliary(rng, key_index, item, n_keys)
            cluster = NONE if other == NONE else partition.labels[other]
        if cluster != NONE and not listed[cluster]:
            expected = n_auxiliary * chance_of_cluster(key_index, partition, item, n_keys, cluster)
            clusters[count], scores[count] = cluster, -math.log(expected)
            count += 1
    unused = offer_unused(rng, partition, origin)
    if unused != NONE:
        clusters[count], scores[count] = unused, 0.0
        count += 1

    for at in range(count):
        cluster = clusters[at]
        listed[cluster] = False
        scores[at] += join_weight(partition, weights, cluster) + item_weight(weights, item, cluster)
        if scores[at] > -np.inf:
            scores[at] += score_item(scorer, item, cluster)
    total, _ = exponentiate(scores, count)
    staying, unlisted, tilted = 0.0, 0.0, 0.0
    usual = NONE if reference == NO_REFERENCE else partition.labels[reference]
    usual = unused if reference == item else usual
    for at in range(count):
        staying += scores[at] if clusters[at] == origin else 0.0
        unlisted += scores[at] if at >= n_listed and clusters[at] != unused else 0.0
        scores[at] *= rate if clusters[at] == usual else 1.0
        tilted += scores[at]
    chosen = choose(rng, scores, count, tilted)
    seat(partition, scorer, item, origin if chosen < 0 else clusters[chosen])
    if chosen < 0:
        return 0.0
    note_unlisted(key_index, item, unlisted / total)
    return max(1.0 - staying / total, 0.0)


@kernel
def swap_nearby(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    starts: np.ndarray,
    chances: np.ndarray,
    neighbours: Neighbours,
) -> None:
    """Let each item trade places with a random member of a random neighbour's cluster."""
    items, targets = np.empty(2, np.int64), np.empty(2, np.int64)
    for job in range(len(starts)):
        log_ratio = _draw_swap(rng, partition, starts[job], neighbours, items, targets)
        if log_ratio > -np.inf:
            chances[job] = try_targets(
                rng, partition, weights, scorer, items, targets, len(items), log_ratio
            )


@hot
def _draw_swap(
    rng: np.random.Generator,
    partition: Partition,
    item: int,
    neighbours: Neighbours,
    items: np.ndarray,
    targets: np.ndarray,
) -> float:
    """Fill in a swap, and return the log of the reverse's probability over its own."""
    first, last = neighbours.starts[item], neighbours.starts[item + 1]
    if first == last:
        return -np.inf
    a = partition.labels[item]
    b = partition.labels[neighbours.items[first + random_index(rng, last - first)]]
    size_a, size_b = partition.sizes[a], partition.sizes[b]
    if a == b or not 1 < max(size_a, size_b) <= _LARGEST_SWAP:
        return -np.inf
    other, forward, backward = random_member(rng, partition, b), 0, 0
    for at in range(first, last):
        neighbour = neighbours.items[at]
        forward += partition.labels[neighbour] == b
        backward += partition.labels[neighbour] == a or neighbour == other
    items[0], targets[0], items[1], targets[1] = item, b, other, a
    return math.log(backward * size_b / (forward * size_a))
