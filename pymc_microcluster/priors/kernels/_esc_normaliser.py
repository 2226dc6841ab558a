"""The renewal sequence of a size distribution: ``u_0 = 1`` and ``u_m = Σ_s μ_s u_(m-s)``.

``u_m`` is the chance that independent sizes add up to exactly ``m``, and ``n! u_n`` normalises the
ESC prior. Throughout, ``log_mu[s - 1]`` belongs to size ``s``, and ``μ`` need not sum to one.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel

#: The sequence has settled once a run as long as the largest size stays in this relative range.
_SETTLED = 1e-12
#: A transform of the whole sequence costs as much as this many sizes in the recursion.
_TRANSFORM_COST = 400
# Sizes below the first log-probability of a pair are dropped, which is invisible in a result above
# the second.
_TRIMS = ((-70.0, 1e-10), (-700.0, 1e-250))


class TiltedSizes(NamedTuple):
    """A problem with sizes in units of ``period``, where ``μ_s exp(tilt * s)`` sums to one.

    Tilting leaves the law of the partition unchanged, and keeps ``u`` within floating point.
    """

    n: int
    period: int
    tilt: float
    log_mu: np.ndarray

    def weights(self, floor: float = _TRIMS[0][0]) -> np.ndarray:
        """Return the tilted probabilities of the sizes, less those whose log is below ``floor``."""
        weights = np.empty(len(self.log_mu))
        return weights[: _fill_weights(self.log_mu, self.tilt, floor, weights)]


class Renewal(NamedTuple):
    """A :class:`TiltedSizes` problem with its ``weights``, solved.

    ``series`` is their renewal sequence, or its convolution with itself; if it stops before ``n``
    it is the sequence, which keeps its last value. With ``in_logs`` both hold logarithms.
    """

    n: int
    period: int
    tilt: float
    weights: np.ndarray
    series: np.ndarray
    in_logs: bool = False


def log_renewal(log_mu: np.ndarray, n: int) -> tuple[float, np.ndarray]:
    """Return ``log u_n`` and its gradient in ``log_mu``: the expected count of each size.

    Where no sizes add up to ``n``, they are minus infinity and zero.
    """
    gradient = np.zeros(len(log_mu))
    renewal = solve(log_mu, n, squared=True)
    if renewal is None:
        return -np.inf, gradient
    n, period, tilt, weights, series, in_logs = renewal
    sizes = np.arange(1.0, len(weights) + 1)
    if len(series) <= n:
        mean = weights @ sizes
        log_u, counts = -math.log(mean), weights * (n - sizes + weights @ sizes**2 / mean) / mean
    else:
        # Size s has the expected count μ_s (u * u)_(n-s) / u_n, and the sizes add up to n.
        before = series[n - len(weights) : n][::-1]
        scale = (weights + before).max() if in_logs else 0.0
        counts = np.exp(weights + before - scale) if in_logs else weights * before
        u = counts @ sizes / n
        log_u, counts = scale + math.log(u), counts / u
    gradient[period - 1 :: period][: len(counts)] = counts
    return log_u - n * tilt, gradient


def tilt_sizes(log_mu: np.ndarray, n: int) -> TiltedSizes | None:
    """Reduce the problem by its period, and tilt it; None if ``n`` is plainly out of reach."""
    log_mu = log_mu[:n]
    if not len(log_mu) or not np.isfinite(log_mu.max()):
        return None
    period = 1 if log_mu[0] > -np.inf else int(np.gcd.reduce(np.flatnonzero(log_mu > -np.inf) + 1))
    if n % period:
        return None
    log_mu = np.require(log_mu[period - 1 :: period], np.float64, ["C", "W"])
    return TiltedSizes(n // period, period, _find_tilt(log_mu), log_mu)


def solve(log_mu: np.ndarray, n: int, *, squared: bool = False) -> Renewal | None:
    """Find the series by the cheapest way that is accurate; None if no sizes add up to ``n``."""
    if (tilted := tilt_sizes(log_mu, n)) is None:
        return None
    n, period, tilt, log_mu = tilted
    for floor, least in _TRIMS:
        weights = tilted.weights(floor)
        # NUTS can stray to log-probabilities so vast that rounding leaves nothing of their tilt.
        if not 0.5 < weights.sum() < 2:
            return None
        series = _linear_series(weights, n, squared)
        if series[-1] > least:
            return Renewal(n, period, tilt, weights, series)
    log_mu = log_mu[: np.flatnonzero(log_mu > -np.inf)[-1] + 1]
    log_mu = log_mu + tilt * np.arange(1, len(log_mu) + 1)
    series = np.r_[0.0, np.full(n, -np.inf)]
    for _ in range(1 + squared):
        _recur_in_logs(log_mu, series)
    return Renewal(n, period, tilt, log_mu, series, True) if series[n] > -np.inf else None


def sequence(weights: np.ndarray, n: int) -> np.ndarray:
    """Return ``u_0..u_n`` by the recursion, or only as far as it takes to settle."""
    u = np.zeros(n + 1)
    u[0] = 1.0
    return u[: _recur(weights, u, True)]


def spectrum(weights: np.ndarray, n: int) -> tuple[np.ndarray, int, float]:
    """Evaluate ``Σ μ_s x^s`` on half of a circle; return too its point count and log-radius.

    A smaller radius damps the terms that wrap around, but magnifies rounding. The two errors meet
    near 1e-10, or near 1e-8 on the shorter circle that keeps a large problem fast.
    """
    laps, damping = (3, 9.0) if n < 50_000 else (2, 11.5)
    damped = np.zeros(2 * scipy.fft.next_fast_len((laps * n + 1) // 2, real=True))
    np.multiply(weights, _powers(-damping / n, len(weights))[1:], out=damped[1 : len(weights) + 1])
    return scipy.fft.rfft(damped), len(damped), -damping / n


def _powers(rate: float, last: int) -> np.ndarray:
    """Return ``exp(rate * m)`` for ``m = 0..last``, from about ``2 √last`` exponentials."""
    steps = np.arange(math.isqrt(last) + 1)
    return np.outer(np.exp(rate * len(steps) * steps), np.exp(rate * steps)).ravel()[: last + 1]


def _linear_series(weights: np.ndarray, n: int, squared: bool) -> np.ndarray:
    """Recur until the sequence settles, or use a transform where that would take longer."""
    affordable = _TRANSFORM_COST * n // len(weights)
    if affordable < n:
        if affordable > 4 * len(weights) and len(u := sequence(weights, affordable)) <= affordable:
            return u
        series = _transform(weights, n, squared)
        # A transform's error is relative to the typical term, so it cannot find a tiny one.
        if series[n] > 1e-3 * series.mean():
            return series
    series = sequence(weights, n)
    if squared and len(series) > n:
        _recur(weights, series, False)
    return series


def _transform(weights: np.ndarray, n: int, squared: bool) -> np.ndarray:
    """Read the coefficients of ``1 / (1 - Σ μ_s x^s)``, or of its square, off a circle."""
    values, length, log_radius = spectrum(weights, n)
    np.subtract(1.0, values, out=values)
    if squared:
        values *= values
    damped = scipy.fft.irfft(np.reciprocal(values, out=values), length)[: n + 1]
    series = damped * _powers(-log_radius, n)
    series[series < 1e-10 * series.mean()] = 0.0  # Rounding noise, where the truth may be zero.
    return series


@kernel
def _find_tilt(log_mu: np.ndarray) -> float:
    """Solve ``log Σ μ_s exp(tilt * s) = 0`` by Newton's method; the left side is convex."""
    limit, largest = np.inf, -np.inf
    for index in range(len(log_mu)):
        if -log_mu[index] < limit * (index + 1):
            limit = -log_mu[index] / (index + 1)
        if log_mu[index] > largest:
            largest = log_mu[index]
    # No term exceeds one up to the limit, and a whole distribution has its root at zero.
    tilt = min(limit, 0.0) if largest > -30.0 else limit
    for _ in range(200):
        total = moment = 0.0
        for index in range(len(log_mu)):
            exponent = log_mu[index] + tilt * (index + 1)
            if exponent > -80.0:
                weight = math.exp(exponent)
                total += weight
                moment += weight * (index + 1)
        tilt = min(limit, tilt - math.log(total) * total / moment)
        # The error of a Newton step is quadratic, with a factor below the largest size.
        if (total - 1.0) ** 2 * len(log_mu) < 1e-15:
            break
    return tilt


@kernel
def _fill_weights(log_mu: np.ndarray, tilt: float, floor: float, weights: np.ndarray) -> int:
    width = len(log_mu)
    while log_mu[width - 1] + tilt * width <= floor:
        width -= 1
    for index in range(width):
        exponent = log_mu[index] + tilt * (index + 1)
        weights[index] = math.exp(exponent) if exponent > floor else 0.0
    return width


@kernel
def _recur(weights: np.ndarray, series: np.ndarray, may_stop: bool) -> int:
    """Divide ``series`` by ``1 - Σ μ_s x^s`` in place; return how many terms are final.

    Each term of ``u`` is an average of those before it, so once ``len(weights)`` terms in a row
    agree, all later ones do.
    """
    skipped = 0
    while weights[skipped] == 0.0:
        skipped += 1
    band, level, run = weights[skipped:], 0.0, 0
    for m in range(len(series)):
        term = series[m]
        if abs(term - level) < _SETTLED * level:
            run += 1
            if may_stop and run >= len(weights):
                return m + 1
        else:
            level, run = term, 0
        if term > 1e-290:
            ahead = series[m + 1 + skipped :]
            for index in range(min(len(band), len(ahead))):
                ahead[index] += band[index] * term
    return len(series)


@kernel
def _recur_in_logs(log_mu: np.ndarray, series: np.ndarray) -> None:
    for m in range(1, len(series)):
        count, top = min(m, len(log_mu)), series[m]
        for index in range(count):
            top = max(top, log_mu[index] + series[m - 1 - index])
        if top > -np.inf:
            total = math.exp(series[m] - top)
            for index in range(count):
                gap = log_mu[index] + series[m - 1 - index] - top
                if gap > -50.0:
                    total += math.exp(gap)
            series[m] = top + math.log(total)
