"""From a user's embeddings to the unit vectors that the model sees."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.likelihoods.dense._von_mises_fisher import unit_rows
from pymc_microcluster.tables._arrow import to_pandas

#: Further principal components cost time, and add more noise than signal.
_DIMENSIONS = 128
#: The components are found from about this many rows, and rows are projected so many at a time.
FITTED_ROWS = 20_000


class Projection(NamedTuple):
    """The mean of the corpus's unit vectors, and their ``(d, kept)`` principal axes."""

    centre: np.ndarray
    axes: np.ndarray

    def apply(self, embeddings: np.ndarray) -> np.ndarray:
        """Centre each row, scale it to length one and project it. A missing row becomes zeros."""
        if embeddings.shape[1] != len(self.centre):
            raise ValueError(
                f"embeddings has {embeddings.shape[1]} columns, but the topics were found with "
                f"{len(self.centre)}. Use the same embedding model."
            )
        vectors = np.zeros((len(embeddings), self.axes.shape[1]), np.float32)
        for first in range(0, len(embeddings), FITTED_ROWS):
            rows, known = unit_rows(embeddings[first : first + FITTED_ROWS].astype(float))
            vectors[first : first + FITTED_ROWS][known] = (
                unit_rows(rows[known] - self.centre)[0] @ self.axes
            )
        return vectors


def fit_projection(embeddings: np.ndarray) -> Projection | None:
    """Find the projection, or None if no row holds a vector.

    Embedding models put all texts in a narrow cone, whose width differs between models. Centring
    removes it, so that cosines mean about the same under every model.
    """
    present = np.flatnonzero(np.nan_to_num(embeddings).any(axis=1))
    if not len(present):
        return None
    rows = unit_rows(embeddings[present[:: -(-len(present) // FITTED_ROWS)]].astype(float))[0]
    centre = rows.mean(axis=0)
    if np.abs(rows - centre).max() < 1e-6:  # Equal rows would leave only rounding errors.
        centre = np.zeros_like(centre)
    rows -= centre
    # A topic must earn a direction in all the dimensions, which a small corpus could not pay for.
    kept = min(_DIMENSIONS, max(len(rows) // 2, 2))
    return Projection(centre, np.linalg.eigh(rows.T @ rows)[1][:, : -kept - 1 : -1].copy())


def read_embeddings(embeddings: Any, texts: list[str] | None, n: int | None) -> np.ndarray:
    """Check an array, or call a function on the texts that are not empty.

    ``texts`` is None if the documents are no texts, and ``n`` is None if there are no documents.
    """
    if not callable(embeddings):
        return _as_matrix("embeddings", embeddings, n)
    if texts is None:
        raise ValueError(
            "embeddings is a function, which needs documents that are texts. "
            "Pass the texts, or an array with a vector for each document."
        )
    present = np.flatnonzero([bool(text) for text in texts])
    if not len(present):
        return np.zeros((len(texts), 0))
    found = embeddings([texts[position] for position in present])
    found = _as_matrix("What the function embeddings returns", found, len(present))
    matrix = np.zeros((len(texts), found.shape[1]), found.dtype)
    matrix[present] = found
    return matrix


def _as_matrix(name: str, value: Any, n: int | None) -> np.ndarray:
    value = value.toarray() if scipy.sparse.issparse(value) else to_pandas(value)
    if isinstance(value, pd.Series | list | tuple):
        rows = [row if pd.api.types.is_list_like(row) else None for row in value]
        if width := next((len(row) for row in rows if row is not None), 0):
            value = [np.zeros(width) if row is None else row for row in rows]
    try:
        matrix = np.asarray(value)
        if matrix.dtype.kind not in "fiubO":
            raise TypeError(f"its entries are of type {matrix.dtype}")
        matrix = matrix if matrix.dtype.kind == "f" else matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers with a row for each document: {error}. "
            "For a model such as a SentenceTransformer, pass its encode method."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] < 2 or n not in (None, len(matrix)):
        raise ValueError(
            f"{name} must have a row for each of the {'' if n is None else f'{n} '}documents and "
            f"at least two columns, but its shape is {matrix.shape}."
        )
    wrong = ~(np.isfinite(matrix).all(axis=1) | np.isnan(matrix).all(axis=1))
    if wrong.any():
        raise ValueError(
            f"{name} has NaN or infinite entries in row {wrong.argmax()}. For a document without a "
            "vector, fill the whole row with NaN."
        )
    return matrix
