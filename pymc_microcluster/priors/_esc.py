"""Exchangeable sequences of clusters (Betancourt, Zanella and Steorts)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_microcluster._pymc._ops import call_numpy, call_with_gradient
from pymc_microcluster.priors._base import count_items
from pymc_microcluster.priors._count_distribution import (
    head,
    log_pmf,
    typical_log_pmf,
    without_impossible_tail,
)
from pymc_microcluster.priors._partition import (
    PartitionPrior,
    PartitionRV,
    log_factorial,
    partition_rv,
)
from pymc_microcluster.priors.kernels._esc_draws import (
    draw_sizes,
    label_items,
    n_sizes_pmf,
    solve_or_raise,
)
from pymc_microcluster.priors.kernels._esc_normaliser import log_renewal

__all__ = ["ESC"]


class ESCRV(PartitionRV):
    """Its one parameter holds the log-probabilities of the sizes 1, 2, ..."""

    signature = "(s)->(n)"
    _print_name = ("ESC", "\\operatorname{ESC}")
    argument_names = ("size_dist",)

    def log_v(self, n_clusters: Any, log_mu: Any) -> Any:
        return log_factorial(n_clusters)

    def log_w(self, sizes: Any, log_mu: Any) -> Any:
        padded = pt.concatenate([log_mu, [-np.inf]])
        return log_factorial(sizes) + padded[pt.minimum(sizes - 1, log_mu.shape[0])]

    def log_z(self, log_mu: Any) -> Any:
        return log_factorial(self.n) + call_with_gradient(log_renewal, [log_mu], n=self.n)

    def partition_logp(self, sizes: Any, counts: Any, log_mu: Any) -> Any:
        return super().partition_logp(sizes, counts, head(log_mu, sizes.max()))

    def size_log_weights(self, log_mu: Any) -> Any:
        log_mu = without_impossible_tail(log_mu)[: self.n]
        return log_factorial(pt.arange(1, log_mu.shape[0] + 1)) + log_mu

    def sample(self, rng: np.random.Generator, log_mu: Any) -> np.ndarray:
        return label_items(rng, draw_sizes(rng, log_mu, self.n), self.n)

    def n_clusters_pmf(self, log_mu: Any) -> np.ndarray:
        return n_sizes_pmf(log_mu, self.n)

    def start(self, log_mu: Any) -> Any:
        kind = pt.TensorType("int64", (self.n,))
        return call_numpy(_start, [head(log_mu, 1)], [kind], n=self.n)[0]


class ESC(PartitionPrior):
    r"""A microclustering prior that states the distribution of a cluster's size directly.

    Sizes are drawn independently from :math:`\mu`, given that they add up to ``n``, and the items
    are dealt to them at random. The value is ``n`` labels in ``0..n-1``.

    .. math:: P(\text{partition}) = \frac{K!}{n! \, u_n} \prod_c s_c! \, \mu_{s_c}

    where :math:`u_n` is the chance that the running total of the sizes hits ``n``.

    Parameters
    ----------
    n : int, optional
        The number of items. By default it comes from ``dims``, ``shape`` or ``observed``.
    size_dist : unnamed discrete distribution, or tensor_like of shape (largest size,)
        A ``.dist()`` such as ``1 + pm.Poisson.dist(lam)`` or ``Zipf.dist(alpha)``, whose
        parameters may be random and whose mass at zero is conditioned away. Or the probabilities
        of the sizes 1, 2, ..., which may be a ``pm.Dirichlet``.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.

    Raises
    ------
    ValueError
        If ``size_dist`` is not discrete, or its sizes cannot add up to ``n``.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            mu = pm.Dirichlet("mu", [8, 2, 1, 0.5])
            z = pm.ESC("z", n=1000, size_dist=mu)
    """

    rv_type = ESCRV

    @classmethod
    def dist(cls, n: int | None = None, size_dist: Any = None, **kwargs: Any) -> Any:
        n = count_items(n, kwargs.get("shape"))
        log_mu = log_pmf("size_dist", size_dist, n + 1)  # A new item may make the size n + 1.
        if (typical := typical_log_pmf(log_mu)) is not None and not typical[0] > -np.inf:
            solve_or_raise(typical, n)
        return partition_rv(ESCRV, n, [log_mu], **kwargs)


def _start(log_mu: np.ndarray, n: int) -> tuple[np.ndarray]:
    """Return all singletons where they are possible, and otherwise one fixed draw of sizes."""
    if log_mu[0] > -np.inf or not np.isfinite(log_mu.max()):
        return (np.arange(n),)
    sizes = draw_sizes(np.random.default_rng(0), log_mu, n)
    return (np.repeat(np.arange(len(sizes)), sizes),)
