"""Lists of unordered pairs of items, packed into one integer each for sorting."""

import numpy as np


def pack(first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
    """Number the pairs of ``n`` items, so that ``np.divmod(packed, n)`` gives the lower first."""
    return np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)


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
    order = np.argsort(keys, kind="stable")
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
