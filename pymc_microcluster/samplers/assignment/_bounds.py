"""Bounds and weights on cluster sizes, and the one check of what a user gives for them."""

from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._checks import name_some


class Sizes(NamedTuple):
    """The sizes that each of ``k`` clusters may take.

    Attributes
    ----------
    lower, upper
        ``(k,)`` int64: the smallest and largest size with a finite weight, at most ``n``.
    log_weights
        ``(k, max(upper) + 1)`` float64, minus infinity outside the bounds and in any gaps.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_weights: np.ndarray


def check_sizes(
    n: int, k: int, min_size: Any, max_size: Any, size_log_weights: Any = None
) -> Sizes:
    """Check that ``k`` clusters of the given sizes can hold exactly ``n`` items.

    A bound is None (free), a whole number or one for each cluster. ``size_log_weights`` is
    ``(n + 1,)`` or ``(k, n + 1)``.
    """
    lower, upper = check_bounds(n, k, min_size, max_size)
    size = np.arange(upper.max() + 1)
    inside = (lower[:, None] <= size) & (size <= upper[:, None])
    if size_log_weights is None:
        return Sizes(lower, upper, np.where(inside, 0.0, -np.inf))

    table = np.where(inside, _check_weights(size_log_weights, n, k)[..., : size.size], -np.inf)
    possible = table > -np.inf
    empty = np.flatnonzero(~possible.any(axis=1))
    if empty.size:
        raise ValueError(
            f"size_log_weights is -inf at every size from {lower[empty[0]]} to {upper[empty[0]]} "
            f"for {name_some('cluster', empty)}. Widen the bounds or make a weight finite."
        )
    sizes = sizes_from_table(table)
    lower, upper, _ = sizes
    if not lower.sum() <= n <= upper.sum() or (has_gaps(sizes) and not _can_sum_to(n, possible)):
        raise ValueError(
            f"No {k} sizes that size_log_weights and the bounds allow add up to n = {n} (cluster 0 "
            f"may take {name_some('size', np.flatnonzero(possible[0]))}). "
            "Allow more sizes or change k."
        )
    return sizes


def check_bounds(
    n: int, k: int, min_size: Any, max_size: Any, names: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Check the bounds alone, which spares a table of ``k`` by up to ``n`` weights.

    Errors speak of groups by their ``names`` if there are any, and else of clusters by position.
    """
    if k < 1:
        raise ValueError(f"k is {k}, but there must be at least one cluster.")
    lower = _check_bound("min_size", 0 if min_size is None else min_size, k)
    upper = _check_bound("max_size", np.inf if max_size is None else max_size, k)
    crossed = np.flatnonzero(lower > upper)
    if crossed.size:
        who = name_some("cluster", crossed) if names is None else name_some("group", names[crossed])
        where = "" if crossed.size == k else f" for {who}"
        raise ValueError(
            f"min_size is above max_size{where} ({lower[crossed[0]]:.0f} > "
            f"{upper[crossed[0]]:.0f}). Lower min_size or raise max_size."
        )
    _check_room(n, lower, upper)
    return lower.astype(np.int64), np.minimum(upper, n).astype(np.int64)


def sizes_from_table(log_weights: np.ndarray) -> Sizes:
    """Read the bounds off a table of size weights that has a finite entry in every row."""
    possible = log_weights > -np.inf
    lower = possible.argmax(axis=1).astype(np.int64)
    upper = (possible.shape[1] - 1 - possible[:, ::-1].argmax(axis=1)).astype(np.int64)
    return Sizes(lower, upper, np.ascontiguousarray(log_weights[:, : upper.max() + 1]))


def has_gaps(sizes: Sizes) -> bool:
    """Tell whether some cluster may not take a size that lies between its bounds."""
    return bool(((sizes.log_weights > -np.inf).sum(axis=1) <= sizes.upper - sizes.lower).any())


def _check_bound(name: str, value: Any, k: int) -> np.ndarray:
    try:
        bound = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        bound = None
    if bound is None or np.asarray(value).dtype.kind in "bSU":
        raise ValueError(
            f"{name} must be a constant whole number or one for each cluster, but is {value!r}."
        )
    if bound.shape not in ((), (k,)):
        raise ValueError(
            f"{name} has shape {bound.shape}, but there are {k} clusters. "
            f"Give one number or {k} of them."
        )
    wrong = ~(bound >= 0) | (bound != np.floor(bound)) | (np.isinf(bound) & (name == "min_size"))
    if wrong.any():
        raise ValueError(
            f"{name} counts items, so it cannot be {bound[wrong][0]:g}. "
            "Give a whole number of at least 0, or None for no bound."
        )
    return np.broadcast_to(bound, (k,))


def _check_room(n: int, lower: np.ndarray, upper: np.ndarray) -> None:
    k, least, most = lower.size, lower.sum(), upper.sum()
    if most < n:
        if upper.min() < upper.max():
            raise ValueError(
                f"The {k} values of max_size add up to {most:.0f}, but n is {n}. "
                f"Raise them by {n - most:.0f} in all."
            )
        other_k = f" or use k={np.ceil(n / upper[0]):.0f}" if upper[0] else ""
        raise ValueError(
            f"{k} groups of at most {upper[0]:.0f} hold {most:.0f} items, but n is {n}. "
            f"Raise max_size to {-(-n // k)}{other_k}."
        )
    if least > n:
        if lower.min() < lower.max():
            raise ValueError(
                f"The {k} values of min_size add up to {least:.0f}, but n is {n}. "
                f"Lower them by {least - n:.0f} in all."
            )
        other_k = f" or use k={n // lower[0]:.0f}" if lower[0] <= n else ""
        raise ValueError(
            f"{k} groups of at least {lower[0]:.0f} need {least:.0f} items, but n is {n}. "
            f"Lower min_size to {n // k}{other_k}."
        )


def _check_weights(value: Any, n: int, k: int) -> np.ndarray:
    try:
        weights = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"size_log_weights must be an array of numbers, but is {value!r}."
        ) from None
    if weights.shape not in ((n + 1,), (k, n + 1)):
        raise ValueError(
            f"size_log_weights has shape {weights.shape}. Give one weight for each size from 0 "
            f"to {n}: shape ({n + 1},), or ({k}, {n + 1}) for a row per cluster."
        )
    wrong = np.flatnonzero(np.atleast_2d(~(weights < np.inf)).any(axis=0))
    if wrong.size:
        raise ValueError(
            f"size_log_weights is NaN or +inf at {name_some('size', wrong)}. "
            "Use a finite number, or -inf to rule a size out."
        )
    return weights


def _can_sum_to(n: int, possible: np.ndarray) -> bool:
    """Tell whether one possible size from each row can add up to ``n``."""
    length = 1 << (2 * n + 1).bit_length()
    totals = np.ones(1, dtype=bool)
    for row in possible:
        ways = np.fft.irfft(np.fft.rfft(totals, length) * np.fft.rfft(row, length))
        totals = ways[: n + 1] > 0.5
    return bool(totals[n])
