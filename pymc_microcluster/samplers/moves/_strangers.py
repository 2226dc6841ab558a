"""Drawing an item that is not on another's list, but has something in common with it.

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

#: Among more items without keys, a stranger hardly ever suits, and is slow to fetch from memory.
_MANY_ITEMS = 5000
#: An item that is always in unlisted clusters meets this many strangers in a visit.
MOST_STRANGERS = 32


class Strangers(NamedTuple):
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


def index_strangers(n: int, keys: np.ndarray | None = None) -> Strangers:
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
    return Strangers(keys, counts.cumsum(), holders.astype(np.int32), rate, unlisted)


@hot
def count_strangers(strangers: Strangers, item: int) -> int:
    """Return how many strangers the item meets in a visit."""
    if not len(strangers.unlisted):
        return 1
    return 1 + int((MOST_STRANGERS - 1) * math.sqrt(strangers.unlisted[item]))


@hot
def note_unlisted(strangers: Strangers, item: int, share: float) -> None:
    """Learn from a visit in which the strangers' clusters had this share of the weight."""
    if strangers.learning_rate > 0.0 and len(strangers.unlisted):
        strangers.unlisted[item] += strangers.learning_rate * (share - strangers.unlisted[item])


@hot
def count_keys(strangers: Strangers, item: int) -> int:
    """Return the number of keys that the item shares with others."""
    count = 0
    for column in range(strangers.keys.shape[1]):
        count += strangers.keys[item, column] != NONE
    return count


@hot
def draw_stranger(rng: np.random.Generator, strangers: Strangers, item: int, n_keys: int) -> int:
    """Draw one of the item's keys or none, and then another item with it, or ``NONE``."""
    skipped = random_index(rng, n_keys + 1) if n_keys else 0
    for column in range(strangers.keys.shape[1]):
        key = strangers.keys[item, column]
        skipped -= key != NONE
        if skipped < 0:
            first, last = strangers.starts[key], strangers.starts[key + 1] - 1
            other = strangers.holders[first + random_index(rng, last - first)]
            return strangers.holders[last] if other == item else other
    n = len(strangers.keys)
    if n < 2 or not is_visited(rng, strangers.uniform_rate, True):
        return NONE
    other = random_index(rng, n - 1)
    return other + (other >= item)


@hot
def chance_of_cluster(
    strangers: Strangers, partition: Partition, item: int, n_keys: int, cluster: int
) -> float:
    """Return the probability that the stranger of a lifted item is in ``cluster``."""
    keys, starts = strangers.keys, strangers.starts
    total = strangers.uniform_rate * partition.sizes[cluster] / (len(keys) - 1)
    member = partition.first[cluster] if n_keys else NONE
    while member != NONE:
        for column in range(keys.shape[1]):
            key = keys[item, column]
            if key == keys[member, column] and key != NONE:
                total += 1.0 / (starts[key + 1] - starts[key] - 1)
        member = partition.after[member]
    return total / (n_keys + 1)
