"""Summaries of each draw that do not depend on its labels."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_microcluster._numba._jit import kernel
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
    n_items = draws.n_items
    table = np.zeros((draws.count, 5))
    sizes, histogram = np.zeros(draws.width, np.int32), np.zeros(n_items + 1, np.int64)
    f, fixed, part = Loss().table(n_items), np.zeros(1, np.int64), draws
    if draws.settled:
        fixed, part = np.bincount(draws.settled.sizes(), minlength=1), Draws(draws.settled.draws)
    for where, rows in part.chunks():
        _summarise(rows, f, fixed, sizes, histogram, table[where])
    count, singletons, largest, quantile, summed = table.T.reshape(5, draws.n_chains, -1)
    return {
        "n_clusters": count.astype(np.int64),
        "n_singletons": singletons.astype(np.int64),
        "max_size": largest.astype(np.int64),
        "mean_size": n_items / count,
        "size_q90": quantile,
        "entropy": (f[n_items] - summed) / n_items,
    }


def distances(labels: np.ndarray, draws: Draws) -> np.ndarray:
    """Return the VI from ``labels`` to each draw, with shape ``(chain, draw)``."""
    return Loss().of_draws(labels, draws).round(DECIMALS).reshape(draws.n_chains, -1)


@kernel
def _summarise(
    rows: np.ndarray,
    f: np.ndarray,
    fixed: np.ndarray,
    sizes: np.ndarray,
    histogram: np.ndarray,
    table: np.ndarray,
) -> None:
    """Work from the histogram of sizes, so that equal sizes give exactly equal statistics.

    ``fixed`` is the histogram of further clusters, which every draw has.
    """
    for draw in range(len(rows)):
        for code in rows[draw]:
            sizes[code] += 1
        count, largest = 0, len(fixed) - 1
        for size in range(len(fixed)):
            histogram[size] = fixed[size]
            count += fixed[size]
        for code in rows[draw]:
            if sizes[code]:
                histogram[sizes[code]] += 1
                count, largest = count + 1, max(largest, sizes[code])
                sizes[code] = 0
        table[draw, 0], table[draw, 1], table[draw, 2] = count, histogram[1], largest
        # The quantile interpolates between two ranks, as NumPy's does.
        rank, tenths = divmod(9 * (count - 1), 10)
        below = lower = upper = 0
        for size in range(1, largest + 1):
            lower = size if below <= rank else lower
            upper = size if below <= rank + 1 else upper
            below += histogram[size]
            table[draw, 4] += histogram[size] * f[size]
            histogram[size] = 0
        table[draw, 3] = lower + (upper - lower) * tenths / 10
