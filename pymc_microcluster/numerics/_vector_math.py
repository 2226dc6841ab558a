"""Logarithms in plain arithmetic, so that a loop over clusters runs in vector registers.

The C library's ``log`` takes one value at a time, and would cost more than all the
rest of a scan. This one agrees with it to rounding error.
"""

import math

import numpy as np

from pymc_microcluster._numba._jit import hot_with

inlined = hot_with(forceinline=True, fastmath={"contract"})

LOG_TWO = math.log(2.0)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def split_float(x: float) -> tuple[float, int]:
    """Write a positive, normal ``x`` as ``mantissa * 2**exponent``, the mantissa in [√½, √2)."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    return np.int64(bits - (exponent << 52)).view(np.float64), exponent  # type: ignore[return-value]


@inlined
def vector_log(x: float) -> float:
    """Return ``log(x)`` for a positive, normal ``x``, by the series of ``2 artanh(s)``."""
    mantissa, exponent = split_float(x)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    tail = 1 / 11 + t * (1 / 13 + t * (1 / 15 + t * (1 / 17 + t * (1 / 19))))
    series = 1.0 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * tail))))
    return exponent * LOG_TWO + 2.0 * s * series
