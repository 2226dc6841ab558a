"""Where a further item would go, and how likely its data are.

Take the model with one more item, whose data are not seen yet. Its labels ``(z, c)`` have the
posterior of ``z`` in the fitted model, times ``P'(z, c) / P(z)``, where ``P'`` is the prior for
``n + 1`` items. So the draws are weighted by that ratio, which adds up to one over ``c`` only for a
prior such as the CRP, under which a further item changes nothing for the others.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.diagnostics._fitted import FittedClusters, largest_overlaps
from pymc_microcluster.diagnostics._model_checks import read_model
from pymc_microcluster.priors._evaluate import is_fixed
from pymc_microcluster.priors._partition import PartitionRV
from pymc_microcluster.priors.kernels._size_normaliser import SizeDistribution
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters
from pymc_microcluster.samplers.partition._scorer_pointers import BoundScorer
from pymc_microcluster.samplers.partition._state import assign_labels, empty_partition
from pymc_microcluster.steps.graph._point_function import Point

__all__ = ["ClusterPrediction", "predict_clusters"]


class ClusterPrediction(NamedTuple):
    """What :func:`predict_clusters` returns.

    Attributes
    ----------
    membership : pandas.DataFrame
        A row of probabilities for each new item. The columns are the reference's clusters, and
        ``"new"`` if the prior allows a further one.
    log_density : pandas.Series
        The log of the posterior predictive density of each new item's data.
    """

    membership: pd.DataFrame
    log_density: pd.Series


def predict_clusters(
    idata: Any, new: Any, *, reference: Any = None, model: pm.Model | None = None
) -> ClusterPrediction:
    """Give the probability that a new item belongs to each cluster, and its predictive density.

    Each new item is taken on its own, as one more under the same prior. In each draw, a cluster
    counts for the cluster of ``reference`` that holds the most of its items, and ties share it.

    Under :class:`SizeConstrainedCategorical` the bounds apply to the fitted items only. A new item
    finds room in every cluster, and its prior probability is the share of the items that the prior
    expects there, or with ``item_weights`` the share in the draw. Under the other priors, a size
    or a number of clusters that is impossible stays so.

    Parameters
    ----------
    idata : trace
        What ``pm.sample`` returned.
    new : dict
        The new items' rows, by the name of a collapsed variable, in the form of its data. A
        variable that is left out counts as missing.
    reference : array_like of shape (item,) or BayesAction, optional
        The clusters to report. By default the Bayes action.
    model : pymc.Model, optional
        By default the model of the ``with`` block.

    Returns
    -------
    ClusterPrediction
        Its tables take the index of the new rows, if they have one.

    Examples
    --------
    .. code-block:: python

        with model:
            idata = pm.sample()
            membership, log_density = pmc.predict_clusters(idata, {"x": x_new})
    """
    if not isinstance(new, Mapping):
        raise TypeError('new must map the names of variables to new rows, as in {"x": rows}.')
    model, terms = read_model(model, list(new), "new")
    fit = FittedClusters(idata, model, terms, reference)
    if fit.prior is None:
        raise ValueError(
            f"To place new items, {list(new)} must read the labels of one variable with a prior "
            "from pymc_microcluster. In place of pm.Categorical, use SizeConstrainedCategorical."
        )
    op, prior = fit.prior.owner.op, _Arrival(fit)
    parts = [_NewRows(fit, term, new[term.name]) for term in terms]
    index = _common_index(parts, new)
    # The last row is for new clusters, and each column is relative to its largest term so far.
    totals, top = np.zeros((len(fit.names) + 1, len(index))), np.full(len(index), -1e300)
    log_mass = -np.inf
    for point, labels in fit.draws():
        sizes = np.bincount(labels, minlength=op.n_labels)
        clusters, weights = np.append(np.flatnonzero(sizes), op.n_labels), prior(point, sizes)
        logs = weights + sum(part(point, clusters) for part in parts)
        log_mass = np.logaddexp.reduce(weights, initial=log_mass)
        own, groups = largest_overlaps(np.searchsorted(clusters, labels), fit.groups)
        own, groups = np.append(own, len(clusters) - 1), np.append(groups, len(fit.names))
        shares = scipy.sparse.csr_array((1 / np.bincount(own)[own], (groups, own)))
        top, before = np.maximum(top, logs.max(axis=1)), top
        totals = totals * np.exp(before - top) + shares @ np.exp(logs.T - top)
    if not log_mass > -np.inf:
        raise ValueError(
            f"The prior of {fit.prior.name} has no room for another item in any draw. Allow more "
            "sizes or more clusters."
        )
    if (wrong := np.flatnonzero(~(totals.sum(axis=0) > 0))).size:
        raise ValueError(f"Row {wrong[0]} of new is impossible in every cluster.")
    membership = pd.DataFrame((totals / totals.sum(axis=0)).T, index, [*fit.names.tolist(), "new"])
    if not prior.has_opened:
        membership = membership.iloc[:, :-1]
    log_density = top + np.log(totals.sum(axis=0)) - log_mass
    return ClusterPrediction(membership, pd.Series(log_density, index, name="log_density"))


class _Arrival:
    """Gives ``log P'(z, c) / P(z)`` for each occupied cluster, and then for all empty ones."""

    def __init__(self, fit: FittedClusters) -> None:
        node = fit.prior.owner
        self._op = op = node.op
        self._seen: Any = None
        #: Whether any draw so far has let the new item open a cluster.
        self.has_opened = False
        tables = op.tables(node)
        if not isinstance(op, PartitionRV) and (tables.log_item is not None or len(op.strata) > 1):
            raise ValueError(
                f"{fit.prior.name} has weights for each item or strata, which a new item lacks. "
                "Add the new items to the model, with their data missing or observed, and sample."
            )
        graphs = [tables.log_w, tables.log_v]
        if isinstance(op, PartitionRV):
            grown, params = op.with_another_item(), op.core_params(node)
            ratio = pt.zeros(()) if is_fixed(params) else op.log_z(*params) - grown.log_z(*params)
            log_v, log_w, _ = grown.tables(node)
            graphs = [log_w, tables.log_v, pt.concatenate([log_v + ratio, [-np.inf]])]
        self._tables = fit.function(graphs)

    @np.errstate(divide="ignore", invalid="ignore")
    def __call__(self, point: Point, sizes: np.ndarray) -> np.ndarray:
        tables, used, op = self._tables(point), sizes > 0, self._op
        if tables is not self._seen:
            self._seen = tables
            self._log_w = np.pad(tables[0], [(0, 0), (0, 1)], constant_values=-np.inf)
            if not isinstance(op, PartitionRV) and op.item_weights is None:
                pmfs = SizeDistribution(tables[0], op.n).marginals()
                self._expected = pmfs @ np.arange(pmfs.shape[1])
        rows, count = np.arange(len(sizes)) % len(self._log_w), used.sum()
        now, grown = (
            self._log_w[rows, np.minimum(s, self._log_w.shape[1] - 1)] for s in (sizes, sizes + 1)
        )
        if not now.sum() + tables[1][count] > -np.inf:
            raise ValueError("The labels in idata are not those of this model, which forbids them.")
        if not isinstance(op, PartitionRV):
            logs = np.log((self._expected if op.item_weights is None else sizes) / op.n)
        else:
            logs = grown - now
            logs += tables[2][count + ~used] - tables[1][count]
        opening = np.logaddexp.reduce(logs[~used])
        if op.exchangeable:
            opening = self._log_w[0, 1] + tables[2][count + 1] - tables[1][count]
        self.has_opened |= opening > -np.inf
        return np.append(logs[used], opening)


class _NewRows:
    """Gives the ``(new item, cluster)`` log predictives under one likelihood.

    Its scorer knows the new rows as further items, which never join a cluster.
    """

    def __init__(self, fit: FittedClusters, term: Any, new: Any) -> None:
        model, op = fit.model, term.owner.op
        z, *params = op.dist_params(term.owner)
        self._labels, self._params, self._seen = fit.function([z]), fit.function(params), None
        point = next(fit.draws())[0]
        [observed] = fit.function([model.rvs_to_values[term]])(point)
        self._n = len(self._labels(point)[0])
        columns = model.coords.get((model.named_vars_to_dims.get(term.name) or [None])[-1])
        if isinstance(new, pd.DataFrame) and columns and {*columns} <= {*new.columns}:
            new = new[list(columns)]
        try:
            self._op, self._data, self._fixed = op.with_rows(observed, new, *self._params(point))
        except ValueError as error:
            raise ValueError(f"new[{term.name!r}] does not fit the model: {error}") from None
        self._rows = self._op.observations(self._data, *self._parameters(point))
        n_labels = fit.prior.owner.op.n_labels
        self._bound = BoundScorer((self._rows.scorer(n_labels + 1),))
        self._partition = empty_partition(self._n, n_labels)
        self._follow(point)
        self.count = len(self._alone)

    def _parameters(self, point: Point) -> list[np.ndarray]:
        params = self._params(point)
        return [*params[: len(params) - len(self._fixed)], *self._fixed]

    def _follow(self, point: Point) -> None:
        if self._params(point) is not self._seen:
            self._seen, params = self._params(point), self._parameters(point)
            self._alone = self._op.log_alone(self._data, *params)[self._n :]
            labels = np.append(self._partition.labels, np.full(len(self._alone), -1))
            self._rows.set_parameters(self._bound.scorer[0], labels, *params)
        labels = self._labels(point)[0].astype(np.int64)
        assign_labels(self._partition, self._bound.handle, labels, True)

    def __call__(self, point: Point, clusters: np.ndarray) -> np.ndarray:
        self._follow(point)
        scores = np.zeros((self.count, len(clusters)))
        _score_items(self._bound.handle, self._n, clusters, scores)
        # A score may leave out a term of the item alone, which the empty cluster's score reveals.
        return scores + (self._alone - scores[:, -1])[:, None]


def _common_index(parts: list[_NewRows], new: Mapping) -> pd.Index:
    indexes = [rows.index for rows in new.values() if isinstance(rows, pd.DataFrame | pd.Series)]
    counts = [part.count for part in parts]
    if len(set(counts)) > 1 or not all(indexes[0].equals(index) for index in indexes):
        raise ValueError(
            f"The entries of new must have the same items in one order, but they have {counts} "
            "rows, or differ in their index."
        )
    return indexes[0] if indexes else pd.RangeIndex(counts[0])


@kernel
def _score_items(scorer: Scorer, first: int, clusters: np.ndarray, scores: np.ndarray) -> None:
    for row in range(len(scores)):
        scan_clusters(scorer, first + row, clusters, len(clusters), scores[row])
