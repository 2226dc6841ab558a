"""Reading a user's table into scaled numbers and category codes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.tables._arrow import is_frame
from pymc_microcluster.tables._columns import (
    Fields,
    Reading,
    blank_rows,
    choose_readings,
    describe_columns,
    guess_kind,
    read_parts,
)
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.tables._values import level_keys
from pymc_microcluster.tables.files._read import is_path
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.groups._globe import check_degrees, find_view, project


class Roster(NamedTuple):
    """The user's table, and how it was read.

    Attributes
    ----------
    table
        The table as it was given, with every row and column.
    seated
        ``(len(table),)`` booleans, false for the blank rows, which join no group.
    frame
        The seated rows and the columns that are not left out, each float64 or categorical. Dates
        are days since 1970. A list of options is there as its reading's ``parts``.
    readings
        For each column of ``table``, its kind and the reason for it.
    """

    table: pd.DataFrame
    seated: np.ndarray
    frame: pd.DataFrame
    readings: dict[Any, Reading]

    def on_all_rows(self, values: pd.Series) -> pd.Series:
        """Put a Series of the seated rows on the table's index, with blank rows missing."""
        if self.seated.all():
            return values
        values = values.astype("Int64") if values.dtype.kind in "iu" else values
        positions = np.where(self.seated, np.cumsum(self.seated) - 1, -1)
        taken = values.array.take(positions, allow_fill=True)
        return pd.Series(taken, self.table.index, name=values.name)

    def describe(self) -> pd.DataFrame:
        """Return a row for each column: its kind, distinct values, missing share and a note."""
        return describe_columns(self.readings, self.frame)


class Encoding(NamedTuple):
    """How the columns that vary become a model's data; new rows are read the same way.

    With a ``view``, the last two numeric columns are a latitude and a longitude, which become the
    axes of that view.
    """

    readings: dict[Any, Reading]
    numeric: list[Any]
    centre: np.ndarray
    scale: np.ndarray
    levels: dict[Any, pd.Index]
    view: np.ndarray | None = None

    @property
    def axes(self) -> list[Any]:
        """The names of the encoded numbers."""
        if self.view is None:
            return self.numeric
        return [*self.numeric[:-2], *["east", "north", "up"][: len(self.view)]]

    def weights(self, importance: Mapping[Any, float]) -> np.ndarray:
        """Return the importance of each of ``columns``."""
        given = {
            x: importance.get(name, 1.0) for name, r in self.readings.items() for x in r.parts(name)
        }
        return np.array([given[name] for name in self.columns])

    @property
    def columns(self) -> list[Any]:
        """The columns that are encoded."""
        return [*self.numeric, *self.levels]

    @property
    def sources(self) -> list[Any]:
        """The columns of the user's table from which those come."""
        encoded = set(self.columns)
        return [name for name, x in self.readings.items() if encoded.intersection(x.parts(name))]

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return scaled numbers with NaN for missing, and codes with -1, of a typed frame."""
        numbers = (_numbers(frame[self.numeric], self.view) - self.centre) / self.scale
        codes = np.empty((len(frame), len(self.levels)), np.int64)
        for position, (name, levels) in enumerate(self.levels.items()):
            cells = frame[name].array.remove_unused_categories()
            found = _find_levels(cells.categories.astype(object), levels)
            codes[:, position] = np.append(found, -1)[cells.codes]
            if unknown := [repr(level) for level in cells.categories[found < 0]]:
                warn(
                    f"No member of any group has {name_some('value', unknown)} in column "
                    f"{name!r}, so it counts as missing.",
                )
        return numbers, codes

    def new_table(self, rows: Any) -> pd.DataFrame:
        """Return new rows as they were given, under the names of the original columns."""
        columns = list(self.readings)
        if isinstance(rows, pd.Series) and set(self.sources) <= set(rows.index):
            rows = rows.to_frame().T if len(columns) > 1 else rows
        table = as_table("new_rows", rows)
        if isinstance(rows, dict) or is_frame(rows) or is_path(rows):
            return table
        if table.shape[1] != len(columns):
            raise ValueError(
                f"new_rows has {table.shape[1]} columns, but the data had {len(columns)}. "
                "Give a table with the same columns, even for a single row."
            )
        return table.set_axis(columns, axis=1)

    def read_new(self, rows: Any) -> pd.DataFrame:
        """Return new rows as a typed frame with the columns that the model uses."""
        table, used = self.new_table(rows), self.sources
        if absent := [repr(name) for name in used if name not in table]:
            raise ValueError(f"new_rows lacks {name_some('column', absent)}. Use NaN if unknown.")
        typed: dict[Any, Any] = {}
        for name in used:
            typed |= read_parts(name, table[name], self.readings[name])[0]
        return pd.DataFrame(typed, table.index)


def read_roster(
    data: Any,
    fields: Fields = None,
    *,
    wanted: Collection[Any] = (),
    spent: Mapping[Any, str] | None = None,
    coordinates: Collection[Any] = (),
) -> Roster:
    """Decide how to read each column, and read it.

    ``wanted`` names columns that another argument asks for, which are never taken for ids.
    ``spent`` gives the use of each column that states a rule or a goal, which is left out unless it
    is asked for. ``coordinates`` are numbers, even if one is constant.
    """
    table = as_table("data", data)
    seated = ~blank_rows(table)
    rows = table if seated.all() else table[seated]
    if not seated.all():
        blank = name_some("row", table.index[~seated])
        warn(f"No group is given to the empty {blank} of data.")
    readings, typed = choose_readings(rows, fields, wanted=wanted), dict[Any, Any]()

    def read(names: list[Any]) -> None:
        for name in names:
            typed[name], reading = read_parts(name, rows[name], readings[name])
            parts = [pd.Series(part) for part in typed[name].values()]
            if name not in coordinates and not any(map(_varies, parts)):
                note = "constant" if any(part.notna().any() for part in parts) else "empty"
                doubt = f"Column {name!r} is {note}, so there is nothing to balance in it."
                reading = Reading("ignore", note, doubt=doubt if name in wanted else "")
            readings[name] = reading

    asked = [] if fields is None else list(fields) if is_list_like(fields) else [fields]
    for name, argument in (spent or {}).items():
        if name not in asked and name not in wanted:
            readings[name] = Reading("ignore", f"used for {argument}")
    readings |= dict.fromkeys(coordinates, Reading("number", "coordinates"))
    if overruled := [name for name in wanted if readings[name].kind == "ignore"]:
        readings |= choose_readings(rows[overruled], overruled)
    read([name for name, reading in readings.items() if reading.kind != "ignore"])
    if not spent and all(reading.kind == "ignore" for reading in readings.values()):
        # What only looks like a row number is a trait after all if there is no other.
        guessed = [name for name, reading in readings.items() if reading.doubt]
        guessed = [name for name in guessed if name not in wanted]
        readings |= {name: guess_kind(rows[name]) for name in guessed}
        read(guessed)
    for reading in readings.values():
        if reading.doubt:
            warn(reading.doubt)
    columns = {part: cells for name in table for part, cells in typed.get(name, {}).items()}
    return Roster(table, seated, pd.DataFrame(columns, rows.index), readings)


def check_traits(roster: Roster) -> None:
    """Raise if every column is left out."""
    frame = roster.frame
    if all(reading.kind == "ignore" for reading in roster.readings.values()):
        why = [f"{name!r} ({reading.note})" for name, reading in roster.readings.items()]
        raise ValueError(
            f"No column of data varies over its {len(frame)} rows and describes them, so there is "
            f"nothing to group by. Left out: {name_some('column', why)}. Use fields to include a "
            "column. For groups at random, draw from sample_assignment with a table of zeros."
        )


def find_encoding(
    roster: Roster, standardize: bool, columns: list[Any], coordinates: Sequence[Any] = ()
) -> Encoding:
    """Choose the centres, scales and levels of some of the columns that are in use."""
    frame, numeric, levels = roster.frame, [], {}
    for name in [*(name for name in columns if name not in coordinates), *coordinates]:
        reading = roster.readings[name]
        if reading.kind not in ("category", "list"):
            numeric.append(name)
            continue
        for part in reading.parts(name):
            if _varies(cells := frame[part].cat.remove_unused_categories()):
                levels[part] = cells.cat.categories.astype(object)
    view = find_view(frame[list(coordinates)].to_numpy(float)) if coordinates else None
    numbers = _numbers(frame[numeric], view)
    # Dividing first keeps the squares of very large and very small numbers in range.
    size = np.maximum(np.nanmax(np.abs(numbers), axis=0), np.finfo(float).tiny)
    centre, scale = (size * f(numbers / size, axis=0) for f in (np.nanmean, np.nanstd))
    if view is not None:
        # The axes share a unit, and together count as two columns.
        scale[-len(view) :] = max(np.sqrt((scale[-len(view) :] ** 2).sum() / 2), 1e-9)
    if numeric and not standardize:
        scale[:] = scale.max() * np.sqrt(np.mean((scale / scale.max()) ** 2))
    return Encoding(roster.readings, numeric, centre, scale, levels, view)


def _numbers(columns: pd.DataFrame, view: np.ndarray | None) -> np.ndarray:
    numbers = columns.to_numpy(float)
    if view is None:
        return numbers
    check_degrees(columns.iloc[:, -2:])
    return np.hstack([numbers[:, :-2], project(numbers[:, -2:], view)])


def _varies(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(column.nunique() > 1)
    # Values that differ only by rounding are constant, and must not be blown up to unit scale.
    return bool(column.max() - column.min() > 1e-14 * column.abs().max())


def _find_levels(given: pd.Index, levels: pd.Index) -> np.ndarray:
    """Return the position of each given value among the levels, however it is spelled, or -1."""
    found = levels.get_indexer(given)
    if (found >= 0).all():
        return found
    position = {key: code for code, key in enumerate(level_keys(levels))}
    return np.where(found >= 0, found, [position.get(key, -1) for key in level_keys(given)])
