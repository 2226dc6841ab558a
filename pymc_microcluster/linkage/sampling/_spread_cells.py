"""A large register in blocks, of which no task on the cluster sees all the cells.

Its fields stay apart, and whatever joins them is worked out a few columns at a time. In the records
that lead the run, a row has one code, which it shares with its exact copies. Only a shard gets all
the cells of its rows. The run is the same as that of the joined table.
"""

import dataclasses
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from pymc_microcluster.linkage.evidence import _kinds
from pymc_microcluster.linkage.evidence.cells._evidence import CellEvidence
from pymc_microcluster.linkage.reading._dependence import (
    N_BINS,
    Dependence,
    choose_parents,
    count_bins,
)
from pymc_microcluster.linkage.reading._encoding import Plan, as_records, assemble
from pymc_microcluster.linkage.reading._frequencies import value_frequencies
from pymc_microcluster.linkage.reading._records import Records, first_copies
from pymc_microcluster.linkage.reading._roles import NEGLIGIBLE
from pymc_microcluster.linkage.reading._vocabulary import CodedField, Vocabulary, join_fields
from pymc_microcluster.linkage.sampling._spread_table import SpreadTable, StandIn
from pymc_microcluster.workflows.rounds._sites import Held

#: What is known about the values of all fields.
Tables = tuple[Vocabulary, Dependence]
#: For each row its first copy, the product of its values' frequencies, and whether it has any.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


class OutlineEvidence(CellEvidence):
    """The evidence of records that have one code a row. Its model only names the parameters."""

    def observe(self, z: Any) -> None:
        self.declare_parameters()


class SpreadCells:
    """Reads a table through ``starmap``. It ``is_apart`` once it has kept the fields apart."""

    def __init__(self, table: SpreadTable, one_per_source: Any) -> None:
        self._one_per_source = one_per_source
        self._table, self._site, self.is_apart = table, table.cluster, False

    def starmap(self, task: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Do what the table's ``starmap`` does, but join the fields only if that is needed."""
        calls = list(calls)
        if task is assemble and (outline := self._keep_apart(*calls[0])):
            self.is_apart = True
            return [StandIn(held=outline)]
        return self._table.starmap(task, calls)

    def of_rows(self, rows: Held) -> tuple[Held, ...]:
        """Return the last arguments of :func:`with_cells`."""
        return self._tables, *(self._site.submit(np.take, codes, rows) for codes in self._codes)

    def run_each(self, task: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``task(codes, *args)`` for each field."""
        return self._site.run_each(task, self._codes, *args)

    def _keep_apart(self, plan: Plan, *inputs: Any) -> Held | None:
        """Return the outline of the records, or None if they need all their cells in one place."""
        held = [each and each.held for each in inputs]
        site, keys, fields = self._site, held[:4], held[4:]
        sample = _kinds.searched_rows(len(self._table))
        if keys[1] is None or sample is None or plan.by_row or plan.roles.text > NEGLIGIBLE:
            return None
        self._codes = [site.submit(attrgetter("codes"), field) for field in fields]
        values = [site.submit(_without_rows, field) for field in fields]
        kinds, sizes = zip(*site.run_each(_kind_and_size, values), strict=True)
        counts = [site.submit(attrgetter("counts"), each) for each in values]
        frequencies = value_frequencies(kinds, sizes, self._codes, counts, submit=site.submit)

        bins = [site.submit(_bins_of_rows, field) for field in fields]
        shares = site.fetch(site.submit(_shares, *x) for x in zip(values, frequencies, strict=True))

        def count(child: int, parents: np.ndarray) -> np.ndarray:
            return site.run(_count, bins[child], *(bins[x] if x >= 0 else None for x in parents))

        chosen = choose_parents(kinds, np.cumsum([0, *sizes]), shares, count)
        self._tables = site.submit(_tables, chosen, *values, *frequencies)
        rows = None
        for codes, own in zip(self._codes, frequencies, strict=True):
            rows = site.submit(_add_column, rows, codes, own)
        outline = site.submit(_outline, plan, self._tables, rows, *keys)
        records = site.submit(with_cells, outline, sample, *self.of_rows(sample))
        return outline if site.run(_is_register, records, self._one_per_source) else None


def with_cells(outline: Records, rows: np.ndarray, tables: Tables, *codes: np.ndarray) -> Records:
    """Return the records of some rows, given each field's own codes of them."""
    (vocabulary, dependence), own = tables, np.column_stack(codes)
    joined = np.where(own < 0, -1, own + vocabulary.offsets[:-1]).astype(np.int32)
    return dataclasses.replace(
        outline.take(rows), codes=joined, vocabulary=vocabulary, dependence=dependence
    )


def _without_rows(field: CodedField) -> CodedField:
    return field._replace(codes=field.codes[:0].copy())


def _kind_and_size(field: CodedField) -> tuple[str, int]:
    return field.kind, len(field.counts)


def _bins_of_rows(field: CodedField) -> np.ndarray:
    return np.append(field.bins, np.int8(N_BINS))[field.codes]


def _shares(field: CodedField, frequencies: np.ndarray) -> np.ndarray:
    return np.bincount(field.bins, frequencies, N_BINS)


def _count(child: np.ndarray, *parents: np.ndarray | None) -> np.ndarray:
    columns = [np.full_like(child, N_BINS) if each is None else each for each in parents]
    return count_bins(np.column_stack([*columns, child]), len(parents), np.arange(len(parents)))


def _tables(chosen: tuple[np.ndarray, np.ndarray], *inputs: Any) -> Tables:
    fields, frequencies = inputs[: len(inputs) // 2], inputs[len(inputs) // 2 :]
    _, vocabulary = join_fields(fields, by_row=True)
    vocabulary.table[:, 0] = np.concatenate(frequencies)
    bins = np.concatenate([*(field.bins for field in fields), [N_BINS]]).astype(np.int8)
    return vocabulary, Dependence(bins, *chosen)


def _add_column(rows: Rows | None, codes: np.ndarray, frequencies: np.ndarray) -> Rows:
    copies, chances, is_filled = rows or (codes, 1.0, False)
    chances = chances * np.append(frequencies, 1.0)[codes]
    return first_copies([copies, codes]), chances, is_filled | (codes >= 0)


def _outline(plan: Plan, tables: Tables, rows: Rows, *keys: Any) -> Records:
    (vocabulary, dependence), (copies, chances, is_filled) = tables, rows
    none, codes = np.empty(0, np.int32), np.where(is_filled, copies, -1).astype(np.int32)
    vocabulary = vocabulary._replace(table=chances[:, None], starts=none, similar=none)
    return as_records(plan, codes[:, None], vocabulary, dependence._replace(bins=none), *keys)


def _is_register(sample: Records, one_per_source: Any) -> bool:
    return _kinds.Interpretation(sample.limited(one_per_source)).is_register
