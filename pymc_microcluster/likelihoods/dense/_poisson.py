"""Counts that are Poisson within a cluster, with gamma rates integrated out."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.likelihoods.dense._columns import (
    ColumnsDistribution,
    ColumnsRV,
    columns_rv,
    read_table,
    refuse_cells,
    sum_by_cluster,
)
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._rising_factorial import log_rising_array, vector_log_rising
from pymc_microcluster.numerics.neighbours._dense import Pairs, nearest_rows
from pymc_microcluster.samplers.partition._scorer import register_scorer

__all__ = ["CollapsedPoisson"]


class PoissonScorer(NamedTuple):
    """Each cluster's size and column totals."""

    #: The ``(n, d)`` data, and the parameters of each column.
    counts: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    #: ``(cluster,)`` and ``(cluster, d)``.
    sizes: np.ndarray
    totals: np.ndarray


@hot
def _add(scorer: PoissonScorer, item: int, cluster: int) -> None:
    scorer.sizes[cluster] += 1
    for column in range(len(scorer.alpha)):
        scorer.totals[cluster, column] += scorer.counts[item, column]


@hot
def _remove(scorer: PoissonScorer, item: int, cluster: int) -> None:
    scorer.sizes[cluster] -= 1
    for column in range(len(scorer.alpha)):
        scorer.totals[cluster, column] -= scorer.counts[item, column]


@hot
def _score(scorer: PoissonScorer, item: int, cluster: int) -> float:
    """The negative binomial predictive, without the item's own factorials."""
    score, rate, log_shrink, log_rate = 0.0, 0.0, 0.0, 0.0
    for column in range(len(scorer.alpha)):
        if scorer.beta[column] + scorer.sizes[cluster] != rate:
            rate = scorer.beta[column] + scorer.sizes[cluster]
            log_shrink, log_rate = -math.log1p(1.0 / rate), math.log1p(rate)
        shape = scorer.alpha[column] + scorer.totals[cluster, column]
        count = scorer.counts[item, column]
        score += shape * log_shrink
        if count > 0:
            score += vector_log_rising(shape, float(count)) - count * log_rate
    return score


register_scorer(PoissonScorer, add=_add, remove=_remove, score=_score)


class PoissonObservations(Observations):
    """``values`` are the ``(n, d)`` counts."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def scorer(self, n_labels: int) -> PoissonScorer:
        d = self.values.shape[1]
        sizes, totals = np.zeros(n_labels, np.int64), np.zeros((n_labels, d), np.int64)
        return PoissonScorer(self.values, np.ones(d), np.ones(d), sizes, totals)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        # The floor is that of ``vector_log_rising``.
        scorer.alpha[:], scorer.beta[:] = np.maximum(params, 1e-100)

    def similar_pairs(self, rng: np.random.Generator) -> Pairs:
        # The root of a Poisson count has about the same variance at every rate.
        return nearest_rows(np.sqrt(self.values), rng)


def _log_marginal(alpha: np.ndarray, beta: np.ndarray, counts: np.ndarray, z: np.ndarray) -> tuple:
    """Return the logp and its gradients in ``alpha`` and ``beta``."""
    if counts.min() < 0 or (counts != np.floor(counts)).any():
        return -np.inf, np.zeros_like(alpha), np.zeros_like(beta)
    labels, count = compact_labels(z)
    sizes, totals = np.bincount(labels)[:, None], sum_by_cluster(labels, count, counts)
    shape, rate = alpha + totals, beta + sizes
    with np.errstate(all="ignore"):
        log_shrink = -np.log1p(sizes / beta)
        terms = log_rising_array(alpha, totals) + alpha * log_shrink - totals * np.log(rate)
        return (
            terms.sum() - scipy.special.gammaln(counts + 1.0).sum(),
            (scipy.special.digamma(shape) - scipy.special.digamma(alpha) + log_shrink).sum(axis=0),
            (alpha / beta - shape / rate).sum(axis=0),
        )


def _check_counts(observed: Any) -> np.ndarray:
    table = read_table(observed)
    whole = (table >= 0) & (table < 2**53) & (table == np.floor(table))
    refuse_cells(table, ~whole, "counts, whole numbers of at least 0 with none missing")
    return table.astype(np.int64)


class CollapsedPoissonRV(ColumnsRV):
    """Its inputs are the labels, ``alpha`` and ``beta``."""

    inputs = "(n),(d),(d)"
    dtype = "int64"
    _print_name = ("CollapsedPoisson", "\\operatorname{CollapsedPoisson}")
    argument_names = ("z", "alpha", "beta")
    positive = ("alpha", "beta")
    check_data, log_marginal = staticmethod(_check_counts), staticmethod(_log_marginal)
    index_data = PoissonObservations

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        z, alpha, beta = params
        labels, count = compact_labels(z)
        if observed is not None:
            alpha = alpha + sum_by_cluster(labels, count, self.table(observed))
            beta = beta + np.bincount(labels)[:, None]
        return {"rate": (("column",), rng.gamma(alpha, 1 / beta, (count, alpha.shape[-1])))}

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        [(_, rates)] = self.draw_parameters(rng, observed, *params).values()
        return rng.poisson(rates[compact_labels(params[0])[0]]).reshape(self.data_shape)

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        values = self.table(observed)
        alpha, beta = params
        logp = log_rising_array(alpha, values) - scipy.special.gammaln(values + 1.0)
        return (logp - alpha * np.log1p(1 / beta) - values * np.log1p(beta)).sum(axis=1)


class CollapsedPoisson(ColumnsDistribution):
    r"""Poisson counts whose rate, for each cluster and column, is integrated out.

    .. math:: λ_{cj} \sim \text{Gamma}(α_j, β_j), \qquad x_{ij} \sim \text{Poisson}(λ_{z_i j})

    Parameters
    ----------
    z : tensor_like of shape (n,)
        The cluster of each row.
    alpha, beta : tensor_like, scalar or of shape (d,)
        The gamma distribution's shape and rate. They may be random.
    observed : array_like of shape (n,) or (n, d)
        Whole numbers of at least 0.
    """

    rv_type = CollapsedPoissonRV

    @classmethod
    def dist(cls, z: Any, alpha: Any, beta: Any, **kwargs: Any) -> Any:
        return columns_rv(CollapsedPoissonRV, z, alpha, beta, **kwargs)
