"""The cells of one sheet of a workbook. ``_workbook`` runs this file as a script.

It imports nothing of the package, so that the process starts at once.
"""

import pickle
import sys
from collections.abc import Iterable
from typing import Any, BinaryIO


def read_sheet(file: BinaryIO, sheet: str | int | None) -> tuple[list[list[Any]], list[str]] | str:
    """Return the rows and notes of a sheet or of the first with a table, or why there are none."""
    import python_calamine as calamine

    try:
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if sheet is None:
            visible = calamine.SheetVisibleEnum.Visible
            names = [one.name for one in book.sheets_metadata if one.visible == visible]
        elif sheet in names or sheet in range(len(names)):
            names = [sheet if isinstance(sheet, str) else names[sheet]]
        else:
            return f"It has no sheet {sheet!r}. Its sheets are {names}."
        chosen = _first_table(map(book.get_sheet_by_name, names))
        rows = chosen.to_python(skip_empty_area=False) if chosen else []
    except calamine.CalamineError as error:
        if "limit exceeded" in str(error):
            raise MemoryError from None
        return (
            f"It cannot be opened as a workbook ({error!s:.200}). If it is an archive, unpack it; "
            "if it has a password, save a copy without one."
        )
    for row in rows:
        row[:] = map(_as_typed, row)
    if chosen and len(names) > 1:
        return rows, [f"Read the sheet {chosen.name!r} out of {names}; set sheet for another."]
    return rows, []


def _first_table(sheets: Iterable[Any]) -> Any:
    """Pass over sheets with a cover or a remark, unless there is nothing better."""
    tallest = None
    for sheet in sheets:
        if sheet.height > 2 and sheet.width > 1:
            return sheet
        if sheet.height > (tallest.height if tallest else 0):
            tallest = sheet
    return tallest


def _as_typed(cell: Any) -> Any:
    """Undo the storing of 7 as 7.0, and keep one copy of each text."""
    if type(cell) is str:
        return sys.intern(cell) or None
    return int(cell) if type(cell) is float and cell.is_integer() and abs(cell) < 2**53 else cell


if __name__ == "__main__":
    import json

    pickle.dump(read_sheet(sys.stdin.buffer, json.loads(sys.argv[1])), sys.stdout.buffer)
