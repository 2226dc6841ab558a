"""Partitions built one item at a time, as in the Chinese restaurant process and Pólya's urn.

An item joins a cluster of size ``s`` with weight ``growth * s - discount``, and opens a new one
with weight ``concentration + discount * K``. An urn with ``k`` colours of weight ``r`` has the
concentration ``k * r`` and the discount ``-r``.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics._random import random_index

_LIFT = 1e100


class Seating(NamedTuple):
    """The weight ``growth * s - discount`` of joining a cluster of size ``s``."""

    growth: float
    discount: float


def draw_urn(
    rng: np.random.Generator, n: int, n_labels: int, seating: Seating, concentration: float
) -> np.ndarray:
    """Seat ``n`` items, and give their clusters distinct labels uniformly."""
    clusters = np.zeros(n, np.int64)
    weights = float(seating.growth), float(seating.discount), float(concentration)
    n_clusters = _seat(rng, clusters, np.empty(n, np.int64), *weights)
    return rng.choice(n_labels, n_clusters, replace=False)[clusters]


def log_stirling(n: int, most: int, seating: Seating) -> np.ndarray:
    """Sum ``∏ W(s) / W(1)`` over the partitions with ``K = 0..most`` clusters; return the logs.

    These are the generalised Stirling numbers. They cost ``n * most`` divisions.
    """
    ratios, weights = np.zeros(most + 1), (float(seating.growth), float(seating.discount))
    lifts = np.zeros(most + 1)
    _stirling_ratios(n, ratios, lifts, np.zeros(most + 1), *weights)
    one_cluster = np.log(weights[0] * np.arange(1, n) - weights[1]).sum()
    log_ratios = np.log(ratios[2:]) - lifts[2:] * np.log(_LIFT)
    return np.r_[-np.inf, one_cluster, one_cluster - log_ratios.cumsum()]


@kernel
def _seat(
    rng: np.random.Generator,
    clusters: np.ndarray,
    joined: np.ndarray,
    growth: float,
    discount: float,
    concentration: float,
) -> int:
    """Number the clusters by first appearance, in constant time for each item.

    A cluster's weight is ``growth`` for each item that joined it, plus a part that all share.
    """
    n_clusters = 1
    for item in range(1, len(clusters)):
        n_joined = item - n_clusters
        by_member = growth * n_joined
        by_cluster = by_member + (growth - discount) * n_clusters
        opening = concentration + discount * n_clusters
        point = rng.random() * (by_cluster + opening)
        if point >= by_cluster and opening > 0.0:
            clusters[item] = n_clusters
            n_clusters += 1
            continue
        if point < by_member:
            clusters[item] = joined[random_index(rng, n_joined)]
        else:
            clusters[item] = random_index(rng, n_clusters)
        joined[n_joined] = clusters[item]
    return n_clusters


@kernel
def _stirling_ratios(
    n: int,
    ratios: np.ndarray,
    lifts: np.ndarray,
    shares: np.ndarray,
    growth: float,
    discount: float,
) -> None:
    """Set ``ratios[K] = S(n, K - 1) / S(n, K)``, which stay in range where ``S`` overflows.

    The recursion is ``S(m + 1, K) = S(m, K - 1) + (growth * m - discount * K) S(m, K)``.
    A ratio only falls, at most by half in a step. One that is far too small to affect the others
    is multiplied by ``_LIFT`` before it underflows, and ``lifts`` counts how often.
    """
    most, following = len(ratios) - 1, ratios[1:]
    for m in range(1, n):
        count = min(m, most)
        for k in range(count + 1):
            shares[k] = ratios[k] + (growth * m - discount * k)
        above = shares[1:]
        for k in range(count):
            following[k] *= shares[k] / above[k]
        if m < most:
            ratios[m + 1] = shares[m]
        if m % 64 == 0:
            for k in range(2, count + 1):
                if ratios[k] * _LIFT**2 < 1.0:
                    ratios[k] *= _LIFT
                    lifts[k] += 1.0
