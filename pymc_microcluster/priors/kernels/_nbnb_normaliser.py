"""NBNB and PERPS as mixtures of urns over ``k``, the number of clusters with the empty ones.

NBNB's normaliser is ``E[(k r)^(n)]`` for a negative binomial ``k`` of shape ``a`` and mean ``a β``.
PERPS is the limit of infinite ``a`` and ``r``, with the normaliser ``E[k^n]`` for a Poisson ``k``.
The terms are log-concave in ``k``, so only one stretch of them matters. A short stretch is summed.
Over a long one the terms are so smooth that their sum equals their integral to rounding, and the
trapezoid rule in ``log k`` finds that from a few hundred points, whatever ``n`` is.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._rising_factorial import (
    HALF_LOG_TWO_PI,
    log_rising,
    log_rising_slope,
    stirling_error,
)

#: Terms this many nats below the largest are lost in rounding.
_NEGLIGIBLE = 45.0
_LONGEST_SUM = 512
_GRID = np.linspace(0.0, 1.0, 65)
# The terms are not smooth near zero, so the sum hands over to the integral gradually: around this
# k, over six of these widths in log k to each side.
_HANDOVER, _HANDOVER_WIDTH = 64.0, 0.25
_HANDOVER_RANGE = (14.0, 290)


class UrnMixture(NamedTuple):
    """``n`` items; the log-mean and shape of ``k``; and the weight of each colour."""

    n: float
    log_mean: float
    a: float = np.inf
    r: float = np.inf


class _Points(NamedTuple):
    """Values of ``k``, and of ``k - mean``, which rounding would lose beside a huge mean."""

    k: np.ndarray
    excess: np.ndarray


def in_range(mixture: UrnMixture) -> bool:
    """Whether the parameters are legal, and keep every term within floating point."""
    _, log_mean, a, r = mixture
    if not (a > 1e-100 and r > 1e-100 and -np.inf < log_mean < 400.0):
        return False
    return (a == np.inf) == (r == np.inf) and (a == np.inf or max(a, r) < 1e60)


def log_normaliser(mixture: UrnMixture) -> tuple[float, np.ndarray]:
    """Return ``log Z`` and its gradient in the log-mean, ``a`` and ``r``; NaN if out of range."""
    if not in_range(mixture):
        return np.nan, np.zeros(3)
    low, high = _stretch(mixture)
    points, weights = _whole_numbers(mixture, low, high), np.ones(1)
    if points is None:
        points, weights = _quadrature(mixture, low, high)
    terms = _log_terms(mixture, points)
    top = terms.max()
    shares = np.exp(terms - top) * weights
    total, gradient = shares.sum(), np.zeros(3)
    _add_gradients(*mixture, *points, shares / total, gradient)
    return top + math.log(total), gradient


def draw_colours(rng: np.random.Generator, mixture: UrnMixture) -> float:
    """Draw ``k`` given ``n``, exactly."""
    low, high = _stretch(mixture)
    if (points := _whole_numbers(mixture, low, high)) is not None:
        terms = _log_terms(mixture, points)
        return points.k[np.argmax(terms + rng.gumbel(size=len(terms)))]
    # Rejection from a flat envelope. A log-concave stretch fills at least 1/45 of it, and its peak
    # is less than a nat above the best point of the grid.
    ends = _at(mixture, np.array([low, high]))
    first, span = np.floor(ends.k[0]), np.ceil(ends.excess[1] - ends.excess[0]) + 2.0
    first_excess = ends.excess[0] - (ends.k[0] - first)
    ceiling = _log_terms(mixture, _at(mixture, low + (high - low) * _GRID)).max() + 1.0
    while True:
        steps = np.floor(span * rng.random(64))
        terms = _log_terms(mixture, _Points(first + steps, first_excess + steps))
        if (accepted := np.flatnonzero(rng.exponential(size=64) > ceiling - terms)).size:
            return first + steps[accepted[0]]


def _at(mixture: UrnMixture, position: np.ndarray) -> _Points:
    """Locate ``k`` by its log-ratio to the mean, or to one if the mean is smaller."""
    mean = math.exp(mixture.log_mean)
    origin = max(mean, 1.0)
    k = np.maximum(origin * np.exp(position), 1.0)
    return _Points(k, origin * np.expm1(position) + (origin - mean))


def _stretch(mixture: UrnMixture) -> tuple[float, float]:
    """Return the positions between which the terms matter, by zooming in on their one peak."""
    mean = math.exp(mixture.log_mean)
    beyond = 8.0 * (mean + (mixture.n + 64.0) * (1.0 + mean / mixture.a))
    low = -max(mixture.log_mean, 0.0)
    high = low + math.log(beyond)
    while True:
        grid = low + (high - low) * _GRID
        terms = _log_terms(mixture, _at(mixture, grid))
        kept = np.flatnonzero(terms >= terms.max() - _NEGLIGIBLE)
        first, last = max(kept[0] - 1, 0), min(kept[-1] + 1, len(grid) - 1)
        low, high = grid[first], grid[last]
        if last - first > 40:
            return low, high


def _whole_numbers(mixture: UrnMixture, low: float, high: float) -> _Points | None:
    """Return every ``k`` of a short stretch, and None for a long one."""
    ends = _at(mixture, np.array([low, high]))
    if ends.excess[1] - ends.excess[0] > _LONGEST_SUM:
        return None
    k = np.arange(math.floor(ends.k[0]), math.ceil(ends.k[1]) + 1.0)
    return _Points(k, k - math.exp(mixture.log_mean))


def _quadrature(mixture: UrnMixture, low: float, high: float) -> tuple[_Points, np.ndarray]:
    """Return points and weights that stand for the sum over a long stretch."""
    near_zero = _at(mixture, np.array([low])).k[0] < _HANDOVER_RANGE[1]
    low = max(low, math.log(_HANDOVER_RANGE[0]) - max(mixture.log_mean, 0.0))
    count = max(128, math.ceil(2.0 * (high - low) / _HANDOVER_WIDTH))
    step = (high - low) / count
    points = _at(mixture, low + step * np.arange(count + 1))
    weights = (
        step * points.k * scipy.special.erfc(np.log(_HANDOVER / points.k) / _HANDOVER_WIDTH) / 2.0
    )
    if not near_zero:
        return points, weights
    k = np.arange(1.0, _HANDOVER_RANGE[1])
    points = _Points(np.r_[k, points.k], np.r_[k - math.exp(mixture.log_mean), points.excess])
    return points, np.r_[scipy.special.erfc(np.log(k / _HANDOVER) / _HANDOVER_WIDTH) / 2.0, weights]


def _log_terms(mixture: UrnMixture, points: _Points) -> np.ndarray:
    terms = np.empty(len(points.k))
    _fill_terms(*mixture, *points, terms)
    return terms


@hot
def _deviance(x: float, excess: float, log_mean: float) -> float:
    """Return ``x log(x / mean) - excess`` without cancellation, where ``excess = x - mean``."""
    y = excess / x
    if abs(y) > 0.5:
        return x * (math.log(x) - log_mean) - excess
    if abs(y) > 0.01:
        return -x * (math.log1p(-y) + y)
    series = 0.0
    for power in range(10, 1, -1):
        series = series * y + 1.0 / power
    return excess * y * series


@kernel
def _fill_terms(
    n: float,
    log_mean: float,
    a: float,
    r: float,
    ks: np.ndarray,
    excesses: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Write the log-pmf of ``k`` in its saddle-point form, plus the log of the urn's total."""
    beta = math.exp(log_mean) / a
    log_scale = math.log1p(beta)
    for index in range(len(ks)):
        k, excess = ks[index], excesses[index] / (1.0 + beta)
        log_stretch = math.log1p(k / a)
        term = -_deviance(k, excess, log_mean + log_stretch - log_scale)
        term -= HALF_LOG_TWO_PI + 0.5 * (math.log(k) + log_stretch) + stirling_error(k)
        if a == np.inf:
            terms[index] = term + n * math.log(k)
        else:
            term += stirling_error(a + k) - stirling_error(a)
            term -= _deviance(a, -excess, math.log(a + k) - log_scale)
            terms[index] = term + log_rising(k * r, n)


@kernel
def _add_gradients(
    n: float,
    log_mean: float,
    a: float,
    r: float,
    ks: np.ndarray,
    excesses: np.ndarray,
    shares: np.ndarray,
    gradient: np.ndarray,
) -> None:
    beta = math.exp(log_mean) / a
    for index in range(len(ks)):
        k, share, excess = ks[index], shares[index], excesses[index] / (1.0 + beta)
        gradient[0] += share * excess
        if a < np.inf:
            gradient[1] += share * (log_rising_slope(a, k) - math.log1p(beta) - excess / a)
            gradient[2] += share * k * log_rising_slope(k * r, n)
