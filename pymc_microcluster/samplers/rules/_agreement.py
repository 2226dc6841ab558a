"""The rule that a cluster holds at most one value in each of some columns.

The columns are ``(n, k)`` codes, among which -1 is missing and agrees with everything.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import register_scorer


def disagreeing(labels: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Tell for each item and column whether it has a value, and its cluster a higher one too."""
    if not codes.size:
        return np.zeros(codes.shape, bool)
    clusters = np.unique(labels, return_inverse=True)[1]
    highest = np.full(codes.shape, -1)
    np.maximum.at(highest, clusters, codes)
    return (codes >= 0) & (codes < highest[clusters])


class AgreementScorer(NamedTuple):
    """For each cluster and column, the number of its values and their sum."""

    codes: np.ndarray
    counts: np.ndarray
    sums: np.ndarray


def agreement_scorer(codes: np.ndarray, n_labels: int) -> AgreementScorer:
    """Return a scorer with empty clusters."""
    return AgreementScorer(codes.astype(np.int64), *np.zeros((2, n_labels, codes.shape[1]), int))


@hot
def _count(state: AgreementScorer, item: int, cluster: int, change: int) -> None:
    for column in range(state.codes.shape[1]):
        if state.codes[item, column] >= 0:
            state.counts[cluster, column] += change
            state.sums[cluster, column] += change * state.codes[item, column]


@hot
def _add(state: AgreementScorer, item: int, cluster: int) -> None:
    _count(state, item, cluster, 1)


@hot
def _remove(state: AgreementScorer, item: int, cluster: int) -> None:
    _count(state, item, cluster, -1)


@hot
def _score(state: AgreementScorer, item: int, cluster: int) -> float:
    for column in range(state.codes.shape[1]):
        code = state.codes[item, column]
        if code >= 0 and state.sums[cluster, column] != code * state.counts[cluster, column]:
            return -np.inf
    return 0.0


register_scorer(AgreementScorer, add=_add, remove=_remove, score=_score)
