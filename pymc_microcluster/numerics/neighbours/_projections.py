"""Random projections of sparse feature vectors, rounded to small integers.

Projection ``b`` of a vector adds the features whose hash has bit ``b`` set and subtracts the rest,
so no matrix of random signs is ever stored.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._simd import sum_where_set
from pymc_microcluster.numerics.neighbours._vectors import Vectors

#: The root mean square of an item's projections; int8 then holds four standard deviations.
_SCALE = 32.0
_ENTRIES_PER_THREAD = 200_000


def project(features: scipy.sparse.csr_array, bits: int, cores: int = 1) -> np.ndarray:
    """Project the rows of ``features``, less their mean, and scale each to the same length.

    Returns int8 ``(n, bits)``, padded with zeros to a multiple of 64 columns. Sums of integers are
    exact, so a cluster's signature never depends on the order in which its members came and went.
    """
    n, width = features.shape[0], -(-bits // 64) * 64
    mean = scipy.sparse.csr_array(features.sum(axis=0)[None] / n)
    centre, out = np.zeros(width, np.float32), np.zeros((n, width), np.int8)
    # Projecting a row leaves its sums behind, before they are scaled.
    _project_rows(Vectors.of(mean), np.zeros_like(centre), bits, 0, 1, centre, out[:1].copy())
    rows, threads = Vectors.of(features), min(cores, 1 + features.nnz // _ENTRIES_PER_THREAD)
    cuts = np.linspace(0, n, threads + 1).astype(np.int64)

    def project_part(first: int, last: int) -> None:
        _project_rows(rows, centre, bits, first, last, np.empty_like(centre), out)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(project_part, cuts[:-1], cuts[1:]))
    return out


@hot
def _mix(key: np.uint64) -> np.uint64:
    """Scramble 64 bits, by the output function of Steele, Lea and Flood's SplitMix."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@hot
def _project_row(
    features: np.ndarray, weights: np.ndarray, masks: np.ndarray, sums: np.ndarray
) -> None:
    """Write half of each projection: the weights whose bit is set, less half of all."""
    half, blocks = np.float32(0.0), len(sums) // 64
    for weight in weights:
        half += np.float32(0.5) * weight
    for block in range(blocks):
        for entry in range(len(features)):
            position = np.uint64(features[entry] * blocks + block + 1)
            masks[entry] = _mix(position * np.uint64(0x9E3779B97F4A7C15))
        sum_where_set(masks, weights, sums[64 * block :])
    for bit in range(len(sums)):
        sums[bit] -= half


@kernel
def _project_rows(
    rows: Vectors,
    centre: np.ndarray,
    bits: int,
    first: int,
    last: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    starts, features, weights, _ = rows
    longest = 0
    for item in range(first, last):
        longest = max(longest, starts[item + 1] - starts[item])
    masks = np.empty(longest, np.uint64)
    for item in range(first, last):
        start, end = starts[item], starts[item + 1]
        _project_row(features[start:end], weights[start:end], masks, sums)
        for bit in range(len(sums)):
            sums[bit] -= centre[bit]
        # A sample of the projections gives their spread well enough.
        sample, squares = min(bits, 128), 0.0
        for bit in range(sample):
            squares += sums[bit] * sums[bit]
        if 0.0 < squares < np.inf:
            scale = np.float32(_SCALE / math.sqrt(squares / sample))
            row, limit = out[item], np.float32(127)
            for bit in range(bits):
                row[bit] = np.int32(np.rint(min(max(sums[bit] * scale, -limit), limit)))
