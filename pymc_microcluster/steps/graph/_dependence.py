"""Which variables of a graph read the values of others, directly or through a shape."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarType
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_microcluster._pymc._compat import ANNOTATING, index_tuple

#: Operations that return their first input as it is.
UNCHANGED = (
    *ANNOTATING,
    CheckAndRaise,
    DeepCopyOp,
    SpecifyShape,
    ViewOp,
    basic.ScalarFromTensor,
    basic.TensorFromScalar,
)
INDEXING = (subtensor.Subtensor, subtensor.AdvancedSubtensor)
SETTING = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
#: Operations that move the elements of their first input to places that the other inputs give.
REARRANGING = (
    *INDEXING,
    DimShuffle,
    Reshape,
    basic.Alloc,
    basic.ExtractDiag,
    basic.Split,
    extra_ops.Repeat,
)
#: The shape of their result follows from the shapes of their inputs.
_SHAPED_BY_SHAPES = (
    *UNCHANGED,
    *SETTING,
    Argmax,
    CAReduce,
    Dot,
    Elemwise,
    LogSoftmax,
    Softmax,
    basic.Join,
    basic.MakeVector,
    extra_ops.CumOp,
)
_SHAPED_BY_VALUES = (basic.AllocEmpty, basic.ARange, basic.Eye, basic.Nonzero, extra_ops.Unique)


def influenced(sources: Sequence[Any], outputs: Sequence[Any]) -> set[Any]:
    """Return the variables up to ``outputs`` whose values may change with those of ``sources``."""
    return follow(sources, outputs, cautious=True)[0]


def follow(
    sources: Sequence[Any], outputs: Sequence[Any], *, cautious: bool
) -> tuple[set[Any], set[Any]]:
    """Return the variables whose values change with ``sources``, and those whose shapes do.

    The length of ``unique(z)`` changes with ``z``, and that of ``mu[z]`` does not. If ``cautious``,
    an operation that is not known here counts as one of the first kind.
    """
    found, reshaped = set(sources), set[Any]()
    for node in toposort(outputs):
        if isinstance(node.op, Shape | Shape_i):
            if node.inputs[0] in reshaped:
                found.update(node.outputs)
        elif not found.isdisjoint(node.inputs):
            found.update(node.outputs)
            if not (reshaped.isdisjoint(node.inputs) and found.isdisjoint(_sizers(node, cautious))):
                reshaped.update(output for output in node.outputs if not _has_fixed_shape(output))
    return found, reshaped


def is_lookup(node: Any, dependent: Any) -> bool:
    """Tell whether ``node`` indexes an array that ignores the labels, as in ``mu[z]``."""
    return isinstance(node.op, INDEXING) and node.inputs[0] not in dependent


def scalar_op(variable: Any) -> Any:
    """Return the operation on each element that made ``variable``, or None if there is none."""
    op = variable.owner.op if variable.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else None


def _sizers(node: Any, cautious: bool) -> list[Any]:
    """Return the inputs whose values decide the shape of the result."""
    op = getattr(node.op, "core_op", node.op)
    if isinstance(node.op, INDEXING):
        entries = [entry for entry in index_tuple(node) if entry is not None]
        slices = [entry for entry in entries if isinstance(entry, slice)]
        masks = [e for e in entries if not isinstance(e, slice) and e.type.dtype == "bool"]
        return masks + [end for s in slices for end in (s.start, s.stop, s.step)]
    if isinstance(op, REARRANGING):
        return node.inputs[1:]
    if isinstance(op, _SHAPED_BY_VALUES):
        return node.inputs
    # Batched linear algebra names every axis of its result after an axis of an input.
    named = isinstance(node.op, Blockwise) and set().union(*node.op.outputs_sig) <= set().union(
        *node.op.inputs_sig
    )
    return node.inputs if cautious and not (named or isinstance(op, _SHAPED_BY_SHAPES)) else []


def _has_fixed_shape(variable: Any) -> bool:
    kind = variable.type
    return (
        None not in kind.shape if isinstance(kind, pt.TensorType) else isinstance(kind, ScalarType)
    )
