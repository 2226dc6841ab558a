"""Numbers from small graphs, without waiting for a compiler."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_microcluster._pymc._compiling import compiling


def is_fixed(graphs: Sequence[Any]) -> bool:
    """Whether the graphs have a value now: they read only constants and ``pm.Data``."""
    return all(
        isinstance(leaf, Constant | SharedVariable) and not isinstance(leaf.type, RandomType)
        for leaf in graph_inputs(graphs)
    )


def interpreted(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[np.ndarray]]:
    """Return a function that runs the graph with NumPy, where ``log(0)`` is no surprise."""
    mode = Mode(linker="py", optimizer="stabilize")
    with compiling(cxx=""):  # Folding constants would call the C compiler.
        function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    return np.errstate(all="ignore")(lambda *values: function(*values))


def evaluate(graphs: Sequence[Any]) -> list[np.ndarray]:
    """Return the values of fixed graphs."""
    if all(isinstance(graph, Constant) for graph in graphs):
        return [graph.data for graph in graphs]
    with np.errstate(all="ignore"):
        return interpreted([], list(graphs))()
