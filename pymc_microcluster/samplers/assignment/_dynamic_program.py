"""Exact assignments by dynamic programming over vectors of sizes (Klami and Jitta, 2016).

Layer ``t`` holds the size vectors that the first ``t`` items can reach. Once a cluster's last
candidate is placed, its size is weighed and forgotten. So where forbidden entries split the
problem, and the items come part by part, the layers shrink to one state between the parts: their
costs add instead of multiplying. Nothing is pruned by weight.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import choose_from_logs, log_add
from pymc_microcluster.samplers.assignment._bounds import Sizes


class Lattice(NamedTuple):
    """The states in layer order, and an edge for each cluster that the next item may join.

    Layer ``t`` places ``items[t]``, a row of ``table``, in one of the first ``n_options[t]``
    clusters of ``options[t]``. ``layer_start`` and ``edge_start`` index each layer's first state
    and first edge. ``edges`` holds the next state, or -1. ``log_value`` is the log of the total
    weight of a state's completions.
    """

    table: np.ndarray
    items: np.ndarray
    options: np.ndarray
    n_options: np.ndarray
    layer_start: np.ndarray
    edge_start: np.ndarray
    edges: np.ndarray
    log_value: np.ndarray


def order_items(table: np.ndarray) -> np.ndarray:
    """Order the items so that few clusters are in play at once, one independent part at a time."""
    n = len(table)
    if table.min() > -np.inf:
        return np.arange(n)
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    allowed = sparse.csr_array(table > -np.inf)
    graph = sparse.block_array([[None, allowed], [allowed.T, None]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
    return order[order < n]


def build_lattice(
    table: np.ndarray, sizes: Sizes, items: np.ndarray, outside: np.ndarray, max_states: int
) -> Lattice | None:
    """Build the lattice of ``items`` given the sizes ``outside`` them; None if it is too large."""
    allowed = table[items] > -np.inf
    if allowed.all() and _too_many_states(sizes, outside, items.size, max_states):
        return None
    allowed &= outside < sizes.upper
    n_options = allowed.sum(axis=1)
    lattice = Lattice(
        table,
        items,
        np.argsort(~allowed, axis=1, kind="stable"),
        n_options,
        np.zeros(items.size + 2, np.int64),
        np.zeros(items.size + 1, np.int64),
        np.empty(max_states * min(n_options.max(), 16), np.int32),
        np.empty(max_states),
    )
    if not _expand(lattice, sizes, outside, allowed.sum(axis=0)):
        return None
    _sum_backwards(lattice)
    return lattice


@kernel
def _too_many_states(sizes: Sizes, outside: np.ndarray, n: int, max_states: int) -> bool:
    """Count the states of a table with no forbidden entry, without building them.

    A size vector is a state if its items above the lower bounds leave enough to meet them all.
    """
    spare = n
    for cluster in range(outside.size):
        spare -= max(sizes.lower[cluster] - outside[cluster], 0)
    # at_most[e] counts the vectors so far with at most e - 1 items above the lower bounds.
    at_most, before = np.empty(spare + 2), np.empty(spare + 2)
    for excess in range(spare + 2):
        at_most[excess] = min(excess, 1)
    for cluster in range(outside.size):
        lacking = max(sizes.lower[cluster] - outside[cluster], 0)
        room = sizes.upper[cluster] - outside[cluster] - lacking
        before, at_most = at_most, before
        at_most[0] = 0.0
        for excess in range(1, spare + 2):
            exactly = before[excess] - before[max(excess - room - 1, 0)]
            exactly += lacking * (before[excess] - before[excess - 1])
            at_most[excess] = at_most[excess - 1] + exactly
        if at_most[spare + 1] > max_states:
            return True
    return False


@kernel
def _expand(lattice: Lattice, sizes: Sizes, outside: np.ndarray, to_come: np.ndarray) -> bool:
    """Find the states and edges, and give each state the weight of the sizes that it settles."""
    k, n = outside.size, lattice.items.size
    states, width = np.empty((1, k), np.int32), 1
    for cluster in range(k):
        states[0, cluster] = outside[cluster] if to_come[cluster] else 0
    lattice.layer_start[1], lattice.log_value[0] = 1, 0.0
    # A layer spells its size vectors out, so many clusters leave room for fewer of them.
    max_width = max(4 * lattice.edges.size // k, k)
    for layer in range(n):
        options, count = lattice.options[layer], lattice.n_options[layer]
        first, edge = lattice.layer_start[layer + 1], lattice.edge_start[layer]
        if edge + width * count > lattice.edges.size:
            return False
        for option in range(count):
            to_come[options[option]] -= 1
        capacity = min(width * count, lattice.log_value.size - first, max_width)
        following, found = np.empty((capacity + 1, k), np.int32), 0
        slots = np.zeros(2 * capacity + 1, np.int32)
        for state in range(width):
            lacking, short, n_short = 0, -1, 0
            for cluster in range(k):
                if to_come[cluster]:
                    lacking += max(sizes.lower[cluster] - states[state, cluster], 0)
            for option in range(count):
                cluster = options[option]
                if states[state, cluster] + to_come[cluster] < sizes.lower[cluster]:
                    short, n_short = cluster, n_short + 1
            for option in range(count):
                cluster, target = options[option], -1
                size = states[state, cluster]
                helps = to_come[cluster] > 0 and size < sizes.lower[cluster]
                if (
                    size < sizes.upper[cluster]
                    and lacking - helps < n - layer
                    and (n_short == 0 or (n_short == 1 and short == cluster))
                ):
                    for other in range(k):
                        following[found, other] = states[state, other]
                    following[found, cluster] += 1
                    target = first + _find(following, found, slots)
                    if target == first + found:
                        if found == capacity:
                            return False
                        found += 1
                lattice.edges[edge] = target
                edge += 1
        for state in range(found):
            weight = 0.0
            for option in range(count):
                cluster = options[option]
                if to_come[cluster] == 0:
                    weight += sizes.log_weights[cluster, following[state, cluster]]
                    following[state, cluster] = 0
            lattice.log_value[first + state] = weight
        states, width = following, found
        lattice.layer_start[layer + 2], lattice.edge_start[layer + 1] = first + found, edge
    return True


@hot
def _find(states: np.ndarray, new: int, slots: np.ndarray) -> int:
    """Return the first row equal to row ``new``. The hash table holds row numbers plus one."""
    k, code = states.shape[1], 0
    for cluster in range(k):
        code = (code + states[new, cluster]) * 6364136223846793005
    slot = ((code >> 32) & 0x7FFFFFFF) * slots.size >> 31
    while slots[slot]:
        row = slots[slot] - 1
        for cluster in range(k):
            if states[row, cluster] != states[new, cluster]:
                break
        else:
            return row
        slot = slot + 1 if slot + 1 < slots.size else 0
    slots[slot] = new + 1
    return new


@hot
def _edge_weight(lattice: Lattice, layer: int, edge: int, option: int) -> float:
    target = lattice.edges[edge + option]
    if target < 0:
        return -math.inf
    cluster = lattice.options[layer, option]
    return lattice.table[lattice.items[layer], cluster] + lattice.log_value[target]


@kernel
def _sum_backwards(lattice: Lattice) -> None:
    for layer in range(lattice.items.size - 1, -1, -1):
        edge, count = lattice.edge_start[layer], lattice.n_options[layer]
        for state in range(lattice.layer_start[layer], lattice.layer_start[layer + 1]):
            total = -np.inf
            for option in range(count):
                if lattice.edges[edge + option] >= 0:
                    total = log_add(total, _edge_weight(lattice, layer, edge, option))
            lattice.log_value[state] += total
            edge += count


@kernel
def draw_from_lattice(rng: np.random.Generator, lattice: Lattice, labels: np.ndarray) -> None:
    """Place the items in turn, each by the total weight of what can follow.

    At least one legal assignment must exist.
    """
    weights, state = np.empty(lattice.table.shape[1]), 0
    for layer in range(lattice.items.size):
        count = lattice.n_options[layer]
        edge = lattice.edge_start[layer] + (state - lattice.layer_start[layer]) * count
        for option in range(count):
            weights[option] = _edge_weight(lattice, layer, edge, option)
        option = choose_from_logs(rng, weights, count)
        if option < 0:
            raise ValueError("log_weights is so large that its sum overflows. Scale it down.")
        labels[lattice.items[layer]] = lattice.options[layer, option]
        state = lattice.edges[edge + option]
