"""Runs that go on from a checkpoint of an earlier format.

Their stored draws are kept, and further ones come from today's model under the stored method.
Format 1 lacks the settings ``method``, ``shared`` and ``answers``. Its runs all used
``NoisyRecords`` with frequencies counted by row, sampled every copy of a row, and read lists, phone
numbers and placeholders like any other cell. Format 2 calls the method of text ``"words"``, and
its runs left out no column as an event's.
"""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from pymc_microcluster.linkage._problem import Problem, Settings
from pymc_microcluster.linkage.evidence._base import Setting
from pymc_microcluster.linkage.reading._calls import StarMap, call_each
from pymc_microcluster.linkage.reading._earlier import as_before
from pymc_microcluster.linkage.reading._encoding import CleanTable, read_columns
from pymc_microcluster.linkage.reading._fields import Field, clean_field, with_kind
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.sampling._checkpoint import CHECKPOINT, Checkpoint


def open_problem(table: Any, settings: Settings, checkpoint: Checkpoint | None = None) -> Problem:
    """Return the problem, read as of old if the checkpoint or the settings call for that."""
    stored = checkpoint.settings if checkpoint else {}
    if stored.setdefault("began_in", CHECKPOINT.version) == CHECKPOINT.version:
        pass
    elif stored.get("method", "format 1") == "format 1":
        stored |= {"method": "format 1", "shared": [], "answers": None}
        settings = settings._replace(format_1=True)
    else:
        stored["method"] = stored["method"].replace("words", "text")
        shared = [name for name in table.columns if str(name) in stored["shared"]]
        settings = settings._replace(
            method=stored["method"] if settings.method == "auto" else settings.method,
            shared=shared if settings.shared is None else settings.shared,
            format_2=True,
        )
    if settings.format_1:
        return _Format1Problem(table, settings)
    if settings.format_2:
        return _Format2Problem(table, settings)
    keys = stored.setdefault("keys", "cleaned" if checkpoint and checkpoint.saved else "text")
    return (Problem if keys == "text" else _CleanedKeysProblem)(table, settings)


class _CleanedKeysProblem(Problem):
    """A run whose checkpoint lacks the setting ``keys``."""

    def read(self, starmap: StarMap) -> CleanTable:
        return super().read(as_before(starmap))


class _Format2Problem(_CleanedKeysProblem):
    def lengths(self, draws: int, tune: int) -> tuple[int, int]:
        return (draws, tune) if self.settings.method == "cells" else (min(draws, 250), 60)

    def read(self, starmap: StarMap) -> CleanTable:
        table = super().read(starmap)
        return table._replace(roles=table.roles._replace(chosen=tuple(table.names)))

    @property
    def definition(self) -> dict[str, Any]:
        return {"method": self.settings.method, "shared": list(map(str, self.settings.shared))}


class _Format1Problem(Problem):
    @property
    def definition(self) -> dict[str, Any]:
        return {"method": "format 1"}

    @staticmethod
    def default_lengths(n: int) -> tuple[int, int]:
        return (500, 250) if n <= 20_000 else (150, 100)

    def encode(self, starmap: StarMap, *, for_matching: bool) -> Records:
        def read(starmap: StarMap, columns: Any) -> dict[Hashable, Field]:
            return call_each(starmap, _read_field, columns)

        table = read_columns(as_before(starmap), self.table, *self.settings[:3], read=read)
        table = table.repaired()
        return (table.encode_with_text if for_matching else table.encode)(by_row=True)

    @functools.cached_property
    def setting(self) -> Setting:
        return super().setting._replace(is_free=np.zeros(len(self.records), bool))


def _read_field(name: Hashable, cells: Any, kind: str | None) -> Field:
    return with_kind(clean_field(name, cells, kind, is_list=kind == "list"), kind)


def as_sampled(problem: Problem, idata: Any) -> Problem:
    """Return the problem of a saved result of format 1, which does not name its method.

    The table is read as it would be today. But the model of cells reads its parameters from the
    trace, so it cannot serve one that has other fields or none.
    """
    sampled = list(np.asarray(idata.posterior.coords.get("field", [])))
    if sampled == list(map(str, problem.records.fields)) or not problem.interpretation.is_register:
        return problem
    method = "text" if sampled else "look-alikes"
    return open_problem(problem.table, problem.settings._replace(method=method))
