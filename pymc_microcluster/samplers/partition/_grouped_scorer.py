"""A scorer for items that each own several rows of a likelihood's data, or none."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import (
    Scorer,
    add_item,
    register_scorer,
    remove_item,
    score_item,
)
from pymc_microcluster.samplers.partition._state import NONE


class GroupedScorer(NamedTuple):
    """Moves an item's rows together in a scorer of rows."""

    inner: Scorer
    #: An item's rows are ``rows[starts[item] : starts[item + 1]]``.
    rows: np.ndarray
    starts: np.ndarray
    #: The cluster that holds each item's rows, or ``NONE``.
    seats: np.ndarray


def group_rows(inner: Scorer, items: np.ndarray, n: int) -> GroupedScorer:
    """Wrap an empty scorer whose row ``r`` belongs to ``items[r]``, one of ``n`` items."""
    starts = np.append(0, np.bincount(items, minlength=n).cumsum())
    return GroupedScorer(inner, np.argsort(items, kind="stable"), starts, np.full(n, NONE))


@hot
def _add(scorer: GroupedScorer, item: int, cluster: int) -> None:
    for at in range(scorer.starts[item], scorer.starts[item + 1]):
        add_item(scorer.inner, scorer.rows[at], cluster)
    scorer.seats[item] = cluster


@hot
def _remove(scorer: GroupedScorer, item: int, cluster: int) -> None:
    for at in range(scorer.starts[item], scorer.starts[item + 1]):
        remove_item(scorer.inner, scorer.rows[at], cluster)
    scorer.seats[item] = NONE


@hot
def _score(scorer: GroupedScorer, item: int, cluster: int) -> float:
    """Score each row given the cluster and the item's earlier rows, added for the moment."""
    start, end = scorer.starts[item], scorer.starts[item + 1]
    # A row can be in only one cluster at a time.
    seat = scorer.seats[item] if end - start > 1 else NONE
    if seat != NONE:
        _remove(scorer, item, seat)
    total, added = 0.0, start
    for at in range(start, end):
        total += score_item(scorer.inner, scorer.rows[at], cluster)
        if at == end - 1 or not total > -np.inf:
            break
        add_item(scorer.inner, scorer.rows[at], cluster)
        added += 1
    for at in range(start, added):
        remove_item(scorer.inner, scorer.rows[at], cluster)
    if seat != NONE:
        _add(scorer, item, seat)
    return total


register_scorer(GroupedScorer, add=_add, remove=_remove, score=_score)
