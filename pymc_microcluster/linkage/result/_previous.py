"""The argument ``previous``: which rows of a table an earlier run had, and under which ids."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._cleaning import clean_column
from pymc_microcluster.linkage.reading._records import first_copies
from pymc_microcluster.linkage.result._ids import NEXT_ID
from pymc_microcluster.linkage.result._matching import Matcher
from pymc_microcluster.linkage.result._result import DeduplicationResult
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows._warnings import warn


class Previous(NamedTuple):
    """Earlier ids, or -1. They belong to the rows of ``table``, or without one to today's rows."""

    ids: np.ndarray
    next_id: int
    table: pd.DataFrame | None = None


def read_previous(previous: Any, table: Any) -> Previous:
    """Check the argument, before any time is spent on sampling."""
    if isinstance(previous, pd.Series):
        ids = _as_ids(previous)
        next_id = max(int(ids.max(initial=-1)) + 1, previous.attrs.get(NEXT_ID, 0))
        return Previous(np.append(ids, -1)[_positions(previous.index, table.index)], next_id)
    if isinstance(previous, DeduplicationResult):
        found = Previous(previous.labels.to_numpy(), previous.next_id, previous._table)
    else:
        old = as_table("previous", previous)
        if "entity" not in old.columns:
            raise ValueError(
                f"previous has the columns {list(old.columns)}, but none called 'entity'. Give an "
                "earlier result, a Series of its ids, or its table with the ids in that column."
            )
        ids, floor = _as_ids(old["entity"]), _as_ids(old.get(NEXT_ID, old["entity"]))
        next_id = int(max(ids.max() + 1, floor.max()))
        found = Previous(ids, next_id, old.drop(columns="entity"))
    if not found.table.columns.isin(table.columns).any():  # type: ignore[union-attr]
        raise ValueError(
            "previous has none of the columns of records, so its rows cannot be recognised. Rename "
            "the columns, or give a Series of ids on the index of records."
        )
    return found


def _as_ids(given: pd.Series) -> np.ndarray:
    ids = pd.to_numeric(given.astype(object).dropna(), errors="coerce")
    if (wrong := ~((ids >= 0) & (ids < 2**62) & (ids % 1 == 0))).any():
        raise ValueError(
            f"previous has the id {given.dropna().iloc[wrong.argmax()]!r}. Ids must be whole "
            "numbers from zero up, or missing for a row that had none."
        )
    found = np.full(len(given), -1, np.int64)
    found[given.notna().to_numpy()] = ids
    return found


def _positions(old: pd.Index, new: pd.Index) -> np.ndarray:
    if old.equals(new):
        return np.arange(len(new))
    if old.is_unique and new.is_unique and (found := old.get_indexer(new)).max() >= 0:
        return found
    raise ValueError(
        "previous is a Series, which goes by the index, but its index and that of records repeat "
        "labels or have none in common. Give the earlier result, which goes by the cells."
    )


def earlier_ids(previous: Previous, result: DeduplicationResult) -> np.ndarray:
    """Return the earlier id of each row of the result, or -1."""
    numbers, old = result._numbers, previous.table
    if old is None:
        _check_alignment(previous.ids, numbers)
        return previous.ids
    read = result.comparisons
    common = [name for name in read.index if name in old.columns]
    compared = [name for name in common if read["kind"][name] != "ignore"]
    earlier = np.append(previous.ids, -1)[_recognise(old, result._table, common, compared)]

    # An entity whose every row was edited is found as a new row would be.
    is_lost = (previous.ids >= 0) & ~np.isin(previous.ids, earlier)
    is_new = np.bincount(numbers, earlier >= 0) == 0
    if compared and is_lost.any() and is_new.any():
        matcher = Matcher(result._problem, result.idata, numbers)
        found = matcher(old.loc[is_lost, compared]).assign(id=previous.ids[is_lost])
        found = found.dropna().sort_values("probability", ascending=False, kind="stable")
        found = found[is_new[found["entity"].to_numpy(np.int64)]]
        heirs = found.drop_duplicates("id").drop_duplicates("entity").set_index("entity")["id"]
        earlier = np.maximum(earlier, heirs.reindex(numbers, fill_value=-1).to_numpy())
    return earlier


def _recognise(
    old: pd.DataFrame, new: pd.DataFrame, common: list[Any], compared: list[Any]
) -> np.ndarray:
    """Return the old position of each new row or -1, by ever fewer things that they share."""
    codes = {
        name: clean_column(pd.concat([x[name].astype(object) for x in (old, new)])).codes
        for name in common
    }
    index = pd.factorize(old.index.to_flat_index().append(new.index.to_flat_index()))[0]
    keys = [[index, *codes.values()], list(codes.values()), [codes[name] for name in compared]]
    # Unnamed whole numbers are mostly positions, which another row may have taken since.
    if all(x.index.is_unique and (x.index.name or x.index.dtype.kind != "i") for x in (old, new)):
        keys.append([index])
    found, is_open = np.full(len(new), -1), np.ones(len(index), bool)
    for key in filter(None, keys):
        rows = pd.DataFrame({"key": first_copies(key), "row": np.arange(len(index))})[is_open]
        is_old = rows["row"] < len(old)
        rows["turn"] = rows.groupby(["key", is_old]).cumcount()
        pairs = rows[is_old].merge(rows[~is_old], on=["key", "turn"])[["row_x", "row_y"]].to_numpy()
        found[pairs[:, 1] - len(old)], is_open[pairs] = pairs[:, 0], False
    return found


def _check_alignment(earlier: np.ndarray, numbers: np.ndarray) -> None:
    """Warn if the ids seem to be those of other rows, as after a shuffle that reset the index."""
    rows = pd.DataFrame({"id": earlier, "entity": numbers})[earlier >= 0]
    linked, kept = rows.duplicated("id").sum(), rows.duplicated().sum()
    if linked >= 10 and kept < linked / 10:
        warn(
            f"Only {kept:,} of the {linked:,} links in previous were found again, so its index may "
            "name other rows than that of records. Give the earlier result instead of its labels."
        )
