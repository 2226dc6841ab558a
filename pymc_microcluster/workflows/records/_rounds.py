"""The sampler of ``deduplicate``: rounds of moving the records, then updating the parameters."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.likelihoods.records._encoding import EncodedRecords, without_unused_values
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows.records._checkpoint import Checkpoint, Snapshot
from pymc_microcluster.workflows.records._crews import Crew
from pymc_microcluster.workflows.records._parameters import (
    Counts,
    Parameters,
    first_parameters,
    update_parameters,
)
from pymc_microcluster.workflows.records._shards import Orders, Part, generator, pack_blocks
from pymc_microcluster.workflows.records._sizes import SizeBands

#: Checkpoints are at least this many seconds apart, and take at most this share of the time.
_SAVE_EVERY, _SAVING_SHARE = 30.0, 0.05


class Plan(NamedTuple):
    """What is sampled, and for how long. ``rows`` are those of ``records`` that take part."""

    records: EncodedRecords
    rows: np.ndarray
    one_per_source: bool
    bands: SizeBands
    draws: int
    tune: int
    sweeps: int
    chains: int
    seed: int


class _Position(NamedTuple):
    """A run between two rounds. It is replaced whole, so an interrupt never finds it half done."""

    rounds: int
    parameters: tuple[Parameters, ...]
    handle: Any


def run_rounds(plan: Plan, crew: Crew, checkpoint: Checkpoint | None, phases: Phases) -> Snapshot:
    """Sample to the end or to Ctrl-C, going on from the checkpoint if it holds a run."""
    saved, goal = checkpoint.saved if checkpoint else None, 1 + plan.tune + plan.draws
    if saved and saved.rounds >= goal:
        return saved
    with crew:
        with phases("Finding similar records"):
            run = _Run(plan, crew, saved)
        with phases("Sampling", total=goal, completed=run.position.rounds) as tick:
            due = time.monotonic() + _SAVE_EVERY
            with _until_interrupted() as interrupted:
                while run.position.rounds < goal and not interrupted():
                    run.advance()
                    tick()
                    if checkpoint and (began := time.monotonic()) >= due:
                        _save(checkpoint, run.snapshot())
                        due = began + max(_SAVE_EVERY, (time.monotonic() - began) / _SAVING_SHARE)
        snapshot = run.snapshot()
    if checkpoint:
        _save(checkpoint, snapshot)
    return snapshot


class _Run:
    def __init__(self, plan: Plan, crew: Crew, saved: Snapshot | None) -> None:
        self._plan, self._crew = plan, crew
        records, n = plan.records, len(plan.rows)
        layouts = saved.layouts if saved else pack_blocks(plan.rows, records.blocks)
        shrink = without_unused_values if len(layouts) > 1 else lambda records: records
        parts = (
            Part(k, layout, shrink(records.take(layout.rows)), n, plan.one_per_source, plan.bands)
            for k, layout in enumerate(layouts)
        )
        sizes = [len(layout.rows) for layout in layouts]
        handle = crew.load(parts, sizes, saved.states if saved else None)
        #: For each name, the values of all chains in each kept draw.
        self._kept: dict[str, list[Any]] = {}
        if saved:
            self._kept = {name: list(values.swapaxes(0, 1)) for name, values in saved.kept.items()}
            self.position = _Position(saved.rounds, saved.parameters, handle)
        else:
            shape = n, plan.bands.n_bands, len(records.fields)
            rngs = (np.random.default_rng([plan.seed, chain]) for chain in range(plan.chains))
            self.position = _Position(0, tuple(first_parameters(r, *shape) for r in rngs), handle)
            self.advance()

    def advance(self) -> None:
        plan, (number, old, handle) = self._plan, self.position
        orders = Orders(plan.seed, number, plan.tune, plan.sweeps, old)
        handle, counts = self._crew.advance(handle, orders)
        graded = plan.records._vocabulary.graded
        new = tuple(
            update_parameters(generator(plan.seed, chain, number), old[chain], each, graded)
            for chain, each in enumerate(counts)
        )
        if number > plan.tune:
            self._keep(new, counts)
        self.position = _Position(number + 1, new, handle)

    def _keep(self, parameters: tuple[Parameters, ...], counts: list[Counts]) -> None:
        values = dict(zip(Parameters._fields, zip(*parameters, strict=True), strict=True))
        del values["log_t"]
        values["n_clusters"] = tuple(int(each.bands.sum()) for each in counts)
        values["moved"] = tuple(each.moved / len(self._plan.rows) for each in counts)
        values["n_pairs"] = tuple(each.visited / self._plan.sweeps for each in counts)
        for name, value in values.items():
            self._kept.setdefault(name, []).append(value)

    def snapshot(self) -> Snapshot:
        rounds, parameters, handle = self.position
        # An interrupt may have come between keeping a draw and moving the position.
        count = rounds - 1 - self._plan.tune
        names = self._kept if count > 0 else ()
        kept = {name: np.array(self._kept[name][:count]).swapaxes(0, 1) for name in names}
        return Snapshot(rounds, parameters, kept, self._crew.layouts(), self._crew.states(handle))


def _save(checkpoint: Checkpoint, snapshot: Snapshot) -> None:
    try:
        checkpoint.write(snapshot)
    except OSError as error:
        message = f"Could not write the checkpoint '{checkpoint.path}': {error}. The run goes on."
        warnings.warn(message, stacklevel=4)


@contextmanager
def _until_interrupted() -> Iterator[Callable[[], bool]]:
    """Let Ctrl-C end the block quietly: the first once it is asked about, a second at once.

    An exception inside a compiled call can surface as another kind, so it is the last resort.
    """
    presses: list[int] = []

    def note(number: int, frame: Any) -> None:
        presses.append(number)
        if len(presses) > 1:
            raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield lambda: bool(presses)
    except KeyboardInterrupt:
        pass
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
