"""The log of the rising factorial ``base (base + 1) ... (base + count - 1)``.

It equals ``lgamma(base + count) - lgamma(base)``, but that difference loses every digit once the
base passes 1e15, which the priors reach on their ridges. Use ``log_rising`` in a kernel and
``log_rising_array`` from NumPy. ``vector_log_rising`` gives up that precision so that a loop over
clusters can run in vector registers. The form for PyTensor graphs is in ``priors/_partition``.
"""

import math
from typing import Any

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._vector_math import inlined, vector_log

HALF_LOG_TWO_PI = 0.5 * math.log(2.0 * math.pi)
#: From here on the asymptotic series below are accurate to rounding.
_LARGE = 24.0
#: Up to this many factors are multiplied out. They cannot overflow while the base is below 1e15.
_FEW = 16


@hot
def stirling_error(x: float) -> float:
    """Return ``lgamma(x) - (x - 1/2) log x + x - log(2π) / 2``."""
    if x < _LARGE:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - HALF_LOG_TWO_PI
    t = 1.0 / (x * x)
    return (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t / 1680))) / x


@hot
def log_rising(base: float, count: float) -> float:
    """Return ``lgamma(base + count) - lgamma(base)``."""
    if _has_few_factors(base, count):
        product = 1.0
        for step in range(int(count)):
            product *= base + step
        return math.log(product)
    top = base + count
    if base < _LARGE:
        return math.lgamma(top) - math.lgamma(base)
    leading = (base - 0.5) * math.log1p(count / base) + count * (math.log(top) - 1.0)
    return leading + stirling_error(top) - stirling_error(base)


@hot
def log_rising_slope(base: float, count: float) -> float:
    """Return the derivative of :func:`log_rising` in ``base``: a difference of digammas."""
    slope = 0.0
    if _has_few_factors(base, count):
        for step in range(int(count)):
            slope += 1.0 / (base + step)
        return slope
    while base < _LARGE:
        slope += count / (base + count) / base
        base += 1.0
    top = base + count
    slope += math.log1p(count / base) + 0.5 * count / top / base
    return slope + _digamma_tail(base) - _digamma_tail(top)


def log_rising_array(base: Any, count: Any) -> np.ndarray:
    """Return :func:`log_rising` of arrays that broadcast together."""
    bases, counts = (np.array(x, float, order="C") for x in np.broadcast_arrays(base, count))
    _overwrite_with_log_rising(bases.reshape(-1), counts.reshape(-1))
    return bases


@kernel
def _overwrite_with_log_rising(bases: np.ndarray, counts: np.ndarray) -> None:
    for index in range(len(bases)):
        bases[index] = log_rising(bases[index], counts[index])


@hot
def _has_few_factors(base: float, count: float) -> bool:
    return 0 <= count <= _FEW and count == int(count) and base < 1e15


@hot
def _digamma_tail(x: float) -> float:
    t = 1.0 / (x * x)
    return t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))


@inlined
def _stirling_remainder(x: float) -> float:
    r = 1.0 / x
    t = r * r
    tail = 1 / 1680 - t * (1 / 1188 - t * (691 / 360360))
    return r * (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * tail)))


@inlined
def _rising_by_eight(x: float) -> float:
    ends = x * (x + 7.0)
    return ends * (ends + 6.0) * (ends + 10.0) * (ends + 12.0)


@inlined
def vector_log_rising(base: float, count: float) -> float:
    """Return :func:`log_rising` for a base between 1e-100 and 1e30, without a branch.

    Both arguments of the gamma function are first raised by eight, where Stirling's series is
    accurate to 1e-14.
    """
    low = base + 8.0
    high = low + count
    shift = _rising_by_eight(base) / _rising_by_eight(base + count)
    leading = (low - 0.5) * vector_log(high / low) + count * (vector_log(high) - 1.0)
    return leading + (_stirling_remainder(high) - _stirling_remainder(low)) + vector_log(shift)


@inlined
def vector_log_gamma(x: float) -> float:
    """Return ``lgamma(x)`` in the same way, and in the same range."""
    high = x + 8.0
    leading = (high - 0.5) * vector_log(high) - high + HALF_LOG_TWO_PI
    return leading + _stirling_remainder(high) - vector_log(_rising_by_eight(x))
