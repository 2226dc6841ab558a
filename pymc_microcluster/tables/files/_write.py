"""Writing a file's table back, cell for cell, with new columns beside it."""

import codecs
import datetime
import decimal
import io
import itertools
import math
import re
import tempfile
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from pymc_microcluster._runtime._atomic import replacing
from pymc_microcluster.tables._cells import quoted
from pymc_microcluster.tables.files._read import TableFile
from pymc_microcluster.tables.files._source import import_extra

_LIBRARIES = {".csv": None, ".tsv": None, ".xlsx": "xlsxwriter", ".parquet": "pyarrow.parquet"}
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 1_048_576, 16_384, 32_767
#: What a spreadsheet would run: https://owasp.org/www-community/attacks/CSV_Injection
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
#: Signed numbers, phone numbers and dashes, none of which can call anything.
_HARMLESS = re.compile(
    r"\s*[-+][$€£¥]?[-\d\s().,'/]*"
    r"(?:(?<=\d)(?:e[-+]?\d+| ?[%$€£¥]| [a-z]{1,3}| ?(?:x|ext\.?) ?\d+))?",
    re.IGNORECASE,
)
#: A spreadsheet may split at any separator, which would turn the rest of a cell into a formula.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_EMPTY = '""'
_NUMBER = re.compile(r"[-+]?[\d.]+,\d+")


def check_format(path: Path) -> None:
    """Refuse a name whose format cannot be written."""
    if (suffix := path.suffix.lower()) not in _LIBRARIES:
        raise ValueError(f"The name {path} must end in one of {', '.join(_LIBRARIES)}.")
    if library := _LIBRARIES[suffix]:
        import_extra(library, f"Writing {path}")


def check_fits(path: Path, file: TableFile) -> None:
    """Refuse a table that a workbook would cut short."""
    if path.suffix.lower() != ".xlsx":
        return
    rows, columns = file.cells.shape
    if rows >= _EXCEL_ROWS or columns + 3 > _EXCEL_COLUMNS:
        raise ValueError(
            f"Excel cannot hold {rows:,} rows of {columns:,} cells. Write CSV instead."
        )
    for name, column in file.cells.items():
        if max(map(len, map(str, column.tolist()))) > _EXCEL_CHARACTERS:
            raise ValueError(
                f"The column {quoted(name)} has a cell of more than {_EXCEL_CHARACTERS:,} "
                "characters, which Excel cannot hold. Write CSV instead."
            )


def write_table(
    path: Path, file: TableFile, added: Mapping[str, pd.Series], *, escape: bool = True
) -> None:
    """Write the cells of ``file`` and the ``added`` columns, in the format that ``path`` names."""
    suffix = path.suffix.lower()
    with replacing(path) as target:
        if suffix == ".xlsx":
            _write_workbook(target, file, added)
        elif suffix == ".parquet":
            _write_parquet(target, file, added)
        else:
            own = ";" if file.separator == ";" else ","
            _write_text(target, file, added, "\t" if suffix == ".tsv" else own, escape)


def _values(column: pd.Series) -> list[Any]:
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return [None if missing else value for value, missing in pairs]


def _is_numeric(file: TableFile, name: str) -> bool:
    """Tell whether a column of a text file says nothing that its numbers do not."""
    return bool(file.separator and name in file.notations and not file.notations[name].unit)


def _write_text(
    target: BinaryIO, file: TableFile, added: Mapping[str, pd.Series], separator: str, escape: bool
) -> None:
    comma = any(notation.decimal == "," for notation in file.notations.values())

    def text(cell: Any) -> str:
        if type(cell) is not str:
            spelled = "" if cell is None else str(cell)
            cell = spelled.replace(".", ",") if comma and isinstance(cell, float) else spelled
        runs = escape and _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell)
        cell = "'" + cell if runs else cell
        if _NEEDS_QUOTES.search(cell) and (separator == "," or not _NUMBER.fullmatch(cell)):
            return '"' + cell.replace('"', '""') + '"'
        return cell

    columns = [_values(column) for _, column in (*file.cells.items(), *added.items())]
    # Excel reads UTF-8 only after a byte-order mark, which other programs may not expect.
    target.write(b"" if file.plain else codecs.BOM_UTF8)
    for row in itertools.chain([[*file.header, *added]], zip(*columns, strict=True)):
        target.write(f"{separator.join(map(text, row)) or _EMPTY}\r\n".encode())


def _write_parquet(target: BinaryIO, file: TableFile, added: Mapping[str, pd.Series]) -> None:
    import pyarrow
    import pyarrow.parquet

    arrays = {}
    for name, column in (*file.cells.items(), *added.items()):
        if _is_numeric(file, name) and file.table[name].count() == column.count():
            column = file.table[name]
        elif file.separator and name in file.cells:
            column = pd.Series(_values(column), dtype=object)
        try:
            arrays[name] = pyarrow.array(column, from_pandas=True)
        except (pyarrow.ArrowException, OverflowError):  # A column of Parquet has one type.
            arrays[name] = pyarrow.array([x if x is None else str(x) for x in _values(column)])
    pyarrow.parquet.write_table(pyarrow.table(arrays), target)


def _write_workbook(target: BinaryIO, file: TableFile, added: Mapping[str, pd.Series]) -> None:
    import xlsxwriter

    columns = []
    for name, column in (*file.cells.items(), *added.items()):
        cells = _values(column)
        if _is_numeric(file, name):
            numbers = _values(file.table[name])
            cells = [
                x if number is None else number for x, number in zip(cells, numbers, strict=True)
            ]
        columns.append(cells)
    packed = io.BytesIO()
    try:
        # XlsxWriter leaves its temporary files behind if it fails.
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
            xlsxwriter.Workbook(packed, {"constant_memory": True, "tmpdir": folder}) as book,
        ):
            sheet = _Sheet(book)
            for place, name in enumerate([*file.header, *added]):
                sheet.write(0, place, name)
            for row, values in enumerate(zip(*columns, strict=True), 1):
                for place, value in enumerate(values):
                    sheet.write(row, place, value)
    except xlsxwriter.exceptions.FileCreateError as error:
        traceback.clear_frames(error.args[0].__traceback__)  # This closes its archive in time.
        raise error.args[0] from None
    target.write(packed.getbuffer())


class _Sheet:
    """Writes each value as what it is, and never as a formula or a link."""

    def __init__(self, book: Any) -> None:
        self._sheet, self._plain = book.add_worksheet(), book.add_format()
        self._sheet.freeze_panes(1, 0)
        self._widened: set[int] = set()
        self._formats = {
            kind: book.add_format({"num_format": pattern})
            for kind, pattern in (
                (datetime.datetime, "yyyy-mm-dd hh:mm:ss"),
                (datetime.date, "yyyy-mm-dd"),
                (datetime.time, "hh:mm:ss"),
                (datetime.timedelta, "[h]:mm:ss"),
            )
        }

    def write(self, row: int, place: int, value: Any) -> None:
        sheet = self._sheet
        if value is None:
            return
        if isinstance(value, bool):
            sheet.write_boolean(row, place, value)
        elif _is_excel_number(value):
            sheet.write_number(row, place, value)
        elif style := self._format_of(value):
            sheet.write_datetime(row, place, value, style)
            if place not in self._widened:  # Excel shows a date that does not fit as ####.
                self._widened.add(place)
                sheet.set_column(place, place, 19)
        elif (text := str(value)).startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for its own markup.
            sheet.write_rich_string(row, place, text[0], self._plain, text[1:])
        elif text:
            sheet.write_string(row, place, text)

    def _format_of(self, value: Any) -> Any:
        """Excel knows neither time zones nor dates before 1900."""
        if (
            type(value) is str
            or getattr(value, "tzinfo", None)
            or getattr(value, "year", 1901) < 1901
        ):
            return None
        return next((x for kind, x in self._formats.items() if isinstance(value, kind)), None)


def _is_excel_number(value: Any) -> bool:
    """Excel keeps 15 digits, so longer ids must be text."""
    if isinstance(value, int | decimal.Decimal):
        return len(decimal.Decimal(value).as_tuple().digits) <= 15
    return isinstance(value, float) and math.isfinite(value)
