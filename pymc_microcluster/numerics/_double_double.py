"""Sums kept as pairs of floats, the second holding what rounding took from the first.

An outlier that is added to such a sum and subtracted again leaves no trace, and deviations keep
their digits when the values are large and close together, as timestamps are. See Dekker (1971),
*A floating-point technique for extending the available precision*.
"""

import numpy as np

from pymc_microcluster._numba._jit import hot


@hot
def _exact_sum(a: float, b: float) -> tuple[float, float]:
    """Return ``a + b`` and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@hot
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """Return ``a * b`` and its rounding error, by splitting both into halves."""
    big_a, big_b = a * (2.0**27 + 1.0), b * (2.0**27 + 1.0)
    high_a, high_b = big_a - (big_a - a), big_b - (big_b - b)
    low_a, low_b, product = a - high_a, b - high_b, a * b
    error = ((high_a * high_b - product) + high_a * low_b) + low_a * high_b
    return product, error + low_a * low_b


@hot
def add_product(sums: np.ndarray, at: int, a: float, b: float) -> None:
    """Add ``a * b`` to the pair ``sums[at], sums[at + 1]``."""
    product, error = _exact_product(a, b)
    total, lost = _exact_sum(sums[at], product)
    sums[at], sums[at + 1] = _exact_sum(total, lost + error + sums[at + 1])


@hot
def centred_product(count: float, sums: np.ndarray, xy: int, x: int, y: int) -> float:
    """Return ``Σxy - Σx Σy / count``, from the pairs of ``sums`` at these positions."""
    first, first_error = _exact_product(count, sums[xy])
    second, second_error = _exact_product(sums[x], sums[y])
    rest = count * sums[xy + 1] - (sums[x] * sums[y + 1] + sums[x + 1] * sums[y])
    return ((first - second) + (first_error - second_error) + rest) / max(count, 1.0)
