"""One column as numbers, dates or the levels of a category."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_microcluster.tables._cells import fold, is_absent, is_surname, read_cells
from pymc_microcluster.tables._dates import month_comes_first, spell_dates
from pymc_microcluster.tables._numbers import decimal_mark, read_quantities, spell_number

_EPOCH, _DAY = datetime(1970, 1, 1), timedelta(days=1)
_FULL_STOP = re.compile(r"(?<=\w)\.$")


class Notation(NamedTuple):
    """How a column writes its numbers or dates. None stands where its cells do not tell.

    ``unclear`` is a number such as 1,234 that was read with a decimal point for want of a sign.
    """

    decimal: str | None = None
    unit: str = ""
    month_first: bool | None = None
    unclear: str = ""

    def remarks(self) -> list[str]:
        """Say what is worth telling the user."""
        said = {"decimal comma": self.decimal == ",", f"in {self.unit}": self.unit}
        return [text for text, true in (said | {"month first": self.month_first}).items() if true]


class Values(NamedTuple):
    """A column as floats.

    Attributes
    ----------
    numbers
        ``(n,)`` values, with NaN for a cell that is missing or unreadable.
    unreadable
        ``(n,)`` booleans: the cell is filled in, but not with a value of this kind.
    notation
        What the cells have shown, which also serves to read later rows.
    """

    numbers: np.ndarray
    unreadable: np.ndarray
    notation: Notation

    def readable_share(self) -> float:
        """Return the share of the filled cells that could be read."""
        readable = int(np.count_nonzero(~np.isnan(self.numbers)))
        return readable / max(readable + int(self.unreadable.sum()), 1)


def read_numbers(column: pd.Series, notation: Notation | None = None) -> Values:
    """Read a column as numbers. They may have a unit, if it is the same in every cell."""
    notation = notation or Notation()
    if column.dtype.kind == "m":
        column, notation = column / _DAY, Notation(unit="days")
    if types.is_numeric_dtype(column) and column.dtype.kind != "c":
        numbers = column.to_numpy(float, na_value=np.nan)
        return Values(numbers, np.zeros(len(column), bool), notation)
    cells = read_cells(column)
    # A cell that holds a real number has no notation, which could be misread or mislead.
    real = [
        isinstance(cell, int | float | np.integer | np.floating | np.bool_)
        for cell in cells.written
    ]
    texts = ["" if known else text for known, text in zip(real, cells.texts, strict=True)]
    values, units, decimal, unclear = read_quantities(texts, notation.decimal)
    unit = notation.unit or next(iter(Counter(filter(None, units)).most_common(1)), ("",))[0]
    for position, cell in enumerate(cells.written):
        if real[position]:
            values[position] = float(cell)
        elif units[position] not in ("", unit):
            values[position] = np.nan
    unreadable = cells.by_row(np.isnan(values) & cells.filled(), False)
    return Values(cells.by_row(values, np.nan), unreadable, Notation(decimal, unit, None, unclear))


def read_days(column: pd.Series, notation: Notation | None = None) -> Values:
    """Read a column of dates as days since 1970."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        days = (pd.to_datetime(column, utc=True).dt.tz_localize(None) - _EPOCH) / _DAY
        numbers = days.to_numpy(float, na_value=np.nan)
        return Values(numbers, np.zeros(len(column), bool), Notation(month_first=False))
    cells = read_cells(column)
    month_first = month_comes_first(cells.texts, notation.month_first if notation else None)
    days = [_days(spelled) for spelled in spell_dates(cells.texts, bool(month_first))]
    unreadable = cells.by_row(np.isnan(days) & cells.filled(), False)
    return Values(cells.by_row(days, np.nan), unreadable, Notation(month_first=month_first))


def as_dates(days: np.ndarray) -> np.ndarray:
    """Turn days since 1970 back into dates and times, to the second."""
    return np.round(days * _DAY.total_seconds()).astype("datetime64[s]")


def read_levels(column: pd.Series, listed: Iterable[Any] = ()) -> pd.Categorical:
    """Read a column as a category, whose levels are named as they are first written.

    Cells that differ in case, accents, spacing or the spelling of a number are one level. The
    levels begin with ``listed``, which count even if no row has them or they look like "n/a".
    """
    cells, listed = read_cells(column), list(listed)
    keys = level_keys([*listed, *cells.written])
    # "None" is a common answer to a question, and where "+" is a level, so is "-".
    meant = {"none", *keys[: len(listed)], *(["-"] if "+" in keys else [])} - {""}
    own = [
        key if key in meant or not is_absent(key) or is_surname(cell) else ""
        for key, cell in zip(keys[len(listed) :], cells.written, strict=True)
    ]
    found = sorted(zip(own, cells.written, strict=True), key=lambda pair: pair[0])
    levels: dict[str, Any] = {}
    for key, cell in [*zip(keys, listed, strict=False), *found]:
        if key:
            levels.setdefault(key, cell.strip() if isinstance(cell, str) else cell)
    position = {key: code for code, key in enumerate(levels)}
    codes = cells.by_row([position.get(key, -1) for key in own], -1)
    names = pd.Index(list(levels.values()), tupleize_cols=False)
    return pd.Categorical.from_codes(codes, names if names.is_unique else names.map(repr))


def level_keys(cells: Iterable[Any]) -> list[str]:
    """Return what all spellings of a level share: 3, 3.0 and " 3" agree, as do Yes and yes."""
    texts = [fold(str(cell)) for cell in cells]
    decimal = decimal_mark(texts)
    return [spell_number(text, decimal) or _FULL_STOP.sub("", text) for text in texts]


def _days(spelled: str) -> float:
    try:
        return (datetime.fromisoformat(f"{spelled[:8]}T{spelled[8:] or '00'}") - _EPOCH) / _DAY
    except ValueError:
        return np.nan
