"""From a sheet of an Excel or OpenDocument workbook to a grid of cells.

A workbook's size says little about the memory that it needs: one text may stand for a million
cells, and a declared range may be empty. The reader also aborts its process when memory runs out.
So it gets a process of its own, which is stopped if it takes too much.
"""

import contextlib
import json
import os
import pickle
import subprocess
import sys
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import psutil

from pymc_microcluster.tables.files import _sheets
from pymc_microcluster.tables.files._source import BYTES_PER_CELL, Grid, check_room, import_extra

_SECONDS_BETWEEN_LOOKS = 0.02
_ADVICE = "If the table is small, delete the cells far below it or to its right."


def read_grid(file: BinaryIO, sheet: str | int | None) -> Grid:
    """Read the sheet with this name or position, or else the first visible one with a table."""
    import_extra("python_calamine", "Reading a workbook")
    # A frozen application has no interpreter to start.
    has_python = sys.executable and not getattr(sys, "frozen", False)
    found = (_read_apart if has_python else _sheets.read_sheet)(file, sheet)
    if isinstance(found, str):
        raise ValueError(found)
    rows, notes = found[0] or [[None]], found[1]
    # Each cell gets its own copy of a text in the end.
    characters = sum(len(cell) for row in rows for cell in row if type(cell) is str)
    check_room(2 * characters + BYTES_PER_CELL / 2 * len(rows) * len(rows[0]))
    cells = pd.DataFrame(np.array(rows, dtype=object), dtype=object)
    return Grid(cells, np.arange(len(rows)) + 1, np.full(len(rows), len(rows[0])), None, notes)


def _read_apart(file: BinaryIO, sheet: str | int | None) -> Any:
    command = [sys.executable, "-P", _sheets.__file__, json.dumps(sheet)]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=file, stdout=pipe, stderr=pipe, env=settings) as reader:
        try:
            output, errors = _watch(reader)
        finally:
            for process in _family(reader) if reader.returncode is None else []:
                with contextlib.suppress(psutil.Error):
                    process.kill()
    if reader.returncode == 0:
        return pickle.loads(output)
    if not errors or b"memory" in errors.lower() or b"capacity overflow" in errors:
        raise MemoryError(f"Reading it needs more memory than is free. {_ADVICE}")
    reason = errors.decode(errors="replace").strip().splitlines()[-1]
    return f"It cannot be opened as a workbook ({reason:.200}). Save it again, or as CSV."


def _watch(reader: subprocess.Popen[bytes]) -> tuple[bytes, bytes]:
    """Wait for the reader's output, as long as this process could take as much memory again."""
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return reader.communicate(timeout=_SECONDS_BETWEEN_LOOKS)
        with contextlib.suppress(psutil.Error):
            taken = sum(process.memory_info().rss for process in _family(reader))
            check_room(taken, _ADVICE)


def _family(reader: subprocess.Popen[bytes]) -> list[psutil.Process]:
    """On Windows, the interpreter of a virtual environment is a launcher of the real one."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(reader.pid)
        return [*(process.children() if sys.platform == "win32" else []), process]
    return []
