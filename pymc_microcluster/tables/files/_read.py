"""A file as a table."""

import gzip
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import check_count, check_option
from pymc_microcluster.tables._arrow import from_list, to_pandas
from pymc_microcluster.tables._cells import quoted
from pymc_microcluster.tables._values import Notation
from pymc_microcluster.tables.files import _records, _text, _workbook
from pymc_microcluster.tables.files._decoding import as_utf_8, read_bytes
from pymc_microcluster.tables.files._layout import find_layout
from pymc_microcluster.tables.files._source import Grid
from pymc_microcluster.tables.files._typing import type_columns

__all__ = ["read_table"]

_WORKBOOK, _PARQUET = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"PAR1\x15"
_JSON = re.compile(rb'\s*\{\s*["}]')
_GZIP, _COMPRESSED = b"\x1f\x8b", (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


class TableFile(NamedTuple):
    """A file's table, both as workflows take it and as it was written.

    Attributes
    ----------
    table
        What :func:`read_table` returns.
    cells
        The same rows and columns, with each cell as the file has it.
    header
        The names of the columns as the file has them, which may be empty or repeated.
    lines
        The line, or the row of a sheet, on which each row starts.
    notations
        How each column that ``table`` holds as numbers was written.
    separator
        The character between cells, or None if the file is not text.
    notes
        What was skipped or guessed.
    plain
        Whether the file is Parquet, or is UTF-8 without a byte-order mark.
    """

    table: pd.DataFrame
    cells: pd.DataFrame
    header: list[Any]
    lines: np.ndarray
    notations: dict[str, Notation]
    separator: str | None
    notes: list[str]
    plain: bool = False


def is_path(value: Any) -> bool:
    """Tell whether a value names a file."""
    return isinstance(value, str | os.PathLike)


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or JSON Lines file as people save it.

    The format, encoding, separator and header are recognised. Titles above the header, empty rows,
    a row of units and totals below the data are skipped. A column becomes numeric if all its cells
    are numbers, with any decimal mark or thousands separator. Codes with leading zeros stay text.

    Parameters
    ----------
    path : str or path
        The file. Text may be compressed with gzip. Workbooks and Parquet need the ``files`` extra.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0. By default the first with a table.
    separator : str, optional
        The character between cells, if it is not a comma, semicolon, tab or vertical bar.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234 that could be read either way.
    header_line : int, optional
        The line with the names of the columns, counted from 1, or 0 if there is none.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["notes"]`` lists what was skipped or guessed.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the cause and the line.
    MemoryError
        If the file does not fit, before memory runs out.

    Warns
    -----
    UserWarning
        If a row with content was skipped, or the encoding or the sheet was guessed.
    """
    file = read_file(
        path,
        sheet=sheet,
        separator=separator,
        encoding=encoding,
        decimal=decimal,
        header_line=header_line,
    )
    if file.notes:
        warnings.warn(f"{os.fspath(path)}: {' '.join(file.notes)}", stacklevel=2)
    return file.table


def read_file(
    path: Any,
    *,
    sheet: Any = None,
    separator: Any = None,
    encoding: Any = None,
    decimal: Any = None,
    header_line: Any = None,
) -> TableFile:
    """Do what :func:`read_table` does, and keep what is needed to write the table back."""
    if not is_path(path):
        raise ValueError(f"path must name a file, but it is a {type(path).__name__}.")
    if separator is not None and not (
        isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    ):
        raise ValueError(f"separator must be one character, but it is {separator!r}.")
    if not isinstance(encoding, str | None):
        raise ValueError(f"encoding must be a name such as 'cp1252', but it is {encoding!r}.")
    if not isinstance(sheet, str | None):
        sheet = check_count("sheet", sheet, minimum=0)
    if decimal is not None:
        check_option("decimal", decimal, (".", ","))
    if header_line is not None:
        header_line = check_count("header_line", header_line, minimum=0)
    try:
        with Path(path).expanduser().open("rb") as file:
            start = file.peek(8)
            if start.startswith(_WORKBOOK):
                return _from_grid(_workbook.read_grid(file, sheet), decimal, header_line)
            if sheet is not None:
                raise ValueError("It is not a workbook, so leave sheet out.")
            if start.startswith(_PARQUET):
                return _read_parquet(file)
            data = _read_text(file)
        text, notes = as_utf_8(data, encoding)
        plain = not notes and data.startswith(text[:1000])
        del data
        if _JSON.match(text):
            return _read_json_lines(text.decode(), notes)._replace(plain=plain)
        grid = _text.read_grid(text, separator, header_line, notes)
        del text
        return _from_grid(grid, decimal, header_line)._replace(plain=plain)
    except (ValueError, MemoryError) as error:
        kind = ValueError if isinstance(error, ValueError) else MemoryError
        raise kind(f"Cannot read {os.fspath(path)}. {error}") from None


def _read_text(file: Any) -> bytes:
    size, start = os.fstat(file.fileno()).st_size, file.peek(8)
    if start.startswith(_COMPRESSED):
        raise ValueError("It is compressed, and not with gzip. Unpack it first.")
    try:
        return read_bytes(gzip.open(file) if start.startswith(_GZIP) else file, size)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"Its compression is damaged or cut short ({error}).") from None


def _read_json_lines(text: str, notes: list[str]) -> TableFile:
    columns, lines = _records.read_json_lines(text)
    named = dict(zip(_names(list(columns)), columns.values(), strict=True))
    table = pd.DataFrame({name: from_list(cells) for name, cells in named.items()})
    cells = pd.DataFrame({name: pd.Series(x, dtype=object) for name, x in named.items()})
    table.attrs["notes"] = list(notes)
    return TableFile(table, cells, list(columns), lines, {}, None, notes)


def _read_parquet(file: BinaryIO) -> TableFile:
    stored = _records.read_parquet(file)
    header = stored.column_names
    stored = stored.rename_columns(_names(header))
    table = to_pandas(stored)
    cells = pd.DataFrame({name: pd.arrays.ArrowExtensionArray(stored[name]) for name in table})
    table.attrs["notes"] = []
    return TableFile(table, cells, header, np.arange(len(table)) + 1, {}, None, [], plain=True)


def _from_grid(grid: Grid, decimal: str | None, header_line: int | None) -> TableFile:
    header, rows, columns, notes = find_layout(grid, header_line)
    # Most tables are one block of rows, which needs no copy.
    is_block = rows[-1] - rows[0] < len(rows)
    cells = grid.cells.iloc[slice(rows[0], rows[-1] + 1) if is_block else rows]
    cells = cells if len(columns) == cells.shape[1] else cells[columns]
    cells.index, cells.columns = pd.RangeIndex(len(rows)), _names(header)
    table, notations = type_columns(
        cells, grid.separator, decimal, lambda row: grid.where(rows[row])
    )
    notes = grid.notes + notes
    for name, notation in notations.items():
        if "," in notation.unclear:
            where = f"{notation.unclear!r} in {quoted(name)}"
            notes.append(f"Took the comma of {where} to mark thousands.")
    # Empty rows lose nothing, so they are listed without a warning.
    gaps = rows[:0] if is_block else np.setdiff1d(np.arange(rows[0], rows[-1]), rows, True)
    empty = np.count_nonzero(grid.cells.iloc[gaps, columns].isna().all(axis=1))
    table.attrs["notes"] = [*notes, *([f"Skipped empty rows: {empty:,}."] if empty else [])]
    return TableFile(table, cells, header, grid.lines[rows], notations, grid.separator, notes)


def _names(header: list[Any]) -> list[str]:
    """Give every column a name of its own, in the way that pandas does."""
    wanted = [" ".join(str(cell).split()) or f"Unnamed: {i}" for i, cell in enumerate(header)]
    names: dict[str, None] = {}
    repeats, taken = dict.fromkeys(wanted, 0), set(wanted)
    for base in wanted:
        name = base
        while name in names or (name != base and name in taken):
            repeats[base] += 1
            name = f"{base}.{repeats[base]}"
        names[name] = None
    return list(names)
