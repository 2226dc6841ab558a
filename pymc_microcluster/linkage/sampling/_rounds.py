"""The sampler of ``deduplicate``: rounds of moving the records, then updating the parameters."""

import operator
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster.likelihoods.pairs._distribution import PairObservations
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.reading._encoding import EncodedRecords, without_unused_values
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
from pymc_microcluster.samplers.rules._links import Links, links_among
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._warnings import warn

#: Checkpoints are at least this many seconds apart, and take at most this share of the time.
_SAVE_EVERY, _SAVING_SHARE = 30.0, 0.05
#: The rounds between two looks at whether the entities have run away.
_WATCH_EVERY = 5


class RunSpec(NamedTuple):
    """What is sampled, and for how long. ``rows`` are those of ``records`` that take part."""

    records: EncodedRecords
    rows: np.ndarray
    one_per_source: Any
    bands: SizeBands
    draws: int
    tune: int
    sweeps: int
    chains: int
    seed: int
    #: The scores of the pairs among ``rows``, if they take the place of :class:`NoisyRecords`.
    scores: PairObservations | None = None
    #: The user's answers, and ``(chains, records)`` legal labels to start from.
    links: Links | None = None
    start: np.ndarray | None = None

    @property
    def graded(self) -> np.ndarray:
        """Which grades of similar values each field has, for the fields with parameters."""
        graded = self.records._vocabulary.graded
        return graded if self.scores is None else graded[:0]

    def shard(self, number: int, layout: ShardLayout, *, is_alone: bool) -> ShardData:
        """Cut out what one shard needs."""
        rows = layout.rows
        evidence: EncodedRecords | PairObservations
        if self.scores is not None:
            evidence = self.scores.take(np.searchsorted(self.rows, rows))
        else:
            evidence = self.records.take(rows)
            evidence = evidence if is_alone else without_unused_values(evidence)
        links = None if self.links is None or self.links.is_empty else links_among(self.links, rows)
        start = None if self.start is None else self.start[:, rows]
        shared = len(self.rows), self.one_per_source, self.bands
        return ShardData(number, layout, evidence, *shared, links, start)


class _Outline(NamedTuple):
    """What the process that leads a run knows of its :class:`RunSpec`."""

    n_rows: int
    graded: np.ndarray
    bands: SizeBands
    draws: int
    tune: int
    sweeps: int
    chains: int
    seed: int


def _outline(spec: RunSpec) -> _Outline:
    return _Outline(len(spec.rows), *operator.attrgetter(*_Outline._fields[1:])(spec))


def _pack(spec: RunSpec) -> list[ShardLayout]:
    return pack_blocks(spec.rows, spec.records.blocks)


def _sizes(layouts: list[ShardLayout]) -> list[int]:
    return [len(layout.rows) for layout in layouts]


def _cut(spec: RunSpec, number: int, layout: ShardLayout, is_alone: bool) -> ShardData:
    return spec.shard(number, layout, is_alone=is_alone)


class _Position(NamedTuple):
    """A run between two rounds. It is replaced whole, so an interrupt never finds it half done."""

    rounds: int
    parameters: tuple[RecordParameters, ...]
    handle: Any


def run_rounds(
    spec: RunSpec,
    executor: Executor,
    checkpoint: Checkpoint | None,
    phases: Phases,
    watch: Callable[[RecordParameters], None] | None = None,
) -> Snapshot:
    """Sample to the end or to a signal, going on from the checkpoint if it holds a run.

    The executor's site holds ``spec``. During tuning ``watch`` sees the chains' parameters now and
    then, and may raise to end the run. Without a checkpoint, the snapshot serves only for a trace.
    """
    saved, outline = checkpoint.saved if checkpoint else None, executor.site.run(_outline, spec)
    goal = 1 + outline.tune + outline.draws
    if saved and saved.rounds >= goal:
        return saved
    with Interrupts(sigterm=checkpoint is not None) as interrupts:
        with executor:
            with phases("Finding similar records"):
                run = _Run(spec, executor, saved, watch)
            interrupts.deferred = True
            try:
                with phases("Sampling", total=goal, completed=run.position.rounds) as tick:
                    _advance_to(goal, run, checkpoint, tick)
            except KeyboardInterrupt:
                pass
            except SystemExit:  # This is how a host program's own handler answers SIGTERM.
                if checkpoint:
                    _save(checkpoint, run.snapshot())
                raise
            snapshot = run.snapshot(resumable=checkpoint is not None)
        if checkpoint:
            _save(checkpoint, snapshot)
    return snapshot


def _advance_to(
    goal: int, run: "_Run", checkpoint: Checkpoint | None, tick: Callable[[], None]
) -> None:
    due = time.monotonic() + _SAVE_EVERY
    while run.position.rounds < goal and not Interrupts.pending():
        run.advance()
        tick()
        if checkpoint and (began := time.monotonic()) >= due:
            _save(checkpoint, run.snapshot())
            due = began + max(_SAVE_EVERY, (time.monotonic() - began) / _SAVING_SHARE)


class _Run:
    def __init__(
        self,
        spec: RunSpec,
        executor: Executor,
        saved: Snapshot | None,
        watch: Callable[[RecordParameters], None] | None,
    ) -> None:
        site, self._executor, self._watch = executor.site, executor, watch
        self._spec = outline = site.run(_outline, spec)
        if saved:
            layouts, sizes = saved.layouts, _sizes(saved.layouts)
        else:
            packed = site.submit(_pack, spec)
            sizes = site.run(_sizes, packed)
            layouts = [site.submit(operator.getitem, packed, at) for at in range(len(sizes))]
        parts = (site.submit(_cut, spec, *each, len(sizes) == 1) for each in enumerate(layouts))
        handle = executor.load(parts, sizes, saved.states if saved else None)
        #: For each name, the values of all chains in each kept draw.
        self._kept: dict[str, list[Any]] = {}
        if saved:
            self._kept = {name: list(values.swapaxes(0, 1)) for name, values in saved.kept.items()}
            self.position = _Position(saved.rounds, saved.parameters, handle)
        else:
            shape = outline.n_rows, outline.bands, len(outline.graded)
            rngs = (np.random.default_rng([outline.seed, chain]) for chain in range(outline.chains))
            self.position = _Position(0, tuple(first_parameters(r, *shape) for r in rngs), handle)
            self.advance()

    def advance(self) -> None:
        spec, (number, old, handle) = self._spec, self.position
        inputs = RoundInputs(spec.seed, number, spec.tune, spec.sweeps, old)
        handle, counts = self._executor.advance(handle, inputs)
        new = tuple(
            update_parameters(
                generator(spec.seed, chain, number), old[chain], each, spec.graded, spec.bands
            )
            for chain, each in enumerate(counts)
        )
        if number > spec.tune:
            self._keep(new, counts)
        elif self._watch and number % _WATCH_EVERY == _WATCH_EVERY - 1:
            for parameters in new:
                self._watch(parameters)
        self.position = _Position(number + 1, new, handle)

    def _keep(self, parameters: tuple[RecordParameters, ...], counts: list[ShardSummary]) -> None:
        values = dict(zip(RecordParameters._fields, zip(*parameters, strict=True), strict=True))
        del values["log_t"]
        values["n_clusters"] = tuple(int(each.bands.sum()) for each in counts)
        values["moved"] = tuple(each.moved / self._spec.n_rows for each in counts)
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


def _save(checkpoint: Checkpoint, snapshot: Snapshot) -> None:
    try:
        checkpoint.write(snapshot)
    except OSError as error:
        warn(f"Could not write the checkpoint '{checkpoint.path}': {error}. The run goes on.")
