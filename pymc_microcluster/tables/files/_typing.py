"""Giving the columns of a file their dtypes, without losing anything that they say."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_microcluster.tables._cells import quoted
from pymc_microcluster.tables._values import Notation, Values, read_numbers
from pymc_microcluster.tables.files._source import arrow_text, is_arrow

#: Leading zeros, country codes, long ids and codes such as 12E3 would not survive as numbers.
_CODE = re.compile(r"^ *(?:[+-]?0\d|\+[\d ]{7}|-?\d{16,} *$|\d+[eE]\d+ *$)", re.MULTILINE)
#: In a whole column of one length, these are phone or account numbers.
_GROUPS = re.compile(r"\d{3}(?:[ .]\d{3}){2,}")
#: What needs no interpreting, by the decimal mark if that is known.
_WHOLE = r"-?(?:0|[1-9][0-9]{0,14})"
_PLAIN = {None: _WHOLE, ".": rf"{_WHOLE}(?:\.[0-9]+)?", ",": rf"{_WHOLE}(?:,[0-9]+)?"}
_OUTLINE = re.compile(r"\d+\.[1-9]\d*")
_SAMPLE = 200


def type_columns(
    cells: pd.DataFrame, separator: str | None, decimal: str | None, where: Callable[[int], str]
) -> tuple[pd.DataFrame, dict[str, Notation]]:
    """Return the table with numbers as numbers, and how each such column was written.

    ``cells`` are those of a ``Grid``. ``where`` names a row for a message.
    """
    numeric = {name: _numbers(column, decimal) for name, column in cells.items()}
    found = {name: values for name, values in numeric.items() if values is not None}
    marks = {values.notation.decimal for values in found.values()} - {None}
    for name, values in found.items():
        if not (unclear := values.notation.unclear):
            continue
        # The other columns tell. Failing that, those who write decimal commas neither put commas
        # between cells nor, as a rule, tabs between numbers with thousands points.
        if len(marks) == 1:
            found[name] = read_quickly(cells[name], next(iter(marks)))
        elif separator == ";" or ("," in unclear and separator != ","):
            row = next((at for at, cell in enumerate(cells[name]) if unclear in str(cell)), 0)
            raise ValueError(
                f"{unclear!r} in column {quoted(name)} on {where(row)} could have a decimal mark "
                "or a thousands separator, and no other cell shows which. "
                "Set decimal to '.' or ','."
            )
    typed = {
        name: _narrow(found[name].numbers, column) if name in found else _other(column)
        for name, column in cells.items()
    }
    return pd.DataFrame(typed, copy=False), {
        name: values.notation for name, values in found.items()
    }


def _numbers(column: pd.Series, decimal: str | None) -> Values | None:
    """Read a column as numbers, if every cell is one and none would lose its meaning."""
    sample = _sample(column)
    if not len(sample) or types.infer_dtype(sample) == "boolean":
        return None
    if (first := read_numbers(sample, Notation(decimal))).unreadable.any():
        return None
    texts = [cell for cell in sample if type(cell) is str]
    if _CODE.search("\n".join(texts)) or (texts and _is_numbering(texts, column)):
        return None
    values = _read_all(column, decimal, first.notation)
    # A word after a number may be a unit, but also part of an address or of a class's name.
    worded = any(map(str.isalpha, values.notation.unit))
    return None if worded or values.readable_share() < 1 else values


def read_quickly(column: pd.Series, decimal: str | None) -> Values:
    """Do what ``read_numbers`` does, except that codes are unreadable."""
    return _read_all(column, decimal, read_numbers(_sample(column), Notation(decimal)).notation)


def _read_all(column: pd.Series, decimal: str | None, sampled: Notation) -> Values:
    """Cast the cells that are plain in the notation of the sample, and interpret the others."""
    numbers, unreadable = _cast_plain(column, sampled.decimal), np.zeros(len(column), bool)
    others = np.flatnonzero(np.isnan(numbers) & column.notna().to_numpy())
    if not len(others):
        return Values(numbers, unreadable, sampled)
    cells = _objects(column.iloc[others])
    values = read_numbers(pd.concat([cells, _sample(column)]), Notation(decimal))
    if sampled.decimal and values.notation.decimal != sampled.decimal:
        return _read_all(column, decimal, Notation())
    is_code = [type(cell) is str and bool(_CODE.search(cell)) for cell in cells.tolist()]
    unreadable[others] = values.unreadable[: len(others)] | is_code
    numbers[others] = np.where(unreadable[others], np.nan, values.numbers[: len(others)])
    return Values(numbers, unreadable, values.notation)


def _cast_plain(column: pd.Series, mark: str | None) -> np.ndarray:
    if is_arrow(column):
        return arrow_text().cast_plain(column, mark)
    is_plain = re.compile(_PLAIN[mark]).fullmatch
    cells = [
        (x.replace(",", ".") if is_plain(x) else None)
        if type(x) is str
        else x
        if type(x) in (int, float)
        else None
        for x in column.tolist()
    ]
    return np.array(cells, object).astype(float)


def _sample(column: pd.Series) -> pd.Series:
    """Return the first filled cells."""
    start = column.iloc[: 10 * _SAMPLE].dropna()
    return _objects((start if len(start) >= _SAMPLE else column.dropna()).iloc[:_SAMPLE])


def _objects(column: pd.Series) -> pd.Series:
    return pd.Series(column.to_numpy(object, na_value=None), dtype=object)


def _is_numbering(sample: list[str], column: pd.Series) -> bool:
    """Recognise phone or account numbers, and an outline in which 1.10 follows 1.9."""
    for pattern in _GROUPS, _OUTLINE:
        if all(map(pattern.fullmatch, sample)):
            texts = {cell for cell in column.dropna().unique().tolist() if type(cell) is str}
            if not all(map(pattern.fullmatch, texts)):
                return False
            if pattern is _GROUPS:
                return len(set(map(len, texts))) == 1
            return any(text + "0" in texts for text in texts)
    return False


def _narrow(numbers: np.ndarray, column: pd.Series) -> pd.Series:
    """Make whole numbers integers, unless they were written as in 2.0."""
    is_known = ~np.isnan(numbers)
    known = numbers if is_known.all() else numbers[is_known]
    is_whole = (known == np.rint(known)).all() and np.abs(known).max() < 2**53
    if not is_whole or re.search(r"[.,]0\d?\s*$", str(_sample(column).iloc[0])):
        return pd.Series(numbers, copy=False)
    return pd.Series(numbers, copy=False).astype("int64" if is_known.all() else "Int64")


def _other(column: pd.Series) -> pd.Series:
    if is_arrow(column) and column.notna().any():
        text = pd.Series(["text"], dtype=object).infer_objects().dtype
        return _objects(column) if types.is_object_dtype(text) else column.astype(text)
    kind = types.infer_dtype(column := _objects(column))
    if kind in ("date", "datetime"):
        try:
            return pd.to_datetime(column)
        except ValueError:  # Older versions of pandas only know the years 1677 to 2262.
            return column
    return column.astype("boolean") if kind == "boolean" else column.infer_objects()
