"""The predictive of each item's data given the other items' data and labels.

The item's own label is summed out. Importance sampling from these values, which Li and others
(2016) call integrated, gives leave-one-out predictives (*Approximating cross-validatory predictive
evaluation in Bayesian latent variable models with integrated IS and WAIC*). Holding the label as
drawn would not: the draws hardly ever try the clusters that the item's own data speak against.
"""

import math

import numpy as np
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._scorer import Scorer, scan_clusters, score_item
from pymc_microcluster.samplers.partition._state import (
    Partition,
    Weights,
    can_leave,
    item_weight,
    join_weight,
    lift,
    offer_labels,
    seat,
)

_CLUSTER, _WEIGHT, _GAIN = range(3)


def log_gains(chain: Chain, left_out: Scorer, rest: Scorer) -> np.ndarray:
    """Return each item's log predictive under ``left_out``, less that in a cluster of its own.

    The chain's scorers are those of ``left_out`` and of ``rest``. The latter weigh the clusters,
    as the chain's weights and correction do.
    """
    state = chain.rng, chain.partition, chain.weights, (left_out, rest)
    table, gains = np.empty((3, chain.n_labels)), np.empty(chain.n)
    if chain.correction is None:
        _average_placements(*state, np.arange(chain.n), table, gains)
        return gains
    for item in range(chain.n):
        count = _average_placements(*state, np.array([item]), table, gains)
        (clusters, weights, scores), labels = table[:, :count], chain.labels.copy()
        for at in np.flatnonzero(weights > -np.inf):
            labels[item] = clusters[at]
            weights[at] += np.nan_to_num(
                chain.correction(labels.copy()), nan=-np.inf, neginf=-np.inf
            )
        gains[item] = scipy.special.logsumexp(weights + scores) - scipy.special.logsumexp(weights)
    return gains


@kernel
def _average_placements(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorers: Scorer,
    items: np.ndarray,
    table: np.ndarray,
    gains: np.ndarray,
) -> int:
    """Fill in ``gains``, leave the last item's placements in ``table``, and return their count."""
    left_out, rest = scorers
    clusters, count = np.empty(len(partition.order), np.int64), 0
    for item in items:
        origin, is_free = partition.labels[item], can_leave(partition, weights, item)
        lift(partition, scorers, item)
        offered, log_share = offer_labels(rng, partition, weights, origin)
        alone, count = score_item(left_out, item, len(partition.order)), 0
        for rank in range(offered):
            cluster, weight = partition.order[rank], 0.0
            if is_free:
                weight = join_weight(partition, weights, cluster)
                weight += item_weight(weights, item, cluster)
                weight += log_share if rank >= partition.count[0] else 0.0
            if weight > -np.inf and (is_free or cluster == origin):
                clusters[count] = table[_CLUSTER, count] = cluster
                table[_WEIGHT, count], table[_GAIN, count] = weight, -alone
                count += 1
        scan_clusters(rest, item, clusters, count, table[_WEIGHT])
        scan_clusters(left_out, item, clusters, count, table[_GAIN])
        seat(partition, scorers, item, origin)
        gains[item] = _log_total(table, count, True) - _log_total(table, count, False)
    return count


@hot
def _log_total(table: np.ndarray, count: int, with_gain: bool) -> float:
    top, total = -np.inf, 0.0
    for at in range(count):
        term = table[_WEIGHT, at] + (table[_GAIN, at] if with_gain else 0.0)
        if term > top:
            top, total = term, total * math.exp(top - term) + 1.0
        elif term > -np.inf:
            total += math.exp(term - top)
    return top + math.log(total)
