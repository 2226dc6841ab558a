"""From a table to its :class:`Records`: reading the columns, repairing them, and encoding them."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call
from pymc_microcluster.linkage.reading._dependence import Dependence, fit_dependence, independence
from pymc_microcluster.linkage.reading._fields import KINDS, Field, NamedFields
from pymc_microcluster.linkage.reading._keys import read_blocks, read_key, read_rule
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.reading._repairs import repair_fields
from pymc_microcluster.linkage.reading._roles import Roles, choose_roles
from pymc_microcluster.linkage.reading._ticks import read_fields_and_ticks
from pymc_microcluster.linkage.reading._vocabulary import (
    Vocabulary,
    code_field,
    join_fields,
)
from pymc_microcluster.tables._columns import Fields, chosen_kinds
from pymc_microcluster.tables._frames import check_columns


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
    #: The codes of ``must_agree``, and of a column named by ``together``.
    rules: tuple[Codes, Codes]
    roles: Roles = Roles()

    @property
    def compared(self) -> NamedFields:
        """The fields that are not left out."""
        return {name: field for name, field in self.fields.items() if field.kind != "ignore"}

    def with_roles(self, shared: Any, method: str = "auto") -> "CleanTable":
        """Choose the roles of the columns, given the user's arguments."""
        compared = self.compared
        if shared is not None:
            named = list(shared) if pd.api.types.is_list_like(shared) else [shared]
            check_columns("shared", pd.DataFrame(columns=self.names), named)
            shared = tuple(name for name in compared if name in named)
            if 0 < len(shared) == len(compared):
                raise ValueError(
                    f"shared names all the columns that are compared, {list(shared)}, so nothing "
                    "could tell a duplicate from a look-alike. Leave out those that belong to one "
                    "entity alone."
                )
        if not compared:
            return self
        given = Roles(method, shared, tuple(self.chosen))
        return self._replace(roles=choose_roles(self.starmap, compared, self.sources, given))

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
        comparisons.insert(3, "shared", False)
        fields = self.compared
        is_alone = len(fields) == 1 and not by_row
        coded = self.starmap(code_field, [(x, similar, is_alone) for x in fields.values()])
        plan = Plan(tuple(fields), comparisons, self.roles, similar, by_row or not similar)
        return call(self.starmap, assemble, plan, self.sources, self.blocks, *self.rules, *coded)

    def encode_with_text(self, **options: bool) -> Records:
        """Encode the fields, and keep them as the records' ``columns``."""
        return self.attach(self.encode(**options), "columns")

    def attach(self, records: Records, name: str) -> Records:
        """Return the records with these fields, text and all, as their attribute ``name``."""
        fields = self.compared
        return call(self.starmap, _with_fields, records, name, list(fields), *fields.values())


def read_columns(
    starmap: StarMap,
    table: Any,
    fields: Fields,
    source: Any,
    block_on: Any,
    must_agree: Sequence[Hashable] = (),
    same_in: Sequence[Hashable] = (),
    *,
    read: Callable[..., NamedFields] = read_fields_and_ticks,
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
    agreed = read_rule(starmap, "must_agree", table, list(must_agree))
    rules = agreed, read_rule(starmap, "together", table, list(same_in))
    return CleanTable(starmap, table.columns, cleaned, chosen, notes, sources, blocks, rules)


class Plan(NamedTuple):
    """What has been decided about a table when its fields are joined."""

    fields: tuple[Hashable, ...]
    comparisons: pd.DataFrame
    roles: Roles
    similar: bool
    by_row: bool


def assemble(plan: Plan, *inputs: Any) -> Records:
    """Join the coded fields, which follow the four keys that :func:`as_records` takes."""
    keys, fields = inputs[:4], inputs[4:]
    codes, vocabulary = join_fields(fields, by_row=plan.by_row)
    dependence = independence(vocabulary.offsets)
    if plan.similar:
        kinds, bins = [field.kind for field in fields], [field.bins for field in fields]
        dependence = fit_dependence(kinds, bins, codes, vocabulary.offsets, vocabulary.table[:, 0])
    return as_records(plan, codes, vocabulary, dependence, *keys)


def as_records(
    plan: Plan,
    codes: np.ndarray,
    vocabulary: Vocabulary,
    dependence: Dependence,
    sources: Codes | None,
    blocks: Codes | None,
    agreed: Codes,
    joined: Codes,
) -> Records:
    """Put together the joined fields and the keys."""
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
        agreed.codes,
        joined.codes,
    )


def _with_fields(records: Records, name: str, keys: list[Hashable], *fields: Field) -> Records:
    changes: Any = {name: dict(zip(keys, fields, strict=True))}
    return dataclasses.replace(records, **changes)


def _describe(field: Field | None, note: str) -> tuple[Any, ...]:
    if field is None:
        return "ignore", None, None, note
    return field.kind, field.n_values, (field.n_rows - field.n_filled) / field.n_rows, field.note
