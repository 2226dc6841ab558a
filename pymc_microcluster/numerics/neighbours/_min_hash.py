"""Weighted min-hashes of sparse rows, and the pairs of similar rows that they find."""

from __future__ import annotations

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics.neighbours._dense import PARTNERS, Pairs
from pymc_microcluster.numerics.neighbours._pairs import pack
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines, normalised, tf_idf

_ROUNDS = 12


def min_hashes(vectors: Vectors, rounds: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``(rounds, n)`` terms, one of each row's own, or -1 for a row without weight.

    A round gives every term an exponential variate, and a row takes the term whose variate is
    least when divided by its squared weight. Rows that share heavy terms often take the same one.
    """
    variates = rng.standard_exponential((vectors.n_terms, rounds), np.float32)
    hashes = np.full((len(vectors.starts) - 1, rounds), -1)
    _take_least(vectors, variates, np.empty(rounds), hashes)
    return hashes.T


@kernel
def _take_least(
    vectors: Vectors, variates: np.ndarray, least: np.ndarray, hashes: np.ndarray
) -> None:
    starts, terms, weights, _ = vectors
    for row in range(len(hashes)):
        for turn in range(len(least)):
            least[turn] = np.inf
        for entry in range(starts[row], starts[row + 1]):
            term, rate = terms[entry], weights[entry] * weights[entry]
            for turn in range(len(least)):
                if variates[term, turn] < least[turn] * rate:
                    least[turn], hashes[row, turn] = variates[term, turn] / rate, term


def similar_rows(counts: scipy.sparse.csr_array, rng: np.random.Generator) -> Pairs:
    """Return ``(m, 2)`` rows with a high TF-IDF cosine, and a weight in (0, 1] for each pair.

    Rows with the same min-hash are chained in a random order. Each keeps its best few partners.
    """
    vectors, n = Vectors.of(normalised(tf_idf(counts))), counts.shape[0]
    found = []
    for terms in min_hashes(vectors, _ROUNDS, rng):
        order = np.argsort(terms + rng.random(n) / 2)
        chained = (np.diff(terms[order]) == 0) & (terms[order[1:]] >= 0)
        found.append(pack(order[:-1], order[1:], n)[chained])
    first, second = np.divmod(np.unique(np.concatenate(found)), n)
    pairs = np.column_stack([first, second])
    weights = np.clip(cosines(vectors, first, second), 0.0, 1.0, dtype=float)

    ends = pairs.ravel()
    order = np.argsort(ends - np.repeat(weights, 2) / 2)
    degrees = np.bincount(ends, minlength=n)
    ranks = np.arange(len(ends)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
    kept = np.zeros(len(pairs), bool)
    kept[order[ranks < PARTNERS] // 2] = True
    return pairs[kept], np.maximum(weights[kept], 0.05)
