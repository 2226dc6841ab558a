"""The labels of a finite mixture whose weights are integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_microcluster._pymc._ops import call_numpy
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.priors._base import LabelTables
from pymc_microcluster.priors._partition import (
    PartitionPrior,
    PartitionRV,
    UrnRV,
    as_parameter,
    log_rising,
    partition_rv,
    positive,
)
from pymc_microcluster.priors.kernels._finite_mixture import log_sum_over_labellings, occupied_pmf
from pymc_microcluster.priors.kernels._urn import Seating

__all__ = ["DirichletCategorical"]

_PRINT_NAME = ("DirichletCategorical", "\\operatorname{DirichletCategorical}")


class SymmetricRV(UrnRV):
    signature = "()->(n)"
    _print_name = _PRINT_NAME
    argument_names = ("alpha",)
    has_fixed_labels = True

    def log_v(self, n_clusters: Any, alpha: Any) -> Any:
        return log_rising(float(self.n_labels), n_clusters, step=-1.0)

    def log_w(self, sizes: Any, alpha: Any) -> Any:
        return log_rising(alpha, sizes)

    def log_z(self, alpha: Any) -> Any:
        return log_rising(self.n_labels * alpha, self.n)

    def conditions(self, alpha: Any) -> dict[str, Any]:
        return {"alpha > 0": positive(alpha)}

    def seating(self, alpha: Any) -> Seating:
        return Seating(1.0, -alpha)

    def concentration(self, rng: np.random.Generator, alpha: Any) -> float:
        return self.n_labels * alpha


class AsymmetricRV(PartitionRV):
    """Each label has its own ``W``, so the labels are not exchangeable."""

    signature = "(k)->(n)"
    _print_name = _PRINT_NAME
    argument_names = ("alpha",)
    has_fixed_labels = True
    exchangeable = False

    def log_z(self, alpha: Any) -> Any:
        return log_rising(alpha.sum(), self.n)

    def conditions(self, alpha: Any) -> dict[str, Any]:
        return {"alpha > 0": positive(alpha)}

    def tables(self, node: Any) -> LabelTables:
        [alpha] = self.core_params(node)
        return LabelTables(pt.zeros(min(self.n, self.n_labels) + 1), self._log_w(alpha, self.n))

    def labels_logp(self, labels: Any, alpha: Any) -> Any:
        kind = pt.TensorType("int64", (*labels.type.shape[:-1], self.n_labels))
        [sizes] = call_numpy(_sizes, [labels], [kind], k=self.n_labels)
        log_w = self._log_w(alpha, sizes.max())
        return log_w[pt.arange(self.n_labels), sizes].sum(axis=-1) - self.log_z(alpha)

    def partition_logp(self, sizes: Any, counts: Any, alpha: Any) -> Any:
        log_w = self._log_w(alpha, sizes.max())[:, sizes]
        kind = pt.TensorType("float64", counts.type.shape[:-1])
        return call_numpy(_sum_over_labellings, [log_w, counts], [kind])[0] - self.log_z(alpha)

    def sample(self, rng: np.random.Generator, alpha: Any) -> np.ndarray:
        return rng.choice(self.n_labels, self.n, p=rng.dirichlet(alpha))

    def n_clusters_pmf(self, alpha: Any) -> np.ndarray:
        return occupied_pmf(alpha, self.n)

    def _log_w(self, alpha: Any, largest: Any) -> Any:
        rising = pt.log(alpha[:, None] + pt.arange(largest)).cumsum(axis=1)
        return pt.concatenate([pt.zeros((self.n_labels, 1)), rising], axis=1)


class DirichletCategorical(PartitionPrior):
    r"""``n`` labels in ``0..k-1``, drawn with Dirichlet weights that are integrated out.

    .. math:: P(z) = \frac{\prod_c \alpha_c^{(s_c)}}{(\sum_c \alpha_c)^{(n)}}

    Parameters
    ----------
    n, k : int
        The numbers of items and of categories, some of which may stay empty. By default ``n``
        comes from ``dims``, ``shape`` or ``observed``.
    alpha : tensor_like of float, scalar or of shape (k,)
        The concentration of each category, not their total.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.
    """

    rv_type = SymmetricRV

    @classmethod
    def dist(cls, n: int | None = None, k: Any = None, alpha: Any = None, **kwargs: Any) -> Any:
        k, alpha = check_count("k", k), as_parameter("alpha", alpha)
        if alpha.type.shape not in ((), (k,), (None,)):
            raise ValueError(f"alpha has shape {alpha.type.shape}. Give one number, or {k}.")
        if alpha.ndim and isinstance(alpha, Constant) and (alpha.data == alpha.data[0]).all():
            alpha = pt.constant(alpha.data[0])
        if not alpha.ndim:
            return partition_rv(SymmetricRV, n, [alpha], n_labels=k, **kwargs)
        return partition_rv(AsymmetricRV, n, [pt.specify_shape(alpha, k)], n_labels=k, **kwargs)


DirichletCategorical.register(AsymmetricRV)


def _sizes(labels: np.ndarray, k: int) -> tuple[np.ndarray]:
    return (np.apply_along_axis(np.bincount, -1, labels, minlength=k),)


def _sum_over_labellings(log_w: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray]:
    def one_partition(row: np.ndarray) -> float:
        return log_sum_over_labellings(log_w[:, row > 0], row[row > 0])

    return (np.apply_along_axis(one_partition, -1, counts),)
