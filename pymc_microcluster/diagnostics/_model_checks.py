"""Checking and comparing models whose likelihoods are collapsed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster._pymc._compat import make_trace, set_group
from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._runtime._checks import RandomSeed, check_seed
from pymc_microcluster.likelihoods._base import CollapsedRV
from pymc_microcluster.steps._leave_one_out import leave_one_out
from pymc_microcluster.steps.graph._point_function import Point, PointFunction

__all__ = ["compute_loo_log_likelihood", "sample_conditional_predictive"]

_TIE_BREAK = 1e-10


def compute_loo_log_likelihood(
    idata: Any, *, var_names: Any = None, joint: bool = False, model: pm.Model | None = None
) -> Any:
    """Add each item's leave-one-out log-likelihood to a trace, for ``az.loo`` and ``az.compare``.

    The items of a collapsed likelihood are dependent, so ``pm.compute_log_likelihood`` gives one
    number for all of them. This gives, for each draw, the log-probability of an item's data given
    the other items' data and labels, with the item's own label summed out. Importance sampling
    turns exactly these values into leave-one-out predictives.

    Parameters
    ----------
    idata : trace
        What ``pm.sample`` returned. It is changed in place.
    var_names : str or list of str, optional
        The collapsed variables, by default all.
    joint : bool
        Leave an item out of all these variables at once, and store one variable named like
        ``"x+y"``. Otherwise an item's row in one variable is predicted with its other rows known.
    model : pymc.Model, optional
        By default the model of the ``with`` block.

    Returns
    -------
    trace
        ``idata``, whose ``log_likelihood`` group has a ``(chain, draw, item)`` array for each name.

    Examples
    --------
    .. code-block:: python

        with model:
            idata = pm.sample()
            pmc.compute_loo_log_likelihood(idata)
        az.loo(idata)
    """
    model, terms = read_model(model, var_names)
    posterior, values, dims = read_posterior(idata), {}, {}
    for together in [terms] if joint else [[term] for term in terms]:
        name = "+".join(term.name for term in together)
        with compiling():
            score = leave_one_out(model, together, next(draws_as_points(model, posterior)))
        values[name] = _stack(
            posterior, [score(point) for point in draws_as_points(model, posterior)]
        )
        # Draws of one partition give equal values, and ArviZ refuses to fit a tail to those.
        noise = np.random.default_rng(0).uniform(-_TIE_BREAK, _TIE_BREAK, values[name].shape[:2])
        values[name] += noise[..., None] * np.clip(np.abs(values[name]), 1, 1e6)
        dims[name] = list(model.named_vars_to_dims.get(together[0].name) or ())[:1]
    _store(idata, "log_likelihood", values, dims, model)
    return idata


def sample_conditional_predictive(
    idata: Any,
    *,
    var_names: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Add replicates of collapsed variables to a trace, drawn given each cluster's data.

    For each draw, every cluster's parameters come from their posterior, and every item gets a new
    row from its cluster. This is what ``pm.sample_posterior_predictive``
    would give if the parameters were variables of the model. On a collapsed variable, that
    function draws them from their prior.

    Parameters
    ----------
    idata : trace
        What ``pm.sample`` returned. It is changed in place.
    var_names : str or list of str, optional
        The collapsed variables, by default all.
    model : pymc.Model, optional
        By default the model of the ``with`` block.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    trace
        ``idata``, with the replicates in its ``posterior_predictive`` group.
    """
    model, terms = read_model(model, var_names)
    posterior, rng, values, dims = read_posterior(idata), check_seed(random_seed), {}, {}
    for term in terms:
        op = term.owner.op
        with compiling():
            graphs = [model.rvs_to_values[term], *op.dist_params(term.owner)]
            inputs = PointFunction(model, graphs, {"mode": "FAST_COMPILE"})
        draws = [op.draw_given(rng, *inputs(point)) for point in draws_as_points(model, posterior)]
        values[term.name] = _stack(posterior, draws).astype(term.dtype, copy=False)
        dims[term.name] = list(model.named_vars_to_dims.get(term.name) or ())
    _store(idata, "posterior_predictive", values, dims, model)
    return idata


def read_model(
    model: Any, var_names: Any, argument: str = "var_names"
) -> tuple[pm.Model, list[Any]]:
    """Return the model, and those of its collapsed variables that ``var_names`` asks for."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError("Call this inside `with model:`, or pass the PyMC model as model=.")
    found = {
        rv.name: rv
        for rv in model.observed_RVs
        if isinstance(rv.owner.op, CollapsedRV) and rv.owner.op.describes_rows
    }
    if not found:
        raise ValueError(
            "The model observes no rows through a collapsed likelihood. For other variables, use "
            "pm.compute_log_likelihood and pm.sample_posterior_predictive."
        )
    names = list(found) if var_names is None else np.ravel(var_names).tolist()
    if not names or any(not isinstance(name, str) or name not in found for name in names):
        raise ValueError(
            f"{argument} names {var_names!r}, but the collapsed variables are {list(found)}."
        )
    return model, [found[name] for name in dict.fromkeys(names)]


def read_posterior(idata: Any) -> Any:
    posterior = getattr(idata, "posterior", None)
    if not {"chain", "draw"} <= set(getattr(posterior, "sizes", ())):
        raise ValueError("idata must be what pm.sample returns, with chains of posterior draws.")
    return posterior


def draws_as_points(model: pm.Model, posterior: Any) -> Iterator[Point]:
    """Yield the draws on the transformed scales on which the model's graphs take them."""
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior.data_vars]:
        raise ValueError(f"idata has no draws of {missing}. Pass a whole trace of this model.")
    arrays = [
        posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in model.free_RVs
    ]
    values = [
        rv
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    with compiling():
        forward = pm.compile(model.free_RVs, values, mode="FAST_COMPILE", on_unused_input="ignore")
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
    for at in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield dict(zip(names, forward(*(array[at] for array in arrays)), strict=True))


def _stack(posterior: Any, draws: list[np.ndarray]) -> np.ndarray:
    return np.reshape(draws, (posterior.sizes["chain"], posterior.sizes["draw"], *draws[0].shape))


def _store(
    idata: Any, group: str, values: dict[str, Any], dims: dict[str, Any], model: pm.Model
) -> None:
    """Put arrays into a group of the trace, beside any other variables that it has."""
    dims = {
        name: [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
        for name, given in dims.items()
        if given
    }
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None}
    dataset = make_trace({group: values}, coords, dims)[group]
    set_group(idata, group, dataset, {dim: idata.posterior[dim] for dim in ("chain", "draw")})
