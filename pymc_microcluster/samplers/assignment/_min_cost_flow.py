"""The most probable assignment under concave size weights, as a minimum-cost flow.

Every cluster has a price, and every item sits where its log-weight plus the price is highest.
Each cluster also has a target size that is best at its price. Surplus items travel along
shortest paths in the graph of *clusters*, while the prices move so that both facts stay true;
when every size meets its target, the assignment is optimal. Node ``k`` is a sink, through which
one target grows as another shrinks. This is the method of successive shortest paths (Ahuja,
Magnanti and Orlin, *Network Flows*, 1993, section 9.7).
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel, wide
from pymc_microcluster.numerics._random import golden_sequence
from pymc_microcluster.samplers.assignment._bounds import Sizes

CHILD, NEXT, PREVIOUS = 0, 1, 2
_LARGEST = float(np.finfo(float).max)
#: A table this many times longer than its sample takes its first prices from the sample.
COARSENING = 16
#: The flow first looks at only this many of the closest calls for each surplus item.
CANDIDATES = 16


class Envelope(NamedTuple):
    """The ``lower`` and ``upper`` bounds, and the least concave function above the size weights.

    ``slopes[j, s]`` is what cluster ``j`` gains by growing from ``s`` to ``s + 1``. The last
    column holds for all larger sizes, so that plain bounds need only one.
    """

    lower: np.ndarray
    upper: np.ndarray
    slopes: np.ndarray


class Flow(NamedTuple):
    """Optimal ``labels`` and the clusters' ``prices``.

    If no assignment is legal, ``stuck`` marks the nodes that a surplus cannot leave.
    """

    labels: np.ndarray
    prices: np.ndarray
    stuck: np.ndarray | None


class _Heaps(NamedTuple):
    """For each two clusters, a pairing heap of the items that could move from one to the other.

    An item is in one heap for each destination, so ``links`` takes 12 bytes a table entry.
    ``root`` is the item at the top of each heap, and ``cost`` the log-weight that its move loses.
    """

    table: np.ndarray
    links: np.ndarray
    root: np.ndarray
    cost: np.ndarray


class _Balance(NamedTuple):
    """The nodes' ``prices``, the clusters' ``targets``, and each node's ``surplus`` of items."""

    prices: np.ndarray
    targets: np.ndarray
    surplus: np.ndarray


class _Paths(NamedTuple):
    """Dijkstra's search: each node's ``parent``, and the ``distance`` of those ``reached``.

    The others have a ``tentative`` distance, and ``offset`` is minus their price. For a reached
    node both are infinite, which spares the inner loop a branch.
    """

    distance: np.ndarray
    tentative: np.ndarray
    offset: np.ndarray
    parent: np.ndarray
    reached: np.ndarray


@hot
def slope(envelope: Envelope, cluster: int, size: int) -> float:
    """Return what a cluster of this size gains by growing."""
    return envelope.slopes[cluster, min(size, envelope.slopes.shape[1] - 1)]


def flat_envelope(lower: np.ndarray, upper: np.ndarray) -> Envelope:
    """Weigh all sizes within the bounds alike."""
    return Envelope(lower, upper, np.zeros((lower.size, 1)))


def concave_envelope(sizes: Sizes) -> Envelope:
    """Relax size weights into ones that a flow can optimise; concave ones stay as they are."""
    slopes = np.zeros(sizes.log_weights.shape)
    for cluster, (low, high) in enumerate(zip(sizes.lower, sizes.upper, strict=True)):
        row = sizes.log_weights[cluster, low : high + 1]
        if (row != row[0]).any():
            from scipy.optimize import isotonic_regression

            known = np.flatnonzero(row > -np.inf)
            steps = np.diff(np.interp(np.arange(row.size), known, row[known]))
            slopes[cluster, low:high] = isotonic_regression(steps, increasing=False).x
    if not slopes.any():
        return flat_envelope(sizes.lower, sizes.upper)
    return Envelope(sizes.lower, sizes.upper, slopes)


def spread_rows(n: int, count: int) -> np.ndarray:
    """Pick one row from each of ``count`` equal stretches, out of step with any period."""
    edges = np.arange(count + 1) * n // count
    golden = golden_sequence(np.arange(count))
    return edges[:-1] + (golden * np.diff(edges)).astype(np.int64)


def shrink(envelope: Envelope, n: int, count: int) -> Envelope:
    """Scale the sizes of ``n`` items down to a sample of ``count``."""
    lower, upper = envelope.lower * count // n, -(-envelope.upper * count // n)
    if envelope.slopes.shape[1] == 1:
        return Envelope(lower, upper, envelope.slopes)
    full_size = np.arange(upper.max() + 1) * n // count
    inside = np.clip(full_size, envelope.lower[:, None], envelope.upper[:, None] - 1)
    return Envelope(lower, upper, np.take_along_axis(envelope.slopes, inside, axis=1))


def solve_flow(table: np.ndarray, envelope: Envelope, prices: np.ndarray | None = None) -> Flow:
    """Maximise the table plus the envelope. The ``prices`` of a similar problem speed it up.

    ``table`` is C-contiguous float64, below infinity, with a finite entry in every row.
    """
    n, k = table.shape
    if prices is None:
        prices = np.zeros(k)
        count = n // COARSENING
        if count >= 32 * k:
            prices = solve_flow(table[spread_rows(n, count)], shrink(envelope, n, count)).prices
    prices = np.append(prices, 0.0)
    labels, margins, share = np.empty(n, np.int64), np.empty(n), CANDIDATES
    while True:
        balance = _Balance(prices.copy(), np.empty(k, np.int64), np.zeros(k + 1, np.int64))
        _place_by_price(table, envelope, balance, labels, margins)
        count = share * (int(np.abs(balance.surplus).sum()) // 2 + k)
        if 2 * count >= n or not balance.surplus.any():
            stuck = _route(table, envelope, balance, labels)
            break
        # Items that lead by more than the prices will move stay where they are.
        lead = np.partition(margins, count)[count]
        rows = np.flatnonzero(margins <= lead)
        part = labels[rows]
        if (stuck := _route(table.take(rows, axis=0), envelope, balance, part)) is None:
            if np.ptp((balance.prices - prices)[:k]) <= lead:
                labels[rows] = part
                break
            prices = balance.prices
        share *= 4
    return Flow(labels, balance.prices[:k] - balance.prices[k], stuck)


def _route(
    table: np.ndarray, envelope: Envelope, balance: _Balance, labels: np.ndarray
) -> np.ndarray | None:
    """Clear the surplus by moving these items, or return the nodes that it cannot leave."""
    if not balance.surplus.any():
        return None
    n, k = table.shape
    links = np.empty((n, k, 3), np.int32)
    heaps = _Heaps(table, links, np.full((k, k), -1, np.int32), np.full((k, k), np.inf))
    distance, tentative, offset = np.empty((3, k + 1))
    paths = _Paths(
        distance, tentative, offset, np.empty(k + 1, np.int64), np.empty(k + 1, np.bool_)
    )
    return None if _augment(heaps, envelope, balance, paths, labels) else paths.reached


@kernel
def _place_by_price(
    table: np.ndarray,
    envelope: Envelope,
    balance: _Balance,
    labels: np.ndarray,
    margins: np.ndarray,
) -> None:
    """Put each item in its best cluster, and note by how much that leads the second best."""
    prices, targets, surplus = balance
    n, k = table.shape
    lower, upper = envelope.lower, envelope.upper
    for item in range(n):
        best, top, second = 0, -np.inf, -np.inf
        for cluster in range(k):
            value = table[item, cluster] + prices[cluster]
            second = max(second, min(value, top))
            # Ties go to the cluster in most need, which leaves little to repair in a flat table.
            if value > top or (
                value == top and surplus[cluster] - lower[cluster] < surplus[best] - lower[best]
            ):
                best, top = cluster, value
        labels[item], margins[item] = best, top - second
        surplus[best] += 1
    for cluster in range(k):
        target = lower[cluster]
        while target < upper[cluster] and (
            slope(envelope, cluster, target) > prices[cluster]
            or (slope(envelope, cluster, target) == prices[cluster] and target < surplus[cluster])
        ):
            target += 1
        targets[cluster] = target
        surplus[cluster] -= target
        surplus[k] -= surplus[cluster]


@kernel
def _augment(
    heaps: _Heaps, envelope: Envelope, balance: _Balance, paths: _Paths, labels: np.ndarray
) -> bool:
    """Send each surplus item along a shortest path; False if one has none."""
    prices, targets, surplus = balance
    distance, parent, reached = paths.distance, paths.parent, paths.reached
    k = targets.size
    for item in range(labels.size):
        _enter(heaps, item, labels[item])
    for source in range(k + 1):
        while surplus[source] > 0:
            end = _search(heaps.cost, envelope, balance, paths, source)
            if end < 0:
                return False
            for node in range(k + 1):
                if reached[node]:
                    prices[node] -= distance[end] - distance[node]
            surplus[source] -= 1
            surplus[end] += 1
            # Walking backwards takes each item from a heap that the search saw unchanged.
            while end != source:
                start = parent[end]
                if end == k:
                    targets[start] += 1
                elif start == k:
                    targets[end] -= 1
                else:
                    item = wide(heaps.root[start, end])
                    _leave(heaps, item, start)
                    _enter(heaps, item, end)
                    labels[item] = end
                end = start
    return True


@hot
def _search(
    cost: np.ndarray, envelope: Envelope, balance: _Balance, paths: _Paths, source: int
) -> int:
    """Run Dijkstra's search to the nearest node that lacks an item; -1 if there is none."""
    prices, targets, surplus = balance
    distance, tentative, offset, parent, reached = paths
    k = targets.size
    for node in range(k + 1):
        tentative[node], offset[node], reached[node] = np.inf, -prices[node], False
    node, nearest = source, 0.0
    while node >= 0:
        distance[node] = nearest
        if surplus[node] < 0:
            break
        tentative[node], offset[node], reached[node] = np.inf, np.inf, True
        price = prices[node]
        if node == k:
            for other in range(k):
                if targets[other] > envelope.lower[other]:
                    step = slope(envelope, other, targets[other] - 1)
                    _relax(paths, node, other, nearest + step + (price + offset[other]))
        else:
            steps = cost[node]
            for other in range(k):
                through = nearest + steps[other] + (price + offset[other])
                known, before = tentative[other], parent[other]
                tentative[other] = through if through < known else known
                parent[other] = node if through < known else before
            if targets[node] < envelope.upper[node]:
                step = -slope(envelope, node, targets[node])
                _relax(paths, node, k, nearest + step + (price + offset[k]))
        node, nearest = -1, _LARGEST
        for other in range(k + 1):
            if tentative[other] <= nearest:
                if tentative[other] < nearest or surplus[other] < 0:
                    node, nearest = other, tentative[other]
    return node


@hot
def _relax(paths: _Paths, node: int, other: int, through: float) -> None:
    if through < paths.tentative[other]:
        paths.tentative[other], paths.parent[other] = through, node


@hot
def _enter(heaps: _Heaps, item: int, origin: int) -> None:
    table, links, root, cost = heaps
    for to in range(table.shape[1]):
        if to != origin and table[item, to] > -np.inf:
            links[item, to, CHILD] = -1
            top = _meld(table, links, origin, to, wide(root[origin, to]), item)
            if top == item:
                root[origin, to] = item
                cost[origin, to] = table[item, origin] - table[item, to]


@hot
def _leave(heaps: _Heaps, item: int, origin: int) -> None:
    table, links, root, cost = heaps
    for to in range(table.shape[1]):
        if to == origin or table[item, to] == -np.inf:
            continue
        top = wide(root[origin, to])
        if top == item:
            top = -1
        else:
            before, after = links[item, to, PREVIOUS], links[item, to, NEXT]
            links[before, to, CHILD if links[before, to, CHILD] == item else NEXT] = after
            if after >= 0:
                links[after, to, PREVIOUS] = before
        # Children meld in twos and then from the right, which keeps the amortised cost low.
        child, stack = wide(links[item, to, CHILD]), -1
        while child >= 0:
            second = wide(links[child, to, NEXT])
            rest = wide(links[second, to, NEXT]) if second >= 0 else -1
            pair = _meld(table, links, origin, to, second, child)
            links[pair, to, NEXT] = stack
            child, stack = rest, pair
        while stack >= 0:
            rest = wide(links[stack, to, NEXT])
            top, stack = _meld(table, links, origin, to, top, stack), rest
        root[origin, to] = top
        cost[origin, to] = table[top, origin] - table[top, to] if top >= 0 else np.inf


@hot
def _meld(table: np.ndarray, links: np.ndarray, origin: int, to: int, top: int, other: int) -> int:
    """Join two heaps, of which ``top`` may be empty (-1), and return the root."""
    if top < 0:
        return other
    if table[other, origin] - table[other, to] < table[top, origin] - table[top, to]:
        top, other = other, top
    first = links[top, to, CHILD]
    links[other, to, NEXT], links[other, to, PREVIOUS] = first, top
    if first >= 0:
        links[first, to, PREVIOUS] = other
    links[top, to, CHILD] = other
    return top
