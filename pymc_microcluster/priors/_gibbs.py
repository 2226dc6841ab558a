"""A user's own prior of the Gibbs type (Gnedin and Pitman), from tables of ``V`` and ``W``."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pymc.logprob.utils import ParameterValueError

from pymc_microcluster._pymc._ops import call_numpy, call_with_gradient
from pymc_microcluster.priors._base import count_items
from pymc_microcluster.priors._count_distribution import typical_log_pmf
from pymc_microcluster.priors._evaluate import is_fixed
from pymc_microcluster.priors._partition import (
    PartitionPrior,
    PartitionRV,
    as_parameter,
    partition_rv,
)
from pymc_microcluster.priors.kernels._bell import powers_of, work
from pymc_microcluster.priors.kernels._esc_draws import label_items

__all__ = ["GibbsPrior"]

#: The normaliser is worked out if it takes at most this many terms, which is a few seconds.
_MOST_WORK = 1e9
_OUT_OF_REACH = (
    "The normaliser of a GibbsPrior over {:,} items is out of reach, so {}. Shorten log_v or "
    "log_w to the numbers and sizes of clusters that are plausible, or use a built-in prior."
)


class GibbsRV(PartitionRV):
    signature = "(k),(s)->(n)"
    _print_name = ("GibbsPrior", "\\operatorname{GibbsPrior}")
    argument_names = ("log_v", "log_w")
    __props__ = (*PartitionRV.__props__, "normalised")

    def __init__(self, *args: Any, normalised: bool, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.normalised = normalised

    def log_v(self, n_clusters: Any, log_v: Any, log_w: Any) -> Any:
        return _entries(log_v, n_clusters)

    def log_w(self, sizes: Any, log_v: Any, log_w: Any) -> Any:
        return _entries(log_w, sizes)

    def size_log_weights(self, log_v: Any, log_w: Any) -> Any:
        return log_w[: self.n]

    def log_z(self, log_v: Any, log_w: Any) -> Any:
        if not self.normalised:
            return pt.zeros((), "float64")
        return call_with_gradient(_log_z, [log_v, log_w], n=self.n, by_w=not is_fixed([log_w]))

    def conditions(self, log_v: Any, log_w: Any) -> dict[str, Any]:
        return {"log_v < inf": log_v < np.inf, "log_w < inf": log_w < np.inf}

    def check(self, params: Any) -> None:
        super().check(params)
        if not self.normalised:
            lacking = "it has no prior draws or exact probabilities"
            raise NotImplementedError(_OUT_OF_REACH.format(self.n, lacking))

    def sample(self, rng: np.random.Generator, log_v: Any, log_w: Any) -> np.ndarray:
        pmf = self.n_clusters_pmf(log_v, log_w)
        sizes = powers_of(log_w, self.n, len(log_v)).draw_sizes(rng, rng.choice(len(pmf), p=pmf))
        return label_items(rng, sizes, self.n_labels)

    def n_clusters_pmf(self, log_v: Any, log_w: Any) -> np.ndarray:
        return np.append(0.0, scipy.special.softmax(_by_count(log_v, log_w, self.n)))

    def start(self, log_v: Any, log_w: Any) -> Any:
        kind = pt.TensorType("int64", (self.n,))
        return call_numpy(_start, [log_v, log_w], [kind], n=self.n)[0]


class GibbsPrior(PartitionPrior):
    r"""Your own prior over partitions, with a weight for the number of clusters and for each size.

    .. math:: P(\text{partition}) \propto V(K) \prod_c W(s_c)

    The value is ``n`` labels below ``min(n, len(log_v))``. The normaliser is exact. It is in reach
    for about 5,000 items, and for more if the tables are short. Beyond that the tables must be
    constant, the logp is unnormalised, and there are no prior draws.

    Parameters
    ----------
    n : int, optional
        The number of items. By default it comes from ``dims``, ``shape`` or ``observed``.
    log_v, log_w : tensor_like of one dimension
        Entry ``i`` is :math:`\log V` of ``i + 1`` clusters, and :math:`\log W` of the size
        ``i + 1``. Both may be random. Minus infinity rules a value out, as does the end of the
        table. :func:`predict_clusters` reads up to ``n + 1`` entries.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.

    Examples
    --------
    .. code-block:: python

        values = np.arange(1, n + 1)
        with pm.Model():  # The Chinese restaurant process.
            alpha = pm.Exponential("alpha", 1)
            z = pmc.GibbsPrior("z", n, values * pt.log(alpha), scipy.special.gammaln(values))
    """

    rv_type = GibbsRV

    @classmethod
    def dist(cls, n: int | None = None, log_v: Any = None, log_w: Any = None, **kwargs: Any) -> Any:
        n = count_items(n, kwargs.get("shape"))
        (log_v, v), (log_w, w) = _read_table("log_v", log_v, n), _read_table("log_w", log_w, n)
        normalised = work(n, len(v), len(w)) <= _MOST_WORK
        if not (normalised or is_fixed([log_v, log_w])):
            raise ValueError(_OUT_OF_REACH.format(n, "its tables cannot be random"))
        counts, sizes = np.flatnonzero(v[:n] > -np.inf), np.flatnonzero(w[:n] > -np.inf)
        if len(counts) and len(sizes):
            is_free = np.isin(np.arange(n // (sizes[0] + 1)), counts).all()
            if np.ptp(counts) >= len(counts) or (np.ptp(sizes) >= len(sizes) and not is_free):
                raise ValueError(
                    "The samplers cannot cross gaps in log_v, nor gaps in log_w while log_v limits "
                    "the number of clusters. Give the missing values a low finite weight."
                )
        _start(v, w, n)
        kind = functools.partial(GibbsRV, normalised=normalised)
        return partition_rv(kind, n, [log_v, log_w], n_labels=min(n, len(v)), **kwargs)


def _read_table(name: str, value: Any, n: int) -> tuple[Any, np.ndarray]:
    """Return a table as a graph, and its value at the start of the model."""
    table = as_parameter(name, value)
    if table.ndim != 1 or table.type.shape == (0,):
        raise ValueError(f"{name} must be a vector, but it has shape {table.type.shape}.")
    if (typical := typical_log_pmf(table)) is None:
        typical = np.zeros(table.type.shape[0] or n)
    if not (typical < np.inf).all():
        raise ParameterValueError(f"{name} must hold finite numbers or -inf, but has NaN or +inf.")
    return table, typical


def _entries(table: Any, values: Any) -> Any:
    padded = pt.concatenate([np.zeros(1), table, np.full(1, -np.inf)])
    return padded[pt.minimum(values, table.shape[0] + 1)]


def _by_count(log_v: np.ndarray, log_w: np.ndarray, n: int) -> np.ndarray:
    """Return the log of the total weight of the partitions with 1, 2, ... clusters."""
    return log_v[:n] + powers_of(log_w, n, len(log_v)).log_bell


def _log_z(log_v: np.ndarray, log_w: np.ndarray, n: int, by_w: bool) -> tuple:
    """Return ``log Z`` and its gradients: the pmf of ``K``, and each size's expected count."""
    pmf, counts = np.zeros(len(log_v)), np.zeros(len(log_w))
    with np.errstate(all="ignore"):
        terms = _by_count(log_v, log_w, n)
        if np.isfinite(log_z := np.logaddexp.reduce(terms)):
            pmf[:n] = np.exp(terms - log_z)
            if by_w:
                counts[:n] = powers_of(log_w, n, len(log_v)).size_counts(pmf)[: len(log_w)]
    return log_z, pmf, counts


def _start(log_v: np.ndarray, log_w: np.ndarray, n: int) -> tuple[np.ndarray]:
    """Return the likeliest clusters of even sizes, or failing that one fixed draw of sizes."""
    counts, padded = np.arange(1, len(log_v[:n]) + 1), np.append(log_w, np.full(n + 1, -np.inf))
    (size, larger), gammaln = np.divmod(n, counts), scipy.special.gammaln
    logs = log_v[:n] + (counts - larger) * (padded[size - 1] - gammaln(size + 1))
    logs += larger * np.where(larger, padded[size] - gammaln(size + 2), 0) - gammaln(counts + 1)
    if logs.max() > -np.inf:
        return (np.arange(n) % counts[logs.argmax()],)
    if work(n, len(log_v), len(log_w)) <= _MOST_WORK:
        logs = _by_count(log_v, log_w, n)
    if not logs.max() > -np.inf:
        raise ValueError(
            f"Found no partition of n={n} items that log_v and log_w allow. Entry i of each is for "
            "the value i + 1, and values beyond their ends are impossible."
        )
    sizes = powers_of(log_w, n, len(log_v)).draw_sizes(np.random.default_rng(0), logs.argmax() + 1)
    return (np.repeat(np.arange(len(sizes)), sizes),)
