"""From the text of a CSV or TSV file to a grid of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.tables.files._decoding import MAX_LINE
from pymc_microcluster.tables.files._source import Grid, arrow_text, check_room

#: Of two that fit equally well the earlier wins, since commas are common inside cells.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_NOT_A_TABLE = re.compile(rb"\s*(<(\?xml|!doctype|html|table)|\[\s*\{)", re.IGNORECASE)
_DECLARATION = re.compile(r'"?sep=(.)"?[,; ]*[ \t]*(?=[\r\n])', re.IGNORECASE)
#: A cell in quotes, whichever the separator is, and a row that may have line breaks in such cells.
_QUOTED = re.compile(rf'(?<![^{_SEPARATORS} \r\n])"(?:[^"]++|"")*+"(?= *(?![^{_SEPARATORS}\r\n]))')
_ROW = re.compile(rf'(?:[^"\r\n]++|{_QUOTED.pattern}|")++'.encode())
#: Arrow parses a text of this many bytes, except for so many rows at each end.
_LONG, _ENDS = 200_000, 200


def read_grid(
    text: bytes, separator: str | None, header_line: int | None, notes: list[str]
) -> Grid:
    """Split UTF-8 into cells, at ``separator`` or else at the one that fits best."""
    if _NOT_A_TABLE.match(text):
        raise ValueError(
            "Line 1 begins a web page, XML or a JSON array. Save the table as CSV or JSON Lines."
        )
    text = text.rstrip(b"\x1a")
    if declared := _DECLARATION.match(text[:1000].decode(errors="ignore")):
        separator, text = separator or declared[1], text[len(declared[0].encode()) :]
    firsts = (row[0].decode() for row in itertools.islice(_ROW.finditer(text), _SAMPLE_LINES))
    sample = [_QUOTED.sub(_masked, row) for row in firsts if row.strip() and row[0] not in "#`"]
    separator = separator or _choose_separator(sample, header_line == 1)
    first = next((row for row in sample if separator and separator in row), "")
    spaced = bool(separator and first.count(separator) == first.count(separator + " "))
    # Without a separator, one cell comes from each line, or from several if it is in quotes.
    mark, grid = separator or "\x1f", None
    if len(text) >= _LONG and not spaced and (arrow := arrow_text()):
        grid = _parse_with_arrow(arrow, text, mark)
    if grid is None:
        rows, starts = _split(text, mark, spaced, notes if separator else [])
        cells, widths = _padded(rows)
        grid = pd.DataFrame(cells, dtype=object, copy=False), np.array(starts), widths
    return Grid(grid[0], grid[1], grid[2], separator or ",", notes)


def _parse_with_arrow(arrow: Any, data: bytes, separator: str) -> Any:
    """Return a grid's cells, lines and widths, or None if the middle rows are irregular."""
    found = arrow.find_row_starts(data, separator)
    if found is None or len(found[0]) <= 2 * _ENDS:
        return None
    (begin, end), count = found[0][[_ENDS, -_ENDS]], len(found[0]) - 2 * _ENDS
    head, tail = (_split(x, separator, False, [])[0] for x in (data[:begin], data[end:]))
    ends, widths = _padded(head + tail)
    width = int(np.bincount(widths.clip(1)).argmax())
    if data.startswith(codecs.BOM_UTF8, begin):  # Arrow would drop it.
        return None
    middle = memoryview(data)[begin:end]
    cells = arrow.parse_between(ends[:_ENDS], middle, ends[_ENDS:], separator, width)
    widths = np.insert(widths, _ENDS, np.full(count, width))
    return None if cells is None else (cells, found[1][: len(widths)], widths)


def _padded(rows: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows as an array with None for an empty cell, and the number of cells in each."""
    widths = np.fromiter(map(len, rows), np.int64, len(rows))
    width = int(widths.max(initial=1))
    check_room(10 * len(rows) * width)
    cells = np.full((len(rows), width), None, object)
    cells[np.arange(width) < widths[:, None]] = [cell or None for row in rows for cell in row]
    return cells, widths


def _masked(cell: re.Match[str]) -> str:
    """Take the separators and line breaks out of a cell in quotes."""
    return re.sub(rf"[{_SEPARATORS}\r\n]", "_", cell[0][:100])


def _choose_separator(sample: list[str], is_header_first: bool) -> str | None:
    """Return the separator that gives the earliest header and the most even rows, if any does."""
    fits = {}
    for separator in _SEPARATORS:
        widths = [row.count(separator) + 1 for row in sample]
        if not (split := [width for width in widths if width > 1]):
            continue
        usual, count = Counter(split).most_common(1)[0]
        first = next(place for place, width in enumerate(widths) if width > 1)
        below = len(widths) - first
        if 2 * len(split) <= below or (first and (is_header_first or count < 0.8 * below - 1)):
            continue
        if first and _is_inside_cells(separator, sample, first, usual):
            continue
        fits[separator] = (round(len(split) / len(widths), 1), count / len(widths))
    return max(fits, key=fits.__getitem__, default=None)


def _is_inside_cells(separator: str, sample: list[str], first: int, width: int) -> bool:
    """Tell a column of "1,5", "Lee, Ann" or "a;b;c" under its name from a table under a title.

    The ``first`` row with the separator would be the header, whose cells do not come back.
    """
    names, *rows = ([x.strip() for x in row.split(separator)] for row in sample[first:])
    others = [row for row in rows if row != names] or rows
    named = {name for name in names if name and not name.isdecimal()}
    if separator != "\t" and 2 * len(named.intersection(itertools.chain(*others))) > len(named):
        return True
    numbers = all(re.fullmatch(rf"[-+\d.{separator}]+\s*", row) for row in sample[1:])
    is_name = separator == "," and width == 2 and ", " in sample[1]
    return first == 1 and (numbers or not rows or is_name)


def _split(
    text: bytes, separator: str, spaced: bool, notes: list[str]
) -> tuple[list[Any], list[int]]:
    """Return the rows, and the line on which each starts."""
    # A cell may hold a whole document. The limit is global, so it is put back afterwards.
    limit = csv.field_size_limit(max(MAX_LINE, csv.field_size_limit()))
    try:
        return _split_lines(
            io.StringIO(text.decode(), newline="").readlines(), separator, spaced, notes
        )
    finally:
        csv.field_size_limit(limit)


def _split_lines(
    lines: list[str], separator: str, spaced: bool, notes: list[str]
) -> tuple[list[Any], list[int]]:
    rows: list[Any] = []
    starts, done, loose = [], 0, []
    while done < len(lines):
        offset = done
        reader = csv.reader(
            _from(lines, offset), delimiter=separator, skipinitialspace=spaced, strict=True
        )
        try:
            for row in reader:
                # The garbage collector stops tracking tuples of text, which keeps the time linear.
                rows.append(tuple(row))
                starts.append(done + 1)
                done = offset + reader.line_num
        except csv.Error:
            # A lenient parser would let a stray quote swallow the following rows.
            rows.append(_split_loosely(lines[done], separator, spaced))
            done += 1
            starts.append(done)
            loose.append(done)
    if loose:
        more = f" and {len(loose) - 1:,} more" if loose[1:] else ""
        notes.append(f"Took the stray quotes on line {loose[0]:,}{more} as text.")
    return rows, starts


def _from(lines: list[str], start: int) -> Iterator[str]:
    return map(lines.__getitem__, range(start, len(lines)))


def _split_loosely(line: str, separator: str, spaced: bool) -> list[str]:
    """Split one line, in which only quotes that enclose a whole cell are special."""
    mark = re.escape(separator)
    cell = rf'{" *" if spaced else ""}(?:"((?:[^"]|"")*+)" *|([^{mark}]*)){mark}'
    found = re.findall(cell, line.rstrip("\r\n") + separator)
    return [quoted.replace('""', '"') or plain for quoted, plain in found]
