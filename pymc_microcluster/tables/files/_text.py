"""From the text of a CSV or TSV file to a grid of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_microcluster.tables.files._decoding import MAX_LINE
from pymc_microcluster.tables.files._source import Grid, check_room

#: Of two that fit equally well the earlier wins, since commas are common inside cells.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_NOT_A_TABLE = re.compile(r'\s*(<(\?xml|!doctype|html|table)|\[\s*\{|\{\s*")', re.IGNORECASE)


def read_grid(text: str, separator: str | None, notes: list[str]) -> Grid:
    """Split a text into cells, at ``separator`` or else at the one that fits best."""
    if _NOT_A_TABLE.match(text):
        raise ValueError("Line 1 begins a web page, XML or JSON. Save the table as CSV or Excel.")
    lines = io.StringIO(text.rstrip("\x1a"), newline="").readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,; ]*\s*', lines[0], re.IGNORECASE)):
        separator, lines[0] = separator or declared[1], "\n"
    sample = [line for line in lines[:_SAMPLE_LINES] if line.strip() and line[0] not in "#`"]
    # A cell may hold a whole document. The limit is global, so it is put back afterwards.
    limit = csv.field_size_limit(max(MAX_LINE, csv.field_size_limit()))
    try:
        separator = separator or _choose_separator(sample)
        if separator is None:
            # One cell comes from each line, or from several lines if it is in quotes.
            rows, starts = _split(lines, "\x1f", False, [])
        else:
            first = next((line for line in sample if separator in line), "")
            spaced = first.count(separator) == first.count(separator + " ")
            rows, starts = _split(lines, separator, spaced, notes)
    finally:
        csv.field_size_limit(limit)
    del lines
    widths = np.fromiter(map(len, rows), np.int64, len(rows))
    width = int(widths.max(initial=1))
    check_room(10 * len(rows) * width)
    cells = np.full((len(rows), width), "", object)
    cells[np.arange(width) < widths[:, None]] = list(itertools.chain.from_iterable(rows))
    return Grid(cells, np.array(starts), widths, separator or ",", notes)


def _choose_separator(sample: list[str]) -> str | None:
    """Return the separator that gives the earliest header and the most even rows, if any does."""
    fits = {}
    for separator in _SEPARATORS:
        rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
        widths = [len(row) for row in rows]
        if not (split := [width for width in widths if width > 1]):
            continue
        usual, count = Counter(split).most_common(1)[0]
        first = next(place for place, width in enumerate(widths) if width > 1)
        below = len(widths) - first
        if 2 * len(split) <= below or (first and count < 0.8 * below - 1):
            continue
        if separator == "," and first == 1 and _commas_are_inside_cells(sample, usual):
            continue
        fits[separator] = (round(len(split) / len(widths), 1), count / len(widths))
    return max(fits, key=fits.__getitem__, default=None)


def _commas_are_inside_cells(sample: list[str], width: int) -> bool:
    """Tell one column of "1,5" or "Lee, Ann" under its name from a table under its title."""
    numbers = all(re.fullmatch(r"[-+\d.,]+\s*", line) for line in sample[1:])
    return numbers or len(sample) < 3 or (width == 2 and ", " in sample[1])


def _split(
    lines: list[str], separator: str, spaced: bool, notes: list[str]
) -> tuple[list[Any], list[int]]:
    """Return the rows, and the line on which each starts."""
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
