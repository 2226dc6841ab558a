"""Which kind of evidence suits a table, and which columns distinct entities have in common."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call, call_each
from pymc_microcluster.linkage.reading._fields import Field, NamedFields, codes_of, hash_values

#: Relations between columns are read off at most this many pairs of rows.
_PAIRS = 5000
#: A column is informative if two unrelated rows agree on it less often than this.
_INFORMATIVE = 0.2
#: Agreement that exceeds chance by this much of what is possible is more than chance.
_ABOVE_CHANCE = 0.25
#: Look-alikes matter if they make up this share of the pairs of rows at one address.
_MANY_LOOK_ALIKES = 0.02
#: Below this share they may instead be duplicates with errors in several columns at once.
_FEW_PAIRS = 0.3


class Roles(NamedTuple):
    """How a table's rows are compared.

    Attributes
    ----------
    method
        ``"cells"`` for a register that :class:`NoisyRecords` describes, ``"look-alikes"`` for one
        in which distinct entities share several cells, and ``"words"`` for free text.
    shared
        The columns that distinct entities may have in common.
    place
        Those of them that together say where an entity is, and so count as one piece of evidence.
    movable
        The columns of an address or a phone number, which change when an entity moves.
    is_given
        Whether the user chose ``shared``.
    """

    method: str = "cells"
    shared: tuple[Hashable, ...] = ()
    place: tuple[Hashable, ...] = ()
    movable: tuple[Hashable, ...] = ()
    is_given: bool = False


def choose_roles(
    starmap: StarMap, fields: NamedFields, sources: Codes | None, shared: list[Hashable] | None
) -> Roles:
    """Choose the method, and guess the shared columns unless they are given."""
    movable = tuple(name for name, f in fields.items() if f.role in ("street", "area", "phone"))
    roles = _choose(starmap, fields, sources, shared)
    return roles._replace(movable=movable, is_given=shared is not None)


def _choose(
    starmap: StarMap, fields: NamedFields, sources: Codes | None, shared: list[Hashable] | None
) -> Roles:
    street, area, phone = (_with_role(fields, role) for role in ("street", "area", "phone"))
    if _is_free_text(fields) or _columns_differ_by_source(starmap, fields, sources):
        guess = street + area + phone if street or phone else []
        chosen = guess if shared is None else shared
        return Roles("words", tuple(chosen) if len(chosen) < len(fields) else ())
    if shared is not None and not shared:
        return Roles()
    rng = np.random.default_rng(0)
    following = _follow_the_place(starmap, rng, fields, street, area)
    place = [name for name in fields if name in street + area + following]
    if shared is None:
        common = _shared_by_look_alikes(starmap, rng, fields, street or phone[:1])
        shared = [name for name in fields if name in place + phone + common]
        if not (common or following) or len(shared) == len(fields):
            return Roles()
    return Roles("look-alikes", tuple(shared), tuple(name for name in place if name in shared))


def _with_role(fields: NamedFields, role: str) -> list[Hashable]:
    return [name for name, field in fields.items() if field.role == role]


def _is_free_text(fields: NamedFields) -> bool:
    """Tell whether rows are identified by a long text, and not by names and dates beside it."""
    texts, information = [], 0.0
    for field in fields.values():
        phrases, filled = field.phrases, field.n_filled / field.n_rows
        if field.role in ("street", "area", "phone", "other") or field.kind == "list" or not filled:
            continue
        words = np.mean([phrase.count(" ") + 1 for phrase in phrases])
        # Chinese, Japanese and Thai put no spaces between words.
        unspaced = np.mean([len(p) >= 10 and "\u0e00" <= max(p) < "\uac00" for p in phrases]) > 0.5
        long = words >= 3 and (field.kind == "text" or words >= 4 or field.role == "title")
        if (long or unspaced) and field.kind in ("name", "text"):
            if filled >= 0.3 and field.n_values >= min(50, 0.2 * field.n_rows):
                texts.append(field.role)
        elif field.kind in ("name", "date"):
            information -= filled**2 * np.log(max(field.chance, 1 / field.n_rows))
    if not texts or any(field.role in ("person", "family") for field in fields.values()):
        return False
    n = next(iter(fields.values())).n_rows
    return "title" in texts or bool(information < np.log(n) + 3)


def _columns_differ_by_source(starmap: StarMap, fields: NamedFields, sources: Codes | None) -> bool:
    """Tell whether the two largest sources keep the same things in different columns."""
    columns = [field for field in fields.values() if field.kind != "category"]
    if len(columns) < 2:
        return False
    stacked = sources is None
    if sources is None:
        # Files with different headers show as two groups of rows with no column in common.
        sources = call(starmap, _is_filled, max(columns, key=lambda field: field.n_filled))
    sizes = call(starmap, _count_rows, sources)
    if len(sizes) < 2 or np.sort(sizes)[-2] < max(5, 0.05 * sizes.sum() * stacked):
        return False
    sides = sources, np.argsort(-sizes)[:2]
    filled = np.array(list(starmap(_fills_sides, [(field, *sides) for field in columns])))
    if not filled.all(axis=1).any():
        return bool(filled.any(axis=0).all())
    if stacked:
        return False
    worded = [(x, sources, side) for x in columns if x.form != "number" for side in sides[1]]
    return call(starmap, _meet_elsewhere, *starmap(_values_of_side, worded))


def _is_filled(field: Field) -> Codes:
    return Codes((field.column.codes >= 0).astype(np.int8))


def _count_rows(sources: Codes) -> np.ndarray:
    return np.bincount(sources.codes)


def _fills_sides(field: Field, sources: Codes, sides: np.ndarray) -> list[bool]:
    return [bool((field.column.codes[sources.codes == side] >= 0).any()) for side in sides]


def _values_of_side(field: Field, sources: Codes, side: int) -> Codes:
    held = np.setdiff1d(field.column.codes[sources.codes == side], [-1])
    return Codes(hash_values(field).codes[held])


def _meet_elsewhere(*values: Codes) -> bool:
    """Tell whether values are often in different columns, given each column's two sides in turn."""
    if not values:
        return False
    sides = [[column.codes for column in values[side::2]] for side in (0, 1)]
    in_place = sum(map(len, map(np.intersect1d, *sides)))
    left, right = map(np.concatenate, sides)
    return len(np.intersect1d(left, right)) > 1.5 * in_place + 5


def _pairs_within(starmap: StarMap, rng: np.random.Generator, keys: Codes) -> np.ndarray:
    """Return ``(2, m)`` random pairs of rows with the same key, which is not negative."""
    pairs, rng.bit_generator.state = call(starmap, _draw_pairs, keys, rng.bit_generator.state)
    return pairs


def _draw_pairs(key: Codes, state: Any) -> tuple[np.ndarray, Any]:
    keys, rng = key.codes, np.random.default_rng(0)
    rng.bit_generator.state = state
    rows = rng.permutation(np.flatnonzero(keys >= 0))
    rows = rows[np.argsort(keys[rows], kind="stable")]
    at = rng.permutation(np.flatnonzero(np.diff(keys[rows]) == 0))[:_PAIRS]
    return np.array([rows[at], rows[at + 1]]), rng.bit_generator.state


def _agreement(field: Field, pairs: np.ndarray) -> np.ndarray:
    """Tell where two cells are equal or a slip apart, with NaN where one is empty."""
    from rapidfuzz.distance import OSA
    from rapidfuzz.process import cpdist

    column = field.column
    left, right = column.codes[pairs]
    agree, typed = left == right, np.flatnonzero((left != right) & (left >= 0) & (right >= 0))
    if len(typed):
        a, b = column.values[left[typed]], column.values[right[typed]]
        long = np.array([len(value) >= 5 and not value.isdigit() for value in a])
        agree[typed] = (cpdist(a, b, scorer=OSA.distance, score_cutoff=1) == 1) & (
            long | (column.form == "date")
        )
    return np.where((left >= 0) & (right >= 0), agree, np.nan)


def _follow_the_place(
    starmap: StarMap,
    rng: np.random.Generator,
    fields: NamedFields,
    street: list[Hashable],
    area: list[Hashable],
) -> list[Hashable]:
    """Return the columns that unrelated rows share whenever they share a street or an area."""
    informative = [name for name, field in fields.items() if field.chance < _INFORMATIVE]
    free = [name for name in informative if fields[name].role in ("", "area")]
    found = []
    for key in [*street, *area] if len(informative) > 2 else []:
        keys = call(starmap, _street_names if key in street else codes_of, fields[key])
        pairs = _pairs_within(starmap, rng, keys)
        agree = call_each(starmap, _agreement, {x: (fields[x], pairs) for x in informative})
        own = [agree[name] for name in informative if name not in area and name != key]
        unrelated = np.sum(np.equal(own, 0), axis=0) >= max(2, len(own) / 2)
        if key in street:
            unrelated &= call(starmap, _differ, fields[key], pairs)
        for name in free if key in street else set(free) & set(area) - {key}:
            seen = agree[name][unrelated & ~np.isnan(agree[name])]
            if len(seen) >= 20 and seen.mean() > 0.6:
                found.append(name)
    return found


def _street_names(field: Field) -> Codes:
    names = pd.Series(field.column.values).str.replace(r"\d+", "", regex=True)
    return Codes(np.append(pd.factorize(names.where(names != ""))[0], -1)[field.column.codes])


def _differ(field: Field, pairs: np.ndarray) -> np.ndarray:
    return np.not_equal(*field.column.codes[pairs])


def _joint_codes(*columns: Codes) -> Codes:
    codes = pd.DataFrame({at: column.codes for at, column in enumerate(columns)})
    return Codes(np.where(codes.max(axis=1) >= 0, codes.groupby(list(codes)).ngroup(), -1))


def _shared_by_look_alikes(
    starmap: StarMap, rng: np.random.Generator, fields: NamedFields, address: list[Hashable]
) -> list[Hashable]:
    """Return what else the distinct entities at one address have in common, if there are any.

    The pairs of rows at one address are fitted as a mixture of duplicates and a second class. That
    class holds look-alikes if it agrees on some informative column no more than by chance.
    """
    others = {name: field for name, field in fields.items() if name not in address}
    if not address or len(others) < 2:
        return []
    keys = call(starmap, _joint_codes, *starmap(codes_of, [(fields[name],) for name in address]))
    pairs = _pairs_within(starmap, rng, keys)
    if not pairs.size:
        return []
    agree = np.column_stack(list(starmap(_agreement, [(f, pairs) for f in others.values()])))
    seen, agree = ~np.isnan(agree), np.nan_to_num(agree)
    chance = np.array([field.chance for field in others.values()])
    personal = np.array([f.role == "person" or f.kind == "date" for f in others.values()])
    guess = np.array(
        [0.9 if f.role in ("family", "area", "phone") else 0.3 for f in others.values()]
    )
    guess = np.clip(np.where(personal, chance, guess), 0.01, 0.99)
    rates, share = np.array([np.full(len(guess), 0.9), guess]), 0.3
    for _ in range(30):
        fits = agree @ np.log(rates).T + (seen - agree) @ np.log1p(-rates).T
        odds = np.exp(np.clip(fits[:, 1] - fits[:, 0], -50, 50)) * share / (1 - share)
        second = odds / (1 + odds)
        share = (second.sum() + 0.3) / (len(second) + 1)
        rates[0] = ((1 - second) @ agree + 9) / ((1 - second) @ seen + 10)
        rates[1] = np.where(personal, guess, (second @ agree + guess) / (second @ seen + 1))
    excess = (rates[1] - chance) / np.maximum(1 - chance, 1e-9)
    own = (excess < _ABOVE_CHANCE) & (chance < _INFORMATIVE) & (second @ seen > second.sum() / 2)
    if not own.any() or second.sum() < max(0.9, _MANY_LOOK_ALIKES * len(second)):
        return []
    if share < _FEW_PAIRS and _differ_by_noise(agree[:, own], seen[:, own]):
        return []
    common = (excess >= _ABOVE_CHANCE) & (second @ agree >= 0.9)
    return [name for name, is_common in zip(others, common, strict=True) if is_common]


def _differ_by_noise(agree: np.ndarray, seen: np.ndarray) -> bool:
    """Tell whether independent errors explain the pairs that differ in all of several columns."""
    differ = agree[seen.all(axis=1)] == 0
    if differ.shape[1] < 2 or not len(differ):
        return False
    expected = len(differ) * differ.mean(axis=0).prod()
    return bool(differ.all(axis=1).sum() <= expected + 2 * np.sqrt(expected))
