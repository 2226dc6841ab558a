"""From a table to its :class:`Records`: reading the columns, repairing them, and encoding them."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call
from pymc_microcluster.linkage.reading._dependence import fit_dependence, independence
from pymc_microcluster.linkage.reading._fields import KINDS, Field, NamedFields, read_fields
from pymc_microcluster.linkage.reading._keys import read_blocks, read_key
from pymc_microcluster.linkage.reading._records import EncodedRecords, Records, as_public
from pymc_microcluster.linkage.reading._repairs import repair_fields
from pymc_microcluster.linkage.reading._roles import Roles, choose_roles
from pymc_microcluster.linkage.reading._vocabulary import CodedField, code_field, join_fields
from pymc_microcluster.tables._columns import Fields, chosen_kinds
from pymc_microcluster.tables._frames import as_table, check_columns

__all__ = ["encode_records"]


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
    read = read_columns(itertools.starmap, as_table("records", records), fields, source, block_on)
    read = read.with_roles(shared)
    encoded = read.repaired().encode_with_text()
    return as_public(dataclasses.replace(encoded, unrepaired=read.compared))


class CleanTable(NamedTuple):
    """A table's cleaned columns, with all that has been decided about them."""

    starmap: StarMap
    #: The names of all columns, and the fields of those that the user has not left out.
    names: pd.Index
    fields: NamedFields
    #: The kinds that the arguments have settled, and why.
    chosen: dict[Hashable, str]
    notes: dict[Hashable, str]
    sources: Codes | None
    blocks: Codes | None
    roles: Roles = Roles()

    @property
    def compared(self) -> NamedFields:
        """The fields that are not left out."""
        return {name: field for name, field in self.fields.items() if field.kind != "ignore"}

    def with_roles(self, shared: Any) -> "CleanTable":
        """Choose the roles of the columns, given the user's argument ``shared``."""
        compared = self.compared
        if shared is not None:
            named = list(shared) if pd.api.types.is_list_like(shared) else [shared]
            check_columns("shared", pd.DataFrame(columns=self.names), named)
            shared = [name for name in compared if name in named]
            if 0 < len(shared) == len(compared):
                raise ValueError(
                    f"shared names all the columns that are compared, {shared}, so nothing could "
                    "tell a duplicate from a look-alike. Leave out those that belong to one entity "
                    "alone."
                )
        if not compared:
            return self
        return self._replace(roles=choose_roles(self.starmap, compared, self.sources, shared))

    def repaired(self) -> "CleanTable":
        """Prepare the fields for comparisons of whole cells."""
        return self._replace(fields=repair_fields(self.starmap, self.fields, self.chosen))

    def encode(self, *, similar: bool = True, by_row: bool = False) -> Records:
        """Number the values of all fields, without their text.

        Only with ``similar`` are the similar values and the dependencies found, which
        :class:`NoisyRecords` needs. Frequencies count entities, or with ``by_row`` rows.
        """
        rows = [_describe(self.fields.get(name), self.notes.get(name, "")) for name in self.names]
        comparisons = pd.DataFrame(rows, self.names, ["kind", "values", "missing", "note"])
        comparisons = comparisons.astype({"values": "Int64", "missing": float})
        comparisons.insert(3, "shared", [name in self.roles.shared for name in self.names])
        fields = self.compared
        is_alone = len(fields) == 1 and not by_row
        coded = self.starmap(code_field, [(x, similar, is_alone) for x in fields.values()])
        plan = _Plan(tuple(fields), comparisons, self.roles, similar, by_row or not similar)
        return call(self.starmap, _assemble, plan, self.sources, self.blocks, *coded)

    def encode_with_text(self, **options: bool) -> Records:
        """Encode the fields, and keep them as the records' ``columns``."""
        records, fields = self.encode(**options), self.compared
        return call(self.starmap, _with_columns, records, list(fields), *fields.values())


def read_columns(
    starmap: StarMap,
    table: Any,
    fields: Fields,
    source: Any,
    block_on: Any,
    *,
    read: Callable[..., NamedFields] = read_fields,
) -> CleanTable:
    """Check the arguments, and ``read`` the columns. ``table[name]`` goes only to ``starmap``."""
    block_columns, blocks = read_blocks(starmap, table, block_on)
    # Agreeing on the block is evidence. Without it the odds of every link would be too low by
    # about the number of blocks.
    chosen = chosen_kinds(table, fields, KINDS, keep=block_columns)
    notes, sources = dict.fromkeys(chosen, "as asked"), None
    if source is not None:
        sources = read_key(starmap, "source", table, source)
        if pd.api.types.is_hashable(source) and source in table.columns.drop(block_columns):
            chosen[source], notes[source] = "ignore", "the source"
    if not (names := [name for name in table.columns if chosen.get(name) != "ignore"]):
        raise ValueError(
            f"fields and source leave none of the columns {list(table.columns)} to compare."
        )
    cleaned = read(starmap, {name: (name, table[name], chosen.get(name)) for name in names})
    return CleanTable(starmap, table.columns, cleaned, chosen, notes, sources, blocks)


class _Plan(NamedTuple):
    """What has been decided about a table when its fields are joined."""

    fields: tuple[Hashable, ...]
    comparisons: pd.DataFrame
    roles: Roles
    similar: bool
    by_row: bool


def _assemble(
    plan: _Plan, sources: Codes | None, blocks: Codes | None, *fields: CodedField
) -> Records:
    codes, vocabulary = join_fields(fields, by_row=plan.by_row)
    dependence = independence(vocabulary.offsets)
    if plan.similar:
        kinds, bins = [field.kind for field in fields], [field.bins for field in fields]
        dependence = fit_dependence(kinds, bins, codes, vocabulary.offsets, vocabulary.table[:, 0])
    notes = dict(zip(plan.comparisons.index, plan.comparisons["note"], strict=True))
    for name, parents in zip(plan.fields, dependence.parents, strict=True):
        if given := " and ".join(str(plan.fields[parent]) for parent in parents if parent >= 0):
            notes[name] = "; ".join(filter(None, [notes[name], f"depends on {given}"]))
    return Records(
        codes,
        plan.fields,
        plan.comparisons.assign(note=list(notes.values())),
        sources.codes if sources else None,
        blocks.codes if blocks else None,
        vocabulary,
        dependence,
        np.bincount(sources.codes) / len(codes) if sources else np.empty(0),
        sources.names if sources else (),
        plan.roles,
    )


def _with_columns(records: Records, names: list[Hashable], *fields: Field) -> Records:
    return dataclasses.replace(records, columns=dict(zip(names, fields, strict=True)))


def _describe(field: Field | None, note: str) -> tuple[Any, ...]:
    if field is None:
        return "ignore", None, None, note
    return field.kind, field.n_values, (field.n_rows - field.n_filled) / field.n_rows, field.note
