"""Cells that need more than cleaning: lists, phone numbers and placeholders."""

import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._cleaning import Column, column_from, letters, recode
from pymc_microcluster.linkage.reading._headers import PHONE
from pymc_microcluster.linkage.reading._readers import Rule
from pymc_microcluster.tables._cells import CodedColumn, as_series
from pymc_microcluster.tables._keys import key_text

#: Joins the members in the value of a list. No cleaned value holds it.
BETWEEN_MEMBERS = "|"
_LISTS = (list, tuple, set, frozenset, np.ndarray)
#: So many of a phone number's last digits are never part of a prefix, if it is that long.
_LOCAL_DIGITS = 9
#: Cleaned values that stand for no value wherever they are repeated.
_UNKNOWN = re.compile(
    r"unknown|notknown|notavailable|notprovided|notgiven|missing|tbd|unbekannt|keineangabe|inconnu"
    r"|desconocido|sconosciuto|desconhecido|onbekend|x{3,}|9{7,}|19000101|99991231|18991230"
)


def holds_lists(column: pd.Series | CodedColumn) -> bool:
    """Tell whether some of a column's first cells are lists, tuples, sets or arrays."""
    cells = as_series(column).dropna().iloc[:1000] if column.dtype == object else []
    return any(isinstance(cell, _LISTS) for cell in cells)


def read_lists(column: pd.Series | CodedColumn) -> Column:
    """Code each cell by its set of members. A text is split at commas, semicolons and bars."""
    values, cells = [], as_series(column)
    for cell in cells.astype(object).where(cells.notna(), "").tolist():
        members = cell if isinstance(cell, _LISTS) else re.split("[,;|]", str(cell))
        cleaned = {letters(key_text(member)) for member in members} - {""}
        values.append(BETWEEN_MEMBERS.join(sorted(cleaned)))
    return column_from(values, "words")


def without_dialling_prefixes(column: Column) -> tuple[Column, Rule | None]:
    """Keep the last digits of each phone number, without an extension, here and by the rule."""
    numbers = _phone_numbers(column)
    lengths = [len(number) for number in numbers if number and len(number) >= 6]
    if not lengths:
        return column, None
    rule = functools.partial(_last_digits, kept=min(_LOCAL_DIGITS, int(np.quantile(lengths, 0.2))))
    return rule(column, numbers), rule


def _phone_numbers(column: Column) -> list[str | None]:
    matches = (PHONE.fullmatch(phrase.removesuffix(".0")) for phrase in column.phrases)
    return [re.sub(r"\D", "", match["number"]).lstrip("0") if match else None for match in matches]


def _last_digits(column: Column, numbers: list[str | None] | None = None, *, kept: int) -> Column:
    pairs = zip(numbers or _phone_numbers(column), column.values, strict=True)
    local = recode(column, [value if number is None else number[-kept:] for number, value in pairs])
    return local._replace(phrases=local.values)


def find_placeholders(column: Column, witnesses: Sequence[np.ndarray]) -> list[int]:
    """Return the codes of the values that stand for none.

    Such a value is a known word, or far commoner than any other in a column of mostly rare values.
    Its rows must be varied in the codes of one of the ``witnesses``, or they might be one entity.
    """
    counts, found = column.counts(), []
    commonest = np.argsort(-counts, kind="stable")[:4]
    usual = counts[commonest[3]] if len(counts) > 3 else np.inf
    mostly_rare = len(counts) >= 0.3 * (counts.sum() - counts[commonest[:3]].sum())
    for value in commonest[:3].tolist():
        if counts[value] >= 3 and _UNKNOWN.fullmatch(column.values[value]):
            found.append(value)
        elif mostly_rare and counts[value] >= max(10 * usual, 0.02 * len(column.codes)):
            rows = column.codes == value
            if any(len(np.unique(w[rows])) >= 0.6 * counts[value] for w in witnesses):
                found.append(value)
    return found


def without_values(column: Column, values: Sequence[str]) -> Column:
    """Empty the cells that hold one of ``values``."""
    return recode(column, ["" if value in values else value for value in column.values])
