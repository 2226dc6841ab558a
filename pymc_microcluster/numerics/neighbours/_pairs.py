"""Lists of unordered pairs of items, packed into one integer each for sorting."""

import numpy as np


def pack(first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
    """Number the pairs of ``n`` items, so that ``np.divmod(packed, n)`` gives the lower first."""
    return np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)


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
