"""Running a PyTensor graph of fixed shapes on arrays of terms, which records it on a tape."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast, ScalarOp
from pytensor.tensor.elemwise import CAReduce

from pymc_microcluster._pymc._compat import inner_outputs
from pymc_microcluster.likelihoods.custom import _tape as op
from pymc_microcluster.likelihoods.custom._tape import Term


def translate(outputs: Sequence[Any], known: dict[Any, Any], anchor: Term) -> list[Any]:
    """Return the values of ``outputs``, given those in ``known``; ``anchor`` is any input term."""
    for node in toposort(outputs, blockers=list(known)):
        values = [known[x] if x in known else x.data for x in node.inputs]
        try:
            results = _run(node, values, anchor)
        except (TypeError, KeyError):
            raise NotImplementedError(
                f"log_marginal applies {node.op} to count or totals, which Collapsed cannot run. "
                "It runs arithmetic, log, exp, gammaln and their kin, switch, sums, products, "
                "fixed indexing and reshaping, and det, solve, inv and cholesky of a matrix."
            ) from None
        known.update(zip(node.outputs, results, strict=True))
    return [known[x] if x in known else x.data for x in outputs]


def _run(node: Any, values: list[Any], anchor: Term) -> list[Any]:
    if not any(np.asarray(value).dtype == object for value in values if hasattr(value, "dtype")):
        return _perform(node, values)
    kind = getattr(node.op, "core_op", node.op)
    name = type(kind).__name__
    if isinstance(node.op, OpFromGraph):
        return translate(inner_outputs(node), dict(zip(node.inputs, values, strict=True)), anchor)
    terms = np.frompyfunc(anchor.as_term, 1, 1)
    if isinstance(kind, CAReduce):
        result = np.frompyfunc(_scalar(kind.scalar_op), 2, 1)
        for axis in sorted(range(values[0].ndim) if kind.axis is None else kind.axis)[::-1]:
            values = [np.asarray(result.reduce(terms(values[0]), axis), object)]
        return values
    if isinstance(scalar := getattr(kind, "scalar_op", kind), ScalarOp):
        result = np.frompyfunc(_scalar(scalar), len(values), 1)(*map(terms, values))
    elif isinstance(kind, CheckAndRaise):
        holds = functools.reduce(operator.mul, [terms(value) for value in values[1:]])
        result = values[0] + np.asarray(_switch(holds, 0.0, np.nan), object)
    elif name in _MATRIX_OPS:
        function = functools.partial(_MATRIX_OPS[name], kind)
        result = np.vectorize(function, [object], signature=node.op.signature)(*map(terms, values))
    elif name == "Dot":
        result = np.matmul(*values)
    elif name == "MakeVector":
        result = np.stack([np.asarray(value, object) for value in values])
    elif name == "Join":
        axis = kind.axis if hasattr(kind, "axis") else int(values.pop(0))
        result = np.concatenate(values, axis)
    elif name in ("ScalarFromTensor", "TensorFromScalar"):
        [result] = values
    else:
        # An Op that only moves entries about works on any array. Integers may be its indices.
        are_floats = ["float" in getattr(x.type, "dtype", "") for x in node.inputs]
        pairs = zip(values, are_floats, strict=True)
        return _perform(node, [np.asarray(x, object) if cast else x for x, cast in pairs])
    return [np.asarray(result, object)]


def _perform(node: Any, values: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, values, storage)
    return [np.asarray(x, object) if isinstance(x, Term) else x for [x] in storage]


def _switch(condition: Term, a: Any, b: Any) -> Term:
    return condition.apply(op.KEEP, a) + condition.apply(op.EQUAL, 0).apply(op.KEEP, b)


def _step(code: int) -> Callable[..., Term]:
    return lambda a, b=None: a.apply(code, b)


_log, _exp, _log1p, _sqrt, _erfc, _floor, _less, _equal = map(
    _step, (op.LOG, op.EXP, op.LOG1P, op.SQRT, op.ERFC, op.FLOOR, op.LESS, op.EQUAL)
)


def _maximum(a: Term, b: Any) -> Term:
    return _switch(_less(a, b), b, a)


def _abs(a: Term) -> Term:
    return _maximum(a, 0 - a)


#: By the name of the class of PyTensor's scalar Op.
_SCALAR_OPS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *terms: math.prod(terms),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": lambda a: 0 - a,
    "Reciprocal": lambda a: 1 / a,
    "Sqr": lambda a: a * a,
    "Sqrt": _sqrt,
    "Pow": _step(op.POWER),
    "Abs": _abs,
    "Sign": lambda a: _less(0 - a, 0) - _less(a, 0),
    "Floor": _floor,
    "Log": _log,
    "Log1p": _log1p,
    "Exp": _exp,
    "Expm1": _step(op.EXPM1),
    "Sigmoid": lambda a: 1 / (1 + _exp(0 - a)),
    "Softplus": lambda a: _maximum(a, 0) + _log1p(_exp(0 - _abs(a))),
    "GammaLn": _step(op.GAMMALN),
    "Erf": lambda a: 1 - _erfc(a),
    "Erfc": _erfc,
    "Maximum": _maximum,
    "Minimum": lambda a, b: _switch(_less(b, a), b, a),
    "Clip": lambda a, low, high: _switch(_less(high, a), high, _maximum(a, low)),
    "Switch": _switch,
    "LT": _less,
    "GT": lambda a, b: _less(b, a),
    "LE": lambda a, b: _less(a, b) + _equal(a, b),
    "GE": lambda a, b: _less(b, a) + _equal(a, b),
    "EQ": _equal,
    "NEQ": lambda a, b: 1 - _equal(a, b),
    "IsInf": lambda a: _equal(_abs(a), np.inf),
    "IsNan": lambda a: 1 - _equal(a, a),
    "AND": operator.mul,
    "OR": _maximum,
    "Invert": lambda a: 1 - a,
    "Second": lambda _, b: b,
    "Identity": lambda a: a,
}


def _scalar(scalar: Any) -> Callable[..., Any]:
    if not isinstance(scalar, Cast):
        return _SCALAR_OPS[type(scalar).__name__.removeprefix("Scalar")]
    if scalar.o_type.dtype == "bool":
        return lambda a: 1 - _equal(a, 0)
    whole = "int" in scalar.o_type.dtype
    return lambda a: _SCALAR_OPS["Sign"](a) * _floor(_abs(a)) if whole else a


def _eliminate(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Make ``[matrix, right]`` upper triangular, without pivots: a definite matrix needs none."""
    rows = np.column_stack([matrix, right])
    for at in range(len(rows) - 1):
        rows[at + 1 :] -= np.outer(rows[at + 1 :, at] / rows[at, at : at + 1], rows[at])
    return rows


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    rows, d = _eliminate(matrix, right), len(matrix)
    for at in reversed(range(d)):
        rows[at, d:] = (rows[at, d:] - rows[at, at + 1 : d] @ rows[at + 1 :, d:]) / rows[at, [at]]
    return rows[:, d:].reshape(right.shape)


def _solve_triangular(kind: Any, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    matrix = np.tril(matrix) if kind.lower else np.triu(matrix)
    return _solve(np.where(np.eye(len(matrix)) * kind.unit_diagonal, 1, matrix), right)


def _cholesky(kind: Any, matrix: np.ndarray) -> np.ndarray:
    rows = _eliminate(matrix.T if kind.lower else matrix, matrix[:, :0])
    upper = np.triu(rows / np.array([[_sqrt(pivot)] for pivot in rows.diagonal()]))
    return upper.T if kind.lower else upper


_MATRIX_OPS: dict[str, Callable[..., Any]] = {
    "Det": lambda _, matrix: math.prod(_eliminate(matrix, matrix[:, :0]).diagonal()),
    "Solve": lambda _, matrix, right: _solve(matrix, right),
    "MatrixInverse": lambda _, matrix: _solve(matrix, np.eye(len(matrix))),
    "SolveTriangular": _solve_triangular,
    "Cholesky": _cholesky,
}
