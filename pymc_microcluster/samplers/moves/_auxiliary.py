"""Auxiliary items: random proposals from outside an item's list, mostly ones that share a key.

A list of partners is short, and the many clusters that it leaves out can together be likely. If
these were offered uniformly, an item would seldom enter one, and then stay for as long.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.numerics._random import random_index
from pymc_microcluster.samplers.moves._schedule import is_visited
from pymc_microcluster.samplers.partition._state import NONE, Partition

#: Among more items without keys, a uniform draw hardly ever suits, and is slow to fetch.
_MANY_ITEMS = 5000
#: An item that is always in unlisted clusters draws this many auxiliary items in a visit.
MOST_AUXILIARY = 32


class KeyIndex(NamedTuple):
    """Key ``k`` is held by ``holders[starts[k]:starts[k + 1]]``."""

    #: A row for each item, with ``NONE`` in place of a key that no other item has.
    keys: np.ndarray
    starts: np.ndarray
    holders: np.ndarray
    #: The probability that a draw without a key gives an item, and not ``NONE``.
    uniform_rate: float
    #: Each item's running mean of the probability of unlisted clusters, if there are keys.
    unlisted: np.ndarray
    #: How far a visit moves that mean, in place. It is zero once tuning is over.
    learning_rate: float = 0.0


def index_auxiliary(n: int, keys: np.ndarray | None = None) -> KeyIndex:
    """Index ``(n, columns)`` keys, which are negative if missing, and belong to one column each."""
    keys = np.empty((n, 0), np.int32) if keys is None else keys
    counts = np.bincount(keys.ravel() + 1, minlength=1)
    counts[0] = 0
    counts[counts == 1] = 0
    keys = np.ascontiguousarray(np.where(counts[keys + 1] > 0, keys, NONE), np.int32)
    items, columns = np.nonzero(keys >= 0)
    holders = np.sort(keys[items, columns].astype(np.int64) * n + items) % max(n, 1)
    rate = 1.0 if keys.size or n <= _MANY_ITEMS else 1 / 8
    unlisted = np.zeros(n if keys.size else 0, np.float32)
    return KeyIndex(keys, counts.cumsum(), holders.astype(np.int32), rate, unlisted)


@hot
def count_auxiliary(key_index: KeyIndex, item: int) -> int:
    """Return how many auxiliary items the item draws in a visit."""
    if not len(key_index.unlisted):
        return 1
    return 1 + int((MOST_AUXILIARY - 1) * math.sqrt(key_index.unlisted[item]))


@hot
def count_keys(key_index: KeyIndex, item: int) -> int:
    """Return the number of keys that the item shares with others."""
    count = 0
    for column in range(key_index.keys.shape[1]):
        count += key_index.keys[item, column] != NONE
    return count


@hot
def draw_auxiliary(rng: np.random.Generator, key_index: KeyIndex, item: int, n_keys: int) -> int:
    """Draw one of the item's keys or none, and then another item with it, or ``NONE``."""
    skipped = random_index(rng, n_keys + 1) if n_keys else 0
    for column in range(key_index.keys.shape[1]):
        key = key_index.keys[item, column]
        skipped -= key != NONE
        if skipped < 0:
            first, last = key_index.starts[key], key_index.starts[key + 1] - 1
            other = key_index.holders[first + random_index(rng, last - first)]
            return key_index.holders[last] if other == item else other
    n = len(key_index.keys)
    if n < 2 or not is_visited(rng, key_index.uniform_rate, True):
        return NONE
    other = random_index(rng, n - 1)
    return other + (other >= item)


@hot
def chance_of_cluster(
    key_index: KeyIndex, partition: Partition, item: int, n_keys: int, cluster: int
) -> float:
    """Return the probability that an auxiliary draw for a lifted item is in ``cluster``."""
    keys, starts = key_index.keys, key_index.starts
    total = key_index.uniform_rate * partition.sizes[cluster] / (len(keys) - 1)
    member = partition.first[cluster] if n_keys else NONE
    while member != NONE:
        for column in range(keys.shape[1]):
            key = keys[item, column]
            if key == keys[member, column] and key != NONE:
                total += 1.0 / (starts[key + 1] - starts[key] - 1)
        member = partition.after[member]
    return total / (n_keys + 1)
