"""The mixture with its means and shares integrated out, as a scorer.

In a small group a row pulls the mean so close to itself that it seldom leaves. Without the means
it moves freely, and no table of rows by groups is needed.

Given the precision ``t`` of a column, ``m`` numbers with the sum ``s`` have the log-likelihood
``(t s)² / (2 (m t + p)) - log(m t + p) / 2 + Σ (log t - t x²) / 2``, where ``p`` is the precision
of the mean's prior.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import register_scorer
from pymc_microcluster.samplers.rules._swap_scores import NOBODY, register_swap
from pymc_microcluster.workflows.groups._mixture import MEAN_SCALE, Mixture

_PRIOR_PRECISION = MEAN_SCALE**-2


class MixtureScorer(NamedTuple):
    """The rows, and each group's sums of those that are seated.

    Attributes
    ----------
    numbers, codes
        As in :class:`Mixture`, except that the levels of all categories are numbered in turn.
    precision, counts, sums
        ``(group, number)``.
    level_counts, known
        For each group, its rows of each level, and its rows with any level of each category.
    prior
        ``(category, 2)``: the Dirichlet prior's weight of one level, and of all.
    power
        What the log-likelihood of the numbers is multiplied by, and then that of each category.
    labels
        Each row's group, or -1.
    """

    numbers: np.ndarray
    codes: np.ndarray
    precision: np.ndarray
    counts: np.ndarray
    sums: np.ndarray
    level_counts: np.ndarray
    known: np.ndarray
    prior: np.ndarray
    power: np.ndarray
    labels: np.ndarray


def mixture_scorer(mixture: Mixture | None, n: int) -> MixtureScorer:
    """Return a scorer in which no row is seated; without a mixture it always scores zero."""
    mixture = mixture or Mixture(np.zeros((n, 0)), np.zeros((n, 0), np.int64), [], 0, "spherical")
    k, d, widths = mixture.k, mixture.numbers.shape[1], np.array(mixture.n_levels, np.int64)
    codes = np.where(mixture.codes < 0, -1, mixture.codes + widths.cumsum() - widths)
    return MixtureScorer(
        mixture.numbers.copy(),
        np.ascontiguousarray(codes),
        np.ones((k, d)),
        np.zeros((k, d)),
        np.zeros((k, d)),
        np.zeros((k, widths.sum()), np.int32),
        np.zeros((k, len(widths)), np.int32),
        np.column_stack([mixture.level_weights, mixture.level_weights * widths]),
        np.ones(1 + len(widths)),
        np.full(n, -1),
    )


def set_precision(scorer: MixtureScorer, mixture: Mixture, precision: np.ndarray) -> None:
    """Take on a precision. Under a tied covariance, ``mixture`` must lack no number.

    The prior of a mean is round, so the axes of a tied covariance are independent columns.
    """
    if mixture.covariance == "tied":
        precision, axes = np.linalg.eigh(precision)
        scorer.numbers[:] = mixture.numbers @ axes
        if scorer.labels.min() >= 0:
            scorer.sums[:] = mixture.moments(scorer.numbers, scorer.labels)[1]
        else:
            scorer.sums[:] = 0.0
    scorer.precision[:] = precision


@hot
def _count(state: MixtureScorer, row: int, group: int, change: int) -> None:
    for j in range(state.numbers.shape[1]):
        if not math.isnan(state.numbers[row, j]):
            state.counts[group, j] += change
            state.sums[group, j] += change * state.numbers[row, j]
    for j in range(state.codes.shape[1]):
        if state.codes[row, j] >= 0:
            state.level_counts[group, state.codes[row, j]] += change
            state.known[group, j] += change
    state.labels[row] = group if change > 0 else -1


@hot
def _add(state: MixtureScorer, row: int, group: int) -> None:
    _count(state, row, group, 1)


@hot
def _remove(state: MixtureScorer, row: int, group: int) -> None:
    _count(state, row, group, -1)


@hot
def _gain(state: MixtureScorer, group: int, joining: int, leaving: int) -> float:
    """Return the change in the group's log-likelihood if one row joins it and maybe one leaves."""
    total = 0.0
    for j in range(state.numbers.shape[1]):
        new = state.numbers[joining, j]
        old = state.numbers[leaving, j] if leaving != NOBODY else np.nan
        more = int(math.isnan(old)) - int(math.isnan(new))
        new, old = 0.0 if math.isnan(new) else new, 0.0 if math.isnan(old) else old
        t, before = state.precision[group, j], state.sums[group, j]
        certainty, after = state.counts[group, j] * t + _PRIOR_PRECISION, before + new - old
        total -= t * (new * new - old * old)
        if more:
            then = certainty + more * t
            total += t * t * (after * after / then - before * before / certainty)
            total += math.log((t if more > 0 else 1 / t) * certainty / then)
        else:
            total += t * t * (after * after - before * before) / certainty
    total *= state.power[0] / 2
    for j in range(state.codes.shape[1]):
        level, lost = state.codes[joining, j], state.codes[leaving, j] if leaving != NOBODY else -1
        if level != lost:
            ratio, known = 1.0, state.known[group, j] + state.prior[j, 1]
            if lost >= 0:
                known -= 1
                ratio = known / (state.level_counts[group, lost] - 1 + state.prior[j, 0])
            if level >= 0:
                ratio *= (state.level_counts[group, level] + state.prior[j, 0]) / known
            total += state.power[1 + j] * math.log(ratio)
    return total


@hot
def _score(state: MixtureScorer, row: int, group: int) -> float:
    return _gain(state, group, row, NOBODY)


@hot
def _swap(state: MixtureScorer, first: int, second: int, a: int, b: int) -> float:
    return _gain(state, a, second, first) + _gain(state, b, first, second)


register_scorer(MixtureScorer, add=_add, remove=_remove, score=_score)
register_swap(MixtureScorer, _swap)
