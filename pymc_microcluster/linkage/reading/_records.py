"""A table as the plain arrays that evidence reads, and the public view of them."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._dependence import Dependence, independence
from pymc_microcluster.linkage.reading._fields import NamedFields
from pymc_microcluster.linkage.reading._keys import exclusive_sources
from pymc_microcluster.linkage.reading._roles import Roles
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary, code_field, join_fields
from pymc_microcluster.numerics.neighbours._inverted_index import Limits

__all__ = ["EncodedRecords"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Records:
    """Encoded records. :class:`EncodedRecords` describes the first five attributes."""

    codes: np.ndarray
    fields: tuple[Hashable, ...]
    comparisons: pd.DataFrame
    sources: np.ndarray | None
    blocks: np.ndarray | None
    vocabulary: Vocabulary
    dependence: Dependence
    #: Each source's share of the table's rows, and what it is called after cleaning.
    source_shares: np.ndarray
    source_names: tuple[str, ...]
    roles: Roles
    #: ``(n, k)`` codes of ``must_agree``, and ``(n, 0 or 1)`` of a column named by ``together``.
    agreed: np.ndarray
    joined: np.ndarray
    #: The fields with their text, from which pairs are scored and by which later rows are read.
    columns: NamedFields = dataclasses.field(default_factory=dict)
    #: The same before any repair, if the records are to serve every kind of evidence.
    unrepaired: NamedFields = dataclasses.field(default_factory=dict)
    #: Which sources are free of duplicates: all, none, or those named.
    one_per_source: bool | tuple[str, ...] = False

    def take(self, rows: Any) -> "Records":
        """Return some of the records, with the frequencies and similarities of the whole table."""
        sources, blocks = (None if x is None else x[rows] for x in (self.sources, self.blocks))
        columns, unrepaired = (
            {name: field._replace(column=field.column.take(rows)) for name, field in x.items()}
            for x in (self.columns, self.unrepaired)
        )
        taken = dataclasses.replace(self, codes=self.codes[rows], sources=sources, blocks=blocks)
        taken = dataclasses.replace(taken, agreed=self.agreed[rows], joined=self.joined[rows])
        return dataclasses.replace(taken, columns=columns, unrepaired=unrepaired)

    def limited(self, one_per_source: Any) -> "Records":
        """Check the user's argument ``one_per_source``, and return the records under it."""
        checked = exclusive_sources(self.source_names, len(self.source_shares), one_per_source)
        return dataclasses.replace(self, one_per_source=checked)

    @property
    def limits(self) -> Limits:
        """Each record's block, and its source if that is free of duplicates, or else -1."""
        blocks = np.zeros(len(self), np.int32) if self.blocks is None else self.blocks
        if self.sources is None or self.one_per_source is False:
            return Limits(blocks, np.full(len(self), -1, np.int32))
        if self.one_per_source is True:
            return Limits(blocks, self.sources)
        listed = [self.source_names.index(name) for name in self.one_per_source]
        return Limits(blocks, np.where(np.isin(self.sources, listed), self.sources, np.int32(-1)))

    def recoded(self, columns: NamedFields) -> "Records":
        """Encode these columns in place of the records' own, with their similar values."""
        coded = [code_field(field, True, len(columns) == 1) for field in columns.values()]
        codes, vocabulary = join_fields(coded, by_row=False)
        tables: Any = {"vocabulary": vocabulary, "dependence": independence(vocabulary.offsets)}
        return dataclasses.replace(
            self, codes=codes, fields=tuple(columns), columns=columns, **tables
        )

    def __len__(self) -> int:
        return len(self.codes)

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return sum(array.nbytes for array in (self.codes, *self.vocabulary))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EncodedRecords:
    """What :func:`encode_records` returns and :class:`NoisyRecords` takes.

    Attributes
    ----------
    codes : ndarray
        ``(n, len(fields))`` int32. Equal cells of a field have equal codes; -1 is missing.
    fields : tuple
        The names of the columns that are compared.
    comparisons : pandas.DataFrame
        For each column of the table: its ``kind``, its number of distinct ``values``, the share
        that is ``missing``, whether distinct entities are taken to have it in common (``shared``),
        and a ``note`` on why it was left out or how it was changed.
    sources : ndarray or None
        ``(n,)`` codes of the file that each record came from.
    blocks : ndarray or None
        ``(n,)`` codes of the block within which each record may link.
    """

    codes: np.ndarray
    fields: tuple[Hashable, ...]
    comparisons: pd.DataFrame
    sources: np.ndarray | None
    blocks: np.ndarray | None
    _records: Records

    def take(self, rows: Any) -> "EncodedRecords":
        """Return some of the records, with the frequencies and similarities of the whole table."""
        return as_public(from_public(self).take(rows))

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        return f"<EncodedRecords: {len(self):,} records>\n{self.comparisons.round(2).to_string()}"


def as_public(records: Records) -> EncodedRecords:
    """Return the records as the user sees them."""
    shown = records.codes, records.fields, records.comparisons, records.sources, records.blocks
    return EncodedRecords(*shown, records)


def from_public(shown: Any, one_per_source: Any = False) -> Records:
    """Check the user's arguments ``records`` and ``one_per_source``."""
    if not isinstance(shown, EncodedRecords):
        raise ValueError(
            f"records must come from encode_records(table), but it is a {type(shown).__name__}."
        )
    records = shown._records.limited(one_per_source)
    return dataclasses.replace(
        records, codes=shown.codes, sources=shown.sources, blocks=shown.blocks
    )


def first_copies(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return for each row the first one that has the same codes in all the columns."""
    keys = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        keys = pd.factorize(keys * (int(codes.max()) + 2) + codes + 1)[0]
    return np.unique(keys, return_index=True)[1][keys]


def without_unused_values(records: Records) -> Records:
    """Shrink the tables to the values that ``records`` hold; their likelihood stays the same."""
    offsets, table, starts, similar, graded = records.vocabulary
    # The extra entry is that of the missing code.
    used = np.zeros(len(table) + 1, bool)
    used[records.codes] = used[-1] = True
    values, renamed = np.flatnonzero(used[:-1]), np.cumsum(used, dtype=np.int32) - 1
    ends = np.append(0, np.cumsum(starts[values + 1] - starts[values]))
    entries = similar[spans(starts[values], starts[values + 1])[1]]
    kept = np.flatnonzero(used[entries >> 2])
    vocabulary = Vocabulary(
        np.searchsorted(values, offsets),
        table[values],
        np.searchsorted(kept, ends),
        4 * renamed[entries[kept] >> 2] + (entries[kept] & 3),
        graded,
    )
    renamed[-1] = -1
    dependence = records.dependence._replace(bins=records.dependence.bins[used])
    return dataclasses.replace(
        records, codes=renamed[records.codes], vocabulary=vocabulary, dependence=dependence
    )


def spans(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each position from some start up to its stop, after the number of that span."""
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(lengths))[owners]
