"""The table of each item's log-likelihood in each cluster, read from a model's graph."""

import hashlib
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

from pymc_microcluster._pymc._compat import index_tuple
from pymc_microcluster.steps._base import LabelStep, log
from pymc_microcluster.steps.graph._dependence import influenced, is_lookup
from pymc_microcluster.steps.graph._model_logp import Correction
from pymc_microcluster.steps.graph._ownership import NotItemwise, find_owners
from pymc_microcluster.steps.graph._point_function import Point, PointFunction
from pymc_microcluster.steps.graph._summands import take_apart

#: The table holds at most this many numbers, which is 4 GB.
MAX_TABLE = 500_000_000
#: Clusters are scored in batches whose intermediate arrays hold about this many numbers.
_BATCH_ELEMENTS = 4_000_000


class ItemLikelihood:
    """The logp of ``terms`` as a function of a step's labels, the rest of the point held fixed.

    Where the graph proves that a term is a sum over items, giving every item the label ``c``
    yields column ``c`` of the table. Whatever is left over is returned as a correction.
    """

    _failures: PointFunction | None
    _results: list[np.ndarray] | None

    def __init__(self, step: LabelStep, terms: Sequence[Any] | None = None) -> None:
        self._step = step
        self._terms = list(step._logp.dependent if terms is None else terms)
        n, n_labels = self._shape = step._prior.n, step._prior.n_labels
        if n * n_labels > MAX_TABLE:
            raise ValueError(
                f"Scoring {n:,} items under each of {n_labels:,} labels of {step._name} needs a "
                f"table of {8e-9 * n * n_labels:.1f} GB, and the limit is {8e-9 * MAX_TABLE:.0f}. "
                "Use a collapsed likelihood, or a prior with fewer labels."
            )
        self._warned = False
        self._build(step._default_point)

    def reset(self, point: Point) -> None:
        """Prepare for a new chain, reading the graph again if its ``pm.Data`` has changed."""
        if self._fingerprint != _fingerprint(self._data):
            self._build(point)

    def __call__(self, point: Point) -> tuple[np.ndarray, Correction | None]:
        """Return the ``(n, n_labels)`` table, and the rest of the logp if there is any."""
        results = self._columns(point)
        if results is not self._results:
            self._results = results
            self._table, self._corrected = self._read_table(point, *results)
        if not self._corrected:
            return self._table, None
        return self._table, self._step._logp.correction(self._corrected, point)

    def _read_table(
        self, point: Point, table: np.ndarray, passes: np.ndarray
    ) -> tuple[np.ndarray, list[Any]]:
        """Forbid the placements that fail a check; also return the terms that the table lacks."""
        doubted = []
        if not passes.all():
            if self._failures is None:
                self._failures = self._compile(self._failure_graphs)
            failures, assumed = self._failures(point)
            table = np.where(failures > 0, -np.inf, table)
            doubted = [self._tabled[at] for at in np.flatnonzero(~assumed.all(axis=1))]
        if not table.max() < np.inf:
            # NaN is an impossible placement. An infinite density cannot be weighed.
            doubted = doubted or (self._tabled if np.isposinf(table).any() else [])
            table = np.where(np.isnan(table), -np.inf, table)
        if not doubted:
            return table, self._rest
        if not self._warned:
            self._warned = True
            log.warning(
                f"In some cluster of {self._step._name}, {_names(doubted)} has an infinite density "
                "or an invalid parameter inside a larger expression. While that lasts, every move "
                "is checked against the model's logp, which is exact but much slower. Keep the "
                "parameters valid for every item in every cluster, for example with pt.clip."
            )
        return np.zeros(self._shape), self._terms

    def _compile(self, outputs: list[Any], stabilise: bool = False) -> PointFunction:
        # What is left of the labels in the graph reads only their shape.
        labels = self._step.vars[0]
        blank = pt.zeros(self._shape[0], labels.dtype)
        outputs = graph_replace(outputs, {labels: blank}, strict=False)
        return self._step._compile(outputs, batches=self._batches, stabilise=stabilise)

    def _build(self, point: Point) -> None:
        step, model = self._step, self._step._model
        labels, (n, n_labels) = step.vars[0], self._shape
        values = {variable: point[variable.name] for variable in model.value_vars}
        logps = [step._logp.graphs[term] for term in self._terms]
        clusters = pt.lvector("clusters")
        table = failures = pt.zeros((n, clusters.shape[0]), "float64")
        passes, assumed, reasons, widest = [], [], {}, n
        for term, logp in zip(self._terms, logps, strict=True):
            parts = take_apart(logp, labels, model.check_bounds)
            outputs = [part for kind in parts for part in kind]
            try:
                owners = find_owners(outputs, labels, n_labels, values)
                batched = _for_each_cluster(outputs, labels, clusters, n)
            except (NotItemwise, NotImplementedError) as reason:
                reasons[term] = reason
                continue
            widest = max(widest, *(array.size for array in owners.values()))
            for summand in parts.summands:
                table += _sum_by_item(batched[summand], owners[summand], n)
            for check in filter(batched.__contains__, parts.requirements):
                failures += _sum_by_item(pt.eq(batched[check], 0), owners[check], n)
                passes.append(batched[check])
            assumed.append(_all_true([batched.get(check, check) for check in parts.assumptions]))
        self._rest = list(reasons)
        self._tabled = [term for term in self._terms if term not in reasons]
        if reasons:
            _explain_slow_path(step, reasons)
        self._batches = clusters, n_labels, max(1, _BATCH_ELEMENTS // widest)
        outputs = [table, _all_true(passes + assumed)[None]]
        self._columns = self._compile(outputs)
        with np.errstate(all="ignore"):
            if not (self._columns.names or np.isfinite(self._columns(point)[0]).all()):
                self._columns = self._compile(outputs, stabilise=True)
        # Most models never fail a check, so this is compiled when one does.
        self._failure_graphs = [failures, pt.as_tensor(assumed or [np.True_])[:, None]]
        self._failures = self._results = None
        self._data = [v for v in ancestors(logps) if isinstance(v, SharedVariable) and v.name]
        self._fingerprint = _fingerprint(self._data)


def _explain_slow_path(step: LabelStep, reasons: dict[Any, Any]) -> None:
    terms = " or ".join(f"{term.name} ({reason})" for term, reason in reasons.items())
    log.warning(
        f"{type(step).__name__} cannot show that the logp of {terms} is a sum over the items of "
        f"{step._name}. Every move is checked against that logp, which is exact but much slower. "
        f"For the fast path, let each element of the logp read one label, as in mu[{step._name}], "
        f"give a collapsed likelihood {step._name} itself or {step._name}[rows], put rules "
        "about sizes in the prior, and rules about pairs in pmc.KnownLinks."
    )


def _names(terms: Sequence[Any]) -> str:
    return " or ".join(str(term.name) for term in terms)


def _all_true(checks: list[Any]) -> Any:
    return pt.all([check.all() for check in checks]) if checks else pt.as_tensor(np.True_)


def _fingerprint(data: list[Any]) -> bytes:
    values = [np.asarray(variable.get_value(borrow=True)) for variable in data]
    return hashlib.sha256(pickle.dumps([(v.shape, v.tobytes()) for v in values])).digest()


def _for_each_cluster(outputs: list[Any], labels: Any, clusters: Any, n: int) -> dict[Any, Any]:
    """Give each variable that depends on ``labels`` a first axis: all items in ``clusters[j]``."""
    column = clusters.astype(labels.dtype)[:, None]
    batched = {labels: pt.broadcast_to(column, (clusters.shape[0], n))}
    dependent = influenced([labels], outputs)
    for node in toposort(outputs):
        if node.outputs[0] not in dependent:
            continue
        if is_lookup(node, dependent):
            # Looking up one row and broadcasting it spares a copy, and work, for each item.
            narrow = _look_up(node, batched | {labels: column})
            shape = (clusters.shape[0], *node.outputs[0].shape)
            results = [pt.broadcast_to(narrow, shape)]
        elif node.outputs[0].ndim == 0 and not isinstance(node.outputs[0].type, pt.TensorType):
            results = [batched[node.inputs[0]]]
        else:
            inputs = {value: batched[value] for value in node.inputs if value in batched}
            results = vectorize_graph(node.outputs, inputs)
        batched.update(zip(node.outputs, results, strict=True))
    return batched


def _look_up(node: Any, batched: dict[Any, Any]) -> Any:
    """Index with batched indices in one operation, where PyTensor would loop over the batch."""
    entries = index_tuple(node)
    arrays = [at for at, entry in enumerate(entries) if not isinstance(entry, slice | None)]
    depth = max(entries[at].type.ndim for at in arrays)
    for at in arrays:
        if entries[at] in batched:
            padding = range(1, 1 + depth - entries[at].type.ndim)
            entries[at] = pt.expand_dims(batched[entries[at]], tuple(padding))
    result = node.inputs[0][tuple(entries)]
    # NumPy leaves the indexed axes in place if they are adjacent, and otherwise puts them first.
    adjacent = arrays[-1] - arrays[0] == len(arrays) - 1
    return pt.moveaxis(result, arrays[0], 0) if adjacent else result


def _sum_by_item(values: Any, owners: np.ndarray, n: int) -> Any:
    """Add up the elements of ``values``, batched over clusters, into ``(n, clusters)``."""
    if owners.shape[:1] == (n,) and (owners.T == np.arange(n)).all():
        return values.sum(axis=tuple(range(2, values.ndim))).T
    # Elements without an owner go to a spare last row.
    flat = values.reshape((values.shape[0], owners.size)).T
    return pt.zeros((n + 1, values.shape[0]))[owners.ravel() % (n + 1)].inc(flat)[:n]
