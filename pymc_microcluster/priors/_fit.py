"""Maximum-likelihood fits of the partition priors to one observed partition."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_microcluster._runtime._checks import check_count, check_option
from pymc_microcluster.priors._crp import CRP
from pymc_microcluster.priors._dirichlet_categorical import DirichletCategorical
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._evaluate import evaluate, interpreted
from pymc_microcluster.priors._labels import cluster_codes, size_histogram
from pymc_microcluster.priors._mfm import MFM
from pymc_microcluster.priors._nbnb import NBNB, PERPS
from pymc_microcluster.priors._probabilities import partition_logp, read_prior
from pymc_microcluster.priors._zipf import Zipf

__all__ = ["PriorFit", "fit_prior"]

#: Positive parameters stay within these, which stand in for a maximum at zero or infinity.
_WIDE = (1e-6, 1e8)


@dataclass(frozen=True, kw_only=True)
class PriorFit:
    """A prior fitted by :func:`fit_prior`.

    Attributes
    ----------
    name : str
        The family, and its variant where it has several.
    params : dict
        The fitted values by name.
    logp : float
        The log-probability of the partition given ``n``, which is comparable between families.
    dist : TensorVariable
        The fitted prior, for ``pm.draw``, :func:`partition_logp` and :func:`n_clusters_pmf`.
    """

    name: str
    params: dict[str, Any]
    logp: float
    dist: Any = field(repr=False)


class _Observed(NamedTuple):
    """``counts[j]`` of the ``k`` clusters have ``sizes[j]`` of the ``n`` items."""

    n: int
    k: int
    sizes: np.ndarray
    counts: np.ndarray


class _Search(NamedTuple):
    """Positive coordinates to search, the parameters that they give, and the prior for those."""

    name: str
    start: Sequence[float]
    bounds: Sequence[tuple[float, float]]
    params: Callable[[Any], dict[str, Any]]
    dist: Callable[..., Any]


def fit_prior(family: Any, labels: Any, **options: Any) -> PriorFit:
    """Fit a family of priors to an observed partition by maximum likelihood.

    NBNB and PERPS maximise the joint probability of the partition and of ``n``, and the others the
    probability of the partition given ``n``. Where the maximum is at a limit, as for a partition
    of singletons, the result is a large or small value that stands for it. NBNB's always is: one
    partition shows no spread in the number of clusters, so ``a`` is set to 1,000 times that number.

    Parameters
    ----------
    family : type
        ``NBNB``, ``PERPS``, ``ESC``, ``CRP``, ``MFM`` or ``DirichletCategorical``.
    labels : array_like of shape (n,)
        Any ids; items with the same id are in one cluster.
    discount : float or None, default 0
        For ``CRP``. None fits it too, which gives the Pitman-Yor process.
    size_dist : str, default "negative_binomial"
        For ``ESC``: ``"negative_binomial"`` (one plus PyMC's, with ``mu`` and ``alpha``),
        ``"poisson"`` (one plus, with ``mu``), ``"geometric"`` (``p``), ``"zipf"`` (``alpha``) or
        ``"free"`` (``p``, a probability for each size).
    k_dist : unnamed distribution or array_like, optional
        For ``MFM``, held fixed. By default it is ``1 + Poisson(mu)``, with ``mu`` fitted up to
        ``8 * n``.
    k : int, optional
        For ``DirichletCategorical``, held fixed. By default it is the observed number of clusters.

    Returns
    -------
    PriorFit
    """
    if not isinstance(family, type) or family not in _FAMILIES:
        names = ", ".join(known.__name__ for known in _FAMILIES)
        raise TypeError(f"family must be one of the classes {names}, but it is {family!r}.")
    plan, allowed = _FAMILIES[family]
    if unknown := sorted(set(options) - set(allowed)):
        raise TypeError(f"A fit of {family.__name__} takes the options {allowed}, not {unknown}.")
    codes = cluster_codes("labels", labels)
    observed = _Observed(len(codes), int(codes.max()) + 1, *size_histogram(codes))
    search = plan(observed, **options)
    graphs = search.params(pt.constant(_maximise(search, observed)))
    values = evaluate([pt.as_tensor_variable(graph) for graph in graphs.values()])
    params = {key: x if x.ndim else x.item() for key, x in zip(graphs, values, strict=True)}
    dist = search.dist(observed.n, **params)
    return PriorFit(name=search.name, params=params, logp=partition_logp(dist, codes), dist=dist)


def _maximise(search: _Search, observed: _Observed) -> np.ndarray:
    logs = pt.tensor(dtype="float64", shape=(len(search.start),))
    op, params = read_prior("dist", search.dist(observed.n, **search.params(pt.exp(logs))))
    logp = op.partition_logp(pt.constant(observed.sizes), pt.constant(observed.counts), *params)
    if hasattr(op, "log_p_of_n"):
        logp += op.log_p_of_n(*params)
    loss = interpreted([logs], [-op.checked(logp, params), pt.grad(-logp, logs)])
    bounds = np.log(search.bounds)
    start = np.log(np.clip(search.start, *np.transpose(search.bounds)))
    if not np.isfinite(loss(start)[0]):
        raise ValueError(
            f"labels has {observed.k} clusters, which {search.name} rules out with these options."
        )
    settings = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 1000}
    best = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=settings
    )
    # At these tolerances a search may end in rounding noise, so only the slope tells of failure.
    slope = np.abs(np.clip(best.x - best.jac, *bounds.T) - best.x).max()
    if not slope < 0.05 + 1e-6 * observed.n:
        warnings.warn(f"The fit of {search.name} stopped short of its maximum.", stacklevel=3)
    return np.exp(best.x)


def _crp(observed: _Observed, discount: float | None = 0.0) -> _Search:
    scale = observed.k**2 / (observed.n - observed.k + 1)
    bounds = (_WIDE[0], _WIDE[1] * observed.n**2)
    if discount is None:

        def params(x: Any) -> dict[str, Any]:
            # The discount is a log-coordinate itself, so that the search can reach zero.
            return {"alpha": x[0] - pt.log(x[1]), "discount": pt.log(x[1])}

        return _Search("Pitman-Yor", [scale, 1.1], [bounds, (1, np.e - 1e-6)], params, CRP.dist)
    name = "CRP" if discount == 0 else "Pitman-Yor"
    held = np.float64(discount)
    return _Search(
        name, [scale], [bounds], lambda x: {"alpha": x[0] - held, "discount": held}, CRP.dist
    )


def _nbnb(observed: _Observed) -> _Search:
    a = np.float64(1000 * observed.k)

    def params(x: Any) -> dict[str, Any]:
        # The odds of p scale so that the sizes have a limit both as r shrinks and as it grows.
        r, odds = x[0], x[1] / (1 + x[0])
        occupied = -pt.expm1(-r * pt.log1p(odds))
        # The best q makes the observed number of clusters the expected one.
        return {
            "a": a,
            "q": observed.k / (observed.k + a * occupied),
            "r": r,
            "p": odds / (1 + odds),
        }

    return _Search("NBNB", [1.0, 2 * _surplus(observed)], [_WIDE, _WIDE], params, NBNB.dist)


def _perps(observed: _Observed) -> _Search:
    def params(x: Any) -> dict[str, Any]:
        return {"alpha": observed.k / -pt.expm1(-x[0]), "lam": x[0]}

    return _Search("PERPS", [_surplus(observed)], [_WIDE], params, PERPS.dist)


def _esc(observed: _Observed, size_dist: str = "negative_binomial") -> _Search:
    surplus = _surplus(observed)

    def frequencies(x: Any) -> dict[str, Any]:
        return {"p": pt.zeros(int(observed.sizes[-1]))[observed.sizes - 1].set(x / x.sum())}

    variants: dict[str, tuple[Any, Any, Any]] = {
        "negative_binomial": (
            [surplus, 1.0],
            lambda x: {"mu": x[0], "alpha": x[1]},
            lambda mu, alpha: 1 + pm.NegativeBinomial.dist(mu=_wide(mu), alpha=_wide(alpha)),
        ),
        "poisson": ([surplus], lambda x: {"mu": x[0]}, lambda mu: 1 + pm.Poisson.dist(mu)),
        "geometric": ([surplus], lambda x: {"p": 1 / (1 + x[0])}, pm.Geometric.dist),
        "zipf": ([1.0], lambda x: {"alpha": 1 + x[0]}, Zipf.dist),
        "free": (observed.counts, frequencies, lambda p: p),
    }
    start, params, sizes = variants[check_option("size_dist", size_dist, variants)]
    bounds = [(1e-6, 1e6)] * len(start)
    name = f"ESC ({size_dist.replace('_', ' ')})"
    return _Search(name, start, bounds, params, lambda n, **fitted: ESC.dist(n, sizes(**fitted)))


def _mfm(observed: _Observed, k_dist: Any = None) -> _Search:
    if k_dist is not None:
        return _Search(
            "MFM",
            [1.0],
            [_WIDE],
            lambda x: {"gamma": x[0]},
            lambda n, gamma: MFM.dist(n, k_dist, gamma),
        )
    return _Search(
        "MFM",
        [2.0 * observed.k, 1.0],
        [(_WIDE[0], 8.0 * observed.n), _WIDE],
        lambda x: {"mu": x[0], "gamma": x[1]},
        lambda n, mu, gamma: MFM.dist(n, 1 + pm.Poisson.dist(mu), gamma),
    )


def _dirichlet_categorical(observed: _Observed, k: int | None = None) -> _Search:
    k = observed.k if k is None else check_count("k", k, minimum=observed.k)

    def dist(n: int, alpha: Any, **_: Any) -> Any:
        return DirichletCategorical.dist(n, k, alpha)

    return _Search("DirichletCategorical", [1.0], [_WIDE], lambda x: {"k": k, "alpha": x[0]}, dist)


def _surplus(observed: _Observed) -> float:
    """Return the mean size less one."""
    return observed.n / observed.k - 1


def _wide(value: Any) -> Any:
    return pt.as_tensor_variable(value).astype("float64")


_FAMILIES: dict[type, tuple[Callable[..., _Search], list[str]]] = {
    NBNB: (_nbnb, []),
    PERPS: (_perps, []),
    ESC: (_esc, ["size_dist"]),
    CRP: (_crp, ["discount"]),
    MFM: (_mfm, ["k_dist"]),
    DirichletCategorical: (_dirichlet_categorical, ["k"]),
}
