"""Sums over the ``k`` components of a finite mixture whose weights are integrated out.

A mixture of finite mixtures has ``V(K) = Σ_k p(k) k! / (k - K)! / (γ k)^(n)``, where
``log_p[k - 1]`` is the log-probability of ``k`` components.
"""

import math

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._rising_factorial import log_rising, log_rising_slope

#: Terms this many nats below the largest are lost in rounding.
_NEGLIGIBLE = 45.0
_BLOCK = 64
_MOST_STATES = 2**22


def mfm_log_v(
    log_p: np.ndarray, gamma: float, n_clusters: int, n: int
) -> tuple[float, np.ndarray, float]:
    """Return ``log V(K)``, and its gradients in ``log_p`` and ``gamma``."""
    shares = np.zeros(len(log_p))
    if not _legal(log_p, gamma):
        return -np.inf, shares, 0.0
    value, slope = _sum_terms(np.array(log_p), float(gamma), int(n_clusters), n, shares)
    return value, shares, slope


def mfm_log_v_table(log_p: np.ndarray, gamma: float, n: int) -> np.ndarray:
    """Return ``log V(K)`` for ``K = 0..n``."""
    table = np.full(n + 1, -np.inf)
    if _legal(log_p, gamma):
        log_factorial = scipy.special.gammaln(np.arange(1.0, len(log_p) + 2))
        terms = np.r_[-np.inf, log_p] + log_factorial
        most = min(n, np.flatnonzero(terms > -np.inf)[-1])
        _fill_table(terms, log_factorial, float(gamma), n, table[: most + 1])
    return table


def log_sum_over_labellings(log_w: np.ndarray, counts: np.ndarray) -> float:
    """Sum ``∏ W`` over the ways of giving clusters distinct labels, and return the log.

    ``counts[j]`` clusters have the log-weight ``log_w[c, j]`` under label ``c``. Clusters of one
    size are interchangeable, so the state is how many of each size have a label.
    """
    if math.prod((counts + 1).tolist()) > _MOST_STATES:
        raise ValueError(
            f"Summing over the labellings of {counts.sum()} clusters of {len(counts)} different "
            "sizes is too costly when alpha is a vector. Use pm.logp on the labels instead."
        )
    totals = np.full(counts + 1, -np.inf)
    totals.flat[0] = 0.0
    for row in log_w:
        before = totals.copy()
        for axis, weight in enumerate(row):
            after = np.moveaxis(totals, axis, 0)[1:]
            np.logaddexp(after, np.moveaxis(before, axis, 0)[:-1] + weight, out=after)
    return totals.flat[-1] + scipy.special.gammaln(counts + 1).sum()


def occupied_pmf(alpha: np.ndarray, n: int) -> np.ndarray:
    """Return the distribution of the number of categories that a Dirichlet-multinomial uses.

    Its counts are independent negative binomials given their total, here scaled to a mean of ``n``.
    """
    length, sizes = scipy.fft.next_fast_len(2 * n + 1, real=True), np.arange(n)
    joint = np.zeros((min(n, len(alpha)) + 1, n + 1))  # By categories used, then items.
    joint[0, 0] = 1.0
    log_odds = math.log(n / (n + alpha.sum()))
    for weight in alpha:
        log_pmf = np.r_[0.0, (np.log((weight + sizes) / (sizes + 1)) + log_odds).cumsum()]
        pmf = scipy.special.softmax(log_pmf)
        used = scipy.fft.irfft(
            scipy.fft.rfft(joint[:-1], length) * scipy.fft.rfft(np.r_[0.0, pmf[1:]], length), length
        )
        joint *= pmf[0]
        joint[1:] += used[:, : n + 1].clip(0.0)
    return joint[:, n] / joint[:, n].sum()


def _legal(log_p: np.ndarray, gamma: float) -> bool:
    return bool(0.0 < gamma < 1e200 and np.isfinite(log_p.max()))


@hot
def _log_ratio(upper: int, lower: int, gamma: float, n_clusters: int, n: int) -> float:
    """Return ``log(upper! / (upper - K)! / (γ lower)^(n))``."""
    falling = log_rising(upper - n_clusters + 1.0, float(n_clusters))
    return falling - log_rising(gamma * lower, float(n))


@kernel
def _sum_terms(
    log_p: np.ndarray, gamma: float, n_clusters: int, n: int, shares: np.ndarray
) -> tuple[float, float]:
    """Sum over ``k``, skipping blocks that cannot matter: both factorials grow with ``k``."""
    first, most, top = max(n_clusters, 1), len(log_p), -np.inf
    for k in range(first, most + 1, _BLOCK):
        top = max(top, log_p[k - 1] + _log_ratio(k, k, gamma, n_clusters, n))
    for start in range(first, most + 1, _BLOCK):
        stop, bound = min(start + _BLOCK - 1, most), -np.inf
        for k in range(start, stop + 1):
            bound, shares[k - 1] = max(bound, log_p[k - 1]), -np.inf
        if bound + _log_ratio(stop, start, gamma, n_clusters, n) > top - _NEGLIGIBLE:
            for k in range(start, stop + 1):
                shares[k - 1] = log_p[k - 1] + _log_ratio(k, k, gamma, n_clusters, n)
                top = max(top, shares[k - 1])
    total = slope = 0.0
    for k in range(first, most + 1):
        gap, shares[k - 1] = shares[k - 1] - top, 0.0
        if gap > -_NEGLIGIBLE:
            shares[k - 1] = math.exp(gap)
            total += shares[k - 1]
            slope -= shares[k - 1] * k * log_rising_slope(gamma * k, float(n))
    if total == 0.0:
        return -np.inf, 0.0
    for k in range(first, most + 1):
        shares[k - 1] /= total
    return top + math.log(total), slope / total


@kernel
def _fill_table(
    terms: np.ndarray, log_factorial: np.ndarray, gamma: float, n: int, table: np.ndarray
) -> None:
    """Fill the table by bisection, given ``terms[k] = log(p(k) k!)``.

    A larger ``K`` favours larger ``k`` (a monotone likelihood ratio), so the ``k`` that matter
    for it lie between those that matter for its neighbours.
    """
    for k in range(1, len(terms)):
        terms[k] -= log_rising(gamma * k, float(n))
    lows, highs, stride = np.zeros(len(table), np.int64), np.zeros(len(table), np.int64), 1
    while 2 * stride <= len(table):
        stride *= 2
    while stride:
        for count in range(stride - 1, len(table), 2 * stride):
            low = max(count, lows[count - stride]) if count >= stride else count
            high = highs[count + stride] if count + stride < len(table) else len(terms) - 1
            top, total = -np.inf, 0.0
            for k in range(low, high + 1):
                top = max(top, terms[k] - log_factorial[k - count])
            for k in range(low, high + 1):
                gap = terms[k] - log_factorial[k - count] - top
                if gap > -_NEGLIGIBLE:
                    lows[count], highs[count] = lows[count] if total else k, k
                    total += math.exp(gap)
            table[count] = top + math.log(total)
        stride //= 2
