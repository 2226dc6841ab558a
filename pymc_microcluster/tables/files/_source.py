"""What every reader of files shares: the grid that it returns, and the checks before it starts."""

import importlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._memory import available_bytes, format_bytes

#: The memory that one cell takes while a file is read, beside its characters.
BYTES_PER_CELL = 100


class Grid(NamedTuple):
    """Every cell of a file, before anything is known about its header.

    Attributes
    ----------
    cells
        ``(rows, columns)`` objects or Arrow's texts, which are missing where a cell is empty.
    lines
        ``(rows,)``: the line on which each row starts, counted from 1.
    widths
        ``(rows,)``: the number of cells that the file gives for each row.
    separator
        The character between cells, or None for a workbook.
    notes
        What was guessed or passed over on the way.
    """

    cells: pd.DataFrame
    lines: np.ndarray
    widths: np.ndarray
    separator: str | None
    notes: list[str]

    def where(self, row: int) -> str:
        """Name a row as the user's editor or spreadsheet does."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]:,}"

    def take(self, rows: Any) -> np.ndarray:
        """Return one row or a few as objects, with "" for an empty cell."""
        cells = self.cells.iloc[np.atleast_1d(rows)].to_numpy(object)
        cells = np.where(pd.isna(cells), "", cells)
        return cells if np.ndim(rows) else cells[0]

    def filled(self) -> np.ndarray:
        """Tell which cells hold more than white space."""
        if is_arrow(self.cells[0]):
            return np.array([arrow_text().is_filled(x) for _, x in self.cells.items()]).T
        return np.frompyfunc(is_filled, 1, 1)(self.cells.to_numpy()).astype(bool)


def is_filled(cell: Any) -> bool:
    """Tell whether a cell holds more than white space."""
    return bool(cell and not cell.isspace()) if type(cell) is str else cell is not None


def is_arrow(column: pd.Series) -> bool:
    """Tell whether a column of a grid comes from Arrow's parser."""
    return isinstance(column.dtype, pd.ArrowDtype)


def arrow_text() -> Any:
    """Return the module ``_arrow_text``, or None if PyArrow is not installed."""
    try:
        return importlib.import_module("pymc_microcluster.tables.files._arrow_text")
    except ImportError:
        return None


def check_room(needed: float, advice: str = "Use a part of the file, or a larger machine.") -> None:
    """Refuse a file that needs more bytes of memory than are free."""
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"Reading it needs about {format_bytes(needed)} of memory, but {format_bytes(free)} "
            f"are free. {advice}"
        )


def import_extra(module: str, purpose: str) -> Any:
    """Import one of the libraries for file formats, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with "
            "pip install 'pymc-microcluster[files]'."
        ) from None
