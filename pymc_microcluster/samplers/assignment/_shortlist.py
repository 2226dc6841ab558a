"""Choosing pairs of clusters from each item's few plausible ones, when clusters are many.

With hundreds of small clusters nearly all of a table is negligible. One pass finds the rest, and
Sinkhorn scaling (Sinkhorn and Knopp, 1967) of those entries alone replaces the flow. A shortlist
only chooses which pairs are redrawn, without looking at the labels. Each pair is then redrawn under
the whole table, so leaving entries out costs no exactness.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics._random import choose, random_index
from pymc_microcluster.samplers.assignment._min_cost_flow import Envelope
from pymc_microcluster.samplers.assignment._prices import SCALING_ROUNDS, move_prices

#: A cluster is on an item's list if its log-weight is within this of the item's best.
MARGIN = 7.0


class ItemShortlists(NamedTuple):
    """The plausible entries of a table, row by row, under prices that nearly meet the bounds.

    Attributes
    ----------
    starts
        ``(n + 1,)``: where each item's entries begin.
    clusters, chances
        Each entry's cluster, and the chance that an independent draw of its item goes there.
    prices, expected, variance
        ``(k,)``: each cluster's price, and the mean and variance of its size under such draws.
    """

    starts: np.ndarray
    clusters: np.ndarray
    chances: np.ndarray
    prices: np.ndarray
    expected: np.ndarray
    variance: np.ndarray


def find_shortlist(table: np.ndarray, envelope: Envelope) -> ItemShortlists:
    """List and price the plausible entries of a table that has a finite entry in every row."""
    n, k = table.shape
    # Only the pages that the lists reach are ever touched.
    entries = np.empty(n * k, np.int32), np.empty(n * k)
    shortlist = ItemShortlists(np.zeros(n + 1, np.int64), *entries, *np.zeros((3, k)))
    _fill(table, envelope, shortlist, np.ones(k))
    return shortlist


@kernel
def _fill(
    table: np.ndarray, envelope: Envelope, shortlist: ItemShortlists, factors: np.ndarray
) -> None:
    starts, clusters, chances, prices, expected, variance = shortlist
    n, k = table.shape
    for item in range(n):
        row, end, floor = table[item], starts[item], -np.inf
        for cluster in range(k):
            if row[cluster] > -np.inf and row[cluster] >= floor:
                clusters[end], end = cluster, end + 1
                floor = max(floor, row[cluster] - MARGIN)
        kept = starts[item]
        for entry in range(starts[item], end):
            if row[clusters[entry]] >= floor:
                clusters[kept], chances[kept] = (
                    clusters[entry],
                    math.exp(row[clusters[entry]] - floor),
                )
                kept += 1
        starts[item + 1] = kept
    for turn in range(SCALING_ROUNDS + 1):
        if turn > 0:
            move_prices(envelope, expected, prices, factors)
        for cluster in range(k):
            expected[cluster] = 1e-30
        for item in range(n):
            total = 0.0
            for entry in range(starts[item], starts[item + 1]):
                total += chances[entry] * factors[clusters[entry]]
            scale = 1.0 / total
            for entry in range(starts[item], starts[item + 1]):
                chance = chances[entry] * factors[clusters[entry]] * scale
                expected[clusters[entry]] += chance
                if turn == SCALING_ROUNDS:
                    chances[entry] = chance
                    variance[clusters[entry]] += chance * (1.0 - chance)


@kernel
def draw_pairs(rng: np.random.Generator, shortlist: ItemShortlists, pairs: np.ndarray) -> int:
    """Fill ``pairs`` with clusters ``a * k + b`` that compete for random items; count them."""
    starts, k, count = shortlist.starts, shortlist.prices.size, 0
    for _ in range(pairs.size):
        item = random_index(rng, starts.size - 1)
        first, length = starts[item], starts[item + 1] - starts[item]
        chances = shortlist.chances[first:]
        origin = choose(rng, chances, length, 1.0)
        rest, other = rng.random() * (1.0 - chances[origin]), -1
        for entry in range(length):
            if entry != origin and rest >= 0.0:
                rest, other = rest - chances[entry], entry
        if other >= 0:
            pairs[count] = (
                shortlist.clusters[first + origin] * k + shortlist.clusters[first + other]
            )
            count += 1
    return count
