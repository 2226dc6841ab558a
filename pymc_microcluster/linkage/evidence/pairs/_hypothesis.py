"""One way to read a table, as the log odds that it gives to pairs of rows."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._base import Widen
from pymc_microcluster.numerics.neighbours._inverted_index import Limits
from pymc_microcluster.numerics.neighbours._pairs import find_pairs

#: Beyond these log odds a pair is certain, and must not outweigh all others in a mean.
LEAST, MOST = -12.0, 9.0

#: Gives new rows their ``(m, 2)`` pairs with old ones, and those their features and log odds.
Matching = Callable[[pd.DataFrame, Limits, Widen], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Hypothesis:
    """A method, a role for each column, and the log odds that follow. No answer has changed it.

    Attributes
    ----------
    weight
        Its prior probability among the table's hypotheses.
    method, shared, events
        The method's name, the columns that distinct entities have in common, and those that were
        left out because they describe an event.
    copies, of_copies
        ``(n,)``: the first row that this hypothesis cannot tell from each row. Only those rows
        are in ``pairs``, and a copy has the log odds ``of_copies``.
    pairs, log_odds
        ``(m, 2)`` rows in sorted order, and the log odds that each pair is one entity.
    spread
        The standard deviation of the error that all the log odds have in common.
    features, names, weights, neutral
        ``(m, k)`` measures of each pair. One adds ``weight * (feature - neutral)`` to the log
        odds, and answers may give a weight to one that has none.
    depth
        A row of a large entity can be expected to have so many of its partners in ``pairs``.
    softness
        Between groups of rows, the odds are averaged after raising them to this power.
    """

    weight: float
    method: str
    shared: tuple[Hashable, ...]
    events: tuple[Hashable, ...] = ()
    copies: np.ndarray
    of_copies: float = MOST
    pairs: np.ndarray
    log_odds: np.ndarray
    spread: float
    features: np.ndarray
    names: tuple[Hashable, ...]
    weights: np.ndarray
    neutral: np.ndarray
    depth: int
    softness: float
    match: Matching

    def find(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where any pairs of rows are listed, or -1, and their log odds."""
        ends = self.copies[pairs]
        at = find_pairs(self.pairs, ends, len(self.copies))
        listed = np.append(self.log_odds, LEAST)[at]
        return at, np.where(ends[:, 0] == ends[:, 1], self.of_copies, listed)

    def soften(self, log_odds: np.ndarray | float) -> np.ndarray:
        """Put log odds on the scale on which they are averaged."""
        return np.exp(self.softness * np.clip(log_odds, LEAST, MOST))

    def mean_log_odds(
        self, totals: np.ndarray, listed: np.ndarray, left: np.ndarray, right: np.ndarray | int
    ) -> np.ndarray:
        """Average over two groups of these sizes, given their ``listed`` pairs' softened total.

        A pair that is not listed counts against them, unless better ones have crowded it out.
        """
        expected = np.minimum(left * right, self.depth * np.minimum(left, right))
        unlisted = np.maximum(expected - listed, 0)
        mean = (totals + unlisted * self.soften(LEAST)) / np.maximum(listed + unlisted, 1)
        return np.log(np.maximum(mean, self.soften(LEAST))) / self.softness

    @functools.cached_property
    def _scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The features' means among the close calls, and their spreads among plausible pairs."""
        x = np.vstack([self.features, np.zeros(len(self.names), np.float32)])
        closeness = np.append(1 / np.cosh(self.log_odds / 2), 1e-9)
        plausible = np.append(1 / (1 + np.exp(-4 - self.log_odds)) + 0.01, 1e-9)
        center = closeness @ x / closeness.sum()
        return center, np.sqrt(plausible @ (x - center) ** 2 / plausible.sum()) + 0.02

    def predictors(self, features: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
        """Return what a correction multiplies: one, the log odds, and the standardised features."""
        center, spread = self._scale
        scaled = np.clip((features - center) / spread, -3, 3)
        return np.column_stack([np.ones(len(log_odds)), log_odds, scaled]).astype(np.float32)

    @functools.cached_property
    def design(self) -> np.ndarray:
        """The predictors of the listed pairs."""
        return self.predictors(self.features, self.log_odds)


def best_of_each(owners: np.ndarray, scores: np.ndarray, n: int, depth: int) -> np.ndarray:
    """Return ``(n, depth)`` positions of each owner's highest scores, padded with -1."""
    order = np.argsort(-scores, kind="stable")
    order = order[np.argsort(owners[order], kind="stable")]
    rank = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    best = np.full((n, depth), -1)
    best[owners[order][rank < depth], rank[rank < depth]] = order[rank < depth]
    return best


def leads(pairs: np.ndarray, scores: np.ndarray, n: int, floor: float) -> np.ndarray:
    """Return by how much each pair beats its rows' best other pairs: the less, then the more."""
    best = best_of_each(pairs.ravel(), np.repeat(scores, 2), n, 2)[pairs] // 2
    is_first = best[..., 0] == np.arange(len(pairs))[:, None]
    rivals = np.append(scores, floor)[np.where(is_first, best[..., 1], best[..., 0])]
    return np.sort(scores[:, None] - rivals, axis=1)
