"""A user's distribution over 1, 2, ..., as a vector of log-probabilities.

The distribution is a discrete ``.dist()``, an expression of one, or a vector of probabilities.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import ParameterValueError
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_microcluster.priors._evaluate import evaluate, is_fixed
from pymc_microcluster.priors._partition import as_parameter

#: The rest can be ignored if this many counts hold all but 1e-11 of the mass.
_PILOT = 4096


class _Formula(NamedTuple):
    """``logp`` as a graph of the vector ``counts`` and of stand-ins for the ``parents``."""

    counts: Any
    parents: list[Any]
    logp: Any

    def at(self, counts: Any, parents: Sequence[Any]) -> Any:
        pairs = zip([self.counts, *self.parents], [counts, *parents], strict=True)
        return graph_replace(self.logp, list(pairs), strict=False)

    def positive_part(self, length: Any, parents: Sequence[Any]) -> Any:
        """Return the log-probabilities of ``1..length``, given that the count is not zero."""
        counts = pt.arange(length + 1, dtype="int64")
        # Outside the support a logp can have a NaN gradient, even where nothing uses its value.
        first = disconnected_grad(self.at(counts, parents))
        possible = first > -np.inf
        logp = self.at(pt.switch(possible, counts, first.argmax()), parents)
        log_zero = pt.switch(possible[0], logp[0], -1.0)
        log_rest = pt.switch(possible[0], pt.log(-pt.expm1(log_zero)), 0.0)
        return pt.switch(possible[1:], logp[1:] - log_rest, -np.inf)


class _LogPmf(OpFromGraph):
    """Computes the whole vector, and keeps the formula for those who need only its head."""

    formula: _Formula
    length: int


def log_pmf(name: str, dist: Any, length: int) -> Any:
    """Return the log-probabilities of ``1..length``; those that are left out are impossible."""
    if not isinstance(dist, Variable) or (dist.ndim and not _own_draws(dist)):
        return _from_probabilities(name, as_parameter(name, dist), length)
    formula, parents = _read_formula(name, dist)
    below_zero = _at_start(formula.at(-pt.arange(1, _PILOT, dtype="int64"), parents))
    if below_zero is not None and (below_zero > -np.inf).any():
        raise ValueError(f"{name} can be negative. Shift or truncate it to 0, 1, 2, ...")
    whole = formula.positive_part(length, formula.parents)
    if not parents:
        return _constant(whole)
    op = _LogPmf(formula.parents, [whole], inline=True, on_unused_input="ignore", name=name)
    op.formula, op.length = formula, length
    return op(*parents)


def head(vector: Any, largest: Any) -> Any:
    """Return :func:`log_pmf`'s vector up to ``largest`` and as far as its mass reaches."""
    op = vector.owner and vector.owner.op
    if not isinstance(op, _LogPmf):
        return vector
    parents, length = vector.owner.inputs, op.length
    if length > _PILOT:
        pilot = disconnected_grad(op.formula.positive_part(_PILOT, parents))
        reach = pt.switch(pilot > -70.0, pt.arange(1, _PILOT + 1), 0).max()
        complete = (reach < _PILOT) & (pt.exp(pilot).sum() > 1 - 1e-11)
        length = pt.switch(complete, pt.minimum(pt.maximum(2 * reach, largest), length), length)
    return op.formula.positive_part(length, parents)


def without_impossible_tail(vector: Any) -> Any:
    """Cut off the counts above a distribution's support, where only its formula knows them."""
    op = vector.owner and vector.owner.op
    if not isinstance(op, _LogPmf):
        return vector
    vector = op.formula.positive_part(op.length, vector.owner.inputs)
    return vector[: pt.switch(vector > -np.inf, pt.arange(1, op.length + 1), 1).max()]


def typical_log_pmf(vector: Any) -> np.ndarray | None:
    """Evaluate :func:`log_pmf`'s vector at its parameters' starting points, if they have any."""
    op = vector.owner and vector.owner.op
    if isinstance(op, _LogPmf):
        vector = op.formula.positive_part(op.length, vector.owner.inputs)
    return _at_start(vector)


def _from_probabilities(name: str, p: Any, length: int) -> Any:
    if p.ndim != 1 or p.type.shape == (0,):
        raise ValueError(
            f"{name} has shape {p.type.shape}. Give a discrete distribution such as "
            "1 + pm.Poisson.dist(2), or a vector with the probabilities of 1, 2, ..."
        )
    if isinstance(p, Constant) and not ((p.data >= 0).all() and np.isclose(p.data.sum(), 1)):
        raise ParameterValueError(
            f"The probabilities in {name} must be at least 0 and sum to 1, but the least is "
            f"{p.data.min():g} and they sum to {p.data.sum():g}. Divide them by their sum."
        )
    log_p = pt.switch(p > 0, pt.log(pt.switch(p > 0, p, 1.0) / p.sum()), -np.inf)[:length]
    if isinstance(p, Constant):
        return _constant(log_p)
    message = f"{name} >= 0, sum({name}) = 1"
    return check_parameters(log_p, p >= 0, pt.isclose(p.sum(), 1), msg=message)


def _constant(vector: Any) -> Any:
    [values] = evaluate([vector])
    return pt.constant(values[: np.flatnonzero(values > -np.inf).max(initial=0) + 1].copy())


def _is_draw(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _is_parent(variable: Any) -> bool:
    """Tell a parameter from the count itself, which is discrete and, unlike a model's, unnamed."""
    if not isinstance(variable.type, pt.TensorType) or isinstance(variable, Constant):
        return False
    if _is_draw(variable):
        return variable.name is not None or variable.dtype.startswith("float")
    return variable.owner is None


def _walk(dist: Any) -> list[Any]:
    return list(ancestors([dist], blockers=list(filter(_is_parent, ancestors([dist])))))


def _own_draws(dist: Any) -> list[Any]:
    return [variable for variable in _walk(dist) if _is_draw(variable) and not _is_parent(variable)]


def _read_formula(name: str, dist: Any) -> tuple[_Formula, list[Any]]:
    advice = "Give an unnamed discrete distribution such as 1 + pm.Poisson.dist(2)."
    if dist.dtype.startswith("float"):
        raise ValueError(f"{name} is not discrete: its values are {dist.dtype}. {advice}")
    if not _own_draws(dist):
        raise ValueError(f"{name} is a number or a variable of the model, not a .dist(). {advice}")
    if dist.ndim:
        raise ValueError(f"{name} has shape {dist.type.shape}, but must be a scalar. {advice}")
    # pm.logp would clone the model's variables, and so cut the result off from them.
    parents = list(filter(_is_parent, _walk(dist)))
    stand_ins, counts = [parent.type() for parent in parents], pt.lvector()
    detached = graph_replace(dist, list(zip(parents, stand_ins, strict=True))) if parents else dist
    try:
        logp = pm.logp(_in_double_precision(detached), counts, warn_rvs=False)
    except NotImplementedError as error:
        raise ValueError(
            f"PyMC cannot derive the probabilities of {name}. Give them as a vector."
        ) from error
    return _Formula(counts, stand_ins, logp.astype("float64")), parents


def _in_double_precision(dist: Any) -> Any:
    """Widen the parameters: PyTensor stores 2 as int8, and takes its log in single precision."""
    wider = {}
    for variable in _own_draws(dist):
        if isinstance(op := variable.owner.op, RandomVariable):
            rng, size, *params = variable.owner.inputs
            params = [p.astype("float64" if "float" in p.dtype else "int64") for p in params]
            wider[variable] = op.make_node(rng, size, *params).default_output()
    return wider[dist] if dist in wider else graph_replace(dist, wider, strict=False)


def _at_start(graph: Any) -> np.ndarray | None:
    try:
        while draws := [x for x in _walk(graph) if _is_draw(x) and _is_parent(x)]:
            starts = {draw: draw.type.filter_variable(support_point(draw)) for draw in draws}
            graph = graph_replace(graph, starts)
        return evaluate([graph])[0] if is_fixed([graph]) else None
    except (NotImplementedError, ParameterValueError):
        return None
