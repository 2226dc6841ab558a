"""Undoing label switching."""

from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster.decision._draws import (
    Draws,
    label_variable,
    positions_in,
    posterior_of,
    read_draws,
    read_labels,
)
from pymc_microcluster.decision._naming import MAX_TABLE
from pymc_microcluster.diagnostics._cluster_axes import ClusterAxes
from pymc_microcluster.diagnostics._model_axes import ModelAxes
from pymc_microcluster.diagnostics._permuting import (
    LABELS,
    permute_parameters,
    with_draws,
)
from pymc_microcluster.numerics._labels import match_labels, overlap

__all__ = ["relabel"]


def relabel(
    samples: Any,
    *,
    reference: Any = None,
    parameters: Any = None,
    dim: str | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Permute each draw's labels to agree with one reference, and the clusters' parameters too.

    Afterwards a label means the same cluster in every draw and chain, so that ``az.summary`` of
    per-cluster parameters makes sense. No partition and no likelihood changes. Clusters that a
    size-constrained model tells apart, by bounds or forbidden placements, never trade labels.

    With a model, whatever else has to be permuted is found from its logp, the result is checked
    against that, and Deterministics are computed again. Without one, the draws have to show it.

    Parameters
    ----------
    samples : array_like or trace
        What ``pm.sample`` returns, or integer labels of shape ``(draw, item)`` or
        ``(chain, draw, item)``.
    reference : array_like of shape (item,), optional
        The labels to agree with, such as those of a Bayes action. By default each item's most
        frequent label, once the draws agree with the first chain's last draw.
    parameters : list of str or dict, optional
        The variables with one value for each cluster. By default, every variable with a dimension
        as long as the number of labels. A dict also gives each variable's axes of clusters, by
        name or counted from 0 after chain and draw: ``{"mu": 0, "B": (0, 1)}`` permutes the rows
        of ``mu``, and both rows and columns of the block matrix ``B``.
    dim : str, optional
        The name of the clusters' dimension. It singles out the variables and the axis.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers. Other vectors of labels
        that index the same parameters are permuted with it.
    model : pymc.Model, optional
        The model that the trace came from. By default the one in whose ``with`` block the call
        stands, if the trace fits it and ``parameters`` is not empty.

    Returns
    -------
    same type as ``samples``
        A relabelled copy. For a workflow's result it is a copy of its trace.

    Raises
    ------
    ValueError
        If a likelihood would change, as it does when each cluster has a variable of its own.
        Also if the slopes of a ``logit_p`` cannot follow the labels, as with a baseline cluster.
        Without a model, also if it is unclear which axes run over clusters, or whether another
        vector of labels indexes them, and the trace speaks against the usual reading.

    Warns
    -----
    UserWarning
        If it takes that reading in doubt: a variable's first fitting axis runs over clusters, and
        other vectors of integers do not index it. Also if variables behind the labels' prior, such
        as the pieces of a broken stick, have to stay in the old order.
    """
    draws = read_draws(samples, var_name)
    if reference is not None:
        reference = read_labels("reference", reference, draws.n_items)
        if reference.dtype.kind != "i":
            raise ValueError("reference must hold integer labels, as the draws do.")
    group, count = posterior_of(samples), None
    if group is not None:
        var_name = label_variable(group, var_name)
        labels_only = model is None and isinstance(parameters, Sized) and not len(parameters)
        judge = None if labels_only else _judge(model, group, var_name)
        axes = ClusterAxes(group, var_name, draws, parameters, dim, judge and judge.n_labels)
        count = axes.count
    elif parameters is not None or dim is not None or model is not None:
        raise ValueError("samples holds only labels, so parameters, dim and model do not apply.")

    if count is None:
        names = draws.labels if reference is None else np.union1d(draws.labels, reference)
    else:
        names = np.arange(count)
        given = [draws.lowest, draws.highest, *([] if reference is None else np.unique(reference))]
        if min(given) < 0 or max(given) >= count:
            raise ValueError(
                f"The labels run from {min(given)} to {max(given)}, so they do not index {count} "
                f"clusters. The draws and reference must use labels from 0 to {count - 1}."
            )
    permutations = _align(draws, names, reference)
    dtype = draws.values.dtype
    if not np.array_equal(names.astype(dtype), names):
        dtype = np.dtype(np.int64)
    labels = np.empty((draws.count, draws.n_items), dtype=dtype)
    position = positions_in(names, draws.label_of_code)
    for where, rows in draws.chunks():
        labels[where] = names[np.take_along_axis(permutations[where], position[rows], axis=1)]

    if group is None:
        return (
            with_draws(samples, labels)
            if hasattr(samples, "dims")
            else labels.reshape(np.shape(samples))
        )
    copy = getattr(samples, "idata", samples).copy()
    posterior = posterior_of(copy)
    posterior[var_name] = with_draws(group[var_name], labels)
    if (permutations == np.arange(len(names))).all():
        return copy
    # Only the clusters that nearly always have members show which axes follow the labels.
    uses = np.zeros(len(names))
    for row in labels[:: len(labels) // 100 + 1]:
        uses[np.searchsorted(names, np.unique(row))] += 1
    occupied = np.flatnonzero(uses >= 0.9 * uses.max())
    settled = judge.settle(labels, permutations, axes.demanded()) if judge else {}
    settled |= axes.settle(permutations, occupied, copy, judge.names if judge else ())
    for name in (name for name in settled if settled[name] == LABELS):
        bounds = (
            read_draws(copy, name).model_bounds if group[name].ndim == group[var_name].ndim else {}
        )
        kinds = _kinds(bounds.values(), len(names))
        if (kinds[permutations] != kinds).any():
            raise ValueError(
                f"{name} shares its clusters with {var_name}, but its bounds tell apart some that "
                f'would trade labels. Pass var_name="{name}".'
            )
    permute_parameters(posterior, settled, permutations)
    if judge:
        for name in judge.derived:
            posterior[name] = with_draws(posterior[name], judge.recompute(name, posterior))
    return copy


def _judge(model: pm.Model | None, group: Any, var_name: str) -> Any:
    """Return the ``ModelAxes`` of ``model``, or of the model in context if the draws fit it."""
    if model is not None:
        if not isinstance(model, pm.Model):
            raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}.")
        return ModelAxes(model, group, var_name)
    try:
        return ModelAxes(pm.modelcontext(None), group, var_name)
    except (NotImplementedError, RuntimeError, TypeError, ValueError):
        return None


def _kinds(bounds: Iterable[np.ndarray], count: int) -> np.ndarray:
    tables = map(np.atleast_2d, bounds)
    return kinds_of([table.T for table in tables if table.shape[1] == count], count)


def kinds_of(traits: list[np.ndarray], count: int) -> np.ndarray:
    """Number ``count`` clusters so that those with equal rows in all ``traits`` are of one kind."""
    seen: dict[tuple[bytes, ...], int] = {}
    keys = (tuple(trait[cluster].tobytes() for trait in traits) for cluster in range(count))
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def _align(draws: Draws, names: np.ndarray, reference: np.ndarray | None) -> np.ndarray:
    """Return for each draw the new position in ``names`` of each of ``names``."""
    count = len(names)
    if count**2 > MAX_TABLE:
        raise ValueError(
            f"The draws have {count:,} labels, and relabel handles {int(MAX_TABLE**0.5):,}. "
            "Use coclustering or partition_stats, which need no labels."
        )
    kinds = _kinds(draws.model_bounds.values(), count)
    position = positions_in(names, draws.label_of_code)
    permutations = np.empty((draws.count, count), dtype=np.int64)
    if reference is None:
        goal, rounds = position[draws.codes(draws.length - 1)], 2
    else:
        goal, rounds = np.searchsorted(names, reference), 1
    for remaining in reversed(range(rounds)):
        votes = np.zeros((draws.n_items if remaining else 0, count), dtype=np.int32)
        for number in range(draws.count):
            labels = position[draws.codes(number)]
            table = overlap(labels, goal, count)
            # Where the items leave a choice, a cluster keeps its label.
            permutations[number] = match_labels(table + np.eye(count) / (count + 1), kinds)
            if remaining:
                votes[np.arange(draws.n_items), permutations[number][labels]] += 1
        goal = votes.argmax(axis=1)
    return permutations
