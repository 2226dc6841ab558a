"""Cluster prices under which independent draws nearly meet the bounds.

Adding a price to a column of the table, and taking price × size from that cluster's size weights,
changes no assignment's probability. So prices need not be accurate, only blind to the labels.
They come from the flow, and are refined by the scaling of Sinkhorn and Knopp (1967).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.samplers.assignment._min_cost_flow import (
    Envelope,
    shrink,
    slope,
    solve_flow,
    spread_rows,
)

#: An allowed entry keeps at least ``exp(-DEPTH)`` of its row's best weight. That is far below the
#: resolution of a uniform draw, and keeps every step of a cycle reversible.
DEPTH = 60.0
SCALING_ROUNDS = 8


class PricedTable(NamedTuple):
    """Rows of a table plus the prices: as logs with a top of zero, and as probabilities."""

    logs: np.ndarray
    chances: np.ndarray


class Tilt(NamedTuple):
    """Prices, and the tilted sample of rows that they come from."""

    prices: np.ndarray
    sample: PricedTable


def find_tilt(table: np.ndarray, envelope: Envelope, max_rows: int) -> Tilt:
    """Start from the flow's prices, which bridge any gap, and refine them by Sinkhorn scaling."""
    n = len(table)
    if n > max_rows:
        table, envelope = table[spread_rows(n, max_rows)], shrink(envelope, n, max_rows)
    prices = solve_flow(table, envelope).prices
    sample = tilt_rows(table, prices)
    _scale_columns(sample.chances, envelope, prices)
    _fill(table, prices, *sample)
    return Tilt(prices, sample)


def tilt_rows(table: np.ndarray, prices: np.ndarray) -> PricedTable:
    """Add the prices to each row and normalise it."""
    tilted = PricedTable(np.empty(table.shape), np.empty(table.shape))
    _fill(table, prices, *tilted)
    return tilted


@kernel
def mean_doubt(chances: np.ndarray) -> float:
    """Return the share of items that an independent draw moves from their best cluster."""
    n, k = chances.shape
    total = 0.0
    for item in range(n):
        top = 0.0
        for cluster in range(k):
            top = max(top, chances[item, cluster])
        total += 1.0 - top
    return total / n


@kernel
def _fill(table: np.ndarray, prices: np.ndarray, logs: np.ndarray, chances: np.ndarray) -> None:
    n, k = table.shape
    floor = math.exp(-DEPTH)
    for item in range(n):
        top, total = -np.inf, 0.0
        for cluster in range(k):
            top = max(top, table[item, cluster] + prices[cluster])
        for cluster in range(k):
            log = table[item, cluster] + prices[cluster] - top
            weight = math.exp(log) if log > -DEPTH else floor if log > -np.inf else 0.0
            logs[item, cluster], chances[item, cluster] = log, weight
            total += weight
        scale = 1.0 / total
        for cluster in range(k):
            chances[item, cluster] *= scale


@kernel
def _scale_columns(chances: np.ndarray, envelope: Envelope, prices: np.ndarray) -> None:
    """Move each price until the cluster's expected size is a best size at that price."""
    n, k = chances.shape
    factors, expected = np.empty(k), np.empty(k)
    for cluster in range(k):
        factors[cluster] = 1.0
    for _ in range(SCALING_ROUNDS):
        for cluster in range(k):
            expected[cluster] = 1e-30
        for item in range(n):
            total = 0.0
            for cluster in range(k):
                total += chances[item, cluster] * factors[cluster]
            scale = 1.0 / total
            for cluster in range(k):
                expected[cluster] += chances[item, cluster] * factors[cluster] * scale
        move_prices(envelope, expected, prices, factors)


@hot
def move_prices(
    envelope: Envelope, expected: np.ndarray, prices: np.ndarray, factors: np.ndarray
) -> None:
    """Take one Sinkhorn step from the ``expected`` sizes, in the prices and their exponentials."""
    for cluster in range(prices.size):
        # At the price `unit + log(s)`, the expected size is about s.
        unit = prices[cluster] - math.log(expected[cluster])
        low, high = envelope.lower[cluster], envelope.upper[cluster]
        while low < high:
            middle = (low + high) // 2
            if slope(envelope, cluster, middle) > unit + math.log(middle + 1.0):
                low = middle + 1
            else:
                high = middle
        price = unit + math.log(max(low, 1e-3))
        if low < envelope.upper[cluster]:
            price = max(price, slope(envelope, cluster, low))
        step = min(max(price - prices[cluster], -2.0), 2.0)
        prices[cluster] += step
        factors[cluster] *= math.exp(step)
