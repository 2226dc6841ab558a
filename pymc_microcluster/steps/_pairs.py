"""The list of pairs of items on which moves concentrate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.numerics.neighbours._pairs import pack


def check_pairs(pairs: Any, weights: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's pairs and their weights, scaled to a largest of one."""
    if isinstance(pairs, str):
        if pairs != "uniform":
            raise ValueError(f'pairs must be None, "uniform" or an array, but it is {pairs!r}.')
        pairs = []
    values = as_floats("pairs", list(pairs) if isinstance(pairs, set | frozenset | zip) else pairs)
    values = values.reshape(0, 2) if values.size == 0 else values
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"pairs must have shape (m, 2), but it has shape {values.shape}.")
    wrong = ~((values >= 0) & (values < n) & (values == np.floor(values))).all(axis=1)
    if wrong.any():
        raise ValueError(
            f"pairs must hold positions of items, whole numbers in 0..{n - 1}, but row "
            f"{wrong.argmax()} is {values[wrong.argmax()].tolist()}."
        )
    weights = np.ones(len(values)) if weights is None else as_floats("pair_weights", weights)
    if weights.shape != (len(values),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"pair_weights must be {len(values)} finite numbers of at least 0, one for each pair."
        )
    kept = weights > 0
    return _distinct(values[kept].astype(np.int64), weights[kept] / weights.max(initial=0), n)


def find_pairs(sources: Sequence[Observations], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Pool the likelihoods' similar pairs. A fixed seed gives every chain the same list."""
    found = [source.similar_pairs(np.random.default_rng(0)) for source in sources]
    pairs = np.concatenate([np.empty((0, 2), np.int64), *(pairs for pairs, _ in found)])
    return _distinct(pairs, np.concatenate([np.empty(0), *(weights for _, weights in found)]), n)


def _distinct(pairs: np.ndarray, weights: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort the pairs, drop those of an item with itself, and keep a repeat's largest weight."""
    two = pairs[:, 0] != pairs[:, 1]
    keys, position = np.unique(pack(pairs[:, 0], pairs[:, 1], n)[two], return_inverse=True)
    largest = np.zeros(len(keys))
    np.maximum.at(largest, position, weights[two])
    return np.column_stack(np.divmod(keys, n)), largest
