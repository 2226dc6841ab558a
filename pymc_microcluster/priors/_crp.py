"""The Chinese restaurant process."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_microcluster.priors._partition import (
    PartitionPrior,
    UrnRV,
    log_rising,
    partition_rv,
    positive,
    scalars,
)
from pymc_microcluster.priors.kernels._urn import Seating

__all__ = ["CRP"]


class CRPRV(UrnRV):
    signature = "(),()->(n)"
    _print_name = ("CRP", "\\operatorname{CRP}")
    argument_names = ("alpha", "discount")

    def log_v(self, n_clusters: Any, alpha: Any, discount: Any) -> Any:
        return log_rising(alpha + discount, pt.maximum(n_clusters - 1, 0), step=discount)

    def log_w(self, sizes: Any, alpha: Any, discount: Any) -> Any:
        return log_rising(1 - discount, sizes - 1)

    def log_z(self, alpha: Any, discount: Any) -> Any:
        return log_rising(alpha + 1, self.n - 1)

    def conditions(self, alpha: Any, discount: Any) -> dict[str, Any]:
        return {
            "0 <= discount < 1": (discount >= 0) & (discount < 1),
            "alpha > -discount": positive(alpha + discount),
        }

    def seating(self, alpha: Any, discount: Any) -> Seating:
        return Seating(1.0, discount)

    def concentration(self, rng: np.random.Generator, alpha: Any, discount: Any) -> float:
        return alpha

    def start(self, alpha: Any, discount: Any) -> Any:
        # As many clusters as a Dirichlet process expects.
        weight = alpha + discount
        expected = (weight / (weight + pt.arange(self.n))).sum()
        return pt.arange(self.n) % pt.clip(pt.round(expected).astype("int64"), 1, self.n)


class CRP(PartitionPrior):
    r"""The partitions of the Dirichlet and Pitman-Yor processes, as ``n`` labels in ``0..n-1``.

    .. math::

        P(\text{partition}) = \frac{\prod_{i=1}^{K-1} (\alpha + i\delta)}{(\alpha + 1)^{(n-1)}}
        \prod_c (1 - \delta)^{(s_c - 1)}

    The largest cluster keeps a share of the items as ``n`` grows, so this is not a microclustering
    prior.

    Parameters
    ----------
    n : int, optional
        The number of items. By default it comes from ``dims``, ``shape`` or ``observed``.
    alpha : tensor_like of float
        The concentration, above ``-discount``.
    discount : tensor_like of float, default 0
        :math:`\delta` in ``[0, 1)``. Zero gives the Dirichlet process.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.
    """

    rv_type = CRPRV

    @classmethod
    def dist(
        cls, n: int | None = None, alpha: Any = None, discount: Any = 0.0, **kwargs: Any
    ) -> Any:
        return partition_rv(CRPRV, n, scalars(alpha=alpha, discount=discount), **kwargs)
