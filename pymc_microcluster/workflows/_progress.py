"""Progress bars for the phases of a workflow that ``pm.sample`` does not run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from rich import progress


class Phases:
    """Shows one line for each phase, with a clock that runs while the phase does."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown

    @contextmanager
    def __call__(
        self, description: str, *, total: int | None = None, completed: int = 0
    ) -> Iterator[Callable[[], None]]:
        """Run a phase, which calls what this yields after each of its ``total`` steps, if any."""
        if not self._shown:
            yield lambda: None
            return
        columns = [
            progress.TextColumn("{task.description:<24}"),
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
        ]
        if total is not None:
            columns += [progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
        with progress.Progress(*columns, refresh_per_second=4) as bars:
            task = bars.add_task(description, total=total, completed=completed)
            yield partial(bars.advance, task)
            if total is None:
                bars.update(task, total=1, completed=1)
