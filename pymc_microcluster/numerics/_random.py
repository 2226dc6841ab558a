"""Random choices for kernels, from a NumPy generator."""

import math
from typing import Any

import numpy as np

from pymc_microcluster._numba._jit import hot, hot_with


@hot
def random_index(rng: np.random.Generator, count: int) -> int:
    """Draw uniformly from ``0..count-1``, several times faster than ``rng.integers``."""
    return int(rng.random() * count)


@hot
def golden_sequence(index: Any) -> Any:
    """Return fixed numbers that cover [0, 1) evenly and with no period, in place of random ones."""
    return index * 2654435761 % 2**32 / 2**32


@hot
def shuffle(rng: np.random.Generator, values: np.ndarray, count: int) -> None:
    """Permute the first ``count`` values in place."""
    for last in range(count - 1, 0, -1):
        other = random_index(rng, last + 1)
        values[last], values[other] = values[other], values[last]


@hot
def accept(rng: np.random.Generator, log_ratio: float) -> bool:
    """Take a Metropolis-Hastings decision; a NaN ratio is a rejection."""
    return log_ratio >= 0.0 or rng.random() < math.exp(log_ratio)


@hot
def log_add(a: float, b: float) -> float:
    """Return ``log(exp(a) + exp(b))``, also when both are minus infinity."""
    high, low = max(a, b), min(a, b)
    return high if low == -np.inf else high + math.log1p(math.exp(low - high))


@hot
def choose(rng: np.random.Generator, weights: np.ndarray, count: int, total: float) -> int:
    """Draw from the first ``count`` weights, whose sum is ``total``; -1 if all are zero."""
    rest = rng.random() * total
    chosen = -1
    for index in range(count):
        if weights[index] > 0.0:
            chosen = index
            rest -= weights[index]
            if rest < 0.0:
                break
    return chosen


@hot_with(forceinline=True, fastmath={"contract"})
def _vector_exp(x: float) -> float:
    """Return ``exp(x)`` for ``-708 ≤ x ≤ 0`` in plain arithmetic, which a loop can vectorise."""
    # Adding this constant rounds to a whole number, and leaves that in the lowest bits.
    shifted = x * (1 / math.log(2.0)) + 1.5 * 2.0**52
    power = shifted - 1.5 * 2.0**52
    r = (x - power * 0.6931471803691238) - power * 1.9082149292705877e-10
    s = r * r
    even = 1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))
    odd = 1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))
    series = 1.0 + (r * (1.0 + s * (1 / 6 + s * odd)) + s * (1 / 2 + s * (1 / 24 + s * even)))
    bits = np.float64(series).view(np.int64) + (np.float64(shifted).view(np.int64) << 52)
    return np.int64(bits).view(np.float64)  # type: ignore[return-value]


@hot_with(fastmath={"reassoc"})
def _total(weights: np.ndarray, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += weights[index]
    return total


@hot
def _largest(values: np.ndarray, count: int) -> float:
    """Return the largest value that is not NaN. Two running maxima halve the wait for each."""
    even = odd = -np.inf
    for pair in range(count // 2):
        even = values[2 * pair] if values[2 * pair] > even else even
        odd = values[2 * pair + 1] if values[2 * pair + 1] > odd else odd
    if count % 2 and values[count - 1] > even:
        even = values[count - 1]
    return max(even, odd)


@hot
def exponentiate(log_weights: np.ndarray, count: int) -> tuple[float, float]:
    """Overwrite the first ``count`` log-weights with weights scaled to a largest of one.

    Returns their sum, and the log-weight that was subtracted.
    """
    top = _largest(log_weights, count)
    for index in range(count):
        gap = log_weights[index] - top
        weight = _vector_exp(gap if gap > -708.0 else 0.0)
        log_weights[index] = weight if gap > -708.0 else 0.0
    return _total(log_weights, count), top


@hot
def choose_from_logs(rng: np.random.Generator, log_weights: np.ndarray, count: int) -> int:
    """Draw from the first ``count`` log-weights, overwriting them; -1 if none is possible."""
    total, _ = exponentiate(log_weights, count)
    return choose(rng, log_weights, count, total)
