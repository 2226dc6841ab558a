"""Finding the table in a grid: its header, and the rows around it that are not data."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.tables._cells import fold, is_absent, quoted
from pymc_microcluster.tables._dates import spell_dates
from pymc_microcluster.tables._numbers import read_quantities
from pymc_microcluster.tables.files._source import Grid, is_filled
from pymc_microcluster.tables.files._typing import read_quickly

#: The header is looked for, and the kinds of the columns are judged, in this many rows.
_HEAD = 200
#: At most this many rows of totals and remarks follow the data.
_TAIL = 10
_TOTAL = re.compile(
    r"((grand|sub) ?)?total[esi]?( general)?|sum|summe|somme|suma|gesamt(summe|ergebnis)?|totaal"
    r"|итого|всего|合計|合计|总计|합계"
)
_AVERAGE = re.compile(r"average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio")
_REMARK = re.compile(
    r"[#*]+ |(sources?|notes?) ?:|(exported|generated|printed)( (on|by|at|from) |:| \d)"
    r"|\(?\d+ (rows|records)\b"
)
_UNIT = re.compile(r"[(\[].*[)\]]|:?-+:?|")


class Layout(NamedTuple):
    """Where the table is.

    Attributes
    ----------
    header
        The header's cells as they are written, for each of ``columns``.
    rows, columns
        The positions in the grid that hold data.
    notes
        The rows with content that were skipped, and anything else that the user should know.
    """

    header: list[Any]
    rows: np.ndarray
    columns: np.ndarray
    notes: list[str]


def find_layout(grid: Grid, header_line: int | None) -> Layout:
    """Find the header, unless ``header_line`` gives its line or is 0 for none, and the data."""
    filled = grid.filled()
    rows = np.flatnonzero(filled.any(axis=1))
    if not len(rows):
        raise ValueError("It is empty.")
    notes: list[str] = []

    def skip(skipped: Any, why: str) -> None:
        if len(skipped):
            lines = name_some("line" if grid.separator else "row", grid.lines[skipped])
            start = next(str(cell) for cell in grid.take(skipped[0]) if is_filled(cell))
            notes.append(f"Skipped {lines} ({why}): {start[:40]!r}.")

    header = np.full(filled.shape[1], "", object)
    if header_line != 0:
        top = _find_header(grid, filled, rows) if header_line is None else _at(grid, header_line)
        skip(rows[rows < top], "above the header")
        header, rows = grid.take(top), rows[rows > top]
        if filled[top].sum() > 1:
            skip(again := _repeats(grid, header, rows, filled[top].argmax()), "the header again")
            rows = np.delete(rows, np.searchsorted(rows, again))
        if not len(rows):
            raise ValueError(f"It has a header on {grid.where(top)}, but no rows below it.")
    kinds = _column_kinds(grid.take(rows[:_HEAD]))
    if header_line is None:
        _check_header(grid, top, rows, kinds)
    if header_line != 0 and len(rows) > 1 and _holds_units(grid.take(rows[0]), kinds):
        skip(rows[:1], "units")
        rows = rows[1:]
    elif header_line is None and len(rows) > 2:
        _check_second_header(grid, top, rows[0], kinds)
    for _ in range(min(_TAIL, len(rows) - 1)):
        if not (why := _footer(grid, filled, rows, kinds, notes)):
            break
        skip(rows[-1:], why)
        rows = rows[:-1]
    if header_line != 0:
        _check_widths(grid, filled, top, rows, notes)
    used = [is_filled(name) or filled[rows, place].any() for place, name in enumerate(header)]
    columns = np.flatnonzero(used)
    return Layout(header[columns].tolist(), rows, columns, notes)


def _repeats(grid: Grid, header: np.ndarray, rows: np.ndarray, place: Any) -> np.ndarray:
    """Return the rows that equal the header, whose cell at ``place`` is filled."""
    found = rows[(grid.cells[place] == header[place]).to_numpy(bool, na_value=False)[rows]]
    return found[(grid.take(found) == header).all(axis=1)]


def _at(grid: Grid, line: int) -> int:
    if line not in grid.lines:
        raise ValueError(f"header_line is {line}, but no row starts there.")
    return int(np.searchsorted(grid.lines, line))


def _kinds(cells: Any) -> np.ndarray:
    """Call each cell a "number", a "date", "text", or "" if it holds no value."""
    texts = [fold(str(cell)[:100]) for cell in cells]
    dates, numbers = spell_dates(texts, False), read_quantities(texts)[0]
    kinds = [
        "" if is_absent(text) else "number" if number == number else "date" if date else "text"
        for text, date, number in zip(texts, dates, numbers, strict=True)
    ]
    return np.array(kinds, dtype="U6")


def _column_kinds(cells: np.ndarray) -> np.ndarray:
    """Return the kind of most cells of each column."""
    kinds = []
    for column in cells.T:
        found = [kind for kind in _kinds(column).tolist() if kind]
        kinds.append(max(("text", "number", "date"), key=found.count) if found else "")
    return np.array(kinds, dtype="U6")


def _find_header(grid: Grid, filled: np.ndarray, rows: np.ndarray) -> int:
    """Return the first row that names the columns which most rows fill."""
    head = rows[:_HEAD]
    counts = filled[head].sum(axis=1)
    wide = head[counts > 1]
    if not len(wide) or (counts.max() == 2 and np.mean(counts[head >= wide[0]] == 1) > 0.5):
        # One column, perhaps with a few comments beside it.
        used = filled[head].mean(axis=0) > 0.5
    else:
        used = filled[wide[len(wide) // 4 :]].mean(axis=0) > 0.5
    for row, following in itertools.pairwise(head):
        if not _is_preamble(grid, filled, used, row, following):
            return int(row)
    return int(head[0] if len(head) < 3 else head[-1])


def _is_preamble(grid: Grid, filled: np.ndarray, used: np.ndarray, row: int, below: int) -> bool:
    """Recognise a title, a detail of the export, or the names of groups of columns."""
    cells = [str(cell).strip() for cell in grid.take(row)[filled[row]]]
    gaps, wordy = used & ~filled[row], (_kinds(cells) == "text").all()
    apart, names_below = below > row + 1, (_kinds(grid.take(below)[filled[below]]) == "text").all()
    detail = len(cells) == 2 and (cells[0].endswith(":") and not cells[1].endswith(":"))
    if cells[0].startswith("```") or detail or (apart and names_below and not wordy):
        return True
    # pandas and R leave the first column, of row names, without a header.
    if not gaps[1:].any():
        return False
    if len(cells) == 1 or cells[0].startswith("#") or apart or not wordy:
        return True
    # A header may lack some names. Then it has most of them, or data follow it directly.
    data_below = not names_below and filled[below].sum() > len(cells)
    return not (data_below or (len(cells) > 2 and 2 * gaps.sum() < used.sum()))


def _check_header(grid: Grid, top: int, rows: np.ndarray, kinds: np.ndarray) -> None:
    """Refuse to take a row of data for the names of the columns."""
    typed = np.flatnonzero((kinds == "number") | (kinds == "date"))
    own = _kinds(grid.take(top)[typed])
    if not (own == kinds[typed]).any() or ((own != kinds[typed]) & (own != "")).any():
        return
    names = [str(cell).strip() for cell in grid.take(top)[typed[own != ""]]]
    # Columns may well be named 1, 2, 3 or 2023, 2024.
    if all(name.isdecimal() and len(name) < 5 for name in names):
        steps, below = np.diff([int(name) for name in names]), grid.take(rows[:_HEAD])[:, typed]
        year = re.compile(r"(19|20)\d\d").fullmatch
        if all(map(year, names)) and not all(year(str(cell)) for cell in below.flat):
            return
        if len(steps) and (steps == 1).all():
            return
    raise ValueError(
        f"The first row, on {grid.where(top)}, looks like data and not like names of columns: it "
        f"has {quoted(names[0])}. Add a header, or set header_line to 0 if there is none, or to "
        f"{grid.lines[top]} if this is it."
    )


def _holds_units(cells: np.ndarray, kinds: np.ndarray) -> bool:
    """Recognise a row such as ``,kg,cm``, which has short words over numbers and nothing else."""
    own = _kinds(cells)
    plain = np.array([bool(_UNIT.fullmatch(str(cell).strip())) for cell in cells])
    over_values = (kinds == "number") | (kinds == "date")
    if plain.all():
        return bool(over_values.any() or all("---" in str(cell) for cell in cells if cell))
    words = over_values & (own == "text")
    return bool((plain | words).all() and (words.sum() > 1 or (kinds == "text").any()))


def _check_second_header(grid: Grid, top: int, row: int, kinds: np.ndarray) -> None:
    """Refuse words over columns of numbers, or under names that span several columns."""
    names = [name for name in grid.take(top) if name != ""]
    spanning = 2 * sum(one == other for one, other in itertools.pairwise(names)) >= len(names)
    cells = grid.take(row)[(kinds != "") if spanning else np.isin(kinds, ("number", "date"))]
    if len(set(cells)) == len(cells) > 1 and (_kinds(cells) == "text").all():
        raise ValueError(
            f"There seems to be a second header on {grid.where(row)}, with {quoted(cells[0])} "
            f"and {quoted(cells[1])}. Set header_line to {grid.lines[row]} to take the names from "
            f"it, or to {grid.lines[top]} to keep it as data."
        )


def _footer(
    grid: Grid, filled: np.ndarray, rows: np.ndarray, kinds: np.ndarray, notes: list[str]
) -> str:
    """Say why the last of the rows is not data, or return "" if it is."""
    last, above = rows[-1], rows[:-1]
    own = _kinds(cells := grid.take(last))
    texts = [fold(str(cell)) for cell in cells[own == "text"]]
    if filled[last].sum() == 1 and texts:
        full = filled[above[:_HEAD]].sum(axis=1)
        # Remarks stand apart from a table that has no gaps of its own.
        gaps = np.flatnonzero(np.diff(rows) > 1)
        apart = len(gaps) == 1 and (filled[rows[gaps[0] + 1 :]].sum(axis=1) == 1).all()
        apart = apart and " " in texts[0] and len(texts[0]) > 30
        if texts[0] == "```" or (np.median(full) > 1 and (apart or _REMARK.match(texts[0]))):
            return "a remark"
    if len(texts) > 1 or "date" in own or "number" not in own:
        return ""
    label = texts[0].strip(" :.") if texts else ""
    if label and not (_TOTAL.fullmatch(label) or _AVERAGE.fullmatch(label)):
        return ""
    lacking = (own == "") & (kinds != "number") & filled[above[:_HEAD]].all(axis=0)
    if label and lacking.any():
        return "totals"
    if not label and (len(above) < 3 or not lacking.any()):
        return ""
    # A firm may be called Total, so without other signs the sums must come out.
    matches = [_sums_up(grid.cells[x].iloc[rows]) for x in np.flatnonzero(own == "number")]
    if any(matches) if label else all(matches):
        return "totals"
    if label:
        notes.append(f"Kept {grid.where(last)}, since its numbers are not totals of the columns.")
    return ""


def _sums_up(cells: pd.Series) -> bool:
    """Tell whether the last cell is the sum or mean of those above, or of all but the nearest."""
    numbers = read_quickly(cells, None).numbers
    parts = [part[~np.isnan(part)] for part in (numbers[:-1], numbers[:-2])]
    totals = [total for part in parts if len(part) for total in (part.sum(), part.mean())]
    return bool(np.isclose(totals, numbers[-1], rtol=2e-3, atol=0).any())


def _check_widths(
    grid: Grid, filled: np.ndarray, top: int, rows: np.ndarray, notes: list[str]
) -> None:
    """Refuse rows with cells beyond the header, since their other cells may have shifted."""
    width = grid.widths[top]
    if len(long := rows[filled[:, width:].any(axis=1)[rows]]):
        raise ValueError(
            f"There are {grid.widths[long[0]]} cells on {grid.where(long[0])}, but the header on "
            f"{grid.where(top)} has {width}. Put quotes around cells that contain "
            f"{grid.separator!r}, or name every column."
        )
    named = np.flatnonzero(filled[top]).max(initial=0) + 1
    if len(short := rows[grid.widths[rows] < named]):
        lines = name_some("line", grid.lines[short])
        notes.append(f"Took the cells that are lacking at the end of {lines} as empty.")
