"""Sparse TF-IDF vectors, and the products of chosen pairs of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel


class Vectors(NamedTuple):
    """Compressed rows for kernels: row ``i`` has the entries ``starts[i]:starts[i + 1]``."""

    starts: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    n_terms: int

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> Vectors:
        """View a matrix in the types that the kernels are compiled for."""
        starts, terms = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        return cls(starts, terms, matrix.data.astype(np.float32, copy=False), matrix.shape[1])

    @property
    def filled(self) -> np.ndarray:
        """Whether each row has any term."""
        return np.diff(self.starts) > 0


def tf_idf(counts: scipy.sparse.csr_array, idf: np.ndarray | None = None) -> scipy.sparse.csr_array:
    """Weight counts so that the cosine between rows reflects rare terms that they share.

    ``idf`` has a weight for each column. By default it is found from ``counts``, where a column
    that only one row holds can add nothing but noise, and gets no weight.
    """
    if idf is None:
        n_rows = np.bincount(counts.indices, minlength=counts.shape[1])
        idf = np.where(n_rows > 1, np.log((1 + counts.shape[0]) / np.maximum(n_rows, 1)), 0.0)
    weights = np.log1p(counts.data, dtype=np.float32)
    weights *= idf.astype(np.float32)[counts.indices]
    return scipy.sparse.csr_array((weights, counts.indices, counts.indptr), shape=counts.shape)


def normalised(matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Scale the rows to length one in place. A row of zeros stays as it is."""
    squares = scipy.sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)
    lengths = np.sqrt(squares.sum(axis=1))
    matrix.data /= np.repeat(np.maximum(lengths, 1e-9), np.diff(matrix.indptr))
    return matrix


@kernel
def cosines(vectors: Vectors, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the cosine of each pair of unit rows. It is quickest where ``left`` is sorted."""
    starts, terms, weights, n_terms = vectors
    dense, found, held = np.zeros(n_terms, np.float32), np.empty(len(left), np.float32), -1
    for pair in range(len(left)):
        if left[pair] != held:
            if held >= 0:
                for at in range(starts[held], starts[held + 1]):
                    dense[terms[at]] = 0.0
            held = left[pair]
            for at in range(starts[held], starts[held + 1]):
                dense[terms[at]] = weights[at]
        total = 0.0
        for at in range(starts[right[pair]], starts[right[pair] + 1]):
            total += dense[terms[at]] * weights[at]
        found[pair] = total
    return found
