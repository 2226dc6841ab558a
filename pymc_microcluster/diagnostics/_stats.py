"""Summaries of each draw that do not depend on its labels."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_microcluster.decision._draws import (
    Draws,
    label_variable,
    posterior_of,
    read_draws,
    read_labels,
)
from pymc_microcluster.decision._losses import Loss

__all__ = ["partition_stats"]

#: Equal values that were summed in another order agree to this many decimals.
DECIMALS = 10


def partition_stats(
    samples: Any, *, reference: Any = None, var_name: str | None = None
) -> xr.Dataset:
    """Summarise each draw by statistics that ignore its labels, for ArviZ.

    Parameters
    ----------
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    reference : array_like of shape (item,), optional
        The partition that ``vi_to_reference`` is measured from. By default it is the first
        chain's last draw, which a chain that is stuck elsewhere stays far from.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.

    Returns
    -------
    xarray.Dataset
        Over ``chain`` and ``draw``: ``n_clusters``, ``n_singletons``, ``max_size``, ``mean_size``
        and ``size_q90`` (the 90% quantile) of the non-empty clusters, and ``entropy`` and
        ``vi_to_reference`` in bits. A statistic that the model fixes is constant and has no R-hat.
    """
    draws = read_draws(samples, var_name)
    if reference is None:
        reference = draws.codes(draws.length - 1)
    stats = size_statistics(draws)
    stats["vi_to_reference"] = distances(read_labels("reference", reference, draws.n_items), draws)
    coords = {"chain": np.arange(draws.n_chains), "draw": np.arange(draws.length)}
    group = posterior_of(samples)
    source = samples if group is None else group[label_variable(group, var_name)]
    if set(coords) <= set(getattr(source, "dims", ())):
        coords = {dim: source[dim].to_numpy() for dim in coords}
    return xr.Dataset({name: (tuple(coords), values) for name, values in stats.items()}, coords)


def size_statistics(draws: Draws) -> dict[str, np.ndarray]:
    """Return the statistics of cluster sizes, each of shape ``(chain, draw)``."""
    fixed, part, tables = np.zeros(2, np.int64), draws, []
    if draws.settled:
        fixed, part = np.bincount(draws.settled.sizes(), minlength=2), Draws(draws.settled.draws)
    for _, rows in part.chunks():
        sizes = _count_by_row(rows, part.width)
        histograms = _count_by_row(sizes, max(sizes.max() + 1, len(fixed)))
        histograms[:, : len(fixed)] += fixed
        tables.append(summarise_sizes(histograms, draws.n_items))
    return {
        name: np.concatenate([table[name] for table in tables]).reshape(draws.n_chains, -1)
        for name in tables[0]
    }


def summarise_sizes(histograms: np.ndarray, n_items: int) -> dict[str, np.ndarray]:
    """Summarise rows that count the clusters of each size, so equal sizes give equal statistics."""
    sizes = np.flatnonzero(histograms[:, 1:].any(axis=0)) + 1
    counts = histograms[:, sizes]
    below = counts.cumsum(axis=1)
    count = below[:, -1]
    # The quantile interpolates between two ranks, as NumPy's does.
    rank, tenths = np.divmod(9 * (count - 1), 10)
    ranks = rank, np.minimum(rank + 1, count - 1), count - 1
    lower, upper, largest = (sizes[(below <= at[:, None]).sum(axis=1)] for at in ranks)
    # Unlike a sum in pairs, a running sum is the same whichever sizes the other rows have.
    summed = (counts * (sizes * np.log2(sizes))).cumsum(axis=1)[:, -1]
    return {
        "n_clusters": count,
        "n_singletons": histograms[:, 1].copy(),
        "max_size": largest,
        "mean_size": n_items / count,
        "size_q90": lower + (upper - lower) * tenths / 10,
        "entropy": (n_items * np.log2(n_items) - summed) / n_items,
    }


def _count_by_row(values: np.ndarray, width: int) -> np.ndarray:
    cells = values + width * np.arange(len(values))[:, None]
    return np.bincount(cells.ravel(), minlength=width * len(values)).reshape(-1, width)


def distances(labels: np.ndarray, draws: Draws, share: float = 1.0) -> np.ndarray:
    """Return the VI from ``labels`` to each draw, with shape ``(chain, draw)``.

    The items may be a ``share`` of all, on whose others the draws agree.
    """
    return (share * Loss().of_draws(labels, draws)).round(DECIMALS).reshape(draws.n_chains, -1)
