"""The strata of a size-constrained prior, and the bounds within each.

A *cell* is one cluster's part of one stratum, numbered ``stratum * k + cluster``. Bounds and tables
of size weights have a row for each cell. Without ``strata`` all items are in one stratum.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_microcluster._pymc._ops import call_numpy
from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.priors._evaluate import evaluate, is_fixed
from pymc_microcluster.samplers.assignment._bounds import check_bounds


class Strata:
    """Each item's stratum. Equal ones compare equal, so they can be a property of an Op."""

    def __init__(self, strata: Any, n: int, k: int) -> None:
        self.k, self.codes, self.names = k, np.zeros(n, np.int64), None
        if isinstance(strata, Variable):
            raise TypeError("strata must be a constant array, not a random variable or pm.Data.")
        if strata is not None:
            if np.shape(strata) != (n,):
                raise ValueError(
                    f"strata has shape {np.shape(strata)}. Give one code for each of the {n} items."
                )
            self.codes, self.names = pd.factorize(pd.Series(strata), sort=True)
            if (missing := np.flatnonzero(self.codes < 0)).size:
                raise ValueError(
                    f"strata is missing for {name_some('item', missing)}. Give them a stratum."
                )
        ends = np.bincount(self.codes).cumsum()
        self.members = np.split(np.argsort(self.codes, kind="stable"), ends[:-1])
        self._key = f"Strata({k}, {hashlib.sha256(self.codes.tobytes()).hexdigest()})"

    def __len__(self) -> int:
        return len(self.members)

    def __eq__(self, other: object) -> bool:
        return repr(other) == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return self._key

    def cells(self, labels: Any, items: Any = slice(None)) -> Any:
        """Return the cells of the items that have these labels, which may be a graph."""
        return labels + self.k * self.codes[items] if len(self) > 1 else labels

    def name_cell(self, cell: int) -> str:
        """Name a cell for a message."""
        where = "" if self.names is None else f" of stratum {self.names[cell // self.k]}"
        return f"{cell % self.k}{where}"

    def each(self, function: Callable[..., Any], *by_cell: np.ndarray) -> list[Any]:
        """Call ``function(items, *rows)`` for each stratum, and name the one that raises."""
        results = []
        for at, items in enumerate(self.members):
            try:
                results.append(function(items, *(x[at * self.k :][: self.k] for x in by_cell)))
            except ValueError as error:
                if self.names is None:
                    raise
                raise ValueError(f"In stratum {self.names[at]}: {error}") from None
        return results

    def by_item(self, parts: Any) -> np.ndarray:
        """Join the strata's rows in the order of the items."""
        joined = np.concatenate(parts)
        joined[np.concatenate(self.members)] = joined.copy()
        return joined

    def read_bounds(self, min_size: Any, max_size: Any) -> Any:
        """Return the checked ``(cells, 2)`` bounds, as a graph if they read ``pm.Data``."""
        given = [
            self._aligned("min_size", min_size, 0),
            self._aligned("max_size", max_size, np.inf),
        ]
        if not any(isinstance(bound, Variable) for bound in given):
            return _check_bounds(*given, strata=self)[0]
        given = [pt.as_tensor_variable(bound) for bound in given]
        if not is_fixed(given):
            raise ValueError(
                "min_size and max_size must be constants or pm.Data, not random. For a random "
                "preference among sizes, use size_log_weights."
            )
        kind = pt.TensorType("int64", _check_bounds(*evaluate(given), strata=self)[0].shape)
        return call_numpy(_check_bounds, given, [kind], strata=self)[0]

    def _aligned(self, name: str, bound: Any, free: float) -> Any:
        """Put a table's rows in the order of the strata that its index names."""
        if isinstance(bound, list | tuple) and any(isinstance(x, Variable) for x in bound):
            return pt.as_tensor_variable(bound)
        if self.names is None or not isinstance(bound, pd.DataFrame | pd.Series):
            return free if bound is None else bound
        if self.names.isin(bound.index).all():
            if bound.ndim == 2 or not isinstance(bound.index, pd.RangeIndex):
                return pd.DataFrame(bound).loc[self.names].to_numpy()
        elif bound.ndim == 2 and not isinstance(bound.index, pd.RangeIndex):
            absent = name_some("stratum", self.names.difference(bound.index)[:1])
            raise ValueError(f"The index of {name} lacks {absent}. Give it a row for each.")
        return bound.to_numpy()


def _check_bounds(min_size: Any, max_size: Any, *, strata: Strata) -> tuple[np.ndarray]:
    shape, rows = (len(strata), strata.k), []
    for name, bound in (("min_size", min_size), ("max_size", max_size)):
        given = np.shape(np.asarray(bound, object))
        if strata.names is not None and given not in ((), shape[1:], shape, (shape[0], 1)):
            raise ValueError(
                f"{name} has shape {given}, but there are {shape[0]} strata and {shape[1]} "
                f"clusters. Give one number, one for each cluster, or shape {shape} or "
                f"({shape[0]}, 1) with the strata in sorted order."
            )
        by_stratum = strata.names is not None and len(given) == 2
        rows.append(np.broadcast_to(bound, shape) if by_stratum else [bound] * shape[0])

    def check(items: np.ndarray) -> np.ndarray:
        own = (bound[strata.codes[items[0]]] for bound in rows)
        return np.column_stack(check_bounds(len(items), strata.k, *own))

    return (np.concatenate(strata.each(check)),)
