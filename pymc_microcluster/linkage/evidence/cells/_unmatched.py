"""Entities that a record may belong to, though it matches none of their members well.

Where nearly every record has duplicates, one that is damaged or mostly empty is seldom alone. It
belongs to one of many entities that share or nearly share a value with it, and the likeliest of
them have to be listed. So a record without a clear match is scored against whole groups of
matching records.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.likelihoods._members import SIZE
from pymc_microcluster.linkage.evidence.cells._scorer import (
    CONCENTRATION,
    KEEP,
    REDRAW,
    RecordScorer,
    chance_other,
    chance_same,
    place_all,
)
from pymc_microcluster.samplers.partition._scorer import Scorer, score_item
from pymc_microcluster.samplers.partition._scorer_pointers import BoundScorer

#: The members of a larger group never count as unmatched.
_UNMATCHED_GROUP = 2
#: An unmatched record is scored against this many groups, and keeps this many.
_TRIED, _KEPT = 100, 24
#: A value that more groups hold says too little to single out any of them.
_COMMON = 1000
#: A group is dropped if its log odds lie this far below those of the best, or of being alone.
_SPAN = 9.0
#: Larger groups are cut into parts, since a score costs time in proportion to the size.
_LARGEST = 32


class _Holders(NamedTuple):
    """The groups that hold value ``v`` are ``groups[starts[v]:starts[v + 1]]``."""

    starts: np.ndarray
    groups: np.ndarray


def unmatched_pairs(scorer: RecordScorer, matches: np.ndarray) -> np.ndarray:
    """Pair each unmatched record with a member of its likeliest groups, which ``matches`` connect.

    Only the smallest groups count as unmatched, as long as they hold fewer than half the records.
    If more are alone, that is normal, and there are no such pairs.
    """
    n = len(scorer.codes)
    groups = _groups(matches, n)
    sizes = np.bincount(groups)[groups]
    unmatched = np.flatnonzero((sizes <= _UNMATCHED_GROUP) & (sizes < np.median(sizes)))
    if not len(unmatched):
        return np.empty((0, 2), np.int64)
    # An unmatched record is more distorted than most records.
    rates = scorer.rates * 2 / (2 - scorer.rates[:, [KEEP]])
    rates[:, KEEP], rates[:, CONCENTRATION] = rates[:, KEEP] / 2, 5.0
    clusters = np.zeros((groups.max() + 1, scorer.clusters.shape[1]), np.int32)
    room = {"clusters": clusters, "first_holder": np.empty((len(clusters), len(rates)), np.int32)}
    scorer = scorer._replace(rates=rates, links=scorer.links.copy(), **room)
    place_all(scorer, groups)

    rows, fields = np.nonzero(scorer.codes >= 0)
    shape = len(scorer.table), len(clusters)
    held = scipy.sparse.csr_array(
        (np.ones(len(rows), bool), (scorer.codes[rows, fields], groups[rows])), shape
    )
    holders = _Holders(held.indptr.astype(np.int64), held.indices.astype(np.int64))
    # Perhaps a tenth of them are alone, which sets the prior odds of joining a group.
    priors = np.log(clusters[:, SIZE]) - math.log(1 + len(unmatched) / 10)
    bound, best = BoundScorer((scorer,)), np.zeros((len(unmatched), _KEPT), np.int64)
    odds = np.full(best.shape, -np.inf)
    _rank_groups(scorer, bound.handle, unmatched, groups, holders, priors, best, odds)
    which, slots = np.nonzero(odds > odds.max(axis=1, keepdims=True, initial=0.0) - _SPAN)
    # The member with the most matches is the least likely to leave its group.
    order = np.lexsort((np.bincount(matches.ravel(), minlength=n), groups))
    centres = order[np.cumsum(clusters[:, SIZE]) - 1]
    return np.column_stack([unmatched[which], centres[best[which, slots]]])


def _groups(matches: np.ndarray, n: int) -> np.ndarray:
    """Number the connected components of the matches, in parts of limited size."""
    graph = scipy.sparse.coo_array((np.ones(len(matches), bool), tuple(matches.T)), shape=(n, n))
    components = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    order = np.argsort(components, kind="stable")
    rank = np.arange(n) - np.searchsorted(components[order], components[order])
    groups = np.empty(n, np.int64)
    groups[order] = np.cumsum(rank % _LARGEST == 0) - 1
    return groups


@kernel
def _rank_groups(
    records: RecordScorer,
    scorer: Scorer,
    unmatched: np.ndarray,
    groups: np.ndarray,
    holders: _Holders,
    priors: np.ndarray,
    best: np.ndarray,
    odds: np.ndarray,
) -> None:
    """Fill a row of ``best`` and ``odds`` for each item; ``scorer`` stands for ``records``."""
    met, seen, gains = np.empty(len(priors), np.int64), np.empty_like(priors), np.empty_like(priors)
    tried, rough = np.empty(_TRIED, np.int64), np.empty(_TRIED)
    for group in range(len(priors)):
        gains[group] = 0.0
    for row in range(len(unmatched)):
        item, least = unmatched[row], 0.0
        for slot in range(_TRIED):
            rough[slot] = 0.0
        for at in range(_weigh_groups(records, item, holders, met, seen, gains)):
            gain, gains[met[at]] = gains[met[at]], 0.0
            if gain > least and met[at] != groups[item]:
                least = _keep(tried, rough, met[at], gain)
        for slot in range(_TRIED):
            if rough[slot] > 0.0:
                log_odds = priors[tried[slot]] + score_item(scorer, item, tried[slot])
                _keep(best[row], odds[row], tried[slot], log_odds)


@hot
def _weigh_groups(
    records: RecordScorer,
    item: int,
    holders: _Holders,
    met: np.ndarray,
    seen: np.ndarray,
    gains: np.ndarray,
) -> int:
    """List in ``met`` the groups that hold a value like one of the item's, and count them.

    A group's gain is its rough log Bayes factor against one that holds none.
    """
    table, rates, count = records.table, records.rates, 0
    for field in range(records.codes.shape[1]):
        value = records.codes[item, field]
        if value < 0:
            continue
        for at in range(records.starts[value] - 1, records.starts[value + 1]):
            other, chance = value, chance_same(table, rates, field, value)
            if at >= records.starts[value]:
                other, grade = records.similar[at] >> 2, records.similar[at] & 3
                chance = chance_other(table, rates, field, value, other, grade)
            first, last = holders.starts[other], holders.starts[other + 1]
            gain = math.log1p(chance / (rates[field, REDRAW] * table[value, 0]))
            for group in holders.groups[first : last if last - first <= _COMMON else first]:
                if gains[group] == 0.0:
                    met[count], seen[group] = group, -1
                    count += 1
                if seen[group] != field:
                    gains[group], seen[group] = gains[group] + gain, field
    return count


@hot
def _keep(best: np.ndarray, odds: np.ndarray, group: int, log_odds: float) -> float:
    """Let the group replace the weakest one if it is stronger, and return the odds of that one."""
    weakest = 0
    for slot in range(len(best)):
        if odds[slot] < odds[weakest]:
            weakest = slot
    least = odds[weakest]
    if log_odds > least:
        best[weakest], odds[weakest] = group, log_odds
    return least
