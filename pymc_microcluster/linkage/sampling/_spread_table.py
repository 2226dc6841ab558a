"""A Dask DataFrame that stays on its cluster.

Each partition is reduced, where it lies, to the distinct cells of each column and a code for each
row. A task that reads a column gets those of all partitions, and nothing of the other columns.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes
from pymc_microcluster.linkage.reading._fields import Field
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.reading._vocabulary import CodedField
from pymc_microcluster.tables._arrow import without_arrow_nesting
from pymc_microcluster.tables._cells import CodedColumn, as_series, spell_column
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows.rounds._cluster import Cluster
from pymc_microcluster.workflows.rounds._sites import Held

#: So many of the first rows go through the checks of a table in memory.
_CHECKED_ROWS = 100
#: What reading may look at in a ``Field`` that stays on the cluster.
_SUMMARY = "kind note role form n_rows n_filled n_values chance phrases".split()


class _Partition(NamedTuple):
    index: pd.Index
    columns: list[CodedColumn]
    #: Tells whether a partition that is computed again has the same rows in the same order.
    digest: str


class SpreadTable:
    """Has the ``columns`` and ``index`` of a DataFrame, while the cluster holds ``table[name]``."""

    def __init__(self, name: str, frame: Any, cluster: Cluster) -> None:
        frame = frame.to_frame() if frame.ndim == 1 else frame
        self.cluster, self.columns, recipes = cluster, frame.columns, frame.to_delayed()
        parts = cluster.map_partitions(_code_partition, zip(recipes))
        sizes, digests = zip(*cluster.run_each(_outline, parts, self.columns), strict=True)
        self.origin = TableOrigin(recipes, digests, cluster.client)
        # An empty partition may have other dtypes.
        filled = np.flatnonzero(sizes) if any(sizes) else [0]
        self._parts = [(parts[at], digests[at]) for at in filled]
        self._starts = np.cumsum([0, *(sizes[at] for at in filled)])
        self.held_index = cluster.submit(_join_indexes, *self._from_each(_index_of))
        [self.index] = cluster.fetch([self.held_index])
        first = np.arange(min(len(self), _CHECKED_ROWS))
        as_table(name, self.take(first) if len(first) else pd.DataFrame(columns=self.columns))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: Hashable) -> Held:
        place = list(self.columns).index(name)
        return self.cluster.submit(_join_columns, *self._from_each(_column_of, place))

    def starmap(self, task: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Run the calls on the cluster. A large result stays there, as its stand-in's ``held``."""
        futures = [
            self.cluster.submit(task, *(x.held if isinstance(x, StandIn) else x for x in args))
            for args in calls
        ]
        results = self.cluster.run_each(_small_part, futures)
        return [
            StandIn(held=future, **vars(result)) if isinstance(result, StandIn) else result
            for future, result in zip(futures, results, strict=True)
        ]

    def take(self, rows: np.ndarray) -> pd.DataFrame:
        """Fetch a few rows, by position."""
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        pieces = self.cluster.fetch(
            self.cluster.submit(_rows_of, *self._parts[at], rows[owners == at] - self._starts[at])
            for at in np.unique(owners)
        )
        table = _concat(pieces).iloc[np.argsort(np.argsort(owners, kind="stable"))]
        return table.set_axis(self.columns, axis=1).set_axis(self.index[rows])

    def _from_each(self, task: Any, *args: Any) -> list[Held]:
        return [self.cluster.submit(task, *part, *args) for part in self._parts]


class StandIn(SimpleNamespace):
    """What this process knows of a large value on the cluster."""


def _small_part(value: Any) -> Any:
    if isinstance(value, Field):
        return StandIn(**{name: getattr(value, name) for name in _SUMMARY})
    return StandIn() if isinstance(value, Codes | CodedField | Records) else value


class TableOrigin:
    """How a table's partitions are computed, for a result that needs the cells later."""

    def __init__(self, recipes: list[Any], digests: tuple[str, ...], client: Any) -> None:
        self._recipes, self._digests, self._client = recipes, digests, client

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_client": None}

    def gather(self, index: pd.Index) -> pd.DataFrame:
        """Compute the table again: on the cluster while that runs, and otherwise here."""
        import dask

        is_open = self._client is not None and self._client.status == "running"
        try:
            parts = dask.compute(*self._recipes, scheduler=self._client if is_open else "threads")
            digests = tuple(_code_partition(part).digest for part in parts)
        # Dask passes on whatever the table's own tasks raise.
        except Exception as error:
            where = "on the cluster" if is_open else "here, now that its client is closed"
            raise RuntimeError(
                f"This needs the cells of the Dask DataFrame, which cannot be computed {where}: "
                f"{error!r}. Keep the table's files, or use this while the cluster holds the "
                f"table. {_WITHOUT_CELLS}"
            ) from error
        if digests != self._digests:
            raise RuntimeError(
                "This needs the cells of the Dask DataFrame, but its rows or their order have "
                f"changed since deduplicate read them. {_WITHOUT_CELLS}"
            )
        return without_arrow_nesting(_concat([x for x in parts if len(x)])).set_axis(index)


_WITHOUT_CELLS = "The result's labels, confidence, pairs() and idata do not need them."


def _code_partition(part: pd.DataFrame) -> _Partition:
    columns = [CodedColumn.of(column) for _, column in without_arrow_nesting(part).items()]
    digest = hashlib.sha256()
    for name, column in zip(part.columns, columns, strict=True):
        digest.update(spell_column(name, column))
    return _Partition(part.index, columns, digest.hexdigest())


def _outline(part: _Partition, names: pd.Index) -> tuple[int, str]:
    if (found := [column.cells.name for column in part.columns]) != list(names):
        raise ValueError(
            f"The Dask DataFrame declares the columns {list(names)}, but a partition has {found}. "
            "Correct its meta."
        )
    return len(part.index), part.digest


def _checked(part: _Partition, digest: str) -> _Partition:
    if part.digest != digest:
        raise RuntimeError(
            "A partition of the Dask DataFrame was lost, and came back with other rows or in "
            "another order, as may happen after a shuffle. Write the table to Parquet, and pass "
            "what dask.dataframe.read_parquet returns."
        )
    return part


def _index_of(part: _Partition, digest: str) -> pd.Index:
    return _checked(part, digest).index


def _column_of(part: _Partition, digest: str, place: int) -> CodedColumn:
    return _checked(part, digest).columns[place]


def _rows_of(part: _Partition, digest: str, rows: np.ndarray) -> pd.DataFrame:
    columns = (x._replace(codes=x.codes[rows]) for x in _checked(part, digest).columns)
    return pd.DataFrame({at: as_series(x).reset_index(drop=True) for at, x in enumerate(columns)})


def _join_indexes(first: pd.Index, *others: pd.Index) -> pd.Index:
    return first.append(list(others))


def _join_columns(*parts: CodedColumn) -> CodedColumn:
    starts = np.cumsum([0, *(len(part.cells) for part in parts[:-1])]).tolist()
    codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=True)])
    return CodedColumn(codes, _concat([part.cells for part in parts]).reset_index(drop=True))


def _concat(parts: list[Any]) -> Any:
    """Join partitions as ``compute`` does, which unites their categories."""
    from dask.dataframe.dispatch import concat

    return concat(parts, uniform=True)
