"""The log of the mean of ``exp(θ·x)`` over the unit sphere, which is a scaled Bessel function.

In ``d`` dimensions and with ``q = |θ|²`` that mean is ``0F1(; d/2; q/4)``, or
``Γ(ν + 1) (2/|θ|)^ν I_ν(|θ|)`` with the order ``ν = d/2 - 1``. SciPy's ``ive`` underflows at the
orders that embeddings have, and cannot run inside a kernel.
"""

import math

import numpy as np

from pymc_microcluster._numba._jit import hot, hot_with, kernel
from pymc_microcluster.numerics._vector_math import vector_log

#: Where ``√(ν² + q)`` is at least this, Debye's expansion is accurate to 1e-9.
DEBYE_RADIUS = 40.0


@hot_with(forceinline=True, fastmath={"contract"})
def debye_expansion(order: float, square: float) -> float:
    """Return :func:`log_sphere_mean` less :func:`debye_constant` (DLMF 10.41.3)."""
    radius = math.sqrt(order * order + square)
    r = 1.0 / radius
    t = (order * r) ** 2
    u1 = 1 / 8 - t * (5 / 24)
    u2 = 9 / 128 - t * (77 / 192 - t * (385 / 1152))
    u3 = 75 / 1024 - t * (4563 / 5120 - t * (17017 / 9216 - t * (85085 / 82944)))
    u4 = 144001 / 16384 - t * (7436429 / 663552 - t * (37182145 / 7962624))
    u4 = 3675 / 32768 - t * (96833 / 40960 - t * u4)
    series = 1.0 + r * (u1 + r * (u2 + r * (u3 + r * u4)))
    return radius - order * vector_log(order + radius) + 0.5 * vector_log(series * series * r)


@hot
def debye_constant(order: float) -> float:
    """Return the part of the expansion that depends on the order alone."""
    return math.lgamma(order + 1.0) + order * math.log(2.0) - 0.5 * math.log(2.0 * math.pi)


@hot
def log_sphere_mean(order: float, constant: float, square: float) -> float:
    """Return ``log 0F1(; order + 1; square / 4)``; ``constant`` is ``debye_constant(order)``."""
    if not order * order + square < DEBYE_RADIUS**2:
        return constant + debye_expansion(order, square)
    term, total, k = 1.0, 1.0, 0.0
    while term > 1e-17 * total:
        k += 1.0
        term *= 0.25 * square / (k * (order + k))
        total += term
    return math.log(total)


@kernel
def log_sphere_means(d: int, squares: np.ndarray) -> np.ndarray:
    """Return :func:`log_sphere_mean` in ``d`` dimensions for each of a vector of ``|θ|²``."""
    order, logs = 0.5 * d - 1.0, np.empty(len(squares))
    constant = debye_constant(order)
    for index in range(len(squares)):
        logs[index] = log_sphere_mean(order, constant, squares[index])
    return logs
