"""The columns that say who may link with whom: sources, blocks, and rules by column.

Their cells are keys, which are compared as text. A key that keeps rows apart also forgives the
spelling of a date and most punctuation, since a false difference there would lose true links.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call
from pymc_microcluster.linkage.reading._cleaning import clean_column, column_from, letters
from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._cells import CodedColumn
from pymc_microcluster.tables._dates import read_dates
from pymc_microcluster.tables._frames import check_columns
from pymc_microcluster.tables._keys import key_text, read_keys

_SEPARATING = ("block_on", "must_agree")
_PUNCTUATION = re.compile(r"(?<=\w)[-\s.,/_'()]+(?=\w)|^[(+]|[.)]$")
#: In a key with fewer digits, such as 1.11 or 12-3, it matters where they are divided.
_LONG_NUMBER = 7


def read_key(starmap: StarMap, argument: str, table: Any, key: Any) -> Codes:
    """Code a column, or one value for each row. Missing cells get the last code."""
    key = to_pandas(key)
    if pd.api.types.is_hashable(key):
        check_columns(argument, table, [key])
        return call(starmap, code_key, argument, table[key])
    if np.shape(key) != (len(table),):
        raise ValueError(
            f"{argument} must be a column name or one value for each of the {len(table)} records, "
            f"but it has shape {np.shape(key)}."
        )
    if isinstance(key, pd.Series) and not key.index.equals(table.index):
        raise ValueError(
            f"{argument} has another index than records. Align it, or pass its values."
        )
    return call(starmap, code_key, argument, key)


def code_key(argument: str, key: Any) -> Codes:
    """Code the cells of the key that ``argument`` names."""
    if not isinstance(key, CodedColumn | pd.Series):
        key = pd.Series(key, dtype=object if isinstance(key, list | tuple) else None)
    codes, names = read_keys(key)
    if argument in _SEPARATING:
        counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
        dates = read_dates(names, counts / max(int(counts.sum()), 1)) or [""] * len(names)
        merged = column_from([x or _forgiving(y) for x, y in zip(dates, names, strict=True)], "")
        codes, names = np.append(merged.codes, -1)[codes], merged.values.tolist()
    elif argument == "source":
        # Checkpoints know a source by its cleaned name.
        cleaned = clean_column(pd.Series(names, dtype=object)).cells().tolist()
        names = cleaned if len(set(cleaned) - {""}) == len(names) else names
    return Codes(np.where(codes < 0, len(names), codes).astype(np.int32), tuple(names))


def _forgiving(key: str) -> str:
    """Drop punctuation, and the ".0" that a year or a postcode gets in a column with gaps."""
    key = key[:-2] if re.fullmatch(r"\d{4,}\.0", key) else key
    is_short = sum(map(str.isdigit, key)) < _LONG_NUMBER

    def replace(gap: re.Match[str]) -> str:
        around = key[gap.start() - 1 : gap.start()] + key[gap.end() : gap.end() + 1]
        return "." if is_short and re.fullmatch(r"\d\d", around) and gap[0] != " " else ""

    return _PUNCTUATION.sub(replace, key)


def exclusive_sources(names: tuple[str, ...], count: int, asked: Any) -> bool | tuple[str, ...]:
    """Read ``one_per_source`` as all of the ``count`` sources, none, or the ``names`` of some."""
    if isinstance(asked, Mapping):
        asked = [name for name, is_exclusive in asked.items() if is_exclusive]
    if isinstance(asked, str):
        asked = [asked]
    is_list = pd.api.types.is_list_like(asked)
    asked = list(asked) if is_list else asked
    if not asked:
        return False
    if not count:
        raise ValueError("one_per_source needs source=, the column that names each record's file.")
    if not is_list:
        return True
    found = set()
    for name in asked:
        spellings = [
            key_text(name),
            *clean_column(pd.Series([name])).values,
            letters(key_text(name)),
        ]
        if not (known := [spelling for spelling in spellings if spelling in names]):
            raise ValueError(f"one_per_source names {name!r}, but the sources are {list(names)}.")
        found.add(known[0])
    return len(found) == count or tuple(sorted(found))


def read_blocks(starmap: StarMap, table: Any, block_on: Any) -> tuple[list[Any], Codes | None]:
    """Return the columns that ``block_on`` names, and each row's block."""
    if block_on is None:
        return [], None
    keys = block_on if _lists_keys(table, block_on) else [block_on]
    if not len(keys):
        raise ValueError("block_on is empty. Name a column, or leave it out.")
    blocks = call(
        starmap, _combine_keys, *(read_key(starmap, "block_on", table, key) for key in keys)
    )
    return [key for key in keys if pd.api.types.is_hashable(key)], blocks


def _combine_keys(*keys: Codes) -> Codes:
    blocks = np.zeros(len(keys[0].codes), np.int64)
    for codes, _ in keys:
        blocks = np.unique(blocks * (int(codes.max()) + 1) + codes, return_inverse=True)[1]
    return Codes(blocks.astype(np.int32))


def _lists_keys(table: Any, block_on: Any) -> bool:
    """Tell a list of keys from a list of one value for each row, or a column named by a tuple."""
    columns = list(table.columns)
    if not isinstance(block_on, list | tuple | pd.Index):
        return False
    if isinstance(block_on, tuple) and pd.api.types.is_hashable(block_on) and block_on in columns:
        return False
    return len(block_on) != len(table) or all(
        not pd.api.types.is_hashable(key) or (isinstance(key, str) and key in columns)
        for key in block_on
    )


def read_rule(starmap: StarMap, argument: str, table: Any, columns: list[Any]) -> Codes:
    """Return ``(n, columns)`` codes, which are -1 where a cell is missing."""
    check_columns(argument, table, columns)
    keys = (read_key(starmap, argument, table, name) for name in columns)
    return call(starmap, _stack_keys, len(table), *keys)


def idle_rules(records: Any, must_agree: Sequence[Any], together: Sequence[Any]) -> list[str]:
    """Return a warning for each rule of the ``records`` that links or bounds nothing."""
    found = [
        f"together names the column {name!r}, in which no two rows have the same value, so it "
        "links no rows. Give the rows of one entity the same value in it."
        for name, codes in zip(together, records.joined.T, strict=True)
        if np.bincount(codes[codes >= 0], minlength=1).max() < 2
    ]
    found += [
        f"must_agree names the column {name!r}, in which no two rows differ, so it keeps no rows "
        "apart."
        for name, codes in zip(must_agree, records.agreed.T, strict=True)
        if codes.max() < 1
    ]
    if records.blocks is not None and len(records) > 1:
        if (largest := np.bincount(records.blocks).max()) == len(records):
            found.append("block_on has the same value in every row, so it keeps no rows apart.")
        elif largest == 1:
            found.append("block_on has another value in every row, so no rows can be linked.")
    if records.one_per_source is True and len(records.source_shares) == 1:
        found.append("All rows have one source, so one_per_source lets no rows be linked.")
    return found


def _stack_keys(n: int, *keys: Codes) -> Codes:
    columns = [np.where(codes < len(names), codes, -1) for codes, names in keys]
    return Codes(np.array(columns, np.int32).reshape(-1, n).T.copy())
