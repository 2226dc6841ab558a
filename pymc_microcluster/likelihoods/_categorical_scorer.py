"""The Dirichlet-categorical predictive of a row of codes.

Against an empty cluster, a code that ``c`` of a cluster's ``m`` rows share in one field scores
``(1 + c / α) / (1 + m / Σα)``. Each (field, code) that occurs is a word of a table of counts that
grows with the data, so a million clusters need no cluster-by-code matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._jit import hot
from pymc_microcluster.likelihoods._counts import WordCounts, change_count, get_count
from pymc_microcluster.samplers._scorer import register_scorer

#: With α above this, a product between 1e-100 and 1e100 survives one more factor.
SMALLEST_ALPHA = 1e-100


class CategoricalScorer(NamedTuple):
    """Each cluster's count of every word, and of the rows that have a code in every field."""

    #: ``(n, fields)``, with -1 for missing.
    words: np.ndarray
    counts: WordCounts
    sizes: np.ndarray
    present: np.ndarray
    inverse_alpha: np.ndarray
    inverse_sum: np.ndarray


@hot
def _change(scorer: CategoricalScorer, item: int, cluster: int, sign: int) -> None:
    scorer.sizes[cluster] += sign
    for field in range(scorer.words.shape[1]):
        word = scorer.words[item, field]
        if word >= 0:
            change_count(scorer.counts, word, cluster, sign)
            scorer.present[cluster, field] += sign


@hot
def _add(scorer: CategoricalScorer, item: int, cluster: int) -> None:
    _change(scorer, item, cluster, 1)


@hot
def _remove(scorer: CategoricalScorer, item: int, cluster: int) -> None:
    _change(scorer, item, cluster, -1)


@hot
def _score(scorer: CategoricalScorer, item: int, cluster: int) -> float:
    if scorer.sizes[cluster] == 0:
        return 0.0
    score, above, below = 0.0, 1.0, 1.0
    for field in range(scorer.words.shape[1]):
        word = scorer.words[item, field]
        if word < 0:
            continue
        above *= 1.0 + get_count(scorer.counts, word, cluster) * scorer.inverse_alpha[word]
        below *= 1.0 + scorer.present[cluster, field] * scorer.inverse_sum[field]
        if max(above, below) > 1e100:
            score, above, below = score + math.log(above / below), 1.0, 1.0
    return score + math.log(above / below)


register_scorer(CategoricalScorer, add=_add, remove=_remove, score=_score)
