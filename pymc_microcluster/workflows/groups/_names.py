"""Matching what people have typed with the names of groups, rows and levels."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.tables._keys import key_text
from pymc_microcluster.tables._options import split_cells

#: An error lists this many of the names at fault, and this many characters of each.
_SHOWN, _LONGEST = 10, 60


def name_key(name: Any) -> str:
    """Return what is left of a name without its case, accents and spaces."""
    return key_text(name).replace(" ", "")


def find_names(
    subject: str, typed: Sequence[Any], names: Sequence[Any], noun: str, places: Any = None
) -> np.ndarray:
    """Return the position in ``names`` of each typed one, or raise and suggest the nearest.

    ``places`` has the column and the row in which each was typed, if they come from a table.
    """
    bearers: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        bearers.setdefault(name_key(name), []).append(position)
    bearers.pop("", None)
    found, faults = np.zeros(len(typed), np.int64), list[tuple[int, list[int]]]()
    for at, name in enumerate(typed):
        matches = bearers.get(name_key(name), [])
        if len(matches) > 1:
            matches = [one for one in matches if str(names[one]) == str(name)] or matches
        if len(matches) == 1:
            found[at] = matches[0]
        else:
            faults.append((at, matches))
    if not faults:
        return found
    lines = []
    for at, matches in faults[:_SHOWN]:
        where = "" if places is None else " in column {}, row {},".format(*map(_shown, places[at]))
        if matches:
            spelled = ", ".join(dict.fromkeys(_shown(names[one]) for one in matches[:4]))
            fault = f"fits {len(matches)} {noun}s ({spelled}). Give each a name of its own."
        else:
            nearest = _nearest(name_key(typed[at]), bearers)
            guess = nearest and f" Did you mean {_shown(names[bearers[nearest][0]])}?"
            fault = f"names no {noun}.{guess}"
        lines.append(f"{_shown(typed[at])}{where} {fault}")
    lines += [f"There are {len(faults) - _SHOWN:,} more."] * (len(faults) > _SHOWN)
    raise ValueError("\n  ".join([f"{subject} has names that cannot be matched:", *lines]))


def find_in_cells(
    argument: str, table: pd.DataFrame, names: Sequence[Any], noun: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions of each typed name's column, of its row, and of itself in ``names``."""
    entries = [
        (place, row, typed)
        for place, (_, column) in enumerate(table.items())
        for row, cell in enumerate(split_cells(column, names))
        for typed in cell
    ]
    columns, rows = (np.array([entry[at] for entry in entries], np.int64) for at in (0, 1))
    places = list(zip(table.columns[columns].tolist(), table.index[rows].tolist(), strict=True))
    return columns, rows, find_names(argument, [x[2] for x in entries], names, noun, places)


def typed_in(table: pd.DataFrame, columns: Collection[Any]) -> list[Any]:
    """Return all that might be a name in these columns: whole cells, and their parts."""
    whole = [cell for name in columns for cell in table[name] if isinstance(cell, str)]
    return whole + [part for name in columns for cell in split_cells(table[name]) for part in cell]


def naming_columns(table: pd.DataFrame, names: Collection[Any]) -> tuple[Any, ...] | None:
    """Return the columns by which ``names`` call rows, where no column stands for the index.

    That is whichever holds most of the names: the index, a column, or two neighbouring columns
    together, such as a given name and a surname. An index that only counts comes last. Returns
    None if none holds any.
    """
    typed, others = set(map(name_key, names)) - {""}, list(table)
    texts = [name for name in others if table[name].dtype.kind == "O"]
    candidates: list[tuple[Any, ...]] = [(name,) for name in others]
    candidates += [x for pair in itertools.pairwise(texts) for x in (pair, pair[::-1])]
    counts_rows = table.index.dtype.kind in "iu" and table.index.name is None
    candidates.insert(len(candidates) if counts_rows else 0, ())

    def merit(columns: tuple[Any, ...]) -> tuple[bool, int]:
        keys = set(map(name_key, row_names(table, columns))) - {""}
        return 2 * len(keys) > len(table) and bool(keys & typed), len(keys & typed)

    best = max(candidates, key=merit)
    return () if not typed else best if merit(best)[0] else None


def row_names(table: pd.DataFrame, columns: tuple[Any, ...]) -> list[Any]:
    """Return each row's name, from the columns that :func:`naming_columns` chose."""
    if len(columns) < 2:
        return (table[columns[0]] if columns else table.index).tolist()
    parts = zip(*(table[name].tolist() for name in columns), strict=True)
    return [" ".join(str(part).strip() for part in row if key_text(part)) for row in parts]


def _nearest(typed: str, keys: Collection[str]) -> str:
    """Favour a name of which the typed one is a part, and one that begins in the same way."""
    from rapidfuzz import distance, fuzz

    def nearness(key: str) -> float:
        return fuzz.WRatio(typed, key) / 100 + distance.JaroWinkler.similarity(typed, key)

    return max(keys, key=nearness, default="")


def _shown(name: Any) -> str:
    return repr(name[:_LONGEST] if isinstance(name, str) else name)
