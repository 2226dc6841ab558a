"""Cleaning later rows as the rows of a fitted table were cleaned.

Whatever was decided from the whole table, such as the order of day and month or the placeholders,
is kept as the arguments of a reader. So a few rows are read alike, and quickly.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._cleaning import (
    Column,
    clean_column,
    column_from,
)
from pymc_microcluster.tables._dates import month_comes_first, spell_dates
from pymc_microcluster.tables._numbers import decimal_mark, spell_number

#: Makes one cleaned column from a table that has all the columns of the fitted one.
Reader = Callable[[pd.DataFrame], Column]
#: One further step of cleaning.
Rule = Callable[[Column], Column]

#: The notation of dates and numbers is read off about so many of a column's values.
_EXAMPLES = 2000


def read_nothing(table: pd.DataFrame) -> Column:
    """Return a column of missing cells."""
    return column_from([""] * len(table), "word")


def reader_like(name: Hashable, column: Column) -> Reader:
    """Return the reader that does to column ``name`` what ``clean_column`` did to ``column``."""
    some = slice(None, None, len(column.values) // _EXAMPLES + 1)
    examples = column.phrases[some].tolist(), column.values[some].tolist()
    spell = functools.partial(_spell_like, column.form, *examples)
    return reader_of(name, functools.partial(clean_column, spell=spell))


def reader_of(name: Hashable, clean: Callable[[pd.Series], Column]) -> Reader:
    """Return the reader that cleans column ``name`` in a way that depends on no other cells."""
    return functools.partial(_clean_with, name, clean)


def combined(rule: Callable[..., Column], *readers: Reader) -> Reader:
    """Return the reader that gives ``rule`` the columns of other readers."""
    return functools.partial(_combine, rule, readers)


def find_values(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where the sorted ``values`` hold each of the ``wanted`` ones, or -1."""
    if not len(values):
        return np.full(len(wanted), -1)
    at = np.minimum(np.searchsorted(values, wanted), len(values) - 1)
    return np.where(values[at] == wanted, at, -1)


def _clean_with(
    name: Hashable, clean: Callable[[pd.Series], Column], table: pd.DataFrame
) -> Column:
    return clean(table[name])


def _combine(rule: Callable[..., Column], readers: Sequence[Reader], table: pd.DataFrame) -> Column:
    return rule(*(reader(table) for reader in readers))


def _spell_like(
    form: str, phrases: list[str], values: list[str], texts: list[str], shares: np.ndarray
) -> tuple[str, list[str]]:
    """Read cells that could mean two dates, or two numbers, as the examples were read."""
    if form == "date":
        by_day, by_month = (
            sum(map(str.__eq__, spell_dates(phrases, first), values)) for first in (False, True)
        )
        first = by_month > by_day if by_month != by_day else bool(month_comes_first(texts))
        return form, spell_dates(texts, first)
    if form == "number":
        decimal = decimal_mark(texts) or decimal_mark(phrases)
        return form, [spell_number(text, decimal) for text in texts]
    return form, [""] * len(texts)
