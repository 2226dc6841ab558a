"""Exact probabilities under a partition prior."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_microcluster.priors._evaluate import evaluate, is_fixed
from pymc_microcluster.priors._labels import cluster_codes, label_array, size_histogram
from pymc_microcluster.priors._partition import PartitionRV

__all__ = ["n_clusters_pmf", "partition_logp"]


def partition_logp(dist: Any, labels: Any) -> Any:
    """Return the log-probability of a partition, given its number of items.

    ``pm.logp`` gives that of the label vector, which shares the partition's probability with the
    other ways of labelling its clusters.

    Parameters
    ----------
    dist : TensorVariable
        A partition prior, such as ``CRP.dist(n, alpha)``.
    labels : array_like of shape (..., n)
        Any ids; items with the same id are in one cluster.

    Returns
    -------
    float or numpy.ndarray
        One value for each vector of labels. If the prior's parameters are random or symbolic it is
        a tensor instead.
    """
    op, params = read_prior("dist", dist)
    labels = label_array("labels", labels)
    if labels.shape[-1] != op.n:
        raise ValueError(f"labels has shape {labels.shape}, but the prior has n={op.n} items.")
    codes = np.reshape(
        [cluster_codes("labels", row) for row in labels.reshape(-1, op.n)], labels.shape
    )
    histogram = [pt.constant(part) for part in size_histogram(codes)]
    if not is_fixed(params):
        return op.checked(op.partition_logp(*histogram, *params), params)
    [logp] = evaluate([op.partition_logp(*histogram, *map(pt.constant, fixed_values(op, params)))])
    return logp if logp.ndim else float(logp)


def n_clusters_pmf(dist: Any) -> np.ndarray:
    """Return the exact distribution of the number of non-empty clusters.

    Parameters
    ----------
    dist : TensorVariable
        A partition prior with fixed parameters, such as ``CRP.dist(100, 2.0)``.

    Returns
    -------
    numpy.ndarray of shape (n + 1,)
        Element ``K`` is the probability of ``K`` clusters, so the first is zero.
    """
    op, params = read_prior("dist", dist)
    if not is_fixed(params):
        raise ValueError(
            "dist has random parameters. Give it numbers, or count the clusters in the draws of "
            "pm.sample_prior_predictive."
        )
    pmf = op.n_clusters_pmf(*fixed_values(op, params))
    return np.pad(pmf, (0, op.n + 1 - len(pmf)))


def read_prior(name: str, dist: Any) -> tuple[PartitionRV, list[Any]]:
    """Return the Op and the parameters of a partition prior."""
    node = getattr(dist, "owner", None)
    if node is None or not isinstance(node.op, PartitionRV):
        raise TypeError(
            f"{name} must be an NBNB, PERPS, ESC, CRP, MFM, DirichletCategorical or GibbsPrior "
            f"variable, such as CRP.dist(100, 2.0), but it is {dist!r}."
        )
    return node.op, node.op.core_params(node)


def fixed_values(op: PartitionRV, params: list[Any]) -> list[np.ndarray]:
    """Evaluate fixed parameters, and check their ranges."""
    values = evaluate(params)
    op.check(values)
    return values
