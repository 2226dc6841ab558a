"""Giving the clusters the same names in every chain, during tuning and without communication."""

import functools
import itertools
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_microcluster.priors._base import LabelPrior
from pymc_microcluster.steps.graph._model_logp import ModelLogp
from pymc_microcluster.steps.graph._point_function import Point

#: The names are put in order after this many draws, then after twice as many, and so on.
_FIRST_WINDOW = 10
#: A cluster's anchor is the first item that spent more than this share of a window in it. The
#: share is no simple fraction, which an item torn between clusters could sit on.
_ANCHOR_SHARE = 0.71
#: More items × labels than this are not counted. Nobody reads so many clusters by name.
MAX_COUNTS = 2_000_000
#: How many choices of axes are tried for one term, and how many renamings may fail in one chain.
_MAX_CHOICES, _MAX_FAILURES = 32, 2

Axes = tuple[int, ...]


class ClusterNamer:
    """Sorts one chain's clusters by their anchors, together with the parameters that go with them.

    Chains in the same mode have the same anchors, and so end up with the same names. Which axes of
    which variables run over the clusters is found by trial: a renaming is kept only if it leaves
    every term of the logp as it was. Tuning draws are discarded, so the posterior is untouched.

    ``start`` is the model's starting point. A parameter whose starting values tell the clusters
    apart has named them already, and then they keep those names.
    """

    def __init__(self, model: pm.Model, rv: Any, logp: ModelLogp, start: Point) -> None:
        self._model, self._logp, self._start = model, logp, start
        self._name, self._prior = model.rvs_to_values[rv].name, rv.owner.op
        self._counts = np.zeros((self._prior.n, self._prior.n_labels), np.int32)
        has_bounds = hasattr(self._prior, "bounds")
        self._bounds = (
            self._prior.bounds(rv.owner) if has_bounds else np.zeros((self._prior.n_labels, 2))
        )
        self._items = np.arange(self._prior.n)
        self._draws = self._failures = 0
        self._window_end = _FIRST_WINDOW
        self._transforms: dict[Any, tuple[Any, Any]] = {}

    def __call__(self, point: Point) -> Point:
        """Count a tuning draw, and return it, renamed if a window has just ended."""
        if self._failures >= _MAX_FAILURES:
            return point
        self._counts[self._items, point[self._name]] += 1
        self._draws += 1
        if self._draws < self._window_end:
            return point
        order = self._order()
        self._counts[:], self._window_end = 0, 2 * self._window_end
        if (order == np.arange(len(order))).all():
            return point
        renamed = self._renamed(point, order)
        self._failures += renamed is None
        return renamed or point

    def _order(self) -> np.ndarray:
        """Return the present name of the cluster that should have each name."""
        counts, k = self._counts, self._prior.n_labels
        usual = counts > _ANCHOR_SHARE * counts[0].sum()
        anchors = np.where(usual.any(axis=0), usual.argmax(axis=0), len(counts))
        # Only clusters with the same bounds can trade names.
        bounds = self._bounds.reshape(-1, k, 2).swapaxes(1, 2).reshape(-1, k)
        order = np.empty(k, np.int64)
        order[np.lexsort(bounds)] = np.lexsort([-counts.sum(axis=0), anchors, *bounds])
        return order

    def _renamed(self, point: Point, order: np.ndarray) -> Point | None:
        """Mend one changed term at a time, by permuting variables that are still as they were."""
        labels, target = point[self._name], self._logp(point)
        renamed = {**point, self._name: np.argsort(order)[labels].astype(labels.dtype)}
        undecided = {
            variable: options
            for variable in self._model.value_vars
            if len(options := self._options(variable, point)) > 1
        }
        changed = self._changed(renamed, target)
        while changed.any():
            reads = {at: self._reads(at, undecided) for at in np.flatnonzero(changed).tolist()}
            at, variables = min(reads.items(), key=lambda pair: len(pair[1]))
            choices = itertools.product(*(undecided.pop(variable) for variable in variables))
            for choice in itertools.islice(choices, _MAX_CHOICES):
                moves = list(zip(variables, choice, strict=True))
                trial = renamed | {v.name: self._permute(v, point, a, order) for v, a in moves}
                if not (changed := self._changed(trial, target))[at]:
                    break
            else:
                return None
            if any(self._names_clusters(variable, axes, order) for variable, axes in moves):
                return None
            renamed = trial
        return renamed

    def _changed(self, point: Point, target: np.ndarray) -> np.ndarray:
        precision = 1e-5 if pytensor.config.floatX == "float32" else 1e-9
        return ~np.isclose(self._logp(point), target, rtol=precision, atol=1e-7)

    def _reads(self, at: int, variables: Any) -> list[Any]:
        read = set(ancestors([self._logp.graphs[self._logp.terms[at]]]))
        return [variable for variable in variables if variable in read]

    def _options(self, variable: Any, point: Point) -> list[Axes]:
        """List the sets of axes that may run over the clusters, the most usual first."""
        if isinstance(self._model.values_to_rvs[variable].owner.op, LabelPrior):
            return [()]
        shape = self._natural(variable, point).shape
        axes = [axis for axis, length in enumerate(shape) if length == self._prior.n_labels]
        return [*itertools.combinations(axes, 1), *itertools.combinations(axes, 2), ()]

    def _names_clusters(self, variable: Any, axes: Axes, order: np.ndarray) -> bool:
        drawn = self._model.rvs_to_initial_values[self._model.values_to_rvs[variable]]
        start = self._start[variable.name]
        return not (isinstance(drawn, str) and drawn == "prior") and not np.allclose(
            self._permute(variable, self._start, axes, order), start
        )

    def _natural(self, variable: Any, point: Point) -> np.ndarray:
        """Return a variable's value, with its transform undone if that mixes the entries."""
        pair = self._transform(variable)
        return pair[0](point[variable.name]) if pair else point[variable.name]

    def _permute(self, variable: Any, point: Point, axes: Axes, order: np.ndarray) -> np.ndarray:
        if not axes:
            return point[variable.name]
        value = self._natural(variable, point)
        value = functools.reduce(lambda array, axis: array.take(order, axis), axes, value)
        pair = self._transform(variable)
        with np.errstate(all="ignore"):
            return np.asarray(pair[1](value), variable.dtype) if pair else value

    def _transform(self, variable: Any) -> tuple[Any, Any] | None:
        """Return both directions of a transform that drops an entry, as a simplex's does."""
        rv = self._model.values_to_rvs[variable]
        transform = self._model.rvs_to_transforms[rv]
        if getattr(transform, "name", None) not in ("simplex", "zerosum"):
            return None
        if variable not in self._transforms:
            free, natural = variable.type(), rv.type()
            self._transforms[variable] = (
                pytensor.function([free], transform.backward(free), mode="FAST_COMPILE"),
                pytensor.function([natural], transform.forward(natural), mode="FAST_COMPILE"),
            )
        return self._transforms[variable]
