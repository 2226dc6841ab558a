"""PyTensor Ops and random variables whose work is done by a function on NumPy arrays.

Under PyTensor's Numba backend the compiled graph calls back into that function, which costs a few
microseconds. In return the package's kernels are compiled once, not again inside each model, and
every backend runs the same code.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

_SEEDS = 2**63 - 1


def call_numpy(
    function: Callable[..., Any], inputs: Sequence[Any], outputs: Sequence[Any], **static: Any
) -> list[Any]:
    """Put ``function(*inputs, **static)`` into a graph, without a gradient.

    ``function`` is defined at the top of a module, returns a tuple of new arrays of the
    ``pt.TensorType``s in ``outputs``, and treats its inputs as read-only and possibly strided.
    ``static`` values are hashable, and their ``repr`` tells them apart.
    """
    op = NumpyOp(function, tuple(outputs), tuple(static.items()), 0)
    return op(*inputs, return_list=True)


def call_with_gradient(
    function: Callable[..., Any], params: Sequence[Any], data: Sequence[Any] = (), **static: Any
) -> Any:
    """Put a scalar function that supplies its own gradient into a graph.

    ``function(*params, *data, **static)`` returns the value, then its gradient in each of
    ``params``, which it receives as float64. Otherwise it is as in :func:`call_numpy`.
    """
    params = [pt.as_tensor_variable(param).astype("float64") for param in params]
    outputs = (pt.dscalar, *(param.type for param in params))
    return NumpyOp(function, outputs, tuple(static.items()), len(params))(*params, *data)[0]


def random_variable(op: RandomVariable, params: Sequence[Any], **kwargs: Any) -> Any:
    """Do what ``Distribution.dist`` does, for an Op that is built for this one call."""
    family = SimpleNamespace(rv_op=op, rv_type=type(op))
    return pm.Distribution.dist.__func__(family, list(params), **kwargs)


class _CallsBack:
    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Here, because unpickling comes through it too and importing the backend is slow.
        _register_with_numba()
        return super().__new__(cls)


class NumpyOp(_CallsBack, Op):
    """The Op behind :func:`call_numpy` and :func:`call_with_gradient`."""

    __props__ = ("function", "output_types", "static", "n_gradients")

    def __init__(
        self, function: Callable[..., Any], output_types: tuple, static: tuple, n_gradients: int
    ) -> None:
        self.function = function
        self.output_types = output_types
        self.static = static
        self.n_gradients = n_gradients

    def __str__(self) -> str:
        return self.function.__name__

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, variables, [kind() for kind in self.output_types])

    def run(self, inputs: Sequence[Any]) -> tuple[np.ndarray, ...]:
        results = self.function(*map(np.asarray, inputs), **dict(self.static))
        return tuple(
            np.require(result, kind.dtype, ["C", "W"])
            for result, kind in zip(results, self.output_types, strict=True)
        )

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        for cell, result in zip(storage, self.run(inputs), strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [self.n_gradients == 0 or index < self.n_gradients] * len(node.outputs)
            for index in range(len(node.inputs))
        ]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], weights: Any) -> list[Any]:
        second_order = any(not isinstance(w.type, DisconnectedType) for w in weights[1:])
        if self.n_gradients == 0 or second_order:
            params = inputs[: self.n_gradients or None]
            gradients = [grad_not_implemented(self, *pair) for pair in enumerate(params)]
        else:
            gradients = [weights[0] * gradient for gradient in outputs[1:]]
        return gradients + [DisconnectedType()() for _ in inputs[len(gradients) :]]

    L_op = pullback  # The name under which PyTensor 2 asks for it.


class NumpyRV(_CallsBack, RandomVariable):
    """A random variable drawn by :meth:`draw`.

    A subclass sets ``_print_name``, ``signature`` and ``dtype``. Where the signature does not give
    the shape of a draw it overrides ``_supp_shape_from_params``. Any further attribute is a keyword
    of ``__init__`` and is listed in ``__props__``.
    """

    #: The names under which the leading parameters are printed; the rest are left out.
    argument_names: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        # PyMC draws a variable in a model's graph under the name of its Op.
        if "_print_name" in vars(cls):
            cls.name = cls._print_name[0]

    def arguments(self, node: Apply) -> dict[str, Any]:
        """Return the numbers, arrays or graphs that ``str_repr`` shows, by name."""
        return dict(zip(self.argument_names, self.dist_params(node), strict=False))

    def draw(self, rng: np.random.Generator, *params: np.ndarray) -> np.ndarray:
        """Return one draw, given parameters without batch dimensions."""
        raise NotImplementedError

    def draw_from_seed(self, seed: int, params: Sequence[Any]) -> np.ndarray:
        value = self.draw(np.random.default_rng(seed), *map(np.asarray, params))
        return np.require(value, self.dtype, ["C", "W"])

    def rng_fn(self, rng: np.random.Generator, *args: Any) -> np.ndarray:
        *params, size = args
        cores = zip(params, self.ndims_params, strict=True)
        splits = [(np.asarray(param), np.ndim(param) - core) for param, core in cores]
        if size is None:
            size = np.broadcast_shapes(*(param.shape[:cut] for param, cut in splits))
        params = [np.broadcast_to(param, (*size, *param.shape[cut:])) for param, cut in splits]
        values = [
            self.draw_from_seed(int(rng.integers(0, _SEEDS)), [param[index] for param in params])
            for index in np.ndindex(*size)
        ]
        return np.reshape(values, (*size, *values[0].shape))


@functools.cache
def _register_with_numba() -> None:
    from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
    from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

    @register_funcify_and_cache_key(NumpyOp)
    def compile_op(op: NumpyOp, node: Apply, **kwargs: Any) -> tuple[Any, str]:
        kinds = numba.types.Tuple([_array_type(kind.dtype, kind.ndim) for kind in op.output_types])

        def run(inputs: tuple) -> tuple:
            return op.run(inputs)

        def one_output(*inputs: Any) -> Any:
            with numba.objmode(results=kinds):
                results = run(inputs)
            return results[0]

        def many_outputs(*inputs: Any) -> Any:
            with numba.objmode(results=kinds):
                results = run(inputs)
            return results

        call = one_output if len(op.output_types) == 1 else many_outputs
        key = (
            __name__,
            op.function.__module__,
            op.function.__qualname__,
            op.output_types,
            op.static,
        )
        return numba_njit(call), _digest(key)

    @numba_core_rv_funcify.register(NumpyRV)
    def compile_rv(op: NumpyRV, node: Apply) -> tuple[Any, int]:
        kind = _array_type(op.dtype, op.ndim_supp)

        def run(seed: Any, params: tuple) -> np.ndarray:
            return op.draw_from_seed(seed, params)

        def draw(rng: np.random.Generator, *params: Any) -> Any:
            seed = rng.integers(0, _SEEDS)
            with numba.objmode(value=kind):
                value = run(seed, params)
            return value

        # The cached code names this module, so its key, which must be a number, follows the name.
        return numba_njit(draw), int(_digest((__name__,)), 16)


def _array_type(dtype: str, ndim: int) -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C")


def _digest(key: tuple) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()
