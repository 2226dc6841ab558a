"""Checking the arguments of ``SizeConstrainedCategorical``, and labels against its constraints."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pymc_microcluster._runtime._checks import as_floats, name_some
from pymc_microcluster.priors._labels import are_labels
from pymc_microcluster.priors._partly_observed import KnownLabels
from pymc_microcluster.samplers.assignment._bounds import Sizes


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
    sizes = np.bincount(labels, minlength=op.n_labels)
    if (wrong := np.flatnonzero((sizes < op.lower) | (sizes > op.upper))).size:
        c = wrong[0]
        raise ValueError(
            f"{what} breaks the bounds of {name_some('cluster', wrong)}: cluster {c} has "
            f"{sizes[c]} items, outside {op.lower[c]} to {op.upper[c]}. {way_out}"
        )
    if op.item_weights is not None and (fault := op.item_weights.fault(labels)):
        raise ValueError(f"{what} {fault}. {way_out}")
    _, size_table, log_item = op.dist_params(rv.owner)
    if isinstance(size_table, Constant):
        wrong = np.flatnonzero(np.isinf(size_table.data[np.arange(op.n_labels), sizes]))
        if wrong.size:
            raise ValueError(
                f"{what} gives cluster {wrong[0]} the size {sizes[wrong[0]]}, which "
                f"size_log_weights rules out. {way_out}"
            )
    if has_rows(log_item):
        wrong = np.flatnonzero(np.isinf(log_item.data[np.arange(op.n), labels]))
        if wrong.size:
            raise ValueError(f"{what} puts {name_some('item', wrong)} where p is zero. {way_out}")


def check_known(what: str, known: KnownLabels, op: Any) -> None:
    """Raise unless the labels that are known fit within the bounds of ``op``."""
    if len(known.ids) and not are_labels(known.ids, op.n_labels):
        raise ValueError(f"{what} must hold whole numbers in 0..{op.n_labels - 1}, or NaN.")
    sizes = np.bincount(known.ids.astype(np.int64), minlength=op.n_labels)
    if (full := np.flatnonzero(sizes > op.upper)).size:
        raise ValueError(
            f"{what} puts {sizes[full[0]]} items in cluster {full[0]}, which holds at most "
            f"{op.upper[full[0]]}. Raise max_size."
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


def check_p(p: Any, n: int, k: int) -> Any:
    """Check the weights of the clusters, or of each item in each cluster."""
    if isinstance(p, Variable):
        if p.ndim != 1 or p.type.shape[0] not in (None, k):
            raise ValueError(
                f"A p that is random or pm.Data must have shape ({k},), not {p.type.shape}. "
                "Give weights for each item as a constant array, or put them in a pm.Potential."
            )
        return pt.specify_shape(p, (k,))
    if p.shape not in ((k,), (n, k)):
        raise ValueError(f"p has shape {p.shape}. Give shape ({k},), or ({n}, {k}) for each item.")
    if (wrong := np.argwhere(~(np.isfinite(p) & (p >= 0)))).size:
        at = tuple(wrong[0].tolist())
        raise ValueError(f"p must be finite and at least 0, but p{list(at)} is {p[at]}.")
    if (empty := np.flatnonzero(~np.atleast_2d(p).any(axis=1))).size:
        who = name_some("item", empty) if p.ndim == 2 else "all items"
        raise ValueError(f"p is zero in every cluster for {who}. Allow at least one cluster.")
    return p


def add_random_weights(sizes: Sizes, weights: Any, n: int) -> Any:
    """Return the graph of the size table, which holds ``weights`` within the bounds."""
    shape = (len(sizes.lower), n + 1)[-weights.ndim :]
    fits = weights.ndim in (1, 2) and all(
        actual in (None, wanted) for actual, wanted in zip(weights.type.shape, shape, strict=True)
    )
    if not fits:
        raise ValueError(
            f"size_log_weights has shape {weights.type.shape}. Give one weight for each size from "
            f"0 to {n}: shape ({n + 1},), or ({len(sizes.lower)}, {n + 1}) for a row per cluster."
        )
    inside = np.isfinite(sizes.log_weights)
    return pt.switch(inside, pt.specify_shape(weights, shape)[..., : inside.shape[1]], -np.inf)


def has_rows(log_item: Any) -> bool:
    """Tell whether a prior has weights for each item."""
    return log_item.type.shape[-2] != 0
