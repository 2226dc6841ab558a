"""What the likelihoods of a dense table share: its checks, and parameters for each column."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Constant, Variable

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.likelihoods._base import (
    CollapsedDistribution,
    CollapsedRV,
    Observations,
    check_labels,
    collapsed_rv,
    static_shape,
)


class ColumnsRV(CollapsedRV):
    """Data of shape ``(n,)`` or ``(n, d)``."""

    __props__ = (*CollapsedRV.__props__, "data_shape")
    can_forbid = False
    describes_rows = True
    #: The signature of the inputs.
    inputs: ClassVar[str]
    #: The parameters that must be above zero.
    positive: ClassVar[tuple[str, ...]]
    #: Turns what the user observed into an array, or says what is wrong with it.
    check_data: Callable[..., np.ndarray]
    #: Turns the checked table into what the steps read.
    index_data: Callable[[np.ndarray], Observations]
    #: Gives the logp and its gradients from the parameters, the table and the labels.
    log_marginal: Callable[..., tuple]

    def __init__(self, data_shape: tuple[int, ...], **kwargs: Any) -> None:
        kwargs["signature"] = self.inputs + ("->(n)" if len(data_shape) == 1 else "->(n,d)")
        super().__init__(**kwargs)
        self.data_shape = data_shape

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple:
        return self.data_shape

    def observations(self, observed: np.ndarray, *params: np.ndarray) -> Observations:
        return self.index_data(self.check_data(self.table(observed)))

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        logp = call_with_gradient(self.log_marginal, params, [self.table(value), z])
        named = dict(zip(self.argument_names[1:], params, strict=True))
        rules = {f"{name} > 0": named[name] > 0 for name in self.positive}
        return check_parameters(logp, *rules.values(), msg=", ".join(rules))

    def with_rows(self, observed: np.ndarray, new: Any, *params: np.ndarray) -> tuple:
        rows, op = self.check_data(new), copy.copy(self)
        if rows[0].size != observed[0].size:
            raise ValueError(
                f"it needs a row of {observed[0].size} columns for each item, but has shape "
                f"{rows.shape}."
            )
        op.data_shape = (len(rows), *self.data_shape[1:])
        op.observations(rows := rows.reshape(op.data_shape), *params)
        op.data_shape = (len(observed) + len(rows), *self.data_shape[1:])
        return op, np.concatenate([observed, rows]), []

    def table(self, value: Any) -> Any:
        """Return the data, as an array or a graph, with one row for each item."""
        if isinstance(value, Variable):
            return pt.specify_shape(value, self.data_shape).reshape((self.data_shape[0], -1))
        if value.shape != self.data_shape:
            raise ValueError(
                f"The data of a {self.name} variable had shape {self.data_shape}, and now have "
                f"shape {value.shape}. Build a new model for data of another shape."
            )
        return value.reshape(len(value), -1)


class ColumnsDistribution(CollapsedDistribution):
    """Checks ``observed`` with the Op's ``check_data`` before PyMC sees it."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None:
            data = cls.rv_type.check_data(observed)
            kwargs.setdefault("shape", data.shape)
            if tuple(np.atleast_1d(kwargs["shape"])) != data.shape:
                raise ValueError(f"shape is {kwargs['shape']}, but observed is {data.shape}.")
            # As a constant, missing cells stay as they are instead of being imputed.
            observed = observed if isinstance(observed, Variable) else pt.constant(data)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


def read_table(observed: Any, name: str = "observed") -> np.ndarray:
    """Copy ``observed`` into a float array of one or two dimensions, with NaN for missing cells."""
    if isinstance(observed, Variable):
        observed = extract_obs_data(observed)
    if scipy.sparse.issparse(observed):
        raise ValueError(f"{name} is sparse. Use CollapsedMultinomial for sparse counts.")
    if isinstance(observed, pd.DataFrame | pd.Series):
        observed = np.where(observed.isna(), np.nan, observed.astype(object))
    elif np.ma.isMaskedArray(observed):
        observed = np.ma.filled(observed.astype(np.float64), np.nan)
    table = as_floats(name, observed).copy()
    if table.ndim not in (1, 2) or table.size == 0:
        raise ValueError(
            f"{name} must have shape (n,) or (n, columns) and not be empty, but it has shape "
            f"{table.shape}."
        )
    return table


def refuse_cells(table: np.ndarray, wrong: np.ndarray, rule: str, name: str = "observed") -> None:
    """Raise a ValueError that names the first wrong cell, if there is one."""
    if wrong.any():
        at = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name} must hold {rule}, but {name}{at} is {table[tuple(at)]:g}.")


def read_shape(z: Any, shape: Any, default: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """Return the checked labels and the data's shape; ``default`` is that of a row."""
    if shape is None:
        z, n = check_labels(z)
        return z, (n, *default)
    lengths = shape if isinstance(shape, tuple | list) else [shape]
    shape = tuple(int(pt.as_tensor(length).eval(mode="FAST_COMPILE")) for length in lengths)
    if len(shape) not in (1, 2):
        raise ValueError(f"shape must be (n,) or (n, columns), but it is {shape}.")
    return check_labels(z, shape[0])[0], shape


def read_parameter(name: str, value: Any, *, positive: bool = True) -> Any:
    """Return a parameter as a float64 graph, and check it now if it is constant."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Variable) for entry in value):
        value = pt.as_tensor_variable(value)
    if isinstance(value, Variable) and not isinstance(value, Constant):
        return value.astype("float64")
    array = as_floats(name, value.data if isinstance(value, Constant) else value)
    wrong = ~np.isfinite(array) | (positive & (array <= 0))
    if wrong.any():
        rule = "positive and finite" if positive else "finite"
        raise ValueError(f"{name} must be {rule}, but it holds {array[wrong].flat[0]:g}.")
    return pt.constant(array.copy())


def broadcast(parameter: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast a parameter, keeping a constant one constant."""
    if isinstance(parameter, Constant):
        return pt.constant(np.broadcast_to(parameter.data, shape).copy())
    return pt.broadcast_to(pt.specify_shape(parameter, static_shape(parameter)), shape)


def columns_rv(kind: type[ColumnsRV], z: Any, *given: Any, shape: Any = None, **kwargs: Any) -> Any:
    """Apply an Op whose parameters are each a scalar, or a vector with an entry for each column."""
    params = {
        name: read_parameter(name, value, positive=name in kind.positive)
        for name, value in zip(kind.argument_names[1:], given, strict=True)
    }
    shapes = {name: static_shape(param) for name, param in params.items()}
    z, shape = read_shape(z, shape, max(shapes.values())[:1])
    columns = shape[1:] or (1,)
    for name, found in shapes.items():
        if found not in ((), (1,), columns):
            raise ValueError(
                f"{name} must be a scalar or have shape {columns}, one value for each column, "
                f"but it has shape {found}."
            )
    vectors = [broadcast(param, columns) for param in params.values()]
    return collapsed_rv(kind(shape), z, vectors, **kwargs)


def sum_by_cluster(labels: np.ndarray, count: int, table: np.ndarray) -> np.ndarray:
    """Add up the rows of each of ``count`` clusters."""
    return np.column_stack([np.bincount(labels, column, count) for column in table.T])
