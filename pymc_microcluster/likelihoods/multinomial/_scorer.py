"""The Dirichlet-multinomial predictive of a document, for one cluster or for all at once.

With ``x^(m)`` the rising factorial, a document of ``m`` tokens that holds word ``w`` ``x_w`` times
scores, in a cluster of ``N`` tokens that holds it ``n_w`` times,

    Σ_w log[(α_w + n_w)^(x_w) / α_w^(x_w)] - log (Σα + N)^(m).

The divisors ``α_w^(x_w)`` depend on the document alone. They make a word that the cluster lacks
count for nothing, so a scan visits non-zero counts only, and a word that no other document holds
is not stored at all. Factors are multiplied rather than their logs added, which leaves one
logarithm for each cluster.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.likelihoods.multinomial._word_counts import (
    HEADER,
    WordCounts,
    change_count,
    empty_counts,
    get_count,
    prefetch_counts,
)
from pymc_microcluster.numerics._rising_factorial import log_rising, vector_log_rising
from pymc_microcluster.numerics._simd import aligned_zeros, prefetch
from pymc_microcluster.numerics._vector_math import LOG_TWO, split_float, vector_log
from pymc_microcluster.samplers.partition._scorer import register_scorer

#: A word repeated more often than this takes a gamma function instead of a product.
_LONGEST_PRODUCT = 12
#: One word's factor is below 2**705, since α ≥ 1e-100 and counts are below 2**31.
_ALPHA_RANGE = (1e-100, 1e20)
_LARGEST_EXPONENT = 1020
#: A scan of every cluster costs about as much as looking up one in so many.
CLUSTERS_PER_LOOKUP = 24
#: A pool of fewer counts stays in the cache, where prefetching only costs.
_CACHED_POOL = 2**19


class Documents(NamedTuple):
    """The rows of a count matrix, cut down to the words that several documents hold."""

    starts: np.ndarray
    words: np.ndarray
    repeats: np.ndarray
    #: The tokens of each document, its private words included.
    lengths: np.ndarray


class Slots(NamedTuple):
    """Numbers the occupied clusters from 1 up, so that a scan need not visit every label.

    Slot 0 always stays empty, and stands for every empty cluster.
    """

    of_label: np.ndarray
    sizes: np.ndarray
    #: ``spare[0]`` counts the vacated slots that follow it.
    spare: np.ndarray
    highest: np.ndarray


class MultinomialScorer(NamedTuple):
    """The word counts of every cluster, and the parameters to score documents against them."""

    documents: Documents
    slots: Slots
    counts: WordCounts
    tokens: np.ndarray
    #: For each stored word, its α and its count in the whole corpus.
    words: np.ndarray
    #: Σα, and Σα plus all the tokens of the corpus.
    alpha_sum: np.ndarray
    #: Scratch space of a scan: running products, the logs taken out of them, and divisors.
    partial: np.ndarray
    #: The dense rows that a scan has still to multiply in; a scale of zero changes nothing.
    waiting_rows: np.ndarray
    waiting_scales: np.ndarray


class KeptWords(NamedTuple):
    """The columns that :class:`Documents` keeps, with their documents and tokens in the corpus."""

    columns: np.ndarray
    n_documents: np.ndarray
    totals: np.ndarray


def index_documents(matrix: scipy.sparse.csr_array) -> tuple[Documents, KeptWords]:
    """Split a checked count matrix into what every chain shares."""
    n_documents = np.bincount(matrix.indices, minlength=matrix.shape[1])
    columns = np.flatnonzero(n_documents > 1)
    kept = matrix[:, columns]
    documents = Documents(
        kept.indptr.astype(np.int64),
        kept.indices.astype(np.int32, copy=False),
        kept.data.astype(np.int32, copy=False),
        matrix.sum(axis=1).astype(np.float64),
    )
    return documents, KeptWords(columns, n_documents[columns], kept.sum(axis=0))


def empty_scorer(documents: Documents, vocabulary: KeptWords, n_labels: int) -> MultinomialScorer:
    """Return a scorer without members, whose α is still to be set."""
    n_slots = min(n_labels, len(documents.lengths)) + 1
    slots = Slots(*(np.zeros(size, np.int64) for size in (n_labels, n_slots, n_slots, 1)))
    return MultinomialScorer(
        documents,
        slots,
        empty_counts(vocabulary.n_documents, n_slots),
        np.zeros(n_slots),
        np.column_stack([np.ones(len(vocabulary.totals)), vocabulary.totals]),
        np.ones(2),
        aligned_zeros((3, -(-n_slots // 8) * 8), np.float64),
        np.zeros(4, np.int64),
        np.zeros(4),
    )


def set_alpha(scorer: MultinomialScorer, vocabulary: KeptWords, alpha: np.ndarray) -> None:
    """Give ``scorer`` one α for each column of the count matrix."""
    scorer.words[:, 0] = np.clip(alpha[vocabulary.columns], *_ALPHA_RANGE)
    scorer.alpha_sum[:] = np.clip(alpha, *_ALPHA_RANGE).sum()
    scorer.alpha_sum[1] += scorer.documents.lengths.sum()


@hot
def _prefetch(scorer: MultinomialScorer, item: int, slot: int) -> None:
    if len(scorer.counts.pool) > _CACHED_POOL:
        starts = scorer.documents.starts
        prefetch_counts(
            scorer.counts, scorer.documents.words[starts[item] : starts[item + 1]], slot
        )


@hot
def _change(scorer: MultinomialScorer, item: int, slot: int, sign: np.int64) -> None:
    documents = scorer.documents
    _prefetch(scorer, item, slot)
    for entry in range(documents.starts[item], documents.starts[item + 1]):
        change_count(scorer.counts, documents.words[entry], slot, sign * documents.repeats[entry])
    scorer.tokens[slot] += sign * documents.lengths[item]
    scorer.slots.sizes[slot] += sign


@hot
def _add(scorer: MultinomialScorer, item: int, cluster: int) -> None:
    slots = scorer.slots
    if slots.of_label[cluster] == 0 and slots.spare[0] > 0:
        slots.of_label[cluster] = slots.spare[slots.spare[0]]
        slots.spare[0] -= 1
    elif slots.of_label[cluster] == 0:
        slots.highest[0] += 1
        slots.of_label[cluster] = slots.highest[0]
    _change(scorer, item, slots.of_label[cluster], np.int64(1))


@hot
def _remove(scorer: MultinomialScorer, item: int, cluster: int) -> None:
    slots = scorer.slots
    slot = slots.of_label[cluster]
    _change(scorer, item, slot, np.int64(-1))
    if slots.sizes[slot] == 0:
        slots.of_label[cluster] = 0
        slots.spare[0] += 1
        slots.spare[slots.spare[0]] = slot


@hot
def _factor(alpha: float, count: float, repeats: int) -> float:
    above, below = alpha + count, alpha
    for earlier in range(1, repeats):
        above *= alpha + earlier + count
        below *= alpha + earlier
    return above / below


@hot
def _log_factor(alpha: float, count: int, repeats: int) -> float:
    return log_rising(alpha + count, repeats) - log_rising(alpha, repeats)


@hot
def _score(scorer: MultinomialScorer, item: int, cluster: int) -> float:
    documents = scorer.documents
    slot = scorer.slots.of_label[cluster]
    score = -vector_log_rising(scorer.alpha_sum[0] + scorer.tokens[slot], documents.lengths[item])
    if slot == 0:
        return score
    _prefetch(scorer, item, slot)
    product = 1.0
    for entry in range(documents.starts[item], documents.starts[item + 1]):
        word, repeats = documents.words[entry], documents.repeats[entry]
        alpha, count = scorer.words[word, 0], get_count(scorer.counts, word, slot)
        if repeats > _LONGEST_PRODUCT:
            score += _log_factor(alpha, count, repeats)
        else:
            product *= _factor(alpha, float(count), repeats)
        if product > 1e90:
            score += math.log(product)
            product = 1.0
    return score + math.log(product)


@hot
def _multiply_list(pool: np.ndarray, start: int, scale: float, products: np.ndarray) -> None:
    """Multiply the products of a rare word's slots by ``1 + count * scale``."""
    pairs = pool[start + HEADER : start + HEADER + 2 * pool[start]]
    for pair in range(len(pairs) // 2):
        # An unsigned index spares the test for a negative one.
        products[np.uint32(pairs[2 * pair])] *= 1.0 + pairs[2 * pair + 1] * scale


@hot
def _multiply_rows(
    pool: np.ndarray, starts: np.ndarray, scales: np.ndarray, products: np.ndarray
) -> None:
    """Do the same for four dense rows in one pass, and clear their scales."""
    a, b, c, d = pool[starts[0] :], pool[starts[1] :], pool[starts[2] :], pool[starts[3] :]
    p, q, r, s = scales[0], scales[1], scales[2], scales[3]
    for slot in range(len(products)):
        first = (1.0 + a[slot] * p) * (1.0 + b[slot] * q)
        products[slot] *= first * ((1.0 + c[slot] * r) * (1.0 + d[slot] * s))
    scales[0] = scales[1] = scales[2] = scales[3] = 0.0


@hot
def _add_repeated_word(
    counts: WordCounts, word: int, alpha: float, repeats: int, logs: np.ndarray
) -> None:
    pool, start = counts.pool, counts.layout[word, 0]
    if counts.layout[word, 1] == 0:
        divisor = log_rising(alpha, repeats)
        row = pool[start : start + len(logs)]
        for slot in range(len(logs)):
            logs[slot] += vector_log_rising(alpha + row[slot], float(repeats)) - divisor
    else:
        for pair in range(start + HEADER, start + HEADER + 2 * pool[start], 2):
            logs[pool[pair]] += _log_factor(alpha, pool[pair + 1], repeats)


@hot
def _move_exponents(products: np.ndarray, logs: np.ndarray) -> None:
    for slot in range(len(products)):
        products[slot], exponent = split_float(products[slot])
        logs[slot] += exponent * LOG_TWO


@hot
def _score_every_slot(scorer: MultinomialScorer, item: int) -> None:
    """Leave the item's score in every slot in ``scorer.partial[1]``."""
    documents, counts = scorer.documents, scorer.counts
    used = scorer.slots.highest[0] + 1
    products, logs = scorer.partial[0][:used], scorer.partial[1][:used]
    first, last = documents.starts[item], documents.starts[item + 1]
    for entry in range(first, last):
        prefetch(counts.pool, counts.layout[documents.words[entry], 0])
    for slot in range(used):
        products[slot], logs[slot] = 1.0, 0.0
    rows, scales, waiting = scorer.waiting_rows, scorer.waiting_scales, 0
    exponent = 0  # A bound on all products, with the waiting rows multiplied in.
    for entry in range(first, last):
        word, repeats = documents.words[entry], documents.repeats[entry]
        alpha, total = scorer.words[word, 0], scorer.words[word, 1]
        if repeats > _LONGEST_PRODUCT:
            _add_repeated_word(counts, word, alpha, repeats, logs)
            continue
        for earlier in range(repeats):
            scale = 1.0 / (alpha + earlier)
            growth = split_float(1.0 + total * scale)[1] + 1
            overflows = exponent + growth > _LARGEST_EXPONENT
            if waiting == len(rows) or (waiting and overflows):
                _multiply_rows(counts.pool, rows, scales, products)
                waiting = 0
            if overflows:
                _move_exponents(products, logs)
                exponent = 1
            exponent += growth
            if counts.layout[word, 1] == 0:
                rows[waiting], scales[waiting] = counts.layout[word, 0], scale
                waiting += 1
            else:
                _multiply_list(counts.pool, counts.layout[word, 0], scale, products)
    if waiting:
        _multiply_rows(counts.pool, rows, scales, products)
    _normalise(scorer, documents.lengths[item], products, logs)


@hot
def _normalise(
    scorer: MultinomialScorer, length: float, products: np.ndarray, logs: np.ndarray
) -> None:
    """Add ``log(products / (Σα + N)^(length))`` to ``logs``; by a product, for a short document."""
    tokens, alpha_sum, divisors = scorer.tokens, scorer.alpha_sum[0], scorer.partial[2]
    if length * (split_float(scorer.alpha_sum[1])[1] + 1) > _LARGEST_EXPONENT // 2:
        for slot in range(len(logs)):
            logs[slot] += vector_log(products[slot]) - vector_log_rising(
                alpha_sum + tokens[slot], length
            )
        return
    for slot in range(len(logs)):
        divisors[slot] = 1.0
    for earlier in range(int(length)):
        for slot in range(len(logs)):
            divisors[slot] *= (alpha_sum + earlier) + tokens[slot]
    for slot in range(len(logs)):
        logs[slot] += vector_log(products[slot] / divisors[slot])


@hot
def _scan(
    scorer: MultinomialScorer, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    if count * CLUSTERS_PER_LOOKUP < scorer.slots.highest[0]:
        for j in range(count):
            scores[j] += _score(scorer, item, clusters[j])
        return
    _score_every_slot(scorer, item)
    logs, of_label = scorer.partial[1], scorer.slots.of_label
    for j in range(count):
        scores[j] += logs[np.uint64(of_label[np.uint64(clusters[j])])]


register_scorer(MultinomialScorer, add=_add, remove=_remove, score=_score, scan=_scan)
