"""Labels with strata, as a step sees them.

A step moves each item among the *cells* of its stratum, one for each cluster, and all other cells
are forbidden to it. The bounds are then those of ordinary clusters. Tables, scorers and the model's
logp still go by cluster. Without strata a cell is a cluster, and nothing here changes anything.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.samplers.partition._scorer import (
    Scorer,
    add_item,
    register_scorer,
    remove_item,
    score_item,
)
from pymc_microcluster.samplers.rules._strata import spread_over_cells


class Cells:
    """Translates between the labels of a prior and its cells. It is false without strata."""

    def __init__(self, prior: Any) -> None:
        strata, self.k = getattr(prior, "strata", ()), prior.n_labels
        self.count = self.k * max(len(strata), 1)
        self.codes: Any = prior.strata.codes if self else None

    def __bool__(self) -> bool:
        return self.count > self.k

    def of(self, labels: np.ndarray) -> np.ndarray:
        """Return the items' cells."""
        return labels + self.k * self.codes if self else labels

    def labels(self, cells: np.ndarray) -> np.ndarray:
        """Return the items' labels, with -1 for an item that is in no cell."""
        return np.where(cells < 0, cells, cells % self.k) if self else cells

    def spread(self, table: Any) -> Any:
        """Turn a table of items by clusters, or None, into one of items by cells."""
        if not self:
            return table
        return spread_over_cells(np.zeros(self.k) if table is None else table, self.codes)

    def reading(self, function: Callable[[np.ndarray], float]) -> Callable[[np.ndarray], float]:
        """Turn a function of labels into one of cells."""
        return (lambda cells: function(cells % self.k)) if self else function


class CellScorer(NamedTuple):
    """Pools the cells of each cluster in a scorer of clusters.

    An empty cell need not score like an empty cluster, which the chaperones move relies on.
    """

    inner: Scorer
    #: Each item's first cell.
    first: np.ndarray
    k: int
    #: The cell that stays empty.
    spare: int


@hot
def _add(scorer: CellScorer, item: int, cell: int) -> None:
    add_item(scorer.inner, item, cell % scorer.k)


@hot
def _remove(scorer: CellScorer, item: int, cell: int) -> None:
    remove_item(scorer.inner, item, cell % scorer.k)


@hot
def _score(scorer: CellScorer, item: int, cell: int) -> float:
    cluster = cell - scorer.first[item]
    if cell == scorer.spare:
        cluster = scorer.k
    elif cluster < 0 or cluster >= scorer.k:
        return -np.inf
    return score_item(scorer.inner, item, cluster)


register_scorer(CellScorer, add=_add, remove=_remove, score=_score)


class CellObservations(Observations):
    """The data of a likelihood of the labels, as seen from the cells."""

    def __init__(self, inner: Observations, cells: Cells) -> None:
        self.inner, self.cells = inner, cells

    def scorer(self, n_labels: int) -> Scorer:
        k = self.cells.k
        return CellScorer(self.inner.scorer(k + 1), k * self.cells.codes, k, self.cells.count)

    def set_parameters(self, scorer: Any, labels: np.ndarray, *params: np.ndarray) -> None:
        self.inner.set_parameters(scorer.inner, self.cells.labels(labels), *params)
