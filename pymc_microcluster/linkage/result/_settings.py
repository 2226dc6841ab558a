"""The arguments that repeat a reading, as plain data."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage._problem import Settings


def plain_settings(given: Settings, method: str, read: pd.DataFrame) -> dict[str, Any]:
    """Return ``DeduplicationResult.settings``, given the result's method and comparisons."""
    fields, events = given.fields, list(read.index[read["note"] == "describes an event"])
    if events and isinstance(fields, dict):
        fields = fields | dict.fromkeys(events, "ignore")
    elif events:
        fields = list(read.index[read["kind"] != "ignore"])
    found = {
        "method": method,
        "fields": fields,
        "shared": list(read.index[read["shared"]]),
    }
    found |= {"together": next(iter(given.same_in), None), "must_agree": given.must_agree}
    for name in ("source", "one_per_source", "block_on", "max_size"):
        found[name] = getattr(given, name)
    return _plain(found)


def _plain(value: Any) -> Any:
    """Return a value in the types that JSON has."""
    if isinstance(value, dict):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if pd.api.types.is_list_like(value):
        return [None if each is pd.NA or each != each else each for each in map(_plain, value)]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, str | int | float) else str(value)
