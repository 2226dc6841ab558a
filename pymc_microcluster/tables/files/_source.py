"""What every reader of files shares: the grid that it returns, and the checks before it starts."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._memory import available_bytes, format_bytes

#: The memory that one cell takes while a file is read, beside its characters.
BYTES_PER_CELL = 100


class Grid(NamedTuple):
    """Every cell of a file, before anything is known about its header.

    Attributes
    ----------
    cells
        ``(rows, columns)`` objects, with "" for an empty cell.
    lines
        ``(rows,)``: the line on which each row starts, counted from 1.
    widths
        ``(rows,)``: the number of cells that the file gives for each row.
    separator
        The character between cells, or None for a workbook.
    notes
        What was guessed or passed over on the way.
    """

    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    separator: str | None
    notes: list[str]

    def where(self, row: int) -> str:
        """Name a row as the user's editor or spreadsheet does."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]:,}"


def check_room(needed: float) -> None:
    """Refuse a file that needs more bytes of memory than are free."""
    if needed > (free := available_bytes()):
        raise MemoryError(
            f"Reading it needs about {format_bytes(needed)} of memory, but {format_bytes(free)} "
            "are free. Use a part of the file, or a larger machine."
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
