"""Undoing what would mislead a comparison of whole cells: repeats, exchanges and wording."""

import functools
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call, call_each
from pymc_microcluster.linkage.reading._cleaning import Column, column_from
from pymc_microcluster.linkage.reading._fields import (
    Field,
    NamedFields,
    choose_comparison,
    hash_values,
)
from pymc_microcluster.linkage.reading._readers import combined, find_values
from pymc_microcluster.linkage.reading._wording import without_labels, without_style

#: Relations between columns are read off at most so many rows, after a glance at a few.
_SAMPLE, _GLANCE = 2000, 30
_REWORDINGS = {"code": without_labels, "text": without_style}


def repair_fields(
    starmap: StarMap, fields: NamedFields, chosen: Mapping[Hashable, str]
) -> NamedFields:
    """Return the repaired fields. Chosen columns keep their contents."""
    free = [n for n, f in fields.items() if n not in chosen and f.kind not in ("ignore", "list")]
    fields = fields | _without_repeats(starmap, {name: fields[name] for name in free})
    for pair in _sharing_values(starmap, {x: fields[x] for x in free if fields[x].kind == "name"}):
        both = [fields[name] for name in pair]
        if call(starmap, _are_exchanged, *both):
            calls = {name: (side, pair[1 - side], *both) for side, name in enumerate(pair)}
            fields |= call_each(starmap, _swapped_back, calls)
    worded = {name: (field,) for name, field in fields.items() if field.kind in _REWORDINGS}
    fields |= call_each(starmap, _reworded, worded)
    if all(field.kind == "ignore" for field in fields.values()):
        constant = [name for name, field in fields.items() if field.note == "constant"]
        names = constant or list(fields)[:1]
        fields |= call_each(starmap, _last_resort, {name: (fields[name],) for name in names})
    return fields


def _reworded(field: Field) -> Field:
    return field.cleaned(*_REWORDINGS[field.kind](field.column))


def _last_resort(field: Field) -> Field:
    """Compare rows that are all alike by their constant columns, and any others by nothing."""
    if field.note == "constant":
        return field._replace(kind="category")
    return Field(column_from([""] * len(field.column.codes), "word"), "category", field.note)


def _sharing_values(starmap: StarMap, fields: NamedFields) -> list[tuple[Hashable, Hashable]]:
    """Return the pairs of columns that have two or more values in common."""
    if len(fields) < 2:
        return []
    common = call(starmap, _count_common, *starmap(hash_values, zip(fields.values())))
    names = list(fields)
    return [(names[one], names[other]) for one, other in np.argwhere(np.triu(common, 1) >= 2)]


def _count_common(*columns: Codes) -> np.ndarray:
    hashes = [column.codes for column in columns]
    codes = pd.factorize(np.concatenate(hashes))[0]
    held = scipy.sparse.csr_array((np.ones(len(codes)), codes, np.cumsum([0, *map(len, hashes)])))
    return (held @ held.T).toarray()


def _without_repeats(starmap: StarMap, fields: NamedFields) -> NamedFields:
    """Cut out of each column what another column of the same row spells out again.

    A full name beside a first name and a surname would count each agreement twice. What is left
    of it, the middle names, is new evidence.
    """
    if len(fields) < 2:
        return {}
    rows = call(starmap, _sample_rows, next(iter(fields.values())).n_rows)
    sample = call_each(starmap, _cells_in, {name: (f, rows) for name, f in fields.items()})
    typical = {name: np.mean([len(c) for c in sample[name] if c] or [0]) for name in fields}
    # Longest first, and of two equal columns the later one, which is then the one to go.
    order = sorted(fields, key=typical.__getitem__)[::-1]
    calls = {}
    for position, name in enumerate(order):
        parts = [
            part
            for part in order[position + 1 :]
            if _spells_out(sample[name], sample[part], short=bool(typical[part] < 3))
        ]
        if parts:
            calls[name] = ", ".join(map(str, parts)), *(fields[each] for each in (name, *parts))
    return call_each(starmap, _remainder, calls)


def _sample_rows(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n)[:_SAMPLE].copy()


def _cells_in(field: Field, rows: np.ndarray) -> np.ndarray:
    return field.column.take(rows).cells()


def _remainder(listed: str, whole: Field, *parts: Field) -> Field:
    rest = _cut_out(*(field.column for field in (whole, *parts)))
    if len(rest.values) < 2 or np.mean(rest.codes >= 0) < 0.05:
        return Field(rest, "ignore", f"repeats {listed}")
    reader = combined(_cut_out, *(field.reader for field in (whole, *parts)))
    return Field(rest, choose_comparison(rest), f"without what is in {listed}", whole.role, reader)


def _cut_out(whole: Column, *parts: Column) -> Column:
    cells: Any = whole.cells()
    for part in parts:
        pairs = zip(cells, part.cells(), strict=True)
        cells = [cell.replace(piece, "", 1) for cell, piece in pairs]
    return column_from(cells, "word")


def _spells_out(whole: np.ndarray, part: np.ndarray, *, short: bool) -> bool:
    # A glance at the first rows rules out nearly all pairs of columns.
    first = [p in w for w, p in zip(whole[:_GLANCE], part[:_GLANCE], strict=True) if w and p]
    if len(first) >= _GLANCE / 2 and sum(first) < len(first) / 4:
        return False
    both = [(w, p) for w, p in zip(whole, part, strict=True) if w and p]
    # Short values turn up inside others by chance, so only a copy counts.
    found = sum(w == p if short else p in w for w, p in both)
    by_chance = sum(p in w for (w, _), (_, p) in itertools.pairwise(both))
    if len(both) >= 5 and all(w == p for w, p in both):
        return True
    return len(both) >= 5 and found >= 0.9 * len(both) and by_chance <= 0.3 * len(both)


def _are_exchanged(*fields: Field) -> bool:
    """Tell whether some rows hold the cells of two columns in each other's place.

    That is so where a few rows mirror others, as with given names and surnames. Where many do, as
    with origins and destinations, the order means something.
    """
    left, right = (field.column for field in fields)
    shared, in_left, in_right = np.intersect1d(
        left.values, right.values, assume_unique=True, return_indices=True
    )
    if len(shared) < 2:
        return False
    as_shared = np.full(len(left.values) + 1, -1), np.full(len(right.values) + 1, -1)
    as_shared[0][in_left] = as_shared[1][in_right] = np.arange(len(shared))
    first, second = as_shared[0][left.codes], as_shared[1][right.codes]
    both = (first >= 0) & (second >= 0) & (first != second)
    first, second = first[both], second[both]
    mirrored = np.isin(first * len(shared) + second, second * len(shared) + first)
    if mirrored.sum() < max(2, len(left.codes) / 500):
        return False
    swap = _is_swapped(_usual_values(left, right), left, right)
    complete = np.sum((left.codes >= 0) & (right.codes >= 0))
    return bool(swap.sum() <= min(max(2, complete / 5), 3 * np.sum(swap[both] & mirrored)))


def _swapped_back(side: int, other: Hashable, *fields: Field) -> Field:
    """Return one side after exchanging cells that are each more usual in the other's column.

    The rule reads only the two values, so rows that hold them in either order end up alike.
    """
    left, right = (field.column for field in fields)
    usual = _usual_values(left, right)
    rule, swap = functools.partial(_put_back, usual, side), _is_swapped(usual, left, right)
    column, reader = rule(left, right, swap), combined(rule, *(field.reader for field in fields))
    remark = f"exchanged with {other} in {swap.sum():,} of the rows"
    return fields[side]._replace(column=column, reader=reader).remark(remark)


def _usual_values(*columns: Column) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(column.values, np.append(column.counts(), 0)) for column in columns]


def _is_swapped(usual: list[tuple[np.ndarray, np.ndarray]], left: Column, right: Column) -> Any:
    """Tell which rows to exchange, given the values of either column and their counts."""

    def odds_of_left(column: Column) -> np.ndarray:
        one, other = (counts[find_values(values, column.values)] for values, counts in usual)
        return np.append((one + 0.5) / (other + 0.5), 1.0)[column.codes]

    first, second = odds_of_left(left), odds_of_left(right)
    swap = np.where(first == second, right.cells() < left.cells(), second > first)
    return swap & (left.codes >= 0) & (right.codes >= 0)


def _put_back(
    usual: list[tuple[np.ndarray, np.ndarray]],
    side: int,
    left: Column,
    right: Column,
    swap: np.ndarray | None = None,
) -> Column:
    swap = _is_swapped(usual, left, right) if swap is None else swap
    own, other = (right, left) if side else (left, right)
    return column_from(np.where(swap, other.cells(), own.cells()), own.form)
