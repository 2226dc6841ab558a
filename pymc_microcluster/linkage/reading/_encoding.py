"""A table as the plain arrays that the likelihood of noisy records reads."""

import dataclasses
import operator
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._dependence import Dependence, fit_dependence, independence
from pymc_microcluster.linkage.reading._fields import (
    KINDS,
    Field,
    FieldSummary,
    Summaries,
    read_fields,
)
from pymc_microcluster.linkage.reading._keys import exclusive_sources, read_blocks, read_key
from pymc_microcluster.linkage.reading._repairs import repair_fields
from pymc_microcluster.linkage.reading._roles import Roles, choose_roles
from pymc_microcluster.linkage.reading._vocabulary import (
    CodedField,
    Vocabulary,
    code_fields,
    join_fields,
)
from pymc_microcluster.linkage.sampling._sites import HERE, Held, Site
from pymc_microcluster.tables._columns import Fields, chosen_kinds
from pymc_microcluster.tables._frames import as_table, check_columns

__all__ = ["EncodedRecords", "encode_records"]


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
    _vocabulary: Vocabulary
    _dependence: Dependence
    _source_shares: np.ndarray
    #: What each source is called, after cleaning.
    _source_names: tuple[str, ...] = ()
    _roles: Roles = dataclasses.field(default_factory=Roles)
    #: The compared columns, from which pairs are scored and by which later rows are read. On a
    #: cluster they are left out if the method is ``"cells"``.
    _columns: Mapping[Hashable, Field] = dataclasses.field(default_factory=dict)

    def take(self, rows: Any) -> "EncodedRecords":
        """Return some of the records, with the frequencies and similarities of the whole table."""
        sources, blocks = (None if x is None else x[rows] for x in (self.sources, self.blocks))
        columns = {
            name: field._replace(column=field.column._replace(codes=field.column.codes[rows]))
            for name, field in self._columns.items()
            if self._roles.method != "cells"
        }
        return dataclasses.replace(
            self, codes=self.codes[rows], sources=sources, blocks=blocks, _columns=columns
        )

    def _exclusive(self, one_per_source: Any) -> bool | tuple[str, ...]:
        """Check which sources are said to be free of duplicates: all, none, or those named."""
        return exclusive_sources(self._source_names, len(self._source_shares), one_per_source)

    def _seats(self, one_per_source: Any) -> np.ndarray:
        """Return each record's source if that is free of duplicates, and otherwise -1."""
        exclusive = self._exclusive(one_per_source)
        if self.sources is None or exclusive is False:
            return np.full(len(self), -1, np.int32)
        if exclusive is True:
            return self.sources
        listed = [self._source_names.index(name) for name in exclusive]
        return np.where(np.isin(self.sources, listed), self.sources, np.int32(-1))

    def __len__(self) -> int:
        return len(self.codes)

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        return sum(array.nbytes for array in (self.codes, *self._vocabulary))

    def __repr__(self) -> str:
        return f"<EncodedRecords: {len(self):,} records>\n{self.comparisons.round(2).to_string()}"


def encode_records(
    records: Any,
    *,
    fields: Fields = None,
    source: Any = None,
    block_on: Any = None,
    shared: Any = None,
) -> EncodedRecords:
    """Clean a table, choose a comparison for each column, and find its similar values.

    Letter case, accents, spacing, punctuation, dtypes and the spelling of numbers and dates make
    no difference. Empty and constant columns and row ids are left out. The table is not changed.

    Parameters
    ----------
    records : table or path
        One row for each record: a table from pandas, Polars or Arrow, or a file.
    fields : dict or list, optional
        A list names the columns to compare. A dict gives some columns a kind, and leaves the
        others to be chosen. The kinds, and what each takes as a likely slip:

        - ``"category"``: nothing; values are equal or not.
        - ``"code"``: one wrong character, or a longer form of the same code.
        - ``"date"``: one wrong digit, day and month exchanged, or one wrong part.
        - ``"list"``: a member in common. Text is split at commas, semicolons and bars.
        - ``"name"``: one or two wrong characters, a shortened form, or many shared letters.
        - ``"number"``: the next value, one wrong digit, or a value nearby.
        - ``"text"``: the same as a name, with finer steps for nearly equal texts.
        - ``"ignore"``: the column is left out.
    source : column name or array_like, optional
        Which file each record came from. That column is not compared.
    block_on : column name, list of names or array_like, optional
        Records may link only if they agree on these. Rows without a value form a block of their
        own. A column named here is still compared, unless ``fields`` calls it ``"ignore"``.
    shared : list of column names, optional
        The columns that distinct entities may have in common, such as an address. They are guessed
        by default. :func:`deduplication_model` uses them, and :class:`NoisyRecords` does not.

    Returns
    -------
    EncodedRecords
    """
    reading = EncodingOptions(fields, source, block_on, shared)
    return encode_table(as_table("records", records), reading)


class EncodingOptions(NamedTuple):
    """The arguments of :func:`encode_records`, and those that only ``deduplicate`` sets."""

    fields: Fields = None
    source: Any = None
    block_on: Any = None
    shared: Any = None
    #: Read the table as the runs that wrote checkpoints of format 1 did.
    format_1: bool = False
    #: Whether to find similar values even where pairs are scored without them.
    for_any_model: bool = True
    #: The roles of an earlier fit, in place of a new guess.
    roles: Roles | None = None


def encode_table(table: pd.DataFrame, reading: EncodingOptions) -> EncodedRecords:
    """Do the work of :func:`encode_records` on a checked table."""
    return encode_at(HERE, table, reading)


def encode_at(site: Site, table: Any, reading: EncodingOptions) -> Held:
    """Hold the :class:`EncodedRecords` of a table whose columns, ``table[name]``, the site holds.

    A task reads the text of one column, or of the few that repeat or exchange each other's cells.
    The tasks that join all columns get numbers, unless pairs are to be scored from the text.
    """
    block_columns, blocks = read_blocks(site, table, reading.block_on)
    # Agreeing on the block is evidence. Without it the odds of every link would be too low by
    # about the number of blocks.
    chosen = chosen_kinds(table, reading.fields, KINDS, keep=block_columns)
    notes, source = dict.fromkeys(chosen, "as asked"), reading.source
    source_key = sources = None
    if source is not None:
        source_key = read_key(site, "source", table, source)
        sources = site.submit(operator.getitem, source_key, 0)
        if pd.api.types.is_hashable(source) and source in table.columns.drop(block_columns):
            chosen[source], notes[source] = "ignore", "the source"
    if list(chosen.values()).count("ignore") == len(table.columns):
        raise ValueError(
            f"fields and source leave none of the columns {list(table.columns)} to compare."
        )

    read = read_fields(site, table, chosen, plain=reading.format_1)
    shared, roles = _check_shared(table, reading.shared, _compared(read)), Roles()
    if _compared(read) and not reading.format_1:
        roles = reading.roles or choose_roles(site, _compared(read), sources, shared)
    by_words = roles.method == "words"
    needs_cells = reading.for_any_model or roles.method == "cells"
    prepared = read if by_words and not needs_cells else repair_fields(site, read, chosen)
    rows = [_describe(prepared.get(name), notes.get(name, "")) for name in table.columns]
    comparisons = pd.DataFrame(rows, table.columns, ["kind", "values", "missing", "note"])
    comparisons = comparisons.astype({"values": "Int64", "missing": float})
    comparisons.insert(3, "shared", [name in roles.shared for name in table.columns])

    used = _compared(prepared)
    coded = code_fields(site, [x.held for x in used.values()], needs_cells, reading.format_1)
    plan = _Plan(tuple(used), comparisons, roles, needs_cells, reading.format_1)
    records = site.submit(_assemble, plan, source_key, blocks, *coded)
    if roles.method == "cells" and site is not HERE:
        return records
    columns = _compared(read) if by_words else used
    return site.submit(_with_columns, records, list(columns), *(x.held for x in columns.values()))


class _Plan(NamedTuple):
    """What has been decided about a table when its fields are joined."""

    fields: tuple[Hashable, ...]
    comparisons: pd.DataFrame
    roles: Roles
    #: Whether whole cells are compared, and whether values are counted by row even so.
    needs_cells: bool
    by_row: bool


def _assemble(plan: _Plan, source_key: Any, blocks: Any, *fields: CodedField) -> EncodedRecords:
    codes, vocabulary = join_fields(fields, by_row=plan.by_row or not plan.needs_cells)
    dependence = independence(vocabulary.offsets)
    if plan.needs_cells:
        kinds, bins = [field.kind for field in fields], [field.bins for field in fields]
        dependence = fit_dependence(kinds, bins, codes, vocabulary.offsets, vocabulary.table[:, 0])
    notes = dict(zip(plan.comparisons.index, plan.comparisons["note"], strict=True))
    for name, parents in zip(plan.fields, dependence.parents, strict=True):
        if given := " and ".join(str(plan.fields[parent]) for parent in parents if parent >= 0):
            notes[name] = "; ".join(filter(None, [notes[name], f"depends on {given}"]))
    sources, source_names = source_key or (None, ())
    return EncodedRecords(
        codes,
        plan.fields,
        plan.comparisons.assign(note=list(notes.values())),
        sources,
        blocks,
        vocabulary,
        dependence,
        np.empty(0) if sources is None else np.bincount(sources) / len(sources),
        _source_names=source_names,
        _roles=plan.roles,
    )


def _with_columns(records: EncodedRecords, names: list[Hashable], *fields: Field) -> EncodedRecords:
    if records._roles.method == "cells":
        fields = tuple(
            x._replace(column=x.column._replace(phrases=x.column.values)) for x in fields
        )
    return dataclasses.replace(records, _columns=dict(zip(names, fields, strict=True)))


def _describe(field: FieldSummary | None, note: str) -> tuple[Any, ...]:
    if field is None:
        return "ignore", None, None, note
    return field.kind, field.n_values, (field.n_rows - field.n_filled) / field.n_rows, field.note


def encode_fields(
    fields: list[Field], similar: bool = True, by_row: bool = False
) -> tuple[np.ndarray, Vocabulary]:
    """Number the values of all fields in one sequence, and find the ``similar`` ones."""
    return join_fields(code_fields(HERE, fields, similar, by_row), by_row=by_row or not similar)


def _compared(fields: Summaries) -> Summaries:
    return {name: field for name, field in fields.items() if field.kind != "ignore"}


def _check_shared(table: Any, shared: Any, compared: Summaries) -> list[Hashable] | None:
    if shared is None:
        return None
    named = list(shared) if pd.api.types.is_list_like(shared) else [shared]
    check_columns("shared", table, named)
    if compared and all(name in named for name in compared):
        raise ValueError(
            f"shared names all the columns that are compared, {list(compared)}, so nothing could "
            "tell a duplicate from a look-alike. Leave out those that belong to one entity alone."
        )
    return [name for name in compared if name in named]


def copies_of_rows(records: EncodedRecords) -> np.ndarray:
    """Number the rows so that those of one block with the same cells have the same number."""
    keys = np.zeros(len(records), np.int64) if records.blocks is None else records.blocks
    for codes in records.codes.T:
        keys = pd.factorize(keys.astype(np.int64) * (int(codes.max()) + 2) + codes + 1)[0]
    return keys


def without_unused_values(records: EncodedRecords) -> EncodedRecords:
    """Shrink the tables to the values that ``records`` hold; their likelihood stays the same."""
    offsets, table, starts, similar, graded = records._vocabulary
    # The extra entry is that of the missing code.
    used = np.zeros(len(table) + 1, bool)
    used[records.codes] = used[-1] = True
    values, renamed = np.flatnonzero(used[:-1]), np.cumsum(used, dtype=np.int32) - 1
    lengths = starts[values + 1] - starts[values]
    ends = np.append(0, np.cumsum(lengths))
    entries = similar[np.arange(ends[-1]) + np.repeat(starts[values] - ends[:-1], lengths)]
    kept = np.flatnonzero(used[entries >> 2])
    vocabulary = Vocabulary(
        np.searchsorted(values, offsets),
        table[values],
        np.searchsorted(kept, ends),
        4 * renamed[entries[kept] >> 2] + (entries[kept] & 3),
        graded,
    )
    renamed[-1] = -1
    dependence = records._dependence._replace(bins=records._dependence.bins[used])
    return dataclasses.replace(
        records, codes=renamed[records.codes], _vocabulary=vocabulary, _dependence=dependence
    )
