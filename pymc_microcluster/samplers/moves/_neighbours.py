"""Moves of one item among the clusters of similar items, at a cost that does not grow with n.

The auxiliary clusters play the part that they have in algorithm 8 of Neal (2000).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel, wide
from pymc_microcluster.numerics._random import choose, exponentiate, random_index
from pymc_microcluster.numerics._simd import prefetch
from pymc_microcluster.numerics.neighbours._pairs import stable_order
from pymc_microcluster.samplers.moves._auxiliary import (
    MOST_AUXILIARY,
    KeyIndex,
    chance_of_cluster,
    count_auxiliary,
    count_keys,
    draw_auxiliary,
    index_auxiliary,
)
from pymc_microcluster.samplers.moves._groups import NO_GROUPS, Groups
from pymc_microcluster.samplers.moves._schedule import (
    EVERY_ENTRY,
    IN_COMPANY,
    NO_REFERENCE,
    SKIPPED,
    VisitRates,
    is_visited,
)
from pymc_microcluster.samplers.partition._proposals import score_targets, try_targets
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    lift,
    offer_unused,
    random_member,
    seat,
    size_weight,
)

#: Among larger clusters a swap is no likelier than its two moves, one after the other.
_LARGEST_SWAP = 8
#: A listed cluster is offered with the first probability, plus so many times its learned share.
_LEAST_OFFERED, _OFFERED = 0.1, 6.0


class Neighbours(NamedTuple):
    """Item ``i`` is paired with ``items[starts[i]:starts[i + 1]]``, never with itself."""

    starts: np.ndarray
    items: np.ndarray
    key_index: KeyIndex
    #: For each of ``items``, the running mean of its cluster's probability, if there are keys.
    shares: np.ndarray
    #: If there are any, these stand in the place of the items, with partners from outside.
    groups: Groups = NO_GROUPS


class _Candidates(NamedTuple):
    """Room for the ``movers``, their ``targets``, and their candidate ``clusters``."""

    movers: np.ndarray
    targets: np.ndarray
    clusters: np.ndarray
    #: The probability that each candidate is offered, and its log-weight.
    offered: np.ndarray
    scores: np.ndarray
    #: For each label, one more than its place among the listed candidates, or zero.
    places: np.ndarray


def index_pairs(
    pairs: np.ndarray, n: int, keys: np.ndarray | None = None, shares: np.ndarray | float = 1.0
) -> Neighbours:
    """List each item's partners in ``(m, 2)`` pairs, with a first guess at the pairs' ``shares``.

    ``keys`` say which other items to try.
    """
    owners = pairs.ravel()
    starts = np.append(0, np.bincount(owners, minlength=n).cumsum())
    order = stable_order(owners)
    guessed = np.full(len(pairs), shares, np.float32)[order[:0] if keys is None else order // 2]
    return Neighbours(starts, pairs[:, ::-1].ravel()[order], index_auxiliary(n, keys), guessed)


def index_groups(neighbours: Neighbours, groups: Groups) -> Neighbours:
    """List the partners that the members of each group have outside it."""
    n, count = len(neighbours.starts) - 1, len(groups.starts) - 1
    inside, listed = (
        scipy.sparse.csr_array((np.ones(len(items), bool), items, starts), (len(starts) - 1, n))
        for starts, items in (groups, neighbours[:2])
    )
    outside = inside @ listed > inside
    outside.sort_indices()
    key_index = neighbours.key_index._replace(unlisted=np.zeros(count, np.float32))
    starts, items = outside.indptr.astype(np.int64), outside.indices.astype(np.int64)
    return Neighbours(starts, items, key_index, np.ones(len(items), np.float32), groups)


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

    Which candidates are offered is an auxiliary variable. The unlikely among the neighbours'
    clusters are offered by lot, and the others are drawn. The item's own is always offered, in the
    place of a drawn one if it is not listed. Dividing each one's weight by how often it is expected
    to be offered makes the update a Gibbs step.

    With ``neighbours.groups``, the ``items`` are numbers of groups. A group whose members are all
    in one cluster is redrawn as a whole, and any other is left as it is.

    An item's reference state in ``visits`` is an item that it is usually with, which counts as a
    neighbour, or itself if it is usually alone, or ``IN_COMPANY``. A group counts as alone wherever
    it outnumbers the rest of its cluster, and its leader stands for it.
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
    n, most = len(partition.labels), len(partition.order) + MOST_AUXILIARY
    movers, targets, clusters = (
        np.empty(n, np.int64),
        np.empty(n, np.int64),
        np.empty(most, np.int64),
    )
    places = np.zeros(most, np.int32)
    room = _Candidates(movers, targets, clusters, np.empty(most), np.empty(most), places)
    _visit_each(rng, partition, weights, scorer, (items, chances), neighbours, visits, room)


@hot
def _visit_each(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    jobs: tuple[np.ndarray, np.ndarray],
    neighbours: Neighbours,
    visits: VisitRates,
    room: _Candidates,
) -> None:
    (entries, chances), groups = jobs, neighbours.groups
    for job in range(len(entries)):
        entry, reference, rate = entries[job], wide(NO_REFERENCE), 1.0
        room.movers[0], count = entry, 1
        if len(groups.starts):
            count = _gather_group(partition, groups, entry, room.movers)
        item = room.movers[0]
        own, is_due = partition.labels[item], count > 0
        if is_due and len(visits.rates):
            reference, rate = wide(visits.references[entry]), visits.rates[entry]
            # These operators do not branch, which the processor would often guess wrong.
            is_alone = partition.sizes[own] < 2 * count
            as_usual = (reference != item) | is_alone
            as_usual &= (reference != IN_COMPANY) | (not is_alone)
            as_usual &= (reference < 0) | (partition.labels[reference] == own)
            is_due = is_visited(rng, rate, as_usual)
        if not is_due:
            chances[job] = SKIPPED
        elif size_weight(weights, own, partition.sizes[own] - count) > -np.inf:
            visit = entry, count, reference, rate
            chances[job] = _reseat(rng, partition, weights, scorer, visit, neighbours, room)


@hot
def _gather_group(partition: Partition, groups: Groups, group: int, movers: np.ndarray) -> int:
    """Write a group's members to ``movers``, and return their number, or zero if they are apart."""
    first, count = groups.starts[group], groups.starts[group + 1] - groups.starts[group]
    for at in range(count):
        movers[at] = groups.members[first + at]
        if partition.labels[movers[at]] != partition.labels[movers[0]]:
            return 0
    return count


@hot
def _reseat(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    visit: tuple[int, int, int, float],
    neighbours: Neighbours,
    room: _Candidates,
) -> float:
    """Redraw the cluster of the first few movers, and return the probability of a change."""
    (entry, n_movers, reference, rate), clusters, scores = visit, room.clusters, room.scores
    item = room.movers[0]
    origin = partition.labels[item]
    for at in range(n_movers):
        lift(partition, scorer, room.movers[at])
    n_listed = _list_clusters(partition, neighbours, entry, reference, room)
    count = _draw_clusters(
        rng, partition, neighbours.key_index, (entry, origin, n_movers), n_listed, room
    )
    unused = offer_unused(rng, partition, origin)
    if unused != NONE:
        clusters[count], room.offered[count], scores[count] = unused, 1.0, 0.0
        count += 1

    for at in range(count):
        cluster, offered = clusters[at], room.offered[at]
        size = partition.sizes[cluster]
        scores[at] += size_weight(weights, cluster, size + n_movers) - math.log(offered)
        scores[at] += weights.log_v[partition.count[0] + (size == 0)]
        scores[at] -= size_weight(weights, cluster, size)
        if at < n_listed and cluster != origin and not is_visited(rng, offered, True):
            scores[at] = -np.inf
        if scores[at] > -np.inf:
            for mover in range(n_movers):
                room.targets[mover] = cluster
            scores[at] += score_targets(weights, scorer, room.movers, room.targets, n_movers)
    total, _ = exponentiate(scores, count)
    if neighbours.key_index.learning_rate > 0.0 and len(neighbours.shares) and total > 0.0:
        counts = n_listed, count - (unused != NONE)
        _note_shares(partition, neighbours, entry, counts, total, room)

    usual = NONE if reference < 0 else partition.labels[reference]
    staying, tilted, was_alone = 0.0, 0.0, partition.sizes[origin] < n_movers
    for at in range(count):
        cluster = clusters[at]
        room.places[cluster], is_alone = 0, partition.sizes[cluster] < n_movers
        staying += scores[at] if cluster == origin or (was_alone and is_alone) else 0.0
        if cluster == usual or reference == (item if is_alone else IN_COMPANY):
            scores[at] *= rate
        tilted += scores[at]
    chosen = choose(rng, scores, count, tilted)
    for at in range(n_movers):
        seat(partition, scorer, room.movers[at], origin if chosen < 0 else clusters[chosen])
    return 0.0 if chosen < 0 else max(1.0 - staying / total, 0.0)


@hot
def _list_clusters(
    partition: Partition, neighbours: Neighbours, entry: int, reference: int, room: _Candidates
) -> int:
    """Enter the clusters of an item's or group's neighbours and reference, and count them."""
    last, count = neighbours.starts[entry + 1], 0
    for at in range(neighbours.starts[entry], last + (reference >= 0)):
        other = neighbours.items[at] if at < last else reference
        cluster, offered = partition.labels[other], 1.0
        if cluster == NONE:
            continue
        if not room.places[cluster]:
            room.clusters[count], room.offered[count], room.scores[count] = cluster, 0.0, 0.0
            room.places[cluster] = count = count + 1
        place = room.places[cluster] - 1
        if at < last and len(neighbours.shares):
            offered = min(_LEAST_OFFERED + _OFFERED * neighbours.shares[at], 1.0)
        room.offered[place] = max(room.offered[place], offered)
    return count


@hot
def _draw_clusters(
    rng: np.random.Generator,
    partition: Partition,
    key_index: KeyIndex,
    moving: tuple[int, int, int],
    count: int,
    room: _Candidates,
) -> int:
    """Enter the clusters of auxiliary items after ``count`` listed ones, and count them all."""
    item, (entry, origin, n_movers) = room.movers[0], moving
    # A group takes several times as long to score, so it draws fewer.
    n_auxiliary = max(count_auxiliary(key_index, entry) // n_movers, 1)
    n_keys = count_keys(key_index, item)
    for turn in range(n_auxiliary):
        cluster = origin
        if turn > 0 or room.places[origin] or partition.sizes[origin] == 0:
            other = draw_auxiliary(rng, key_index, item, n_keys)
            # A label is mostly the number of a member, so these loads overlap with the next.
            prefetch(key_index.keys, other * key_index.keys.shape[1])
            prefetch(room.places, other)
            prefetch(partition.sizes, other)
            prefetch(partition.first, other)
            prefetch(partition.after, other)
            cluster = NONE if other == NONE else partition.labels[other]
        if cluster != NONE and not room.places[cluster]:
            expected = n_auxiliary * chance_of_cluster(key_index, partition, item, n_keys, cluster)
            room.clusters[count], room.offered[count], room.scores[count] = cluster, expected, 0.0
            count += 1
    return count


@hot
def _note_shares(
    partition: Partition,
    neighbours: Neighbours,
    entry: int,
    counts: tuple[int, int],
    total: float,
    room: _Candidates,
) -> None:
    """Learn from the weights of a visit which listed clusters are likely, and if others are."""
    (n_listed, n_occupied), key_index, unlisted = counts, neighbours.key_index, 0.0
    for at in range(n_listed, n_occupied):
        unlisted += room.scores[at] / total
    key_index.unlisted[entry] += key_index.learning_rate * (unlisted - key_index.unlisted[entry])
    for at in range(neighbours.starts[entry], neighbours.starts[entry + 1]):
        cluster = partition.labels[neighbours.items[at]]
        if cluster != NONE:
            share = room.scores[room.places[cluster] - 1] / total
            neighbours.shares[at] += key_index.learning_rate * (share - neighbours.shares[at])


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
