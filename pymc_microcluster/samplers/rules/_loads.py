"""Items' weights and the bounds on each cluster's total, which is called its load.

Weights are held as integers on a fine grid. Loads then add up exactly in any order, so whether
labels are legal never depends on the moves that led to them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import as_floats, name_some
from pymc_microcluster.samplers.rules._links import name_rows

#: All weights together come to between ``2**(_BITS - 1)`` and ``2**_BITS`` steps of the grid.
_BITS = 60
#: A load may pass a bound by this share of the total weight, so that 0.1 + 0.2 fits into 0.3.
_ROUNDING = 1e-14


class Loads(NamedTuple):
    """Each item's weight and each cluster's least and greatest load, in multiples of ``step``."""

    weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    step: float

    def of(self, labels: np.ndarray) -> np.ndarray:
        """Return each cluster's load."""
        return sum_by(labels, self.weights, len(self.lower))

    def broken_by(self, labels: np.ndarray) -> np.ndarray:
        """Return the clusters whose load is outside its bounds."""
        loads = self.of(labels)
        return np.flatnonzero((loads < self.lower) | (loads > self.upper))

    def after(self, count: int) -> "Loads":
        """Keep ``count`` items. The others are one for each cluster, and use up its room."""
        held = self.weights[count:]
        return Loads(
            self.weights[:count], np.maximum(self.lower - held, 0), self.upper - held, self.step
        )

    def show(self, load: Any) -> str:
        """Write a load in the user's units."""
        return f"{round(load * self.step, 12 - math.ceil(math.log10(self.step * 2**_BITS))):.10g}"


def no_loads(n: int, k: int) -> Loads:
    """Return weights of zero, which meet their bounds under any labels."""
    return Loads(np.zeros(n, np.int64), np.zeros(k, np.int64), np.zeros(k, np.int64), 1.0)


def sum_by(owners: np.ndarray, values: np.ndarray, n_owners: int) -> np.ndarray:
    """Add up integers exactly, which ``numpy.bincount`` does not."""
    sums = np.zeros(n_owners, np.int64)
    np.add.at(sums, owners, values)
    return sums


def check_weights(name: str, value: Any, rows: int | pd.Index) -> np.ndarray:
    """Return one finite weight of at least zero for each item."""
    n = len(rows) if isinstance(rows, pd.Index) else rows
    weights = as_floats(name, value)
    if weights.shape != (n,):
        raise ValueError(f"{name} has shape {weights.shape}. Give {n} numbers, one for each item.")
    if (wrong := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        raise ValueError(
            f"{name} must be finite and at least 0, but is {weights[wrong[0]]:g} for "
            f"{name_rows(rows, wrong)}. Use 0 for what takes up no room."
        )
    return weights


def check_loads(weights: np.ndarray, k: int, min_size: Any, max_size: Any) -> Loads:
    """Check that ``k`` clusters within the bounds could hold the total of checked ``weights``."""
    total = math.fsum(weights)
    if not 1e-280 < total < 1e280:
        raise ValueError(f"The weights add up to {total:g}. Give weights of an ordinary size.")
    lower = _check_bound("min_size", 0 if min_size is None else min_size, k)
    upper = _check_bound("max_size", np.inf if max_size is None else max_size, k)
    if (crossed := np.flatnonzero(lower > upper)).size:
        where = "" if crossed.size == k else f" at {name_some('position', crossed)}"
        raise ValueError(
            f"min_size is above max_size{where} ({lower[crossed[0]]:g} > {upper[crossed[0]]:g}). "
            "Lower min_size or raise max_size."
        )
    for name, bound, sign in (("max_size", upper, 1), ("min_size", lower, -1)):
        if sign * (total - bound.sum()) > _ROUNDING * total:
            raise ValueError(
                f"The weights add up to {total:.10g}, but {name} comes to {bound.sum():.10g} over "
                f"the {k} groups. With weights, it bounds a group's total weight, which is "
                f"{total / k:.10g} on average. {'Raise' if sign > 0 else 'Lower'} {name}."
            )
    step = 2.0 ** (math.frexp(total)[1] - _BITS)
    margin = int(_ROUNDING * total / step) + len(weights)
    least, most = (np.rint(np.minimum(b, total) / step).astype(np.int64) for b in (lower, upper))
    grid = np.rint(weights / step).astype(np.int64)
    return Loads(grid, np.maximum(least - margin, 0), most + margin, step)


def whole_bounds(min_size: Any, max_size: Any) -> tuple[Any, Any]:
    """Turn checked bounds on weights of one into bounds on the number of items."""
    lower = None if min_size is None else np.ceil(min_size)
    return lower, None if max_size is None else np.floor(max_size)


def _check_bound(name: str, value: Any, k: int) -> np.ndarray:
    bound = as_floats(name, value)
    if bound.shape not in ((), (k,)) or np.asarray(value).dtype.kind in "bSU":
        raise ValueError(f"{name} must be one number or {k} of them, but it is {value!r}.")
    if not (bound >= 0).all() or (name == "min_size" and np.isinf(bound).any()):
        raise ValueError(f"{name} must be a number of at least 0 or None, but it is {value!r}.")
    return np.broadcast_to(bound, (k,))
