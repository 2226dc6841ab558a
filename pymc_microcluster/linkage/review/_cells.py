"""Cells as a reviewer sees and writes them."""

import hashlib
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pymc_microcluster.tables._cells import fold, is_absent

#: A spreadsheet translates TRUE and FALSE into its own language when it saves a CSV file.
_VERDICTS = {
    **dict.fromkeys("yes y true 1 wahr vrai verdadero vero waar verdadeiro".split(), True),
    **dict.fromkeys("no n false 0 falsch faux falso onwaar".split(), False),
}


def with_cells(pairs: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Add each column of the table twice, as ``name_left`` and ``name_right``."""
    cells = [
        column.iloc[pairs[f"{side}_row"].to_numpy()].set_axis(pairs.index).rename(f"{name}_{side}")
        for name, column in table.items()
        for side in ("left", "right")
    ]
    return pd.concat([pairs, *cells], axis=1)


def cell_text(cell: Any) -> str:
    """Spell a cell, without the ``.0`` that a gap in its column gives a whole number."""
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return str(cell).strip().removesuffix(" 00:00:00")


def row_digest(cells: Iterable[Any]) -> str:
    """Digest a row's values in any order, alike whether pandas or ``read_table`` has read them."""
    texts = sorted(text.lstrip("0") for text in map(cell_text, cells) if not is_absent(fold(text)))
    return "v" + hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:12]


def read_verdict(cell: Any, place: str) -> bool | None:
    """Read yes or no; None if the pair was left out. An error starts with ``place``."""
    text = fold(cell_text(cell))
    if text not in _VERDICTS and text not in ("s", "skip") and not is_absent(text):
        raise ValueError(f"{place} says {text[:40]!r}. Write yes or no, or leave the cell empty.")
    return _VERDICTS.get(text)
