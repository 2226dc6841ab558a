"""Giving the columns of a file their dtypes, without losing anything that they say."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_microcluster.tables._values import Notation, Values, read_numbers

#: Leading zeros, country codes, long ids and codes such as 12E3 would not survive as numbers.
_CODE = re.compile(r"^ *(?:[+-]?0\d|\+[\d ]{7}|-?\d{16,} *$|\d+[eE]\d+ *$)", re.MULTILINE)
#: In a whole column of one length, these are phone or account numbers.
_GROUPS = re.compile(r"\d{3}(?:[ .]\d{3}){2,}")
_NOT_PLAIN = re.compile(r"[^-\d.\n]", re.ASCII)
_OUTLINE = re.compile(r"\d+\.[1-9]\d*")
_SAMPLE = 200


def type_columns(
    cells: pd.DataFrame, separator: str | None, decimal: str | None, where: Callable[[int], str]
) -> tuple[pd.DataFrame, dict[str, Notation]]:
    """Return the table with numbers as numbers, and how each such column was written.

    ``cells`` holds objects, with None for an empty cell. ``where`` names a row for a message.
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
            found[name] = read_numbers(cells[name], Notation(decimal=next(iter(marks))))
        elif separator == ";" or ("," in unclear and separator != ","):
            row = cells[name].astype(str).str.contains(unclear, regex=False).to_numpy().argmax()
            raise ValueError(
                f"{unclear!r} in column {name!r} on {where(row)} could have a decimal mark or a "
                "thousands separator, and no other cell shows which. Set decimal to '.' or ','."
            )
    typed = {
        name: _narrow(found[name].numbers, column) if name in found else _other(column)
        for name, column in cells.items()
    }
    return pd.DataFrame(typed), {name: values.notation for name, values in found.items()}


def _numbers(column: pd.Series, decimal: str | None) -> Values | None:
    """Read a column as numbers, if every cell is one and none would lose its meaning."""
    filled = column.dropna()
    sample = filled.iloc[:_SAMPLE]
    if not len(filled) or types.infer_dtype(sample) == "boolean":
        return None
    first = read_numbers(sample, Notation(decimal))
    texts = [cell for cell in filled.tolist() if type(cell) is str]
    if first.unreadable.any() or _CODE.search(joined := "\n".join(texts)):
        return None
    if texts and len(set(map(len, texts))) == 1 and all(map(_GROUPS.fullmatch, texts)):
        return None
    if _is_outline(texts):
        return None
    if first.notation.decimal != "," and not _NOT_PLAIN.search(joined):
        if first.notation.decimal == "." or "." not in joined:
            try:
                numbers = column.to_numpy().astype(float)
                return Values(numbers, np.zeros(len(column), bool), first.notation)
            except (TypeError, ValueError):
                pass
    values = read_numbers(column, Notation(decimal))
    # A word after a number may be a unit, but also part of an address or of a class's name.
    worded = any(map(str.isalpha, values.notation.unit))
    return None if worded or values.readable_share() < 1 else values


def _is_outline(texts: list[str]) -> bool:
    """Recognise a numbering in which 1.10 follows 1.9, and is not 1.1."""
    if not all(map(_OUTLINE.fullmatch, texts)):
        return False
    distinct = set(texts)
    return any(text + "0" in distinct for text in distinct)


def _narrow(numbers: np.ndarray, column: pd.Series) -> pd.Series:
    """Make whole numbers integers, unless they were written as in 2.0."""
    series, known = pd.Series(numbers), numbers[~np.isnan(numbers)]
    if not (np.abs(known) < 2**53).all() or (known % 1).any():
        return series
    if re.search(r"[.,]0\d?\s*$", str(column.dropna().iloc[0])):
        return series
    return series.astype("int64" if len(known) == len(numbers) else "Int64")


def _other(column: pd.Series) -> pd.Series:
    kind = types.infer_dtype(column)
    if kind in ("date", "datetime"):
        try:
            return pd.to_datetime(column)
        except ValueError:  # Older versions of pandas only know the years 1677 to 2262.
            return column
    return column.astype("boolean") if kind == "boolean" else column.infer_objects()
