"""Where work on a large value is done: in this process, or on the machine that holds the value.

Code that is written against a :class:`Site` passes large values around without looking into them,
and fetches only small ones. It then serves a table in memory and one on a cluster alike.
"""

from collections.abc import Callable, Iterable
from typing import Any

#: What :meth:`Site.submit` returns. Only the site's tasks may look into it.
Held = Any


class Site:
    """This process, where a task runs at once and a held value is the value itself.

    A task must give the same result whenever it is run, and must not change its arguments.
    """

    def submit(self, task: Callable[..., Any], *args: Any) -> Held:
        """Start ``task(*args)``. It gets the value of each argument that is itself held."""
        return task(*args)

    def fetch(self, held: Iterable[Held]) -> list[Any]:
        """Bring the values to this process."""
        return list(held)

    def run(self, task: Callable[..., Any], *args: Any) -> Any:
        """Return the result of one task."""
        return self.fetch([self.submit(task, *args)])[0]

    def run_each(self, task: Callable[..., Any], held: Iterable[Held], *args: Any) -> list[Any]:
        """Return ``task(value, *args)`` for each of the values."""
        return self.fetch([self.submit(task, value, *args) for value in held])


HERE = Site()
