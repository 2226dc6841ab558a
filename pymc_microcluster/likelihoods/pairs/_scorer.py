"""The compiled likelihood of scored pairs, one item at a time.

A cluster of m items scores ``(2 / m) Σ w_ij`` over its pairs. That is ``m - 1`` times the mean
score, so each member after the first counts once, as on a spanning tree.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.likelihoods._members import (
    BLOCK,
    HEAD,
    NEXT,
    SIZE,
    SOURCE,
    link_member,
    unlink_member,
)
from pymc_microcluster.samplers.partition._scorer import register_scorer


class PairScorer(NamedTuple):
    """The scores, and who is in which cluster."""

    #: Item ``i`` has the ``scores`` with the ``partners`` at ``starts[i]:starts[i + 1]``.
    starts: np.ndarray
    partners: np.ndarray
    scores: np.ndarray
    #: ``(1,)``: the score of a pair that is not listed.
    default: np.ndarray
    #: ``(n,)``: each item's cluster, or -1.
    labels: np.ndarray
    #: ``(n, 4)``: the linked lists of the clusters' members, and what limits who may join them.
    members: np.ndarray
    #: ``(clusters, 2)``: each cluster's first member and size.
    clusters: np.ndarray
    #: ``(clusters,)``: the sum of the scores of each cluster's pairs.
    totals: np.ndarray


@hot
def _ties(scorer: PairScorer, item: int, cluster: int) -> float:
    """Return the sum of the item's scores with the members of a cluster that it is not in."""
    total, unlisted = 0.0, scorer.clusters[cluster, SIZE]
    if unlisted == 0:
        return 0.0
    for at in range(scorer.starts[item], scorer.starts[item + 1]):
        if scorer.labels[scorer.partners[at]] == cluster:
            total += scorer.scores[at]
            unlisted -= 1
            if unlisted == 0:
                return total
    return total + unlisted * scorer.default[0]


@hot
def _score(scorer: PairScorer, item: int, cluster: int) -> float:
    member, size = scorer.clusters[cluster, HEAD], scorer.clusters[cluster, SIZE]
    if size == 0:
        return 0.0
    if scorer.members[member, BLOCK] != scorer.members[item, BLOCK]:
        return -np.inf
    while member >= 0 and scorer.members[item, SOURCE] >= 0:
        if scorer.members[member, SOURCE] == scorer.members[item, SOURCE]:
            return -np.inf
        member = scorer.members[member, NEXT]
    total = scorer.totals[cluster]
    return 2 * ((total + _ties(scorer, item, cluster)) / (size + 1) - total / size)


@hot
def _add(scorer: PairScorer, item: int, cluster: int) -> None:
    scorer.totals[cluster] += _ties(scorer, item, cluster)
    link_member(scorer.members, scorer.clusters, item, cluster)
    scorer.labels[item] = cluster


@hot
def _remove(scorer: PairScorer, item: int, cluster: int) -> None:
    unlink_member(scorer.members, scorer.clusters, item, cluster)
    scorer.labels[item] = -1
    if scorer.clusters[cluster, SIZE] < 2:
        scorer.totals[cluster] = 0.0
    else:
        scorer.totals[cluster] -= _ties(scorer, item, cluster)


register_scorer(PairScorer, add=_add, remove=_remove, score=_score)
