"""The draws as a list of distinct clusters, called blocks, each with its probability.

The VI and Binder's loss are sums over a draw's clusters, to which singletons add nothing. So a
cluster that recurs is stored once, and a posterior over small clusters takes little room.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.decision._draws import Draws

#: A block's fingerprint, size and number of draws, and where it first occurs.
_BLOCK = np.dtype([(field, np.int64) for field in ("key", "size", "repeats", "draw", "code")])


class Blocks(NamedTuple):
    """Item ``i`` is in the blocks ``of_item[start[i]:start[i + 1]]``, in rising order."""

    start: np.ndarray
    of_item: np.ndarray
    size: np.ndarray
    probability: np.ndarray


class _Registry(NamedTuple):
    """The blocks that have been found so far.

    Attributes
    ----------
    keys
        Each item's random key.
    blocks, lookup
        Records of the blocks, with room for more, and a hash table of their positions plus one.
    clusters
        Scratch space for the size and the key of each cluster of one draw.
    degree
        The number of blocks that each item is in.
    """

    keys: np.ndarray
    blocks: np.ndarray
    lookup: np.ndarray
    clusters: np.ndarray
    degree: np.ndarray


def no_blocks(n_items: int) -> Blocks:
    """Return the blocks of a loss that does not depend on which items are together."""
    start = np.zeros(n_items + 1, dtype=np.int64)
    return Blocks(start, np.zeros(0, np.uint32), np.zeros(0, np.int64), np.zeros(0))


def find_blocks(draws: Draws) -> Blocks:
    """List the clusters of two or more items.

    A cluster is recognised by the sum of its members' random 64-bit keys. Among ten million
    distinct clusters, two share a sum with a probability of three in a million.
    """
    keys: Any = np.random.default_rng(0).integers(-(2**63), 2**63, draws.n_items)
    blocks = np.zeros(0, dtype=_BLOCK)
    start = np.zeros(draws.n_items + 1, dtype=np.int64)
    clusters = np.zeros((draws.width, 2), dtype=np.int64)
    count = indexed = 0
    for where, rows in draws.chunks():
        needed = count + len(rows) * min(draws.width, draws.n_items // 2 + 1)
        if needed > len(blocks):
            grown = np.zeros(1 << needed.bit_length(), dtype=_BLOCK)
            grown[:count] = blocks[:count]
            blocks, index, indexed = grown, np.zeros(2 * len(grown), dtype=np.uint32), 0
        registry = _Registry(keys, blocks, index, clusters, start[1:])
        count = indexed = _register(rows, where.start, registry, indexed, count)
    blocks = blocks[:count]
    np.cumsum(start, out=start)
    of_item = np.empty(start[-1], dtype=np.uint32)
    filled = start[:-1].copy()
    first_block = np.searchsorted(blocks["draw"], np.arange(draws.count + 1))
    block_of_code = np.full(draws.width, -1)
    for where, rows in draws.chunks():
        _fill(rows, first_block[where.start :], blocks, block_of_code, filled, of_item)
    return Blocks(start, of_item, blocks["size"].copy(), blocks["repeats"] / draws.count)


@kernel
def _register(
    rows: np.ndarray, first_draw: int, registry: _Registry, indexed: int, count: int
) -> int:
    """Add the clusters of ``rows`` to ``count`` blocks, of which the index holds ``indexed``."""
    keys, blocks, index, clusters, degree = registry
    mask = len(index) - 1
    for known in range(indexed, count):
        slot = blocks[known].key & mask
        while index[slot]:
            slot = (slot + 1) & mask
        index[slot] = known + 1
    for draw in range(len(rows)):
        row = rows[draw]
        for item in range(len(row)):
            clusters[row[item], 0] += 1
            clusters[row[item], 1] += keys[item]
        # A cluster's first member looks it up, and leaves word for the rest of whether it is new.
        for item in range(len(row)):
            size, key = clusters[row[item], 0], clusters[row[item], 1]
            if size > 1:
                slot = key & mask
                while index[slot] and blocks[index[slot] - 1].key != key:
                    slot = (slot + 1) & mask
                is_new = index[slot] == 0
                if is_new:
                    block = blocks[count]
                    block.key, block.size = key, size
                    block.draw, block.code = first_draw + draw, row[item]
                    count += 1
                    index[slot] = count
                blocks[index[slot] - 1].repeats += 1
                size = -size if is_new else 0
            if size < 0:
                degree[item] += 1
            # Minus the members of a new block that are still to come, so zero in the end.
            clusters[row[item], 0] = min(size + 1, 0)
            clusters[row[item], 1] = 0
    return count


@kernel
def _fill(
    rows: np.ndarray,
    first_block: np.ndarray,
    blocks: np.ndarray,
    block_of_code: np.ndarray,
    filled: np.ndarray,
    of_item: np.ndarray,
) -> None:
    """Append each block to its members' lists, from the draw in which it first occurs."""
    for draw in range(len(rows)):
        first = first_block[draw]
        for block in range(first, first_block[draw + 1]):
            block_of_code[blocks[block].code] = block
        for item in range(rows.shape[1] if first < first_block[draw + 1] else 0):
            block = block_of_code[rows[draw, item]]
            if block >= first:
                of_item[filled[item]] = block
                filled[item] += 1
