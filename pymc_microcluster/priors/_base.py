"""What every prior over a label vector tells the step methods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims

from pymc_microcluster._pymc._ops import random_variable
from pymc_microcluster._runtime._checks import check_count


class LabelTables(NamedTuple):
    """A prior's weights, as PyTensor variables or, once evaluated, as arrays.

    Up to a constant, a label vector ``z`` with sizes ``s`` and ``K`` non-empty clusters has the
    log-probability ``log_v[K] + Σ_c log_w[c, s_c] + Σ_i log_item[i, z_i]``. Under an exchangeable
    prior that is the log-probability of its *partition*, whose clusters then take distinct labels
    uniformly, which adds ``log((n_labels - K)! / n_labels!)``.

    Attributes
    ----------
    log_v
        ``(min(n, n_labels) + 1,)``.
    log_w
        ``(1, width)`` under an exchangeable prior, with zero in column 0, and otherwise
        ``(n_labels, width)``. Sizes of ``width`` and above are impossible.
    log_item
        ``(n, n_labels)``, or None where the prior treats all items alike.
    """

    log_v: Any
    log_w: Any
    log_item: Any = None


class LabelPrior:
    """Mixin for the Op of a random vector of ``n`` labels in ``0..n_labels-1``."""

    n: int
    n_labels: int
    #: Whether renaming the clusters leaves the probability unchanged.
    exchangeable: bool

    def tables(self, node: Any) -> LabelTables:
        """Return the prior's weights as a graph over the inputs of this Op's ``node``."""
        raise NotImplementedError


def count_items(n: Any, shape: Any) -> int:
    """Return the checked ``n``, or without one the last length of ``shape``."""
    if n is not None:
        return check_count("n", n)
    if not (shape := convert_shape(shape)):
        raise ValueError("The number of items is unknown. Give n, or dims, shape or observed.")
    return check_count("n", _last_length(shape))


def with_length(args: tuple, kwargs: dict[str, Any], dims: Any, observed: Any) -> dict[str, Any]:
    """Add the ``n`` that ``dims`` or ``observed`` imply to a prior's arguments, if they lack it."""
    if args or kwargs.get("n") is not None or kwargs.get("shape") is not None:
        return kwargs
    if dims is not None:
        shape = shape_from_dims(convert_dims(dims), pm.modelcontext(None))
    else:
        shape = tuple(observed.shape if hasattr(observed, "shape") else np.shape(observed))
    return kwargs | {"n": count_items(None, shape)}


def _last_length(shape: Any) -> int:
    return int(pt.as_tensor(shape[-1]).eval(mode="FAST_COMPILE"))


def label_rv(op: Any, params: Sequence[Any], *, shape: Any = None, **kwargs: Any) -> Any:
    """Apply a prior's Op, if its ``dtype`` holds the labels and ``shape`` agrees with ``n``."""
    if np.dtype(op.dtype).kind != "i" or np.iinfo(op.dtype).max < op.n_labels - 1:
        raise ValueError(
            f"dtype {op.dtype} cannot hold the labels 0..{op.n_labels - 1}. "
            "Use a signed integer type that can, such as int32."
        )
    if shape := convert_shape(shape):
        length = _last_length(shape)
        if length != op.n:
            raise ValueError(
                f"n is {op.n}, but dims, shape or observed give {length} items. Make them agree."
            )
    return random_variable(op, params, shape=shape, **kwargs)


def check_not_resized(model: pm.Model, rv: Any) -> None:
    """Raise if ``pm.set_data`` has changed the length of the dimension that labels run over."""
    for dim in model.named_vars_to_dims.get(rv.name, ()):
        if dim is not None and (length := _last_length([model.dim_lengths[dim]])) != rv.owner.op.n:
            raise ValueError(
                f"{rv.name} has {rv.owner.op.n} labels, but its dimension {dim!r} now has length "
                f"{length}. A prior's number of items is fixed when it is made, so build a new "
                "model for the new data. To place new rows, use pmc.predict_clusters."
            )


def check_one_vector(name: str, rv: Any, dims: Any) -> None:
    """Raise unless ``rv`` is a single vector of labels, as a model's step methods need."""
    if rv.ndim != 1 or len(convert_dims(dims) or ()) > 1:
        raise ValueError(
            f"{name} must be one vector of n labels, with at most one dim. "
            "Make a separate variable for each vector."
        )
