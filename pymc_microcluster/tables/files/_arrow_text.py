"""Arrow's parser and casts, for the regular middle of a long text file.

They give exactly the cells and numbers that Python's do, and decline where they might not.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

_TEXT = pa.large_string()
_PIECE = 2**19
_LINE_FEED, _RETURN, _QUOTE, _MINUS, _ZERO = b'\n\r"-0'


def find_row_starts(data: bytes, separator: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the byte and the line at which each row starts.

    The result is None unless each quote opens or closes a cell or is doubled, and each line ends
    in a line feed. Arrow is lenient there, where ``_text`` is strict.
    """
    characters = np.frombuffer(data, np.uint8)
    if not separator.isascii() or b"\0" in data:
        return None
    feeds = _find(characters, _LINE_FEED)
    if b"\r" in data and data.count(b"\r") != np.count_nonzero(characters[feeds - 1] == _RETURN):
        return None
    lines = np.arange(2, len(feeds) + 2)
    if b'"' in data:
        quotes = _find(characters, _QUOTE)
        is_edge = np.isin(np.arange(256), [_LINE_FEED, _RETURN, _QUOTE, ord(separator)])
        beside = np.append(quotes[::2] - 1, quotes[1::2] + 1)
        if len(quotes) % 2 or not is_edge[characters.take(beside, mode="clip")].all():
            return None
        outside = np.searchsorted(quotes, feeds) % 2 == 0
        feeds, lines = feeds[outside], lines[outside]
    return np.append(0, feeds + 1), np.append(1, lines)


def _find(characters: np.ndarray, wanted: int) -> np.ndarray:
    """Search piece by piece, which stays in the processor's cache."""
    starts = range(0, len(characters), _PIECE)
    return np.concatenate(
        [np.flatnonzero(characters[x : x + _PIECE] == wanted) + x for x in starts]
    )


def parse_between(
    head: np.ndarray, middle: memoryview, tail: np.ndarray, separator: str, width: int
) -> pd.DataFrame | None:
    """Return the cells of all three parts, or None unless the middle rows have ``width`` cells."""
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.py_buffer(middle),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=2 * _PIECE),
            csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, _TEXT),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowException:
        return None
    columns = {}
    for place in range(head.shape[1]):
        pieces = table.column(place).chunks if place < width else [pa.nulls(len(table), _TEXT)]
        pieces = [pa.array(head[:, place], _TEXT), *pieces, pa.array(tail[:, place], _TEXT)]
        columns[place] = pd.arrays.ArrowExtensionArray(pa.concat_arrays(pieces))
    return pd.DataFrame(columns, copy=False)


def is_filled(column: pd.Series) -> np.ndarray:
    """Tell which cells hold more than white space."""
    bounds, data = _bytes(column)
    filled, first = bounds[1:] > bounds[:-1], data.take(bounds[:-1], mode="clip")
    doubtful = np.flatnonzero(filled & (first.view(np.int8) <= ord(" ")))
    filled[doubtful] = ~np.asarray(pc.utf8_is_space(pa.array(column.array).take(doubtful)))
    return filled


def _bytes(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return where each cell starts and the last one ends, and the bytes, which are not empty."""
    cells = pa.array(column.array)
    bounds = np.frombuffer(cells.buffers()[1], np.int64)[cells.offset :][: len(cells) + 1]
    return bounds, np.frombuffer(cells.buffers()[2] or b"0", np.uint8)


def cast_plain(column: pd.Series, mark: str | None) -> np.ndarray:
    """Return the numbers of the cells that match ``_typing._PLAIN[mark]``, and NaN for the others.

    Looking at the bytes is several times as fast as matching. The cast finds a misplaced sign or a
    second mark, and then no cell counts as plain.
    """
    bounds, data = _bytes(column)
    starts, lasts = bounds[:-1], bounds[1:] - 1
    if (is_negative := data.take(starts, mode="clip") == _MINUS).any():
        starts = starts + is_negative
    first, last = data.take(starts, mode="clip"), data.take(lasts, mode="clip")
    is_plain = (starts <= lasts) & (first >= _ZERO) & (last >= _ZERO)
    zeros = np.flatnonzero((first == _ZERO) & (starts < lasts))
    is_plain[zeros] &= data[starts[zeros] + 1] < _ZERO
    for start in range(bounds[0], bounds[-1], _PIECE):
        piece = data[start : min(start + _PIECE, bounds[-1])]
        is_strange = (piece - _ZERO > 9) & (piece != _MINUS) & (piece != ord(mark or "-"))
        is_plain[np.searchsorted(bounds, start + np.flatnonzero(is_strange), "right") - 1] = False
    if mark == ",":
        data = np.frombuffer(data.tobytes().replace(b",", b"."), np.uint8)
    buffers = [pa.py_buffer(x) for x in (np.packbits(is_plain, bitorder="little"), bounds, data)]
    try:
        numbers = np.array(pa.Array.from_buffers(_TEXT, len(column), buffers).cast(pa.float64()))
    except pa.ArrowInvalid:
        return np.full(len(column), np.nan)
    numbers[np.abs(numbers) >= 1e15] = np.nan
    return numbers
