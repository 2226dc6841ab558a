"""Independent cluster sizes, given that they add up to ``n``: exact draws, and their number."""

import functools
import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.priors.kernels._esc_normaliser import (
    Renewal,
    sequence,
    solve,
    spectrum,
    tilt_sizes,
)

#: Up to this many items, following every path is cheap and keeps the tails precise.
_FEW_ITEMS = 256


class SizeTable(NamedTuple):
    """Cumulative size probabilities, and where to start searching them for each quantile."""

    cumulative: np.ndarray
    guide: np.ndarray


class RenewalTable(NamedTuple):
    """The renewal sequence up to a horizon, and what a walk needs to get that close to ``n``.

    Sizes are drawn independently until at most ``len(u) - 1`` items are left. The rest then adds up
    with probability ``u[left]``, so keeping the walk in proportion to that makes it exact.
    """

    weights: np.ndarray
    u: np.ndarray
    in_logs: bool
    #: The largest ``u`` at which a walk can arrive.
    ceiling: float
    table: SizeTable
    tries: int


class SizeSampler:
    """Draws by the renewal method: with ``m`` items left, ``s`` has weight ``μ_s u_(m-s)``.

    Far from the end ``u`` is nearly flat, so it is first computed only up to ``horizon``. The whole
    sequence is computed when that plan fails, as it does if the sizes rarely add up to ``n``.
    """

    def __init__(self, log_mu: np.ndarray, n: int, horizon: int | None = None) -> None:
        self.log_mu, self.n = np.array(log_mu), n
        if (tilted := tilt_sizes(self.log_mu, n)) is None:
            raise _no_partition(log_mu, n)
        self.period, weights = tilted.period, tilted.weights()
        mean, deviation = _moments(weights)
        if horizon is None:
            # Sizes are drawn independently until three times the largest possible one is left.
            # Where that much of u costs more than walks do, they go all the way.
            cheap = 3 * len(weights) ** 2 <= 50 * tilted.n
            horizon = 3 * len(weights) if cheap or deviation < mean / 2 else 0
        self.quick = None
        if horizon < tilted.n:
            tries = 64 if horizon else 8 + int(8 * mean)
            self.quick = _plan(weights, sequence(weights, horizon), False, tries)

    @functools.cached_property
    def whole(self) -> RenewalTable:
        """The plan that cannot fail."""
        renewal = solve_or_raise(self.log_mu, self.n)
        return _plan(renewal.weights, renewal.series, renewal.in_logs, 2**62)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return the sizes of one partition."""
        sizes = np.empty(self.n // self.period, np.int64)
        count = (self.quick and fill_sizes(rng, self.quick, sizes)) or fill_sizes(
            rng, self.whole, sizes
        )
        return sizes[:count] if self.period == 1 else self.period * sizes[:count]


_latest: list[SizeSampler] = []


def draw_sizes(rng: np.random.Generator, log_mu: np.ndarray, n: int) -> np.ndarray:
    """Draw the sizes of one partition, reusing the renewal sequence of the previous call."""
    for sampler in _latest:
        if sampler.n == n and np.array_equal(sampler.log_mu, log_mu):
            return sampler.draw(rng)
    sampler = SizeSampler(log_mu, n)
    _latest[:] = [sampler]
    return sampler.draw(rng)


def label_items(rng: np.random.Generator, sizes: np.ndarray, n: int) -> np.ndarray:
    """Deal ``n`` items into clusters of these sizes, which take distinct labels uniformly."""
    labels = np.repeat(rng.choice(n, len(sizes), replace=False), sizes)
    rng.shuffle(labels)
    return labels


def solve_or_raise(log_mu: np.ndarray, n: int) -> Renewal:
    """Return the renewal sequence, or explain that there is no partition."""
    if (renewal := solve(log_mu, n)) is None:
        raise _no_partition(log_mu, n)
    return renewal


def size_table(weights: np.ndarray) -> SizeTable:
    """Prepare independent draws of sizes, in constant expected time each."""
    cumulative = weights.cumsum()
    cumulative /= cumulative[-1]
    cells = len(weights) + 64
    return SizeTable(cumulative, cumulative.searchsorted(np.arange(cells) / cells, side="right"))


def n_sizes_pmf(log_mu: np.ndarray, n: int) -> np.ndarray:
    """Return ``P(K = k) = μ^(*k)(n) / u_n`` for ``k = 0..n``."""
    pmf = np.zeros(n + 1)
    n, _, _, weights, u, in_logs = solve_or_raise(log_mu, n)
    if not in_logs:
        u = np.pad(u, (0, n + 1 - len(u)), mode="edge")
        if n > _FEW_ITEMS and u[n] > 1e-3 * u.mean():
            pmf[1 : n + 1] = _convolution_powers(weights, n)
            return pmf / pmf.sum()
        with np.errstate(divide="ignore"):
            weights, u = np.log(weights), np.log(u)
    _follow_paths(weights, u, np.zeros(n + 1), pmf)
    return pmf / pmf.sum()


def _no_partition(log_mu: np.ndarray, n: int) -> ValueError:
    sizes = (np.flatnonzero(log_mu[:n] > -np.inf) + 1).tolist()
    listed = ", ".join(map(str, sizes[:6])) + (", ..." if len(sizes) > 6 else "")
    allowed = f"only the sizes {listed}" if sizes else f"no size from 1 to {n}"
    return ValueError(
        f"The sizes of size_dist cannot add up to n={n}: it allows {allowed}. "
        "Give other sizes some probability, or change n."
    )


def _moments(weights: np.ndarray) -> tuple[float, float]:
    sizes = np.arange(1.0, len(weights) + 1)
    mean = weights @ sizes
    return mean, math.sqrt(weights @ (sizes - mean) ** 2)


def _plan(weights: np.ndarray, u: np.ndarray, in_logs: bool, tries: int) -> RenewalTable:
    table = size_table(np.ones(1) if in_logs else weights)  # In logs, u is whole and nothing walks.
    return RenewalTable(weights, u, in_logs, float(u[-len(weights) :].max()), table, tries)


def _convolution_powers(weights: np.ndarray, n: int) -> np.ndarray:
    """Return ``μ^(*k)(n)`` for ``k = 1..n``, as contour sums that shed their tiny terms."""
    values, length, log_radius = spectrum(weights, n)
    terms = (
        np.exp(2j * np.pi * (np.arange(len(values)) * n % length) / length - n * log_radius)
        / length
    )
    terms[1:-1] *= 2.0  # Each stands for its conjugate too.
    with np.errstate(divide="ignore"):
        decay = -np.log(np.abs(values))
    order = decay.argsort()
    values, terms = values[order], terms[order]
    powers = np.zeros(n)
    for k, count in enumerate(decay[order].searchsorted(45.0 / np.arange(1, n + 1))):
        terms = terms[:count]
        terms *= values[:count]
        powers[k] = terms.sum().real
    return np.where(powers > 1e-11 * powers.max(), powers, 0.0)


@hot
def independent_size(rng: np.random.Generator, cumulative: np.ndarray, guide: np.ndarray) -> int:
    """Draw one size from a :class:`SizeTable`."""
    point = rng.random()
    index = guide[int(point * len(guide))]
    while cumulative[index] <= point:
        index += 1
    return index + 1


@kernel
def fill_sizes(rng: np.random.Generator, plan: RenewalTable, sizes: np.ndarray) -> int:
    """Write sizes that add up to ``len(sizes)``; return their number, or zero if out of tries.

    Finding a size ``s`` takes at most ``s`` steps, so a try is linear in ``n`` for any tail.
    """
    weights, u, in_logs, ceiling, (cumulative, guide), tries = plan
    horizon, skipped = len(u) - 1, 0
    while not in_logs and weights[skipped] == 0.0:
        skipped += 1
    for _ in range(tries):
        left, count = len(sizes), 0
        while left > horizon:
            size = independent_size(rng, cumulative, guide)
            sizes[count] = size
            left, count = left - size, count + 1
        if left < 0 or (count and rng.random() * ceiling >= u[left]):
            continue
        while left > 0:
            size, rest = 0, rng.random() * (1.0 if in_logs else u[left])
            for index in range(skipped, min(left, len(weights))):
                after = u[left - 1 - index]
                if in_logs:
                    weight = math.exp(weights[index] + after - u[left])
                else:
                    weight = weights[index] * after
                if weight > 0.0:
                    size, rest = index + 1, rest - weight
                    if rest < 0.0:
                        break
            if size == 0:  # Only a transform's rounding noise can lead to a dead end.
                break
            sizes[count] = size
            left, count = left - size, count + 1
        if left == 0:
            return count
    return 0


@kernel
def _follow_paths(log_mu: np.ndarray, log_u: np.ndarray, left: np.ndarray, pmf: np.ndarray) -> None:
    """Carry the distribution of the number of items left through one cluster after another."""
    low = high = len(left) - 1
    left[high] = 1.0
    for k in range(1, len(left)):
        first, last, low, high = max(low, 1), high, len(left), 0
        for m in range(first, last + 1):
            mass, left[m] = left[m], 0.0
            if mass > 1e-100:
                for index in range(min(m, len(log_mu))):
                    rest = m - 1 - index
                    exponent = log_mu[index] + log_u[rest] - log_u[m]
                    if exponent > -230.0:
                        left[rest] += mass * math.exp(exponent)
                        low, high = min(low, rest), max(high, rest)
        pmf[k], left[0] = left[0], 0.0
