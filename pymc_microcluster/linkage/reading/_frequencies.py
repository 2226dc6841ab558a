"""How likely another entity is to hold a value, which is what an agreement is weighed against.

A value's share of the rows overstates that chance. It counts the duplicates, and even the two rows
in question. So values are counted by entity, and the rare ones are discounted by the ratio of Good
(1953), "The population frequencies of species and the estimation of population parameters".
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.numerics.neighbours._pairs import stable_order

#: The kinds whose values are mostly rare.
_DISCOUNTED = ("code", "date", "list", "name", "text")
#: Even where no two entities share a value, a repeated one counts as this much of an entity.
_LEAST_WEIGHT = 0.03
#: So many of the most varied fields judge whether two rows are one entity.
_JUDGES = 8
#: The share of a duplicate's cells that are taken to be copied.
_COPIED = 0.8


class _Repeats(NamedTuple):
    """Pairs of rows with one value in a field, and what the other fields say about them."""

    before: np.ndarray
    after: np.ndarray
    values: np.ndarray
    evidence: np.ndarray
    differs: np.ndarray


def value_frequencies(
    kinds: Sequence[str],
    sizes: Sequence[int],
    codes: Sequence[Any],
    counts: Sequence[Any],
    *,
    by_row: bool = False,
    submit: Callable[..., Any] = operator.call,
) -> list[Any]:
    """Return for each field the frequency of each value, and last that of all unseen values.

    ``sizes`` has the numbers of values. Each step reads one field, and is run through ``submit``.
    """
    plain = [submit(_shares, each, each) for each in counts]
    if by_row:
        return plain
    judges, order = np.argsort(np.negative(sizes), kind="stable")[:_JUDGES].tolist(), None
    # In this order, rows that hold one value and are otherwise alike come next to each other.
    for judge in judges[::-1]:
        order = submit(_sorted_by, codes[judge], order)
    frequencies = plain.copy()
    for position, kind in enumerate(kinds):
        if kind in _DISCOUNTED and sizes[position] > 1:
            repeats = submit(_repeats, codes[position], order)
            for judge in (each for each in judges if each != position):
                repeats = submit(_judged, repeats, codes[judge], plain[judge])
            frequencies[position] = submit(_by_entity, repeats, counts[position])
    return frequencies


def _sorted_by(codes: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return stable_order(codes) if order is None else order[stable_order(codes[order])]


def _repeats(codes: np.ndarray, order: np.ndarray) -> _Repeats:
    rows = _sorted_by(codes, order)
    values = codes[rows]
    at = np.flatnonzero((np.diff(values) == 0) & (values[1:] >= 0))
    unjudged = np.zeros(len(at), np.float32), np.zeros(len(at), bool)
    return _Repeats(rows[at], rows[at + 1], values[at], *unjudged)


def _judged(repeats: _Repeats, codes: np.ndarray, frequencies: np.ndarray) -> _Repeats:
    a, b = codes[repeats.before], codes[repeats.after]
    both, agreement = (a >= 0) & (b >= 0), np.log(_COPIED / frequencies).astype(np.float32)
    evidence = both * np.where(a == b, agreement[a], np.float32(np.log(1 - _COPIED)))
    differs = repeats.differs | both & (a != b)
    return repeats._replace(evidence=repeats.evidence + evidence, differs=differs)


def _by_entity(repeats: _Repeats, counts: np.ndarray) -> np.ndarray:
    """Count each value's holders, taking a row for the one before if the other fields say so."""
    # The more rows hold the value, the more alike two neighbours among them are by chance.
    distinct = repeats.differs & (repeats.evidence < np.log(counts[repeats.values] - 1))
    entities = 1 + np.bincount(repeats.values[distinct], minlength=len(counts))
    return _shares(_discount(counts, entities), entities)


def _discount(counts: np.ndarray, entities: np.ndarray) -> np.ndarray:
    once, twice = np.bincount(entities, minlength=3)[1:3].tolist()
    # A common value is hardly rarer than it looks, so the discount fades with the holders.
    weight = np.clip((2 * twice + 1) / max(once, 1), _LEAST_WEIGHT, 1.0)
    return np.where(counts == 1, 1.0, np.maximum(entities - (2 - weight) * 2 / entities, weight))


def _shares(weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give the unseen values what ``weights`` leaves of ``counts``, and some more.

    Two rows in ten with the same surname do not make it a fifth of all surnames. Where nearly all
    values are seen once there are many more unseen, whose weight matters only in a small table.
    """
    once = int(np.count_nonzero(counts == 1))
    unseen = 1 + min(10 * once, 100) * (once / max(counts.sum(), 1)) ** 2
    if len(counts) == 1:  # All rows are alike, which says nothing about how rare their value is.
        unseen = 100 * int(counts[0])
    return np.append(weights, unseen + (counts - weights).sum()) / (counts.sum() + unseen)
