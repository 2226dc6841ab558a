"""Every difference between PyMC 5 and 6, and between ArviZ 0.x and 1.x."""

import contextlib
import inspect
import warnings
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import NoneTypeT, SliceType

#: The Ops that only say something about their input, such as that it is triangular.
ANNOTATING: tuple[type, ...] = ()
with contextlib.suppress(ImportError):
    from pytensor.assumptions.specify import SpecifyAssumptions

    ANNOTATING = (SpecifyAssumptions,)


def make_trace(groups: dict[str, Any], coords: dict[str, Any], dims: dict[str, Any]) -> Any:
    """Return groups of ``(chain, draw, ...)`` arrays as the kind of trace that PyMC returns."""
    import arviz as az

    with warnings.catch_warnings():
        # An interrupted run can have fewer draws than chains.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        warnings.filterwarnings("ignore", "log_likelihood variable found in sample_stats")
        if az.__version__.startswith("0."):
            return az.from_dict(**groups, coords=coords, dims=dims)
        return az.from_dict(groups, coords=coords, dims=dims)


def trace_type() -> type:
    """Return the class of the traces that PyMC returns."""
    import arviz as az
    import xarray as xr

    return az.InferenceData if az.__version__.startswith("0.") else xr.DataTree


def split_trace(trace: Any) -> dict[str, Any]:
    """Return each group of a trace as an ``xarray.Dataset``."""
    if hasattr(trace, "children"):
        return {name: group.to_dataset() for name, group in trace.children.items()}
    return {name: trace[name] for name in trace.groups()}


def join_trace(groups: dict[str, Any]) -> Any:
    """Return the trace with these datasets as its groups."""
    kind: Any = trace_type()
    return kind.from_dict(groups) if hasattr(kind, "children") else kind(**groups)


def set_group(trace: Any, name: str, group: Any, coords: dict[str, Any]) -> None:
    """Add the variables of another trace's ``group`` to ``trace``, under new ``coords``."""
    is_tree = hasattr(type(group), "children")
    dataset = (group.to_dataset() if is_tree else group).assign_coords(coords)
    if (old := getattr(trace, name, None)) is not None:
        old = old.to_dataset() if is_tree else old
        dataset = old.drop_vars(list(dataset.data_vars), errors="ignore").merge(
            dataset, join="outer", compat="override"
        )
        if not is_tree:
            delattr(trace, name)
    if is_tree:
        trace[name] = dataset
    else:
        trace.add_groups({name: dataset})


class ChainHooks:
    """Routes the start of a chain to ``_begin_chain``, whichever way PyMC announces it."""

    def _begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        """Begin a chain under PyMC 5."""
        self._begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Begin a chain under PyMC 6."""
        self._begin_chain(np.random.default_rng(rng))


def model_of(rv: Any) -> pm.Model:
    """Return the model of a variable whose step is being chosen.

    ``competence`` is given the variable alone, and ``pm.sample(model=...)`` enters no context. So
    the model is taken from the callers, among which is PyMC's ``assign_step_methods``.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if "model" in frame.f_code.co_varnames + frame.f_code.co_cellvars:
            model = frame.f_locals.get("model")
            if isinstance(model, pm.Model) and rv in model.rvs_to_values:
                return model
        frame = frame.f_back
    return pm.modelcontext(None)


def index_tuple(node: Any) -> list[Any]:
    """Return the index of an indexing node: variables, slices of variables, and None."""
    if hasattr(node.op, "idx_list"):
        return list(indices_from_subtensor(node.inputs[1:], node.op.idx_list))
    # PyTensor 2 passes the slices and new axes of advanced indexing as variables.
    return [_plain_index(entry) for entry in node.inputs[1:]]


def _plain_index(entry: Any) -> Any:
    if isinstance(entry.type, SliceType):
        return slice(*map(_plain_index, entry.owner.inputs)) if entry.owner else entry.data
    return None if isinstance(entry.type, NoneTypeT) else entry


def inner_outputs(node: Any) -> list[Any]:
    """Return the graph that an ``OpFromGraph`` node wraps, built on the node's inputs."""
    graph = node.op.fgraph
    inputs = dict(zip(graph.inputs, node.inputs, strict=True))
    if hasattr(graph, "bind"):  # PyTensor 3 freezes inner graphs.
        return graph.bind(inputs)
    return graph_replace(graph.outputs, inputs, strict=False)
