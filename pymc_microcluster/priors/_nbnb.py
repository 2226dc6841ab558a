"""The NBNB prior and its Poisson limit, PERPS (Miller and others, 2015)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_microcluster._pymc._ops import call_with_gradient
from pymc_microcluster.priors._partition import (
    PartitionPrior,
    UrnRV,
    log_factorial,
    log_rising,
    partition_rv,
    positive,
    scalars,
)
from pymc_microcluster.priors.kernels._nbnb_normaliser import (
    UrnMixture,
    draw_colours,
    in_range,
    log_normaliser,
)
from pymc_microcluster.priors.kernels._urn import Seating

__all__ = ["NBNB", "PERPS"]


class NBNBRV(UrnRV):
    signature = "(),(),(),()->(n)"
    _print_name = ("NBNB", "\\operatorname{NBNB}")
    argument_names = ("a", "q", "r", "p")

    def log_v(self, n_clusters: Any, a: Any, q: Any, r: Any, p: Any) -> Any:
        return log_rising(a, n_clusters) + n_clusters * _log_beta(pt, q, r, p)

    def log_w(self, sizes: Any, a: Any, q: Any, r: Any, p: Any) -> Any:
        return log_rising(r, sizes)

    def log_z(self, a: Any, q: Any, r: Any, p: Any) -> Any:
        log_mean = pt.log(a) + _log_beta(pt, q, r, p)
        return call_with_gradient(_log_z, [log_mean, a, r], n=self.n)

    def conditions(self, a: Any, q: Any, r: Any, p: Any) -> dict[str, Any]:
        return {
            "a > 0": positive(a),
            "0 < q < 1": (q > 0) & (q < 1),
            "r > 0": positive(r),
            "0 < p < 1": (p > 0) & (p < 1),
        }

    def seating(self, a: Any, q: Any, r: Any, p: Any) -> Seating:
        return Seating(1.0, -r)

    def concentration(self, rng: np.random.Generator, a: Any, q: Any, r: Any, p: Any) -> float:
        return _draw_colours(rng, self.n, np.log(a) + _log_beta(np, q, r, p), a, r) * r

    def log_p_of_n(self, a: Any, q: Any, r: Any, p: Any) -> Any:
        """Return the log-probability of ``n`` items, which the prior conditions on."""
        no_items = a * (pt.log1p(-q) + pt.softplus(_log_beta(pt, q, r, p)))
        return no_items + self.n * pt.log(p) - log_factorial(self.n) + self.log_z(a, q, r, p)


class PERPSRV(UrnRV):
    signature = "(),()->(n)"
    _print_name = ("PERPS", "\\operatorname{PERPS}")
    argument_names = ("alpha", "lam")

    def log_v(self, n_clusters: Any, alpha: Any, lam: Any) -> Any:
        return n_clusters * (pt.log(alpha) - lam)

    def log_w(self, sizes: Any, alpha: Any, lam: Any) -> Any:
        return pt.zeros(sizes.shape)

    def log_z(self, alpha: Any, lam: Any) -> Any:
        return call_with_gradient(_log_z, [pt.log(alpha) - lam], n=self.n)

    def conditions(self, alpha: Any, lam: Any) -> dict[str, Any]:
        return {"alpha > 0": positive(alpha), "lam > 0": positive(lam)}

    def seating(self, alpha: Any, lam: Any) -> Seating:
        return Seating(0.0, -1.0)

    def concentration(self, rng: np.random.Generator, alpha: Any, lam: Any) -> float:
        return _draw_colours(rng, self.n, np.log(alpha) - lam)

    def log_p_of_n(self, alpha: Any, lam: Any) -> Any:
        """Return the log-probability of ``n`` items, which the prior conditions on."""
        no_items = alpha * pt.expm1(-lam)
        return no_items + self.n * pt.log(lam) - log_factorial(self.n) + self.log_z(alpha, lam)


class NBNB(PartitionPrior):
    r"""A microclustering prior with negative binomial cluster count and sizes.

    The number of clusters is ``NegBin(a, q)``, each size is ``NegBin(r, p)``, empty clusters are
    dropped, and the sizes are conditioned to add up to ``n``. The value is ``n`` labels in
    ``0..n-1``.

    .. math::

        P(\text{partition}) \propto a^{(K)} \beta^K \prod_c r^{(s_c)}, \qquad
        \beta = \frac{q (1 - p)^r}{1 - q (1 - p)^r}

    A partition says nothing about ``q`` and ``p`` beyond :math:`\beta`.

    Parameters
    ----------
    n : int, optional
        The number of items. By default it comes from ``dims``, ``shape`` or ``observed``.
    a, q : tensor_like of float
        ``k`` clusters have probability :math:`\propto a^{(k)} q^k / k!`, with ``a > 0`` and
        ``0 < q < 1``.
    r, p : tensor_like of float
        Size ``s`` has probability :math:`\propto r^{(s)} p^s / s!`, with ``r > 0`` and
        ``0 < p < 1``. Like ``q``, this ``p`` is one minus that of PyMC and SciPy.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.
    """

    rv_type = NBNBRV

    @classmethod
    def dist(
        cls,
        n: int | None = None,
        a: Any = None,
        q: Any = None,
        r: Any = None,
        p: Any = None,
        **kwargs: Any,
    ) -> Any:
        return partition_rv(NBNBRV, n, scalars(a=a, q=q, r=r, p=p), **kwargs)


class PERPS(PartitionPrior):
    r"""Permuted Poisson sizes: the limit of :class:`NBNB` with Poisson cluster count and sizes.

    The value is ``n`` labels in ``0..n-1``, with

    .. math:: P(\text{partition}) \propto (\alpha e^{-\lambda})^K

    so a partition says nothing about the parameters beyond :math:`\alpha e^{-\lambda}`.

    Parameters
    ----------
    n : int, optional
        The number of items. By default it comes from ``dims``, ``shape`` or ``observed``.
    alpha : tensor_like of float
        The mean number of clusters, with the empty ones, before conditioning on ``n``.
    lam : tensor_like of float
        Their mean size.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.
    """

    rv_type = PERPSRV

    @classmethod
    def dist(cls, n: int | None = None, alpha: Any = None, lam: Any = None, **kwargs: Any) -> Any:
        return partition_rv(PERPSRV, n, scalars(alpha=alpha, lam=lam), **kwargs)


def _log_beta(math: Any, q: Any, r: Any, p: Any) -> Any:
    """Return ``log β`` with the functions of ``math``, which is NumPy or PyTensor."""
    log_empty = math.log(q) + r * math.log1p(-p)
    return log_empty - math.log(-math.expm1(log_empty))


def _log_z(*params: np.ndarray, n: int) -> tuple[float, ...]:
    value, gradient = log_normaliser(UrnMixture(float(n), *map(float, params)))
    return value, *gradient[: len(params)]


def _draw_colours(rng: np.random.Generator, *params: Any) -> float:
    mixture = UrnMixture(*map(float, params))
    if not in_range(mixture):
        raise ValueError(
            f"The parameters are too extreme for floating point: {mixture}. Keep a and r between "
            "1e-100 and 1e60, and the mean number of clusters below 1e170."
        )
    return draw_colours(rng, mixture)
