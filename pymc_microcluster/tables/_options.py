"""What forms export: columns of ticks and blanks, and cells that list several options."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.tables._cells import fold, is_absent, read_cells
from pymc_microcluster.tables._keys import key_text

#: Only so many of a column's commonest options count. The rest are free text under "Other".
MAX_OPTIONS = 50
#: What a column holds is judged from about this many rows.
_SAMPLE = 2000
_TICKS = frozenset("x y yes true 1 1.0 on checked selected ja j oui si sim * + ✓ ✔ ☑ ✅ ×".split())
_UNTICKED = frozenset("n no false 0 0.0 off unchecked nein non nao".split())
#: A comma inside brackets belongs to an option, as in "Office (Word, Excel)".
_STRONG, _COMMA = re.compile(r"[;|\n]"), re.compile(r",(?![^()]*\))")


def split_cells(column: pd.Series, known: Collection[Any] = ()) -> list[list[str]]:
    """Return the options that each row's cell lists, in order, as they are written.

    A cell is a list, or text with semicolons, bars, line breaks or commas between its options.
    Text that is one of the ``known`` names, such as "Lee, Ann", stays whole. Without those, commas
    separate only in a column that has no other separator, or between options that also stand
    without one. Compare options by their ``key_text``.
    """
    names = set(map(key_text, known))
    cells = column.astype(object).where(column.notna(), "").tolist()
    distinct = {cell for cell in cells if isinstance(cell, str)}
    at_commas = bool(names) or not any(map(_STRONG.search, distinct))
    plain = {key_text(x) for text in distinct for x in _STRONG.split(text) if "," not in x}

    def split(text: str) -> list[str]:
        parts = [text] if key_text(text) in names else _STRONG.split(text)
        pieces = [_split_at_commas(part, names) for part in parts]
        parts = [
            x
            for part, own in zip(parts, pieces, strict=True)
            for x in (own if at_commas or set(map(key_text, own)) <= plain else [part])
        ]
        return _cleaned(parts)

    by_text = {text: split(text) for text in distinct}
    return [
        by_text[cell] if isinstance(cell, str) else _cleaned(cell if _is_list(cell) else [cell])
        for cell in cells
    ]


def _split_at_commas(text: str, names: Collection[str]) -> list[str]:
    """Split a text, and put neighbouring parts together again where they spell a name."""
    parts, found = _COMMA.split(text), []
    while parts:
        lengths = range(min(len(parts), 4) if names else 1, 1, -1)
        length = next((n for n in lengths if key_text(",".join(parts[:n])) in names), 1)
        found.append(",".join(parts[:length]))
        del parts[:length]
    return found


def _is_list(cell: Any) -> bool:
    return pd.api.types.is_list_like(cell) and not isinstance(cell, dict)


def _cleaned(parts: Any) -> list[str]:
    """Drop empty and repeated options."""
    found: dict[str, str] = {}
    for part in parts:
        key = key_text(part)
        found.setdefault(key, part.strip() if isinstance(part, str) else key)
    return [text for key, text in found.items() if key]


def lists_options(column: pd.Series) -> bool:
    """Tell "code, design" among "design" and "write, code" from "Yes, often" or "Lyon, France".

    Options are few, and most of them come back in other combinations and at other places.
    """
    column = column.iloc[:: len(column) // _SAMPLE + 1]
    if column.dtype == object and any(map(_is_list, column)):
        return True
    texts = [cell for cell in read_cells(column).written if isinstance(cell, str)]
    is_strong = any(map(_STRONG.search, texts))
    if not is_strong and not any(map(_COMMA.search, texts)):
        return False
    cells = {tuple(map(key_text, parts)) for parts in split_cells(pd.Series(texts, dtype=object))}
    counts = Counter(key for cell in cells for key in cell)
    if len(counts) > max(5, len(column) / 2):
        return False
    recurring = sum(count for _, count in counts.most_common(MAX_OPTIONS) if count > 1)
    moves = {cell[0] for cell in cells if cell} & {key for cell in cells for key in cell[1:]}
    if is_strong:
        return 2 * recurring > counts.total()
    return bool(moves) and 3 * recurring > 2 * counts.total()


def find_options(column: pd.Series) -> tuple[str, ...]:
    """Return a column's commonest options in alphabetical order, each as it is first written."""
    written = Counter(option for options in split_cells(column) for option in options)
    counts, names = Counter[str](), dict[str, str]()
    for option, count in written.items():
        names.setdefault(key := key_text(option), option)
        counts[key] += count
    return tuple(names[key] for key in sorted(dict(counts.most_common(MAX_OPTIONS))))


def read_options(name: Hashable, column: pd.Series, options: Sequence[str]) -> dict[str, Any]:
    """Return a category of "no" and "yes" for each option, under the names of ``option_names``."""
    position = {key_text(option): place for place, option in enumerate(options)}
    chosen = np.zeros((len(options) + 1, len(column)), np.int8)
    for row, parts in enumerate(split_cells(column, options)):
        chosen[[position.get(key_text(part), -1) for part in parts], row] = 1
    pairs = zip(option_names(name, options), chosen, strict=False)
    return {label: pd.Categorical.from_codes(codes, ["no", "yes"]) for label, codes in pairs}


def option_names(name: Hashable, options: Sequence[str]) -> list[str]:
    """Name the indicators of a column's options."""
    return [f"{name}: {option}" for option in options]


def find_tick(name: Hashable, column: pd.Series, most: float) -> str | None:
    """Return the tick of a column of ticks and blanks as it is written, and otherwise None.

    A mark such as "x", or a word of the header, is a tick. Any other word is one if it fills at
    ``most`` this share of the rows, and is otherwise a constant with gaps. At 1, a number is too.
    """
    if column.dtype.kind in "mMc" or column.iloc[:_SAMPLE].astype(str).nunique() > len(_TICKS):
        return None
    cells = read_cells(column)
    filled = np.flatnonzero(cells.filled())
    texts = {cells.texts[place].removesuffix("\ufe0f") for place in filled}
    share = cells.counts[filled].sum() / len(column)
    if not 0 < share < 1 or (len(texts) > 1 and not _are_one_tick(texts)):
        return None
    is_word = any(map(str.isalpha, text := min(texts))) or not any(map(str.isdigit, text))
    is_tick = (
        most == 1 or text in _TICKS or (is_word and (share <= most or text in fold(str(name))))
    )
    return str(cells.written[filled[0]]).strip() if is_tick else None


def _are_one_tick(texts: set[str]) -> bool:
    """Tell spellings of one tick from levels with short names, such as "x" and "y"."""
    return texts <= _TICKS and sum(len(text) == 1 and text.isalpha() for text in texts) < 2


def affirmations(cells: Collection[Any]) -> list[Any] | None:
    """Return the cells that say yes, if all say yes or no, and otherwise None."""
    keys = [key_text(cell) for cell in cells]
    if not _are_one_tick(set(keys) - _UNTICKED):
        return None
    return [cell for cell, key in zip(cells, keys, strict=True) if key in _TICKS]


def read_ticks(column: pd.Series, tick: str) -> pd.Categorical:
    """Return a category with the levels "(blank)" and ``tick``."""
    cells, denials = read_cells(column), _UNTICKED - {fold(tick)}
    ticked = [not is_absent(text) and text not in denials for text in cells.texts]
    return pd.Categorical.from_codes(cells.by_row(ticked, 0), ["(blank)", tick])
