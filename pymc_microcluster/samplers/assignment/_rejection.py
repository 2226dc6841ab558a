"""Exact assignments by rejection: draw items independently, then accept on the sizes.

This is the sampler of Klami and Jitta (2016), applied to a table with prices.
"""

import math

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics._random import accept, choose
from pymc_microcluster.samplers.assignment._bounds import Sizes


@kernel
def draw_by_rejection(
    rng: np.random.Generator,
    chances: np.ndarray,
    prices: np.ndarray,
    sizes: Sizes,
    items: np.ndarray,
    outside: np.ndarray,
    max_tries: int,
    labels: np.ndarray,
) -> int:
    """Redraw ``items``, given the sizes ``outside`` them. Return the tries used, or 0 on failure.

    A try is kept with the probability ``Π f(s) exp(-price · s)``, each factor scaled to a largest
    value of one. Failure leaves the labels alone, and its chance does not depend on them.
    """
    k = prices.size
    ceiling, counts, drawn = np.empty(k), np.empty(k, np.int64), np.empty(items.size, np.int64)
    for cluster in range(k):
        ceiling[cluster] = -np.inf
        largest = min(sizes.upper[cluster], outside[cluster] + items.size)
        for size in range(max(sizes.lower[cluster], outside[cluster]), largest + 1):
            weight = sizes.log_weights[cluster, size] - prices[cluster] * size
            ceiling[cluster] = max(ceiling[cluster], weight)
    for tries in range(1, max_tries + 1):
        for cluster in range(k):
            counts[cluster] = outside[cluster]
        for position in range(items.size):
            cluster = choose(rng, chances[items[position]], k, 1.0)
            drawn[position] = cluster
            counts[cluster] += 1
            if counts[cluster] > sizes.upper[cluster]:
                break
        else:
            log_ratio = 0.0
            for cluster in range(k):
                size = counts[cluster]
                weight = sizes.log_weights[cluster, size] - prices[cluster] * size
                log_ratio += weight - ceiling[cluster]
            if accept(rng, log_ratio):
                for position in range(items.size):
                    labels[items[position]] = drawn[position]
                return tries
    return 0


@kernel
def guess_acceptance(variance: np.ndarray, prices: np.ndarray, sizes: Sizes) -> float:
    """Guess the share of tries that succeed, from the variance of each size and its window."""
    product, least = 1.0, 1.0
    for cluster in range(len(prices)):
        width = sizes.upper[cluster] - sizes.lower[cluster]
        window = 1 + min(width, 1 / (abs(prices[cluster]) + 1e-12))
        share = min(window / math.sqrt(2 * np.pi * max(variance[cluster], 1e-12)), 1.0)
        product, least = product * share, min(least, share)
    # The sizes add up to n, so one of them comes free.
    return product / least
