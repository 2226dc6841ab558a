"""Reading a table as earlier releases did, for the checkpoints that they have left.

Keys were cleaned like any other cell, so that "01" equalled "1", and ticks were constants.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap
from pymc_microcluster.linkage.reading._cleaning import clean_column
from pymc_microcluster.linkage.reading._fields import Field
from pymc_microcluster.linkage.reading._keys import code_key
from pymc_microcluster.linkage.reading._ticks import with_ticks
from pymc_microcluster.tables._cells import CodedColumn, is_surname


def as_before(starmap: StarMap) -> StarMap:
    """Return a ``StarMap`` that calls the earlier functions in place of today's."""
    earlier: dict[Any, Callable[..., Any]] = {code_key: _code_key, with_ticks: _without_ticks}
    return lambda function, calls: starmap(earlier.get(function, function), calls)


def _code_key(argument: str, key: Any) -> Codes:
    key = key if isinstance(key, CodedColumn) else CodedColumn.of(pd.Series(key))
    cells = key.cells.mask([is_surname(cell) for cell in key.cells])
    codes, values, _, _ = clean_column(key._replace(cells=cells))
    return Codes(np.where(codes < 0, codes.max() + 1, codes).astype(np.int32), tuple(values))


def _without_ticks(field: Field, *_: Any) -> Field:
    return field
