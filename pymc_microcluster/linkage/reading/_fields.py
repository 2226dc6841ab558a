"""Cleaning each column on its own, and deciding how to compare it."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call_each
from pymc_microcluster.linkage.reading._cleaning import Column, clean_column
from pymc_microcluster.linkage.reading._headers import role_of, sample_phrases
from pymc_microcluster.linkage.reading._readers import (
    Reader,
    Rule,
    combined,
    read_nothing,
    reader_like,
    reader_of,
)
from pymc_microcluster.linkage.reading._special_cells import (
    find_placeholders,
    holds_lists,
    read_lists,
    without_dialling_prefixes,
    without_values,
)
from pymc_microcluster.tables._cells import CodedColumn

KINDS = ("category", "code", "date", "list", "name", "number", "text", "ignore")
#: So many of the most varied columns tell whether the rows with a placeholder differ.
_WITNESSES = 4


class Field(NamedTuple):
    """A cleaned column, its comparison, a remark for the user, and what :func:`role_of` found.

    Only the functions that a ``StarMap`` calls may read ``column`` and ``reader``.
    """

    column: Column
    kind: str
    note: str = ""
    role: str = ""
    #: Cleans later rows as ``column`` was cleaned.
    reader: Reader = read_nothing

    @property
    def form(self) -> str:
        """The column's form."""
        return self.column.form

    @property
    def n_rows(self) -> int:
        """The number of cells."""
        return len(self.column.codes)

    @property
    def n_filled(self) -> int:
        """The number of cells that are not missing."""
        return int(np.count_nonzero(self.column.codes >= 0))

    @property
    def n_values(self) -> int:
        """The number of distinct values."""
        return len(self.column.values)

    @property
    def chance(self) -> float:
        """How often two rows that both have a cell agree on it."""
        counts = self.column.counts().astype(float)
        return float(counts @ (counts - 1) / max(counts.sum() * (counts.sum() - 1), 1))

    @property
    def phrases(self) -> list[str]:
        """Some of the values, as they were written."""
        return sample_phrases(self.column)

    def cleaned(self, column: Column, rule: Rule | None) -> "Field":
        """Return the field with the ``column`` that ``rule`` has made of its own."""
        return self._replace(column=column, reader=combined(rule, self.reader)) if rule else self

    def remark(self, text: str) -> "Field":
        """Return the field with one more remark."""
        return self._replace(note=f"{self.note}; {text}" if self.note else text)


NamedFields = dict[Hashable, Field]


def codes_of(field: Field) -> Codes:
    """Return a field's codes, for a call that needs several columns but none of their text."""
    return Codes(field.column.codes)


def hash_values(field: Field) -> Codes:
    """Return 64 bits for each value, by which a call can tell what two columns have in common."""
    return Codes(pd.util.hash_array(field.column.values, categorize=False))


def read_fields(starmap: StarMap, columns: Mapping[Hashable, tuple[Any, ...]]) -> NamedFields:
    """Clean each column, which comes as its name, its cells, and its kind or None for a guess."""
    fields = call_each(starmap, _read_field, columns)
    varied = sorted((f for f in fields.values() if f.kind != "ignore"), key=lambda f: -f.n_values)
    witnesses = list(starmap(codes_of, zip(varied[:_WITNESSES])))
    calls = {x: (f, *witnesses) for x, f in fields.items() if f.kind not in ("category", "ignore")}
    return fields | call_each(starmap, _without_placeholders, calls)


def _without_placeholders(field: Field, *witnesses: Codes) -> Field:
    column, found = field.column, find_placeholders(field.column, [x.codes for x in witnesses])
    if not 0 < len(found) < len(column.values) - 1:
        return field
    rule = functools.partial(without_values, values=column.values[found].tolist())
    listed = " and ".join(map(repr, column.phrases[found]))
    return field.cleaned(rule(column), rule).remark(f"{listed} taken as missing")


def _read_field(name: Hashable, cells: pd.Series | CodedColumn, kind: str | None) -> Field:
    is_list = kind == "list" or (kind is None and holds_lists(cells))
    field = clean_field(name, cells, kind, is_list=is_list)
    if field.role == "phone" and not is_list:
        field = field.cleaned(*without_dialling_prefixes(field.column))
    return with_kind(field, kind)


def clean_field(
    name: Hashable, cells: pd.Series | CodedColumn, kind: str | None, *, is_list: bool
) -> Field:
    """Clean one column and check that it suits ``kind``. Only a list gets its kind here."""
    column = read_lists(cells) if is_list else clean_column(cells)
    _check_kind(name, kind, column)
    reader = reader_of(name, read_lists) if is_list else reader_like(name, column)
    return Field(column, "list" if is_list else "", "", role_of(name, column), reader)


def with_kind(field: Field, kind: str | None) -> Field:
    """Give a cleaned field the ``kind`` that was asked for or a guess, or leave it out."""
    if field.n_values < 2:
        return field._replace(kind="ignore", note="constant" if field.n_values else "empty")
    if kind is not None:
        return field._replace(kind=kind, note="as asked")
    if not field.kind and _numbers_the_rows(field.column):
        return field._replace(kind="ignore", note="identifies rows")
    return field._replace(kind=field.kind or choose_comparison(field.column))


def _check_kind(name: Hashable, kind: str | None, column: Column) -> None:
    if kind in ("date", "number") and len(column.values) and column.form != kind:
        # Dates such as 19670103 are numbers too.
        if kind == "number" and column.form == "date":
            return
        raise ValueError(
            f"fields calls {name!r} a {kind}, but too few of its cells can be read as one. "
            f"Convert it with pandas.to_{'datetime' if kind == 'date' else 'numeric'}, or call it "
            f"a 'code'."
        )


def choose_comparison(column: Column) -> str:
    """Return the comparison that suits a column's values."""
    if column.form == "date":
        return "date"
    shares, lengths = column.counts() / np.sum(column.codes >= 0), column.lengths()
    if len(column.values) == 2 and shares.min() > 1 / len(column.codes):
        return "category"
    if shares @ (lengths == 1) >= 0.9:
        return "category"
    if column.form == "number":
        long_and_whole = (lengths >= 5) & np.array([value.isdigit() for value in column.values])
        return "code" if shares @ long_and_whole > 0.5 else "number"
    if len(column.values) <= min(20, np.sum(column.codes >= 0) / 20):
        return "category"
    if shares @ _digits(column) >= 0.5 * (shares @ lengths):
        return "code"
    return "text" if shares @ lengths >= 20 else "name"


def _digits(column: Column) -> np.ndarray:
    points = np.frombuffer("".join(column.values).encode("utf-32-le", "surrogatepass"), np.uint32)
    seen = np.append(0, np.cumsum((points >= ord("0")) & (points <= ord("9"))))
    return np.diff(seen[np.cumsum(column.lengths())], prepend=0)


def _numbers_the_rows(column: Column) -> bool:
    """Recognise a row id, which would count against every link or give away the row order."""
    present = column.codes[column.codes >= 0]
    distinct = len(column.values) == len(present)
    if column.form == "number" and all(value.isdigit() for value in column.values):
        numbers = column.values.astype(float)
        # Stacked files repeat their counters.
        counting = np.mean(np.diff(numbers[present]) == 1) > 0.8 and len(numbers) >= 10
        return counting or (distinct and (len(present) >= 10 or np.ptp(numbers) < len(present)))
    if column.form == "date":  # When each row was entered.
        return distinct and len(present) >= 10 and bool(np.mean(column.lengths() > 8) > 0.5)
    return distinct and column.form == "word" and bool(np.mean(_digits(column) > 0) >= 0.9)
