"""Timing, memory and tables for the benchmark scripts."""

import resource
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar
from unittest import mock

import numpy as np

Value = TypeVar("Value")


def timed(function: Callable[..., Value], *args: Any, **kwargs: Any) -> tuple[Value, float]:
    """Return the result of one call, and its wall time in seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


@contextmanager
def stopwatch(owner: Any, name: str) -> Iterator[list[float]]:
    """Collect the seconds of every call of a module's function or a class's method."""
    function, seconds = getattr(owner, name), list[float]()

    def watched(*args: Any, **kwargs: Any) -> Any:
        result, more = timed(function, *args, **kwargs)
        seconds.append(more)
        return result

    with mock.patch.object(owner, name, watched):
        yield seconds


def median_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """Return the median wall time of ``repeats`` calls, after one call that compiles."""
    function()
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def peak_gigabytes() -> float:
    """Return the peak resident memory of this process."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def effective_size(values: np.ndarray) -> float:
    """Return the effective sample size of the mean of a ``(chain, draw)`` or ``(draw,)`` array."""
    import arviz as az

    return float(az.ess(np.atleast_2d(np.asarray(values, dtype=float)), method="mean"))


def print_table(rows: Sequence[Mapping[str, Any]], title: str = "") -> None:
    """Print rows as a Markdown table, with three significant digits."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
    print(f"\n{title}\n" if title else "")
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)
