"""From a table and the user's answers to the log Bayes factors of its pairs of rows."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster.linkage.evidence._average_linkage import (
    Groups,
    average_linkage,
)
from pymc_microcluster.linkage.evidence._odds import LEAST, MOST, PairOdds, fit_logistic
from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.numerics.neighbours._pairs import distinct_pairs, find_pairs, same_key
from pymc_microcluster.samplers.rules._links import Links

#: An unlisted pair has these log odds at most, and a log Bayes factor of at most the second.
_UNLISTED, _DEFAULT = -15.0, -10.0
#: The prior standard deviations of what answers change: a standardised weight, and the intercept.
_WEIGHT_SPREAD, _INTERCEPT_SPREAD = 1.0, 2.0
#: Fewer answers than this could be fitted by chance, so they get that share of the variance.
_MANY_ANSWERS = 50
#: Both deviations shrink in proportion where a typical link has lower log odds than this.
_CLEAR_LINK = 4.0
#: An answer that goes against higher log odds than this teaches less, in proportion to the odds.
_SURE = 6.0
#: Each provisional entity counts so many times in the prior of the sizes.
_FIRMNESS = 30.0
#: Entities up to this size are small.
_SMALL = 8
#: In a long list of answers, each row is paired with so many of those after it.
_PARTNERS_IN_A_LIST = 5


class PairScores(NamedTuple):
    """The evidence about a table's pairs, and where it came from.

    Attributes
    ----------
    pairs, scores, default
        The arguments of :class:`PairEvidence`. The pairs are sorted.
    prior
        The prior log odds that were taken out of each score.
    bands
        The sizes of entities, with a prior that holds their shares near those under which the
        scores were worked out.
    odds
        The pairs that were compared, after the answers have corrected their log odds.
    """

    pairs: np.ndarray
    scores: np.ndarray
    default: float
    prior: np.ndarray
    bands: SizeBands
    odds: PairOdds


def score_pairs(
    odds: PairOdds,
    groups: np.ndarray,
    sources: np.ndarray,
    asked: np.ndarray,
    is_same: np.ndarray,
    bands: SizeBands,
) -> PairScores:
    """Correct the odds by the answers, and pool them within entities that grow from ``groups``."""
    n = len(groups)
    odds = _after_answers(odds, asked, is_same, n)
    start = Groups(groups, np.concatenate([asked[~is_same], _rivals(odds, sources)]))
    log_odds = np.clip(odds.log_odds, LEAST, MOST)
    labels = average_linkage(odds.pairs, log_odds, odds.floor, start)
    pairs = distinct_pairs([odds.pairs, np.column_stack(same_key(labels, n))], n)
    pooled = _pool(odds, log_odds, labels, pairs)
    bands, prior = _prior_log_odds(bands, labels, pairs, pooled)
    default = min(_DEFAULT, _UNLISTED - prior.max(initial=-np.inf))
    kept = pooled > _UNLISTED
    return PairScores(pairs[kept], (pooled - prior)[kept], default, prior[kept], bands, odds)


def answered_pairs(links: Links) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(m, 2)`` pairs of rows that the answers are about, and which are one entity."""
    together, apart = (
        items[np.column_stack(same_key(ids, _PARTNERS_IN_A_LIST))]
        for ids, items in (links.together, links.apart)
    )
    return np.concatenate([together, apart]), np.arange(len(together) + len(apart)) < len(together)


def _rivals(odds: PairOdds, sources: np.ndarray) -> np.ndarray:
    """Return pairs of one exclusive source that are both likely partners of some third row."""
    likely = odds.pairs[odds.log_odds > 0]
    owners, partners = np.concatenate([likely, likely[:, ::-1]]).T
    owners, partners = owners[sources[partners] >= 0], partners[sources[partners] >= 0]
    return partners[np.column_stack(same_key(owners * (sources.max() + 1) + sources[partners], 20))]


def _after_answers(odds: PairOdds, asked: np.ndarray, is_same: np.ndarray, n: int) -> PairOdds:
    """Correct the features' weights by a Bayesian logistic regression on the answered pairs."""
    at = find_pairs(odds.pairs, asked, n)
    at, is_same = at[at >= 0], is_same[at >= 0]
    if not len(at):
        return odds
    spread = np.maximum(odds.features.std(axis=0), 0.05)
    # The intercept belongs to the close calls, so that answers about easy pairs hardly move it.
    closeness = 1 / np.cosh(np.clip(odds.log_odds, -50, 50))
    center = np.average(odds.features, axis=0, weights=closeness)
    x = (odds.features - center) / spread
    likely = np.append(odds.log_odds[odds.log_odds > 0], _CLEAR_LINK)
    scale = np.clip(np.median(likely) / _CLEAR_LINK, 0.2, 1.0)
    widths = np.full(x.shape[1], _WEIGHT_SPREAD * np.sqrt(min(len(at) / _MANY_ANSWERS, 1)))
    precision = (scale * np.append(widths, _INTERCEPT_SPREAD)) ** -2.0
    # One answer against a sure pair is more often an exception than a reason to doubt all others.
    offset = odds.log_odds[at]
    trust = np.exp(np.minimum(_SURE + np.where(is_same, offset, -offset), 0))
    prior, offset = (0 * precision, precision), np.clip(offset, -_SURE, _SURE)
    change = fit_logistic(x[at], is_same, trust, prior, offset=offset)
    slopes, log_odds = change[:-1] / spread, odds.log_odds + x @ change[:-1] + change[-1]
    correction = np.append(slopes, change[-1] - center @ slopes)
    return odds._replace(weights=odds.weights + slopes, log_odds=log_odds, correction=correction)


def _pool(
    odds: PairOdds, log_odds: np.ndarray, labels: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """Give each of ``pairs`` the mean of how well either row fits the other's provisional entity.

    Otherwise an entity of many rows would split into groups that are written in the same style.
    """
    n, sizes = len(labels), np.bincount(labels)
    keys, position = np.unique(odds.pairs * n + labels[odds.pairs[:, ::-1]], return_inverse=True)
    totals, counts = (
        np.bincount(position.ravel(), np.repeat(log_odds, 2)),
        np.bincount(position.ravel()),
    )
    rows, entities = np.divmod(keys, n)
    # Within an entity, a pair that is not listed has only been crowded out by better ones.
    unlisted = np.where(labels[rows] == entities, 0, sizes[entities] - counts)
    fits = np.interp((totals + unlisted * odds.floor) / (counts + unlisted), *odds.curve)
    wanted = pairs * n + labels[pairs[:, ::-1]]
    at = np.searchsorted(keys, wanted)
    is_known = np.append(keys, -1)[at] == wanted
    return np.where(is_known, np.append(fits, 0.0)[at], odds.curve[1, -1]).mean(axis=1)


def _prior_log_odds(
    bands: SizeBands, labels: np.ndarray, pairs: np.ndarray, log_odds: np.ndarray
) -> tuple[SizeBands, np.ndarray]:
    """Fit the ESC prior to the provisional entities, and give what it adds to each pair's odds.

    The log odds already allow for how common duplicates are, so sizes that were learned afresh
    would count that twice. Among K entities, the prior adds ``log(K W(m)) - m log(K W(1))`` when m
    single rows become one entity, and each of its m - 1 links takes an equal part.
    """
    sizes, largest = np.bincount(labels), len(bands.band)
    left, right = labels[pairs].T
    m = np.minimum(np.where(left == right, sizes[left], sizes[left] + sizes[right]), largest)
    counts = np.bincount(bands.band[np.minimum(sizes, largest) - 1], minlength=bands.n_bands) * 1.0
    # Two single rows count as one entity by their probability, which rivals have to share.
    twos = pairs[sizes[left] + sizes[right] * (left != right) == 2]
    odds = np.exp(log_odds[sizes[left] + sizes[right] * (left != right) == 2])
    loads = np.bincount(twos.ravel(), np.repeat(odds, 2), len(labels))
    change = np.sum(odds / (1 + loads[twos].sum(axis=1) - odds)) - np.sum(sizes == 2)
    counts[:2] += -2 * change, change
    counts = np.maximum(counts, 0) + bands.prior
    log_weights = bands.log_weights(counts)
    per_link = (log_weights[m - 1] - m * log_weights[0]) / (m - 1)
    # An entity of several rows can fall apart in many ways, which together weigh about K. In a
    # large one they mostly part few pairs, which would make the rest look surer than they are.
    is_large = (left == right) & (m > 2)
    whole = np.log(np.maximum(m / _SMALL, 1) / len(sizes))
    per_link[is_large] = np.minimum(per_link, whole)[is_large]
    return bands._replace(prior=_FIRMNESS * counts), per_link
