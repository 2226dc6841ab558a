"""One column as codes that are equal wherever cells differ only in how they were typed.

Records are compared by these codes. Punctuation is dropped too, and no cell is ever refused.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.tables._cells import ABSENT, CodedColumn, is_surname, read_cells
from pymc_microcluster.tables._dates import read_dates
from pymc_microcluster.tables._numbers import INTEGER, decimal_mark, spell_number

#: A column holds numbers when this share of its cells do; the others are typing errors.
_MOSTLY = 0.9
_YEAR_LAST = re.compile(r"(\S\S)[/.-](\S\S)[/.-](\S{4})")

#: From distinct texts and their shares of a column, to its form and each text's date or number.
Speller = Callable[[list[str], np.ndarray], tuple[str, list[str]]]


class Column(NamedTuple):
    """A cleaned column.

    Attributes
    ----------
    codes
        ``(n,)`` positions in ``values``, or -1 for a missing cell.
    values
        The distinct cleaned values, sorted, so that row order leaves no trace in the codes.
    form
        ``"date"``, ``"number"``, ``"word"``, or ``"words"`` where most cells held a space.
    phrases
        For each value, one way in which it was written, with its spaces and punctuation.
    """

    codes: np.ndarray
    values: np.ndarray
    form: str
    phrases: np.ndarray

    def take(self, rows: np.ndarray) -> "Column":
        """Return some of the cells, with all the values."""
        return self._replace(codes=self.codes[rows])

    def counts(self) -> np.ndarray:
        """Return how many cells hold each value."""
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def lengths(self) -> np.ndarray:
        """Return the number of characters in each value."""
        return np.fromiter(map(len, self.values), np.int64, len(self.values))

    def cells(self) -> np.ndarray:
        """Return each row's value, with an empty string for a missing one."""
        return np.append(self.values, "")[self.codes]


def clean_column(column: pd.Series | CodedColumn, spell: Speller | None = None) -> Column:
    """Give the same code to cells that differ only in how they were written."""
    codes, cells, texts, counts = read_cells(column)
    names = {at: x for at, x in enumerate(texts) if x in ABSENT and is_surname(cells[at])}
    texts = ["" if text in ABSENT else text for text in texts]
    plain = [letters(text) for text in texts]
    shares = counts * np.array(list(map(bool, plain)), dtype=bool)
    form, values = (spell or _guess_form)(texts, shares / max(shares.sum(), 1))
    values = _with_mistyped_dates(texts, values) if form == "date" else values
    for place, name in names.items() if form.startswith("word") else ():
        texts[place] = plain[place] = name
    cleaned = [value or other for value, other in zip(values, plain, strict=True)]
    written = np.array(texts, dtype=object)
    return recode(Column(codes, written, form, written), cleaned)


def _with_mistyped_dates(texts: list[str], dates: list[str]) -> list[str]:
    """Put the parts of a cell such as 12/o8/1956 in the order of the others, to resemble them."""
    found = [_YEAR_LAST.fullmatch(text) for text in texts]
    pairs = list(zip(found, dates, strict=True))
    votes = sum((date[4:6] == x[1]) - (date[4:6] == x[2]) for x, date in pairs if x and date)
    order = (3, 1, 2) if votes > 0 else (3, 2, 1)
    return [date or ("".join(x.group(*order)) if x and votes else "") for x, date in pairs]


def _guess_form(texts: list[str], shares: np.ndarray) -> tuple[str, list[str]]:
    if (values := read_dates(texts, shares)) is not None:
        return "date", values
    if (values := _read_numbers(texts, shares)) is not None:
        return "number", values
    is_spaced = shares @ np.array([" " in text for text in texts]) > 0.5
    return "words" if is_spaced else "word", [""] * len(texts)


def recode(column: Column, values: Sequence[str] | np.ndarray) -> Column:
    """Replace each of a column's values, merging those that become equal."""
    merged = column_from(values, column.form)
    phrases = [""] * (len(merged.values) + 1)
    for code, phrase in zip(merged.codes.tolist(), column.phrases, strict=True):
        phrases[code] = max(phrases[code], phrase)
    codes = np.append(merged.codes, np.int32(-1))[column.codes]
    return merged._replace(codes=codes, phrases=np.array(phrases[:-1], dtype=object))


def column_from(cells: Sequence[str] | np.ndarray, form: str) -> Column:
    """Code cleaned cells, among which an empty string is missing."""
    values = sorted(set(cells) - {""})
    position = {"": -1, **{value: code for code, value in enumerate(values)}}
    codes = np.fromiter(map(position.__getitem__, cells), np.int32, len(cells))
    distinct = np.array(values, dtype=object)
    return Column(codes, distinct, form, distinct)


class _LettersOnly(dict[int, str]):
    """A table for ``str.translate`` that keeps the letters, marks and digits of any script."""

    def __missing__(self, point: int) -> str:
        self[point] = chr(point) if unicodedata.category(chr(point))[0] in "LMN" else ""
        return self[point]


_LETTERS_ONLY = _LettersOnly()


def letters(text: str) -> str:
    """Remove spaces and punctuation, and the zeros that reading a cell as a number would lose."""
    if text.isalpha():
        return text
    if whole := INTEGER.fullmatch(text):
        return whole[2]
    kept = text.translate(_LETTERS_ONLY)
    if kept.isdigit():
        return kept.lstrip("0") or "0"
    # In a grade or a blood group the sign is half of the value.
    return kept + text[-1] if 0 < len(kept) <= 2 and text[-1] in "+-" else kept


def _read_numbers(texts: list[str], shares: np.ndarray) -> list[str] | None:
    """Spell each number one way and other cells as empty; None if too few are numbers."""
    decimal, numbers, others = decimal_mark(texts), [], 0.0
    for text, share in zip(texts, shares.tolist(), strict=True):
        numbers.append(spell_number(text, decimal))
        others += 0.0 if numbers[-1] else share
        if others > 1.01 - _MOSTLY:
            return None
    return numbers if shares @ np.array(list(map(bool, numbers))) >= _MOSTLY else None
