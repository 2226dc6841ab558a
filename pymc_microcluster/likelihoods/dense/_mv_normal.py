"""Rows that are multivariate normal within a cluster, with mean and covariance integrated out.

These are the Gauss-Wishart clusters of Ahmed and others (2012), *FastEx: Hash Clustering with
Exponential Families*. The formulas are in ``_mv_normal_scorer``.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster.likelihoods._base import collapsed_rv, static_shape
from pymc_microcluster.likelihoods.dense._columns import (
    ColumnsDistribution,
    ColumnsRV,
    broadcast,
    read_parameter,
    read_shape,
    refuse_cells,
    sum_by_cluster,
)
from pymc_microcluster.likelihoods.dense._mv_normal_scorer import MvNormalScorer, empty_scorer
from pymc_microcluster.likelihoods.dense._normal import NormalObservations, check_values
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._rising_factorial import log_rising_array

__all__ = ["CollapsedMvNormal"]

_RULES = "kappa > 0, nu > d - 1, scale positive definite"


class MvNormalObservations(NormalObservations):
    """``values`` is the ``(n, d)`` table, in which a missing row is all NaN."""

    def scorer(self, n_labels: int) -> MvNormalScorer:  # type: ignore[override]
        return empty_scorer(self.values, n_labels)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        mu, kappa, nu, scale = params
        scorer.least_pivots[:] = np.diag(_checked_factor(kappa, nu, scale))
        scorer.mu[:], scorer.strengths[:], scorer.scale[:] = mu, (kappa, nu), (scale + scale.T) / 2
        scorer.stale[:] = True


class _Posterior(NamedTuple):
    """The clusters' statistics, each in a basis ``B`` in which ``Ψ + S`` is the identity."""

    sizes: np.ndarray
    #: ``(cluster, d)``: the mean less ``mu``, and the same in the cluster's basis.
    gaps: np.ndarray
    whitened: np.ndarray
    #: ``(cluster, d, d)``: ``B⁻¹``, where ``B Bᵀ = Ψ + S``.
    inverse_bases: np.ndarray
    #: ``log |Ψ + S| - log |Ψ|``.
    log_growth: np.ndarray


def _checked_factor(kappa: Any, nu: Any, scale: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of ``scale``, or raise a ValueError for invalid parameters."""
    if kappa > 0 and nu > len(scale) - 1 and np.isfinite([kappa, nu, *scale.flat]).all():
        factor, failed = scipy.linalg.lapack.dpotrf((scale + scale.T) / 2, lower=True)
        if not failed:
            return factor
    raise ValueError(
        f"CollapsedMvNormal needs {_RULES}, but d is {len(scale)}, kappa is {kappa:g}, nu is "
        f"{nu:g} and scale is {np.array2string(scale, threshold=9)}."
    )


def _posterior(
    values: np.ndarray, labels: np.ndarray, count: int, mu: np.ndarray, factor: np.ndarray
) -> _Posterior:
    known = ~np.isnan(values[:, 0])
    values, labels = values[known], labels[known]
    sizes = np.bincount(labels, minlength=count)
    means = sum_by_cluster(labels, count, values) / np.maximum(sizes, 1)[:, None]
    inverse = scipy.linalg.solve_triangular(factor, np.eye(len(mu)), lower=True)
    deviations = (values - means[labels]) @ inverse.T
    rows = [sum_by_cluster(labels, count, deviations * column[:, None]) for column in deviations.T]
    spreads, axes = np.linalg.eigh(np.stack(rows, axis=1))
    spreads = np.maximum(spreads, 0.0)
    inverse_bases = axes.transpose(0, 2, 1) @ inverse / np.sqrt(1 + spreads)[:, :, None]
    gaps = np.where(sizes[:, None] > 0, means - mu, 0.0)
    whitened = np.einsum("cij,cj->ci", inverse_bases, gaps)
    return _Posterior(sizes, gaps, whitened, inverse_bases, np.log1p(spreads).sum(axis=1))


def _log_marginal(*inputs: np.ndarray) -> tuple:
    """Return the logp and its gradients in ``mu``, ``kappa``, ``nu`` and ``scale``."""
    mu, kappa, nu, scale, values, z = inputs
    d = len(mu)
    try:
        factor = _checked_factor(kappa, nu, scale)
        with np.errstate(all="ignore"):
            sizes, _, whitened, bases, growth = _posterior(values, *compact_labels(z), mu, factor)
    except ValueError:  # LinAlgError is one too.
        return -np.inf, *map(np.zeros_like, inputs[:4])
    share, half_nu = sizes / (kappa + sizes), 0.5 * (nu + sizes)
    # The term of the mean has rank one, so Sherman and Morrison's formula adds it.
    distances = (whitened**2).sum(axis=1)
    stretch = 1 + kappa * share * distances
    growth = growth + np.log(stretch)
    pulls = np.einsum("cij,ci->cj", bases, whitened)
    halves = 0.5 * (nu - np.arange(d))
    logp = log_rising_array(halves, 0.5 * sizes[:, None]).sum() - half_nu @ growth
    logp -= sizes.sum() * (np.log(np.diag(factor)).sum() + 0.5 * d * np.log(np.pi))
    logp -= 0.5 * d * np.log1p(sizes / kappa).sum()

    weights = half_nu * kappa * share / stretch
    digammas = scipy.special.digamma(halves + 0.5 * sizes[:, None]) - scipy.special.digamma(halves)
    by_scale = 0.5 * nu * len(sizes) * scipy.linalg.cho_solve((factor, True), np.eye(d))
    by_scale -= np.tensordot(bases * half_nu[:, None, None], bases, axes=([0, 1], [0, 1]))
    return (
        logp,
        2 * weights @ pulls,
        (0.5 * d * share / kappa - half_nu * share**2 * distances / stretch).sum(),
        0.5 * (digammas.sum() - growth.sum()),
        by_scale + (pulls.T * weights) @ pulls,
    )


def _check_rows(observed: Any) -> np.ndarray:
    table = check_values(observed)
    missing = np.isnan(table)
    if table.ndim == 2:
        rule = "rows that are complete or all NaN (CollapsedNormal allows missing cells)"
        refuse_cells(table, missing & ~missing.all(axis=1, keepdims=True), rule)
    return table


class CollapsedMvNormalRV(ColumnsRV):
    """Its inputs are the labels, ``mu``, ``kappa``, ``nu`` and ``scale``."""

    inputs = "(n),(d),(),(),(d,d)"
    dtype = "float64"
    _print_name = ("CollapsedMvNormal", "\\operatorname{CollapsedMvNormal}")
    argument_names = ("z", "mu", "kappa", "nu", "scale")
    check_data = staticmethod(_check_rows)
    index_data = MvNormalObservations

    def _draw_roots(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> tuple:
        """Draw each cluster's mean, and an ``R`` for which ``Rᵀ R`` is its covariance."""
        z, mu, kappa, nu, scale = params
        (labels, count), d = compact_labels(z), len(mu)
        values = np.full((len(z), d), np.nan) if observed is None else self.table(observed)
        given = _posterior(values, labels, count, mu, _checked_factor(kappa, nu, scale))
        share = given.sizes / (kappa + given.sizes)
        # Stretching a basis along the gap makes it a square root of the posterior's scale.
        weight = kappa * share
        weight /= 1 + np.sqrt(1 + weight * (given.whitened**2).sum(axis=1))
        roots = np.linalg.inv(given.inverse_bases)
        roots += np.einsum("c,ci,cj->cij", weight, given.gaps, given.whitened)
        # Bartlett's decomposition of a standard Wishart matrix.
        bartlett = np.tril(rng.standard_normal((count, d, d)), -1)
        freedom = nu + given.sizes[:, None] - np.arange(d)
        bartlett[:, range(d), range(d)] = np.sqrt(np.maximum(rng.chisquare(freedom), 1e-200))
        roots = np.linalg.solve(bartlett, roots.transpose(0, 2, 1))
        noise = rng.standard_normal((count, d)) / np.sqrt(kappa + given.sizes)[:, None]
        return mu + share[:, None] * given.gaps + np.einsum("ci,cij->cj", noise, roots), roots

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        means, roots = self._draw_roots(rng, observed, *params)
        covariances = roots.transpose(0, 2, 1) @ roots
        return {"mu": (("column",), means), "cov": (("column", "column_2"), covariances)}

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        means, roots = self._draw_roots(rng, observed, *params)
        labels = compact_labels(params[0])[0]
        rows, noise = means[labels], rng.standard_normal((len(labels), means.shape[1]))
        for axis in range(rows.shape[1]):
            rows += roots[labels, axis] * noise[:, [axis]]
        return rows.reshape(self.data_shape)

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        values = self.table(observed)
        mu, kappa, nu, scale = params
        factor, d = _checked_factor(kappa, nu, scale) * np.sqrt(1 + 1 / kappa), len(mu)
        whitened = (values - mu) @ np.linalg.inv(factor).T
        constant = log_rising_array(0.5 * (nu - d + 1), 0.5 * d) - 0.5 * d * np.log(np.pi)
        logp = -0.5 * (nu + 1) * np.log1p((whitened**2).sum(axis=1))
        return np.nan_to_num(logp + constant - np.log(np.diag(factor)).sum())

    def logp(self, value: Any, z: Any, *params: Any) -> Any:
        _, kappa, nu, scale = params
        logp = call_with_gradient(_log_marginal, params, [self.table(value), z])
        return check_parameters(logp, kappa > 0, nu > scale.shape[0] - 1, msg=_RULES)


class CollapsedMvNormal(ColumnsDistribution):
    r"""Multivariate normal rows whose mean and covariance, for each cluster, are integrated out.

    .. math::

        Σ_c \sim \text{InverseWishart}(ν, Ψ), \qquad
        m_c \sim \text{N}(μ, Σ_c / κ), \qquad
        x_i \sim \text{N}(m_{z_i}, Σ_{z_i})

    Unlike :class:`CollapsedNormal`, it lets the columns be correlated within a cluster.

    Parameters
    ----------
    z : tensor_like of shape (n,)
        The cluster of each row.
    mu : tensor_like, scalar or of shape (d,)
        The centre of the clusters' means. Like the other parameters it may be random.
    kappa : tensor_like, scalar
        The covariance within a cluster over the covariance between the clusters' means.
    nu : tensor_like, scalar
        The degrees of freedom, above ``d - 1``. The higher, the more alike the clusters' shapes.
    scale : tensor_like, scalar or of shape (d,) or (d, d)
        The positive definite matrix :math:`Ψ`, or its diagonal. A cluster's covariance has the
        mean ``scale / (nu - d - 1)``.
    observed : array_like of shape (n, d)
        A row may be missing as a whole, as NaN, but not in part.
    """

    rv_type = CollapsedMvNormalRV

    @classmethod
    def dist(
        cls, z: Any, mu: Any, kappa: Any, nu: Any, scale: Any, *, shape: Any = None, **kwargs: Any
    ) -> Any:
        given = {"mu": mu, "kappa": kappa, "nu": nu, "scale": scale}
        params = {
            name: read_parameter(name, x, positive=name in ("kappa", "nu"))
            for name, x in given.items()
        }
        shapes = {name: static_shape(param) for name, param in params.items()}
        z, shape = read_shape(z, shape, max(shapes["mu"][:1], shapes["scale"][:1]))
        [d] = shape[1:] or (1,)
        vectors: list[tuple[int, ...]] = [(), (d,)]
        allowed = vectors, vectors[:1], vectors[:1], [*vectors, (d, d)]
        for name, fits in zip(given, allowed, strict=True):
            if shapes[name] not in fits:
                forms = " or ".join(f"of shape {fit}" if fit else "a scalar" for fit in fits)
                raise ValueError(f"{name} must be {forms}, but it has shape {shapes[name]}.")
        mu, kappa, nu, scale = params.values()
        if isinstance(nu, Constant) and nu.data <= d - 1:
            raise ValueError(f"nu must be above {d - 1} for {d} columns, but it is {nu.data:g}.")
        inputs = [broadcast(mu, (d,)), kappa, nu, _as_matrix(scale, d)]
        return collapsed_rv(CollapsedMvNormalRV(shape), z, inputs, **kwargs)


def _as_matrix(scale: Any, d: int) -> Any:
    if not isinstance(scale, Constant):
        return pt.specify_shape(scale if scale.ndim == 2 else scale * np.eye(d), (d, d))
    matrix = scale.data if scale.ndim == 2 else scale.data * np.eye(d)
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    symmetric = (np.abs(matrix - matrix.T) <= 1e-6 * np.outer(sizes, sizes)).all()
    if not symmetric or scipy.linalg.lapack.dpotrf(matrix)[1]:
        raise ValueError(
            "scale must be positive, or a symmetric positive definite matrix such as a "
            f"covariance, but it is {np.array2string(scale.data, threshold=9)}."
        )
    return pt.constant(matrix)
