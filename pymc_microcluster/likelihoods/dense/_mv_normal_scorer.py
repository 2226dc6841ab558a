"""The multivariate Student-t predictive of a normal-inverse-Wishart cluster.

A cluster of ``m`` rows with mean ``x̄`` and scatter ``S`` has the posterior ``κ' = κ + m``,
``ν' = ν + m``, ``μ' = (κ μ + m x̄) / κ'`` and ``Ψ' = Ψ + S + (κ m / κ') (x̄ - μ)(x̄ - μ)ᵀ``. A new row
is Student-t around ``μ'``, with ``ν' - d + 1`` degrees of freedom (Murphy 2007, *Conjugate Bayesian
analysis of the Gaussian distribution*, section 9).

``Ψ'`` is factorised afresh from exact sums after each change. Downdating the factor would be
cheaper, but its errors add up, and a score must not depend on who has passed through the cluster.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.numerics._double_double import add_product, centred_product
from pymc_microcluster.numerics._rising_factorial import log_rising
from pymc_microcluster.samplers.partition._scorer import register_scorer

KAPPA, NU = 0, 1
_PRECISION, _POWER, _CONSTANT = range(3)


class MvNormalScorer(NamedTuple):
    """Each cluster's moments, and its predictive, which is worked out when it is next needed.

    A cluster has its matrices in a *slot*. Slots are reused, so under a prior with ``n`` labels
    only as many are ever touched as there are clusters at one time. Empty clusters share slot 0.
    """

    #: ``(n, d)``; a missing row is all NaN.
    values: np.ndarray
    mu: np.ndarray
    #: Indexed by ``KAPPA`` and ``NU``.
    strengths: np.ndarray
    scale: np.ndarray
    #: The diagonal of the Cholesky factor of ``scale``, below which no cluster's can fall.
    least_pivots: np.ndarray
    #: The slot of each label.
    slot_of: np.ndarray
    #: The number of free slots, and then a stack of them.
    free: np.ndarray
    #: The rows in each slot.
    counts: np.ndarray
    #: For each slot, as pairs of floats, ``d`` sums and then the lower triangle of products.
    moments: np.ndarray
    #: For each slot ``μ'``, the Cholesky factor of ``Ψ'`` with its diagonal inverted, and the three
    #: numbers of the density. They are out of date where ``stale`` is set.
    centres: np.ndarray
    factors: np.ndarray
    shapes: np.ndarray
    stale: np.ndarray
    #: Room for one row.
    work: np.ndarray


def empty_scorer(values: np.ndarray, n_labels: int) -> MvNormalScorer:
    """Return a scorer without members, whose parameters are still to be set."""
    n, d = values.shape
    slots = min(n, n_labels) + 1
    return MvNormalScorer(
        values=values,
        mu=np.zeros(d),
        strengths=np.ones(2),
        scale=np.eye(d),
        least_pivots=np.ones(d),
        slot_of=np.zeros(n_labels, np.int64),
        free=np.append(slots - 1, np.arange(slots - 1, 0, -1)),
        counts=np.zeros(slots),
        moments=np.zeros((slots, d * (d + 3))),
        centres=np.zeros((slots, d)),
        factors=np.zeros((slots, d, d)),
        shapes=np.zeros((slots, 3)),
        stale=np.ones(slots, np.bool_),
        work=np.zeros(d),
    )


@hot
def _product_at(d: int, row: int, column: int) -> int:
    return 2 * (d + column) + row * (row + 1)


@hot
def _change(scorer: MvNormalScorer, item: int, slot: int, sign: float) -> None:
    x, moments = scorer.values[item], scorer.moments[slot]
    scorer.stale[slot] = True
    scorer.counts[slot] += sign
    for row in range(len(x)):
        add_product(moments, 2 * row, sign, x[row])
        for column in range(row + 1):
            add_product(moments, _product_at(len(x), row, column), sign * x[row], x[column])


@hot
def _add(scorer: MvNormalScorer, item: int, cluster: int) -> None:
    if math.isnan(scorer.values[item, 0]):
        return
    if scorer.slot_of[cluster] == 0:
        scorer.slot_of[cluster] = scorer.free[scorer.free[0]]
        scorer.free[0] -= 1
    _change(scorer, item, scorer.slot_of[cluster], 1.0)


@hot
def _remove(scorer: MvNormalScorer, item: int, cluster: int) -> None:
    if math.isnan(scorer.values[item, 0]):
        return
    slot = scorer.slot_of[cluster]
    _change(scorer, item, slot, -1.0)
    if scorer.counts[slot] == 0.0:
        for at in range(scorer.moments.shape[1]):
            scorer.moments[slot, at] = 0.0
        scorer.slot_of[cluster] = 0
        scorer.free[0] += 1
        scorer.free[scorer.free[0]] = slot


@hot
def _factorise(scorer: MvNormalScorer, slot: int) -> None:
    """Write the Cholesky factor of ``Ψ + S`` into the slot."""
    factor, moments, d = scorer.factors[slot], scorer.moments[slot], len(scorer.mu)
    for row in range(d):
        for column in range(row + 1):
            at = _product_at(d, row, column)
            entry = centred_product(scorer.counts[slot], moments, at, 2 * row, 2 * column)
            for earlier in range(column):
                entry -= factor[row, earlier] * factor[column, earlier]
            entry += scorer.scale[row, column]
            if column < row:
                factor[row, column] = entry / factor[column, column]
            else:
                factor[row, row] = math.sqrt(max(entry, scorer.least_pivots[row] ** 2))


@hot
def _add_outer_product(factor: np.ndarray, vector: np.ndarray) -> None:
    """Update a Cholesky factor by rotations, which stay accurate however long ``vector`` is."""
    for column in range(len(vector)):
        pivot = math.sqrt(factor[column, column] ** 2 + vector[column] ** 2)
        cosine, sine = factor[column, column] / pivot, vector[column] / pivot
        factor[column, column] = pivot
        for row in range(column + 1, len(vector)):
            entry = factor[row, column]
            factor[row, column] = cosine * entry + sine * vector[row]
            vector[row] = cosine * vector[row] - sine * entry


@hot
def _renew(scorer: MvNormalScorer, slot: int) -> None:
    count, d, factor = scorer.counts[slot], len(scorer.mu), scorer.factors[slot]
    kappa, nu = scorer.strengths[KAPPA] + count, scorer.strengths[NU] + count
    pull = scorer.strengths[KAPPA] / kappa
    for row in range(d):
        mean = scorer.moments[slot, 2 * row] / count if count else scorer.mu[row]
        scorer.centres[slot, row] = mean + pull * (scorer.mu[row] - mean)
        scorer.work[row] = math.sqrt(count * pull) * (scorer.mu[row] - mean)
    _factorise(scorer, slot)
    _add_outer_product(factor, scorer.work)
    precision = kappa / (kappa + 1.0)
    constant = log_rising(0.5 * (nu - d + 1.0), 0.5 * d) + 0.5 * d * math.log(precision / math.pi)
    for row in range(d):
        constant -= math.log(factor[row, row])
        factor[row, row] = 1.0 / factor[row, row]
    shape = scorer.shapes[slot]
    shape[_PRECISION], shape[_POWER], shape[_CONSTANT] = precision, 0.5 * (nu + 1.0), constant
    scorer.stale[slot] = False


@hot
def _score(scorer: MvNormalScorer, item: int, cluster: int) -> float:
    if math.isnan(scorer.values[item, 0]):
        return 0.0
    slot = scorer.slot_of[cluster]
    if scorer.stale[slot]:
        _renew(scorer, slot)
    factor, whitened, distance = scorer.factors[slot], scorer.work, 0.0
    for row in range(len(whitened)):
        entry = scorer.values[item, row] - scorer.centres[slot, row]
        for column in range(row):
            entry -= factor[row, column] * whitened[column]
        whitened[row] = entry * factor[row, row]
        distance += whitened[row] ** 2
    shape = scorer.shapes[slot]
    return shape[_CONSTANT] - shape[_POWER] * math.log1p(shape[_PRECISION] * distance)


register_scorer(MvNormalScorer, add=_add, remove=_remove, score=_score)
