"""Columns of ticks and blanks, in which a blank is a value and not a gap."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import StarMap, call_each
from pymc_microcluster.linkage.reading._cleaning import Column
from pymc_microcluster.linkage.reading._fields import Field, NamedFields, read_fields
from pymc_microcluster.linkage.reading._readers import reader_of
from pymc_microcluster.tables._cells import CodedColumn, as_series
from pymc_microcluster.tables._options import find_tick, read_ticks


def read_fields_and_ticks(
    starmap: StarMap, columns: Mapping[Hashable, tuple[Any, ...]]
) -> NamedFields:
    """Do what :func:`read_fields` does, and look again at the columns with hardly any values."""
    fields = read_fields(starmap, columns)
    bare = {name: (x, *columns[name]) for name, x in fields.items() if x.n_values <= 3}
    return fields | call_each(starmap, with_ticks, bare)


def with_ticks(
    field: Field, name: Hashable, cells: pd.Series | CodedColumn, kind: str | None
) -> Field:
    """Return a field of two values if the cells are ticks and blanks, and otherwise ``field``.

    One word with gaps is no tick unless the user asks, since it often marks one of the sources.
    """
    if (tick := find_tick(name, as_series(cells), 1 if kind else 0)) is None:
        return field
    clean = functools.partial(_clean, tick=tick)
    return Field(clean(cells), "category", "ticks and blanks", reader=reader_of(name, clean))


def _clean(cells: pd.Series | CodedColumn, tick: str) -> Column:
    values = np.array(["blank", "ticked"], dtype=object)
    return Column(read_ticks(as_series(cells), tick).codes.astype(np.int32), values, "word", values)
