"""Lists of unordered pairs of items, packed into one integer each for sorting."""

import numpy as np


def pack(first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
    """Number the pairs of ``n`` items, so that ``np.divmod(packed, n)`` gives the lower first."""
    return np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)


def stable_order(keys: np.ndarray) -> np.ndarray:
    """Return ``np.argsort(keys, kind="stable")``, several times faster for many integers.

    NumPy sorts values with vector instructions, so each pass sorts some bits of the keys with
    their positions attached, the lowest bits first.
    """
    if keys.dtype.kind not in "iu" or len(keys) < 2000:
        return np.argsort(keys, kind="stable")
    keys, bits = keys.astype(np.uint64) - keys.min().astype(np.uint64), len(keys).bit_length()
    positions, order = np.arange(len(keys), dtype=np.uint64), np.arange(len(keys))
    for shift in range(0, int(keys.max()).bit_length(), 64 - bits):
        digits = (keys[order] >> shift if shift else keys) << bits
        moves = (np.sort(digits | positions) & (1 << bits) - 1).view(np.int64)
        order = order[moves] if shift else moves
    return order


def first_of_each(keys: np.ndarray) -> np.ndarray:
    """Return where each distinct key first occurs, in the order of the keys."""
    order = stable_order(keys)
    return order[np.diff(keys[order], prepend=keys[order[:1]] - 1) != 0]


def distinct_pairs(parts: list[np.ndarray], n: int) -> np.ndarray:
    """Pool ``(m, 2)`` arrays of pairs into one that is sorted and has no repeats."""
    first, second = np.concatenate(parts).T
    return np.column_stack(np.divmod(np.unique(pack(first, second, n)), n))


def find_pairs(pairs: np.ndarray, wanted: np.ndarray, n: int) -> np.ndarray:
    """Return where sorted ``pairs`` hold each of the ``wanted`` ones, or -1."""
    keys, asked = np.append(pairs @ [n, 1], n * n), np.sort(wanted, axis=1) @ [n, 1]
    at = np.searchsorted(keys, asked)
    return np.where(keys[at] == asked, at, -1)


def same_key(keys: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Pair each position with the next ``window`` positions that have the same key."""
    order = stable_order(keys)
    keys = keys[order]
    at = np.arange(len(keys))
    first, second = [], []
    for gap in range(1, window + 1):
        at = at[: np.searchsorted(at, len(keys) - gap)]
        at = at[keys[at] == keys[at + gap]]
        first.append(order[at])
        second.append(order[at + gap])
        if not len(at):
            break
    return np.concatenate(first), np.concatenate(second)
