"""Cleaning each column on its own, and deciding how to compare it."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
from pymc_microcluster.linkage.sampling._sites import Held, Site
from pymc_microcluster.tables._frames import CodedColumn

KINDS = ("category", "code", "date", "list", "name", "number", "text", "ignore")
#: So many of the most varied columns tell whether the rows with a placeholder differ.
_WITNESSES = 4


class Field(NamedTuple):
    """A cleaned column, its comparison, a remark for the user, and what :func:`role_of` found."""

    column: Column
    kind: str
    note: str = ""
    role: str = ""
    #: Cleans later rows as ``column`` was cleaned.
    reader: Reader = read_nothing

    def cleaned(self, column: Column, rule: Rule | None) -> "Field":
        """Return the field with the ``column`` that ``rule`` has made of its own."""
        return self._replace(column=column, reader=combined(rule, self.reader)) if rule else self

    def remark(self, text: str) -> "Field":
        """Return the field with one more remark."""
        return self._replace(note=f"{self.note}; {text}" if self.note else text)


class FieldSummary(NamedTuple):
    """A :class:`Field` that a site holds, and the little that is known of it everywhere."""

    held: Held
    kind: str
    note: str
    role: str
    form: str
    n_rows: int
    n_filled: int
    n_values: int
    #: How often two rows that both have a cell agree on it.
    chance: float
    #: Some of the values, as they were written.
    phrases: list[str]


Summaries = dict[Hashable, FieldSummary]


def summarise(site: Site, fields: Mapping[Hashable, Held]) -> Summaries:
    """Fetch the summary of each field."""
    found = zip(fields.items(), site.run_each(_summary, fields.values()), strict=True)
    return {name: summary._replace(held=held) for (name, held), summary in found}


def _summary(field: Field) -> FieldSummary:
    column, counts = field.column, field.column.counts().astype(float)
    chance = float(counts @ (counts - 1) / max(counts.sum() * (counts.sum() - 1), 1))
    sizes = len(column.codes), int(counts.sum()), len(counts)
    names = field.kind, field.note, field.role, column.form
    return FieldSummary(None, *names, *sizes, chance, sample_phrases(column))


def codes_of(field: Field) -> np.ndarray:
    """Return a field's codes, for a task that needs several columns but none of their text."""
    return field.column.codes


def hash_values(values: np.ndarray) -> np.ndarray:
    """Return 64 bits for each value, by which a task can tell what two columns have in common."""
    return pd.util.hash_array(values, categorize=False)


def read_fields(
    site: Site, table: Any, chosen: Mapping[Hashable, str], *, plain: bool = False
) -> Summaries:
    """Clean each column and give it a kind, unless ``chosen`` names one.

    With ``plain``, lists, phone numbers and placeholders are read like any other cell.
    """
    read = functools.partial(read_field, plain=plain)
    names = [name for name in table.columns if chosen.get(name) != "ignore"]
    fields = summarise(site, {x: site.submit(read, x, table[x], chosen.get(x)) for x in names})
    if plain:
        return fields
    varied = sorted((f for f in fields.values() if f.kind != "ignore"), key=lambda f: -f.n_values)
    witnesses = [site.submit(codes_of, field.held) for field in varied[:_WITNESSES]]
    emptied = {
        name: site.submit(_without_placeholders, field.held, *witnesses)
        for name, field in fields.items()
        if field.kind not in ("category", "ignore")
    }
    return fields | summarise(site, emptied)


def _without_placeholders(field: Field, *witnesses: np.ndarray) -> Field:
    column, found = field.column, find_placeholders(field.column, witnesses)
    if not 0 < len(found) < len(column.values) - 1:
        return field
    rule = functools.partial(without_values, values=column.values[found].tolist())
    listed = " and ".join(map(repr, column.phrases[found]))
    return field.cleaned(rule(column), rule).remark(f"{listed} taken as missing")


def read_field(
    name: Hashable, cells: pd.Series | CodedColumn, kind: str | None, *, plain: bool = False
) -> Field:
    """Clean one column, and guess its kind if that is None."""
    is_list = kind == "list" or (kind is None and not plain and holds_lists(cells))
    column = read_lists(cells) if is_list else clean_column(cells)
    role = role_of(name, column)
    if kind is not None:
        _check_kind(name, kind, column)
    reader = reader_of(name, read_lists) if is_list else reader_like(name, column)
    field = Field(column, "ignore", reader=reader)
    if role == "phone" and not (plain or is_list):
        field = field.cleaned(*without_dialling_prefixes(column))
    column = field.column
    if len(column.values) < 2:
        return field._replace(note="constant" if len(column.values) else "empty")
    if kind is not None:
        return field._replace(kind=kind, note="as asked", role=role)
    if is_list:
        return field._replace(kind="list", role=role)
    if _numbers_the_rows(column):
        return field._replace(note="identifies rows")
    return field._replace(kind=guess_kind(column), role=role)


def _check_kind(name: Hashable, kind: str, column: Column) -> None:
    if kind in ("date", "number") and len(column.values) and column.form != kind:
        # Dates such as 19670103 are numbers too.
        if kind == "number" and column.form == "date":
            return
        raise ValueError(
            f"fields calls {name!r} a {kind}, but too few of its cells can be read as one. "
            f"Convert it with pandas.to_{'datetime' if kind == 'date' else 'numeric'}, or call it "
            f"a 'code'."
        )


def guess_kind(column: Column) -> str:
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
    without = str.maketrans("", "", "0123456789")
    return np.array([len(value) - len(value.translate(without)) for value in column.values])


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
