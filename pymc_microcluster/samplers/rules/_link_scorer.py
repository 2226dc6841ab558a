"""Links as a scorer, so that every move of items honours them.

A placement scores minus infinity if it breaks a link with an item that is already seated, and zero
otherwise. Over any order of seating these scores add up to the log of the indicator that all links
hold, which is all that a move needs to be exact.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import register_scorer
from pymc_microcluster.samplers.rules._links import Links, index_by
from pymc_microcluster.samplers.rules._tally import change_tally, count_clashes, empty_tally


class LinkScorer(NamedTuple):
    """Where the linked items are.

    Attributes
    ----------
    unit
        Each item's unit, or -1 for an item with no link of either kind.
    is_seated
        Whether each linked item is in a cluster.
    n_seated, label
        For each unit, how many of its items are seated, and in which cluster.
    starts, lists
        Item ``i`` is in the ``apart`` lists ``lists[starts[i]:starts[i + 1]]``.
    tally
        The seated items of those lists, by cluster.
    """

    unit: np.ndarray
    is_seated: np.ndarray
    n_seated: np.ndarray
    label: np.ndarray
    starts: np.ndarray
    lists: np.ndarray
    tally: np.ndarray


def link_scorer(links: Links) -> LinkScorer:
    """Return a scorer in which no item is seated."""
    n, apart = len(links.unit), links.apart
    return LinkScorer(
        np.where(links.is_linked, links.unit, -1),
        np.zeros(n, np.bool_),
        np.zeros(n, np.int64),
        np.zeros(n, np.int64),
        *index_by(apart.items, apart.ids, n),
        empty_tally(len(apart.ids)),
    )


@hot
def _count(state: LinkScorer, item: int, cluster: int, change: int) -> None:
    lists = state.lists[state.starts[item] : state.starts[item + 1]]
    change_tally(state.tally, lists, cluster, change)


@hot
def _add(state: LinkScorer, item: int, cluster: int) -> None:
    unit = state.unit[item]
    if unit >= 0:
        if state.n_seated[unit] == 0:
            state.label[unit] = cluster
        state.n_seated[unit] += 1
        state.is_seated[item] = True
        _count(state, item, cluster, 1)


@hot
def _remove(state: LinkScorer, item: int, cluster: int) -> None:
    unit = state.unit[item]
    if unit >= 0:
        state.n_seated[unit] -= 1
        state.is_seated[item] = False
        _count(state, item, cluster, -1)


@hot
def _score(state: LinkScorer, item: int, cluster: int) -> float:
    unit = state.unit[item]
    if unit < 0:
        return 0.0
    if state.n_seated[unit] > state.is_seated[item] and state.label[unit] != cluster:
        return -np.inf
    lists = state.lists[state.starts[item] : state.starts[item + 1]]
    return -np.inf if count_clashes(state.tally, lists, cluster) else 0.0


@hot
def _scan(
    state: LinkScorer, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    if state.unit[item] >= 0:
        for j in range(count):
            scores[j] += _score(state, item, clusters[j])


register_scorer(LinkScorer, add=_add, remove=_remove, score=_score, scan=_scan)
