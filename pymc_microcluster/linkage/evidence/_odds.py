"""The log odds of pairs of rows, and the logistic regression that fits them."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.evidence._base import Widen
from pymc_microcluster.numerics.neighbours._inverted_index import Limits


class PairModel(Protocol):
    """What a method of scoring has fitted, which also serves for rows that come later."""

    def score(
        self, new: pd.DataFrame, limits: Limits, widen: Widen
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``(m, 2)`` pairs of a new row and an old one, their features and log odds."""


class PairOdds(NamedTuple):
    """What a method of scoring makes of the pairs that it looked at.

    Attributes
    ----------
    pairs
        ``(m, 2)`` rows, the lower first, in sorted order.
    features, names
        ``(m, k)`` measures of each pair, without gaps, and what each is called.
    weights, neutral
        ``(k,)``: a feature adds ``weight * (feature - neutral)`` to the log odds.
    log_odds
        ``(m,)``: for each pair being one entity. Beside the features they hold the prior odds and
        the allowance for rivals and look-alikes.
    floor
        The log odds of a pair that was not looked at.
    curve
        ``(2, points)``: a piecewise linear map from a mean of ``log_odds`` to honest log odds.
    model, correction
        The source of the log odds, and what the answers add for each feature and, last, to all.
    """

    pairs: np.ndarray
    features: np.ndarray
    names: tuple[str, ...]
    weights: np.ndarray
    neutral: np.ndarray
    log_odds: np.ndarray
    floor: float
    curve: np.ndarray
    model: PairModel
    correction: np.ndarray | None = None


#: Beyond these log odds a pair is certain, and must not outweigh all others in a mean.
LEAST, MOST = -16.0, 12.0
STRAIGHT = np.array([[LEAST, MOST], [LEAST, MOST]])


def best_of_each(owners: np.ndarray, scores: np.ndarray, n: int, depth: int) -> np.ndarray:
    """Return ``(n, depth)`` positions of each owner's highest scores, padded with -1."""
    order = np.lexsort((-scores, owners))
    rank = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    best = np.full((n, depth), -1)
    best[owners[order][rank < depth], rank[rank < depth]] = order[rank < depth]
    return best


def fit_logistic(
    x: np.ndarray,
    is_true: np.ndarray,
    weights: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    *,
    offset: np.ndarray | float = 0.0,
    rising: bool = False,
) -> np.ndarray:
    """Return the posterior mode of a weighted logistic regression, with the intercept last.

    ``prior`` holds the means and precisions of normal priors. If ``rising``, no slope is negative.
    """
    x, (mean, precision) = np.column_stack([x, np.ones(len(x))]), prior
    scale = max(weights.sum(), 1.0)

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logits, pull = x @ beta + offset, precision * (beta - mean)
        value = weights @ np.logaddexp(0, np.where(is_true, -logits, logits))
        slope = x.T @ (weights * (scipy.special.expit(logits) - is_true))
        return (value + pull @ (beta - mean) / 2) / scale, (slope + pull) / scale

    bounds = [(0 if rising else None, None)] * (len(mean) - 1) + [(None, None)]
    return scipy.optimize.minimize(loss, mean, jac=True, method="L-BFGS-B", bounds=bounds).x
