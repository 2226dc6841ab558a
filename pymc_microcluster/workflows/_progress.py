"""Progress bars for the phases of a workflow."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from numba.core import event
from rich import get_console, progress

_DISPLAY = threading.RLock()


@contextmanager
def display_turn(wanted: bool) -> Iterator[bool]:
    """Yield whether to show a progress bar, which only one thread does at a time.

    A bar replaces ``sys.stdout`` while it runs, and two that overlap would leave it replaced.
    """
    shown = wanted and _DISPLAY.acquire(blocking=False)
    try:
        yield shown
    finally:
        if shown:
            _DISPLAY.release()


class _CompilingNotice(event.Listener):
    """Says once why a run is slow, when Numba begins to compile what it has not cached."""

    given = False

    def on_start(self, happening: event.Event) -> None:
        if not self.given:
            self.given = True
            get_console().print("Compiling for this machine. Later runs will skip this step.")

    def on_end(self, happening: event.Event) -> None:
        """Say nothing."""


class Phases:
    """Shows one line for each phase, with a clock that runs while the phase does."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._notice = shown, _CompilingNotice()

    @contextmanager
    def __call__(
        self, description: str, *, total: int | None = None, completed: int = 0
    ) -> Iterator[Callable[[], None]]:
        """Run a phase, which calls what this yields after each of its ``total`` steps, if any."""
        with display_turn(self._shown) as shown:
            if not shown:
                yield lambda: None
                return
            columns = [
                progress.TextColumn("{task.description:<24}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            ]
            if total is not None:
                columns += [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
            with (
                progress.Progress(*columns, refresh_per_second=4) as bars,
                event.install_listener("numba:compile", self._notice),
            ):
                task = bars.add_task(description, total=total, completed=completed)
                yield partial(bars.advance, task)
                if total is None:
                    bars.update(task, total=1, completed=1)
