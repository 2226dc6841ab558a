"""Labels whose cluster sizes are bounded or weighted."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable

from pymc_microcluster._pymc._ops import NumpyRV, call_numpy, call_with_gradient
from pymc_microcluster._runtime._checks import as_floats, check_count
from pymc_microcluster.priors._base import (
    LabelPrior,
    LabelTables,
    check_one_vector,
    count_items,
    label_rv,
    with_length,
)
from pymc_microcluster.priors._item_weights import ItemWeights, read_item_weights
from pymc_microcluster.priors._partly_observed import hold_labels, split_observed
from pymc_microcluster.priors._size_arguments import (
    add_random_weights,
    check_known,
    check_legal,
    check_p,
    constant_or_graph,
    has_rows,
)
from pymc_microcluster.priors.kernels._size_normaliser import SizeDistribution
from pymc_microcluster.samplers.assignment._assignment import sample_assignment
from pymc_microcluster.samplers.assignment._bounds import (
    Sizes,
    check_sizes,
    sizes_from_table,
)
from pymc_microcluster.samplers.assignment._feasibility import legal_assignment

__all__ = ["SizeConstrainedCategorical"]


class SizeConstrainedRV(LabelPrior, NumpyRV):
    """Its parameters are ``p``, the size table, and per-item log-weights (none: zero rows)."""

    signature = "(k),(k,w),(m,k)->(n)"
    dtype = "int64"
    _print_name = ("SizeConstrainedCategorical", "\\operatorname{SizeConstrainedCategorical}")
    argument_names = ("p",)
    __props__ = (*NumpyRV.__props__, "n", "n_labels", "lower", "upper", "item_weights")
    exchangeable = False

    def __init__(
        self,
        n: int,
        n_labels: int,
        lower: tuple,
        upper: tuple,
        item_weights: ItemWeights | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.n, self.n_labels, self.lower, self.upper = n, n_labels, lower, upper
        #: Weights and the bounds on their totals, which ``tables`` leaves to the steps to enforce.
        self.item_weights = item_weights

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int]:
        return (self.n,)

    def arguments(self, node: Any) -> dict[str, Any]:
        p, size_table, log_item = self.dist_params(node)[:3]
        shown: dict[str, Any] = {
            "n": self.n,
            "k": self.n_labels,
            "min_size": self.lower,
            "max_size": self.upper,
        }
        if self.item_weights is not None:
            recorded = self.item_weights.recorded
            shown |= {"min_size": recorded["min_load"], "max_size": recorded["max_load"]}
            shown["item_weights"] = recorded["item_weights"]
        if has_rows(log_item):
            shown["p"] = log_item
        elif not isinstance(p, Constant) or np.ptp(p.data):
            shown["p"] = p
        if (
            not isinstance(size_table, Constant)
            or np.isfinite(size_table.data[size_table.data != 0]).any()
        ):
            shown["size_log_weights"] = size_table
        return shown

    def tables(self, node: Any) -> LabelTables:
        p, size_table, log_item = self.dist_params(node)
        log_item = log_item if has_rows(log_item) else None
        return LabelTables(
            pt.zeros(min(self.n, self.n_labels) + 1), _weigh_sizes(p, size_table), log_item
        )

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        p, size_table, log_item = params
        if self.item_weights is not None:
            return self.item_weights.draw(rng, np.exp(log_item) if len(log_item) else p, size_table)
        if len(log_item):
            return _draw_per_item(rng, log_item, sizes_from_table(size_table))
        return _shuffled(rng, _size_distribution(p, size_table, self.n).draw(rng))


class SizeConstrainedCategorical(pm.Discrete):
    r"""A vector of ``n`` labels in ``0..k-1`` whose cluster sizes obey bounds.

    .. math:: P(z) \propto \prod_i p_{z_i} \prod_c f_c(s_c)

    where :math:`s_c` is the size of cluster :math:`c`, and :math:`f_c` is zero outside its bounds.
    By default every legal *assignment* is equally likely, so even sizes, which more assignments
    share, are likelier than uneven ones.

    Parameters
    ----------
    n, k : int
        The numbers of items and of clusters. By default ``n`` comes from ``dims``, ``shape`` or
        ``observed``.
    min_size, max_size : int or array_like of shape (k,), optional
        Constant bounds on the sizes. A ``max_size`` above ``n`` is slack. With ``item_weights``
        they bound each cluster's total weight instead, and may be fractional.
    p : tensor_like of shape (k,), or array_like of shape (n, k), optional
        Non-negative weights of the clusters, which may be random. Or constant weights for each
        item, whose zeros forbid a cluster. In that case the normaliser is intractable: the logp is
        unnormalised, ``size_log_weights`` must be constant, and a prior draw is exact or refused.
    size_log_weights : tensor_like of shape (n + 1,) or (k, n + 1), optional
        :math:`\log f_c(s)`. It weighs each assignment, and is not the distribution of the sizes.
    item_weights : array_like of shape (n,), optional
        Constant weights of at least zero, such as loads or populations. The normaliser is then
        intractable: the logp is unnormalised, ``p`` and ``size_log_weights`` must be constant, and
        a prior draw is exact or refused. ``size_log_weights`` still goes by the number of items.
    dtype : str, default "int64"
        A narrower integer type makes a smaller trace.

    Notes
    -----
    The bounds go into a trace's ``constant_data`` as ``<name>_min_size``, ``<name>_max_size`` and,
    if ``p`` forbids placements, ``<name>_allowed``, where :func:`bayes_action` finds them. So do
    ``<name>_item_weights`` and their bounds, ``<name>_min_load`` and ``<name>_max_load``.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            z = pm.SizeConstrainedCategorical("z", n=150, k=3, min_size=50, max_size=50)
            mu = pm.Normal("mu", x.mean(0), 3, shape=(3, 4))
            pm.Normal("x", mu[z], 1, observed=x)
            idata = pm.sample()
    """

    rv_type = SizeConstrainedRV

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> Any:
        model = pm.modelcontext(None)
        placement: dict[str, Any] = {
            key: kwargs.pop(key) for key in ("initval", "observed") if key in kwargs
        }
        kwargs = with_length(args, kwargs, dims, placement.get("observed"))
        rv = cls.dist(*args, **kwargs)
        check_one_vector(name, rv, dims)
        if (known := split_observed(name, placement, rv.owner.op.n)) is not None:
            check_known(f"The observed of {name}", known, rv.owner.op)
        for key, value in placement.items():
            if not isinstance(value, str | Variable | None):
                check_legal(f"The {key} of {name}", value, rv)
        rv = super().__new__(cls, name, *args, dims=dims, **placement, **kwargs)
        if rv in model.free_RVs:
            _record_bounds(model, rv)
        if known is not None:
            hold_labels(name, rv, known.items, known.ids.astype(rv.dtype))
        return rv

    @classmethod
    def dist(
        cls,
        n: int | None = None,
        k: Any = None,
        min_size: Any = 0,
        max_size: Any = None,
        p: Any = None,
        size_log_weights: Any = None,
        *,
        item_weights: Any = None,
        dtype: str = "int64",
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Any:
        n, k = count_items(n, shape), check_count("k", k)
        weights = constant_or_graph("size_log_weights", size_log_weights)
        p = check_p(np.ones(k) if p is None else constant_or_graph("p", p), n, k)
        log_item = np.zeros((0, k))
        weighed, min_size, max_size = read_item_weights(item_weights, n, k, min_size, max_size)
        for name, value in (("p", p), ("size_log_weights", weights)):
            if weighed is not None and isinstance(value, Variable):
                raise ValueError(
                    f"With item_weights, {name} must be constant. The normaliser is intractable, "
                    f"so the posterior of a random {name} would be wrong."
                )
        if isinstance(weights, Variable):
            if p.ndim == 2:
                raise ValueError("With p of shape (n, k), size_log_weights must be constant.")
            sizes = check_sizes(n, k, min_size, max_size)
            size_table = add_random_weights(sizes, weights, n)
        else:
            sizes = check_sizes(n, k, min_size, max_size, weights)
            size_table = sizes.log_weights
        if p.ndim == 2:
            with np.errstate(divide="ignore"):
                log_item, p = np.log(p / p.sum(axis=1, keepdims=True)), np.ones(k)
            if np.isinf(log_item).any():
                legal_assignment(log_item, sizes)
        elif not isinstance(p, Variable) and not p.all():
            sizes = sizes_from_table(_size_distribution(p, sizes.log_weights, n).log_weights)
        if weighed is not None:
            weighed.find_start(sizes.log_weights, log_item)
        op = SizeConstrainedRV(
            n,
            k,
            tuple(sizes.lower.tolist()),
            tuple(sizes.upper.tolist()),
            weighed,
            dtype=np.dtype(dtype).name,
        )
        params = [pt.as_tensor_variable(x).astype("float64") for x in (p, size_table, log_item)]
        return label_rv(op, params, shape=shape, size=size, **kwargs)

    def support_point(rv: Any, *args: Any) -> Any:
        op, params = rv.owner.op, rv.owner.op.dist_params(rv.owner)
        if op.item_weights is not None:
            return pt.broadcast_to(op.item_weights.start, rv.shape)
        params = [_core(param, ndim) for param, ndim in zip(params, op.ndims_params, strict=True)]
        [start] = call_numpy(_start, params, [pt.TensorType("int64", (op.n,))], n=op.n)
        return pt.broadcast_to(start, rv.shape)


@_logprob.register(SizeConstrainedRV)
def _logp(op: SizeConstrainedRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Any:
    p, size_table, log_item = map(_core, params, op.ndims_params)
    value = pt.specify_shape(values[0], (*[None] * (values[0].ndim - 1), op.n))
    rows = value.reshape((-1, op.n))
    labels = pt.clip(rows, 0, op.n_labels - 1).astype("int64")
    counts = pt.zeros((rows.shape[0], op.n_labels), "int64")
    counts = counts[pt.arange(rows.shape[0])[:, None], labels].inc(1)
    log_weights, largest = _weigh_sizes(p, size_table), max(op.upper)
    logp = log_weights[np.arange(op.n_labels), pt.minimum(counts, largest)].sum(axis=1)
    if has_rows(log_item):
        logp += log_item[np.arange(op.n), labels].sum(axis=1)
    elif op.item_weights is None:
        logp -= call_with_gradient(_log_normaliser, [log_weights], n=op.n)
    legal = pt.eq(rows, labels).all(axis=1) & (counts <= largest).all(axis=1) & ~pt.isnan(logp)
    if op.item_weights is not None:
        legal &= op.item_weights.fit(labels)
    logp = pt.switch(legal, logp, -np.inf).reshape(value.shape[:-1], ndim=value.ndim - 1)
    return check_parameters(logp, p >= 0, p.sum() > 0, msg="p >= 0, and some p > 0")


def _record_bounds(model: pm.Model, rv: Any) -> None:
    op, log_item = rv.owner.op, rv.owner.inputs[-1]
    bounds = {"min_size": np.array(op.lower), "max_size": np.array(op.upper)}
    if has_rows(log_item) and np.isinf(log_item.data).any():
        bounds["allowed"] = np.isfinite(log_item.data).astype(np.int8)
    if op.item_weights is not None:
        bounds |= op.item_weights.recorded
    for key, value in bounds.items():
        model.register_data_var(pt.constant(value, name=f"{rv.name}_{key}"))


def _core(param: Any, ndim: int) -> Any:
    """Drop the leading axes of length one that ``size=`` adds to a parameter."""
    return param[(0,) * (param.ndim - ndim)] if param.ndim > ndim else param


def _weigh_sizes(p: Any, size_table: Any) -> Any:
    """Fold the factor ``p_c ** s`` into the size table."""
    size = pt.arange(size_table.shape[1])
    log_p = pt.log(pt.switch(p > 0, p, 1.0))[:, None]
    return pt.switch((p > 0)[:, None] | pt.eq(size, 0), size_table + size * log_p, -np.inf)


def _log_normaliser(log_weights: np.ndarray, n: int) -> tuple[float, np.ndarray]:
    sizes = SizeDistribution(log_weights, n)
    return sizes.log_normaliser, sizes.marginals()


def _size_distribution(p: np.ndarray, size_table: np.ndarray, n: int) -> SizeDistribution:
    sizes = SizeDistribution(
        size_table + scipy.special.xlogy(np.arange(size_table.shape[1]), p[:, None]), n
    )
    if sizes.log_normaliser == -np.inf:
        raise ValueError(
            f"With p = {p}, no sizes that the bounds allow add up to n = {n}. Every p must be at "
            "least 0, and a cluster whose p is 0 stays empty: change p or the bounds."
        )
    return sizes


def _shuffled(rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
    return rng.permutation(np.repeat(np.arange(len(sizes)), sizes))


def _start(p: np.ndarray, size_table: np.ndarray, log_item: np.ndarray, n: int) -> tuple:
    if len(log_item):
        return (legal_assignment(as_floats("p", log_item), sizes_from_table(size_table)),)
    # Shuffled, so that the order of the rows does not decide where sampling starts.
    return (_shuffled(np.random.default_rng(0), _size_distribution(p, size_table, n).draw(None)),)


def _draw_per_item(rng: np.random.Generator, log_item: np.ndarray, sizes: Sizes) -> np.ndarray:
    weights = np.full((len(sizes.lower), len(log_item) + 1), -np.inf)
    weights[:, : sizes.log_weights.shape[1]] = sizes.log_weights
    reasons = []
    for method in ("dp", "rejection"):
        try:
            return sample_assignment(
                log_item, 0, None, method=method, size_log_weights=weights, random_seed=rng
            )[0]
        except ValueError as error:
            reasons.append(str(error))
    raise ValueError(
        "An exact prior draw with p of shape (n, k) is out of reach for this problem. Call "
        f"pm.sample() on the model without its likelihood instead. {' '.join(reasons)}"
    )
