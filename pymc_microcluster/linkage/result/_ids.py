"""Handing the ids of earlier entities on to those that now hold their rows."""

import numpy as np
import pandas as pd

#: The key in a Series' ``attrs``, and the column of a table, that has the first id never given.
NEXT_ID = "next_entity"


def carry_ids(numbers: np.ndarray, next_id: int, *earlier: np.ndarray) -> np.ndarray:
    """Return each row's id, given its entity's number and its ``earlier`` id or -1.

    An id goes to the entity with most of its rows, and between equals the older id lives on.
    Entities that are left over try the next array of ``earlier``, and then get new ids.
    """
    ids = np.full(numbers.max() + 1, -1, np.int64)
    for given in earlier:
        is_open = (ids[numbers] < 0) & ~np.isin(given, ids)
        flows = _flows(given[is_open], numbers[is_open])
        flows = flows.sort_values("rows", ascending=False, kind="stable")
        while len(flows):
            won = flows[~flows["previous"].duplicated() & ~flows["entity"].duplicated()]
            ids[won["entity"]] = won["previous"]
            flows = flows[~flows["previous"].isin(won["previous"]) & (ids[flows["entity"]] < 0)]
    ids[ids < 0] = next_id + np.arange(np.sum(ids < 0))
    return ids[numbers]


def list_changes(earlier: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """Return what ``DeduplicationResult.changes`` describes."""
    flows = _flows(earlier, labels)
    kinds = flows["entity"].duplicated(keep=False) + 2 * flows["previous"].duplicated(keep=False)
    flows["change"] = np.array(["", "merged", "split", "both"])[kinds]
    return flows[kinds > 0].sort_values(["change", "entity", "previous"], ignore_index=True)


def _flows(earlier: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """Count the rows that each earlier id and each entity have in common."""
    rows = pd.DataFrame({"previous": earlier, "entity": labels})[earlier >= 0]
    return rows.groupby(["previous", "entity"]).size().reset_index(name="rows")
