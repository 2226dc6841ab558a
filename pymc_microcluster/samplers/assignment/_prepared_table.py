"""A table of weights, with what the moves work out from it on first use."""

from functools import cached_property

import numpy as np

from pymc_microcluster.samplers.assignment._bounds import Sizes
from pymc_microcluster.samplers.assignment._dynamic_program import (
    Lattice,
    build_lattice,
    order_items,
)
from pymc_microcluster.samplers.assignment._min_cost_flow import Envelope
from pymc_microcluster.samplers.assignment._pair_gibbs import pair_chances
from pymc_microcluster.samplers.assignment._prices import (
    PricedTable,
    Tilt,
    find_tilt,
    mean_doubt,
    tilt_rows,
)
from pymc_microcluster.samplers.assignment._rejection import draw_by_rejection, guess_acceptance
from pymc_microcluster.samplers.assignment._shortlist import ItemShortlists, find_shortlist

#: From this many clusters, each item has a shortlist of the plausible ones.
MANY_CLUSTERS = 32
#: A table that serves one sweep does not repay the flow, so there shortlists begin at this many.
SEVERAL_CLUSTERS = 8


class PreparedTable:
    """What the moves need to know about one table. None of it depends on the labels."""

    def __init__(self, table: np.ndarray, sizes: Sizes, envelope: Envelope, max_rows: int) -> None:
        self.table, self.sizes, self.envelope, self.max_rows = table, sizes, envelope, max_rows
        self.items = np.arange(len(table))
        self.nobody = np.zeros(table.shape[1], np.int64)
        self._lattices: dict[int, Lattice | None] = {}

    @cached_property
    def tilt(self) -> Tilt:
        return find_tilt(self.table, self.envelope, self.max_rows)

    @cached_property
    def rows(self) -> PricedTable:
        if len(self.table) <= self.max_rows:
            return self.tilt.sample
        return tilt_rows(self.table, self.tilt.prices)

    @cached_property
    def acceptance(self) -> float:
        chances = self.tilt.sample.chances
        variance = chances.sum(axis=0) - np.einsum("ij,ij->j", chances, chances)
        variance *= len(self.table) / len(chances)
        return guess_acceptance(variance, self.tilt.prices, self.sizes)

    @cached_property
    def shortlist(self) -> ItemShortlists | None:
        """The items' plausible clusters, unless the flow, rejection or cycles are needed."""
        n, k = self.table.shape
        if k < SEVERAL_CLUSTERS or n > self.max_rows:
            return None
        found = find_shortlist(self.table, self.envelope)
        misfit = found.expected - found.expected.clip(self.sizes.lower, self.sizes.upper)
        priced = np.abs(misfit).sum() < 0.05 * n
        # Where items have little choice, pairs alone can be stuck.
        doubt = 0.1 if k >= MANY_CLUSTERS else 0.25
        soft = found.starts[-1] >= 3 * n and found.variance.sum() > doubt * n
        tight = guess_acceptance(found.variance, found.prices, self.sizes) < 0.02
        return found if priced and soft and tight else None

    @cached_property
    def pair_chances(self) -> np.ndarray:
        n, k = self.table.shape
        most = (4 if n <= self.max_rows else 2) * k
        return pair_chances(self.tilt.sample.chances, n, most).ravel()

    @cached_property
    def doubt(self) -> float:
        return mean_doubt(self.tilt.sample.chances)

    @cached_property
    def pairs_mix(self) -> bool:
        """Whether many items are in doubt, and none is kept from any cluster."""
        return self.doubt > 0.1 and bool(self.table.min() > -np.inf)

    def lattice(self, max_states: int) -> Lattice | None:
        if max_states not in self._lattices:
            items = order_items(self.table)
            self._lattices[max_states] = build_lattice(
                self.table, self.sizes, items, self.nobody, max_states
            )
        return self._lattices[max_states]

    def reject(self, rng: np.random.Generator, labels: np.ndarray, max_tries: int) -> int:
        chances, prices = self.rows.chances, self.tilt.prices
        return draw_by_rejection(
            rng, chances, prices, self.sizes, self.items, self.nobody, max_tries, labels
        )
