"""Unit vectors that scatter around their cluster's direction, which is integrated out.

The mixture is that of Banerjee, Dhillon, Ghosh and Sra (2005), *Clustering on the Unit Hypersphere
using von Mises-Fisher Distributions*, with a conjugate prior on each direction.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_microcluster.likelihoods._base import Observations, collapsed_rv, static_shape
from pymc_microcluster.likelihoods.dense._columns import (
    ColumnsDistribution,
    ColumnsRV,
    broadcast,
    read_parameter,
    read_shape,
    read_table,
)
from pymc_microcluster.likelihoods.dense._von_mises_fisher_scorer import (
    DirectionScorer,
    empty_scorer,
    set_direction_prior,
)
from pymc_microcluster.likelihoods.multinomial._distribution import cluster_counts
from pymc_microcluster.numerics._bessel import log_sphere_means
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics.neighbours._dense import Pairs, agreeing_rows

__all__ = ["CollapsedVonMisesFisher"]

#: Half-precision embeddings are this far from length one.
_LENGTH_TOLERANCE = 0.01
#: Rows are paired by the signs of this many random projections.
_SIGNS = 32


class DirectionObservations(Observations):
    """``vectors`` are of length one, or zero where ``known`` says that the row is missing."""

    def __init__(self, table: np.ndarray) -> None:
        self.vectors, self.known = unit_rows(table)

    def scorer(self, n_labels: int) -> DirectionScorer:
        return empty_scorer(self.vectors, self.known, n_labels)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        set_direction_prior(scorer, float(params[0]), np.array(params[1], np.float64))

    def similar_pairs(self, rng: np.random.Generator) -> Pairs:
        projections = self.vectors @ rng.standard_normal((self.vectors.shape[1], _SIGNS))
        signs = (projections > np.median(projections, axis=0)).astype(np.int64)
        return agreeing_rows(np.where(self.known[:, None], signs, -1), rng)


def unit_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale the rows to length one, and say which could be: those of NaN or zeros become zeros."""
    lengths = np.sqrt(np.einsum("ij,ij->i", table, table))
    known = lengths > 0
    vectors = np.zeros(table.shape)
    return np.divide(table, lengths[:, None], out=vectors, where=known[:, None]), known


def _log_means_and_slopes(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mean of ``exp(θ·x)`` over the sphere for each row, and its gradient."""
    d, squares = thetas.shape[1], (thetas**2).sum(axis=1)
    logs = log_sphere_means(d, squares)
    return logs, thetas * (np.exp(log_sphere_means(d + 2, squares) - logs) / d)[:, None]


def _log_marginal(kappa: np.ndarray, eta: np.ndarray, table: np.ndarray, z: np.ndarray) -> tuple:
    """Return the log-density on the sphere, and its gradients in ``kappa`` and ``eta``."""
    if _wrong_rows(table).any():
        return -np.inf, 0.0, np.zeros(eta.shape)
    (vectors, known), (labels, count), d = unit_rows(table), compact_labels(z), len(eta)
    sums, n = cluster_counts(vectors, labels, count), known.sum()
    with np.errstate(all="ignore"):
        logs, slopes = _log_means_and_slopes(eta + kappa * sums)
        [prior, single], base = _log_means_and_slopes(np.array([eta, kappa * np.eye(1, d)[0]]))
        logp = logs.sum() - count * prior - n * (single + _log_area(d))
        return logp, (slopes * sums).sum() - n * base[1, 0], slopes.sum(axis=0) - count * base[0]


def _log_area(d: int) -> float:
    return math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)


def _wrong_rows(table: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        unit = np.abs(np.sqrt(np.einsum("ij,ij->i", table, table)) - 1) <= _LENGTH_TOLERANCE
    return ~(unit | np.isnan(table).all(axis=1))


def _check_vectors(observed: Any) -> np.ndarray:
    table = read_table(observed)
    if table.ndim != 2 or table.shape[1] < 2:
        raise ValueError(f"observed must have shape (n, d) with d ≥ 2, but it has {table.shape}.")
    if (wrong := np.flatnonzero(_wrong_rows(table))).size:
        raise ValueError(
            f"observed must hold vectors of length one, but row {wrong[0]} has length "
            f"{math.hypot(*table[wrong[0]]):g}. Divide each row by its length, and fill the whole "
            "of a missing row with NaN."
        )
    return table


def _draw_around(rng: np.random.Generator, theta: np.ndarray, count: int) -> np.ndarray:
    if (length := np.linalg.norm(theta)) < 1e-12:
        return unit_rows(rng.standard_normal((count, len(theta))))[0]
    return scipy.stats.vonmises_fisher.rvs(theta / length, length, count, random_state=rng)


class CollapsedVonMisesFisherRV(ColumnsRV):
    """Its inputs are the labels, ``kappa`` and ``eta``."""

    inputs = "(n),(),(d)"
    dtype = "float64"
    _print_name = ("CollapsedVonMisesFisher", "\\operatorname{CollapsedVonMisesFisher}")
    argument_names = ("z", "kappa", "eta")
    positive = ("kappa",)
    check_data, log_marginal = staticmethod(_check_vectors), staticmethod(_log_marginal)
    index_data = DirectionObservations

    def draw_parameters(self, rng: np.random.Generator, observed: Any, *params: np.ndarray) -> dict:
        (labels, count), kappa, eta = compact_labels(params[0]), *params[1:]
        if observed is None:
            return {"direction": (("column",), _draw_around(rng, eta, count))}
        sums = cluster_counts(unit_rows(self.table(observed))[0], labels, count)
        directions = [_draw_around(rng, eta + kappa * total, 1)[0] for total in sums]
        return {"direction": (("column",), np.array(directions))}

    def draw_given(
        self, rng: np.random.Generator, observed: Any, *params: np.ndarray
    ) -> np.ndarray:
        labels, kappa, vectors = compact_labels(params[0])[0], params[1], np.empty(self.data_shape)
        members = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
        [(_, directions)] = self.draw_parameters(rng, observed, *params).values()
        for rows, direction in zip(members, directions, strict=True):
            vectors[rows] = _draw_around(rng, kappa * direction, len(rows))
        return vectors

    def log_alone(self, observed: np.ndarray, *params: np.ndarray) -> np.ndarray:
        (vectors, known), (kappa, eta), d = unit_rows(self.table(observed)), params, len(params[1])
        logs = log_sphere_means(d, ((eta + kappa * vectors) ** 2).sum(axis=1))
        return known * (
            logs - log_sphere_means(d, np.array([eta @ eta, kappa**2])).sum() - _log_area(d)
        )


class CollapsedVonMisesFisher(ColumnsDistribution):
    r"""Unit vectors, such as sentence embeddings, with each cluster's direction integrated out.

    .. math::

        p(m_c) \propto \exp(η \cdot m_c), \qquad p(x_i) \propto \exp(κ \, m_{z_i} \cdot x_i)

    where the directions :math:`m_c` and the rows :math:`x_i` lie on the unit sphere. This is the
    model behind clustering by cosine similarity. It has one number for the spread of a cluster, so
    it suits hundreds of dimensions and clusters of any size.

    Parameters
    ----------
    z : tensor_like of shape (n,)
        The cluster of each row.
    kappa : tensor_like of float
        The concentration within a cluster. A row whose cosine with one direction is higher by 0.1
        than with another favours the first by ``kappa / 10`` in log-odds. It may be random.
    eta : tensor_like of shape (d,), optional
        The prior of the directions: their centre, times their concentration around it. By default
        every direction is equally likely. It may be random.
    observed : array_like of shape (n, d)
        Rows of length one. A missing row is all NaN, and is integrated out.

    Examples
    --------
    >>> with pm.Model():  # doctest: +SKIP
    ...     z = pmc.DirichletCategorical("z", n=len(vectors), k=20, alpha=1)
    ...     pmc.CollapsedVonMisesFisher("vectors", z, kappa=60, observed=vectors)
    ...     idata = pm.sample()
    """

    rv_type = CollapsedVonMisesFisherRV

    @classmethod
    def dist(cls, z: Any, kappa: Any, eta: Any = None, *, shape: Any = None, **kwargs: Any) -> Any:
        kappa = read_parameter("kappa", kappa)
        if kappa.ndim:
            raise ValueError(f"kappa must be one number, but it has shape {static_shape(kappa)}.")
        given = (
            () if eta is None else static_shape(eta := read_parameter("eta", eta, positive=False))
        )
        z, shape = read_shape(z, shape, given[:1])
        if len(shape) != 2 or shape[1] < 2:
            raise ValueError("Give observed, shape=(n, d) or an eta of length d, with d ≥ 2.")
        if eta is not None and given != shape[1:]:
            raise ValueError(f"eta must have shape {shape[1:]}, but it has shape {given}.")
        eta = pt.constant(np.zeros(shape[1])) if eta is None else broadcast(eta, given)
        return collapsed_rv(CollapsedVonMisesFisherRV(shape), z, [kappa, eta], **kwargs)
