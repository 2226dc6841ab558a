"""Permuting the draws of a variable. An axis is counted from zero after the chain and the draw."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Axes = tuple[int, ...]
#: In place of axes, this says that a variable's values are labels.
LABELS: Axes = (-1,)


def sample_dims(variable: Any) -> list[str]:
    """Return the dimensions that run over draws."""
    return [dim for dim in ("chain", "draw", "sample") if dim in variable.dims]


def permute_parameters(posterior: Any, axes: Mapping[str, Axes], permutations: np.ndarray) -> None:
    """In each draw ``t``, give cluster ``permutations[t, j]`` the values that ``j`` had."""
    for name in axes:
        values = permuted(by_draw(posterior[name]), axes[name], permutations)
        posterior[name] = with_draws(posterior[name], values)


def permuted(values: np.ndarray, axes: Axes, permutations: np.ndarray) -> np.ndarray:
    """Return the draws of one variable, permuted along ``axes`` or as labels."""
    if axes != LABELS:
        return take(values, axes, np.argsort(permutations, axis=1))
    labels = np.take_along_axis(permutations, values.reshape(len(values), -1), axis=1)
    return labels.reshape(values.shape).astype(values.dtype)


def with_draws(variable: Any, values: np.ndarray) -> Any:
    """Copy a variable with other values, which are laid out as :func:`by_draw` returns them."""
    ordered = variable.transpose(*sample_dims(variable), ...)
    return ordered.copy(data=values.reshape(ordered.shape)).transpose(*variable.dims)


def subsets(axes: Iterable[int]) -> list[Axes]:
    """List the sets of one or more of ``axes``, the smallest first."""
    axes = list(axes)
    return [some for size in range(len(axes)) for some in itertools.combinations(axes, size + 1)]


def by_draw(variable: Any) -> np.ndarray:
    """Return the values with all draws on the first axis."""
    leading = variable.get_axis_num(sample_dims(variable))
    values = np.moveaxis(variable.to_numpy(), leading, range(len(leading)))
    return values.reshape(-1, *values.shape[len(leading) :])


def take(values: np.ndarray, axes: Axes, sources: np.ndarray) -> np.ndarray:
    """Pick the entries ``sources[t]`` of draw ``t`` along each of ``axes``."""
    for axis in axes:
        others = tuple(other for other in range(1, values.ndim) if other != axis + 1)
        values = np.take_along_axis(values, np.expand_dims(sources, others), axis=axis + 1)
    return values
