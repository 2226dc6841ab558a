"""Bounds within strata as ordinary bounds, on *cells* numbered ``stratum * k + cluster``."""

import numpy as np

from pymc_microcluster.samplers.rules._links import Links

#: The most entries of a table of items by cells, which is 800 MB.
_MAX_TABLE = 100_000_000


def spread_over_cells(table: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Give each item its row of ``table`` in its own stratum's cells, and forbid the others."""
    n, count, k = len(strata), int(strata.max()) + 1, table.shape[-1]
    if n * count * k > _MAX_TABLE:
        raise ValueError(
            f"{n:,} items by {count:,} strata by {k} clusters exceed the limit of {_MAX_TABLE:,} "
            "entries. Share the strata out among several variables."
        )
    spread = np.full((n, count, k), -np.inf)
    spread[np.arange(n), strata] = table
    return spread.reshape(n, -1)


def check_links_within(links: Links, strata: np.ndarray) -> None:
    """Raise if a link joins or separates items of two strata, which share no cell."""
    ids, items = links.together.join(links.apart)
    first = items[np.searchsorted(ids, ids)]
    if (wrong := np.flatnonzero(strata[items] != strata[first])).size:
        raise ValueError(
            f"Items {first[wrong[0]]} and {items[wrong[0]]} are linked, but lie in different "
            "strata. With strata, each list of together or apart must stay within one stratum."
        )
