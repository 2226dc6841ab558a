"""Reading ``quotas`` and ``never_alone``."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pymc_microcluster._runtime._checks import check_count
from pymc_microcluster.samplers.rules._quotas import LevelQuotas
from pymc_microcluster.tables._frames import check_columns
from pymc_microcluster.tables._keys import key_text
from pymc_microcluster.tables._options import (
    affirmations,
    find_options,
    find_tick,
    lists_options,
    read_ticks,
    split_cells,
)
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.groups._names import find_names, name_key
from pymc_microcluster.workflows.groups._rules import read_bounds

#: A level: its column, its name as written, and whether it is the tick of ticks and blanks.
Level = tuple[Any, Any, bool]
_MAX_CELLS = 50_000_000


def level_requests(table: pd.DataFrame, quotas: Any, never_alone: Any) -> tuple[dict, dict]:
    """Return both arguments as dicts by column, in which None stands for all of its levels."""
    if not isinstance(quotas, Mapping | None):
        raise ValueError(
            "quotas must be a dict such as {'role': {'driver': (1, None)}}, which gives each level "
            f"its least and greatest count in a group, but it is a {type(quotas).__name__}."
        )
    if never_alone is not None and not isinstance(never_alone, Mapping):
        never_alone = dict.fromkeys(never_alone if is_list_like(never_alone) else [never_alone])
    requests = copy.deepcopy((dict(quotas or {}), dict(never_alone or {})))
    for argument, request in zip(("quotas", "never_alone"), requests, strict=True):
        check_columns(argument, table, list(request))
    return requests


def read_quotas(
    table: pd.DataFrame, groups: pd.Index, quotas: dict, never_alone: dict
) -> LevelQuotas | None:
    """Return the quotas for the rows of ``table``, if there are any."""
    n, k = len(table), len(groups)
    bounds: dict[Level, np.ndarray] = {}
    for column, request in quotas.items():
        is_mapping = isinstance(request, Mapping)
        levels = _levels("quotas", table[column], list(request) if is_mapping else None)
        pairs = request.values() if is_mapping else [request] * len(levels)
        for level, pair in zip(levels, pairs, strict=True):
            bounds[level] = _read_pair(level, pair, groups, n)
    alone = []
    for column, named in never_alone.items():
        named = None if named is None else list(named) if is_list_like(named) else [named]
        alone += _levels("never_alone", table[column], named)
    if not (levels := list(dict.fromkeys([*bounds, *alone]))):
        return None
    if max(n, k) * len(levels) > _MAX_CELLS:
        raise ValueError(
            f"{len(levels):,} levels are too many for quotas on {n:,} rows. Name some."
        )
    free = np.repeat([[0], [n]], k, axis=1)
    lower, upper = np.stack([bounds.get(level, free) for level in levels], axis=2)
    not_one = np.tile([level in alone for level in levels], (k, 1))
    names = [f"{x[1]!r} in {x[0]!r}" + " (never_alone)" * (x in alone) for x in levels]
    return LevelQuotas(_members(table, levels), lower, upper, not_one, tuple(names))


def _members(table: pd.DataFrame, levels: Sequence[Level]) -> np.ndarray:
    """Tell for each row and level whether the row's cell is that level, or lists it."""
    members = np.zeros((len(table), len(levels)), bool)
    for column in dict.fromkeys(level[0] for level in levels):
        own = {at: level for at, level in enumerate(levels) if level[0] == column}
        place = {name_key(name): at for at, (_, name, _) in own.items()}
        for row, cell in enumerate(split_cells(table[column], [x[1] for x in own.values()])):
            members[row, [place[key] for key in map(name_key, cell) if key in place]] = True
        for at, (_, name, is_tick) in own.items():
            if is_tick:
                members[:, at] = read_ticks(table[column], name).codes == 1
    return members


def _levels(argument: str, column: pd.Series, named: list[Any] | None) -> list[Level]:
    """Return the named levels of a column, or else all that it makes sense to count."""
    subject, cells = f"{argument} for {column.name!r}", column.dropna().tolist()
    levels = {name_key(level): level for level in reversed(cells) if key_text(level)}
    ticks = affirmations(list(levels.values()))
    if ticks != [] and (tick := find_tick(column.name, column, 1)):
        named = [tick if name is True else name for name in named or [tick]]
        find_names(subject, named, [tick], "level")
        return [(column.name, tick, True)] * len(named)
    if named is None and ticks is not None and argument == "quotas":
        # One quota for a column of yes and no is meant for those who said yes.
        if ticks:
            return [(column.name, str(ticks[-1]), True)]
        levels = {}
    # A rule is about options as soon as two different cells have one in common.
    options = split_cells(pd.Series(list(levels.values()), dtype=object))
    counts = Counter(name_key(option) for cell in options for option in cell)
    if max(counts.values(), default=0) > 1 or (levels and lists_options(column)):
        levels = {name_key(option): option for cell in options for option in cell}
    if named is None:
        if not levels:
            warn(f"{subject} bounds nothing, since no row has a level in that column.")
        return [(column.name, levels[key], False) for key in sorted(levels)]
    if not set(map(name_key, named)) <= set(levels):
        levels = {name_key(option): option for option in find_options(column)} | levels
    known = list(levels.values())
    found = find_names(subject, named, known, "level")
    return [(column.name, known[at], False) for at in found]


def _read_pair(level: Level, pair: Any, groups: pd.Index, n: int) -> np.ndarray:
    """Return a level's least and greatest count in each group."""
    subject = f"The quota on {level[1]!r} in {level[0]!r}"
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{subject} must be a pair (at least, at most), but it is {pair!r}.")
    counts = np.zeros((2, len(groups)), np.int64)
    for side, bound in enumerate(read_bounds(groups, pair[0], pair[1], (subject, subject))):
        each = list(bound) if is_list_like(bound) else [bound] * len(groups)
        if len(each) != len(groups):
            raise ValueError(f"{subject} has {len(each)} bounds for {len(groups)} groups.")
        free = [x is None or (side and x == np.inf) for x in each]
        counts[side] = [
            side * n if is_free else min(check_count(subject, x, minimum=0), n + 1)
            for x, is_free in zip(each, free, strict=True)
        ]
    if (counts[0] > counts[1]).any() and (counts[0] <= n).all():
        raise ValueError(f"{subject} is {pair!r}, but at least must not exceed at most.")
    if not counts[0].any() and (counts[1] >= n).all():
        warn(f"{subject} is {pair!r}, which bounds nothing.")
    return counts
