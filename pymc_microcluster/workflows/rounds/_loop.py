"""Leading a run from round to round, until its end or a signal."""

import time
from typing import Any, Protocol

from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.rounds._checkpoint import CheckpointFile

#: Checkpoints are at least this many seconds apart, and take at most this share of the time.
_SAVE_EVERY, _SAVING_SHARE = 30.0, 0.05


class Run(Protocol):
    """Round 0 draws the start. The rounds of tuning follow, and then one for each draw."""

    @property
    def rounds(self) -> int:
        """The number of finished rounds."""

    def advance(self) -> None:
        """Run one round. If that is interrupted, the run stays as it was."""

    def snapshot(self) -> Any:
        """Return what a checkpoint stores."""


def advance_to(
    goal: int, run: Run, checkpoint: CheckpointFile | None, phases: Phases, interrupts: Interrupts
) -> None:
    """Run rounds until ``goal`` are done or a signal comes, and save now and then."""
    interrupts.deferred, due = True, time.monotonic() + _SAVE_EVERY
    try:
        with phases("Sampling", total=goal, completed=run.rounds) as tick:
            while run.rounds < goal and not Interrupts.pending():
                run.advance()
                tick()
                if checkpoint and (began := time.monotonic()) >= due:
                    checkpoint.write(run.snapshot())
                    due = began + max(_SAVE_EVERY, (time.monotonic() - began) / _SAVING_SHARE)
    except KeyboardInterrupt:
        pass
    except SystemExit:  # This is how a host program's own handler answers SIGTERM.
        if checkpoint:
            checkpoint.write(run.snapshot())
        raise


def count_draws(rounds: int, sampling: Sampling, checkpoint: CheckpointFile | None) -> int:
    """Return the draws to use, and tell the user if Ctrl-C has cut them short."""
    kept = min(rounds - 1 - sampling.tune, sampling.draws)
    going_on = f" The same call goes on from '{checkpoint.path}'." if checkpoint else ""
    if kept < 1:
        raise KeyboardInterrupt(f"Stopped during tuning, so there are no draws yet.{going_on}")
    if kept < sampling.draws:
        message = f"Interrupted after {kept:,} of {sampling.draws:,} draws, which the result uses."
        warn(message + going_on)
    return kept
