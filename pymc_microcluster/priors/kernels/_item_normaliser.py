"""The total weight of all legal assignments when each item has weights of its own.

The gradient of its log in the log-weights is the table of membership probabilities. A small problem
is summed over the lattice of size vectors. A large one is an expectation over the sizes of
independent items, whose characteristic function is a product over the items, and a discrete Fourier
transform inverts that. Prices first move the likely sizes into the bounds, so that only a narrow
window of sizes and a few low frequencies matter, however many items there are.
"""

import functools
import math

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot_with, kernel
from pymc_microcluster.samplers.assignment._bounds import Sizes, has_gaps, sizes_from_table
from pymc_microcluster.samplers.assignment._dynamic_program import Lattice, build_lattice
from pymc_microcluster.samplers.assignment._min_cost_flow import concave_envelope, solve_flow
from pymc_microcluster.samplers.assignment._prices import find_tilt, tilt_rows

#: A lattice of so few states is the quicker method. The other two limit the memory and the time.
_SMALL_LATTICE, _MAX_LATTICE, _MAX_GRID = 3000, 500_000, 5_000_000
#: Sizes and frequencies are left out where they are proven to weigh less than ``exp(-_TAIL)``.
_TAIL = 23.0
#: Log-weights beyond this count as impossible, since rounding would swamp their differences.
_HUGE = 1e8


class ItemNormaliser:
    """Sums over the assignments of ``n`` items under a ``(k, width)`` table of size log-weights."""

    def __init__(self, log_weights: np.ndarray, n: int) -> None:
        # The clusters whose sizes do not matter act as one, which comes last.
        self._free = (log_weights == 0).sum(axis=1) > n
        rows = [*np.flatnonzero(~self._free), *np.flatnonzero(self._free)[:1]]
        lower, upper, table = sizes_from_table(log_weights[rows])
        # The other clusters' bounds narrow each cluster's own.
        size, others = np.arange(table.shape[1]), np.c_[lower.sum() - lower, upper.sum() - upper]
        possible = (n - others[:, 1:] <= size) & (size <= n - others[:, :1])
        self._sizes = sizes = sizes_from_table(np.where(possible, table, -np.inf))
        self._envelope = concave_envelope(sizes)
        largest = np.minimum(sizes.upper, n / 2)
        reach = _reach(largest * (1 - largest / n))
        sides = np.minimum(reach + np.minimum(reach, sizes.upper - sizes.lower), n) + 1
        self._by_fourier = np.log(sides[:-1]).sum() < math.log(_MAX_GRID) and _is_concave(sizes)
        self._states = _SMALL_LATTICE if self._by_fourier else _MAX_LATTICE
        fits = len(rows) == 1 or self._lattice(np.zeros((n, len(rows))), self._states) is not None
        self._by_fourier &= not fits
        #: Whether the sum can be computed.
        self.in_reach = bool(fits or self._by_fourier)

    def __call__(self, table: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log of the sum, or NaN if there is none, and the memberships."""
        free, nothing = self._free, (np.nan, np.zeros(table.shape))
        if not (abs(table.max(axis=1)) < _HUGE).all():
            return nothing
        merged = np.ascontiguousarray(table[:, ~free])
        if free.any():
            merged = np.column_stack([merged, np.logaddexp.reduce(table[:, free], axis=1)])
        merged[merged < -_HUGE] = -np.inf
        if merged.min() == -np.inf and solve_flow(merged, self._envelope).stuck is not None:
            return nothing
        log_total, shares = self._sum(merged)
        memberships = np.empty(table.shape)
        memberships[:, ~free] = shares[:, : np.count_nonzero(~free)]
        if free.any():
            within = np.exp(table[:, free] - np.maximum(merged[:, -1:], -_HUGE))
            memberships[:, free] = shares[:, -1:] * within
        return (log_total, memberships) if log_total > -np.inf else nothing

    def _sum(self, table: np.ndarray) -> tuple[float, np.ndarray]:
        sizes, shares = self._sizes, np.zeros(table.shape)
        if table.shape[1] == 1:
            return table.sum() + sizes.log_weights[0, len(table)], shares + 1
        if not self._by_fourier:
            lattice = self._lattice(table, 2 * self._states)
            assert lattice is not None
            _add_memberships(lattice, shares)
            unused = ~(table > -np.inf).any(axis=0) | (sizes.upper == 0)
            return lattice.log_value[0] + sizes.log_weights[unused, 0].sum(), shares
        prices = find_tilt(table, self._envelope, len(table)).prices
        found = _by_fourier(table, sizes, prices, 1e-2)
        found = found or _by_fourier(table, sizes, _best_prices(table, sizes, prices), 1e-4)
        if found is None:
            raise FloatingPointError(
                "The weights of the items are too extreme for their normaliser to be accurate. "
                "Standardise the covariates, or narrow the priors of their slopes."
            )
        return found

    def _lattice(self, table: np.ndarray, max_states: int) -> Lattice | None:
        nobody = np.zeros(table.shape[1], np.int64)
        return build_lattice(table, self._sizes, np.arange(len(table)), nobody, max_states)


def item_normaliser(log_weights: np.ndarray, n: int) -> ItemNormaliser:
    """Return the normaliser for these sizes, which is planned only the first time."""
    return _planned(log_weights[:, : n + 1].tobytes(), len(log_weights), n)


@functools.lru_cache(maxsize=1024)
def _planned(log_weights: bytes, k: int, n: int) -> ItemNormaliser:
    return ItemNormaliser(np.frombuffer(log_weights).reshape(k, -1), n)


def _is_concave(sizes: Sizes) -> bool:
    rows = (row[low : high + 1] for low, high, row in zip(*sizes, strict=True))
    return not has_gaps(sizes) and all((np.diff(row, 2) < 1e-9).all() for row in rows)


@kernel
def _add_memberships(lattice: Lattice, memberships: np.ndarray) -> None:
    """Pass the probability of each state on along its edges."""
    chances, weights = np.zeros(lattice.log_value.size), np.empty(lattice.table.shape[1])
    chances[0] = 1.0
    for item in range(lattice.items.size):
        edge, count = lattice.edge_start[item], lattice.n_options[item]
        for state in range(lattice.layer_start[item], lattice.layer_start[item + 1]):
            top, total = -np.inf, 0.0
            for option in range(count):
                target, weights[option] = lattice.edges[edge + option], -np.inf
                if target >= 0:
                    own = lattice.table[item, lattice.options[item, option]]
                    weights[option] = own + lattice.log_value[target]
                    top = max(top, weights[option])
            for option in range(count):
                weights[option] = math.exp(weights[option] - top)
                total += weights[option]
            for option in range(count):
                if weights[option] > 0:
                    flow = chances[state] * weights[option] / total
                    chances[lattice.edges[edge + option]] += flow
                    memberships[item, lattice.options[item, option]] += flow
            edge += count


def _reach(variance: np.ndarray) -> np.ndarray:
    """Return how far from its mean a size can matter, by Bernstein's inequality."""
    return _TAIL / 3 + np.sqrt(_TAIL**2 / 9 + 2 * _TAIL * np.maximum(variance, 0))


def _by_fourier(
    table: np.ndarray, sizes: Sizes, prices: np.ndarray, least: float
) -> tuple[float, np.ndarray] | None:
    """Return the log of the sum and the memberships, or None if the prices are too poor.

    The sum is ``Σ_s P(s) g(s)``, where ``P`` is the distribution of the sizes of independent,
    priced items, and ``g`` the size weight less the prices. That is the mean of ``φ(θ) ĝ(θ)`` over
    a grid of frequencies. Errors are absolute, so the total over the grid must exceed ``least``.
    """
    n, k = table.shape
    chances = tilt_rows(table, prices).chances
    mean, overlap = chances.sum(axis=0), chances.T @ chances
    reach = _reach(mean - overlap.diagonal())
    low, high = np.maximum(np.ceil(mean - reach), 0), np.minimum(np.floor(mean + reach), n)
    first, last = np.maximum(low, sizes.lower), np.minimum(high, sizes.upper)
    if (first > last).any():
        return None
    # On a grid of these sides no likely size is taken for another. The last size follows from n.
    spans = np.maximum(high - first, last - low)[:-1].astype(int)
    sides = np.array([scipy.fft.next_fast_len(span + 1) for span in spans.tolist()])
    log_g = sizes.log_weights - np.outer(prices, np.arange(sizes.log_weights.shape[1]))
    tops = log_g.max(axis=1)
    g = np.column_stack([np.exp(log_g - tops[:, None]), np.zeros(k)])
    window = np.ix_(*(np.arange(first[c], last[c] + 1, dtype=int) for c in range(k - 1)))
    weights = g[-1, np.clip(n - sum(window), -1, g.shape[1] - 1)]
    weights = weights * math.prod(g[c, size] for c, size in enumerate(window))

    # -log |φ(θ)| is at least the sum over c < d of overlap[c, d] (1 - cos(θ_c - θ_d)).
    steps = [*map(np.arange, sides[:-1]), np.arange(sides[-1] // 2 + 1)]
    angles = [*np.ix_(*(2 * np.pi * s / side for s, side in zip(steps, sides, strict=True))), 0.0]
    decay = sum(
        overlap[c, d] * (1 - np.cos(angles[c] - angles[d])) for c in range(k) for d in range(c)
    )
    kept = np.nonzero(np.less(decay, _TAIL))
    theta = np.vstack([2 * np.pi * np.array(kept) / sides[:, None], np.zeros(len(kept[0]))])
    terms = scipy.fft.rfftn(weights, sides)[kept] * np.exp(-1j * (first @ theta))
    # Most frequencies also stand for their mirror images.
    terms *= np.where(2 * kept[-1] % sides[-1] == 0, 1, 2)
    terms = np.array([terms.real, terms.imag])
    memberships = _multiply_out(chances, np.array([np.cos(theta), np.sin(theta)]), terms)
    if not (total := terms[0].sum()) > least:
        return None
    log_rows = (table + prices).max(axis=1) - np.log(chances.max(axis=1))
    return log_rows.sum() + tops.sum() + math.log(total / sides.prod()), memberships / total


@kernel
def _multiply_out(chances: np.ndarray, waves: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Multiply the terms by every item's factor, and return each placement's part of their sum.

    ``waves[:, c]`` is ``exp(iθ_c)``. First axes hold the real and the imaginary part, and last axes
    the frequencies, so that the loops use vector instructions.
    """
    parts, factor = np.empty(chances.shape), np.empty(terms.shape)
    for item in range(len(chances)):
        _factor(chances[item], waves, factor)
        _multiply(terms[0], terms[1], factor[0], factor[1])
    for item in range(len(chances)):
        _factor(chances[item], waves, factor)
        _divide(terms[0], terms[1], factor[0], factor[1])
        for c in range(chances.shape[1]):
            real = _dot(factor[0], waves[0, c]) - _dot(factor[1], waves[1, c])
            parts[item, c] = chances[item, c] * real
    return parts


@hot_with(fastmath=True)
def _factor(chances: np.ndarray, waves: np.ndarray, factor: np.ndarray) -> None:
    for part in range(2):
        out = factor[part]
        for j in range(len(out)):
            out[j] = 0.0
        for c in range(len(chances)):
            chance, wave = chances[c], waves[part, c]
            for j in range(len(out)):
                out[j] += chance * wave[j]
    for j in range(len(out)):
        # A factor of exactly zero could not be divided out again.
        out[j] = out[j] if abs(out[j]) > 1e-30 else 1e-30


@hot_with(fastmath=True)
def _multiply(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    """Write ``(a + ib)(c + id)`` to ``a`` and ``b``."""
    for j in range(len(a)):
        a[j], b[j] = a[j] * c[j] - b[j] * d[j], a[j] * d[j] + b[j] * c[j]


@hot_with(fastmath=True)
def _divide(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    """Write ``(a + ib) / (c + id)`` to ``c`` and ``d``."""
    for j in range(len(a)):
        scale = 1 / (c[j] * c[j] + d[j] * d[j])
        c[j], d[j] = (a[j] * c[j] + b[j] * d[j]) * scale, (b[j] * c[j] - a[j] * d[j]) * scale


@hot_with(fastmath=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


def _best_prices(table: np.ndarray, sizes: Sizes, prices: np.ndarray) -> np.ndarray:
    """Find the saddle point, at which the items' expected sizes are those of the size weights."""
    size = np.arange(sizes.log_weights.shape[1])

    def bound(change: np.ndarray) -> tuple[float, np.ndarray]:
        logs = table + prices + change, sizes.log_weights - np.outer(prices + change, size)
        items, clusters = (scipy.special.softmax(x, axis=1) for x in logs)
        value = sum(scipy.special.logsumexp(x, axis=1).sum() for x in logs)
        return value, items.sum(axis=0) - clusters @ size

    start, options = np.zeros(len(prices)), {"gtol": 0.05}
    return prices + scipy.optimize.minimize(bound, start, jac=True, options=options).x
