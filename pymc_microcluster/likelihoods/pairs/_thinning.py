"""From pairs with rough log odds to the weighted pairs that the moves propose."""

import numpy as np

#: Records with more plausible partners than this keep a random few.
_BUSIEST = 4.0


def thin_pairs(
    rng: np.random.Generator, pairs: np.ndarray, log_odds: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Keep a few pairs for each item, and give them weights by their rough log odds."""
    # The odds are guesses, so they are tempered.
    weights = np.exp(np.minimum(0.5 * log_odds, 0.0))
    # A large entity has many pairs that all ask the same questions.
    busy = np.bincount(pairs.ravel(), np.repeat(weights, 2), n)[pairs].min(axis=1)
    kept = rng.random(len(pairs)) * busy < _BUSIEST
    return pairs[kept], (weights / np.clip(busy, 1.0, _BUSIEST))[kept]
