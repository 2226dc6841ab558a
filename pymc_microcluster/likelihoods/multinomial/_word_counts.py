"""How often each word occurs in each cluster, in memory that grows with the data.

The table is word-major. A frequent word has a dense row with a count for every cluster. A word
that occurs in ``d`` documents cannot be in more than ``d`` clusters, so a rare one has a list of
(cluster, count) pairs of about that capacity, laid out as::

    length, number of zero counts, pairs..., hash index of the pairs...

A scan reads the pairs in order, and a look-up goes through the index. A pair whose count falls to
zero stays, because its document usually comes straight back; the list is compacted when such pairs
pile up. A pool of zeros is the empty table.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.numerics._simd import prefetch

#: A row is dense when the word has a document for every so many clusters.
CLUSTERS_PER_DOCUMENT = 3
HEADER = 2


class WordCounts(NamedTuple):
    """``layout[word]`` is the word's start in ``pool``, and its capacity: zero for a dense row."""

    layout: np.ndarray
    pool: np.ndarray


def has_dense_row(n_documents: np.ndarray, n_clusters: int) -> np.ndarray:
    """Say which words, by the number of documents that hold each, get a dense row."""
    return CLUSTERS_PER_DOCUMENT * n_documents >= n_clusters


def empty_counts(n_documents: np.ndarray, n_clusters: int) -> WordCounts:
    """Make room for words that occur in ``n_documents`` documents each."""
    n_documents = n_documents.astype(np.int64)
    dense = has_dense_row(n_documents, n_clusters)
    # The slack spreads the cost of compacting a full list over many changes.
    capacity = np.where(dense, 0, n_documents + n_documents // 4 + 1)
    space = np.where(dense, n_clusters, HEADER + 4 * capacity)
    layout = np.column_stack([np.cumsum(space) - space, capacity])
    return WordCounts(layout, np.zeros(space.sum(), np.int32))


@hot
def _first_probe(capacity: int, cluster: int) -> int:
    return ((np.int64(cluster) * 0x9E3779B1 & 0xFFFFFFFF) * 2 * capacity) >> 32  # type: ignore[return-value]


@hot
def _index_cell(pool: np.ndarray, start: int, capacity: int, cluster: int) -> int:
    """Find the cell that holds the offset of ``cluster``'s pair, or the empty one that would."""
    index = start + HEADER + 2 * capacity
    probe = _first_probe(capacity, cluster)
    while pool[index + probe] != 0 and pool[start + pool[index + probe]] != cluster:
        probe = probe + 1 if probe + 1 < 2 * capacity else 0
    return index + probe


@hot
def _append(pool: np.ndarray, start: int, cell: int, cluster: int, count: int) -> None:
    offset = HEADER + 2 * pool[start]
    pool[start + offset] = cluster
    pool[start + offset + 1] = count
    pool[cell] = offset
    pool[start] += 1


@hot
def _compact(pool: np.ndarray, start: int, capacity: int) -> None:
    """Drop the pairs whose count is zero, and index the rest again."""
    index = pool[start + HEADER + 2 * capacity : start + HEADER + 4 * capacity]
    for cell in range(len(index)):
        index[cell] = 0
    length = pool[start]
    pool[start] = pool[start + 1] = 0
    for pair in range(start + HEADER, start + HEADER + 2 * length, 2):
        cluster, count = pool[pair], pool[pair + 1]
        if count != 0:
            _append(pool, start, _index_cell(pool, start, capacity, cluster), cluster, count)


@hot
def get_count(counts: WordCounts, word: int, cluster: int) -> int:
    """Return how often ``word`` occurs in ``cluster``."""
    start, capacity = counts.layout[word, 0], counts.layout[word, 1]
    if capacity == 0:
        return counts.pool[start + cluster]
    offset = counts.pool[_index_cell(counts.pool, start, capacity, cluster)]
    return counts.pool[start + offset + 1] if offset != 0 else 0


@hot
def change_count(counts: WordCounts, word: int, cluster: int, change: int) -> None:
    """Add one document's non-zero count of ``word`` to ``cluster``, or take it away again."""
    pool = counts.pool
    start, capacity = counts.layout[word, 0], counts.layout[word, 1]
    if capacity == 0:
        pool[start + cluster] += change
        return
    cell = _index_cell(pool, start, capacity, cluster)
    if pool[cell] != 0:
        place = start + pool[cell] + 1
        pool[start + 1] += int(pool[place] + change == 0) - int(pool[place] == 0)
        pool[place] += change
    else:
        _append(pool, start, cell, cluster, change)
    if pool[start] == capacity or pool[start + 1] > 4 + pool[start] // 4:
        _compact(pool, start, capacity)


@hot
def prefetch_counts(counts: WordCounts, words: np.ndarray, cluster: int) -> None:
    """Start every load that looking up ``words`` in ``cluster`` needs."""
    pool = counts.pool
    for word in words:
        start, capacity = counts.layout[word, 0], counts.layout[word, 1]
        cell = HEADER + 2 * capacity + _first_probe(capacity, cluster)
        prefetch(pool, start + (cell if capacity != 0 else cluster))
        prefetch(pool, start)
    for word in words:
        start, capacity = counts.layout[word, 0], counts.layout[word, 1]
        if capacity != 0:
            cell = HEADER + 2 * capacity + _first_probe(capacity, cluster)
            prefetch(pool, start + pool[start + cell])
