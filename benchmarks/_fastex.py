"""The two samplers of Ahmed et al., "FastEx: Hash Clustering with Exponential Families" (2012)."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.likelihoods.multinomial._distribution import (
    MultinomialObservations,
    cluster_counts,
)
from pymc_microcluster.likelihoods.multinomial._scorer import MultinomialScorer
from pymc_microcluster.likelihoods.multinomial._word_counts import get_count
from pymc_microcluster.numerics._random import accept, choose, choose_from_logs, exponentiate
from pymc_microcluster.numerics._simd import popcount
from pymc_microcluster.samplers.partition._scorer import Scorer, score_item
from pymc_microcluster.samplers.partition._state import Partition, Weights, join_weight, lift, seat

#: The chance that the bound of equation 15 fails, as in the paper's remark 5.
FAILURE = 1e-4


def draw_log_probabilities(
    rng: np.random.Generator,
    counts: sparse.csr_array,
    labels: np.ndarray,
    k: int,
    alpha: np.ndarray,
) -> np.ndarray:
    """Draw each cluster's word probabilities, as float32 logs of shape ``(k, n_words)``."""
    sums, out = cluster_counts(counts, labels, k), np.empty((k, len(alpha)), np.float32)
    _draw_dirichlets(rng, sums.indptr, sums.indices, sums.data, alpha, out)
    return out


@kernel
def _draw_dirichlets(
    rng: np.random.Generator,
    starts: np.ndarray,
    words: np.ndarray,
    counts: np.ndarray,
    alpha: np.ndarray,
    out: np.ndarray,
) -> None:
    for cluster in range(len(out)):
        shapes, row, total = alpha.copy(), out[cluster], 0.0
        for entry in range(starts[cluster], starts[cluster + 1]):
            shapes[words[entry]] += counts[entry]
        for word in range(len(alpha)):
            # A gamma of small shape underflows, so it is drawn as gamma(shape + 1) · U^(1/shape).
            log_draw = math.log(rng.standard_gamma(shapes[word] + 1.0))
            log_draw -= rng.standard_exponential() / shapes[word]
            row[word] = log_draw
            total += math.exp(log_draw) if log_draw > -40.0 else 0.0
        row -= np.float32(math.log(total))


@kernel
def uncollapsed_labels(
    rng: np.random.Generator,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    log_theta: np.ndarray,
    word_major: bool,
    log_shares: np.ndarray,
    items: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Draw labels given the probabilities, whose rows are clusters or, if ``word_major``, words."""
    starts, words, counts = rows
    k = len(log_shares)
    scores, sums = np.empty(k), np.empty(k, np.float32)
    for item in items:
        if word_major:
            sums[:] = 0.0
            for entry in range(starts[item], starts[item + 1]):
                row, count = log_theta[words[entry]], np.float32(counts[entry])
                for cluster in range(k):
                    sums[cluster] += count * row[cluster]
        else:
            own, repeats = (
                words[starts[item] : starts[item + 1]],
                counts[starts[item] : starts[item + 1]],
            )
            for cluster in range(k):
                row, total = log_theta[cluster], np.float32(0.0)
                for entry in range(len(own)):
                    total += np.float32(repeats[entry]) * row[np.uint32(own[entry])]
                sums[cluster] = total
        for cluster in range(k):
            scores[cluster] = sums[cluster] + log_shares[cluster]
        labels[item] = choose_from_logs(rng, scores, k)


class PaperHash(NamedTuple):
    """Projections of each cluster's log-probabilities ``θ_w = log(α_w + n_w) - log(Σα + N)``.

    Terms are rounded to multiples of 2⁻²⁰, so that their sums are exact and free of history.
    """

    #: For each word, its random signs and then a one, which makes the last projection a plain sum.
    signs: np.ndarray
    sign_sums: np.ndarray
    #: For each cluster, the projections and the squared length of ``log(α_w + n_w)``.
    sums: np.ndarray
    squares: np.ndarray
    norms: np.ndarray
    cluster_bits: np.ndarray
    item_bits: np.ndarray
    item_norms: np.ndarray
    #: The cosine of equation 15, by Hamming distance.
    cosines: np.ndarray


def paper_hash(
    rng: np.random.Generator,
    data: MultinomialObservations,
    scorer: MultinomialScorer,
    labels: np.ndarray,
    k: int,
    bits: int,
) -> PaperHash:
    """Hash the counts and the clusters, over the words that ``scorer`` stores."""
    counts, alpha = data.shared_counts(), scorer.words[:, 0]
    signs = np.column_stack([rng.choice([-1.0, 1.0], (len(alpha), bits)), np.ones(len(alpha))])
    sums, base = cluster_counts(counts, labels, k), _rounded(np.log(alpha))
    logs = _rounded(np.log(alpha[sums.indices] + sums.data))
    layout = sums.indices, sums.indptr
    gains = sparse.csr_array((logs - base[sums.indices], *layout), sums.shape)
    squares = sparse.csr_array((_rounded(logs**2) - _rounded(base**2)[sums.indices], *layout))
    angles = np.arange(bits + 1) / bits - math.sqrt(math.log(k / FAILURE) / (2 * bits))
    state = PaperHash(
        signs.astype(np.int8),
        signs.sum(axis=0),
        gains @ signs + base @ signs,
        squares.sum(axis=1) + _rounded(base**2).sum(),
        np.zeros(k),
        np.zeros((k, bits // 64), np.uint64),
        np.packbits(counts @ signs[:, :bits] > 0, axis=1, bitorder="little").view(np.uint64),
        np.sqrt(counts.power(2).sum(axis=1)),
        np.cos(np.pi * np.maximum(angles, 0)),
    )
    for cluster in range(k):
        _sign(state, scorer, cluster)
    return state


@hot
def _rounded(value: np.ndarray) -> np.ndarray:
    return np.rint(value * 2.0**20) / 2.0**20


@kernel
def _sign(state: PaperHash, counts: MultinomialScorer, cluster: int) -> None:
    shift = math.log(counts.alpha_sum[0] + counts.tokens[counts.slots.of_label[cluster]])
    sums = state.sums[cluster]
    square = state.squares[cluster] - 2 * shift * sums[-1] + shift**2 * len(state.signs)
    state.norms[cluster] = math.sqrt(square)
    for word in range(state.cluster_bits.shape[1]):
        packed = np.uint64(0)
        for bit in range(64):
            positive = sums[64 * word + bit] > shift * state.sign_sums[64 * word + bit]
            packed |= np.uint64(positive) << np.uint64(bit)
        state.cluster_bits[cluster, word] = packed


@kernel
def _follow(
    state: PaperHash, counts: MultinomialScorer, item: int, cluster: int, sign: int
) -> None:
    """Catch up with an item that has just joined (1) or left (-1) a cluster."""
    documents, slot, sums = counts.documents, counts.slots.of_label[cluster], state.sums[cluster]
    for entry in range(documents.starts[item], documents.starts[item + 1]):
        word = documents.words[entry]
        alpha, count = counts.words[word, 0], get_count(counts.counts, word, slot)
        new = _rounded(math.log(alpha + count))
        old = _rounded(math.log(alpha + (count - sign * documents.repeats[entry])))
        state.squares[cluster] += _rounded(new**2) - _rounded(old**2)
        signs = state.signs[word]
        for bit in range(len(sums)):
            sums[bit] += (new - old) * signs[bit]
    _sign(state, counts, cluster)


@kernel
def paper_updates(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    accepted: np.ndarray,
    state: PaperHash,
    counts: MultinomialScorer,
) -> None:
    """Equations 15 and 17, with the item lifted first and the prior's weight added."""
    k = len(state.norms)
    bounds, chances = np.empty(k), np.empty(k)
    for job in range(len(items)):
        item = items[job]
        old = partition.labels[item]
        lift(partition, scorer, item)
        _follow(state, counts, item, old, np.int64(-1))
        for cluster in range(k):
            distance = 0
            for word in range(state.item_bits.shape[1]):
                distance += popcount(
                    state.item_bits[item, word] ^ state.cluster_bits[cluster, word]
                )
            bound = state.norms[cluster] * state.item_norms[item] * state.cosines[distance]
            chances[cluster] = bounds[cluster] = bound + _prior(partition, weights, cluster)
        new = choose(rng, chances, k, exponentiate(chances, k)[0])
        log_ratio = bounds[old] - bounds[new]
        log_ratio += _prior(partition, weights, new) + score_item(scorer, item, new)
        log_ratio -= _prior(partition, weights, old) + score_item(scorer, item, old)
        accepted[job] = accept(rng, log_ratio)
        cluster = new if accepted[job] else old
        seat(partition, scorer, item, cluster)
        _follow(state, counts, item, cluster, np.int64(1))


@hot
def _prior(partition: Partition, weights: Weights, cluster: int) -> float:
    """The weight of one label; ``join_weight`` gives that of all the unused ones together."""
    weight = join_weight(partition, weights, cluster)
    if partition.sizes[cluster] == 0:
        return weight - math.log(len(partition.order) - partition.count[0])
    return weight
