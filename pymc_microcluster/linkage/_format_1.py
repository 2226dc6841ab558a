"""Runs that go on from a checkpoint of format 1, under the model that they began with.

That format lacks the settings ``method``, ``shared`` and ``answers``. Its runs all used
``NoisyRecords`` with frequencies counted by row, sampled every copy of a row, and read lists, phone
numbers and placeholders like any other cell.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pymc_microcluster.linkage._problem import Problem, Settings
from pymc_microcluster.linkage.reading._calls import StarMap, call_each
from pymc_microcluster.linkage.reading._encoding import read_columns
from pymc_microcluster.linkage.reading._fields import Field, clean_field, with_kind
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.sampling._checkpoint import Checkpoint
from pymc_microcluster.samplers.rules._links import Links

_METHOD = "format 1"


def open_problem(table: Any, settings: Settings, checkpoint: Checkpoint | None = None) -> Problem:
    """Return the problem, under the old model if the checkpoint or the settings call for that."""
    if checkpoint and checkpoint.saved and checkpoint.settings.get("method", _METHOD) == _METHOD:
        checkpoint.settings |= {"method": _METHOD, "shared": [], "answers": None}
        settings = settings._replace(format_1=True)
    return (_Format1Problem if settings.format_1 else Problem)(table, settings)


class _Format1Problem(Problem):
    method, may_restart = _METHOD, False

    @staticmethod
    def default_lengths(n: int) -> tuple[int, int]:
        return (500, 250) if n <= 20_000 else (150, 100)

    def encode(self, starmap: StarMap, *, for_matching: bool) -> Records:
        def read(starmap: StarMap, columns: Any) -> dict[Hashable, Field]:
            return call_each(starmap, _read_field, columns)

        table = read_columns(starmap, self.table, *self.settings[:3], read=read).repaired()
        return (table.encode_with_text if for_matching else table.encode)(by_row=True)

    def free_rows(self, links: Links) -> np.ndarray:
        return np.zeros(len(self.records), bool)


def _read_field(name: Hashable, cells: Any, kind: str | None) -> Field:
    return with_kind(clean_field(name, cells, kind, is_list=kind == "list"), kind)
