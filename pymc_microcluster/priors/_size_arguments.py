"""Checking the arguments of ``SizeConstrainedCategorical``, and labels against its constraints."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise

from pymc_microcluster._runtime._checks import as_floats, name_some
from pymc_microcluster.priors._evaluate import evaluate
from pymc_microcluster.priors._labels import are_labels
from pymc_microcluster.priors._partly_observed import KnownLabels
from pymc_microcluster.priors._strata import Strata
from pymc_microcluster.samplers.assignment._bounds import check_sizes


def check_legal(what: str, value: Any, rv: Any) -> None:
    """Raise unless ``value`` is a label vector that the constant constraints of ``rv`` allow."""
    op = rv.owner.op
    labels, way_out = as_floats(what, value), "Leave it out to get a legal one."
    if labels.shape != (op.n,):
        raise ValueError(f"{what} has shape {labels.shape}, but n is {op.n}. {way_out}")
    if (wrong := np.flatnonzero(~np.isin(labels, np.arange(op.n_labels)))).size:
        raise ValueError(
            f"{what} must hold whole numbers in 0..{op.n_labels - 1}, but has "
            f"{labels[wrong[0]]:g} for {name_some('item', wrong)}. {way_out}"
        )
    labels = labels.astype(np.int64)
    (lower, upper), name = op.bounds(rv.owner).T, op.strata.name_cell
    sizes = np.bincount(op.strata.cells(labels), minlength=len(lower))
    if (wrong := np.flatnonzero((sizes < lower) | (sizes > upper))).size:
        c, broken = wrong[0], name_some("cluster", np.unique(wrong % op.n_labels))
        raise ValueError(
            f"{what} breaks the bounds of {broken}: cluster {name(c)} has {sizes[c]} items, "
            f"outside {lower[c]} to {upper[c]}. {way_out}"
        )
    if op.item_weights is not None and (fault := op.item_weights.fault(labels)):
        raise ValueError(f"{what} {fault}. {way_out}")
    _, size_table, log_item, _ = op.dist_params(rv.owner)
    if isinstance(size_table, Constant):
        wrong = np.flatnonzero(np.isinf(size_table.data[np.arange(len(sizes)), sizes]))
        if wrong.size:
            raise ValueError(
                f"{what} gives cluster {name(wrong[0])} the size {sizes[wrong[0]]}, which "
                f"size_log_weights rules out. {way_out}"
            )
    if has_rows(log_item) and isinstance(log_item, Constant):
        wrong = np.flatnonzero(np.isinf(log_item.data[np.arange(op.n), labels]))
        if wrong.size:
            raise ValueError(f"{what} puts {name_some('item', wrong)} where p is zero. {way_out}")


def check_known(what: str, known: KnownLabels, rv: Any) -> None:
    """Raise unless the labels that are known fit within the bounds of ``rv``."""
    op = rv.owner.op
    if len(known.ids) and not are_labels(known.ids, op.n_labels):
        raise ValueError(f"{what} must hold whole numbers in 0..{op.n_labels - 1}, or NaN.")
    upper = op.bounds(rv.owner)[:, 1]
    cells = op.strata.cells(known.ids.astype(np.int64), known.items)
    sizes = np.bincount(cells, minlength=len(upper))
    if (full := np.flatnonzero(sizes > upper)).size:
        raise ValueError(
            f"{what} puts {sizes[full[0]]} items in cluster {op.strata.name_cell(full[0])}, which "
            f"holds at most {upper[full[0]]}. Raise max_size."
        )


def constant_or_graph(name: str, value: Any) -> Any:
    """Return an argument as an array if it is constant, and otherwise as a tensor."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Variable) for entry in value):
        value = pt.as_tensor_variable(value)
    if isinstance(value, Variable):
        if not all(isinstance(leaf, Constant) for leaf in graph_inputs([value])):
            return value
        value = value.eval(mode="FAST_COMPILE")
    return None if value is None else as_floats(name, value).copy()


def read_weights(p: Any, logit_p: Any, n: int, k: int) -> tuple[Any, Any]:
    """Return the weights of the clusters, and the log-weights of the items (none: zero rows)."""
    if p is not None and logit_p is not None:
        raise ValueError("p and logit_p give the same weights in two ways. Leave one of them out.")
    name, given = ("p", np.ones(k) if p is None else p) if logit_p is None else ("logit_p", logit_p)
    given = _check_weights(name, constant_or_graph(name, given), n, k)
    if isinstance(given, Variable):
        if given.ndim == 1:
            return given if name == "p" else pt.special.softmax(given, axis=0), np.zeros((0, k))
        if name == "p":  # The inner switch keeps the gradient finite at a zero.
            is_zero = pt.eq(given, 0)
            given = pt.switch(is_zero, -np.inf, pt.log(pt.switch(is_zero, 1.0, given)))
        return np.ones(k), given
    if given.ndim == 1:
        return given if name == "p" else np.exp(given - given.max()), np.zeros((0, k))
    if name == "logit_p":
        return np.ones(k), given - np.logaddexp.reduce(given, axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.ones(k), np.log(given / given.sum(axis=1, keepdims=True))


def _check_weights(name: str, given: Any, n: int, k: int) -> Any:
    shape, wanted = given.shape, (n, k)[-given.ndim :]
    if isinstance(given, Variable):
        try:
            shape = given.type.shape
            shape = (
                tuple(given.shape.eval(mode="FAST_COMPILE").tolist()) if None in shape else shape
            )
        except MissingInputError:
            shape = wanted if given.ndim in (1, 2) else shape
    if shape != wanted:
        raise ValueError(
            f"{name} has shape {shape}. Give shape ({k},), or ({n}, {k}) for each item."
        )
    if isinstance(given, Variable):
        if given.type.shape != shape:
            resized = (
                f"{name} no longer has shape {shape}. A prior's numbers of items and clusters are "
                "fixed when it is made, so build a new model for the new data."
            )
            given = CheckAndRaise(ValueError, resized)(given, pt.eq(given.shape, shape).all())
        return pt.specify_shape(given, shape)
    least, zero, rule = (
        (0, "zero", "and at least 0") if name == "p" else (-np.inf, "-inf", "or -inf")
    )
    if (wrong := np.argwhere(~((given < np.inf) & (given >= least)))).size:
        at = tuple(wrong[0].tolist())
        raise ValueError(f"{name} must be finite {rule}, but {name}{list(at)} is {given[at]}.")
    if (empty := np.flatnonzero(~np.atleast_2d(given > least).any(axis=1))).size:
        who = name_some("item", empty) if given.ndim == 2 else "all items"
        raise ValueError(
            f"{name} is {zero} in every cluster for {who}. Allow at least one cluster."
        )
    return given


def make_size_table(bounds: Any, weights: Any, strata: Strata) -> Any:
    """Return each cell's log-weights of the sizes: ``weights`` within its bounds, else -inf."""
    n, k = len(strata.codes), strata.k
    if weights is not None:
        shape = weights.type.shape if isinstance(weights, Variable) else weights.shape
        wanted = (k, n + 1)[-weights.ndim :]
        if len(shape) != len(wanted) or any(
            a not in (None, b) for a, b in zip(shape, wanted, strict=True)
        ):
            raise ValueError(
                f"size_log_weights has shape {shape}. Give one weight for each size from 0 to "
                f"{n}: shape ({n + 1},), or ({k}, {n + 1}) for a row per cluster."
            )
    if isinstance(bounds, Variable) and isinstance(weights, np.ndarray):
        make_size_table(evaluate([bounds])[0], weights, strata)  # This checks the weights.
    if isinstance(bounds, Variable) or isinstance(weights, Variable):
        size = (pt if isinstance(bounds, Variable) else np).arange(bounds.max() + 1)
        inside = (bounds[:, :1] <= size) & (size <= bounds[:, 1:])
        if weights is None:
            return pt.switch(inside, np.float64(0), -np.inf)
        weights = pt.specify_shape(weights, wanted)[..., : size.shape[0]]
        rows = weights if weights.ndim == 1 else weights[np.arange(len(strata) * k) % k]
        return pt.switch(inside, rows, -np.inf)

    def check(items: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        own = None if weights is None else weights[..., : len(items) + 1]
        return check_sizes(len(items), k, bounds[:, 0], bounds[:, 1], own).log_weights

    tables = strata.each(check, bounds)
    table = np.full((len(tables), k, max(part.shape[1] for part in tables)), -np.inf)
    for rows, part in zip(table, tables, strict=True):
        rows[:, : part.shape[1]] = part
    return np.concatenate(table)


def has_rows(log_item: Any) -> bool:
    """Tell whether a prior has weights for each item."""
    return log_item.type.shape[-2] != 0
