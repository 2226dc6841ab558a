"""An optimiser's step that passes items on along cycles of any length.

One item is lifted from each cluster, and each cluster gets one back. No two of those items then
meet, so under any scorer the best way to share them out is a linear assignment.
"""

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics._labels import match_labels
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._scorer import Scorer, add_item, remove_item
from pymc_microcluster.samplers.partition._state import Partition, Weights, item_score
from pymc_microcluster.samplers.rules._rule_set import RuleSet

#: So many clusters take part at most. Among more than the second number, an item is offered only
#: that many and the clusters of the items nearby.
_MOST_CLUSTERS, _OFFERED = 1000, 64


def exchange(chain: Chain, rules: RuleSet, nearby: np.ndarray) -> bool:
    """Improve the chain's labels by one random exchange, and tell whether it changed them.

    ``nearby`` lists some units for each, as in :class:`Swaps`.
    """
    rng, labels, units = chain.rng, chain.labels.copy(), rules.units
    movable = rng.permutation(rules.leaders[rules.unit_sizes == 1])
    clusters, first = np.unique(labels[movable], return_index=True)
    chosen = rng.permutation(len(clusters))[:_MOST_CLUSTERS]
    clusters, lifted, count = clusters[chosen], movable[first[chosen]], len(chosen)
    place = np.full(rules.k, -1)
    place[clusters] = np.arange(count)
    near = place[labels[rules.leaders[nearby[units.of_item[lifted]]]]]
    offered = min(count, _OFFERED if count <= _OFFERED or not near.size else _OFFERED // 8)
    offers = np.hstack([(np.arange(count)[:, None] + np.arange(offered)) % max(count, 1), near])
    scores = np.full((count, count), -np.inf)
    chain.call(_score_offers, lifted, clusters, offers, scores)
    if rules.is_weighted:
        weights, (_, lower, upper, _) = rules.loads.weights[lifted], rules.loads
        loads = rules.loads.of(labels)[clusters] - weights + weights[:, None]
        scores[(loads < lower[clusters]) | (loads > upper[clusters])] = -np.inf
    # A tie is no improvement.
    scores[np.diag_indices(count)] += 1e-6
    labels[lifted] = clusters[match_labels(scores)]
    is_changed = bool((labels != chain.labels).any())
    chain.assign(labels, legal=True)
    return is_changed


@kernel
def _score_offers(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    lifted: np.ndarray,
    results: np.ndarray,
    clusters: np.ndarray,
    offers: np.ndarray,
    scores: np.ndarray,
) -> None:
    for at in range(len(lifted)):
        remove_item(scorer, lifted[at], clusters[at])
    for at in range(len(lifted)):
        for place in offers[at]:
            if place >= 0:
                scores[at, place] = item_score(weights, scorer, lifted[at], clusters[place])
    for at in range(len(lifted)):
        add_item(scorer, lifted[at], clusters[at])
