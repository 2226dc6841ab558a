"""Reading a user's labels, which may be any ids."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable


def label_array(what: str, labels: Any) -> np.ndarray:
    """Return the ids as an array of at least one dimension, with none missing."""
    if isinstance(labels, Variable):
        raise TypeError(f"{what} must be an array of ids, not a tensor. Use pm.logp for a tensor.")
    array = np.asarray(labels)
    if array.dtype.kind in "US" and not isinstance(labels, np.ndarray):
        array = np.asarray(labels, dtype=object)  # NumPy would turn 1 and NaN into "1" and "nan".
    if not array.ndim or not array.size:
        raise ValueError(f"{what} must hold one id for each item, but has shape {array.shape}.")
    if missing := int((pd.isna(array) | np.ma.getmask(labels)).sum()):
        raise ValueError(
            f"{what} has {missing} missing ids. Drop those items, or give each an id of its own."
        )
    return array


def cluster_codes(what: str, labels: Any) -> np.ndarray:
    """Number the clusters of one vector of ids by first appearance."""
    array = label_array(what, labels)
    if array.ndim != 1:
        raise ValueError(f"{what} must be one vector of ids, but has shape {array.shape}.")
    return pd.factorize(array)[0]


def are_labels(array: np.ndarray, n_labels: int) -> bool:
    """Whether the ids are already whole numbers in ``0..n_labels-1``."""
    whole = array.dtype.kind in "iub" or (
        array.dtype.kind == "f" and (array == array.round()).all()
    )
    return bool(whole and array.min() >= 0 and array.max() < n_labels)


def size_histogram(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cluster sizes that occur, and how many clusters of each every vector has."""
    rows = [np.bincount(np.bincount(row)) for row in codes.reshape(-1, codes.shape[-1])]
    counts = np.zeros((len(rows), max(map(len, rows), default=1)), np.int64)
    for padded, row in zip(counts, rows, strict=True):
        padded[: len(row)] = row
    sizes = np.flatnonzero(counts[:, 1:].any(axis=0)) + 1
    return sizes, counts[:, sizes].reshape(*codes.shape[:-1], len(sizes))
