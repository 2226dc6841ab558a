"""The predictive of a unit vector in a von Mises-Fisher cluster whose direction is unknown.

Given members that add up to ``S``, the direction has the natural parameter ``θ = η + κS``. With
``F`` the log of the mean of ``exp(θ·x)`` over the sphere, a vector ``x`` scores
``F(θ + κx) - F(θ)``, which takes one dot product.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, hot_with, kernel
from pymc_microcluster.numerics._bessel import (
    DEBYE_RADIUS,
    debye_constant,
    debye_expansion,
    log_sphere_mean,
)
from pymc_microcluster.samplers.partition._scorer import register_scorer

#: Sums may be taken in any order, which lets them run in vector registers.
_summing = hot_with(forceinline=True, fastmath={"contract", "reassoc"})
_KAPPA, _ORDER, _CONSTANT = range(3)


class DirectionScorer(NamedTuple):
    """The sum of each cluster's vectors, and what a score needs of it."""

    #: ``(n, d)`` unit vectors, and whether each item has one.
    vectors: np.ndarray
    known: np.ndarray
    #: The prior's natural parameter η, and its dot product with each vector.
    eta: np.ndarray
    leanings: np.ndarray
    #: κ, the order of the Bessel function and its ``debye_constant``.
    settings: np.ndarray
    #: For each cluster: its number of vectors, their sum, ``|θ|²`` and ``F(θ)``.
    sizes: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    logs: np.ndarray
    #: Scratch space of a scan, for ``|θ + κx|²``.
    grown: np.ndarray


def empty_scorer(vectors: np.ndarray, known: np.ndarray, n_labels: int) -> DirectionScorer:
    """Return a scorer without members, whose parameters are still to be set."""
    (n, d), order = vectors.shape, vectors.shape[1] / 2 - 1
    return DirectionScorer(
        vectors,
        known,
        np.zeros(d),
        np.zeros(n),
        np.array([1.0, order, debye_constant(order)]),
        np.zeros(n_labels, np.int64),
        np.zeros((n_labels, d)),
        *np.zeros((3, n_labels)),
    )


@kernel
def set_direction_prior(scorer: DirectionScorer, kappa: float, eta: np.ndarray) -> None:
    """Give ``scorer`` its parameters, and renew every cluster."""
    scorer.settings[_KAPPA] = kappa
    for column in range(len(eta)):
        scorer.eta[column] = eta[column]
    for item in range(len(scorer.vectors)):
        scorer.leanings[item] = _dot(scorer.vectors[item], eta)
    square = _dot(eta, eta)
    log = _log_mean(scorer, square)
    for cluster in range(len(scorer.sizes)):
        scorer.squares[cluster], scorer.logs[cluster] = square, log
        if scorer.sizes[cluster] > 0:
            _change(scorer, 0, cluster, 0)


@_summing
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for column in range(len(a)):
        total += a[column] * b[column]
    return total


@_summing
def _four_dots(x: np.ndarray, sums: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d = sums[rows[0]], sums[rows[1]], sums[rows[2]], sums[rows[3]]
    p = q = r = s = 0.0
    for column in range(len(x)):
        p += x[column] * a[column]
        q += x[column] * b[column]
        r += x[column] * c[column]
        s += x[column] * d[column]
    out[0], out[1], out[2], out[3] = p, q, r, s


@_summing
def _square_of_sum(eta: np.ndarray, kappa: float, sums: np.ndarray) -> float:
    total = 0.0
    for column in range(len(eta)):
        theta = eta[column] + kappa * sums[column]
        total += theta * theta
    return total


@hot
def _log_mean(scorer: DirectionScorer, square: float) -> float:
    return log_sphere_mean(scorer.settings[_ORDER], scorer.settings[_CONSTANT], square)


@hot
def _change(scorer: DirectionScorer, item: int, cluster: int, sign: int) -> None:
    scorer.sizes[cluster] += sign
    sums, vector = scorer.sums[cluster], scorer.vectors[item]
    # An emptied cluster forgets its rounding errors.
    kept = 1.0 if scorer.sizes[cluster] > 0 else 0.0
    for column in range(len(sums)):
        sums[column] = kept * (sums[column] + sign * vector[column])
    scorer.squares[cluster] = _square_of_sum(scorer.eta, scorer.settings[_KAPPA], sums)
    scorer.logs[cluster] = _log_mean(scorer, scorer.squares[cluster])


@hot
def _add(scorer: DirectionScorer, item: int, cluster: int) -> None:
    if scorer.known[item]:
        _change(scorer, item, cluster, 1)


@hot
def _remove(scorer: DirectionScorer, item: int, cluster: int) -> None:
    if scorer.known[item]:
        _change(scorer, item, cluster, -1)


@hot
def _grown(scorer: DirectionScorer, item: int, cluster: int, dot: float) -> float:
    """Return ``|θ + κx|²``, given the dot product of ``x`` with the cluster's sum."""
    kappa = scorer.settings[_KAPPA]
    gain = kappa * (2.0 * (scorer.leanings[item] + kappa * dot) + kappa)
    return math.fabs(scorer.squares[cluster] + gain)


@hot
def _score(scorer: DirectionScorer, item: int, cluster: int) -> float:
    if not scorer.known[item]:
        return 0.0
    dot = _dot(scorer.vectors[item], scorer.sums[cluster])
    return _log_mean(scorer, _grown(scorer, item, cluster, dot)) - scorer.logs[cluster]


@hot
def _scan(
    scorer: DirectionScorer, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    if not scorer.known[item]:
        return
    vector, grown = scorer.vectors[item], scorer.grown
    for j in range(0, count - 3, 4):
        _four_dots(vector, scorer.sums, clusters[j:], grown[j:])
    for j in range(count - count % 4, count):
        grown[j] = _dot(vector, scorer.sums[clusters[j]])
    order, constant, near = scorer.settings[_ORDER], scorer.settings[_CONSTANT], False
    for j in range(count):
        grown[j] = _grown(scorer, item, clusters[j], grown[j])
        scores[j] -= scorer.logs[clusters[j]]
        near |= order * order + grown[j] < DEBYE_RADIUS**2
    if near:
        for j in range(count):
            scores[j] += _log_mean(scorer, grown[j])
    else:
        for j in range(count):
            scores[j] += constant + debye_expansion(order, grown[j])


register_scorer(DirectionScorer, add=_add, remove=_remove, score=_score, scan=_scan)
