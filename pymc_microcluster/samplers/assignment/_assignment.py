"""Size-constrained assignment without a model: the best one, and random ones."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_microcluster._runtime._checks import RandomSeed, as_floats, check_count, check_seed
from pymc_microcluster.samplers.assignment._bounds import (
    Sizes,
    check_bounds,
    check_sizes,
    name_some,
)
from pymc_microcluster.samplers.assignment._feasibility import (
    check_table,
    have_weight,
    legal_assignment,
    optimal_labels,
)
from pymc_microcluster.samplers.assignment._min_cost_flow import concave_envelope, flat_envelope
from pymc_microcluster.samplers.assignment._sampler import (
    DP,
    MAX_DIFFICULTY,
    MAX_TRIES,
    REJECTION,
    AssignmentSampler,
    PreparedTable,
    rejection_patience,
    too_slow_to_reject,
)

__all__ = ["best_assignment", "sample_assignment"]

WARM_UP_SWEEPS = 30
#: A forced rejection sampler declines a job that would take about this many seconds.
REJECTION_SECONDS = 600


def sample_assignment(
    log_weights: ArrayLike,
    min_size: ArrayLike | None = None,
    max_size: ArrayLike | None = None,
    *,
    draws: int = 1,
    method: str = "auto",
    start: ArrayLike | None = None,
    size_log_weights: ArrayLike | None = None,
    max_tries: int = MAX_TRIES,
    max_difficulty: int = MAX_DIFFICULTY,
    random_seed: RandomSeed = None,
) -> np.ndarray:
    """Draw assignments of items to clusters of bounded size.

    A legal assignment ``z`` with sizes ``s`` has a probability proportional to
    ``exp(Σ_i log_weights[i, z_i] + Σ_c size_log_weights[c, s_c])``. Every method is exact.

    Parameters
    ----------
    log_weights
        ``(n, k)``: the log-weight of each item in each cluster. Minus infinity forbids a placement.
    min_size, max_size
        One bound for all clusters or one for each. None leaves that side free.
    draws
        The number of assignments.
    method
        ``"dp"`` (dynamic programming over size vectors) and ``"rejection"`` give independent draws,
        or a ValueError if the problem is too hard for them. ``"hybrid"`` and ``"auto"`` are Markov
        chains. The hybrid tries those two and halves the items until one works. ``"auto"`` tries
        rejection where it is promising, and otherwise redraws pairs and cycles of clusters.
    start
        ``(n,)`` legal labels from which a chain goes on. Without them it warms up from the most
        probable assignment.
    size_log_weights
        ``(n + 1,)`` or ``(k, n + 1)``: a log-weight for each size. Minus infinity rules a size out.
    max_tries
        The hybrid's attempts at rejection for each block of items.
    max_difficulty
        The hybrid solves a block by dynamic programming if that takes at most
        ``2**max_difficulty`` size vectors.
    random_seed
        An integer or a :class:`numpy.random.Generator`.

    Returns
    -------
    numpy.ndarray
        ``(draws, n)`` labels in ``0..k-1``.

    Examples
    --------
    >>> sample_assignment(np.zeros((6, 3)), 2, 2, draws=100, random_seed=1).shape
    (100, 6)
    """
    table = check_table(log_weights)
    n, k = table.shape
    sizes = check_sizes(n, k, min_size, max_size, size_log_weights)
    sampler = AssignmentSampler(sizes, method, max_tries, max_difficulty)
    samples = np.empty((check_count("draws", draws), n), np.int64)
    rng = check_seed(random_seed)
    labels = legal_assignment(table, sizes) if start is None else _check_start(start, table, sizes)
    plan = sampler.plan(table)
    if method == "rejection":
        _require_quick_rejection(rng, plan, labels, len(samples))
    elif start is None:
        for _ in range(WARM_UP_SWEEPS):
            if sampler.sweep(rng, plan, labels).method in (REJECTION, DP):
                break
    for sample in samples:
        sampler.sweep(rng, plan, labels)
        sample[:] = labels
    return samples


def best_assignment(
    log_weights: ArrayLike,
    min_size: ArrayLike | None = None,
    max_size: ArrayLike | None = None,
    *,
    size_log_weights: ArrayLike | None = None,
) -> np.ndarray:
    """Find the most probable assignment of items to clusters of bounded size.

    The answer is an exact optimum, found as a minimum-cost flow.

    Parameters
    ----------
    log_weights
        ``(n, k)``: the log-weight of each item in each cluster. Minus infinity forbids a placement.
    min_size, max_size
        One bound for all clusters or one for each. None leaves that side free.
    size_log_weights
        ``(n + 1,)`` or ``(k, n + 1)``: a log-weight for each size. Within the bounds it must be
        concave, as a linear or quadratic penalty around a preferred size is.

    Returns
    -------
    numpy.ndarray
        ``(n,)`` labels in ``0..k-1``.

    Examples
    --------
    >>> best_assignment([[0, -1], [0, -5], [0, -2], [0, -9]], 2, 2)
    array([1, 0, 1, 0])
    """
    table = check_table(log_weights)
    n, k = table.shape
    if size_log_weights is None:
        return optimal_labels(table, flat_envelope(*check_bounds(n, k, min_size, max_size)))
    sizes = check_sizes(n, k, min_size, max_size, size_log_weights)
    _require_concave(sizes)
    return legal_assignment(table, sizes)


def _require_concave(sizes: Sizes) -> None:
    slopes = np.broadcast_to(concave_envelope(sizes).slopes, sizes.log_weights.shape)
    bent = []
    for cluster, (low, high) in enumerate(zip(sizes.lower, sizes.upper, strict=True)):
        row = sizes.log_weights[cluster, low : high + 1]
        if row.min() == -np.inf or not np.allclose(np.diff(row), slopes[cluster, low:high], 1e-9):
            bent.append(cluster)
    if bent:
        raise ValueError(
            f"size_log_weights is not concave between the bounds of {name_some('cluster', bent)}, "
            "so a flow cannot find the exact optimum. Narrow the bounds to a concave stretch, or "
            "draw from sample_assignment, which takes any weights."
        )


def _check_start(start: ArrayLike, table: np.ndarray, sizes: Sizes) -> np.ndarray:
    n, k = table.shape
    values = as_floats("start", start)
    way_out = "Leave start out to begin at the most probable assignment."
    if values.shape != (n,):
        raise ValueError(f"start has shape {values.shape}, but there are {n} items. {way_out}")
    if (wrong := np.flatnonzero(~np.isin(values, np.arange(k)))).size:
        raise ValueError(
            f"start is not a label from 0 to {k - 1} for {name_some('item', wrong)}. {way_out}"
        )
    labels = values.astype(np.int64)
    if (wrong := np.flatnonzero(table[np.arange(n), labels] == -np.inf)).size:
        raise ValueError(f"start is a forbidden cluster for {name_some('item', wrong)}. {way_out}")
    counts = np.bincount(labels, minlength=k)
    if (wrong := np.flatnonzero(~have_weight(sizes, counts))).size:
        cluster = wrong[0]
        raise ValueError(
            f"start gives cluster {cluster} the size {counts[cluster]}, which its bounds "
            f"({sizes.lower[cluster]} to {sizes.upper[cluster]}) or weights rule out. {way_out}"
        )
    return labels


def _require_quick_rejection(
    rng: np.random.Generator, plan: PreparedTable, labels: np.ndarray, draws: int
) -> None:
    """Measure the acceptance rate on two draws that are thrown away."""
    n, k = plan.table.shape
    patience = rejection_patience(n, k)
    patience = min(patience, max(REJECTION_SECONDS * patience // draws, 10))
    if not all(plan.reject(rng, labels, patience) for _ in range(2)):
        raise ValueError(too_slow_to_reject(n, k, patience))
