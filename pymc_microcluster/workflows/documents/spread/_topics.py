"""The topics' counts, a document's weight in a topic, and the decision on proposed moves."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.likelihoods.dense._von_mises_fisher import unit_rows
from pymc_microcluster.likelihoods.multinomial._distribution import cluster_counts
from pymc_microcluster.numerics._bessel import debye_constant, log_sphere_mean
from pymc_microcluster.numerics._random import accept
from pymc_microcluster.numerics._rising_factorial import log_rising
from pymc_microcluster.priors.kernels._finite_mixture import mfm_log_v_table
from pymc_microcluster.workflows.documents._model import (
    KAPPA,
    Frequencies,
    ParameterPosterior,
    natural,
)
from pymc_microcluster.workflows.documents._prior import EVENNESS, TopicPrior
from pymc_microcluster.workflows.documents.spread._shards import Shard

#: Directions are rounded to this grid, on which their sums do not depend on the order of adding.
_GRID = 2.0**-23


class Sums(NamedTuple):
    """For each topic, its words' counts, the sum of its directions, and its size."""

    words: scipy.sparse.csc_array
    directions: np.ndarray
    sizes: np.ndarray


class Documents(NamedTuple):
    """A shard for kernels. Document ``i`` has the entries ``starts[i]:starts[i + 1]``."""

    starts: np.ndarray
    words: np.ndarray
    repeats: np.ndarray
    lengths: np.ndarray
    directions: np.ndarray


class Topics(NamedTuple):
    """Sums and parameters for kernels. Word ``w`` has the cells ``starts[w]:starts[w + 1]``."""

    starts: np.ndarray
    #: The topic of each cell, in rising order within a word, and the word's count there.
    holders: np.ndarray
    counts: np.ndarray
    tokens: np.ndarray
    directions: np.ndarray
    sizes: np.ndarray
    alpha: np.ndarray
    smoothing: float
    evenness: float
    #: The prior's log-factor for opening a given empty topic, by the number that are occupied.
    log_open: np.ndarray


class Moves(NamedTuple):
    """Documents that propose another topic, with ``log q(origin) - log q(target)`` for each."""

    rows: np.ndarray
    targets: np.ndarray
    log_ratios: np.ndarray
    shard: Shard


class State(NamedTuple):
    """One chain between two rounds. It is never changed in place."""

    labels: np.ndarray
    #: The parameters on their free scales.
    free: np.ndarray
    sums: Sums
    #: What never changes: a row with each word's count in the corpus, and :attr:`Topics.log_open`.
    totals: scipy.sparse.csr_array
    log_open: np.ndarray


def directions_of(shard: Shard) -> np.ndarray:
    """Return the vectors at length one, or zeros."""
    return np.rint(unit_rows(shard.vectors.astype(float))[0] / _GRID) * _GRID


def as_documents(shard: Shard) -> Documents:
    """Return a shard in the types that the kernels are compiled for."""
    counts = shard.counts
    entries = (x.astype(np.int32, copy=False) for x in (counts.indices, counts.data))
    lengths = counts.sum(axis=1).astype(float)
    return Documents(counts.indptr.astype(np.int64), *entries, lengths, directions_of(shard))  # type: ignore[call-arg]


def sums_of(shard: Shard, labels: np.ndarray, k: int) -> Sums:
    """Add up the documents of each topic."""
    words = cluster_counts(shard.counts, labels, k).tocsc()
    directions = cluster_counts(directions_of(shard), labels, k)
    return Sums(words, directions, np.bincount(labels, minlength=k))


def add_sums(first: Sums, *others: Sums) -> Sums:
    """Join the sums of several shards."""
    return Sums._make(sum(rest, part) for part, *rest in zip(first, *others, strict=True))


def as_topics(state: State) -> Topics:
    """Return topics whose ``holders`` and ``counts`` may be those of ``state``, and not copies."""
    _, free, sums, totals, log_open = state
    words, (smoothing, _, evenness) = sums.words, natural(free)
    return Topics(
        words.indptr.astype(np.int64),
        words.indices.astype(np.int32, copy=False),
        words.data.astype(np.int32, copy=False),
        words.sum(axis=1, dtype=np.int64).astype(float),
        sums.directions.copy(),
        sums.sizes.astype(np.int64),
        Frequencies(totals).of(free) if totals.nnz else np.empty(0),
        float(smoothing),
        EVENNESS if log_open.any() else float(evenness),
        log_open,
    )


def opening_factors(prior: TopicPrior, n: int) -> np.ndarray:
    """Return :attr:`Topics.log_open`, which is zero where the number of topics is given."""
    log_open = np.zeros(prior.k + 1)
    if prior.price is not None:
        log_v = mfm_log_v_table(-np.arange(prior.k) * prior.price, EVENNESS, n)[: prior.k + 1]
        log_open[1:-1] = np.diff(log_v[1:]) - np.log(np.arange(prior.k - 1, 0, -1))
    return log_open


def update_parameters(rng: np.random.Generator, state: State, times: int) -> State:
    """Draw the parameters given the labels. One that the model lacks affects no other."""
    _, free, (words, _, sizes), totals, _ = state
    topics = np.arange(len(sizes))
    posterior = ParameterPosterior(Frequencies(totals), words.tocsr(), topics, len(sizes), sizes)
    for _ in range(times):
        free = posterior.update(rng, free)
    return state._replace(free=free)


def decide(rng: np.random.Generator, state: State, moves: Moves) -> State:
    """Accept or reject each move in turn, given the outcome of all before it."""
    # Counting the documents in their targets as well makes the cells that they may need.
    arriving = cluster_counts(moves.shard.counts, moves.targets, len(state.sums.sizes)).tocsc()
    words = (state.sums.words + arriving).astype(np.int32, copy=False)
    topics = as_topics(state._replace(sums=state.sums._replace(words=words)))
    documents, labels = as_documents(moves.shard), state.labels.copy()
    own = labels[moves.rows].astype(np.int64)
    _decide(rng, topics, documents, own, moves.targets.astype(np.int64), moves.log_ratios)
    labels[moves.rows] = own
    words.eliminate_zeros()
    return state._replace(labels=labels, sums=Sums(words, topics.directions, topics.sizes))


@kernel
def _decide(
    rng: np.random.Generator,
    topics: Topics,
    documents: Documents,
    labels: np.ndarray,
    targets: np.ndarray,
    log_ratios: np.ndarray,
) -> None:
    sizes, occupied = topics.sizes, count_occupied(topics)
    for item in range(len(labels)):
        _count_words(topics, documents, item, targets[item], -1)
    for item in range(len(labels)):
        origin, target = labels[item], targets[item]
        others = occupied - (sizes[origin] == 1)
        gain = log_weight(topics, documents, item, target, 0, others)
        gain -= log_weight(topics, documents, item, origin, 1, others)
        if accept(rng, gain + log_ratios[item]):
            occupied, labels[item] = others + (sizes[target] == 0), target
            for topic, sign in ((origin, -1), (target, 1)):
                _count_words(topics, documents, item, topic, sign)
                sizes[topic] += sign
                for axis in range(documents.directions.shape[1]):
                    topics.directions[topic, axis] += sign * documents.directions[item, axis]


@hot
def count_occupied(topics: Topics) -> int:
    """Return the number of topics that have a document."""
    occupied = 0
    for size in topics.sizes:
        occupied += size > 0
    return occupied


@hot
def _count_words(topics: Topics, documents: Documents, item: int, topic: int, sign: int) -> None:
    topics.tokens[topic] += sign * documents.lengths[item]
    for entry in range(documents.starts[item], documents.starts[item + 1]):
        cell = _find_cell(topics, documents.words[entry], topic)
        topics.counts[cell] += sign * documents.repeats[entry]


@hot
def _find_cell(topics: Topics, word: int, topic: int) -> int:
    """Return the cell of a word in a topic, or -1."""
    first, last = topics.starts[word], topics.starts[word + 1]
    # The word's topics are distinct and rising, so a common word leaves few places to look at.
    low, high = max(first, last - len(topics.sizes) + topic), min(last, first + topic + 1)
    while low < high:
        middle = (low + high) // 2
        if topics.holders[middle] < topic:
            low = middle + 1
        else:
            high = middle
    return low if low < last and topics.holders[low] == topic else -1


@hot
def log_weight(
    topics: Topics, documents: Documents, item: int, topic: int, inside: int, occupied: int
) -> float:
    """Return the log of prior times predictive for a document in a topic, given all others.

    ``inside`` is 1 if the topic's sums include it, and the others fill ``occupied`` topics.
    """
    size, length = topics.sizes[topic] - inside, documents.lengths[item]
    weight = math.log(size + topics.evenness) + (topics.log_open[occupied] if size == 0 else 0.0)
    weight -= log_rising(topics.smoothing + (topics.tokens[topic] - inside * length), length)
    for entry in range(documents.starts[item], documents.starts[item + 1]):
        word, repeats = documents.words[entry], documents.repeats[entry]
        cell = _find_cell(topics, word, topic)
        seen = topics.counts[cell] - inside * repeats if cell >= 0 else 0
        weight += log_rising(topics.alpha[word] + seen, float(repeats))
    if documents.directions.shape[1]:
        weight += _direction_gain(topics.directions[topic], documents.directions[item], inside)
    return weight


@hot
def _direction_gain(total: np.ndarray, own: np.ndarray, inside: int) -> float:
    without, joined = 0.0, 0.0
    for axis in range(len(own)):
        rest = total[axis] - inside * own[axis]
        without += rest * rest
        joined += (rest + own[axis]) * (rest + own[axis])
    order = 0.5 * len(own) - 1.0
    constant = debye_constant(order)
    before = log_sphere_mean(order, constant, KAPPA**2 * without)
    return log_sphere_mean(order, constant, KAPPA**2 * joined) - before
