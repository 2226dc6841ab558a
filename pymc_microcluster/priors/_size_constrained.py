"""Labels whose cluster sizes are bounded or weighted."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_microcluster._pymc._ops import NumpyRV, call_numpy, call_with_gradient
from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.priors import _size_sums
from pymc_microcluster.priors._base import (
    LabelPrior,
    LabelTables,
    check_one_vector,
    count_items,
    label_rv,
    with_length,
)
from pymc_microcluster.priors._evaluate import evaluate, is_fixed
from pymc_microcluster.priors._item_weights import ItemWeights, read_item_weights
from pymc_microcluster.priors._partly_observed import hold_labels, split_observed
from pymc_microcluster.priors._size_arguments import (
    check_known,
    check_legal,
    constant_or_graph,
    has_rows,
    make_size_table,
    read_weights,
)
from pymc_microcluster.priors._strata import Strata
from pymc_microcluster.samplers.assignment._bounds import sizes_from_table

__all__ = ["SizeConstrainedCategorical"]


class SizeConstrainedRV(LabelPrior, NumpyRV):
    """Its parameters are ``p``, the size table, the items' log-weights and the bounds.

    The table and the bounds have a row for each cell of ``strata``, and the table holds the bounds
    too. Where all items are alike, their log-weights have no rows.
    """

    signature = "(k),(c,w),(m,k),(c,b)->(n)"
    dtype = "int64"
    _print_name = ("SizeConstrainedCategorical", "\\operatorname{SizeConstrainedCategorical}")
    argument_names = ("p",)
    __props__ = (*NumpyRV.__props__, "strata", "normalised", "item_weights")
    exchangeable = False

    def __init__(
        self, strata: Strata, normalised: bool, item_weights: ItemWeights | None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.n, self.n_labels = len(strata.codes), strata.k
        self.strata, self.normalised = strata, normalised
        #: Weights and the bounds on their totals, which ``tables`` leaves to the steps to enforce.
        self.item_weights = item_weights

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int]:
        return (self.n,)

    def arguments(self, node: Any) -> dict[str, Any]:
        (p, size_table, log_item, _), now = self.dist_params(node), self.bounds(node)
        shown: dict[str, Any] = {"n": self.n, "k": self.n_labels}
        shown |= {"min_size": now[:, 0], "max_size": now[:, 1]}
        if self.item_weights is not None:
            recorded = self.item_weights.recorded
            shown |= {"min_size": recorded["min_load"], "max_size": recorded["max_load"]}
            shown["item_weights"] = recorded["item_weights"]
        if has_rows(log_item):
            shown["logit_p" if self.normalised else "p"] = log_item
        elif not isinstance(p, Constant) or np.ptp(p.data):
            shown["p"] = p
        table = evaluate([size_table])[0] if is_fixed([size_table]) else np.ones(1)
        if np.isfinite(table[table != 0]).any():
            shown["size_log_weights"] = size_table
        return shown | ({"strata": self.strata.codes} if len(self.strata) > 1 else {})

    def bounds(self, node: Any) -> np.ndarray:
        """Return the present ``(cells, 2)`` least and greatest sizes."""
        p, _, _, bounds = map(_core, self.dist_params(node), self.ndims_params)
        is_open = np.tile(p.data > 0, len(self.strata))[:, None] if isinstance(p, Constant) else 1
        return evaluate([bounds])[0] * is_open

    def recorded(self, node: Any) -> dict[str, np.ndarray]:
        """Return the present constraints, as they go into a trace's ``constant_data``."""
        lower, upper = self.bounds(node).T.reshape(2, -1, self.n_labels)
        found = {"min_size": lower.sum(axis=0), "max_size": upper.sum(axis=0)}
        if len(self.strata) > 1:
            found |= {"strata": self.strata.codes, "min_in_strata": lower, "max_in_strata": upper}
        log_item = self.dist_params(node)[2]
        if is_fixed([log_item]) and not (allowed := evaluate([log_item])[0] > -np.inf).all():
            found["allowed"] = allowed.astype(np.int8)
        found |= {f"reads_{name}": np.int8(1) for name in slopes_of(node.outputs[1])}
        return found | ({} if self.item_weights is None else self.item_weights.recorded)

    def tables(self, node: Any) -> LabelTables:
        """With strata, ``log_v`` and ``log_w`` go by cells, and ``log_item`` by clusters."""
        p, size_table, log_item, _ = self.dist_params(node)
        log_v = pt.zeros(min(self.n, len(self.strata) * self.n_labels) + 1)
        log_w = _weigh_sizes(p, size_table, self.strata)
        return LabelTables(log_v, log_w, log_item if has_rows(log_item) else None)

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        p, size_table, log_item, _ = params
        if self.item_weights is not None:
            return self.item_weights.draw(rng, np.exp(log_item) if len(log_item) else p, size_table)
        return _size_sums.legal_labels(p, size_table, log_item, strata=self.strata, rng=rng)[0]


class SizeConstrainedCategorical(pm.Discrete):
    r"""A vector of ``n`` labels in ``0..k-1`` whose cluster sizes obey bounds.

    .. math:: P(z) \propto \prod_i p_{i,z_i} \prod_c f_c(s_c)

    where :math:`s_c` is the size of cluster :math:`c`, and :math:`f_c` is zero outside its bounds.
    By default every legal *assignment* is equally likely, so even sizes, which more assignments
    share, are likelier than uneven ones.

    Parameters
    ----------
    n, k : int
        The numbers of items and of clusters. By default ``n`` comes from ``dims``, ``shape`` or
        ``observed``.
    min_size, max_size : int or array_like of shape (k,), optional
        Bounds on the sizes: constants or ``pm.Data``. A ``max_size`` above ``n`` is slack.
        With ``item_weights`` they bound each cluster's total weight instead, and may be fractional.
    p : tensor_like of shape (k,) or (n, k), optional
        Non-negative weights of the clusters, or of each item in each cluster, which may be random.
        A zero forbids a cluster. For a constant ``p`` of shape ``(n, k)`` the logp leaves out the
        normaliser, which no posterior depends on.
    size_log_weights : tensor_like of shape (n + 1,) or (k, n + 1), optional
        :math:`\log f_c(s)`. It weighs each assignment, and is not the distribution of the sizes.
    logit_p : tensor_like of shape (k,) or (n, k), optional
        The logarithms of ``p``, up to a constant for each item, such as covariates times random
        slopes. The normaliser sums over all legal assignments. It is in reach for about four
        bounded clusters, or more in small strata. Beyond that a random ``logit_p`` is refused, and
        a constant one gives an unnormalised logp. With weights for each item, ``size_log_weights``
        cannot be random, and a prior draw is exact or refused.
    strata : array_like of shape (n,), optional
        A constant code for each item, such as its site. The bounds and ``size_log_weights`` then
        hold within each stratum, while the clusters are the same in all. A bound may also have
        shape ``(strata, k)`` or ``(strata, 1)``, in the sorted order of the codes, or be a pandas
        object with the codes as its index.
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
    ``<name>_item_weights`` and their bounds, ``<name>_min_load`` and ``<name>_max_load``, and
    ``<name>_strata`` with ``<name>_min_in_strata`` and ``<name>_max_in_strata``. For
    :func:`relabel`, ``<name>_reads_<variable>`` marks each variable that ``logit_p`` reads.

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
            check_known(f"The observed of {name}", known, rv)
        for key, value in placement.items():
            if not isinstance(value, str | Variable | None):
                check_legal(f"The {key} of {name}", value, rv)
        rv = super().__new__(cls, name, *args, dims=dims, **placement, **kwargs)
        if rv in model.free_RVs and not reads_data(rv):
            for key, value in rv.owner.op.recorded(rv.owner).items():
                model.register_data_var(pt.constant(value, name=f"{rv.name}_{key}"))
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
        logit_p: Any = None,
        strata: Any = None,
        item_weights: Any = None,
        dtype: str = "int64",
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Any:
        n, k = count_items(n, shape), check_count("k", k)
        weights = constant_or_graph("size_log_weights", size_log_weights)
        p, log_item = read_weights(p, logit_p, n, k)
        if item_weights is not None and strata is not None:
            raise ValueError(
                "item_weights and strata cannot be combined. Make a variable for each."
            )
        weighed, min_size, max_size = read_item_weights(item_weights, n, k, min_size, max_size)
        for name, value in (("p", p), ("logit_p or p", log_item), ("size_log_weights", weights)):
            if weighed is not None and isinstance(value, Variable):
                raise ValueError(
                    f"With item_weights, {name} must be constant. The normaliser is intractable, "
                    f"so the posterior of a random {name} would be wrong."
                )
        strata = Strata(strata, n, k)
        bounds = strata.read_bounds(min_size, max_size)
        size_table = make_size_table(bounds, weights, strata)
        if isinstance(size_table, np.ndarray):
            bounds = np.column_stack(sizes_from_table(size_table)[:2])
        params = [pt.as_tensor_variable(x).astype("float64") for x in (p, size_table, log_item)]
        normalised = _check_together(params, strata, logit_p is not None) and weighed is None
        if weighed is not None:
            weighed.find_start(size_table, log_item)
        op = SizeConstrainedRV(strata, normalised, weighed, dtype=np.dtype(dtype).name)
        params.append(pt.as_tensor_variable(bounds, dtype="int64"))
        return label_rv(op, params, shape=shape, size=size, **kwargs)

    def support_point(rv: Any, *args: Any) -> Any:
        op, params = rv.owner.op, rv.owner.op.dist_params(rv.owner)
        if op.item_weights is not None:
            # Without rewrites, asking for the shape would make a draw, which may be out of reach.
            shape = rv.shape if None in rv.type.shape else rv.type.shape
            return pt.broadcast_to(op.item_weights.start, shape)
        params, kind = (
            list(map(_core, params[:3], op.ndims_params)),
            pt.TensorType("int64", (op.n,)),
        )
        [start] = call_numpy(_size_sums.legal_labels, params, [kind], strata=op.strata)
        return pt.broadcast_to(start, rv.shape)


def reads_data(rv: Any) -> bool:
    """Tell whether ``rv`` has this prior, with constraints that ``pm.set_data`` may change."""
    if not isinstance(op := rv.owner.op, SizeConstrainedRV):
        return False
    return any(not isinstance(x, Constant) and is_fixed([x]) for x in op.dist_params(rv.owner)[2:])


def slopes_of(rv: Any) -> list[str]:
    """Name the model's variables that the items' own weights read, if ``rv`` has this prior."""
    if not isinstance(op := rv.owner.op, SizeConstrainedRV):
        return []
    random = rvs_in_graph(log_item := op.dist_params(rv.owner)[2])
    return sorted(x.name for x in random.intersection(ancestors([log_item], random)) if x.name)


def _check_together(params: list[Any], strata: Strata, logits: bool) -> bool:
    """Raise if constant weights leave no legal labels, and tell whether to normalise the logp."""
    p, size_table, log_item = params
    if not is_fixed([size_table]):
        if has_rows(log_item):
            raise ValueError(
                "With p or logit_p of shape (n, k), size_log_weights must be constant."
            )
        return True
    [table] = evaluate([size_table])
    known = isinstance(p, Constant) and isinstance(log_item, Constant)
    if known and (np.isinf(log_item.data).any() or not p.data.all()):
        _size_sums.legal_labels(p.data, table, log_item.data, strata=strata)
    if not has_rows(log_item):
        return True
    is_random = not is_fixed([log_item])
    return (logits or is_random) and _size_sums.in_reach(table, strata, required=is_random)


@_logprob.register(SizeConstrainedRV)
def _logp(op: SizeConstrainedRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Any:
    (p, size_table, log_item, _bounds), strata = map(_core, params, op.ndims_params), op.strata
    value = pt.specify_shape(values[0], (*[None] * (values[0].ndim - 1), op.n))
    rows, n_cells = value.reshape((-1, op.n)), len(strata) * op.n_labels
    labels = pt.clip(rows, 0, op.n_labels - 1).astype("int64")
    counts = pt.zeros((rows.shape[0], n_cells), "int64")
    counts = counts[pt.arange(rows.shape[0])[:, None], strata.cells(labels)].inc(1)
    log_weights, largest = _weigh_sizes(p, size_table, strata), size_table.shape[1] - 1
    logp = log_weights[np.arange(n_cells), pt.minimum(counts, largest)].sum(axis=1)
    if has_rows(log_item):
        logp += log_item[np.arange(op.n), labels].sum(axis=1)
    if op.normalised and has_rows(log_item):
        logp -= call_with_gradient(
            _size_sums.sum_over_items, [log_item], [size_table], strata=strata
        )
    elif op.normalised:
        logp -= call_with_gradient(_size_sums.sum_over_sizes, [log_weights], strata=strata)
    legal = pt.eq(rows, labels).all(axis=1) & (counts <= largest).all(axis=1) & ~pt.isnan(logp)
    if op.item_weights is not None:
        legal &= op.item_weights.fit(labels)
    logp = pt.switch(legal, logp, -np.inf).reshape(value.shape[:-1], ndim=value.ndim - 1)
    return check_parameters(logp, p >= 0, p.sum() > 0, msg="p >= 0, and some p > 0")


def _core(param: Any, ndim: int) -> Any:
    """Drop the leading axes of length one that ``size=`` adds to a parameter."""
    return param[(0,) * (param.ndim - ndim)] if param.ndim > ndim else param


def _weigh_sizes(p: Any, size_table: Any, strata: Strata) -> Any:
    """Fold the factor ``p_c ** s`` into the size table."""
    size, p = pt.arange(size_table.shape[1]), p[np.tile(np.arange(strata.k), len(strata))]
    log_p = pt.log(pt.switch(p > 0, p, 1.0))[:, None]
    return pt.switch((p > 0)[:, None] | pt.eq(size, 0), size_table + size * log_p, -np.inf)
