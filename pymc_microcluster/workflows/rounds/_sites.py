"""Where work on a large value is done: in this process, or on the machine that holds the value.

Code that is written against a :class:`Site` passes large values around without looking into them,
and fetches only small ones. It then serves a table in memory and one on a cluster alike.
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

#: What :meth:`Site.submit` returns. Only the site's tasks may look into it.
Held = Any
#: One task combines at most so many values.
_FAN_IN = 8


class Site:
    """This process, where a task runs at once and a held value is the value itself.

    A task must give the same result whenever it is run, and must not change its arguments.
    """

    client: Any = None

    def submit(self, task: Callable[..., Any], *args: Any, worker: str | None = None) -> Held:
        """Start ``task(*args)``. It gets the value of each argument that is itself held."""
        return task(*args)

    def map_partitions(
        self, task: Callable[..., Any], calls: Iterable[Sequence[Any]]
    ) -> list[Held]:
        """Start ``task(*args)`` for each call. It gets the value of each ``dask.delayed``."""
        import dask

        return [task(*dask.compute(*args, traverse=False)) for args in calls]

    def homes(self, held: Sequence[Held]) -> list[str | None]:
        """Name a worker that has each value, where there is one."""
        return [None] * len(held)

    def deal(self, count: int) -> list[str | None]:
        """Name the workers that so many large tasks should go to."""
        return [None] * count

    def persevere(self, action: Callable[[], Any]) -> Any:
        """Return ``action()``, calling it again if the workers that its tasks named have gone."""
        return action()

    def shielded(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which the workers outlive Ctrl-C."""
        return contextlib.nullcontext()

    def fetch(self, held: Iterable[Held]) -> list[Any]:
        """Bring the values to this process."""
        return list(held)

    def run(self, task: Callable[..., Any], *args: Any) -> Any:
        """Return the result of one task."""
        return self.fetch([self.submit(task, *args)])[0]

    def run_each(self, task: Callable[..., Any], held: Iterable[Held], *args: Any) -> list[Any]:
        """Return ``task(value, *args)`` for each of the values."""
        return self.fetch([self.submit(task, value, *args) for value in held])

    def combine(self, task: Callable[..., Any], held: Sequence[Held]) -> Held:
        """Start ``task(*values)``, as a tree of such tasks if the values are many."""
        if len(held) <= _FAN_IN:
            return self.submit(task, *held)
        parts = (held[first : first + _FAN_IN] for first in range(0, len(held), _FAN_IN))
        return self.combine(task, [self.submit(task, *part) for part in parts])


HERE = Site()
