"""Checks of the arguments that many public functions share."""

import os
from collections.abc import Collection
from typing import Any

import numpy as np

RandomSeed = int | np.random.Generator | None


def check_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``minimum``."""
    number = np.asarray(value) if np.isscalar(value) or isinstance(value, np.ndarray) else None
    if number is None or number.ndim or number.dtype.kind not in "iuf" or not _whole(number):
        raise ValueError(f"{name} must be a whole number, but it is {value!r}.")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {value}.")
    return int(number)


def check_share(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it is one number from 0 to 1."""
    share = as_floats(name, value)
    if share.ndim or not 0 <= share <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, but it is {value!r}.")
    return float(share)


def check_option(name: str, value: Any, options: Collection[str]) -> str:
    """Return ``value``, if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, but it is {value!r}.")
    return value


def check_cores(cores: Any) -> int:
    """Return the number of cores to use; None means all that this process may use."""
    if cores is not None:
        return check_count("cores", cores)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def check_seed(random_seed: Any) -> np.random.Generator:
    """Return the generator that ``random_seed`` is, or seeds."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            "random_seed must be an integer of at least 0, a numpy.random.Generator or None, "
            f"but it is {random_seed!r}."
        ) from None


def as_floats(name: str, value: Any) -> np.ndarray:
    """Return ``value`` as a float64 array that a kernel can take, copied only where needed."""
    try:
        if np.iscomplexobj(value) or np.ma.is_masked(value):
            raise ValueError("it has complex or masked entries")
        return np.require(value, np.float64, ["C", "W", "E"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def name_some(noun: str, values: Any, limit: int = 8) -> str:
    """Spell out a few values for a message, as in ``items 1, 4 and 7``."""
    words = [x if len(x) <= 80 else f"{x[:60]}..." for x in map(str, list(values[:limit]))]
    if len(values) == 1:
        return f"{noun} {words[0]}"
    last = f"{len(values) - limit:,} more" if len(values) > limit else words.pop()
    return f"{noun}s {', '.join(words)} and {last}"


def _whole(number: np.ndarray) -> bool:
    return bool(np.isfinite(number) and number == np.floor(number))
