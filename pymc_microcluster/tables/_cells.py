"""The text of a cell, and which texts stand for no value. Every workflow reads cells this way."""

import json
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

#: What programs and people write for "no value", after :func:`fold`.
ABSENT = frozenset(["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "none", "null"])
#: What people put in a cell that they cannot fill in, and what a failed formula leaves.
PLACEHOLDERS = frozenset("- -- --- – — ? ?? . #div/0! #value! #ref! #num! #name?".split())
#: Spelled like this they are names, since no program writes "no value" so.
_SURNAMES = frozenset(["Na", "Nan", "NAN", "Null"])


class CodedColumn(NamedTuple):
    """A column whose row ``i`` holds ``cells.iloc[codes[i]]``, with cells in order of first use."""

    codes: np.ndarray
    cells: pd.Series

    @classmethod
    def of(cls, column: pd.Series) -> "CodedColumn":
        """Keep each distinct cell once, or every cell if some cannot be hashed."""
        try:
            codes = pd.factorize(column)[0]
        except TypeError:
            codes = np.arange(len(column))
        codes = pd.factorize(codes)[0].astype(np.int32)
        firsts = np.unique(codes, return_index=True)[1]
        return cls(codes, column.iloc[firsts].reset_index(drop=True))

    @property
    def dtype(self) -> Any:
        """The type of the cells."""
        return self.cells.dtype


def as_series(column: pd.Series | CodedColumn) -> pd.Series:
    """Return a column with a cell for each row."""
    return column.cells.iloc[column.codes] if isinstance(column, CodedColumn) else column


def factorize_cells(column: pd.Series | CodedColumn) -> tuple[Any, Any]:
    """Return ``pandas.factorize`` of a column, whatever its cells hold."""
    if isinstance(column, CodedColumn):
        codes, distinct = factorize_cells(column.cells)
        return codes[column.codes], distinct
    try:
        return pd.factorize(column)
    except TypeError:  # Lists and dictionaries cannot be hashed.
        return pd.factorize(column.map(str, na_action="ignore"))


def spell_column(name: Any, column: pd.Series | CodedColumn) -> bytes:
    """Return a column's name and cells as text, which is the same in any pandas version."""
    codes, distinct = factorize_cells(column)
    text = json.dumps([str(name), *map(str, distinct.tolist())])
    return text.encode() + codes.astype("<i8").tobytes()


class Cells(NamedTuple):
    """The distinct cells of a column.

    Attributes
    ----------
    codes
        ``(n,)`` positions among the distinct cells, or -1 where pandas sees a missing value.
    written
        The distinct cells as the table holds them.
    texts
        The same cells as text, after :func:`fold`.
    counts
        The number of rows that hold each.
    """

    codes: np.ndarray
    written: Any
    texts: list[str]
    counts: np.ndarray

    def by_row(self, values: Any, missing: Any) -> np.ndarray:
        """Spread one value for each distinct cell over the rows."""
        return np.append(values, [missing])[self.codes].astype(type(missing))

    def filled(self) -> np.ndarray:
        """Tell which of the distinct cells hold a value."""
        return np.array([not is_absent(text) for text in self.texts], dtype=bool)


def read_cells(column: pd.Series | CodedColumn) -> Cells:
    """Turn each distinct cell into text, so that 1967, 1967.0 and "1967" take the same path."""
    codes, written = factorize_cells(column)
    # NumPy spells a float32 with its own precision, while pandas would widen it first.
    if np.asarray(written[:1]).dtype.kind == "f":
        written = np.asarray(written)
    texts = [fold(text) for text in written.astype(str).tolist()]
    return Cells(codes, written, texts, np.bincount(codes + 1, minlength=len(texts) + 1)[1:])


def is_absent(text: str) -> bool:
    """Tell whether a folded text stands for no value."""
    return text in ABSENT or text in PLACEHOLDERS


def quoted(cell: Any) -> str:
    """Spell a cell for a message, which shows only the beginning of a long one."""
    text = repr(cell[:100] if isinstance(cell, str) else cell)
    return text if len(text) <= 70 else f"{text[:60]}..." + "'" * text.startswith("'")


def is_surname(cell: Any) -> bool:
    """Tell whether a cell that :func:`is_absent` would take for missing is written as a name."""
    return isinstance(cell, str) and cell.strip() in _SURNAMES


class _Folding(dict[int, str]):
    """A table for ``str.translate`` that drops accents and invisible characters."""

    def __missing__(self, point: int) -> str:
        character = chr(point)
        category = unicodedata.category(character)
        # Only this block holds accents. The marks of Indic scripts, Thai or kana spell the word.
        if 0x300 <= point <= 0x36F or category in ("Cf", "Cs"):
            self[point] = ""
        elif category == "Nd":
            self[point] = str(unicodedata.decimal(character))
        else:
            self[point] = {"ı": "i", "−": "-", "’": "'"}.get(character, character)
        return self[point]


_FOLDING = _Folding()


def fold(text: str) -> str:
    """Remove differences of case, accents, Unicode form and spacing."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
        text = unicodedata.normalize("NFC", text.translate(_FOLDING))
    return " ".join(text.lower().split())
