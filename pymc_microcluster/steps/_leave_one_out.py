"""Reading a model as a step does, to score each item's data given all the others."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster.priors._base import LabelPrior
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._leave_one_out import log_gains
from pymc_microcluster.samplers.partition._scorer_pointers import BoundScorer
from pymc_microcluster.samplers.partition._state import make_weights
from pymc_microcluster.steps._item_moves import MovingStep
from pymc_microcluster.steps._target import CollapsedTerm
from pymc_microcluster.steps.graph._collapsed_terms import collapsed_terms
from pymc_microcluster.steps.graph._point_function import Point, PointFunction

_UNCOMPILED = {"mode": "FAST_COMPILE"}


def leave_one_out(model: pm.Model, terms: Sequence[Any], point: Point) -> "_Free | _Known":
    """Return a function from a point to the log-likelihood of each item's rows in ``terms``."""
    names = [term.name for term in terms]
    labels = PointFunction(model, [t.owner.op.dist_params(t.owner)[0] for t in terms], _UNCOMPILED)
    if not labels.names:
        if len({array.shape for array in labels(point)}) > 1:
            raise ValueError(f"{names} differ in their rows, so they cannot be left out jointly.")
        return _Known(model, terms, point)
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, LabelPrior):
            scored = collapsed_terms(model, rv)
            if all(term in scored and scored[term] is None for term in terms):
                return _Free([rv], terms=terms, model=model, initial_point=point)
    raise ValueError(
        f"Leaving an item out of {names} needs labels that can be summed out: one variable with a "
        "prior from pymc_microcluster, passed to the likelihood as it is, and with no parameter "
        "that depends on it."
    )


class _Free(MovingStep):
    """A step that never moves, for labels that are a variable of the model."""

    _takes_strata = True

    def __init__(self, vars: Sequence[Any], *, terms: Sequence[Any], **kwargs: Any) -> None:
        super().__init__(vars, pairs="uniform", rng=0, **kwargs)
        if self._rules.loads is not None:
            raise ValueError(
                f"Labels with item_weights, such as {self._name}, cannot be summed out."
            )
        self._load(self._first_start())
        own = tuple(term.scorer for term in self._target.collapsed if term.rv in terms)
        rest = tuple(part for part in self._chain.scorer if all(part is not x for x in own))
        self._bound = BoundScorer(own), BoundScorer(rest)
        self._alone = _Alone(self._model, terms)

    def _warm_up(self) -> None:
        """Compile nothing, since no move runs."""

    def __call__(self, point: Point) -> np.ndarray:
        self._follow(point, self._labels(point))
        return log_gains(self._chain, *(bound.handle for bound in self._bound)) + self._alone(point)


class _Known:
    """The same for labels that are constants or data, which stay as they are."""

    def __init__(self, model: pm.Model, terms: Sequence[Any], point: Point) -> None:
        self._model, self._chains = model, []
        self._terms = [CollapsedTerm(self, term, None) for term in terms]
        for term in self._terms:
            [labels] = self._compile(term.op.dist_params(term.rv.owner)[:1])(point)
            distinct, labels = np.unique(labels, return_inverse=True)
            term.read_data(point)
            term.reset(len(distinct) + 1)
            chain = Chain(np.random.default_rng(0), len(labels), len(distinct), (term.scorer,))
            # Only the clusters' present sizes have any weight, so no item can leave.
            log_w = np.where(np.arange(len(labels) + 1) == np.bincount(labels)[:, None], 0, -np.inf)
            chain.weights = make_weights(np.zeros(len(distinct) + 1), log_w, None, False)
            term.refresh(point, chain.labels)
            chain.assign(labels, legal=True)
            self._chains.append((chain, BoundScorer((term.scorer,))))
        self._nothing, self._alone = BoundScorer(()), _Alone(model, terms)

    def _compile(self, outputs: Sequence[Any]) -> PointFunction:
        return PointFunction(self._model, outputs, _UNCOMPILED)

    def __call__(self, point: Point) -> np.ndarray:
        total = self._alone(point)
        for term, (chain, bound) in zip(self._terms, self._chains, strict=True):
            term.refresh(point, chain.labels)
            total = total + log_gains(chain, bound.handle, self._nothing.handle)
        return total


class _Alone:
    """The log-probability of each item in a cluster of its own, renewed as parameters change."""

    def __init__(self, model: pm.Model, terms: Sequence[Any]) -> None:
        self._ops, self._seen = [term.owner.op for term in terms], list[Any]()
        graphs = [[model.rvs_to_values[t], *t.owner.op.dist_params(t.owner)[1:]] for t in terms]
        self._inputs = [PointFunction(model, inputs, _UNCOMPILED) for inputs in graphs]

    def __call__(self, point: Point) -> np.ndarray:
        inputs = [function(point) for function in self._inputs]
        if not self._seen or any(map(operator.is_not, inputs, self._seen)):
            pairs = zip(self._ops, inputs, strict=True)
            self._total = np.sum([op.log_alone(*values) for op, values in pairs], axis=0)
            self._seen = inputs
        return self._total
