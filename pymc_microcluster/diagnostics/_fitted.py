"""The clusters of a fitted model: its labels in each draw, and how they meet a reference's."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._draws import read_labels
from pymc_microcluster.diagnostics._model_checks import draws_as_points, read_posterior
from pymc_microcluster.likelihoods._base import static_shape
from pymc_microcluster.priors._base import LabelPrior
from pymc_microcluster.priors._evaluate import evaluate
from pymc_microcluster.steps.graph._collapsed_terms import collapsed_terms
from pymc_microcluster.steps.graph._point_function import Point, PointFunction


class FittedClusters:
    """The labels that the collapsed ``terms`` read.

    ``prior`` is their variable, or None unless it has a prior from this package. ``names`` are the
    reference's clusters, and ``groups`` each item's position among them.
    """

    def __init__(self, idata: Any, model: pm.Model, terms: Sequence[Any], reference: Any) -> None:
        self.model, self.posterior = model, read_posterior(idata)
        # Where the data are pm.Data, this input raises if their shape has changed.
        evaluate([size for term in terms if (size := term.owner.inputs[1]).owner])
        self.prior: Any = None
        for rv in model.basic_RVs:
            if isinstance(rv.owner.op, LabelPrior) and {*terms} <= {*collapsed_terms(model, rv)}:
                self.prior = rv
        z = terms[0].owner.op.dist_params(terms[0].owner)[0] if self.prior is None else self.prior
        self._labels, self._op = self.function([z]), None if self.prior is None else z.owner.op
        if reference is None and z in model.free_RVs and z.name in self.posterior.data_vars:
            reference = bayes_action(idata, var_name=z.name)
        elif reference is None:
            reference = bayes_action([labels for _, labels in self.draws()])
        reference = read_labels("reference", reference, static_shape(z)[0])
        self.names, self.groups = np.unique(reference, return_inverse=True)

    def function(self, graphs: Sequence[Any]) -> PointFunction:
        """Return a function from a draw to the values of these graphs."""
        with compiling():
            return PointFunction(self.model, graphs, {"mode": "FAST_COMPILE"})

    def draws(self) -> Iterator[tuple[Point, np.ndarray]]:
        """Yield each draw, and its labels."""
        for point in draws_as_points(self.model, self.posterior):
            labels, op = self._labels(point)[0].astype(np.int64), self._op
            if op and (len(labels) != op.n or labels.min() < 0 or labels.max() >= op.n_labels):
                raise ValueError(f"The labels in idata are not those of this model's {self.prior}.")
            yield point, labels


def largest_overlaps(own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each cluster of ``own`` with those of ``other`` that hold the most of its items."""
    width = other.max() + 1
    cells, counts = np.unique(own * width + other, return_counts=True)
    most = np.zeros(own.max() + 1, np.int64)
    np.maximum.at(most, cells // width, counts)
    return np.divmod(cells[counts == most[cells // width]], width)
