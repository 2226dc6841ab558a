"""How reading calls its work on whole columns, so that the caller can have it done elsewhere.

Each function that reads columns is called through a ``StarMap``. For a table in memory that is
``itertools.starmap``. One for a cluster leaves large results where they were made: a ``Field``
then shows only its summary, and the other large results serve only as arguments of later calls.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

StarMap = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterable[Any]]


class Codes(NamedTuple):
    """A long array that passes from one call to another, with the ``names`` of its codes if any."""

    codes: np.ndarray
    names: tuple[str, ...] = ()


def call(starmap: StarMap, function: Callable[..., Any], *args: Any) -> Any:
    """Return ``function(*args)``."""
    [result] = starmap(function, [args])
    return result


def on_threads(cores: int, *functions: Callable[..., Any]) -> StarMap:
    """Return a ``StarMap`` that gives threads the ``functions``, which are mostly NumPy's work."""

    def starmap(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterable[Any]:
        if function not in functions:
            return itertools.starmap(function, calls)
        with ThreadPoolExecutor(cores) as pool:
            return list(pool.map(lambda args: function(*args), calls))

    return starmap


def call_each(
    starmap: StarMap, function: Callable[..., Any], calls: Mapping[Hashable, tuple[Any, ...]]
) -> dict[Hashable, Any]:
    """Return ``function(*args)`` for the arguments under each name."""
    return dict(zip(calls, starmap(function, calls.values()), strict=True))
