"""Choosing and combining the exact moves on size-constrained labels."""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_microcluster._runtime._checks import check_count, check_option
from pymc_microcluster.samplers.assignment._bounds import Sizes, has_gaps
from pymc_microcluster.samplers.assignment._cycles import (
    bridge_gaps,
    cross_gaps,
    new_walk,
    run_cycles,
)
from pymc_microcluster.samplers.assignment._dynamic_program import Lattice, draw_from_lattice
from pymc_microcluster.samplers.assignment._feasibility import (
    check_table,
    is_legal,
    legal_assignment,
)
from pymc_microcluster.samplers.assignment._hybrid import hybrid_sweep
from pymc_microcluster.samplers.assignment._min_cost_flow import concave_envelope
from pymc_microcluster.samplers.assignment._pair_gibbs import PairTarget, redraw_pairs
from pymc_microcluster.samplers.assignment._prepared_table import MANY_CLUSTERS, PreparedTable
from pymc_microcluster.samplers.assignment._prices import tilt_rows
from pymc_microcluster.samplers.assignment._shortlist import draw_pairs

METHODS = ("auto", "dp", "rejection", "hybrid")
METHOD_NAMES = ("rejection", "dp", "hybrid", "blocks")
REJECTION, DP, HYBRID, BLOCKS = range(4)

#: The hybrid's defaults, from the sweep in benchmarks/assignment_grid.py.
MAX_TRIES = 128
MAX_DIFFICULTY = 6
#: Lattice states for ``method="dp"``, and for the default method when sizes have gaps.
DP_STATES = 3_500_000
GAP_STATES = 50_000
#: Table entries that ``method="rejection"`` reads in about a second.
REJECTION_WORK = 1_000_000_000
#: The widest gap in the sizes that a chain crosses one item at a time.
MAX_GAP = 8
#: Prices come from this many rows, or from 32 for each cluster.
TILT_ROWS = 2048
#: Two clusters are redrawn at once up to this many members, and beyond in chunks of half as many.
WHOLE_UNION = 64
#: Pairs work through a long table in segments that stay in the processor's cache, as long as each
#: keeps enough contested items for every cluster. A segment is made of runs of adjacent rows.
SEGMENT_ROWS = 8192
CONTESTED = 100
RUN = 16
#: Cycles run within blocks of about this many items for each cluster.
CYCLE_DEPTH = 64
#: Table entries that the cycles of a sweep may read, beyond five passes over their blocks.
CYCLE_WORK = 20_000
#: Where pairs mix well, only this share of the short sweeps runs cycles.
SHORT_CYCLES = 0.15
#: Where there are shortlists, all but this share of the sweeps draw so many pairs from them.
FULL_SWEEPS = 1 / 32
PAIRS_PER_CLUSTER = 8


class AssignmentInfo(NamedTuple):
    """What ran, as an index into ``METHOD_NAMES``, and how many items it redrew at once."""

    method: int
    mean_block: float
    largest_block: int


class AssignmentSampler:
    """Markov kernels for ``Π table[i, z_i] · Π size weight``, under a table that may change.

    Every choice is made from the table in hand, so there is nothing to tune. What was worked out
    for a table is kept for as long as the same table comes again.
    """

    def __init__(
        self,
        sizes: Sizes,
        method: str = "auto",
        max_tries: int = MAX_TRIES,
        max_difficulty: int = MAX_DIFFICULTY,
        *,
        short_sweeps: bool = False,
        changing: bool = False,
    ) -> None:
        """``short_sweeps`` gives more effective draws a second, if nothing runs between sweeps.

        ``changing`` says that each update has a new table, and so should spend little on planning.
        """
        self._short_sweeps, self._changing = short_sweeps, changing
        self.sizes = sizes
        self.method = check_option("method", method, METHODS)
        self.max_tries = check_count("max_tries", max_tries, minimum=0)
        difficulty = check_count("max_difficulty", max_difficulty, minimum=0)
        self.max_states = min(2 ** min(difficulty, 30), DP_STATES)
        self._envelope = concave_envelope(sizes)
        self._bridged: np.ndarray | None
        self._bridged, self._widest_gap = bridge_gaps(sizes) if has_gaps(sizes) else (None, 0)
        # These are kept only to save time.
        self._kept: PreparedTable | None = None
        self._first_row: list[float] = []
        self._too_large: np.ndarray | None = None

    def plan(self, table: np.ndarray) -> PreparedTable:
        """Prepare for sweeps under a checked table that has a legal assignment."""
        n, k = table.shape
        max_rows = n if self.method == "rejection" else max(TILT_ROWS, 32 * k)
        return PreparedTable(table, self.sizes, self._envelope, max_rows)

    def update(
        self, rng: np.random.Generator, log_weights: np.ndarray, labels: np.ndarray, sweeps: int = 1
    ) -> AssignmentInfo:
        """Redraw int64 ``labels`` in place. Impossible ones are first replaced by legal ones."""
        plan = self._prepare(log_weights, labels)
        for _ in range(sweeps):
            info = self.sweep(rng, plan, labels)
            if info.method in (REJECTION, DP) and self.method != "auto":
                break
        return info

    def sweep(
        self, rng: np.random.Generator, plan: PreparedTable, labels: np.ndarray
    ) -> AssignmentInfo:
        """Pass over legal ``labels`` once."""
        n, k = plan.table.shape
        if self.method == "rejection":
            if not plan.reject(rng, labels, 10 * rejection_patience(n, k)):
                raise ValueError(too_slow_to_reject(n, k, 10 * rejection_patience(n, k)))
            return AssignmentInfo(REJECTION, float(n), n)
        if (lattice := self._lattice(plan)) is not None:
            draw_from_lattice(rng, lattice, labels)
            return AssignmentInfo(DP, float(n), n)
        info = (self._hybrid if self.method == "hybrid" else self._blocks)(rng, plan, labels)
        if self._bridged is not None:
            self._cross_gaps(rng, plan, labels, min(n + k, 256))
        return info

    def propose(
        self, rng: np.random.Generator, log_weights: np.ndarray, labels: np.ndarray
    ) -> None:
        """Make one small move in place, in detailed balance with the table and the size weights."""
        plan = self._prepare(log_weights, labels)
        n, k = plan.table.shape
        # A fixed number of tries of a reversible move is reversible, and a mixture of such is too.
        starts = 1 + int(rng.random() * 2 / max(plan.doubt, 1 / n))
        if self._bridged is not None and rng.random() < 0.5:
            if (lattice := self._lattice(plan)) is not None and rng.random() < 0.5:
                draw_from_lattice(rng, lattice, labels)
            else:
                self._cross_gaps(rng, plan, labels, starts)
        else:
            items = None if n <= CYCLE_DEPTH * k else rng.choice(n, CYCLE_DEPTH * k, replace=False)
            self._cycle_block(rng, plan, labels, np.bincount(labels, minlength=k), items, starts)

    def _prepare(self, log_weights: np.ndarray, labels: np.ndarray) -> PreparedTable:
        table = self._check(log_weights, labels)
        previous, self._first_row = self._first_row, table[0].tolist()
        if previous != self._first_row:  # A table that keeps changing is not worth a copy.
            self._kept = None
            return self.plan(table)
        if self._kept is None or not np.array_equal(self._kept.table, table):
            self._kept = self.plan(table.copy())
        return self._kept

    def _check(self, log_weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
        table = check_table(log_weights)
        n, k = table.shape
        if k != self.sizes.lower.size or labels.shape != (n,) or labels.dtype != np.int64:
            raise ValueError(
                f"A table of shape {table.shape} does not fit {self.sizes.lower.size} clusters "
                f"and {labels.dtype} labels of shape {labels.shape}."
            )
        if not is_legal(table, self.sizes, labels):
            labels[:] = legal_assignment(table, self.sizes)
        return table

    def _lattice(self, plan: PreparedTable) -> Lattice | None:
        """Return the whole problem's lattice where it is asked for, or is the way over gaps."""
        n, k = plan.table.shape
        if self.method == "dp":
            if (lattice := plan.lattice(DP_STATES)) is None:
                raise ValueError(
                    f'method="dp" would need more than {DP_STATES:,} size vectors, or too many '
                    f'steps between them, for {n} items in {k} clusters. Use method="auto".'
                )
            return lattice
        if self._bridged is None:
            return None
        # Whether a lattice fits depends on the forbidden entries alone.
        allowed = plan.table > -np.inf
        if self._too_large is not None and np.array_equal(self._too_large, allowed):
            return None
        wide = self._widest_gap > MAX_GAP
        if (lattice := plan.lattice(DP_STATES if wide else GAP_STATES)) is not None:
            return lattice
        if wide:
            raise ValueError(
                f"size_log_weights rules out {self._widest_gap} sizes in a row. A chain cannot "
                f"cross more than {MAX_GAP}, and {n} items in {k} clusters are too many to draw "
                "exactly. Allow the sizes between, or fix which clusters are used with min_size "
                "and max_size."
            )
        self._too_large = allowed
        warnings.warn(
            f"size_log_weights has gaps, and {n} items in {k} clusters are too many to draw "
            "exactly. The chain crosses the gaps, but slowly if the weights are sharp: check that "
            "chains from different starts agree on the sizes.",
            stacklevel=2,
        )
        return None

    def _hybrid(
        self, rng: np.random.Generator, plan: PreparedTable, labels: np.ndarray
    ) -> AssignmentInfo:
        by_rejection, by_lattice = hybrid_sweep(
            rng,
            plan.table,
            plan.rows.chances,
            plan.tilt.prices,
            self.sizes,
            labels,
            self.max_tries,
            self.max_states,
        )
        # Blocks smaller than the shortest legal cycle would never move.
        if self.max_states < 4 or plan.table.min() == -np.inf:
            self._cycles(rng, plan, labels)
        blocks = by_rejection + by_lattice
        method = HYBRID if len(blocks) > 1 else REJECTION if by_rejection else DP
        return AssignmentInfo(method, len(labels) / len(blocks), max(blocks))

    def _blocks(
        self, rng: np.random.Generator, plan: PreparedTable, labels: np.ndarray
    ) -> AssignmentInfo:
        n, k = plan.table.shape
        small = n <= plan.max_rows
        listed = self._bridged is None and (self._changing or k >= MANY_CLUSTERS)
        shortlist = plan.shortlist if listed else None
        if shortlist is not None and rng.random() >= FULL_SWEEPS:
            pairs = np.empty(PAIRS_PER_CLUSTER * k, np.int64)
            pairs = pairs[: draw_pairs(rng, shortlist, pairs)]
            return self._pairs(rng, plan.table, shortlist.prices, pairs, labels, [slice(None)])
        if plan.acceptance > (0.02 if small else 0.3) and plan.reject(
            rng, labels, 30 if small else 4
        ):
            return AssignmentInfo(REJECTION, float(n), n)
        # Planning costs a small problem more than a round of pairs does, so it gets several.
        rounds = 3 if small and not self._short_sweeps else 1
        visits = rng.random((rounds, k * k)) < plan.pair_chances
        pairs = rng.permutation(np.flatnonzero(visits) % (k * k))
        length = max(SEGMENT_ROWS, CONTESTED * k / max(plan.doubt, 1e-12))
        info = self._pairs(
            rng, plan.table, plan.tilt.prices, pairs, labels, _segments(rng, n, length)
        )
        if not (self._short_sweeps and plan.pairs_mix) or rng.random() < SHORT_CYCLES:
            self._cycles(rng, plan, labels)
        return info

    def _pairs(
        self,
        rng: np.random.Generator,
        table: np.ndarray,
        prices: np.ndarray,
        pairs: np.ndarray,
        labels: np.ndarray,
        segments: Iterable[slice | np.ndarray],
    ) -> AssignmentInfo:
        whole = WHOLE_UNION * (1 if self._bridged is None else 4)
        counts, tallies = np.bincount(labels, minlength=len(prices)), []
        for rows in segments:
            weights = table if isinstance(rows, slice) else table.take(rows, axis=0)
            target, part = (
                PairTarget(weights, prices, self.sizes),
                np.ascontiguousarray(labels[rows]),
            )
            tally = redraw_pairs(rng, target, pairs, part, counts, whole, whole // 2)
            tallies.append(tally.tolist())
            labels[rows] = part
        blocks, lengths, largest = zip(*tallies, strict=True)
        return AssignmentInfo(BLOCKS, sum(lengths) / max(sum(blocks), 1), max(largest))

    def _cycles(self, rng: np.random.Generator, plan: PreparedTable, labels: np.ndarray) -> None:
        """Run cycles on all items, or on random blocks that hold a sixteenth of many."""
        n, k = plan.table.shape
        length = min(n, CYCLE_DEPTH * k)
        n_blocks = max(n // (16 * length), 1)
        # A cycle takes about k steps, each of which reads a row and a cluster's members.
        cost = min(k, 100) * (length / k + k + 30)
        affordable = (CYCLE_WORK / n_blocks + 5 * length * k) / cost
        cycles = min(affordable, 4 * plan.doubt * length + k)
        starts = 1 + int(cycles / max(plan.doubt, 1 / length))
        counts = np.bincount(labels, minlength=k)
        blocks = [None] if length == n else rng.choice(n, (n_blocks, length), replace=False)
        for items in blocks:
            self._cycle_block(rng, plan, labels, counts, items, min(starts, 16 * (length + k)))

    def _cycle_block(
        self,
        rng: np.random.Generator,
        plan: PreparedTable,
        labels: np.ndarray,
        counts: np.ndarray,
        items: np.ndarray | None,
        starts: int,
    ) -> None:
        prices, index = plan.tilt.prices, slice(None) if items is None else items
        rows = plan.rows if items is None else tilt_rows(plan.table[items], prices)
        walk = new_walk(rows, prices, self.sizes.log_weights, labels[index].copy(), counts)
        run_cycles(rng, walk, starts)
        labels[index] = walk.labels

    def _cross_gaps(
        self, rng: np.random.Generator, plan: PreparedTable, labels: np.ndarray, starts: int
    ) -> None:
        assert self._bridged is not None
        counts = np.bincount(labels, minlength=plan.nobody.size)
        walk = new_walk(plan.rows, plan.tilt.prices, self._bridged, labels, counts)
        cross_gaps(rng, walk, self.sizes.log_weights, starts)


def _segments(rng: np.random.Generator, n: int, length: float) -> Iterator[slice | np.ndarray]:
    """Share the rows out at random among segments of at least about this length."""
    if n < 2 * length:
        yield slice(None)
        return
    for runs in np.array_split(rng.permutation(-(-n // RUN)), int(n / length)):
        rows = (RUN * runs[:, None] + np.arange(RUN)).ravel()
        yield rows[rows < n]


def rejection_patience(n: int, k: int) -> int:
    """Return the number of tries that take about a second."""
    return max(REJECTION_WORK // (n * (k + 20)), 10)


def too_slow_to_reject(n: int, k: int, tries: int) -> str:
    """Say that a forced rejection sampler gives up."""
    return (
        f'method="rejection" needs {tries:,} tries or more for each draw of {n} items in {k} '
        'clusters, which would take too long. Widen the bounds or use method="auto".'
    )
