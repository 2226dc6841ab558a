"""The sampler of ``deduplicate``: rounds of moving the records, then updating the parameters."""

import itertools
import operator
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.sampling._checkpoint import Checkpoint, Snapshot
from pymc_microcluster.linkage.sampling._executors import Executor
from pymc_microcluster.linkage.sampling._parameters import (
    RecordParameters,
    ShardSummary,
    first_parameters,
    update_parameters,
)
from pymc_microcluster.linkage.sampling._shards import (
    RoundInputs,
    ShardData,
    ShardLayout,
    generator,
    pack_blocks,
)
from pymc_microcluster.linkage.sampling._spread_cells import SpreadCells, with_cells
from pymc_microcluster.samplers.rules._links import links_among
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows.rounds._loop import advance_to


class RunSpec(NamedTuple):
    """How long to sample, with which seed, and from which ``(chains, rows)`` legal labels."""

    draws: int
    tune: int
    sweeps: int
    chains: int
    seed: int
    start: np.ndarray | None = None


def _outline(evidence: Evidence) -> tuple[int, SizeBands, np.ndarray]:
    """Return all that the process which leads a run needs to know of the evidence."""
    return len(evidence.rows), evidence.bands, evidence.graded


def _pack(evidence: Evidence) -> list[ShardLayout]:
    return pack_blocks(evidence.rows, evidence.records.blocks)


def _sizes(layouts: list[ShardLayout]) -> list[int]:
    return [len(layout.rows) for layout in layouts]


def _cut(evidence: Any, start: Any, number: int, layout: ShardLayout, *cells: Any) -> ShardData:
    """Cut out what one shard needs, with the ``cells`` of its rows if the evidence lacks them."""
    rows, limits_sources = layout.rows, bool(evidence.records.one_per_source)
    links = None if evidence.links.is_empty else links_among(evidence.links, rows)
    common = len(evidence.rows), limits_sources, evidence.bands, evidence.records.agreed[rows]
    own_start = None if start is None else start[:, rows]
    if cells:
        own = evidence.shard_of(with_cells(evidence.records, rows, *cells))
    else:
        own = evidence.shard(rows)
    return ShardData(number, layout, own, *common, links, own_start)


class _Position(NamedTuple):
    """A run between two rounds. It is replaced whole, so an interrupt never finds it half done."""

    rounds: int
    parameters: tuple[RecordParameters, ...]
    handle: Any


def run_rounds(
    evidence: Evidence,
    spec: RunSpec,
    executor: Executor,
    checkpoint: Checkpoint | None,
    phases: Phases,
    cells: SpreadCells | None = None,
) -> Snapshot:
    """Sample to the end or to a signal, going on from the checkpoint if it holds a run.

    The executor's site holds ``evidence``. Without a checkpoint, the snapshot is only for a trace.
    """
    saved, goal = checkpoint.saved if checkpoint else None, 1 + spec.tune + spec.draws
    if saved and saved.rounds >= goal:
        return saved
    with Interrupts(sigterm=checkpoint is not None) as interrupts:
        with executor:
            with phases("Finding similar records"):
                run = _Run(evidence, spec, executor, saved, cells)
            advance_to(goal, run, checkpoint, phases, interrupts)
            snapshot = run.snapshot(resumable=checkpoint is not None)
        if checkpoint:
            checkpoint.write(snapshot)
    return snapshot


class _Run:
    def __init__(
        self,
        evidence: Evidence,
        spec: RunSpec,
        executor: Executor,
        saved: Snapshot | None,
        cells: SpreadCells | None = None,
    ) -> None:
        site, self._executor = executor.site, executor
        self._spec, (self._n_rows, self._bands, self._graded) = spec, site.run(_outline, evidence)
        if saved:
            layouts, sizes = saved.layouts, _sizes(saved.layouts)
        else:
            packed = site.submit(_pack, evidence)
            sizes = site.run(_sizes, packed)
            layouts = [site.submit(operator.getitem, packed, at) for at in range(len(sizes))]

        def cut(number: int, layout: Any) -> Any:
            own = cells.of_rows(site.submit(operator.attrgetter("rows"), layout)) if cells else ()
            return site.submit(_cut, evidence, spec.start, number, layout, *own)

        parts = itertools.starmap(cut, enumerate(layouts))
        handle = executor.load(parts, sizes, saved.states if saved else None)
        #: For each name, the values of all chains in each kept draw.
        self._kept: dict[str, list[Any]] = {}
        if saved:
            self._kept = {name: list(values.swapaxes(0, 1)) for name, values in saved.kept.items()}
            self.position = _Position(saved.rounds, saved.parameters, handle)
        else:
            shape = self._n_rows, self._bands, len(self._graded)
            rngs = (np.random.default_rng([spec.seed, chain]) for chain in range(spec.chains))
            self.position = _Position(0, tuple(first_parameters(r, *shape) for r in rngs), handle)
            self.advance()

    @property
    def rounds(self) -> int:
        return self.position.rounds

    def advance(self) -> None:
        spec, (number, old, handle) = self._spec, self.position
        inputs = RoundInputs(spec.seed, number, spec.tune, spec.sweeps, old)
        handle, counts = self._executor.advance(handle, inputs)
        new = tuple(
            update_parameters(
                generator(spec.seed, chain, number), old[chain], each, self._graded, self._bands
            )
            for chain, each in enumerate(counts)
        )
        if number > spec.tune:
            self._keep(new, counts)
        self.position = _Position(number + 1, new, handle)

    def _keep(self, parameters: tuple[RecordParameters, ...], counts: list[ShardSummary]) -> None:
        values = dict(zip(RecordParameters._fields, zip(*parameters, strict=True), strict=True))
        del values["log_t"]
        values["n_clusters"] = tuple(int(each.bands.sum()) for each in counts)
        values["moved"] = tuple(each.moved / self._n_rows for each in counts)
        values["n_pairs"] = tuple(each.visited / self._spec.sweeps for each in counts)
        for name, value in values.items():
            self._kept.setdefault(name, []).append(value)

    def snapshot(self, *, resumable: bool = True) -> Snapshot:
        rounds, parameters, handle = self.position
        # An interrupt may have come between keeping a draw and moving the position.
        count = rounds - 1 - self._spec.tune
        names = self._kept if count > 0 else ()
        kept = {name: np.array(self._kept[name][:count]).swapaxes(0, 1) for name in names}
        if not resumable:
            return Snapshot(rounds, parameters, kept, *self._executor.draws(handle))
        return Snapshot(
            rounds, parameters, kept, self._executor.layouts(), self._executor.states(handle)
        )
