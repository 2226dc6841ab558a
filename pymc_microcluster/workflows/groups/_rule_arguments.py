"""Reading ``together``, ``apart``, ``weights``, ``balance`` and ``coordinates``."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import name_some
from pymc_microcluster.samplers.rules._links import Lists, lists_of_equals, name_rows, read_lists
from pymc_microcluster.samplers.rules._loads import check_weights
from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._columns import Reading, read_column
from pymc_microcluster.tables._frames import check_columns
from pymc_microcluster.tables._keys import read_keys
from pymc_microcluster.workflows._warnings import warn


def named_columns(table: pd.DataFrame, **arguments: Any) -> dict[str, Any]:
    """Return those of the arguments that are the name of one column."""
    columns = {}
    for argument, value in arguments.items():
        is_number = isinstance(value, int | np.integer) and not isinstance(value, bool)
        if isinstance(value, str) or is_number:
            check_columns(argument, table, [value])
            columns[argument] = value
            if argument in ("together", "apart"):
                check_keys(argument, table, value)
    return columns


def check_keys(argument: str, table: pd.DataFrame, name: Any) -> None:
    """Warn if a column links no rows, or holds the names of other rows instead of a shared key."""
    codes, keys = read_keys(table[name])
    advice = "Give the rows of each pair or family the same value in it."
    for other, column in table.drop(columns=name).items():
        if column.dtype.kind == "O" and any(not key.isdecimal() for key in keys):
            owners, names = read_keys(column)
            known = pd.Index(names).get_indexer(keys)
            named = np.append(known, -1)[codes]
            is_id = len(names) > 0.9 * len(table) and np.mean(known >= 0) > 0.5
            if is_id and not ((named == owners) & (named >= 0)).any():
                return warn(
                    f"{argument} names the column {name!r}, whose cells name other rows by their "
                    f"{other!r}. That does not link a row to the one that it names. {advice} "
                    "Or pass the column as wishes."
                )
    if not lists_in_column(table[name]).n_lists:
        warn(
            f"{argument} names the column {name!r}, in which no two rows have the same value, so "
            f"it links no rows. {advice}"
        )
    return None


def balanced_columns(balance: Any, table: pd.DataFrame) -> list[Any]:
    """Return the columns that ``balance`` names; True and False name none."""
    if balance is None or isinstance(balance, bool | np.bool_):
        return []
    names = list(balance) if pd.api.types.is_list_like(balance) else [balance]
    check_columns("balance", table, names)
    return list(dict.fromkeys(names))


def coordinate_columns(coordinates: Any, table: pd.DataFrame, balanced: list[Any]) -> list[Any]:
    """Return the columns of the latitude and the longitude, or none."""
    if coordinates is None:
        return []
    names = list(coordinates) if pd.api.types.is_list_like(coordinates) else [coordinates]
    if len(names) != 2 or np.ndim(names[0]) or names[0] == names[1]:
        raise ValueError("coordinates must name two columns: the latitude, then the longitude.")
    check_columns("coordinates", table, names)
    if both := [name for name in names if name in balanced]:
        raise ValueError(
            f"Column {both[0]!r} is in coordinates, which keep near rows together, and in balance, "
            "which spreads them out. Choose one."
        )
    return names


def read_weights(weights: Any, table: pd.DataFrame, seated: np.ndarray) -> np.ndarray:
    """Return the seated rows' weights, from a column, a Series by label, or an array in order."""
    weights, rows = to_pandas(weights), table.index[seated]
    is_series = isinstance(weights, pd.Series) and not weights.index.equals(table.index)
    if not pd.api.types.is_list_like(weights):
        check_columns("weights", table, [weights])
        column, way_out = table[weights][seated], "Every row's weight must be a number."
        weights = read_column(weights, column, Reading("number"), way_out=way_out)[0]
    elif is_series and weights.index.is_unique and rows.isin(weights.index).all():
        weights = weights.loc[rows]
    elif is_series and not weights.index.equals(pd.RangeIndex(len(table))):
        absent = np.flatnonzero(~rows.isin(weights.index))
        fault = f"lacks {name_rows(rows, absent)}" if absent.size else "has repeated labels"
        raise ValueError(f"weights {fault}. Index it like the data, or pass a plain array.")
    elif np.shape(weights) == seated.shape:
        weights = np.asarray(weights)[seated]
    return check_weights("weights", weights, rows)


def read_row_lists(name: str, lists: Any, index: pd.Index, seated: np.ndarray) -> Lists:
    """Turn lists of labels of ``index`` into positions among the seated rows."""
    ids, items = read_lists(name, to_pandas(lists), index)
    if not len(ids) and isinstance(lists, Sized) and len(lists):
        warn(f"No list in {name} has two rows, so it links none. Write a pair as [[0, 1]].")
    if (blank := items[~seated[items]]).size:
        raise ValueError(
            f"{name} names the empty {name_some('row', index[blank])}, which joins no group."
        )
    return Lists(ids, (np.cumsum(seated) - 1)[items])


def lists_in_column(column: pd.Series) -> Lists:
    """Return a list for each value that several rows have. Missing values link nothing."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    return lists_of_equals(column.array.codes if is_declared else read_keys(column)[0])
