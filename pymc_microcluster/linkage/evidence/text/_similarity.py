"""From the features of pairs of texts to their log odds, learned without labels.

A pair's similarity is a weighted mean of its features. The weights come from contrasting the
provisional links with the runners-up, which are the most similar rows that are not linked.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence.pairs._hypothesis import best_of_each
from pymc_microcluster.linkage.evidence.text._cut import possible_cuts
from pymc_microcluster.linkage.evidence.text._features import ROW_FEATURES

#: The prior weights of the overlap and the model codes; the other features start from zero.
_FIRST_WEIGHTS = (3.0, 2.0)
#: The precision of that prior for each example, and the rounds of fitting.
_RIDGE, _ROUNDS = 0.001, 3
#: The log odds for each unit of similarity.
SLOPE = 20.0
#: Rows this similar are the examples of links.
_CLEAR = 0.7
#: A row's crowding is the mean similarity of so many of its nearest rows in other entities, and
#: takes this share of itself off its similarities.
_RIVALS, CROWDING = 5, 0.25
#: On labelled files the best cut lies above the estimate by this mean and standard deviation.
CUT_ERROR = (0.05, 0.075)
#: Between two files, other model codes with digits less alike than this give at most these odds.
_OTHER_CODE, _OTHER_MODEL = 0.5, -3.0
#: The deviation of the log odds between two files.
_ACROSS_SPREAD = 0.8


class WithinAFile(NamedTuple):
    """The features' ``weights``, the ``cut`` and its deviation, and each row's ``crowding``."""

    weights: np.ndarray
    cut: float
    deviation: float
    crowding: np.ndarray
    slope: float = SLOPE

    @property
    def spread(self) -> float:
        """The deviation of the log odds."""
        return SLOPE * float(np.hypot(self.deviation, CUT_ERROR[1]))

    def log_odds(self, x: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return the log odds for the features ``x`` of some pairs."""
        return SLOPE * (x @ self.weights - CROWDING * self.crowding[pairs].mean(axis=1) - self.cut)


class AcrossFiles(NamedTuple):
    """The fit for two files without duplicates.

    Attributes
    ----------
    weights
        Those of the features.
    slopes, intercept
        The evidence of a pair's similarity, and of its lead over the best rival.
    best
        Each row's highest similarity.
    """

    weights: np.ndarray
    slopes: np.ndarray
    intercept: float
    best: np.ndarray
    spread: float = _ACROSS_SPREAD
    #: In an explanation, features count from this value.
    cut: float = 0.5

    @property
    def slope(self) -> float:
        """The log odds for each unit of similarity, if the rivals stay as they are."""
        return float(self.slopes.sum())

    def log_odds(
        self, x: np.ndarray, pairs: np.ndarray, rival: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Let the pairs with the same first row compete, with each other and with a ``rival``."""
        owners, partners = pairs.T
        similarity, n = x @ self.weights, owners.max(initial=0) + 1
        best = best_of_each(owners, similarity, n, 2)[owners]
        top = np.append(similarity, 0.0)[best]
        rival = np.maximum(np.where(best[:, 0] == np.arange(len(x)), top[:, 1], top[:, 0]), rival)
        evidence = self.slopes @ [similarity, similarity - rival] + self.intercept
        # A second choice has a chance only if the better ones suit other rows better still.
        is_free, best_free = similarity >= self.best[partners], np.zeros(n)
        np.maximum.at(best_free, owners[is_free], similarity[is_free])
        log_odds = _match_odds(evidence) - SLOPE * np.maximum(best_free[owners] - similarity, 0)
        # A product's only sibling in the other file leads its rivals as a match would.
        codes, digits = (x[:, ROW_FEATURES.index(name)] for name in ("model codes", "digits"))
        is_other = (codes == 0) & (digits < _OTHER_CODE)
        return np.where(is_other, np.minimum(log_odds, _OTHER_MODEL), log_odds)


def fit_within_a_file(
    pairs: np.ndarray,
    x: np.ndarray,
    is_held: np.ndarray,
    n: int,
    link: Callable[[np.ndarray], np.ndarray],
) -> list[tuple[float, WithinAFile]]:
    """Return each possible fit after its probability. ``link`` gives entities from log odds."""
    weights = _contrast(x, *np.empty((3, 0), int))
    for _ in range(_ROUNDS if x.shape[1] > len(_FIRST_WEIGHTS) else 0):
        labels = link(SLOPE * ((similarity := x @ weights) - _CLEAR))
        same, sizes = np.equal(*labels[pairs].T), np.bincount(labels)[labels]
        links, others = np.flatnonzero(same), np.repeat(np.flatnonzero(~same), 2)
        best = best_of_each(pairs[~same].ravel(), similarity[others], n, 3)[sizes > 1]
        weights = _contrast(x, links, others[best[best >= 0]], 2 / (sizes[pairs[links, 0]] - 1))
    similarity = x @ weights
    # A doubtful duplicate is no rival, so these entities are cut low.
    labels = link(SLOPE * (similarity - max(possible_cuts(similarity, is_held))[1]) + 2)
    outside = np.repeat(np.where(np.equal(*labels[pairs].T), 0, similarity), 2)
    crowding = np.append(outside, 0)[best_of_each(pairs.ravel(), outside, n, _RIVALS)].mean(axis=1)
    crowding -= np.median(
        np.append(crowding[pairs[similarity > 0.5]].mean(axis=1), crowding.mean())
    )
    cuts = possible_cuts(similarity - CROWDING * crowding[pairs].mean(axis=1), is_held)
    return [(p, WithinAFile(weights, cut + CUT_ERROR[0], sd, crowding)) for p, cut, sd in cuts]


def fit_across_files(ends: np.ndarray, x: np.ndarray, n: int) -> AcrossFiles:
    """Fit to pairs whose first row is in the smaller of two clean files.

    A row has at most one match, so its runner-up shows what a best non-match looks like.
    """
    owners, weights = np.unique(ends[:, 0]), _contrast(x, *np.empty((3, 0), int))
    for turn in range(_ROUNDS + 1):
        similarity = x @ weights
        best = best_of_each(ends[:, 0], similarity, n, 3)[owners]
        top = np.append(similarity, 0.0)[best]
        if turn < _ROUNDS:
            theirs = best_of_each(ends[:, 1], similarity, n, 1)[ends[best[:, 0], 1], 0]
            lead = top[:, 0] - top[:, 1]
            clear = best[(theirs == best[:, 0]) & (lead >= np.median(lead))]
            others = clear[:, 1:][clear[:, 1:] >= 0]
            weights = _contrast(x, clear[:, 0], others, np.ones(len(clear)))
    highest = np.zeros(n)
    np.maximum.at(highest, ends.ravel(), np.repeat(similarity, 2))
    return AcrossFiles(weights, *_against_runners_up(top), highest)


def _contrast(x: np.ndarray, links: np.ndarray, others: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return weights that add up to one and tell the ``links``, of some ``mass``, from others."""
    first = np.pad(_FIRST_WEIGHTS, (0, x.shape[1] - len(_FIRST_WEIGHTS)))
    if len(links) and len(others):
        mass = np.append(mass, np.full(len(others), mass.sum() / len(others)))
        precision = np.append(np.full(len(first), 1 + _RIDGE * mass.sum()), 1e-3)
        is_link, prior = np.arange(len(mass)) < len(links), (np.append(first, -3.0), precision)
        fitted = _fit_rising(x[np.append(links, others)], is_link, mass, prior)[:-1]
        first = fitted if fitted.any() else first
    return first / first.sum()


def _match_odds(evidence: np.ndarray) -> np.ndarray:
    """Turn log(r / 2u) into the log odds log(r / u - 1), which go on as a line below 1 to 5."""
    knee = np.log(0.6)
    return np.log(2 * np.exp(np.maximum(evidence, knee)) - 1) + 6 * np.minimum(evidence - knee, 0)


def _against_runners_up(top: np.ndarray) -> tuple[np.ndarray, float]:
    """Weigh a best partner's similarity and lead, given each row's three highest similarities.

    Best partners are a mixture of matches and, with a share u, non-matches. If their density is r
    times that of best non-matches, a match has probability 1 - u / r, which is one half at r = 2u.
    Returns the slopes and intercept of log(r / 2u).
    """
    n, gap = len(top), top[:, 1] - top[:, 2]
    bests = np.column_stack([top[:, 0], top[:, 0] - top[:, 1]])
    # Where the best is itself no match, it leads by twice the next gap, as in any thin tail.
    others = np.column_stack([np.append(top[:, 1], top[:, 1] + 2 * gap), np.append(gap, 2 * gap)])
    x, is_best, matched = np.vstack([bests, others]), np.arange(3 * n) < n, np.full(n, 0.5)
    prior = np.array([5.0, 5.0, -3.0]), np.array([0.01, 0.01, 0.001])
    for _ in range(8):
        mass = np.append(matched, 1 - matched)
        beta = _fit_rising(x, is_best, np.append(np.ones(n), mass), prior)
        middle = np.quantile(others[:, 0], 0.5, weights=mass, method="inverted_cdf")
        unmatched = min((2 * np.sum(top[:, 0] <= middle) + 1) / n, 1.0)
        evidence = bests @ beta[:2] + beta[2] - np.log(2 * unmatched)
        matched = scipy.special.expit(_match_odds(evidence))
    return beta[:2], float(beta[2] - np.log(2 * unmatched))


def _fit_rising(
    x: np.ndarray, is_true: np.ndarray, weights: np.ndarray, prior: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Return the mode of a weighted logistic regression without negative slopes, intercept last.

    ``prior`` holds the means and precisions of normal priors.
    """
    x, (mean, precision) = np.column_stack([x, np.ones(len(x))]), prior
    scale = max(weights.sum(), 1.0)

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logits, pull = x @ beta, precision * (beta - mean)
        value = weights @ np.logaddexp(0, np.where(is_true, -logits, logits))
        slope = x.T @ (weights * (scipy.special.expit(logits) - is_true))
        return (value + pull @ (beta - mean) / 2) / scale, (slope + pull) / scale

    bounds = [(0, None)] * (len(mean) - 1) + [(None, None)]
    return scipy.optimize.minimize(loss, mean, jac=True, method="L-BFGS-B", bounds=bounds).x
