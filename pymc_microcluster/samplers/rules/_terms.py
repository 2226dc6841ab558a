"""All that a :class:`RuleSampler` weighs beside its table, as one scorer.

The parts are read by name, so each is passed by its address. A plain tuple of them would be copied
for every call, which takes longer than the call.
"""

from typing import NamedTuple

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.samplers.partition._scorer import (
    Scorer,
    add_item,
    register_scorer,
    remove_item,
    score_item,
)
from pymc_microcluster.samplers.rules._balance import BalanceScorer
from pymc_microcluster.samplers.rules._link_scorer import LinkScorer
from pymc_microcluster.samplers.rules._quotas import QuotaScorer
from pymc_microcluster.samplers.rules._swap_scores import score_swap
from pymc_microcluster.samplers.rules._ties import TieScorer


class Terms(NamedTuple):
    """The scorers. ``other`` is one more that knows :func:`score_swap`, or the empty tuple."""

    links: LinkScorer
    quotas: QuotaScorer
    balance: BalanceScorer
    ties: TieScorer
    other: Scorer


@hot
def _add(terms: Terms, item: int, cluster: int) -> None:
    add_item(terms.links, item, cluster)
    add_item(terms.quotas, item, cluster)
    add_item(terms.balance, item, cluster)
    add_item(terms.ties, item, cluster)
    add_item(terms.other, item, cluster)


@hot
def _remove(terms: Terms, item: int, cluster: int) -> None:
    remove_item(terms.links, item, cluster)
    remove_item(terms.quotas, item, cluster)
    remove_item(terms.balance, item, cluster)
    remove_item(terms.ties, item, cluster)
    remove_item(terms.other, item, cluster)


@hot
def _score(terms: Terms, item: int, cluster: int) -> float:
    total = score_item(terms.balance, item, cluster) + score_item(terms.ties, item, cluster)
    total += score_item(terms.other, item, cluster) + score_item(terms.links, item, cluster)
    return total + score_item(terms.quotas, item, cluster)


@hot
def score_unlinked_swap(terms: Terms, first: int, second: int, a: int, b: int) -> float:
    """Return :func:`score_swap` of two items that have no links."""
    total = 0.0
    if terms.quotas.counts.shape[1]:
        total = score_swap(terms.quotas, first, second, a, b)
        if total < 0:
            return total
    if terms.balance.features.shape[1]:
        total += score_swap(terms.balance, first, second, a, b)
    if len(terms.ties.scores):
        total += score_swap(terms.ties, first, second, a, b)
    return total + score_swap(terms.other, first, second, a, b)


register_scorer(Terms, add=_add, remove=_remove, score=_score)
