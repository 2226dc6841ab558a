"""Finding pairs of similar rows in nearly linear time, without regard to their order."""

import numpy as np
import scipy

from pymc_microcluster.numerics._random import golden_sequence

#: Each row proposes this many partners.
PARTNERS = 5
#: A k-d tree is no faster than comparing all pairs in more dimensions than this.
_TREE_DIMENSIONS = 8
#: Rows of codes are sorted on their fields in this many random orders.
_SORTS = 12

Pairs = tuple[np.ndarray, np.ndarray]


def centred(values: np.ndarray) -> np.ndarray:
    """Subtract the columns' means, which missing cells take."""
    known = ~np.isnan(values)
    return np.where(known, values - np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1), 0)


def nearest_rows(points: np.ndarray, rng: np.random.Generator) -> Pairs:
    """Pair each row with its near neighbours, after scaling the columns alike."""
    n, d = points.shape
    counts, points = np.maximum((~np.isnan(points)).sum(axis=0), 1), centred(points)
    scale = np.sqrt((points**2).sum(axis=0) / counts)
    points = points / np.where(scale > 0, scale, 1.0)
    # Noise breaks ties at random, and keeps equal rows from piling up in one leaf.
    points += 1e-9 * rng.standard_normal(points.shape)
    found = []
    for _ in range(1 if d <= _TREE_DIMENSIONS else 3):
        low = points if d <= _TREE_DIMENSIONS else points @ rng.normal(size=(d, _TREE_DIMENSIONS))
        found.append(
            scipy.spatial.KDTree(low).query(low, range(1, min(n, PARTNERS + 1) + 1), eps=1.0)[1]
        )
    partners = np.hstack(found)
    distances = [((points - points[column]) ** 2).sum(axis=1) for column in partners.T]
    return _best_partners(partners, -np.column_stack(distances))


def agreeing_rows(codes: np.ndarray, rng: np.random.Generator) -> Pairs:
    """Pair rows that share rare codes; -1 is missing.

    Sorting by the fields in a random order brings together rows that agree on the first few.
    """
    n, d = codes.shape
    rarity = np.zeros((n, d), np.float32)
    for field, column in enumerate(codes.T):
        rarity[:, field] = (column >= 0) * np.log(n / np.bincount(column + 1)[column + 1])
    partners, agreement = np.empty((n, 2 * _SORTS), np.int64), np.empty((n, 2 * _SORTS))
    for sort in range(_SORTS):
        order = _sort_by(codes, rng.permutation(d), rng.permutation(n))
        after = np.roll(order, -1)
        shared = ((codes[order] == codes[after]) * rarity[order]).sum(axis=1)
        partners[order, 2 * sort], partners[after, 2 * sort + 1] = after, order
        agreement[order, 2 * sort] = agreement[after, 2 * sort + 1] = shared
    return _best_partners(partners, agreement)


def _sort_by(codes: np.ndarray, fields: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    """Order the rows by as many of ``fields`` as fit in one integer, ties as in ``shuffled``."""
    key, span = np.zeros(len(codes), np.int64), 1
    for field in fields:
        levels = int(codes[:, field].max()) + 2
        if (span := span * levels) >= 2**62:
            break
        key = key * levels + codes[:, field] + 1
    return shuffled[np.argsort(key[shuffled], kind="stable")]


def _best_partners(partners: np.ndarray, merit: np.ndarray) -> Pairs:
    """Keep the best distinct partners of each row."""
    rows = np.arange(len(partners))[:, None]
    order = np.argsort(partners, axis=1)
    partners, merit = partners[rows, order], merit[rows, order]
    merit[(np.diff(partners, prepend=-1) == 0) | (partners == rows)] = -np.inf
    # Ties go by a key that differs between rows, rather than to the lowest positions.
    scramble = golden_sequence((partners + 1) * (2 * rows + 1))
    best = np.lexsort((scramble, -merit), axis=1)[:, :PARTNERS]
    kept = merit[rows, best] > -np.inf
    pairs = np.column_stack([np.nonzero(kept)[0], partners[rows, best][kept]])
    return pairs, np.ones(len(pairs))
