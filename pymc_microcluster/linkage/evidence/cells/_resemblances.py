"""Pairs of records that agree on one field and resemble each other in others.

A typo in each of several fields parts two records in every order of the table. So among the rows
that agree on the leading field of an order, each looks up the latest holders of its own values and
of those that resemble them. What it finds adds up to the Bayes factors of those pairs.
"""

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel, wide
from pymc_microcluster.linkage.evidence.cells._scorer import REDRAW, RecordScorer, chance_same

#: A row meets this many holders of each of its own values, and of each similar one.
_SAME, _SIMILAR = 32, 6
#: On average no row keeps more pairs than this.
_KEPT = 8


@kernel
def resembling_pairs(
    scorer: RecordScorer, codes: np.ndarray, blocks: np.ndarray, leader: int, least: float
) -> np.ndarray:
    """Return ``(2, m)`` positions of rows whose Bayes factor is about ``least`` or more.

    The rows of ``codes`` are sorted by their ``blocks``, and then by the field ``leader``.
    """
    n, n_fields = codes.shape
    table, rates = scorer.table, scorer.rates
    latest, earlier = np.full(len(table), -1, np.int32), np.empty((n, n_fields), np.int32)
    met, gains, agreeing = np.empty(n, np.int32), np.zeros(n), np.empty(n_fields)
    pairs, n_pairs, first = np.empty((2, _KEPT * n), np.int32), 0, 0
    room = earlier, gains, met
    for position in range(n):
        count, leading = 0, codes[position, leader]
        if leading < 0 or leading != codes[first, leader] or blocks[position] != blocks[first]:
            first = position
        for field in range(n_fields):
            value = codes[position, field]
            if value < 0 or first == position:
                continue
            agreeing[field] = chance_same(table, rates, field, value) / table[value, 0]
            if field == leader:
                continue
            count = _meet(latest[value], first, field, 1.0, wide(_SAME), room, count)
            for at in range(scorer.starts[value], scorer.starts[value + 1]):
                other = scorer.similar[at] >> 2
                if latest[other] >= first:
                    grade = scorer.similar[at] & 3
                    slip = rates[field, grade] * table[value, 1 + grade] / table[other, 0]
                    gain = 1.0 + slip / rates[field, REDRAW]
                    count = _meet(latest[other], first, field, gain, wide(_SIMILAR), room, count)
        for at in range(count):
            other = met[at]
            factor, gains[other] = gains[other], 0.0
            for field in range(n_fields):
                one, another = codes[position, field], codes[other, field]
                if one >= 0 and another >= 0:
                    factor *= agreeing[field] if one == another else rates[field, REDRAW]
            if factor >= least and n_pairs < _KEPT * (position + 1):
                pairs[0, n_pairs], pairs[1, n_pairs] = other, position
                n_pairs += 1
        for field in range(n_fields):
            value = codes[position, field]
            if value >= 0:
                earlier[position, field], latest[value] = latest[value], position
    return pairs[:, :n_pairs]


@hot
def _meet(
    holder: int,
    first: int,
    field: int,
    gain: float,
    depth: int,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    count: int,
) -> int:
    """Multiply the gains of a value's latest holders, and return how many rows have been met."""
    earlier, gains, met = room
    for _ in range(depth):
        if holder < first:
            break
        if gains[holder] == 0.0:
            met[count], gains[holder] = holder, 1.0
            count += 1
        gains[holder] *= gain
        holder = earlier[holder, field]
    return count
