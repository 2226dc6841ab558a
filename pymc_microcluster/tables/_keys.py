"""Keys: cells that say which rows belong together, such as a family's name or a case number.

A key is text, so "1.1" and "1.10" differ, and so do "01" and "1". Only case, accents and spacing
make no difference. A cell that holds a real number is spelled as that number.
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.tables._cells import CodedColumn, fold, is_absent, is_surname, read_cells


def key_text(cell: Any) -> str:
    """Return what all spellings of a key share, which is "" for a missing one."""
    if type(cell) is not str:
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return ""
        if isinstance(cell, numbers.Number) and str(cell)[-1].isdigit() and "j" not in str(cell):
            whole = int(cell)  # type: ignore[call-overload]
            return str(whole if whole == cell else cell)
    text = fold(str(cell))
    return "" if is_absent(text) and not is_surname(cell) else text


def read_keys(column: pd.Series | CodedColumn) -> tuple[np.ndarray, list[str]]:
    """Return each row's position among the sorted keys, or -1 if it has none, and those keys."""
    cells = read_cells(column)
    texts = list(map(key_text, cells.written))
    keys = sorted(set(texts) - {""})
    position = {key: code for code, key in enumerate(keys)}
    return cells.by_row([position.get(text, -1) for text in texts], -1), keys
