"""Pairs of rows of a count matrix that look alike, found without comparing all pairs."""

from __future__ import annotations

import math

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics._projections import tf_idf

_ROUNDS = 12
_NEIGHBOURS = 5


def similar_rows(
    counts: scipy.sparse.csr_array, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(m, 2)`` rows with a high TF-IDF cosine, and a weight in (0, 1] for each pair.

    In each round the words run a race in which rare ones are quicker, and rows that have the same
    winner are chained in a random order: a weighted min-hash. Each row keeps its best few partners.
    """
    features = tf_idf(counts)
    n, n_words = counts.shape
    rows = features.indptr.astype(np.int64), features.indices.astype(np.int32), features.data
    clocks = rng.standard_exponential((n_words, _ROUNDS), np.float32)
    winners, norms = np.full((n, _ROUNDS), -1), np.zeros(n)
    _race(*rows, clocks, np.empty(_ROUNDS), winners, norms)
    found = []
    for words in winners.T:
        order = np.argsort(words + rng.random(n) / 2)
        chained = np.column_stack([order[:-1], order[1:]])
        chained = chained[(np.diff(words[order]) == 0) & (words[order[1:]] >= 0)]
        found.append(chained.min(axis=1) * n + chained.max(axis=1))
    pairs = np.column_stack(np.divmod(np.unique(np.concatenate(found)), n))
    cosines = np.zeros(len(pairs))
    _dot_products(*rows, pairs, np.zeros(n_words, np.float32), cosines)
    cosines = np.clip(cosines / norms[pairs].prod(axis=1), 0.0, 1.0)

    ends = pairs.ravel()
    order = np.argsort(ends - np.repeat(cosines, 2) / 2)
    degrees = np.bincount(ends, minlength=n)
    ranks = np.arange(len(ends)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
    kept = np.zeros(len(pairs), bool)
    kept[order[ranks < _NEIGHBOURS] // 2] = True
    return pairs[kept], np.maximum(cosines[kept], 0.05)


@kernel
def _race(
    starts: np.ndarray,
    words: np.ndarray,
    weights: np.ndarray,
    clocks: np.ndarray,
    best: np.ndarray,
    winners: np.ndarray,
    norms: np.ndarray,
) -> None:
    for row in range(len(norms)):
        for heat in range(len(best)):
            best[heat] = np.inf
        squares = 0.0
        for entry in range(starts[row], starts[row + 1]):
            speed = weights[entry] * weights[entry]
            squares += speed
            for heat in range(len(best)):
                if clocks[words[entry], heat] < best[heat] * speed:
                    best[heat], winners[row, heat] = (
                        clocks[words[entry], heat] / speed,
                        words[entry],
                    )
        norms[row] = math.sqrt(squares)


@kernel
def _dot_products(
    starts: np.ndarray,
    words: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    dense: np.ndarray,
    dots: np.ndarray,
) -> None:
    """``pairs`` are sorted, so each first row is spread out into ``dense`` only once."""
    for pair in range(len(pairs)):
        left, right = pairs[pair, 0], pairs[pair, 1]
        if pair == 0 or pairs[pair - 1, 0] != left:
            for entry in range(starts[left], starts[left + 1]):
                dense[words[entry]] = weights[entry]
        dot = 0.0
        for entry in range(starts[right], starts[right + 1]):
            dot += dense[words[entry]] * weights[entry]
        dots[pair] = dot
        if pair + 1 == len(pairs) or pairs[pair + 1, 0] != left:
            for entry in range(starts[left], starts[left + 1]):
                dense[words[entry]] = 0.0
