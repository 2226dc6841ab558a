"""Each document's few likely topics, found by hashing, and the moves that it proposes from them.

Nothing here needs to be exact, apart from the chances that :func:`propose` reports.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, hot_with, kernel
from pymc_microcluster.numerics._bessel import log_sphere_means
from pymc_microcluster.numerics._random import exponentiate
from pymc_microcluster.numerics._rising_factorial import log_rising
from pymc_microcluster.numerics._simd import TILE, tile_distances
from pymc_microcluster.workflows.documents._model import KAPPA
from pymc_microcluster.workflows.documents.spread._shards import BITS, Shard, signatures
from pymc_microcluster.workflows.documents.spread._topics import (
    Documents,
    Moves,
    State,
    Topics,
    as_documents,
    as_topics,
    count_occupied,
    log_weight,
)

#: A shortlist has at most so many topics, and one more if the document's own is not among them.
_LENGTH = 7
#: The chance of proposing a uniformly drawn topic, which keeps every move possible.
_UNIFORM = 0.01
#: Chances follow this power of the weights, so that they still serve when the topics have drifted.
_POWER = 0.5
#: So many documents of each shard are scanned, to see how far down the hash ranks the best topic.
_TRIAL = 500
#: Fewer topics than this are scanned faster than they are hashed.
_FEWEST_HASHED = 100


class Guide(NamedTuple):
    """A chain's topics at some moment, prepared for making shortlists."""

    topics: Topics
    #: ``log(1 + count / α)`` of each cell, and each topic's gain for a unit of each coordinate.
    lifts: np.ndarray
    pulls: np.ndarray
    #: The topics' packed signatures, or none.
    tiles: np.ndarray


class Shortlists(NamedTuple):
    """Each document's topics, and their chances. The chance that is left is spread over all."""

    topics: np.ndarray
    chances: np.ndarray


def make_guide(state: State) -> Guide:
    """Prepare the topics of ``state``."""
    topics, (words, directions, sizes) = as_topics(state), state.sums
    lifts = np.repeat(1 / topics.alpha.astype(np.float32), np.diff(topics.starts))
    np.log1p(np.multiply(lifts, topics.counts, out=lifts, casting="unsafe"), out=lifts)
    norms, pulls = np.linalg.norm(directions, axis=1), directions
    if width := directions.shape[1]:
        near, far = (log_sphere_means(width, (KAPPA * (norms + x)) ** 2) for x in (1, -1))
        pulls = directions * ((near - far) / 2 / norms.clip(1e-9))[:, None]
    signs = np.empty((0, BITS // 64), np.uint64)
    if len(sizes) >= _FEWEST_HASHED:
        shares = scipy.sparse.diags_array(1 / sizes.clip(1).astype(np.float32))
        signs = signatures((shares @ words).tocsr(), shares @ directions, state.totals)
    tiles = np.resize(signs, (-(-len(signs) // TILE), TILE, BITS // 64)).swapaxes(1, 2)
    return Guide(topics, lifts, pulls.astype(np.float32), tiles.copy())


def make_shortlists(shard: Shard, labels: np.ndarray | None, guide: Guide) -> Shortlists:
    """List each document's topics. ``labels`` has those whose sums include it, if any do."""
    documents, n = as_documents(shard), len(shard.vectors)
    own = np.full(n, -1) if labels is None else labels.astype(np.int64)
    found = Shortlists(np.zeros((n, _LENGTH + 1), np.int32), np.zeros((n, _LENGTH + 1), np.float32))
    signs, hashed = shard.signs, np.full(n, len(guide.tiles) > 0)
    if shard.vectors.size:
        hashed &= shard.vectors.any(axis=1)
    trial = np.flatnonzero(hashed)[:: n // _TRIAL + 1]
    hashed[trial] = False
    _fill(guide, documents, own, np.flatnonzero(~hashed), signs, -1, found)
    # A distance has a standard deviation of at most √bits / 2. The least margin is two of those.
    margin, distances = math.isqrt(BITS), np.empty(len(guide.tiles) * TILE, np.int32)
    for item in trial:
        nearest = _measure(guide, signs[item], distances)
        margin = max(margin, distances[best_topics(found, item)] - nearest)
    _fill(guide, documents, own, np.flatnonzero(hashed), signs, int(margin), found)
    return found


def best_topics(shortlists: Shortlists, rows: int | np.ndarray | None = None) -> np.ndarray:
    """Return the likeliest topic of some documents, or of all."""
    rows = np.arange(len(shortlists.topics)) if rows is None else rows
    return shortlists.topics[rows, shortlists.chances[rows].argmax(axis=-1)]


def propose(
    shard: Shard, shortlists: Shortlists, labels: np.ndarray, first: int, k: int, seed: list[int]
) -> Moves:
    """Draw a topic for each document, whatever its label, and return those that would move."""
    rng, (topics, chances) = np.random.default_rng(seed), shortlists
    ends = chances.cumsum(axis=1, dtype=float)
    places = (ends <= rng.random((len(labels), 1))).sum(axis=1)
    listed = topics[np.arange(len(labels)), places.clip(max=_LENGTH)]
    targets = np.where(places <= _LENGTH, listed, rng.integers(k, size=len(labels)))
    rows = np.flatnonzero(targets != labels)
    back, forth = (
        np.sum(chances[rows], axis=1, dtype=float, where=topics[rows] == x[rows, None])
        + (1 - ends[rows, -1]) / k
        for x in (labels, targets)
    )
    movers = shard._replace(texts=None).take(rows)
    return Moves(first + rows, targets[rows], np.log(back / forth), movers)


@kernel
def _measure(guide: Guide, signs: np.ndarray, distances: np.ndarray) -> int:
    return _hamming(guide, signs, distances)


@hot
def _hamming(guide: Guide, signs: np.ndarray, distances: np.ndarray) -> int:
    """Write the distance to each topic's signature, and return the least."""
    for tile in range(len(guide.tiles)):
        tile_distances(guide.tiles, tile, signs, distances)
    nearest = np.int32(BITS)
    for topic in range(len(guide.topics.sizes)):
        nearest = min(nearest, distances[topic])
    return int(nearest)


@kernel
def _fill(
    guide: Guide,
    documents: Documents,
    labels: np.ndarray,
    items: np.ndarray,
    signs: np.ndarray,
    margin: int,
    found: Shortlists,
) -> None:
    """List the topics within ``margin`` bits of the nearest. If many are, or it is -1, scan."""
    topics, k = guide.topics, len(guide.topics.sizes)
    distances, rough = np.empty(len(guide.tiles) * TILE, np.int32), np.empty(k, np.float32)
    weights, occupied = np.empty(_LENGTH + 1), count_occupied(topics)
    priors, costs = np.empty(k), np.empty(k)
    for topic in range(k):
        priors[topic] = math.log(topics.sizes[topic] + topics.evenness)
        priors[topic] += topics.log_open[occupied] if topics.sizes[topic] == 0 else 0.0
        costs[topic] = math.log(topics.smoothing + topics.tokens[topic])
    for item in items:
        listed, own, count = found.topics[item], labels[item], 0
        if margin >= 0:
            limit = _hamming(guide, signs[item], distances) + margin
            for topic in range(k):
                if distances[topic] <= limit:
                    listed[min(count, _LENGTH)] = topic
                    count += 1
        if not 0 < count <= _LENGTH:
            for topic in range(k):
                rough[topic] = priors[topic] - documents.lengths[item] * costs[topic]
            _scan(guide, documents, item, rough)
            count = _list_best(rough, listed)
        is_listed = own < 0
        for place in range(count):
            is_listed |= listed[place] == own
        if not is_listed:
            listed[count] = own
            count += 1
        weights[0] = 0.0
        for place in range(count if count > 1 else 0):
            inside = int(listed[place] == own)
            weight = log_weight(topics, documents, item, listed[place], inside, occupied - inside)
            weights[place] = _POWER * weight
        total, _ = exponentiate(weights, count)
        for place in range(count):
            found.chances[item, place] = (1 - _UNIFORM) * weights[place] / total


@hot_with(fastmath={"reassoc", "contract"})
def _scan(guide: Guide, documents: Documents, item: int, rough: np.ndarray) -> None:
    """Add to each topic about what the document's words and direction gain there."""
    topics = guide.topics
    for entry in range(documents.starts[item], documents.starts[item + 1]):
        word, repeats = documents.words[entry], np.float32(documents.repeats[entry])
        first, last = topics.starts[word], topics.starts[word + 1]
        holders, lifts, alpha = (
            topics.holders[first:last],
            guide.lifts[first:last],
            topics.alpha[word],
        )
        # A topic that lacks the word learns it from its first token, so repeats gain less.
        learned = np.float32(log_rising(alpha, float(repeats)) - repeats * math.log(alpha))
        for cell in range(len(lifts)):
            rough[np.uint32(holders[cell])] += max(lifts[cell], repeats * lifts[cell] - learned)
    direction = documents.directions[item]
    for topic in range(len(rough) if len(direction) else 0):
        pull, gain = guide.pulls[topic], 0.0
        for axis in range(len(direction)):
            gain += pull[axis] * direction[axis]
        rough[topic] += gain


@hot
def _list_best(rough: np.ndarray, listed: np.ndarray) -> int:
    """List the topics with the highest scores, best first, and return how many those are."""
    count = 0
    for topic in range(len(rough)):
        place = count
        while place > 0 and rough[listed[place - 1]] < rough[topic]:
            listed[place] = listed[place - 1]
            place -= 1
        listed[place], count = topic, min(count + 1, _LENGTH)
    return count
