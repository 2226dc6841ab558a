"""Reading the table that a user passes to a workflow."""

import os
from typing import Any

import pandas as pd
import scipy

from pymc_microcluster.tables._arrow import to_pandas, without_arrow_nesting
from pymc_microcluster.tables._cells import quoted
from pymc_microcluster.tables.files._read import is_path, read_table

_LISTED = 50


def as_table(name: str, value: Any) -> pd.DataFrame:
    """Return what a user passed as a checked DataFrame, which the caller must not change.

    It may be a table from pandas, Polars or Arrow, an array, a list of rows, a dict of columns, a
    single column or the path of a file.
    """
    if is_path(value):
        if not os.path.exists(os.path.expanduser(value)):
            raise ValueError(f"{name} must be a table, but there is no file {os.fspath(value)!r}.")
        value = read_table(value)
    value = to_pandas(value)
    if scipy.sparse.issparse(value):
        raise ValueError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    try:
        table = value if isinstance(value, pd.DataFrame) else pd.DataFrame(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a table with a row for each item, such as pandas.read_csv returns, "
            f"but this {type(value).__name__} is none: {error}"
        ) from None
    if table.empty:
        raise ValueError(f"{name} is empty: it has {len(table)} rows and {table.shape[1]} columns.")
    if table.columns.has_duplicates:
        repeated = list(table.columns[table.columns.duplicated()].unique())
        raise ValueError(
            f"{name} has several columns named {list_columns(repeated)}. Rename or drop them."
        )
    if table.shape[1] == 1:
        _check_split(name, table)
    return without_arrow_nesting(table)


def check_columns(argument: str, table: pd.DataFrame, names: list[Any]) -> None:
    """Refuse names that are not columns of the table."""
    if unknown := [name for name in names if name not in list(table.columns)]:
        raise ValueError(
            f"{argument} names {', '.join(map(repr, unknown))}, but the columns are "
            f"{list_columns(table.columns)}."
        )


def list_columns(names: Any) -> str:
    """Spell the names of columns for a message, however long or many they are."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return f"[{', '.join(map(quoted, list(names)[:_LISTED]))}]{more}"


def _check_split(name: str, table: pd.DataFrame) -> None:
    """Refuse a file that was read with the wrong separator, and so has each row in one cell."""
    header, cells = str(table.columns[0]), table.iloc[:100, 0].tolist()
    for separator in ";\t|":
        if separator in header and 2 * sum(separator in str(cell) for cell in cells) > len(cells):
            raise ValueError(
                f"{name} has the single column {quoted(header)}, which looks like several. Read "
                f"the file with read_table or pandas.read_csv(path, sep={separator!r}), "
                "or rename the column."
            )
