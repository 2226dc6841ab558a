"""The list of pairs of items on which moves concentrate, and how often each is visited."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_microcluster._checks import as_floats
from pymc_microcluster.likelihoods._base import Observations

#: A pair that never moves is still visited in this share of sweeps, times its weight.
_RAREST = 1 / 32
#: So many visits a sweep cost less than the rest of a draw, so short lists are visited in full.
_FREE_VISITS = 1000
#: Visits go up with the root of the chance of a change, and reach one a sweep at 1 / 64.
_EAGERNESS = 8.0
#: The weight of the latest visit in the running mean of that chance.
_LEARNING_RATE = 0.1


def check_pairs(pairs: Any, weights: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's pairs and their weights, scaled to a largest of one."""
    if isinstance(pairs, str):
        if pairs != "uniform":
            raise ValueError(f'pairs must be None, "uniform" or an array, but it is {pairs!r}.')
        pairs = []
    values = as_floats("pairs", list(pairs) if isinstance(pairs, set | frozenset | zip) else pairs)
    values = values.reshape(0, 2) if values.size == 0 else values
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"pairs must have shape (m, 2), but it has shape {values.shape}.")
    wrong = ~((values >= 0) & (values < n) & (values == np.floor(values))).all(axis=1)
    if wrong.any():
        raise ValueError(
            f"pairs must hold positions of items, whole numbers in 0..{n - 1}, but row "
            f"{wrong.argmax()} is {values[wrong.argmax()].tolist()}."
        )
    weights = np.ones(len(values)) if weights is None else as_floats("pair_weights", weights)
    if weights.shape != (len(values),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"pair_weights must be {len(values)} finite numbers of at least 0, one for each pair."
        )
    kept = weights > 0
    return _distinct(values[kept].astype(np.int64), weights[kept] / weights.max(initial=0), n)


def find_pairs(sources: Sequence[Observations], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Pool the likelihoods' similar pairs. A fixed seed gives every chain the same list."""
    found = [source.similar_pairs(np.random.default_rng(0)) for source in sources]
    pairs = np.concatenate([np.empty((0, 2), np.int64), *(pairs for pairs, _ in found)])
    return _distinct(pairs, np.concatenate([np.empty(0), *(weights for _, weights in found)]), n)


def _distinct(pairs: np.ndarray, weights: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort the pairs, drop those of an item with itself, and keep a repeat's largest weight."""
    low, high = np.minimum(*pairs.T), np.maximum(*pairs.T)
    keys, position = np.unique((low * n + high)[low < high], return_inverse=True)
    largest = np.zeros(len(keys))
    np.maximum.at(largest, position, weights[low < high])
    return np.column_stack(np.divmod(keys, n)), largest


class Schedule:
    """The share of sweeps that visit each entry of a list.

    An entry that changes with probability ``p`` and is visited at the rate ``r`` adds about
    ``p / r`` to the variance of an average, so the best rates for a given cost go with ``√p``.
    """

    def __init__(self, weights: np.ndarray) -> None:
        self.rates = self._weights = weights
        self._wanted = weights.copy()
        self._activity = np.full(len(weights), np.nan)
        self._sweeps = 0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return the entries that one sweep visits, in order."""
        return np.flatnonzero(rng.random(len(self.rates)) < self.rates)

    def learn(self, visited: np.ndarray, chances: np.ndarray) -> None:
        """Adapt to one sweep's chances of a change, skipping negative ones. For tuning only."""
        visited, chances = visited[chances >= 0], chances[chances >= 0]
        old = self._activity[visited]
        activity = np.where(np.isnan(old), chances, old + _LEARNING_RATE * (chances - old))
        self._activity[visited] = activity
        self._wanted[visited] = _EAGERNESS * np.sqrt(activity)
        self._sweeps += 1
        # The floor sinks slowly, because the first sweeps see parameters that are still far off.
        floor = max(_RAREST, 4 / (4 + self._sweeps), _FREE_VISITS / max(len(self.rates), 1))
        self.rates = np.maximum(self._wanted, min(floor, 1.0) * self._weights)
