"""The conditional distribution of a label vector, read from a model in the samplers' terms."""

from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_microcluster.likelihoods._base import CollapsedRV, Observations
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._grouped_scorer import group_rows
from pymc_microcluster.samplers.partition._scorer import Scorer
from pymc_microcluster.samplers.partition._state import Weights, make_weights
from pymc_microcluster.steps._base import LabelStep, log
from pymc_microcluster.steps._cells import CellObservations, Cells
from pymc_microcluster.steps._item_table import ItemLikelihood
from pymc_microcluster.steps.graph._collapsed_terms import collapsed_terms
from pymc_microcluster.steps.graph._point_function import Point


class GroupedObservations(Observations):
    """The data of a likelihood of ``z[items]``, as seen from the ``n`` items of ``z``."""

    def __init__(self, rows: Observations, items: np.ndarray, n: int) -> None:
        self.rows, self.items, self.n = rows, items, n

    def scorer(self, n_labels: int) -> Scorer:
        return group_rows(self.rows.scorer(n_labels), self.items, self.n)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        self.rows.set_parameters(scorer.inner, labels[self.items], *params)

    def similar_pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        pairs, weights = self.rows.similar_pairs(rng)
        return self.items[pairs], weights


class CollapsedTerm:
    """An observed collapsed variable that reads the step's labels, and its scorer in this chain.

    ``items`` is the graph of the item of each row, or None if the rows are the items.
    """

    observations: Observations
    scorer: Scorer

    def __init__(self, step: Any, rv: Any, items: Any, cells: Cells | None = None) -> None:
        self._cells = cells
        self.rv, self._n = rv, 0 if items is None else step._prior.n
        self.op: CollapsedRV = rv.owner.op
        data = [step._model.rvs_to_values[rv], *([] if items is None else [items])]
        self._parameters = step._compile(self.op.dist_params(rv.owner)[1:])
        self._changeable = any(isinstance(x, SharedVariable) for x in ancestors(data))
        self._read_data = step._compile(data)
        self._data: list[np.ndarray] | None = None
        self._seen: list[np.ndarray] | None = None

    @property
    def parameters(self) -> list[np.ndarray]:
        """The parameters that the scorer was last handed."""
        assert self._seen is not None
        return self._seen

    def read_data(self, point: Point) -> None:
        """Check and index the data, the first time and whenever ``pm.Data`` has changed them."""
        if self._data is None or self._changeable:
            data = self._read_data(point)
            self._read_data.forget()
            if self._data is None or not all(map(_equal, data, self._data)):
                self.observations = self.op.observations(data[0], *self._parameters(point))
                if len(data) > 1:
                    self.observations = GroupedObservations(self.observations, data[1], self._n)
                if self._cells:
                    self.observations = CellObservations(self.observations, self._cells)
                self._data = [array.copy() for array in data if self._changeable]

    def reset(self, n_labels: int) -> None:
        """Make an empty scorer."""
        self.scorer, self._seen = self.observations.scorer(n_labels), None

    def refresh(self, point: Point, labels: np.ndarray) -> None:
        """Hand the scorer its parameters, if they have changed."""
        if (parameters := self._parameters(point)) is not self._seen:
            self._seen = parameters
            self.observations.set_parameters(self.scorer, labels, *parameters)


class Target:
    """Sorts the terms that depend on the labels into three kinds.

    Collapsed likelihoods of the labels, or of a rearrangement of them, become scorers. Ordinary
    ones that are sums over items become a table. All the rest is a correction from the model's own
    logp, and so is whatever the step has come to distrust.
    """

    def __init__(self, step: LabelStep) -> None:
        self._step, self._prior = step, step._prior
        scored = collapsed_terms(step._model, step._rv)
        self.collapsed = [CollapsedTerm(step, *pair, step._cells) for pair in scored.items()]
        others = [term for term in step._weighed_terms if term not in scored]
        self._likelihood = ItemLikelihood(step, others) if others else None
        if (
            step._has_parameters
            and self._prior.exchangeable
            and self._prior.n_labels >= self._prior.n
        ):
            log.warning(
                f"{step._name} has a label for each of its {self._prior.n} items, and there are "
                "parameters for each label. Those of an unused label follow their prior, and "
                "narrow at once when a cluster takes it, so expect NUTS to diverge. Integrate them "
                "out with a collapsed likelihood, such as pmc.CollapsedNormal, or fix the number "
                "of clusters with pmc.DirichletCategorical."
            )
        tables = self._prior.tables(step._rv.owner)
        self._tables = step._compile([table for table in tables if table is not None])
        self._seen: tuple[Any, Any] = None, None

    def reset(self, point: Point) -> tuple[Scorer, ...]:
        """Begin a chain, and return its empty scorers."""
        if self._likelihood is not None:
            self._likelihood.reset(point)
        for term in self.collapsed:
            term.reset(self._prior.n_labels + 1)
        self._seen = None, None
        return tuple(term.scorer for term in self._trusted())

    def release(self) -> None:
        """Free the scorers, which a worker would otherwise be sent and then replace."""
        for term in self.collapsed:
            term.scorer = ()

    def refresh(self, point: Point, chain: Chain) -> None:
        """Bring the chain's scorers, weights and correction up to date with ``point``."""
        for term in self._trusted():
            term.refresh(point, chain.labels)
        table, chain.correction = None, None
        if distrusted := self._step._distrusted:
            chain.correction = self._step._logp.correction(distrusted, point)
        elif self._likelihood:
            table, chain.correction = self._likelihood(point)
        tables = self._tables(point)
        if tables is not self._seen[0] or table is not self._seen[1]:
            self._seen = tables, table
            chain.weights = self._weights(table, *tables)

    def has_untuned_parameters(self, chain: Chain) -> bool:
        """Tell whether the clusters have parameters, of which no item yet prefers any."""
        table = chain.weights.log_item
        return (
            self._step._has_parameters
            and not self.collapsed
            and bool((table == table[:, :1]).all())
        )

    def _trusted(self) -> list[CollapsedTerm]:
        return [term for term in self.collapsed if term.rv not in self._step._distrusted]

    def _weights(
        self, table: Any, log_v: np.ndarray, log_w: np.ndarray, log_item: Any = None
    ) -> Weights:
        if table is not None:
            log_item = table if log_item is None else table + log_item
        log_item = self._step._cells.spread(log_item)
        weights = make_weights(log_v, log_w, log_item, self._prior.exchangeable)
        # A correction may tell the unused labels apart.
        return weights._replace(symmetric=False) if self._step._distrusted else weights


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=True)
