"""What each column probably is to an entity, judged before any rows are compared.

These are priors. A column's position and contents set them, and its header tilts them.
"""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster.linkage.reading._calls import Codes, StarMap, call
from pymc_microcluster.linkage.reading._fields import Field, NamedFields, hash_values

METHODS = ("auto", "cells", "look-alikes", "text")
#: A way of reading a table that is less probable than this is not tried.
NEGLIGIBLE = 0.1
#: The log odds that the first column is an entity's own, and what each doubling of a column's
#: position takes off them. Then what its contents add, and twice that its header.
_FIRST, _LATER, _TILT = 3.5, 2.2, 3.0
#: The chance that a date of recent years is the entity's own, as a payment's is and a visit's not.
_RECENT_DATE = 0.9
#: Cells of this many characters are as likely free text as not.
_LONG = 20
_PLACES = ("street", "area", "phone")


class Roles(NamedTuple):
    """What is believed of a table's columns.

    Attributes
    ----------
    method, shared, chosen
        The user's arguments, and the columns to which the user has given a kind.
    text
        The probability that rows are identified by free text.
    is_testable
        Whether short cells identify the rows as well, and so can show whether that text does.
    naming
        For each column, the probability that it is the one which names the entity.
    own
        For each column, the probability that an entity keeps its value, so that rows with
        unrelated values are distinct.
    places
        The columns of an address or a phone number.
    """

    method: str = "cells"
    shared: tuple[Hashable, ...] | None = None
    chosen: tuple[Hashable, ...] = ()
    text: float = 0.0
    is_testable: bool = False
    naming: Mapping[Hashable, float] = {}
    own: Mapping[Hashable, float] = {}
    places: tuple[Hashable, ...] = ()

    @property
    def compares_cells(self) -> bool:
        """Whether whole cells may be compared, so that their similar values are needed."""
        return self.text < 1 - NEGLIGIBLE or self.is_testable


def choose_roles(
    starmap: StarMap, fields: NamedFields, sources: Codes | None, given: Roles
) -> Roles:
    """Add the probabilities to the user's arguments in ``given``."""
    free = {name: field for name, field in fields.items() if name not in (given.shared or ())}
    own = {name: _chance_own(field, at) for at, (name, field) in enumerate(free.items())}
    ranks = np.cumsum([field.kind != "category" for field in free.values()])
    naming = scipy.special.softmax(list(map(_naming_score, free.values(), ranks)))
    if given.method != "auto":
        text = float(given.method == "text")
    elif _columns_differ_by_source(starmap, fields, sources):
        text = 1.0
    else:
        bits = {name: _information(field) for name, field in fields.items()}
        chances = [_chance_text(free[name], sum(bits.values()) - bits[name]) for name in free]
        short = [
            x for x, p in zip(free, chances, strict=True) if p < 0.5 and free[x].role not in _PLACES
        ]
        n, text = next(iter(fields.values())).n_rows, naming @ chances
        if sum(bits[name] for name in short) > 2 * np.log(n) and text > NEGLIGIBLE:
            is_titled = list(free.values())[naming.argmax()].role == "title"
            given, text = given._replace(is_testable=not is_titled), min(text, 1 - NEGLIGIBLE / 2)
    places = tuple(name for name, field in fields.items() if field.role in _PLACES)
    named = dict(zip(free, naming.tolist(), strict=True))
    return given._replace(text=float(text), naming=named, own=own, places=places)


def _chance_own(field: Field, position: int) -> float:
    """Tables start with what identifies an entity. Births and ids stay, and addresses change."""
    if field.kind == "date" and not field.role and not _spans_decades(field):
        return _RECENT_DATE
    is_id = field.kind == "code" and 2 * field.n_values > field.n_filled
    tilts = {"person": 2.5, "title": 2.5, "family": 1, "": field.kind == "date" or is_id}
    tilt = tilts.get(field.role, -2) - _is_listing(field)
    return float(scipy.special.expit(_FIRST - _LATER * np.log2(1 + position) + _TILT * tilt))


def _spans_decades(field: Field) -> bool:
    years = [
        int(year) for text in field.phrases for year in re.findall(r"(?:1[5-9]|20)\d\d", text)[:1]
    ]
    return not years or bool(np.ptp(np.quantile(years, [0.1, 0.9])) > 20)


def _naming_score(field: Field, rank: int) -> float:
    """Return the log odds, up to a constant, that an early and long column names the entity."""
    is_worded = field.kind in ("name", "text")
    tilt = {"person": 1, "family": 1, "title": is_worded, "": 0}.get(field.role, -1.5)
    tilt -= 0.75 * (_is_listing(field) or not is_worded)
    written = min(_length(field), 3 * _LONG) * field.n_filled / field.n_rows
    variety = min(field.n_values / min(50, 0.2 * field.n_rows), 1)
    return float(np.log(written * variety + 1e-9) + _TILT * (tilt - 0.4 * rank))


def _chance_text(field: Field, beside: float) -> float:
    """A name is free text if it is long, or has several words and little information ``beside``."""
    phrases = field.phrases
    if field.kind not in ("name", "text") or not phrases:
        return 0.0
    words = np.mean([phrase.count(" ") + 1 for phrase in phrases])
    # Chinese, Japanese and Thai put no spaces between words, and a character says more.
    if np.mean(["\u0e00" <= max(phrase, default="") < "\uac00" for phrase in phrases]) > 0.5:
        return float(scipy.special.expit(_length(field) - _LONG / 2))
    is_long = (_length(field) - _LONG * (0.5 if field.role == "title" else 1)) / 1.5
    is_alone = np.log(field.n_rows + 20) - 1.5 * beside
    return float(scipy.special.expit(max(is_long, is_alone)) * np.clip(2 * words - 2.5, 0, 1))


def _length(field: Field) -> float:
    return float(np.mean([len(phrase) for phrase in field.phrases] or [0]))


def _is_listing(field: Field) -> bool:
    marks = [sum(map(phrase.count, ",;|*")) for phrase in field.phrases]
    return field.kind == "list" or bool(np.median(marks or [0]) >= 2)


def _information(field: Field) -> float:
    """Return how much the agreement of two rows in a column usually says, in nats."""
    return -((field.n_filled / field.n_rows) ** 2) * np.log(max(field.chance, 1 / field.n_rows))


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
