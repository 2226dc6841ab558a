"""The model's own logp, term by term: the judge of every shortcut that a step takes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_microcluster.steps._cells import Cells
from pymc_microcluster.steps.graph._dependence import influenced
from pymc_microcluster.steps.graph._point_function import Point, PointFunction

Correction = Callable[[np.ndarray], float]

_UNCOMPILED = {"mode": "FAST_COMPILE"}


class ModelLogp:
    """The logp of each of a model's variables and Potentials, as graphs and as numbers.

    A step needs the numbers a few dozen times, which does not repay a compiler's work. So they
    come from PyTensor's Python mode, which can underflow where the compiled logp does not. Before
    anything is concluded from a surprising value, :meth:`compile` puts the compiled logp in its
    place.

    Attributes
    ----------
    terms : list
        The model's random variables and Potentials.
    graphs : dict
        Each term's elementwise logp over the value variables, Jacobian included.
    dependent : list
        The terms, apart from the labels' prior, whose logp may change with the labels.
    """

    def __init__(self, model: pm.Model, rv: Any, compile_kwargs: dict[str, Any]) -> None:
        self._model, self._compile_kwargs = model, compile_kwargs
        self._labels, self._cells = model.rvs_to_values[rv], Cells(rv.owner.op)
        self.terms = [*model.basic_RVs, *model.potentials]
        graphs = [
            pt.as_tensor(logp, allow_xtensor_conversion=True)
            for logp in model.logp(self.terms, sum=False)
        ]
        self.graphs = dict(zip(self.terms, graphs, strict=True))
        for term, graph in self.graphs.items():
            if any(isinstance(node.op, MinibatchOp | RandomVariable) for node in toposort([graph])):
                raise ValueError(
                    f"The logp of {term.name} is random, as it is with pm.Minibatch, so no step "
                    f"for {rv.name} can be exact. Give the model all of its data at once."
                )
        reached = influenced([self._labels], graphs)
        self.dependent = [t for t in self.terms if t is not rv and self.graphs[t] in reached]
        self._sums = [graph.sum().astype("float64") for graph in graphs]
        self._function = PointFunction(model, self._sums, _UNCOMPILED)
        self._compiled = False
        self._parts: dict[tuple[Any, ...], PointFunction] = {}

    def __call__(self, point: Point) -> np.ndarray:
        """Return the logp of each of ``terms``, with minus infinity in place of NaN."""
        self._function.forget()
        with np.errstate(all="ignore"):
            values = np.array(self._function(point))
        return np.where(np.isnan(values), -np.inf, values)

    def compile(self) -> None:
        """From now on, evaluate the logp just as PyMC's own steps do."""
        if not self._compiled:
            self._function = PointFunction(self._model, self._sums, self._compile_kwargs)
            self._compiled = True

    def impossible(self, point: Point) -> list[Any]:
        """Return the terms that rule ``point`` out."""
        return [self.terms[at] for at in np.flatnonzero(self(point) == -np.inf)]

    def correction(self, terms: Sequence[Any], point: Point) -> Correction:
        """Return the compiled logp of ``terms`` as a function of the labels, or cells, alone."""
        if (key := tuple(terms)) not in self._parts:
            total = pt.add(np.float64(0), *(self._sums[self.terms.index(term)] for term in terms))
            self._parts[key] = PointFunction(self._model, [total], self._compile_kwargs)
        return self._cells.reading(self._parts[key].of_one(self._labels.name, point))
