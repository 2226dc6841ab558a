"""Metropolis-Hastings updates of one item at a time, from a shortlist of clusters by hash.

The shortlist is made from the signatures as they would be without the item, and its ties are broken
by fresh random numbers. It is therefore the same wherever the item is, which makes the proposal an
independence sampler for the item's conditional distribution, and the usual ratio exact. The same
holds for the decision to score every cluster instead.

The idea is from Ahmed, Ravi, Narayanamurthy and Smola (2012), *FastEx: Hash Clustering with
Exponential Families*.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import accept, choose, exponentiate, log_add, random_index
from pymc_microcluster.numerics._simd import TILE
from pymc_microcluster.samplers.moves._lsh_signatures import (
    FAR,
    Signatures,
    follow_item,
    hamming_distances,
)
from pymc_microcluster.samplers.moves._reseating import reseat_item
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters
from pymc_microcluster.samplers.partition._state import (
    Partition,
    Weights,
    can_leave,
    item_weight,
    join_weight,
    lift,
    offer_unused,
    seat,
)

#: What became of an item. ``SKIPPED`` is for a proposal that did not exist, or no way to leave.
SKIPPED, REJECTED, ACCEPTED, SCANNED = range(4)
#: A proposal whose cluster is still to be drawn from the shortlist, or to be opened.
_SHORTLISTED, _UNUSED = -2, -3


class Proposal(NamedTuple):
    """The settings of :func:`hashed_updates`."""

    #: The shortlist holds at most ``length`` clusters, all within ``margin`` bits of the nearest.
    length: int
    margin: int
    #: Whether to score every cluster when more than ``length`` lie within the margin.
    scan_if_many: bool
    #: The chance of scoring every cluster whatever the hash says.
    scan: float
    #: The chances of proposing a uniformly drawn cluster, and an empty one if there is one.
    uniform: float
    unused: float


class Shortlist(NamedTuple):
    """Scratch space for one item's candidates."""

    #: The shortlisted labels, with room after them for the current and the proposed one.
    clusters: np.ndarray
    #: First their sort keys, then their log-weights, followed by a copy to exponentiate.
    scores: np.ndarray


def make_proposal(bits: int, length: int, scan_if_many: bool) -> Proposal:
    """Return the usual settings for signatures of so many bits."""
    # A distance has a standard deviation of at most √bits / 2, so the margin is two of those.
    margin, scan = math.isqrt(bits), 0.01 * scan_if_many
    return Proposal(length, margin, scan_if_many, scan=scan, uniform=0.01, unused=0.05)


@kernel
def hashed_updates(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    outcomes: np.ndarray,
    signatures: Signatures,
    proposal: Proposal,
) -> None:
    """Update each of ``items``, after catching ``signatures`` up with any other moves."""
    labels = partition.labels
    for item in range(len(labels)):
        if signatures.labels[item] != labels[item]:
            follow_item(signatures, item, labels[item])
    distances = np.empty(len(signatures.tiles) * TILE, np.int32)
    clusters = np.empty(proposal.length + 2, np.int64)
    scores = np.empty(max(len(partition.order), 2 * len(clusters)))
    shortlist = Shortlist(clusters, scores)
    for job in range(len(items)):
        item = items[job]
        if not can_leave(partition, weights, item):
            continue
        listed = -1
        if rng.random() >= proposal.scan:
            hamming_distances(signatures, item, distances)
            listed = _shortlist(rng, signatures, item, distances, proposal, shortlist)
        if listed < 0:
            reseat_item(rng, partition, weights, scorer, item, scores)
            outcomes[job] = SCANNED
        else:
            outcomes[job] = _propose(
                rng, partition, weights, scorer, item, proposal, shortlist, listed
            )
        if signatures.labels[item] != labels[item]:
            follow_item(signatures, item, labels[item])


@hot
def _shortlist(
    rng: np.random.Generator,
    signatures: Signatures,
    item: int,
    distances: np.ndarray,
    proposal: Proposal,
    shortlist: Shortlist,
) -> int:
    """Fill the shortlist and return its length, or -1 to ask for a full scan."""
    clusters, keys = shortlist
    count = signatures.count[0]
    nearest = np.int32(FAR)
    for column in range(count):
        nearest = min(nearest, distances[column])
    limit, within = np.int32(min(int(nearest) + proposal.margin, FAR - 1)), 0
    for column in range(count):
        within += distances[column] <= limit
    if within > proposal.length and proposal.scan_if_many:
        return -1
    origin = signatures.labels[item]
    if within == 1 and distances[signatures.column_of[origin]] <= limit:
        clusters[0] = origin  # What the search below would find.
        return 1

    listed = 0
    for column in range(count):
        if distances[column] <= limit:
            key, place = distances[column] + rng.random(), listed
            while place > 0 and keys[place - 1] > key:
                keys[place], clusters[place] = keys[place - 1], clusters[place - 1]
                place -= 1
            keys[place], clusters[place] = key, signatures.label_at[column]
            listed = min(listed + 1, proposal.length)
    return listed


@hot
def _propose(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    item: int,
    proposal: Proposal,
    shortlist: Shortlist,
    listed: int,
) -> int:
    """Propose a cluster, accept or reject it, and return the outcome.

    A proposal to stay needs no likelihood, so a well placed item never touches the counts.
    """
    clusters, scores = shortlist
    origin = partition.labels[item]
    alone = partition.sizes[origin] == 1
    occupied = partition.count[0] - alone
    draw, target = rng.random(), _SHORTLISTED
    unused = proposal.unused if occupied < len(partition.order) else 0.0
    if draw < unused:
        target = origin if alone else _UNUSED
    elif occupied == 0:
        return SKIPPED
    elif draw < unused + proposal.uniform:
        target = partition.order[random_index(rng, occupied)]
        target = partition.order[occupied] if alone and target == origin else target
    elif listed == 1:
        target = clusters[0]
    if target == origin:
        return ACCEPTED

    lift(partition, scorer, item)
    if target == _UNUSED:
        target = offer_unused(rng, partition, origin)
    old, count = _find_or_append(clusters, listed, origin)
    new = -1
    if target != _SHORTLISTED:
        new, count = _find_or_append(clusters, count, target)
    for j in range(count):
        scores[j] = join_weight(partition, weights, clusters[j])
        scores[j] += item_weight(weights, item, clusters[j])
    scan_clusters(scorer, item, clusters, count, scores)

    chances = scores[len(clusters) :]
    for j in range(listed):
        chances[j] = scores[j]
    total, top = exponentiate(chances, listed)
    if new < 0:
        new = choose(rng, chances, listed, total)
    log_ratio = -np.inf
    if new >= 0:
        log_total = top + math.log(total) if total > 0.0 else np.inf
        forward = scores[new] - log_total if new < listed else -np.inf
        backward = scores[old] - log_total if old < listed else -np.inf
        log_ratio = scores[new] - _log_chance(partition, proposal, clusters[new], forward)
        log_ratio -= scores[old] - _log_chance(partition, proposal, origin, backward)
    accepted = accept(rng, log_ratio)
    seat(partition, scorer, item, clusters[new] if accepted else origin)
    return ACCEPTED if accepted else REJECTED


@hot
def _find_or_append(clusters: np.ndarray, count: int, cluster: int) -> tuple[int, int]:
    """Return the place of ``cluster`` among the first ``count``, and their new number."""
    for place in range(count):
        if clusters[place] == cluster:
            return place, count
    clusters[count] = cluster
    return count, count + 1


@hot
def _log_chance(partition: Partition, proposal: Proposal, cluster: int, log_share: float) -> float:
    """Return the log-probability of proposing ``cluster``, given its share of the shortlist."""
    if partition.sizes[cluster] == 0:
        return math.log(proposal.unused)
    unused = proposal.unused if partition.count[0] < len(partition.order) else 0.0
    from_list = math.log(1.0 - proposal.uniform - unused) + log_share
    return log_add(from_list, math.log(proposal.uniform / partition.count[0]))
