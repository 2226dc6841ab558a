"""How many items of each list of links are in each cluster.

A table of lists by clusters would be too large under a prior with n labels, so the counts are kept
in a hash table with linear probing. Each row holds a key and its count, and a count of zero marks
a free row.
"""

import numpy as np

from pymc_microcluster._numba._jit import hot

KEY, COUNT = 0, 1


def empty_tally(n_entries: int) -> np.ndarray:
    """Return a table that stays less than half full while it counts ``n_entries`` entries."""
    return np.zeros((2 << n_entries.bit_length(), 2), np.int64)


@hot
def _hash(tally: np.ndarray, key: int) -> int:
    return ((key ^ (key >> 29)) * 0x1E3779B97F4A7C15 >> 30) & (len(tally) - 1)


@hot
def _find(tally: np.ndarray, key: int) -> int:
    row = _hash(tally, key)
    while tally[row, COUNT] and tally[row, KEY] != key:
        row = (row + 1) & (len(tally) - 1)
    return row


@hot
def count_of(tally: np.ndarray, number: int, cluster: int) -> int:
    """Count the items of the list ``number`` that are in ``cluster``."""
    return tally[_find(tally, number << 32 | cluster), COUNT]


@hot
def change_count(tally: np.ndarray, number: int, cluster: int, change: int) -> None:
    """Note that an item of the list ``number`` has joined ``cluster`` (1) or has left it (-1)."""
    hole, mask = _find(tally, number << 32 | cluster), len(tally) - 1
    tally[hole, KEY] = number << 32 | cluster
    tally[hole, COUNT] += change
    # Later keys move up into a freed row if their probes pass through it.
    row = (hole + 1) & mask
    while tally[hole, COUNT] == 0 and tally[row, COUNT]:
        if (row - _hash(tally, tally[row, KEY])) & mask >= (row - hole) & mask:
            tally[hole, KEY], tally[hole, COUNT] = tally[row, KEY], tally[row, COUNT]
            tally[row, COUNT], hole = 0, row
        row = (row + 1) & mask


@hot
def count_clashes(tally: np.ndarray, lists: np.ndarray, cluster: int) -> int:
    """Add up :func:`count_of` over several lists."""
    total = 0
    for number in lists:
        total += count_of(tally, number, cluster)
    return total


@hot
def change_tally(tally: np.ndarray, lists: np.ndarray, cluster: int, change: int) -> None:
    """Call :func:`change_count` for each of an item's lists."""
    for number in lists:
        change_count(tally, number, cluster, change)
