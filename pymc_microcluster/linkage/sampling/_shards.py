"""Whole blocks packed into shards, and one round of sampling within a shard.

A round is a pure function of the shard, its previous state and its inputs. Its random numbers
depend on the seed, the chain, the round and the shard, and never on who runs it. So a round can be
run anywhere, or again after a loss, with the same result.
"""

import functools
import heapq
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence._base import ShardEvidence
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.evidence.cells._tallies import no_tallies
from pymc_microcluster.linkage.evidence.pairs._evidence import BURN_IN
from pymc_microcluster.linkage.sampling._parameters import (
    RecordParameters,
    ShardSummary,
    reflect_shares,
    update_parameters,
)
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics.neighbours._pairs import stable_order
from pymc_microcluster.samplers.moves._chaperones_sweep import (
    Visits,
    first_visits,
    sweep_pairs,
)
from pymc_microcluster.samplers.moves._crowded import is_crowded, sweep_crowded
from pymc_microcluster.samplers.moves._neighbours import (
    Neighbours,
    index_groups,
    index_pairs,
    reseat_nearby,
)
from pymc_microcluster.samplers.moves._schedule import make_schedule
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import make_weights
from pymc_microcluster.samplers.rules._agreement import agreement_scorer
from pymc_microcluster.samplers.rules._link_scorer import link_scorer
from pymc_microcluster.samplers.rules._links import Links, links_among

#: Updating the fields' parameters takes a pass over every entity. So after the early rounds, a
#: table of so many rows updates them in every fourth round only.
_EARLY_ROUNDS, _MANY_ROWS = 8, 200_000
#: Where no source limits an entity, two records can trade places by moving one after the other.
_FREE_SWAPS = 0.25


class ShardLayout(NamedTuple):
    """Which ``rows`` of the table a shard holds, and the pairs of them that it proposes."""

    rows: np.ndarray
    #: Positions in ``rows``. With their weights, they are None until they have been searched for.
    pairs: np.ndarray | None = None
    weights: np.ndarray | None = None


class ShardData(NamedTuple):
    """What a shard is made from: its number, its layout, and what is known about those rows."""

    number: int
    layout: ShardLayout
    evidence: ShardEvidence
    n_table: int
    #: Whether any source limits an entity to one of its records.
    limits_sources: bool
    bands: SizeBands
    #: The codes of ``must_agree``, and the user's answers if there are any.
    agreed: np.ndarray
    links: Links | None = None
    #: ``(chains, rows)`` legal labels to start from. By default the start is drawn.
    start: np.ndarray | None = None


class RoundInputs(NamedTuple):
    """All that is sent out for one round. Round 0 draws the start."""

    seed: int
    round: int
    tune: int
    sweeps: int
    #: One entry for each chain.
    parameters: tuple[RecordParameters, ...]


class ShardState(NamedTuple):
    """One chain in one shard, after a round. It is never changed in place."""

    #: For each record, the position of the first record of its entity.
    labels: np.ndarray
    visits: Visits
    #: For each kept draw, the positions and new labels in which it differs from the one before.
    changes: tuple[np.ndarray, ...] = ()


def generator(seed: int, chain: int, round: int, shard: int = -1) -> np.random.Generator:
    """Return the random numbers of one shard in one round, or those of the parameters."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, round, shard + 1)))


def pack_blocks(rows: np.ndarray, blocks: np.ndarray | None) -> list[ShardLayout]:
    """Divide ``rows`` among shards of about equal size, without splitting a block.

    Their number depends on the data alone. It grows with ``√n``, which keeps both the overhead of a
    shard and its share of the work small, and is a power of two, which most clusters can share out.
    """
    if blocks is None:
        return [ShardLayout(rows)]
    _, block_of_row, sizes = np.unique(blocks[rows], return_inverse=True, return_counts=True)
    count = min(len(sizes), 2 ** max(1, round(np.log2(np.sqrt(len(rows)) / 32))))
    loads, shard_of_block = [(0, shard) for shard in range(count)], np.empty(len(sizes), np.int64)
    for block in np.argsort(-sizes, kind="stable").tolist():
        load, shard = loads[0]
        heapq.heapreplace(loads, (load + int(sizes[block]), shard))
        shard_of_block[block] = shard
    shards = shard_of_block[block_of_row]
    ordered = rows[np.argsort(shards, kind="stable")]
    return [ShardLayout(part) for part in np.split(ordered, np.cumsum(np.bincount(shards))[:-1])]


class Shard:
    """Records that link only among themselves, indexed once for all chains and rounds."""

    def __init__(self, part: ShardData, cores: int = 1) -> None:
        """The search for pairs may use so many ``cores``, which do not change what it finds."""
        evidence, (rows, pairs, weights) = part.evidence, part.layout
        self._links, self._start, self._agreed = part.links, part.start, part.agreed
        if pairs is None or weights is None:
            order, pairs, weights = _search(part, cores)
            evidence, rows, self._agreed = evidence.take(order), rows[order], part.agreed[order]
            self._links = self._links and links_among(self._links, order)
            self._start = None if self._start is None else self._start[:, order]
        self.number, self.layout = part.number, ShardLayout(rows, pairs, weights)
        self._evidence = evidence
        self._pairs, self._weights = pairs.astype(np.int64), weights
        self._neighbours = index_pairs(self._pairs, len(rows), evidence.keys(), weights)
        self._bands, self._log_v = part.bands, np.zeros(len(rows) + 1)
        self._swap_rate = 1.0 if part.limits_sources else _FREE_SWAPS
        # What is in doubt changes with the reading, so then tuning could only mislead.
        self._fixed_visits = None
        if evidence.restart(0, True) is not None:
            doubt = np.bincount(self._pairs.ravel(), np.repeat(weights, 2), len(rows))
            self._fixed_visits = Visits(make_schedule(weights), make_schedule(doubt.clip(0.05, 1)))
        self._tally_every = 1 if part.n_table < _MANY_ROWS else 4
        self._n_table = part.n_table

    @functools.cached_property
    def _groups(self) -> Neighbours:
        return index_groups(self._neighbours, self._evidence.groups(self._pairs, self._n_table))

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        starts, items, key_index, shares, _ = self._neighbours
        arrays = *self._evidence.observations().scorer(0), starts, items, shares, *key_index
        return sum(np.asarray(array).nbytes for array in (*arrays, self._pairs, self._weights))

    def advance(
        self, number: int, state: ShardState | None, inputs: RoundInputs
    ) -> tuple[ShardState, ShardSummary]:
        """Run one round of chain ``number``; ``state`` is None before round 0."""
        n, parameters = len(self.layout.rows), inputs.parameters[number]
        rng = generator(inputs.seed, number, inputs.round, self.number)
        draw = inputs.round - inputs.tune - 1
        observations = self._evidence.observations(draw)
        scorer, rules = observations.scorer(n + 1), [link_scorer(x) for x in [self._links] if x]
        rules += [agreement_scorer(x, n + 1) for x in [self._agreed] if x.size]  # type: ignore[misc]
        chain = Chain(rng, n, n, (scorer, *rules))
        observations.set_parameters(scorer, chain.labels, *parameters.of_fields())
        self._set_sizes(chain, parameters)

        start = self._evidence.restart(draw, state is None)
        if start is not None:
            chain.assign(start.astype(np.int64), legal=True)
        elif state is None:
            self._start_chain(chain, number)
        else:
            chain.assign(state.labels.astype(np.int64), legal=True)
        state = state or ShardState(np.arange(n, dtype=np.int32), first_visits(self._weights, n))
        burn_in = 0 if start is None else BURN_IN
        visits, visited = self._sweep(chain, state.visits, inputs, number, burn_in)

        labels, changes = _first_members(chain.labels), state.changes
        if draw >= 0:
            positions = np.flatnonzero(labels != (state.labels if changes else np.arange(n)))
            changes = (*changes, np.array([positions, labels[positions]], np.int32))
        moved, bands = np.count_nonzero(labels != state.labels), self._bands.tally(labels)
        is_due = inputs.round < _EARLY_ROUNDS or inputs.round % self._tally_every == 0
        tallies = (is_due and self._evidence.tallies(rng, scorer)) or no_tallies()
        return ShardState(labels, visits, changes), ShardSummary(
            *tallies, bands, int(moved), visited
        )

    def _set_sizes(self, chain: Chain, parameters: RecordParameters) -> None:
        log_w = self._bands.log_weights(parameters.size_shares) + parameters.log_t
        chain.weights = make_weights(self._log_v, np.append(0.0, log_w)[None], None, True)

    def _follow(self, chain: Chain, parameters: RecordParameters, tune: bool) -> Iterator[None]:
        """Update the parameters at each step, if the shard is the whole table.

        The size shares move, which the end of the round draws afresh. In tuning, all parameters
        move at every other step, because some drift for a hundred updates before they settle.
        """
        for step in itertools.count() if chain.n == self._n_table else ():
            counts, scorer = self._bands.tally(chain.labels), chain.scorer[0]
            if tune and step % 2 and (tallies := self._evidence.tallies(chain.rng, scorer)):
                summary, observations = (
                    ShardSummary(*tallies, counts, 0, 0),
                    self._evidence.observations(),
                )
                graded = observations.vocabulary.graded
                parameters = update_parameters(chain.rng, parameters, summary, graded, self._bands)
                observations.set_parameters(scorer, chain.labels, *parameters.of_fields())
            else:
                parameters = reflect_shares(parameters, self._bands, counts)
            self._set_sizes(chain, parameters)
            yield

    def _sweep(
        self, chain: Chain, visits: Visits, inputs: RoundInputs, number: int, burn_in: int
    ) -> tuple[Visits, int]:
        """Make a round's sweeps, and return the next schedules and the pairs that were visited."""
        sweeps, visited, tune = inputs.sweeps, 0, inputs.round <= inputs.tune
        if self._fixed_visits:
            # Scored pairs are quick to sweep, and a reading has few draws in which to mix.
            visits, sweeps, tune = self._fixed_visits, 2 * sweeps, False
        elif inputs.round == 0 < inputs.tune:
            # The first sweep visits everything, so it waits for parameters that fit the start.
            sweeps = 0
        options: Any = {"tune": tune, "swap_rate": self._swap_rate}
        crowded = not self._fixed_visits and is_crowded(visits)
        steps = self._follow(chain, inputs.parameters[number], tune)
        for sweep in range(-burn_in, sweeps):
            visits, chances = sweep_pairs(chain, self._pairs, self._neighbours, visits, **options)
            visited += len(chances) * (0 <= sweep < inputs.sweeps)
            if crowded:
                both = self._neighbours, self._groups
                visits = sweep_crowded(chain, both, visits, tune, lambda: next(steps, None))
        return visits, visited

    def _start_chain(self, chain: Chain, number: int) -> None:
        """Take the given start, or draw one in which only similar records are together."""
        if self._start is not None:
            chain.assign(compact_labels(self._start[number])[0], legal=True)
        else:
            chain.assign(self._links.unit if self._links else np.arange(chain.n), legal=True)
            # Likely duplicates are stored side by side, so it is enough to shuffle nearby records.
            order = np.argsort(np.arange(chain.n) // 1024 + chain.rng.random(chain.n))
            has_partners = np.diff(self._neighbours.starts) > 0
            chain.call(reseat_nearby, order[has_partners[order]], self._neighbours)


def _search(part: ShardData, cores: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pairs, and an order of the records in which a record's partners lie together."""
    n = len(part.layout.rows)
    pairs, weights = part.evidence.pairs(np.random.default_rng(0), part.n_table, cores)
    graph = scipy.sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(n, n))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph).astype(np.int64)
    pairs = np.sort(stable_order(order)[pairs], axis=1)
    by_first = stable_order(pairs[:, 0] * n + pairs[:, 1])
    return order, pairs[by_first].astype(np.int32), weights[by_first]


def _first_members(labels: np.ndarray) -> np.ndarray:
    first = np.full(len(labels), len(labels), np.int32)
    np.minimum.at(first, labels, np.arange(len(labels), dtype=np.int32))
    return first[labels]
