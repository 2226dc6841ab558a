"""Equal forms of a graph in which the labels are easier to follow, and cheaper to batch."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedIncSubtensor

from pymc_microcluster._pymc._compat import index_tuple, inner_outputs
from pymc_microcluster.steps.graph._dependence import influenced, is_lookup


def simplify(graph: Any, labels: Any) -> Any:
    """Apply this module's rules to the nodes on the labels' path until none applies."""
    while True:
        dependent = influenced([labels], [graph])
        nodes = (node for node in toposort([graph]) if node.outputs[0] in dependent)
        tries = ((node, rule(node, labels, dependent)) for node in nodes for rule in _RULES)
        node, outputs = next((pair for pair in tries if pair[1]), (None, None))
        if node is None or outputs is None:
            return graph
        [graph] = substitute([graph], dict(zip(node.outputs, outputs, strict=True)))


def substitute(graphs: list[Any], replace: dict[Any, Any]) -> list[Any]:
    """Replace variables, the graphs' own outputs included."""
    replaced = graph_replace(graphs, replace, strict=False)
    return [replace.get(old, new) for old, new in zip(graphs, replaced, strict=True)]


def _inline(node: Any, labels: Any, dependent: set[Any]) -> list[Any] | None:
    """Open an Op that wraps a graph of its own."""
    return inner_outputs(node) if isinstance(node.op, OpFromGraph) else None


def _repeat_by_indexing(node: Any, labels: Any, dependent: set[Any]) -> list[Any] | None:
    """Turn ``repeat(x, counts)`` into ``x[repeat(arange, counts)]``."""
    if not isinstance(node.op, Repeat) or node.inputs[1] in dependent:
        return None
    (values, counts), axis = node.inputs, node.op.axis
    return [pt.take(values, pt.repeat(pt.arange(values.shape[axis]), counts), axis=axis)]


def _one_hot_by_lookup(node: Any, labels: Any, dependent: set[Any]) -> list[Any] | None:
    """Turn ``zeros((n, k))[arange(n), z].set(1)`` into ``eye(k)[z]``."""
    if not isinstance(node.op, AdvancedIncSubtensor) or len(node.inputs) != 4:
        return None
    blank, mark, rows, columns = node.inputs
    if not (
        all(isinstance(v.type, pt.TensorType) for v in node.inputs)
        and (blank.ndim, mark.ndim, rows.ndim, columns.ndim) == (2, 0, 1, 1)
        and "bool" not in (rows.dtype, columns.dtype)
        and columns.type.shape != (1,)
        and dependent.isdisjoint([blank, mark, rows])
        and blank.owner is not None
        and isinstance(blank.owner.op, Alloc)
        and all(blank.owner.inputs[0].type.broadcastable)
    ):
        return None
    positions, shape = _fixed_value(rows, labels), _fixed_value(blank.shape, labels)
    if shape is None or positions is None or not np.array_equal(positions, np.arange(shape[0])):
        return None
    k = int(shape[1])
    diagonal = pt.alloc(blank.owner.inputs[0], k, k)[np.arange(k), np.arange(k)]
    return [(diagonal.set(mark) if node.op.set_instead_of_inc else diagonal.inc(mark))[columns]]


def _multiply_before_lookup(node: Any, labels: Any, dependent: set[Any]) -> list[Any] | None:
    """Turn ``A[z] @ B`` into ``(A @ B)[z]``, which multiplies once for each cluster."""
    if not isinstance(getattr(node.op, "core_op", node.op), Dot):
        return None
    left, right = node.inputs
    while left.owner and isinstance(left.owner.op, SpecifyShape):
        left = left.owner.inputs[0]
    if right in dependent or not (left.owner and is_lookup(left.owner, dependent)):
        return None
    source, (index, *others) = left.owner.inputs[0], index_tuple(left.owner)
    if not source.ndim == left.ndim == right.ndim == 2 or isinstance(index, slice | None):
        return None
    return [(source @ right)[index]] if all(other == slice(None) for other in others) else None


def _fixed_value(graph: Any, labels: Any) -> np.ndarray | None:
    """Evaluate a graph that reads no more of the labels than their shape; None if it is random."""
    [graph] = substitute([graph], {labels: pt.zeros(labels.type.shape, labels.dtype)})
    fixed = all(isinstance(leaf, Constant | SharedVariable) for leaf in graph_inputs([graph]))
    return graph.eval(mode="FAST_COMPILE") if fixed else None


_RULES = (_inline, _repeat_by_indexing, _one_hot_by_lookup, _multiply_before_lookup)
