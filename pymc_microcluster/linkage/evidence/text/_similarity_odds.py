"""From the features of pairs of texts to their log odds, learned without labels.

A pair's similarity is a weighted mean of its features. The weights come from contrasting the
provisional links with the runners-up, which are the most similar rows that are not linked.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence._average_linkage import Groups, average_linkage
from pymc_microcluster.linkage.evidence._odds import LEAST, best_of_each, fit_logistic

#: The prior weight of letters, words and model codes; the other features start from zero.
_FIRST_WEIGHTS = (2.0, 2.0, 2.0)
#: The precision of that prior for each example, and the rounds of fitting.
_RIDGE, _ROUNDS = 0.005, 3
#: The similarity of rows that are not neighbours, and the one at which the first links are cut.
UNRELATED, FIRST_CUT = 0.1, 0.5
#: The final cut lies at this share of the similarity of a typical link, and not below the second
#: number less the third times the share of rows that have a near copy.
_OF_TYPICAL, _HIGH_CUT, _LOWERED = 2 / 3, 0.65, 0.4
_NEAR_COPY = 0.8
#: Log odds for each unit of similarity: below the cut, above it, and more above ``_ALMOST_EQUAL``.
SLOPE, _GENTLE_SLOPE, _LAST_SLOPE, _ALMOST_EQUAL = 20.0, 8.0, 40.0, 0.9


class WithinAFile(NamedTuple):
    """The features' ``weights``, and the similarity at which a link is as likely as not."""

    weights: np.ndarray
    cut: float

    def log_odds(self, x: np.ndarray) -> np.ndarray:
        """Return the log odds for rows of features."""
        return SLOPE * (x @ self.weights - self.cut)

    def curve(self) -> np.ndarray:
        """Let the odds rise gently from the cut to near equality, as look-alikes are common."""
        above = np.array([_ALMOST_EQUAL, 1.0]) - self.cut
        heights = _GENTLE_SLOPE * above + [0.0, _LAST_SLOPE * (1 - _ALMOST_EQUAL)]
        return np.array([[LEAST, 0.0, *(SLOPE * above)], [LEAST, 0.0, *heights]])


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

    def log_odds(
        self,
        owners: np.ndarray,
        partners: np.ndarray,
        x: np.ndarray,
        rival: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Let the pairs of each of the ``owners`` compete, with each other and with a ``rival``."""
        similarity, n = x @ self.weights, owners.max(initial=0) + 1
        best = best_of_each(owners, similarity, n, 2)[owners]
        top = np.append(similarity, 0.0)[best]
        rival = np.maximum(np.where(best[:, 0] == np.arange(len(x)), top[:, 1], top[:, 0]), rival)
        evidence = self.slopes @ [similarity, similarity - rival] + self.intercept
        # A second choice has a chance only if the better ones suit other rows better still.
        is_free, best_free = similarity >= self.best[partners], np.zeros(n)
        np.maximum.at(best_free, owners[is_free], similarity[is_free])
        return _match_odds(evidence) - SLOPE * np.maximum(best_free[owners] - similarity, 0)


def _first_weights(x: np.ndarray) -> np.ndarray:
    return np.pad(_FIRST_WEIGHTS, (0, x.shape[1] - len(_FIRST_WEIGHTS)))


def _contrast(x: np.ndarray, links: np.ndarray, others: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return weights that add up to one and tell the ``links``, of some ``mass``, from others."""
    first = _first_weights(x)
    if len(links) and len(others):
        mass = np.append(mass, np.full(len(others), mass.sum() / len(others)))
        precision = np.append(np.full(len(first), 1 + _RIDGE * mass.sum()), 1e-3)
        is_link, prior = np.arange(len(mass)) < len(links), (np.append(first, -3.0), precision)
        fitted = fit_logistic(x[np.append(links, others)], is_link, mass, prior, rising=True)[:-1]
        first = fitted if fitted.any() else first
    return first / first.sum()


def fit_within_a_file(pairs: np.ndarray, x: np.ndarray, start: Groups) -> WithinAFile:
    """Fit the weights and the cut to provisional entities, and those to them in turn."""
    n, weights = len(start.labels), _first_weights(x) / sum(_FIRST_WEIGHTS)

    def linked(cut: float) -> tuple[np.ndarray, np.ndarray]:
        labels = average_linkage(pairs, x @ weights - cut, UNRELATED - cut, start)
        return np.equal(*labels[pairs].T), np.bincount(labels)[labels]

    cut = FIRST_CUT
    for turn in range(_ROUNDS + 1):
        same, sizes = linked(cut)
        links, others = np.flatnonzero(same), np.repeat(np.flatnonzero(~same), 2)
        if turn < _ROUNDS:
            best = best_of_each(pairs[~same].ravel(), (x @ weights)[others], n, 3)[sizes > 1]
            mass = 2 / (sizes[pairs[links, 0]] - 1)
            weights = _contrast(x, links, others[best[best >= 0]], mass)
        similarity = x @ weights
        copied = len(np.unique(pairs[similarity > _NEAR_COPY])) / n
        typical = np.median(similarity[links]) if len(links) else 1.0
        cut = max(_OF_TYPICAL * typical, _HIGH_CUT - _LOWERED * copied)
    return WithinAFile(weights, float(cut))


def fit_across_files(ends: np.ndarray, x: np.ndarray, n: int) -> AcrossFiles:
    """Fit to pairs whose first row is in the smaller of two clean files.

    A row has at most one match, so its runner-up shows what a best non-match looks like.
    """
    owners, weights = np.unique(ends[:, 0]), _first_weights(x) / sum(_FIRST_WEIGHTS)
    for turn in range(_ROUNDS + 1):
        similarity = x @ weights
        best = best_of_each(ends[:, 0], similarity, n, 3)[owners]
        top = np.append(similarity, 0.0)[best]
        if turn < _ROUNDS:
            is_mutual = (
                best_of_each(ends[:, 1], similarity, n, 1)[ends[best[:, 0], 1], 0] == best[:, 0]
            )
            lead = top[:, 0] - top[:, 1]
            clear = best[is_mutual & (lead >= np.median(lead))]
            others = clear[:, 1:][clear[:, 1:] >= 0]
            weights = _contrast(x, clear[:, 0], others, np.ones(len(clear)))
    highest = np.zeros(n)
    np.maximum.at(highest, ends.ravel(), np.repeat(similarity, 2))
    return AcrossFiles(weights, *_against_non_matches(top), highest)


def _match_odds(evidence: np.ndarray) -> np.ndarray:
    """Turn log(r / 2u) into the log odds log(r / u - 1), which go on as a line below 1 to 5."""
    knee = np.log(0.6)
    return np.log(2 * np.exp(np.maximum(evidence, knee)) - 1) + 6 * np.minimum(evidence - knee, 0)


def _against_non_matches(top: np.ndarray) -> tuple[np.ndarray, float]:
    """Weigh a best partner's similarity and lead, given each row's three highest similarities.

    Best partners are a mixture of matches and, with a share u, best non-matches. If their density
    is r times that of best non-matches, a match has probability 1 - u / r, which is one half at
    r = 2u. Returns the slopes and intercept of log(r / 2u).
    """
    n, gap = len(top), top[:, 1] - top[:, 2]
    bests = np.column_stack([top[:, 0], top[:, 0] - top[:, 1]])
    # Where the best is itself a non-match, it leads by twice the next gap, as in any thin tail.
    non_matches = np.column_stack(
        [np.append(top[:, 1], top[:, 1] + 2 * gap), np.append(gap, 2 * gap)]
    )
    x, is_best, matched = np.vstack([bests, non_matches]), np.arange(3 * n) < n, np.full(n, 0.5)
    prior = np.array([5.0, 5.0, -3.0]), np.array([0.01, 0.01, 0.001])
    for _ in range(8):
        mass = np.append(matched, 1 - matched)
        beta = fit_logistic(x, is_best, np.append(np.ones(n), mass), prior, rising=True)
        middle = np.quantile(non_matches[:, 0], 0.5, weights=mass, method="inverted_cdf")
        unmatched = min((2 * np.sum(top[:, 0] <= middle) + 1) / n, 1.0)
        evidence = bests @ beta[:2] + beta[2] - np.log(2 * unmatched)
        matched = scipy.special.expit(_match_odds(evidence))
    return beta[:2], float(beta[2] - np.log(2 * unmatched))
