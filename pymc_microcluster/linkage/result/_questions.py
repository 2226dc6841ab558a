"""Choosing the pairs of rows whose answers would teach the model most.

The choice is greedy D-optimal design for a logistic regression on the pairs' features: each next
pair is the one that most reduces the uncertainty that the earlier ones leave.
"""

from typing import Any

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.evidence._scores import answered_pairs
from pymc_microcluster.numerics.neighbours._pairs import find_pairs
from pymc_microcluster.samplers.rules._links import Links

#: The pairs from which the questions are chosen, for each question.
_SHORTLIST = 200
#: Every so many questions, one tests a verdict of which the model is sure, at about these log odds.
_PROBE_EVERY, _SURE = 5, 4.0
#: A pair counts this much less for each earlier question about one of its entities.
_REPEATED = 0.3


def choose_questions(
    evidence: Evidence, idata: Any, labels: np.ndarray, doubtful: np.ndarray, count: int
) -> np.ndarray:
    """Return up to ``count`` pairs of rows, the best first.

    ``doubtful`` holds the two rows and the probability of each pair that the draws ever join.
    """
    pairs, features, log_odds = evidence.candidates(idata, doubtful)
    if not len(pairs):
        return pairs
    x = (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 0.05)
    answered = find_pairs(pairs, answered_pairs(evidence.links)[0], len(labels))
    is_open = ~_is_implied(evidence.links, pairs)
    probes = [np.abs(log_odds - sure) for sure in (_SURE, -_SURE)]
    distances = np.array([np.abs(log_odds), *probes])
    orders = np.argsort(np.where(is_open, distances, np.inf), axis=1)
    shortlist = np.unique(orders[:, : min(_SHORTLIST * count, is_open.sum())])
    center = x[shortlist].mean(axis=0) if len(shortlist) else 0.0
    x = np.column_stack([np.clip(x - center, -3, 3), np.ones(len(x))])
    known = x[answered[answered >= 0]]
    covariance = np.linalg.inv(np.eye(x.shape[1]) + known.T @ known / 4)

    x, pairs, distances = x[shortlist], pairs[shortlist], distances[:, shortlist]
    entities, chosen = labels[pairs], []
    # A verdict about large entities settles many pairs.
    worth = np.bincount(labels)[entities].min(axis=1) ** 0.25
    variances = np.einsum("pi,ij,pj->p", x, covariance, x)
    # Among rows that questions have not touched, no answer can imply another.
    groups = evidence.links.unit.copy()
    for turn in range(count):
        aim = 1 + turn // _PROBE_EVERY % 2 if turn % _PROBE_EVERY == _PROBE_EVERY - 1 else 0
        closeness = scipy.special.expit(-np.minimum(distances[aim], 200))
        gain = worth * closeness * np.log1p(variances / 4) * np.not_equal(*groups[pairs].T)
        if not len(gain) or gain.max() <= 0:
            break
        chosen.append(best := int(gain.argmax()))
        groups[groups == groups[pairs[best, 1]]] = groups[pairs[best, 0]]
        worth *= _REPEATED ** np.isin(entities, entities[best]).sum(axis=1)
        shift = covariance @ x[best] / np.sqrt(4 + variances[best])
        covariance -= np.outer(shift, shift)
        variances = np.maximum(variances - (x @ shift) ** 2, 1e-9)
    return pairs[chosen]


def _is_implied(links: Links, pairs: np.ndarray) -> np.ndarray:
    """Tell which pairs the answers so far have settled."""
    left, right = links.unit[pairs].T
    entries = np.ones(len(links.apart.ids)), (links.unit[links.apart.items], links.apart.ids)
    lists = scipy.sparse.csr_array(entries, shape=(len(links.unit), links.apart.n_lists + 1))
    return (left == right) | (lists[left].multiply(lists[right]).sum(axis=1) > 0)
