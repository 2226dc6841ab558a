"""One sweep on several threads, each of which moves items among its own share of the clusters.

FastEx (Ahmed, Ravi, Narayanamurthy and Smola, 2012) lets its threads update shared counts in any
order, which is not exact. Here the occupied clusters are dealt to the threads at random, and no
cluster may open or close. The target is then a product over the shares, since the only term that
joins clusters depends on their number. So the shares are independent, and updating them at once
is an exact block update. The deal depends only on which labels are occupied, and the sweep
cannot change that.

Every thread has a whole copy of the chain. It follows the others' moves between sweeps, so a new
deal costs nothing.
"""

import copy
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_microcluster.samplers.partition._chain import Chain

#: Updates the given items of a chain, and returns a number for each.
Update = Callable[[Chain, np.ndarray], np.ndarray]


def sweep_in_parallel(chain: Chain, copies: Sequence[Chain], update: Update) -> np.ndarray:
    """Run ``update`` once on every item, on a thread for ``chain`` and for each of ``copies``.

    The chain has no correction. The copies have its parameters, and may have any labels.
    """
    labels, results = chain.labels.copy(), np.zeros(chain.n)
    merged = labels.copy()
    occupied = chain.rng.permutation(np.flatnonzero(chain.partition.sizes))
    shares = np.array_split(occupied, min(len(copies) + 1, len(occupied)))
    seeds = chain.rng.integers(2**63, size=len(shares))

    def run_share(own: Chain, share: np.ndarray, seed: int) -> None:
        own.assign(labels, legal=True)
        own.weights = chain.weights
        part = _confined(own, np.sort(share), np.random.default_rng(seed))
        items = np.flatnonzero(part.partition.rank[labels] >= 0)
        results[items] = update(part, items)
        merged[items] = own.labels[items]

    with ThreadPoolExecutor(len(copies)) as pool:
        others = pool.map(run_share, copies, shares[1:], seeds[1:])
        run_share(chain, shares[0], seeds[0])
        list(others)
    chain.assign(merged, legal=True)
    return results


def _confined(chain: Chain, clusters: np.ndarray, rng: np.random.Generator) -> Chain:
    """Return a view of ``chain`` whose only labels are ``clusters``, which must stay in use."""
    rank, log_v = np.full(chain.n_labels, -1), np.full(len(clusters) + 1, -np.inf)
    rank[clusters], log_v[-1] = np.arange(len(clusters)), 0.0
    view = copy.copy(chain)
    view.rng, view.weights = rng, chain.weights._replace(log_v=log_v)
    view.partition = chain.partition._replace(
        order=clusters, rank=rank, count=np.array([len(clusters)])
    )
    return view
