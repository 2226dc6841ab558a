"""A proof, read from a graph, that each element of a logp depends on at most one label.

Every variable that depends on the labels gets an array of its own shape that names, element by
element, the one item whose label it depends on, or -1 for none. Each kind of operation has a rule
for passing these *owners* on. An operation without a rule, or an element that two items reach, ends
the proof. Only shapes and fixed indices are looked at, so it holds at every parameter value.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_microcluster._pymc._compat import index_tuple
from pymc_microcluster.steps.graph._dependence import (
    INDEXING,
    REARRANGING,
    SETTING,
    UNCHANGED,
    follow,
    influenced,
    is_lookup,
)


class NotItemwise(Exception):
    """The graph does not show that a logp is a sum over items."""


def find_owners(
    outputs: Sequence[Any], labels: Any, n_labels: int, point: dict[Any, np.ndarray]
) -> dict[Any, np.ndarray]:
    """Return the owners of every variable between ``labels`` and ``outputs``.

    ``point`` maps the model's value variables to any legal values.
    """
    dependent = influenced([labels], outputs)
    nodes = [node for node in toposort(outputs) if node.outputs[0] in dependent]
    free, reshaped = follow(list(point), outputs, cautious=False)
    if any(v in reshaped for node in nodes for v in (*node.inputs, *node.outputs)):
        raise NotItemwise("the shape of one of its arrays is random")
    proof = _Proof(nodes, dependent, free, point)
    proof.owners[labels] = np.arange(len(point[labels]))
    for node in nodes:
        if is_lookup(node, dependent):
            results = [proof.look_up(node, labels, n_labels)]
        else:
            results = proof.pass_on(node)
        for output, owners in zip(node.outputs, results, strict=True):
            proof.owners[output] = np.broadcast_to(owners, proof.shapes[output])
    return proof.owners


class _Proof:
    def __init__(
        self, nodes: list[Any], dependent: set[Any], free: set[Any], point: dict[Any, np.ndarray]
    ) -> None:
        self.owners: dict[Any, np.ndarray] = {}
        self.free = free
        variables = {v for node in nodes for v in (*node.inputs, *node.outputs)}
        tensors = [v for v in variables if isinstance(v.type, pt.TensorType)]
        settings = [v for node in nodes for v in _split(node)[1] if v not in dependent]
        computed = [v for v in set(settings) if not isinstance(v, Constant)]
        function = pm.compile(
            list(point),
            [*(v.shape for v in tensors), *computed],
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
        results = function(*point.values())
        self.shapes = dict.fromkeys(variables, ()) | dict(
            zip(tensors, map(tuple, results), strict=False)
        )
        self.values = {v: v.data for v in settings if isinstance(v, Constant)}
        self.values.update(zip(computed, results[len(tensors) :], strict=True))

    def of(self, variable: Any) -> np.ndarray:
        return self.owners.get(variable, np.broadcast_to(np.int64(-1), self.shapes[variable]))

    def pass_on(self, node: Any) -> list[np.ndarray]:
        op, first = node.op, node.inputs[0]
        data, settings = _split(node)
        if settings or isinstance(op, (*REARRANGING, basic.Join)):
            return self.rearrange(node, data, settings)
        if isinstance(op, UNCHANGED) and self.owners.keys().isdisjoint(node.inputs[1:]):
            return [self.of(first)]
        if isinstance(op, Elemwise):
            return [_merge([self.of(v) for v in data])] * len(node.outputs)
        if isinstance(op, basic.MakeVector):
            return [np.array([self.of(v) for v in data])]
        if isinstance(op, CAReduce):
            return [_merge_along(self.of(first), op.axis)]
        if isinstance(op, Softmax | LogSoftmax | CumOp) and op.axis is not None:
            return [_merge_along(self.of(first), op.axis, keepdims=True)]
        if isinstance(getattr(op, "core_op", op), Dot) and all(v.ndim >= 2 for v in data):
            rows, columns = (self.of(v) for v in data)
            return [_merge([_merge_along(rows, -1, True), _merge_along(columns, -2, True)])]
        if isinstance(op, Blockwise):
            cores = [tuple(range(-len(core), 0)) for core in op.inputs_sig]
            batch = _merge([_merge_along(self.of(v), c) for v, c in zip(data, cores, strict=True)])
            return [batch.reshape(batch.shape + (1,) * len(core)) for core in op.outputs_sig]
        raise NotItemwise(f"it passes the labels through {op}")

    def rearrange(self, node: Any, data: list[Any], settings: list[Any]) -> list[np.ndarray]:
        """Run an operation that only moves elements on the owners themselves."""
        random = not self.free.isdisjoint(settings)
        if random and not (
            isinstance(node.op, INDEXING) and self.owners.keys().isdisjoint(settings)
        ):
            raise NotItemwise("it moves elements to places that are random")
        values = [np.array(self.of(v)) if v in data else self.values[v] for v in node.inputs]
        if random:
            # A random index may pick any element along its axis, so all must have one owner.
            values[0] = np.array(
                np.broadcast_to(
                    _merge_along(values[0], self.random_axes(node), True), values[0].shape
                )
            )
        inputs = [v.type.clone(dtype="int64")() if v in data else v for v in node.inputs]
        twin = node.op.make_node(*inputs)
        storage: list[list[Any]] = [[None] for _ in twin.outputs]
        twin.op.perform(twin, values, storage)
        return [cell[0] for cell in storage]

    def random_axes(self, node: Any) -> tuple[int, ...]:
        """Return the axes that an indexing node reads at random places."""
        axes, axis = list[int](), 0
        for entry in index_tuple(node):
            if isinstance(entry, slice):
                reads, width = [entry.start, entry.stop, entry.step], 1
            elif entry is not None:
                reads, width = [entry], entry.type.ndim if entry.type.dtype == "bool" else 1
            else:
                continue
            if not self.free.isdisjoint(reads):
                axes += range(axis, axis + width)
            axis += width
        return tuple(axes)

    def look_up(self, node: Any, labels: Any, n_labels: int) -> np.ndarray:
        """Give each element of ``x[..., index, ...]`` the owner of the index that chose it."""
        shape = list(self.shapes[node.inputs[0]])
        entries: list[Any] = []
        by_axis = {}
        axis = 0
        for entry in index_tuple(node):
            if entry is labels and shape[axis] < n_labels:
                raise ValueError(
                    f"{labels.name} takes the labels 0..{n_labels - 1}, but it indexes an axis of "
                    f"length {shape[axis]} in {node.inputs[0]}. Give that axis {n_labels} entries."
                )
            if isinstance(entry, slice):
                ends = [entry.start, entry.stop, entry.step]
                if not self.free.isdisjoint(ends):
                    raise NotItemwise("it takes a slice whose ends are random")
                entry = slice(*(self.values.get(end) for end in ends))
            elif entry is not None and entry.type.dtype == "bool":
                raise NotItemwise("it selects by a mask")
            elif entry is not None:
                # Indices that ignore the labels only lend their shape, so they may be random.
                owners = by_axis[axis] = self.of(entry)
                shape[axis] = owners.size
                entry = np.arange(owners.size).reshape(owners.shape)
            entries.append(entry)
            axis += entry is not None
        # Along the other axes nothing varies, so one element stands for all.
        for axis in range(len(shape)):
            shape[axis] = shape[axis] if axis in by_axis else 1
        entries = [slice(None) if isinstance(entry, slice) else entry for entry in entries]
        spread = [
            np.broadcast_to(owners.reshape([-1] + [1] * (len(shape) - axis - 1)), shape)
            for axis, owners in by_axis.items()
        ]
        return _merge([np.asarray(owners[tuple(entries)]) for owners in spread])


def _split(node: Any) -> tuple[list[Any], list[Any]]:
    """Separate the inputs whose elements reach the output from those that say where they go."""
    op, inputs = node.op, node.inputs
    if isinstance(op, REARRANGING):
        return inputs[:1], inputs[1:]
    if isinstance(op, SETTING) and op.set_instead_of_inc:
        return inputs[:2], inputs[2:]
    if isinstance(op, basic.Join):
        return [v for v in inputs if v.ndim], [v for v in inputs if not v.ndim]
    return inputs, []


def _compact(owners: np.ndarray) -> np.ndarray:
    """Shrink broadcast axes to length one."""
    return owners[(..., *(slice(None) if stride else slice(1) for stride in owners.strides))]


def _merge(parts: list[np.ndarray]) -> np.ndarray:
    parts = [_compact(np.asarray(part)) for part in parts]
    merged = functools.reduce(np.maximum, parts)
    for part in parts:
        _require_one_owner(part, merged)
    return np.asarray(merged)


def _merge_along(owners: np.ndarray, axis: Any, keepdims: bool = False) -> np.ndarray:
    owners = _compact(owners)
    merged = np.asarray(owners.max(axis=axis, keepdims=True, initial=-1))
    _require_one_owner(owners, merged)
    return merged if keepdims else merged.squeeze(axis)


def _require_one_owner(part: np.ndarray, merged: np.ndarray) -> None:
    if ((part >= 0) & (part != merged)).any():
        raise NotItemwise("one of its terms depends on the labels of several items")
