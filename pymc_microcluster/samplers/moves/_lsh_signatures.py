"""The signs of each cluster's summed projections, kept packed for comparison by popcount."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.numerics._simd import (
    TILE,
    aligned_zeros,
    pack_greater,
    popcount,
    tile_distances,
)
from pymc_microcluster.samplers.partition._state import NONE

#: The distance to a cluster that is not on offer.
FAR = 2**30


class Signatures(NamedTuple):
    """The occupied clusters stand in the first ``count[0]`` columns, in no particular order."""

    #: int8 ``(n, width)``, which never changes.
    projections: np.ndarray
    #: The cluster whose sums include each item.
    labels: np.ndarray
    #: int32 ``(columns, width)``, with the size, the label and the packed signs of each column.
    sums: np.ndarray
    sizes: np.ndarray
    label_at: np.ndarray
    tiles: np.ndarray
    #: The column of each label, or ``NONE``, and the number of columns in use.
    column_of: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    #: The packed signs of each item.
    item_signs: np.ndarray
    #: A row of projections that are all zero.
    zeros: np.ndarray


def empty_signatures(projections: np.ndarray, n_labels: int) -> Signatures:
    """Return the signatures of clusters that have no members yet."""
    n, width = projections.shape
    columns = min(n, n_labels)
    return Signatures(
        projections,
        np.full(n, NONE, np.int64),
        aligned_zeros((columns, width), np.int32),
        np.zeros(columns, np.int64),
        np.zeros(columns, np.int64),
        aligned_zeros((-(-columns // TILE), width // 64, TILE), np.uint64),
        np.full(n_labels, NONE, np.int64),
        np.zeros(1, np.int64),
        np.packbits(projections > 0, axis=1, bitorder="little").view(np.uint64),
        np.zeros(width, np.int8),
    )


def select_signatures(signatures: Signatures, labels: np.ndarray) -> Signatures:
    """Copy the signatures of some occupied clusters, for moves among those alone."""
    columns, count = signatures.column_of[labels], len(labels)
    sums, column_of = signatures.sums[columns], np.full(len(signatures.column_of), NONE, np.int64)
    column_of[labels] = np.arange(count)
    tiles = aligned_zeros((-(-count // TILE), *signatures.tiles.shape[1:]), np.uint64)
    places = np.arange(count)
    tiles[places // TILE, :, places % TILE] = signatures.tiles[columns // TILE, :, columns % TILE]
    return signatures._replace(
        labels=signatures.labels.copy(),
        sums=sums,
        sizes=signatures.sizes[columns],
        label_at=labels.copy(),
        tiles=tiles,
        column_of=column_of,
        count=np.array([count]),
    )


@hot
def _pack(signatures: Signatures, column: int) -> None:
    sums = signatures.sums[column]
    for word in range(signatures.tiles.shape[1]):
        signs = pack_greater(sums, signatures.zeros, 64 * word)
        signatures.tiles[column // TILE, word, column % TILE] = signs


@hot
def _close(signatures: Signatures, column: int) -> None:
    """Fill an emptied column with the last one."""
    signatures.count[0] -= 1
    last = signatures.count[0]
    closed, moved = signatures.label_at[column], signatures.label_at[last]
    hole, sums = signatures.sums[column], signatures.sums[last]
    for bit in range(len(sums)):
        hole[bit], sums[bit] = sums[bit], 0
    signatures.sizes[column], signatures.sizes[last] = signatures.sizes[last], 0
    signatures.label_at[column], signatures.column_of[moved] = moved, column
    signatures.column_of[closed] = NONE


@hot
def follow_item(signatures: Signatures, item: int, label: int) -> None:
    """Move ``item``'s projections to the cluster ``label``, in time proportional to the bits."""
    own, origin = signatures.projections[item], signatures.labels[item]
    signatures.labels[item] = label
    if origin != NONE:
        column = signatures.column_of[origin]
        sums = signatures.sums[column]
        for bit in range(len(own)):
            sums[bit] -= own[bit]
        signatures.sizes[column] -= 1
        if signatures.sizes[column] == 0:
            _close(signatures, column)
        _pack(signatures, column)
    if label != NONE:
        if signatures.column_of[label] == NONE:
            signatures.column_of[label] = signatures.count[0]
            signatures.label_at[signatures.count[0]] = label
            signatures.count[0] += 1
        column = signatures.column_of[label]
        sums = signatures.sums[column]
        for bit in range(len(own)):
            sums[bit] += own[bit]
        signatures.sizes[column] += 1
        _pack(signatures, column)


@hot
def hamming_distances(signatures: Signatures, item: int, distances: np.ndarray) -> None:
    """Write the distance from ``item`` to each column, as it would be without ``item``.

    A cluster that holds nothing else is ``FAR``. ``distances`` is int32,
    with room for whole tiles.
    """
    signs = signatures.item_signs[item]
    for tile in range((signatures.count[0] + TILE - 1) // TILE):
        tile_distances(signatures.tiles, tile, signs, distances)
    column = signatures.column_of[signatures.labels[item]]
    sums, own = signatures.sums[column], signatures.projections[item]
    distance = 0
    for word in range(len(signs)):
        distance += popcount(pack_greater(sums, own, 64 * word) ^ signs[word])
    distances[column] = distance if signatures.sizes[column] > 1 else FAR
