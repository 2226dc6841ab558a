"""The Dirichlet-categorical predictive of a row of codes.

Against an empty cluster, a code that ``c`` of a cluster's ``m`` rows share in one field scores
``(1 + c / α) / (1 + m / Σα)``. A small cluster only lists its members, and their rows are compared
directly. A larger one is counted: each (field, code) that occurs is a word of a table that grows
with the data, so a million clusters need no cluster-by-code matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.likelihoods.multinomial._word_counts import (
    WordCounts,
    change_count,
    get_count,
)
from pymc_microcluster.samplers.partition._scorer import register_scorer

#: With α above this, a product of up to 1e100 survives one more factor.
SMALLEST_ALPHA = 1e-100
#: A cluster that outgrows this many members is counted until it is empty again.
LISTED = 6
_SIZE, _COUNTED = LISTED, LISTED + 1


class CategoricalScorer(NamedTuple):
    """Each cluster's members, or its count of every word and of the codes in every field."""

    #: ``(n, fields)``, with -1 for missing.
    words: np.ndarray
    #: For each cluster ``LISTED`` members, its size, and whether it is counted instead.
    clusters: np.ndarray
    counts: WordCounts
    present: np.ndarray
    inverse_alpha: np.ndarray
    inverse_sum: np.ndarray


@hot
def _count(scorer: CategoricalScorer, item: int, cluster: int, sign: int) -> None:
    for field in range(scorer.words.shape[1]):
        word = scorer.words[item, field]
        if word >= 0:
            change_count(scorer.counts, word, cluster, sign)
            scorer.present[cluster, field] += sign


@hot
def _add(scorer: CategoricalScorer, item: int, cluster: int) -> None:
    state = scorer.clusters[cluster]
    if not state[_COUNTED] and state[_SIZE] == LISTED:
        state[_COUNTED] = True
        for at in range(LISTED):
            _count(scorer, state[at], cluster, 1)
    if state[_COUNTED]:
        _count(scorer, item, cluster, 1)
    else:
        state[state[_SIZE]] = item
    state[_SIZE] += 1


@hot
def _remove(scorer: CategoricalScorer, item: int, cluster: int) -> None:
    state = scorer.clusters[cluster]
    state[_SIZE] -= 1
    if state[_COUNTED]:
        _count(scorer, item, cluster, -1)
        state[_COUNTED] = state[_SIZE] > 0
        return
    for at in range(state[_SIZE]):
        if state[at] == item:
            state[at] = state[state[_SIZE]]
            break


@hot
def _score(scorer: CategoricalScorer, item: int, cluster: int) -> float:
    state = scorer.clusters[cluster]
    if state[_SIZE] == 0:
        return 0.0
    score, above, below = 0.0, 1.0, 1.0
    for field in range(scorer.words.shape[1]):
        word, same, present = scorer.words[item, field], 0, 0
        if word < 0:
            continue
        if state[_COUNTED]:
            same, present = get_count(scorer.counts, word, cluster), scorer.present[cluster, field]
        else:
            for at in range(state[_SIZE]):
                other = scorer.words[state[at], field]
                same, present = same + (other == word), present + (other >= 0)
        above *= 1.0 + same * scorer.inverse_alpha[word]
        below *= 1.0 + present * scorer.inverse_sum[field]
        if max(above, below) > 1e100:
            score, above, below = score + math.log(above / below), 1.0, 1.0
    return score + math.log(above / below)


register_scorer(CategoricalScorer, add=_add, remove=_remove, score=_score)
