"""The mixture of finite mixtures (Miller and Harrison)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_microcluster._pymc._ops import call_numpy, call_with_gradient
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.priors._base import count_items
from pymc_microcluster.priors._count_distribution import log_pmf, typical_log_pmf
from pymc_microcluster.priors._partition import (
    PartitionPrior,
    UrnRV,
    log_rising,
    partition_rv,
    positive,
    scalars,
)
from pymc_microcluster.priors.kernels._finite_mixture import mfm_log_v, mfm_log_v_table
from pymc_microcluster.priors.kernels._urn import Seating

__all__ = ["MFM"]

#: The most that the default ``max_components`` may cut off ``k_dist``.
_TAIL = 1e-6


class MFMRV(UrnRV):
    """Its first parameter holds the log-probabilities of 1, 2, ... components."""

    signature = "(k),()->(n)"
    _print_name = ("MFM", "\\operatorname{MFM}")
    argument_names = ("k_dist", "gamma")

    def log_v(self, n_clusters: Any, log_p: Any, gamma: Any) -> Any:
        if n_clusters.ndim:
            kind = pt.TensorType("float64", (self.n + 1,))
            return call_numpy(_log_v_table, [log_p, gamma], [kind], n=self.n)[0][n_clusters]
        return call_with_gradient(mfm_log_v, [log_p, gamma], [n_clusters], n=self.n)

    def log_w(self, sizes: Any, log_p: Any, gamma: Any) -> Any:
        return log_rising(gamma, sizes)

    def log_z(self, log_p: Any, gamma: Any) -> Any:
        # One, less whatever lies above max_components.
        return pt.logsumexp(log_p)

    def conditions(self, log_p: Any, gamma: Any) -> dict[str, Any]:
        return {"gamma > 0": positive(gamma), "a valid k_dist": log_p.max() > -np.inf}

    def seating(self, log_p: Any, gamma: Any) -> Seating:
        return Seating(1.0, -gamma)

    def concentration(self, rng: np.random.Generator, log_p: Any, gamma: Any) -> float:
        possible = np.flatnonzero(log_p > log_p.max() - 60.0)
        cumulative = np.exp(log_p[possible] - log_p.max()).cumsum()
        return (possible[cumulative.searchsorted(rng.random() * cumulative[-1])] + 1) * gamma

    def start(self, log_p: Any, gamma: Any) -> Any:
        return pt.arange(self.n) % (log_p.argmax() + 1)


class MFM(PartitionPrior):
    r"""A finite mixture with a random number of components, as ``n`` labels in ``0..n-1``.

    .. math::

        P(\text{partition}) = \sum_k \frac{p(k) \, k!}{(k - K)! \, (\gamma k)^{(n)}}
        \prod_c \gamma^{(s_c)}

    Clusters grow in proportion to ``n``, so this is not a microclustering prior.

    Parameters
    ----------
    n : int, optional
        The number of items. By default it comes from ``dims``, ``shape`` or ``observed``.
    k_dist : unnamed discrete distribution, or tensor_like of shape (most components,)
        :math:`p(k)`, in any form that :class:`ESC` takes for its sizes.
    gamma : tensor_like of float
        The Dirichlet concentration of each component.
    max_components : int, optional
        ``k_dist`` is conditioned on at most this many components. The default is
        ``max(10 * n, 2000)``, and a ``k_dist`` with a millionth of its mass above it is refused.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.
    """

    rv_type = MFMRV

    @classmethod
    def dist(
        cls,
        n: int | None = None,
        k_dist: Any = None,
        gamma: Any = None,
        *,
        max_components: int | None = None,
        **kwargs: Any,
    ) -> Any:
        n = count_items(n, kwargs.get("shape"))
        default = max(10 * n, 2000)
        most = default if max_components is None else check_count("max_components", max_components)
        log_p = log_pmf("k_dist", k_dist, most)
        if (typical := typical_log_pmf(log_p)) is not None:
            lost = 1 - np.exp(typical).sum()
            if not np.isfinite(typical.max()) or (max_components is None and lost > _TAIL):
                raise ValueError(
                    f"k_dist has {lost:.2g} of its mass outside 1..{most} components. Pass a "
                    "max_components that covers it, or at which it may be cut off."
                )
        return partition_rv(MFMRV, n, [log_p, *scalars(gamma=gamma)], **kwargs)


def _log_v_table(log_p: np.ndarray, gamma: np.ndarray, n: int) -> tuple[np.ndarray]:
    return (mfm_log_v_table(log_p, float(gamma), n),)
