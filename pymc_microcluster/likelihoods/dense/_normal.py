"""Values that are normal within a cluster, with means and variances integrated out."""

from typing import Any

import numpy as np
import scipy

from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.likelihoods.dense._columns import (
    ColumnsDistribution,
    ColumnsRV,
    columns_rv,
    read_table,
    refuse_cells,
    sum_by_cluster,
)
from pymc_microcluster.likelihoods.dense._normal_scorer import NormalScorer
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.numerics.neighbours._dense import Pairs, nearest_rows

__all__ = ["CollapsedNormal"]


class NormalObservations(Observations):
    """``values`` is the ``(n, d)`` table, with NaN for missing cells."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def scorer(self, n_labels: int) -> NormalScorer:
        d, stale = self.values.shape[1], np.ones(n_labels, np.bool_)
        moments, predictive = np.zeros((n_labels, d, 5)), np.zeros((n_labels, d, 4))
        return NormalScorer(self.values, np.ones((4, d)), moments, predictive, stale)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        scorer.params[:] = params
        scorer.stale[:] = True

    def similar_pairs(self, rng: np.random.Generator) -> Pairs:
        return nearest_rows(self.values, rng)


def _moments(values: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return the count of cells, their mean and their squared deviations, by cluster and column."""
    known = ~np.isnan(values)
    sizes = sum_by_cluster(labels, count, known)
    means = sum_by_cluster(labels, count, np.where(known, values, 0.0)) / np.maximum(sizes, 1)
    squares = sum_by_cluster(labels, count, np.where(known, values - means[labels], 0.0) ** 2)
    return sizes, means, squares


def _log_marginal(*inputs: np.ndarray) -> tuple:
    """Return the logp and its gradients in ``mu``, ``kappa``, ``alpha`` and ``beta``."""
    mu, kappa, alpha, beta, values, z = inputs
    sizes, means, squares = _moments(values, *compact_labels(z))
    with np.errstate(all="ignore"):
        gap, share = means - mu, sizes / (kappa + sizes)
        spread = 0.5 * (squares + kappa * share * gap**2)
        shape, scale, log_growth = alpha + 0.5 * sizes, beta + spread, np.log1p(spread / beta)
        terms = log_rising_array(alpha, 0.5 * sizes) - shape * log_growth
        terms -= 0.5 * (np.log1p(sizes / kappa) + sizes * np.log(2 * np.pi * beta))
        precision = shape / scale
        gradients = (
            precision * kappa * share * gap,
            0.5 * (share / kappa - precision * (share * gap) ** 2),
            scipy.special.digamma(shape) - scipy.special.digamma(alpha) - log_growth,
            alpha / beta - precision,
        )
        return terms.sum(), *(gradient.sum(axis=0) for gradient in gradients)


def check_values(observed: Any) -> np.ndarray:
    """Return the data as floats, none so large that its square overflows."""
    table = read_table(observed)
    refuse_cells(table, np.abs(table) > 1e100, "numbers within ±1e100, or NaN for missing")
    return table


class CollapsedNormalRV(ColumnsRV):
    """Its inputs are the labels, ``mu``, ``kappa``, ``alpha`` and ``beta``."""

    inputs = "(n),(d),(d),(d),(d)"
    dtype = "float64"
    _print_name = ("CollapsedNormal", "\\operatorname{CollapsedNormal}")
    argument_names = ("z", "mu", "kappa", "alpha", "beta")
    positive = ("kappa", "alpha", "beta")
    check_data, log_marginal = staticmethod(check_values), staticmethod(_log_marginal)
    index_data = NormalObservations

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        z, mu, kappa, alpha, beta = params
        labels, count = compact_labels(z)
        if observed is not None:
            sizes, means, squares = _moments(self.table(observed), labels, count)
            gap, share = means - mu, sizes / (kappa + sizes)
            alpha, beta = alpha + 0.5 * sizes, beta + 0.5 * (squares + kappa * share * gap**2)
            mu, kappa = mu + share * gap, kappa + sizes
        sigma = np.sqrt(beta / rng.gamma(alpha, size=(count, mu.shape[-1])))
        means = rng.normal(mu, sigma / np.sqrt(kappa))
        return {"mu": (("column",), means), "sigma": (("column",), sigma)}

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        (_, means), (_, sigma) = self.draw_parameters(rng, observed, *params).values()
        labels = compact_labels(params[0])[0]
        return rng.normal(means[labels], sigma[labels]).reshape(self.data_shape)

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        values = self.table(observed)
        mu, kappa, alpha, beta = params
        scale = np.sqrt(beta * (kappa + 1) / (alpha * kappa))
        return np.nansum(scipy.stats.t.logpdf(values, 2 * alpha, mu, scale), axis=1)


class CollapsedNormal(ColumnsDistribution):
    r"""Normal values whose mean and variance, for each cluster and column, are integrated out.

    .. math::

        σ^2_{cj} \sim \text{InverseGamma}(α_j, β_j), \qquad
        m_{cj} \sim \text{N}(μ_j, σ^2_{cj} / κ_j), \qquad
        x_{ij} \sim \text{N}(m_{z_i j}, σ^2_{z_i j})

    Parameters
    ----------
    z : tensor_like of shape (n,)
        The cluster of each row.
    mu : tensor_like, scalar or of shape (d,)
        The centre of the clusters' means. Like the other parameters it may be random.
    kappa : tensor_like, scalar or of shape (d,)
        The variance within a cluster over the variance between the clusters' means.
    alpha, beta : tensor_like, scalar or of shape (d,)
        The shape and scale of the variance within a cluster, whose mean is ``beta / (alpha - 1)``.
    observed : array_like of shape (n,) or (n, d)
        Missing cells are NaN, and are integrated out too.
    """

    rv_type = CollapsedNormalRV

    @classmethod
    def dist(cls, z: Any, mu: Any, kappa: Any, alpha: Any, beta: Any, **kwargs: Any) -> Any:
        return columns_rv(CollapsedNormalRV, z, mu, kappa, alpha, beta, **kwargs)
