"""The Student-t predictive of a normal-inverse-gamma cluster, column by column."""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.numerics._double_double import add_product, centred_product
from pymc_microcluster.numerics._rising_factorial import vector_log_rising
from pymc_microcluster.samplers.partition._scorer import register_scorer

_COUNT, _SUM, _SQUARES = 0, 1, 3
_CENTRE, _PRECISION, _POWER, _CONSTANT = range(4)


class NormalScorer(NamedTuple):
    """Each cluster's moments, and its predictive, which is worked out when it is next needed."""

    #: ``(n, d)``, with NaN for missing cells.
    values: np.ndarray
    #: The rows are mu, kappa, alpha and beta.
    params: np.ndarray
    #: For each cluster and column, the count, then the sum and sum of squares as float pairs.
    moments: np.ndarray
    #: For each cluster and column, the four numbers of the density; out of date where ``stale``.
    predictive: np.ndarray
    stale: np.ndarray


@hot
def _change(scorer: NormalScorer, item: int, cluster: int, sign: float) -> None:
    scorer.stale[cluster] = True
    for column in range(scorer.values.shape[1]):
        value, moments = scorer.values[item, column], scorer.moments[cluster, column]
        if math.isnan(value):
            continue
        moments[_COUNT] += sign
        add_product(moments, _SUM, sign, value)
        add_product(moments, _SQUARES, sign * value, value)
        if moments[_COUNT] == 0.0:
            for at in range(len(moments)):
                moments[at] = 0.0


@hot
def _add(scorer: NormalScorer, item: int, cluster: int) -> None:
    _change(scorer, item, cluster, 1.0)


@hot
def _remove(scorer: NormalScorer, item: int, cluster: int) -> None:
    _change(scorer, item, cluster, -1.0)


@hot
def _renew(scorer: NormalScorer, cluster: int) -> None:
    for column in range(scorer.values.shape[1]):
        moments, predictive = scorer.moments[cluster, column], scorer.predictive[cluster, column]
        mu, kappa = scorer.params[0, column], scorer.params[1, column]
        count = moments[_COUNT]
        mean = moments[_SUM] / max(count, 1.0)
        pull = kappa / (kappa + count) * (mu - mean)
        alpha = scorer.params[2, column] + 0.5 * count
        squares = max(centred_product(count, moments, _SQUARES, _SUM, _SUM), 0.0)
        spread = squares + count * pull * (mu - mean)
        beta = scorer.params[3, column] + 0.5 * spread
        predictive[_CENTRE] = mean + pull
        predictive[_PRECISION] = (kappa + count) / (2.0 * beta * (kappa + count + 1.0))
        predictive[_POWER] = alpha + 0.5
        predictive[_CONSTANT] = vector_log_rising(alpha, 0.5) + 0.5 * math.log(
            predictive[_PRECISION]
        )
    scorer.stale[cluster] = False


@hot
def _score(scorer: NormalScorer, item: int, cluster: int) -> float:
    if scorer.stale[cluster]:
        _renew(scorer, cluster)
    # Columns with the same power, which is the rule, share one logarithm of their product.
    score, power, excess = 0.0, 0.0, 0.0
    for column in range(scorer.values.shape[1]):
        predictive = scorer.predictive[cluster, column]
        gap = scorer.values[item, column] - predictive[_CENTRE]
        if math.isnan(gap):
            continue
        if predictive[_POWER] != power or excess > 1e50:
            score -= power * math.log1p(excess) if excess > 0.0 else 0.0
            power, excess = predictive[_POWER], 0.0
        excess += (1.0 + excess) * predictive[_PRECISION] * gap * gap
        score += predictive[_CONSTANT]
    return score - power * math.log1p(excess)


register_scorer(NormalScorer, add=_add, remove=_remove, score=_score)
