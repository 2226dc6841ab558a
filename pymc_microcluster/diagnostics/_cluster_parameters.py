"""Draws of what a collapsed likelihood has integrated out."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster._runtime._checks import RandomSeed, check_seed
from pymc_microcluster._runtime._memory import available_bytes, format_bytes
from pymc_microcluster.diagnostics._fitted import FittedClusters, largest_overlaps
from pymc_microcluster.diagnostics._model_checks import read_model

__all__ = ["cluster_parameters"]


def cluster_parameters(
    idata: Any,
    var_name: str,
    *,
    reference: Any = None,
    model: pm.Model | None = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Draw each cluster's parameters, which a collapsed likelihood has integrated out.

    For each draw of the trace, the parameters come from their exact posterior given that draw's
    clusters. A cluster of ``reference`` takes those of the drawn cluster that holds the most of its
    items, with ties broken at random. So the intervals include the doubt about the partition, and
    label switching does not matter.

    Parameters
    ----------
    idata : trace
        What ``pm.sample`` returned.
    var_name : str
        The collapsed variable.
    reference : array_like of shape (item,) or BayesAction, optional
        The clusters to describe. By default the Bayes action.
    model : pymc.Model, optional
        By default the model of the ``with`` block.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        Its dimensions begin with ``chain``, ``draw`` and ``cluster``. It holds the drawn cluster's
        ``size`` in rows, and ``mu`` and ``sigma`` for :class:`CollapsedNormal`, ``mu`` and ``cov``
        for :class:`CollapsedMvNormal`, ``rate`` for :class:`CollapsedPoisson`, ``p`` for
        :class:`CollapsedCategorical` and :class:`CollapsedMultinomial`, ``direction`` for
        :class:`CollapsedVonMisesFisher`, or the statistics' ``totals`` for :class:`Collapsed`.

    Examples
    --------
    .. code-block:: python

        with model:
            idata = pm.sample()
            az.summary(pmc.cluster_parameters(idata, "x"))
    """
    import xarray as xr

    if not isinstance(var_name, str):
        raise TypeError(f"var_name must be the name of one variable, but it is {var_name!r}.")
    (model, [term]), rng = read_model(model, var_name, "var_name"), check_seed(random_seed)
    fit, op = FittedClusters(idata, model, [term], reference), term.owner.op
    inputs = fit.function([model.rvs_to_values[term], *op.dist_params(term.owner)])
    shape = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"], len(fit.names)
    arrays: dict[str, tuple[Any, np.ndarray]] = {}
    for at, (point, labels) in zip(np.ndindex(*shape[:2]), fit.draws(), strict=True):
        observed, z, *params = inputs(point)
        distinct, labels = np.unique(labels, return_inverse=True)
        groups, clusters = largest_overlaps(fit.groups, labels)
        order, chosen = rng.permutation(len(groups)), np.empty(shape[2], np.int64)
        chosen[groups[order]] = clusters[order]
        (used, sizes), chosen = np.unique(z, return_counts=True), distinct[chosen]
        if not np.isin(chosen, used).all():  # With z[rows], an item may have none.
            raise ValueError(
                f"A cluster has no rows of {var_name} in some draws, so it has no posterior to "
                "report. Give a reference whose clusters all have rows."
            )
        drawn = {"size": ((), sizes)}
        drawn |= op.draw_parameters(rng, observed, z, *params)
        arrays = arrays or _allocate(drawn, shape)
        for name, (_, values) in drawn.items():
            arrays[name][1][at] = values[np.searchsorted(used, chosen)]
    coords = {dim: fit.posterior[dim].to_numpy() for dim in ("chain", "draw")}
    result = xr.Dataset(arrays, coords | {"cluster": fit.names})
    if term.ndim == 1:
        return result.squeeze([dim for dim in ("column", "column_2") if dim in result.dims])
    [*_, given] = model.named_vars_to_dims.get(var_name) or [None]
    for dim in {"column", "column_2"} & {*result.dims} if given else ():
        result = result.rename({dim: (name := dim.replace("column", given))})
        if model.coords[given] is not None:
            result = result.assign_coords({name: list(model.coords[given])})
    return result


def _allocate(drawn: dict[str, Any], shape: tuple[int, ...]) -> dict[str, tuple[Any, np.ndarray]]:
    needed = float(np.prod(shape)) * sum(values[0].nbytes for _, values in drawn.values())
    if needed > available_bytes():
        raise MemoryError(
            f"The parameters of {shape[2]:,} clusters would take {format_bytes(needed)}. Pass "
            "fewer draws, such as idata.sel(draw=slice(None, None, 10))."
        )
    return {
        name: (("chain", "draw", "cluster", *dims), np.empty(shape + x.shape[1:], x.dtype))
        for name, (dims, x) in drawn.items()
    }
