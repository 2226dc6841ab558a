"""The base of the priors with ``P(partition) = V(K) ∏_c W(s_c) / Z``."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant, Variable

from pymc_microcluster._pymc._ops import NumpyRV, call_numpy
from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.priors._base import (
    LabelPrior,
    LabelTables,
    check_one_vector,
    count_items,
    label_rv,
    with_length,
)
from pymc_microcluster.priors._evaluate import evaluate
from pymc_microcluster.priors._labels import are_labels, cluster_codes, label_array, size_histogram
from pymc_microcluster.priors._partly_observed import hold_labels, split_observed
from pymc_microcluster.priors.kernels._urn import Seating, draw_urn, log_stirling


class PartitionRV(LabelPrior, NumpyRV):
    """A prior over partitions, whose clusters take distinct labels uniformly.

    A subclass gives ``V``, ``W`` and ``Z`` as graphs, and ``sample`` and ``n_clusters_pmf`` in
    NumPy. Each method ends with the prior's parameters, without batch dimensions.
    """

    __props__ = (*NumpyRV.__props__, "n", "n_labels")
    dtype = "int64"
    exchangeable = True
    #: Whether the number of labels is part of the prior, and does not just follow ``n``.
    has_fixed_labels = False

    def __init__(self, n: int, n_labels: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.n, self.n_labels = n, n_labels

    def with_another_item(self) -> "PartitionRV":
        """Return the Op of the same prior for ``n + 1`` items."""
        op = copy.copy(self)
        op.n += 1
        op.n_labels += self.n_labels == self.n and not self.has_fixed_labels
        return op

    def log_v(self, n_clusters: Any, *params: Any) -> Any:
        """Return ``log V`` of a number of clusters, or of each in an array."""
        raise NotImplementedError

    def log_w(self, sizes: Any, *params: Any) -> Any:
        """Return ``log W`` of a vector of positive sizes."""
        raise NotImplementedError

    def log_z(self, *params: Any) -> Any:
        """Return the log of the sum of ``V ∏ W`` over all partitions."""
        raise NotImplementedError

    def conditions(self, *params: Any) -> dict[str, Any]:
        """Return the parameters' ranges by description, in operators that arrays have too."""
        return {}

    def sample(self, rng: np.random.Generator, *params: Any) -> np.ndarray:
        """Return one exact draw, given parameters that meet the conditions."""
        raise NotImplementedError

    def n_clusters_pmf(self, *params: Any) -> np.ndarray:
        """Return the probabilities of ``K = 0..min(n, n_labels)``."""
        raise NotImplementedError

    def start(self, *params: Any) -> Any:
        """Return labels of positive probability."""
        return pt.arange(self.n) % self.n_labels

    def size_log_weights(self, *params: Any) -> Any:
        """Return ``log W`` from size one to the largest that is possible."""
        return self.log_w(pt.arange(1, self.n + 1), *params)

    def tables(self, node: Any) -> LabelTables:
        params = self.core_params(node)
        log_v = self.log_v(pt.arange(min(self.n, self.n_labels) + 1), *params)
        return LabelTables(log_v, pt.concatenate([[0.0], self.size_log_weights(*params)])[None])

    def partition_logp(self, sizes: Any, counts: Any, *params: Any) -> Any:
        """Return the log-probability of having ``counts[..., j]`` clusters of ``sizes[j]``."""
        log_w, log_z = self.log_w(sizes, *params), self.log_z(*params)
        logp = self.log_v(counts.sum(axis=-1), *params) - log_z
        logp += (counts * pt.switch(counts > 0, log_w, 0.0)).sum(axis=-1)
        return pt.switch(pt.isnan(logp) | pt.isinf(log_z), -np.inf, logp)

    def labels_logp(self, labels: Any, *params: Any) -> Any:
        """Return the log-probability of ``(..., n)`` labels in ``0..n_labels-1``."""
        kind = pt.TensorType("int64", (*labels.type.shape[:-1], None))
        sizes, counts = call_numpy(size_histogram, [labels], [pt.lvector, kind])
        labellings = log_factorial(self.n_labels) - log_factorial(
            self.n_labels - counts.sum(axis=-1)
        )
        return self.partition_logp(sizes, counts, *params) - labellings

    def checked(self, logp: Any, params: Sequence[Any]) -> Any:
        """Attach the conditions to a graph, as PyMC's own distributions do."""
        conditions = self.conditions(*params)
        if not conditions:
            return logp
        return check_parameters(logp, *conditions.values(), msg=", ".join(conditions))

    def check(self, params: Sequence[np.ndarray]) -> None:
        """Raise unless these values meet the conditions."""
        for description, holds in self.conditions(*params).items():
            if not np.all(holds):
                values = ", ".join(np.array2string(param, threshold=6) for param in params)
                raise ParameterValueError(
                    f"{self._print_name[0]} needs {description}, but its parameters are {values}."
                )

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        self.check(params)
        return self.sample(rng, *params)

    def core_params(self, node: Any) -> list[Any]:
        """Return the node's parameters, less the axes of length one that ``size=`` adds."""
        pairs = zip(self.dist_params(node), self.ndims_params, strict=True)
        return [p if p.ndim == ndim else p[(0,) * (p.ndim - ndim)] for p, ndim in pairs]

    def arguments(self, node: Any) -> dict[str, Any]:
        shown: dict[str, Any] = {"n": self.n} | (
            {"k": self.n_labels} if self.n_labels != self.n else {}
        )
        for name, value in super().arguments(node).items():
            # A distribution over counts is held as its log-probabilities.
            is_table = name.endswith("_dist") and isinstance(value, Constant)
            shown[name] = np.trim_zeros(np.exp(value.data).ravel(), "b") if is_table else value
        return shown

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int]:
        return (self.n,)


class UrnRV(PartitionRV):
    """A prior with ``W(s + 1) / W(s)`` linear in ``s``: a mixture of urns over their concentration.

    The two NumPy methods below give it draws and the distribution of ``K``.
    """

    def seating(self, *params: Any) -> Seating:
        """Return ``W(s + 1) / W(s)``."""
        raise NotImplementedError

    def concentration(self, rng: np.random.Generator, *params: Any) -> float:
        """Draw the urn's concentration given ``n``."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, *params: Any) -> np.ndarray:
        concentration = self.concentration(rng, *params)
        return draw_urn(rng, self.n, self.n_labels, self.seating(*params), concentration)

    def n_clusters_pmf(self, *params: Any) -> np.ndarray:
        counts = pt.arange(min(self.n, self.n_labels) + 1)
        constants = [pt.constant(param) for param in params]
        singleton = self.log_w(pt.ones(1, "int64"), *constants)
        [log_pmf] = evaluate([self.log_v(counts, *constants) + counts * singleton])
        most = np.flatnonzero(log_pmf > -np.inf)[-1]
        log_pmf[: most + 1] += log_stirling(self.n, most, self.seating(*params))
        return scipy.special.softmax(log_pmf)


class PartitionPrior(pm.Discrete):
    """What the partition priors do alike inside a model: observed ids may be any, or missing."""

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> Any:
        given: dict[str, Any] = {
            key: kwargs.pop(key) for key in ("initval", "observed") if key in kwargs
        }
        kwargs = with_length(args, kwargs, dims, given.get("observed"))
        rv = cls.dist(*args, **kwargs)
        check_one_vector(name, rv, dims)
        known = split_observed(name, given, rv.owner.op.n)
        if known is not None and len(known.items):
            known = known._replace(ids=_in_range(f"The observed of {name}", known.ids, rv.owner.op))
        for key, value in given.items():
            if not isinstance(value, str | Variable | None):
                given[key] = _as_labels(f"The {key} of {name}", value, rv.owner.op)
        rv = super().__new__(cls, name, *args, dims=dims, **given, **kwargs)
        if known is not None:
            hold_labels(name, rv, *known)
        return rv


def partition_rv(
    kind: Callable[..., PartitionRV],
    n: int | None,
    params: Sequence[Any],
    *,
    n_labels: int | None = None,
    dtype: Any = "int64",
    **kwargs: Any,
) -> Any:
    """Build the random variable that a prior's ``dist`` returns."""
    n = count_items(n, kwargs.get("shape"))
    return label_rv(kind(n, n_labels or n, dtype=np.dtype(dtype).name), params, **kwargs)


def as_parameter(name: str, value: Any) -> Any:
    """Return ``value`` as a float64 tensor."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Variable) for entry in value):
        value = pt.as_tensor_variable(value)
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value).astype("float64")
    if value is None:
        raise ValueError(f"{name} must be a number or a tensor, but it is None.")
    return pt.constant(as_floats(name, value).copy())


def scalars(**params: Any) -> list[Any]:
    """Return the parameters as float64 scalars."""
    tensors = [as_parameter(name, value) for name, value in params.items()]
    for name, tensor in zip(params, tensors, strict=True):
        if tensor.ndim:
            raise ValueError(f"{name} must be one number, but it has shape {tensor.type.shape}.")
    return tensors


def log_rising(base: Any, counts: Any, step: Any = 1.0) -> Any:
    """Return ``Σ_(i < count) log(base + i step)``, which unlike log-gammas suits a huge base."""
    counts = pt.as_tensor_variable(counts)
    terms = pt.log(base + step * pt.arange(counts.max()).astype("float64"))
    return pt.concatenate([[0.0], terms.cumsum()])[counts] if counts.ndim else terms.sum()


def log_factorial(counts: Any) -> Any:
    """Return ``log(counts!)`` in double precision."""
    return pt.gammaln(pt.as_tensor_variable(counts).astype("float64") + 1)


def positive(value: Any) -> Any:
    """Whether an array or a tensor is positive and finite."""
    return (value > 0) & (value < np.inf)


def _as_labels(what: str, value: Any, op: PartitionRV) -> np.ndarray:
    labels = label_array(what, value)
    if labels.shape != (op.n,):
        raise ValueError(f"{what} has shape {labels.shape}, but n is {op.n}. Make them agree.")
    return _in_range(what, labels, op)


def _in_range(what: str, labels: np.ndarray, op: PartitionRV) -> np.ndarray:
    """Keep ids that are labels already, and number any others by first appearance."""
    if not are_labels(labels, op.n_labels):
        if not op.exchangeable:
            raise ValueError(
                f"{what} must hold whole numbers in 0..{op.n_labels - 1}, "
                "because each label has its own alpha."
            )
        labels = cluster_codes(what, labels)
        if labels.max() >= op.n_labels:
            raise ValueError(
                f"{what} has {labels.max() + 1} clusters, but k is {op.n_labels}. Raise k."
            )
    return labels.astype(op.dtype)


@_logprob.register(PartitionRV)
def _logp(op: PartitionRV, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    params = op.core_params(op.make_node(rng, size, *inputs))
    value = pt.as_tensor_variable(values[0])
    if not value.ndim or value.type.shape[-1] not in (None, op.n):
        raise ValueError(f"The labels have shape {value.type.shape}, but n is {op.n}.")
    value = pt.specify_shape(value, (*[None] * (value.ndim - 1), op.n))
    labels = pt.clip(value.astype("int64"), 0, op.n_labels - 1)
    logp = op.labels_logp(labels, *params)
    return op.checked(pt.switch(pt.eq(value, labels).all(axis=-1), logp, -np.inf), params)


@_support_point.register(PartitionRV)
def _starting_labels(op: PartitionRV, rv: Any, *inputs: Any) -> Any:
    params = op.core_params(op.make_node(*inputs))
    # PyMC 5 would draw ``rv`` to learn its shape, and not every prior can be drawn.
    return pt.broadcast_to(op.start(*params), rv.shape if rv.ndim > 1 else (op.n,))
