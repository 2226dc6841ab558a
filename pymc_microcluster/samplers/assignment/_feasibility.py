"""Legal assignments: checking a table, finding one, and saying why there is none."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.samplers.assignment._bounds import Sizes, name_some
from pymc_microcluster.samplers.assignment._min_cost_flow import (
    Envelope,
    concave_envelope,
    flat_envelope,
    solve_flow,
)

#: Bounds the integer program that is the last resort for sizes with gaps.
MAX_NODES = 20_000


def check_table(log_weights: Any) -> np.ndarray:
    """Return an ``(n, k)`` table in the one layout that the kernels are compiled for."""
    table = as_floats("log_weights", log_weights)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"log_weights has shape {table.shape}. Give a row for each item and a column for "
            "each cluster, at least one of each."
        )
    if not table.max() < np.inf:
        rows = np.flatnonzero(~(table < np.inf).all(axis=1))
        raise ValueError(
            f"log_weights is NaN or +inf for {name_some('item', rows)}. "
            "Use a finite number, or -inf to forbid a cluster."
        )
    return table


def have_weight(sizes: Sizes, counts: np.ndarray) -> np.ndarray:
    """Tell for each cluster whether it may have the size in ``counts``."""
    weights = sizes.log_weights[np.arange(counts.size), np.minimum(counts, sizes.upper)]
    return (counts <= sizes.upper) & (weights > -np.inf)


@kernel
def is_legal(table: np.ndarray, sizes: Sizes, labels: np.ndarray) -> bool:
    """Tell whether the table and the sizes give these labels any weight."""
    counts = np.empty(table.shape[1], np.int64)
    for cluster in range(len(counts)):
        counts[cluster] = 0
    for item in range(len(labels)):
        if not (0 <= labels[item] < len(counts) and table[item, labels[item]] > -np.inf):
            return False
        counts[labels[item]] += 1
    for cluster in range(len(counts)):
        size = counts[cluster]
        if size > sizes.upper[cluster] or sizes.log_weights[cluster, size] == -np.inf:
            return False
    return True


def optimal_labels(
    table: np.ndarray,
    envelope: Envelope,
    item_names: Iterable[Any] | None = None,
    cluster_names: Iterable[Any] | None = None,
    nouns: tuple[str, str] = ("item", "cluster"),
) -> np.ndarray:
    """Solve the flow of a checked table. Errors use the names, or else positions."""
    n, k = table.shape
    item, cluster = nouns
    if table.min() == -np.inf and (barred := (table == -np.inf).all(axis=1)).any():
        raise ValueError(
            f"Every {cluster} is forbidden for {name_some(item, _names(item_names, n)[barred])}. "
            f"Allow each {item} at least one."
        )
    labels, _, stuck = solve_flow(table, envelope)
    if stuck is None:
        return labels
    # The flow stops at a cut, with too many items on one side or too few on the other. Where both
    # are true, the side with fewer items is the one to look at.
    full, trapped = stuck[:k], np.count_nonzero(stuck[labels])
    too_few = n - trapped < envelope.lower[~full].sum()
    overfull = trapped > envelope.upper[full].sum() and not (too_few and n - trapped < trapped)
    at_fault = full if overfull else ~full
    inside = _names(item_names, n)[at_fault[labels]]
    where = name_some(cluster, _names(cluster_names, k)[at_fault])
    who = f"{name_some(item, inside)} ({inside.size} in all)" if inside.size else ""
    if overfull:
        raise ValueError(
            f"No legal assignment: {who} may only join {where}, where max_size leaves room for "
            f"{envelope.upper[at_fault].sum()}. Raise max_size there or allow them elsewhere."
        )
    raise ValueError(
        f"No legal assignment: min_size asks for {envelope.lower[at_fault].sum()} {item}s in "
        f"{where}, but {f'only {who}' if who else 'none'} may go there. "
        f"Lower min_size there or allow more {item}s in."
    )


def legal_assignment(log_weights: Any, sizes: Sizes) -> np.ndarray:
    """Find a legal assignment: the most probable one if the size weights are concave."""
    table = check_table(log_weights)
    labels = optimal_labels(table, concave_envelope(sizes))
    counts = np.bincount(labels, minlength=table.shape[1])
    if have_weight(sizes, counts).all():
        return labels
    for choose_sizes in (_nearest_sizes, _sizes_by_integer_program):
        exact = choose_sizes(table, sizes, counts)
        if exact is not None:
            flow = solve_flow(table, flat_envelope(exact, exact))
            if flow.stuck is None:
                return flow.labels
    at_fault = np.flatnonzero(~have_weight(sizes, counts))
    raise ValueError(
        "Found no assignment that avoids both the forbidden entries and the sizes that "
        f"size_log_weights rules out, starting with {name_some('cluster', at_fault)}. "
        "Allow more sizes or more placements."
    )


def _names(names: Iterable[Any] | None, count: int) -> np.ndarray:
    return np.arange(count) if names is None else np.fromiter(names, object, count)


def _nearest_sizes(table: np.ndarray, sizes: Sizes, counts: np.ndarray) -> np.ndarray | None:
    """Choose legal sizes with the least squared distance from ``counts``."""
    n, k = table.shape
    candidates = (table > -np.inf).sum(axis=0)
    cost = np.append(0.0, np.full(n, np.inf))
    choices = np.zeros((k, n + 1), np.int64)
    for cluster in range(k):
        before, cost = cost, np.full(n + 1, np.inf)
        for size in np.flatnonzero(sizes.log_weights[cluster, : candidates[cluster] + 1] > -np.inf):
            trial = before[: n + 1 - size] + (size - counts[cluster]) ** 2
            better = size + np.flatnonzero(trial < cost[size:])
            cost[better], choices[cluster, better] = trial[better - size], size
    if cost[n] == np.inf:
        return None
    chosen = np.zeros(k, np.int64)
    for cluster in reversed(range(k)):
        chosen[cluster] = choices[cluster, n - chosen.sum()]
    return chosen


def _sizes_by_integer_program(
    table: np.ndarray, sizes: Sizes, counts: np.ndarray
) -> np.ndarray | None:
    """Choose legal sizes that the forbidden entries can fill, which is NP-hard in general."""
    from scipy import optimize, sparse

    k = counts.size
    kinds, supply = np.unique(table > -np.inf, axis=0, return_counts=True)
    kind, destination = np.nonzero(kinds)
    cluster, size = np.nonzero(sizes.log_weights > -np.inf)

    def sums(groups: np.ndarray, count: int, values: Any = 1.0) -> Any:
        entries = np.broadcast_to(values, groups.shape), (groups, np.arange(groups.size))
        return sparse.coo_array(entries, shape=(count, groups.size))

    matrix = sparse.block_array(
        [
            [sums(kind, len(kinds)), None],
            [sums(destination, k), sums(cluster, k, -size)],
            [None, sums(cluster, k)],
        ]
    )
    totals = np.concatenate([supply, np.zeros(k), np.ones(k)])
    result = optimize.milp(
        np.zeros(kind.size + size.size),
        constraints=optimize.LinearConstraint(matrix, totals, totals),
        integrality=np.repeat([0, 1], [kind.size, size.size]),
        options={"node_limit": MAX_NODES},
    )
    return None if result.x is None else size[result.x[kind.size :] > 0.5]
