"""All that labels must meet, and the units that move as one under it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster._numba._jit import hot
from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.numerics._random import golden_sequence
from pymc_microcluster.samplers.assignment._bounds import sizes_from_table
from pymc_microcluster.samplers.assignment._min_cost_flow import flat_envelope, solve_flow
from pymc_microcluster.samplers.rules._links import Links, index_by
from pymc_microcluster.samplers.rules._loads import Loads, no_loads, sum_by
from pymc_microcluster.samplers.rules._quotas import LevelQuotas, no_quotas

#: Prices come from at most this many rows, or from 64 for each cluster up to two for each item.
PRICE_ROWS = 4096


class Units(NamedTuple):
    """The items that move as one, for kernels. An item in no ``together`` list is a unit too.

    Attributes
    ----------
    of_item
        Each item's unit.
    starts, items
        Unit ``u`` consists of ``items[starts[u]:starts[u + 1]]``. The first is its *leader*.
    is_linked
        Whether each unit is in a list of either kind.
    load
        Each unit's weight.
    min_load, max_load
        Each cluster's bounds.
    list_starts, lists
        Unit ``u`` is in the ``apart`` lists ``lists[list_starts[u]:list_starts[u + 1]]``.
    apart_starts, apart_units
        List ``j`` holds the units ``apart_units[apart_starts[j]:apart_starts[j + 1]]``.
    """

    of_item: np.ndarray
    starts: np.ndarray
    items: np.ndarray
    is_linked: np.ndarray
    load: np.ndarray
    min_load: np.ndarray
    max_load: np.ndarray
    list_starts: np.ndarray
    lists: np.ndarray
    apart_starts: np.ndarray
    apart_units: np.ndarray


class RuleSet:
    """Links, possible sizes, bounds on loads and quotas, for labels in ``0..k-1``.

    ``log_w`` holds the log-weights of the sizes, in one row for all clusters or a row for each.
    Sizes beyond its width are impossible. Errors speak of ``rows`` and ``names`` if they are given,
    and otherwise of items and clusters by position.
    """

    def __init__(
        self,
        links: Links,
        k: int,
        log_w: np.ndarray | None = None,
        loads: Loads | None = None,
        rows: pd.Index | None = None,
        names: pd.Index | None = None,
        quotas: LevelQuotas | None = None,
    ) -> None:
        self.links, self.k, self.n, self.names = links, k, len(links.unit), names
        self.log_w = np.zeros((1, self.n + 1)) if log_w is None else log_w[:, : self.n + 1]
        self.is_weighted = loads is not None
        self.loads = no_loads(self.n, k) if loads is None else loads
        self.rows = self.n if rows is None else rows
        self.quotas = quotas or no_quotas(self.n, k)

    def replace(self, links: Links, quotas: LevelQuotas) -> "RuleSet":
        """Return the same bounds with other links and quotas."""
        rows = self.rows if isinstance(self.rows, pd.Index) else None
        loads = self.loads if self.is_weighted else None
        return RuleSet(links, self.k, self.log_w, loads, rows, self.names, quotas)

    @cached_property
    def units(self) -> Units:
        """The units, in the form that kernels take."""
        unit, apart = self.links.unit, self.links.apart
        count = int(unit.max()) + 1
        return Units(
            unit,
            *index_by(unit, np.arange(self.n), count),
            np.bincount(unit[self.links.is_linked], minlength=count) > 0,
            sum_by(unit, self.loads.weights, count),
            self.loads.lower,
            self.loads.upper,
            *index_by(unit[apart.items], apart.ids, count),
            *index_by(apart.ids, unit[apart.items], apart.n_lists),
        )

    @cached_property
    def leaders(self) -> np.ndarray:
        """Each unit's first item."""
        return self.units.items[self.units.starts[:-1]]

    @cached_property
    def unit_sizes(self) -> np.ndarray:
        """Each unit's number of items."""
        return np.diff(self.units.starts)

    @cached_property
    def size_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest number of items in each cluster."""
        lower, upper, _ = sizes_from_table(self.log_w)
        return np.broadcast_to(lower, self.k), np.broadcast_to(upper, self.k)

    def holds(self, labels: np.ndarray) -> bool:
        """Tell whether labels in ``0..k-1`` meet every rule."""
        sizes = np.bincount(labels, minlength=self.k)
        if sizes.max() >= self.log_w.shape[1]:
            return False
        sized = self.log_w[np.arange(self.k) % len(self.log_w), sizes].min() > -np.inf
        return bool(sized) and not (
            self.links.broken_by(labels).size
            or self.loads.broken_by(labels).size
            or self.quotas.broken_by(labels).any()
        )

    @cached_property
    def unit_levels(self) -> np.ndarray:
        """How many items of each unit have each level of the quotas."""
        return self.by_unit(self.quotas.members.astype(np.int32)).astype(np.int32)

    def by_unit(self, table: np.ndarray) -> np.ndarray:
        """Add up the rows of each unit's items."""
        if len(self.leaders) == self.n:
            return table
        entries = np.ones(self.n), self.units.items, self.units.starts
        return scipy.sparse.csr_array(entries, shape=(len(self.leaders), self.n)) @ table

    def priced(self, table: np.ndarray) -> np.ndarray:
        """Add to a table of units the prices at which their best clusters nearly meet the bounds.

        If units could be divided, this would be a flow in which each weighs as much as its load.
        That flow is solved on rows sampled in proportion to their loads.
        """
        mass, bounds = self.unit_sizes, self.size_bounds
        if self.is_weighted:
            mass, bounds = self.units.load, (self.loads.lower, self.loads.upper)
        count = max(min(2 * self.n, PRICE_ROWS), min(64 * self.k, max(2 * self.n, PRICE_ROWS)))
        mass, lower, upper = (values * (count / max(mass.sum(), 1)) for values in (mass, *bounds))
        offsets = golden_sequence(np.arange(count))
        rows = np.searchsorted(mass.cumsum()[:-1], np.arange(count) + offsets, side="right")
        lower, upper = np.floor(lower), np.ceil(np.minimum(upper, count))
        sample = table[rows] / np.maximum(mass[rows, None], 1e-9)
        prices = solve_flow(sample, flat_envelope(*np.array([lower, upper], np.int64))).prices
        return table + np.outer(mass, prices)

    def name_clusters(self, clusters: Any) -> str:
        """Name clusters for a message."""
        if self.names is None:
            return name_some("cluster", clusters)
        return name_some("group", [repr(name) for name in self.names[clusters].tolist()])


def size_table(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the log-weights of sizes that are merely bounded."""
    if not np.ptp(lower) and not np.ptp(upper):
        lower, upper = lower[:1], upper[:1]
    size = np.arange(upper.max() + 1)
    return np.where((lower[:, None] <= size) & (size <= upper[:, None]), 0.0, -np.inf)


@hot
def unit_size(units: Units, unit: int) -> int:
    """Return the number of items in ``unit``."""
    return units.starts[unit + 1] - units.starts[unit]


@hot
def leader(units: Units, unit: int) -> int:
    """Return the first item of ``unit``."""
    return units.items[units.starts[unit]]


@hot
def fits(units: Units, cluster: int, load: int) -> bool:
    """Tell whether ``cluster`` may have this load."""
    return units.min_load[cluster] <= load <= units.max_load[cluster]
