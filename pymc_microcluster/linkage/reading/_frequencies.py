"""How likely another entity is to hold a value, which is what an agreement is weighed against.

A value's share of the rows overstates that chance. It counts the duplicates, and even the two rows
in question. So values are counted by entity, and the rare ones are discounted by the ratio of Good
(1953), "The population frequencies of species and the estimation of population parameters".
"""

from collections.abc import Sequence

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


def value_frequencies(
    kinds: Sequence[str],
    codes: Sequence[np.ndarray],
    counts: Sequence[np.ndarray],
    *,
    by_row: bool = False,
) -> list[np.ndarray]:
    """Return for each field the frequency of each value, and last that of all unseen values."""
    frequencies = [_shares(each, each) for each in counts]
    if by_row:
        return frequencies
    judges = np.argsort([-len(each) for each in counts], kind="stable")[:_JUDGES].tolist()
    # In this order, rows that hold one value and are otherwise alike come next to each other.
    order = np.arange(len(codes[0]))
    for judge in judges[::-1]:
        order = order[stable_order(codes[judge][order])]
    sorted_codes = {judge: codes[judge][order] for judge in judges}
    agreements = {j: np.log(_COPIED / frequencies[j]).astype(np.float32) for j in judges}
    for position, kind in enumerate(kinds):
        if kind in _DISCOUNTED and len(counts[position]) > 1:
            others = [(sorted_codes[j], agreements[j]) for j in judges if j != position]
            entities = _count_entities(codes[position][order], counts[position], others)
            frequencies[position] = _shares(_discount(counts[position], entities), entities)
    return frequencies


def _count_entities(
    codes: np.ndarray, counts: np.ndarray, others: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Count each value's holders, taking a row for the one before if the other fields say so."""
    rows = stable_order(codes)
    repeats = np.flatnonzero((np.diff(codes[rows]) == 0) & (codes[rows[1:]] >= 0))
    before, after = rows[repeats], rows[repeats + 1]
    evidence, differs = np.zeros(len(repeats), np.float32), np.zeros(len(repeats), bool)
    for other, agreement in others:
        a, b = other[before], other[after]
        both = (a >= 0) & (b >= 0)
        evidence += both * np.where(a == b, agreement[a], np.float32(np.log(1 - _COPIED)))
        differs |= both & (a != b)
    # The more rows hold the value, the more alike two neighbours among them are by chance.
    distinct = differs & (evidence < np.log(counts[codes[after]] - 1))
    return 1 + np.bincount(codes[after[distinct]], minlength=len(counts))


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
