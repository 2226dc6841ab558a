"""Making this package's distributions and steps known to PyMC.

PyMC has a list of step methods that anyone may extend. Some of its functions have no such hook and
go wrong on labels, so they are wrapped. Each wrapper leaves a model without labels alone.
"""

import contextlib
import functools
import importlib
import inspect
import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import flatten_steps

from pymc_microcluster._pymc._printing import with_arguments
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.priors._base import LabelPrior
from pymc_microcluster.priors._size_constrained import reads_data
from pymc_microcluster.steps._nuts import ConditionalNUTS

#: PyMC checks no shorter chains.
_FEWEST_DRAWS = 100
_LIBRARIES = "pymc", "pymc_microcluster"


def register(*, distributions: Sequence[type], steps: Sequence[type]) -> None:
    """Add ``distributions`` to PyMC's namespace, and offer ``steps`` to ``pm.sample``."""
    for distribution in distributions:
        # Asking PyMC 6 for a name that it lacks makes it import all of ArviZ.
        vars(pm).setdefault(distribution.__name__, distribution)
    # In place, because PyMC's modules hold this very list.
    STEP_METHODS.extend(step for step in steps if step not in STEP_METHODS)
    for (module, name), wrapper in WRAPPERS.items():
        with contextlib.suppress(ImportError):
            _wrap(importlib.import_module(module), name, wrapper)


def _wrap(module: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(module, name, None)
    if original is None or getattr(original, "wrapped_for_labels", False):
        return

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    vars(wrapped)["wrapped_for_labels"] = True
    # Pickle finds a function by its module's name and its own.
    wrapped.__module__ = module.__name__
    setattr(module, name, wrapped)


def _free_labels(model: pm.Model) -> list[Any]:
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, LabelPrior)]


def _check_partitions(original: Callable[..., Any], *args: Any, **kwargs: Any) -> list[Any]:
    """Judge labels by their partitions. PyMC would take the R-hat of each label as a number."""
    given = inspect.signature(original).bind(*args, **kwargs)
    idata, model = given.arguments["idata"], given.arguments["model"]
    labels, posterior = _free_labels(model), getattr(idata, "posterior", None)
    if not labels or posterior is None or posterior.sizes["draw"] < _FEWEST_DRAWS:
        return original(*args, **kwargs)
    others = [rv for rv in model.free_RVs if rv not in labels and rv.name in posterior]
    given.arguments["model"] = SimpleNamespace(free_RVs=others, deterministics=model.deterministics)
    found = original(*given.args, **given.kwargs) if others else []
    for name in (rv.name for rv in labels if rv.name in posterior):
        if problems := check_convergence(posterior[name].values).problems:
            message = f"The partitions in {name} have not converged. {' '.join(problems)}"
            found.append(SamplerWarning(WarningType.CONVERGENCE, message, "warn"))
    return found


def _steps_for_labels(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Fit NUTS to the labels, and put it after a step that has to find a legal start."""
    given = inspect.signature(original).bind(*args, **kwargs)
    if _free_labels(given.arguments["model"]):
        selected = given.arguments["selected_steps"].items()
        given.arguments["selected_steps"] = {
            ConditionalNUTS if kind is pm.NUTS else kind: variables for kind, variables in selected
        }
    steps = original(*given.args, **given.kwargs)
    if not isinstance(steps, list):
        return steps
    return sorted(
        steps,
        key=lambda step: not any(getattr(s, "_moves_start", False) for s in flatten_steps(step)),
    )


def _with_present_bounds(original: Callable[..., Any], model: pm.Model) -> dict[str, Any]:
    """Add to a trace's constant data the constraints that are computed from ``pm.Data``."""
    found = original(model)
    for rv in filter(reads_data, model.free_RVs):
        found |= {f"{rv.name}_{key}": x for key, x in rv.owner.op.recorded(rv.owner).items()}
    return found


def _warn_of_labels(message: str, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Stand in for the ``modelcontext`` with which a method that fails on labels finds its model.

    A wrapper around the method itself would be blamed for all of its warnings.
    """
    model = original(*args, **kwargs)
    if labels := _free_labels(model):
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
            level, frame = level + 1, frame.f_back
        warnings.warn(message.format(" and ".join(rv.name for rv in labels)), stacklevel=level)
    return model


#: The names in PyMC's modules that are wrapped. One that PyMC no longer has is skipped.
WRAPPERS: dict[tuple[str, str], Callable[..., Any]] = {
    ("pymc.sampling.mcmc", "run_convergence_checks"): _check_partitions,
    ("pymc.sampling.mcmc", "instantiate_steppers"): _steps_for_labels,
    ("pymc.backends.arviz", "find_constants"): _with_present_bounds,
    ("pymc.printing", "str_for_dist"): with_arguments,
    ("pymc.tuning.starting", "modelcontext"): functools.partial(
        _warn_of_labels,
        "find_MAP cannot optimise the labels in {}. The labels that it returns are no estimate, "
        "and the other variables are fitted to them. For one best partition, call "
        "pmc.bayes_action(pm.sample()).",
    ),
    ("pymc.smc.sampling", "modelcontext"): functools.partial(
        _warn_of_labels,
        "sample_smc moves the labels in {} as if they were numbers, so it seldom finds the "
        "clusters. Its draws and its marginal likelihood can be far off. Use pm.sample().",
    ),
}
if pm.__version__.startswith("5."):  # It has imported these by name.
    WRAPPERS["pymc.distributions.distribution", "str_for_dist"] = with_arguments
    WRAPPERS["pymc.backends.zarr", "find_constants"] = _with_present_bounds
