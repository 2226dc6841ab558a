"""The chains of a PyMC model under this package's steps, in a form that threads can run."""

import functools
import io
import itertools
import pickle
import threading
from collections.abc import Iterator, Sequence
from types import FunctionType
from typing import Any

import numpy as np
import pymc as pm
import scipy
from pymc.backends import arviz as conversion
from pymc.util import get_default_varnames
from pytensor.compile import Function
from pytensor.graph import Op, Variable

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.steps._base import SeededStep
from pymc_microcluster.steps.graph._point_function import Point

#: What chains only read. A step makes anew, at the start of a chain, whatever it writes into.
_SHARED = pm.Model, Variable, Op, FunctionType, Observations, np.ndarray


@compiling(mode="FAST_COMPILE")
def trace_layout(model: pm.Model) -> dict[str, Any]:
    """Return the coordinates, dimensions and data that ``pm.sample`` puts in a trace."""
    coords, dims = conversion.coords_and_dims_for_inferencedata(model)
    observed, constants = conversion.find_observations(model), conversion.find_constants(model)
    return {"coords": coords, "dims": dims, "observed_data": observed, "constant_data": constants}


class StepChains:
    """Called with a chain's index and generator, it yields the model's variables and the stats.

    PyTensor only transforms the variables, which takes less time than compiling it would.
    """

    def __init__(
        self, model: pm.Model, steps: Sequence[SeededStep], initvals: Sequence[Point], tune: int
    ) -> None:
        self._model, self._steps, self._tune = model, steps, tune
        self._lock = threading.Lock()
        with compiling(mode="FAST_COMPILE"):
            self._starts = _starting_points(model, initvals)
            outputs = {x.name: x for x in model.unobserved_value_vars}
            self._names = get_default_varnames(outputs, include_transformed=False)
            wanted = [outputs[name] for name in self._names]
            self._function = pm.compile(model.value_vars, wanted, on_unused_input="ignore")
            self._variables(self._starts[0])  # Inner graphs are compiled on first use.

    def __call__(self, index: int, rng: np.random.Generator) -> Iterator[tuple[Point, Point]]:
        steps, point = self._copy_steps(), self._starts[index]
        for step, own in zip(steps, rng.spawn(len(steps)), strict=True):
            step.set_rng(own)
        for draw in itertools.count():
            stats: dict[str, Any] = {}
            for step in steps:
                step.tune = draw < self._tune
                point, [found] = step.step(point)
                stats |= {k: kind(found[k]) for k, (kind, _) in step.stats_dtypes_shapes.items()}
            yield self._variables(point), stats

    def _variables(self, point: Point) -> Point:
        values = self._call(self._function, *(point[x.name] for x in self._model.value_vars))
        return dict(zip(self._names, values, strict=True))

    def _call(self, function: Function, *inputs: np.ndarray) -> Any:
        """Let threads share a PyTensor function, which keeps its inputs and results in itself."""
        with self._lock:
            return function(*inputs)

    def _copy_steps(self) -> list[SeededStep]:
        """Copy the steps and their helpers, but not the data and the graphs that those hold."""
        shared: list[Any] = []
        call = self._call

        class Writer(pickle.Pickler):
            def persistent_id(self, thing: Any) -> int | None:
                if isinstance(thing, Function):
                    thing = functools.partial(call, thing)
                elif not (isinstance(thing, _SHARED) or scipy.sparse.issparse(thing)):
                    return None
                shared.append(thing)
                return len(shared) - 1

        class Reader(pickle.Unpickler):
            def persistent_load(self, position: int) -> Any:
                return shared[position]

        Writer(file := io.BytesIO()).dump(self._steps)
        return Reader(io.BytesIO(file.getvalue())).load()


def _starting_points(model: pm.Model, initvals: Sequence[Point]) -> list[Point]:
    """Return each chain's value variables. All of ``initvals`` give the same random variables."""
    given = [model[name] for name in initvals[0]]
    inputs = [rv.type() for rv in given]
    outputs = [
        x
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(x, *rv.owner.inputs)
        for rv, x in zip(given, inputs, strict=True)
    ]
    forward = pm.compile(inputs, outputs)
    names = [model.rvs_to_values[rv].name for rv in given]
    default = {} if len(given) == len(model.free_RVs) else model.initial_point(random_seed=0)
    values = (forward(*(np.asarray(x[rv.name], rv.dtype) for rv in given)) for x in initvals)
    return [default | dict(zip(names, each, strict=True)) for each in values]
