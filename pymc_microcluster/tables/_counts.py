"""Checking a matrix of counts, dense or sparse, without ever making it dense."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster._runtime._checks import as_floats

_LARGEST = np.iinfo(np.int32).max


def as_count_matrix(name: str, value: Any) -> scipy.sparse.csr_array:
    """Return an int32 copy of ``value`` with sorted columns, and no zero or repeated entry."""
    if isinstance(value, pd.DataFrame):
        value = _from_table(name, value)
    if not scipy.sparse.issparse(value):
        whole = type(value) is np.ndarray and value.dtype.kind in "biu"
        value = value if whole else as_floats(name, value)
    if value.ndim != 2 or 0 in value.shape:
        raise ValueError(
            f"{name} must have a row for each item and a column for each word, "
            f"but its shape is {value.shape}."
        )
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold counts, but its dtype is {value.dtype}.")
    if value.dtype.itemsize < 4:  # Repeated entries are summed, which must not overflow.
        value = value.astype(np.float32 if value.dtype.kind == "f" else np.int32)
    matrix = scipy.sparse.csr_array(value, copy=True)
    matrix.check_format(full_check=True)
    matrix.sum_duplicates()
    wrong = ~(matrix.data >= 0)
    if matrix.dtype.kind == "f":
        wrong |= np.isinf(matrix.data) | (matrix.data != np.floor(matrix.data))
    if wrong.any():
        entry = wrong.argmax()
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise ValueError(
            f"{name} must hold counts, which are whole and not negative, but row {row}, column "
            f"{matrix.indices[entry]} is {matrix.data[entry]}. Pass raw counts rather than weights "
            "such as TF-IDF, with zero for an absent word."
        )
    matrix.eliminate_zeros()
    if matrix.data.sum(dtype=float) > _LARGEST:
        totals = matrix.astype(float).sum(axis=0)
        if totals.max() > _LARGEST:
            raise ValueError(
                f"Column {totals.argmax()} of {name} adds up to {totals.max():.0f}, above the "
                f"limit of {_LARGEST}. Drop that column or thin the counts."
            )
    matrix.data = matrix.data.astype(np.int32, copy=False)
    if max(matrix.nnz, *matrix.shape) <= _LARGEST:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def _from_table(name: str, table: pd.DataFrame) -> Any:
    kinds = list(table.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) for kind in kinds):
        # ``from_spmatrix`` marks the absent entries of a float matrix as NaN.
        if all(pd.isna(kind.fill_value) or kind.fill_value == 0 for kind in kinds):
            return table.sparse.to_coo()
    return as_floats(name, table)
