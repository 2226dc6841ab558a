"""The columns that say who may link with whom: sources, blocks, and rules by column."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call
from pymc_microcluster.linkage.reading._cleaning import clean_column, letters
from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._cells import CodedColumn, fold
from pymc_microcluster.tables._frames import check_columns


def read_key(starmap: StarMap, argument: str, table: Any, key: Any) -> Codes:
    """Code a column, or one value for each row. Missing cells get the last code."""
    key = to_pandas(key)
    if pd.api.types.is_hashable(key):
        check_columns(argument, table, [key])
        return call(starmap, _code_key, table[key])
    if np.shape(key) != (len(table),):
        raise ValueError(
            f"{argument} must be a column name or one value for each of the {len(table)} records, "
            f"but it has shape {np.shape(key)}."
        )
    if isinstance(key, pd.Series) and not key.index.equals(table.index):
        raise ValueError(
            f"{argument} has another index than records. Align it, or pass its values."
        )
    return call(starmap, _code_key, key)


def _code_key(key: Any) -> Codes:
    codes, values, _, _ = clean_column(key if isinstance(key, CodedColumn) else pd.Series(key))
    return Codes(np.where(codes < 0, codes.max() + 1, codes).astype(np.int32), tuple(values))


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
        spellings = [name, *clean_column(pd.Series([name])).values, letters(fold(str(name)))]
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


def _stack_keys(n: int, *keys: Codes) -> Codes:
    columns = [np.where(codes < len(names), codes, -1) for codes, names in keys]
    return Codes(np.array(columns, np.int32).reshape(-1, n).T.copy())
