"""Sums of ``∏ W(s)`` over the partitions with ``K`` clusters, for any weights ``W``.

That partial Bell polynomial is ``n! / K!`` times the coefficient of ``x^n`` in ``w(x)^K``, where
``w(x) = Σ W(s) x^s / s!``. Every power is the product of one of ``√K`` small powers and one of
``√K`` large ones (Paterson and Stockmeyer, 1973), so only those are worked out. All is in logs.
"""

import functools
import math

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel


class Powers:
    """The powers of ``w`` up to ``most``; ``log_w[s - 1]`` belongs to size ``s``."""

    def __init__(self, log_w: np.ndarray, n: int, most: int) -> None:
        self.n, self.stride = n, math.isqrt(most) + 1
        self.small = np.full((self.stride + 1, n + 1), -np.inf)
        self.large = np.full((most // self.stride + 1, n + 1), -np.inf)
        self.small[0, 0] = self.large[0, 0] = 0.0
        self.small[1, 1 : len(log_w) + 1] = log_w - _log_factorials(len(log_w))
        for table, factor in (self.small[1:], self.small[1]), (self.large, self.small[-1]):
            for row in range(1, len(table)):
                _multiply(table[row - 1], factor, table[row])
        ends = [np.logaddexp.reduce(self.small[:-1] + row[::-1], axis=1) for row in self.large]
        #: The log coefficient of ``x^n`` in the powers ``1..most``, and the same over ``K!``.
        self.ends = np.concatenate(ends)[1 : most + 1]
        self.log_bell = self.ends - _log_factorials(most) + math.lgamma(n + 1)

    def size_counts(self, pmf: np.ndarray) -> np.ndarray:
        """Return the expected number of clusters of each size, if ``K = 1..`` has this pmf."""
        weights, total = np.full(len(self.large) * self.stride, -np.inf), self.large[0] - np.inf
        counts = np.flatnonzero(pmf) + 1
        # Any of the K clusters may be the one of size s, and the other K - 1 make up the rest.
        weights[counts - 1] = np.log(counts * pmf[counts - 1]) - self.ends[counts - 1]
        for row, part in zip(self.large, weights.reshape(-1, self.stride, 1), strict=True):
            if part.max() > -np.inf:
                rest = np.empty(self.n + 1)
                _multiply(row, np.logaddexp.reduce(self.small[:-1] + part), rest)
                total = np.logaddexp(total, rest)
        return np.exp(self.small[1] + total[::-1])[1:]

    def draw_sizes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw the sizes of ``count`` clusters, by dividing the items between two factors."""
        sizes, pending = [], [(count, self.n)]
        while pending:
            count, items = pending.pop()
            if count == 1:
                sizes.append(items)
                continue
            part = 1 if count <= self.stride else count % self.stride or self.stride
            rest = count - part
            other = self.small[rest] if rest <= self.stride else self.large[rest // self.stride]
            logs = self.small[part, : items + 1] + other[items::-1]
            share = int(np.argmax(logs + rng.gumbel(size=items + 1)))
            pending += [(part, share), (rest, items - share)]
        return np.array(sizes)


def powers_of(log_w: np.ndarray, n: int, most: int) -> Powers:
    """Return the powers, which are kept while the weights stay the same."""
    return _cached_powers(np.asarray(log_w[:n], np.float64).tobytes(), n, min(most, n))


def work(n: int, most: int, largest: int) -> float:
    """Return about how many terms the powers take, for the most clusters and the largest size."""
    stride = math.sqrt(min(most, n))
    return n * stride * min(n / 2, stride * largest)


@functools.lru_cache(maxsize=2)
def _cached_powers(log_w: bytes, n: int, most: int) -> Powers:
    return Powers(np.frombuffer(log_w), n, most)


def _log_factorials(count: int) -> np.ndarray:
    return scipy.special.gammaln(np.arange(2.0, count + 2))


@kernel
def _multiply(a: np.ndarray, b: np.ndarray, product: np.ndarray) -> None:
    """Multiply two series, given and returned as the logs of their coefficients."""
    a_first = b_first = len(product)
    a_last = b_last = -1
    for power in range(len(product)):
        if a[power] > -np.inf:
            a_first, a_last = min(a_first, power), power
        if b[power] > -np.inf:
            b_first, b_last = min(b_first, power), power
    for power in range(len(product)):
        first, stop = max(b_first, power - a_last), min(b_last, power - a_first) + 1
        top, total = -np.inf, 0.0
        for at in range(first, stop):
            top = max(top, a[power - at] + b[at])
        for at in range(first, stop):
            gap = a[power - at] + b[at] - top
            if gap > -40.0:
                total += math.exp(gap)
        product[power] = top + math.log(total)
