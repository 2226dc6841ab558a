"""Each chain's first state and, if the number of topics is unknown, the price of a topic.

Real topics have subtopics, and a mixture that is left to itself finds more of them the more
documents it sees. So the resolution is read from the data and then held fixed: the prior charges
for each topic what a merge cost where the search's clusters were the most distinct.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster.samplers.assignment._assignment import best_assignment
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._state import NONE
from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._prior import TopicPrior
from pymc_microcluster.workflows.documents._scores import Evidence, log_bayes_factors
from pymc_microcluster.workflows.documents._search import Search

#: The search starts with this many times the clusters, but at most so many more.
_SURPLUS, _MOST_SURPLUS = 3, 2000
#: A larger corpus is searched on a sample of so many documents, or so many for each cluster.
_SAMPLE, _SAMPLE_PER_CLUSTER = 30_000, 40
#: Without k, it starts from at most this many clusters.
_MOST_CLUSTERS = 4000
#: It gives up at this share of its best silhouette, and counts one above that share as a tie.
_WORSE, _TIED = 0.7, 0.95
_LEAST_PRICE = 0.1
#: A topic of fewer documents that gets no cluster at the start seldom wins one in the sweeps.
_SMALL_TOPIC = 25


class TopicStarts(NamedTuple):
    """The prior to sample under, and for each chain its labels and its free parameters."""

    prior: TopicPrior
    labels: list[np.ndarray]
    free: list[np.ndarray]
    #: Numbers of topics that describe the corpus about equally well, if k is unknown.
    rivals: list[int]


class Stage(NamedTuple):
    """A state on a search's way down, with the price that the merges before it paid."""

    labels: np.ndarray
    free: np.ndarray
    price: float
    silhouette: float


def find_starts(corpus: Corpus, prior: TopicPrior, sampling: Sampling) -> TopicStarts:
    """Run one search for each chain. ``prior.k`` is zero if it is to be learned."""
    evidence, features, n = Evidence(corpus), corpus.features(), corpus.n
    size = min(n, max(_SAMPLE, _SAMPLE_PER_CLUSTER * prior.k))
    rngs = map(np.random.default_rng, sampling.rng.integers(2**62, size=sampling.chains))
    searches = [Search(corpus, evidence, features, rng.permutation(n)[:size], rng) for rng in rngs]

    def each(task: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        pool = ThreadPoolExecutor(sampling.cores)  # The sweeps release the GIL.
        try:
            return list(pool.map(task, searches, *arguments))
        finally:
            pool.shutdown(cancel_futures=True)

    rivals = []
    if prior.k:
        each(lambda search: _descend(search, prior.k))
    else:
        paths = each(_explore)
        peaks = [max(path, key=lambda stage: stage.silhouette) for path in paths]
        price = float(np.median([peak.price for peak in peaks]))
        each(lambda search, path: _settle(search, path, price), paths)
        for path, peak in zip(paths, peaks, strict=True):
            if price > 0 and not prior.bounded:
                tied = (stage for stage in path if stage.silhouette >= _TIED * peak.silhouette)
                rivals += [int(stage.labels.max()) + 1 for stage in tied]
        counts = [len(_clusters_to_keep(search, prior, n)) for search in searches]
        prior = _open_prior(prior, n, counts, price * n / size)
    labels = each(lambda search: _seat_all(search, prior, n))
    return TopicStarts(prior, labels, [search.free for search in searches], rivals)


def _descend(search: Search, k: int) -> None:
    search.scatter(max(k, min(_SURPLUS * k, k + _MOST_SURPLUS, len(search.items))))
    _merge_down(search, k, np.inf)


def _explore(search: Search) -> list[Stage]:
    """Merge until the clusters have clearly become less distinct, and return every stage."""
    n = len(search.items)
    # The number of clusters to start from, which is raised if it proves too low.
    top = min(n, round(4 * math.sqrt(n)))
    while True:
        search.scatter(top)
        path = [Stage(search.labels.copy(), search.free, 0.0, search.silhouette())]
        best = path[0]
        while search.count > 2 and path[-1].silhouette >= _WORSE * best.silhouette - 0.01:
            price = max(path[-1].price, np.quantile(search.merge(2), 0.75))
            search.sweep(2)
            path.append(Stage(search.labels.copy(), search.free, price, search.silhouette()))
            best = max(best, path[-1], key=lambda stage: stage.silhouette)
        # A search that began with too few clusters has left some topics joined.
        higher = min(_SURPLUS * top, n // 4, _MOST_CLUSTERS)
        if 2 * (best.labels.max() + 1) <= top or higher < 1.5 * top:
            return path
        top = higher


def _settle(search: Search, path: list[Stage], price: float) -> None:
    """Go back to the last stage that paid no more than ``price``, and make all cheaper merges."""
    search.labels, search.free = [stage for stage in path if stage.price <= price][-1][:2]
    _merge_down(search, 1, price)


def _merge_down(search: Search, fewest: int, price: float) -> None:
    """Merge as far as ``fewest`` and ``price`` allow, and again from halves if topics are small."""
    for again in (False, True):
        if again:
            if len(search.items) >= _SMALL_TOPIC * search.count:
                return
            search.halve()
        while len(search.merge(fewest, price)):
            search.sweep(2, fewest)


def _clusters_to_keep(search: Search, prior: TopicPrior, n: int) -> np.ndarray:
    """List the clusters that are large enough, repeating those that must be split to fit."""
    sizes = np.bincount(search.labels) * (n / len(search.items))
    fewest, most = prior.counts(n)
    parts = np.ceil(sizes / (prior.max_size or np.inf)).clip(1).astype(np.int64)
    parts[sizes < (prior.min_size or 0)] = 0
    while parts.sum() < fewest:
        parts[np.argmax(sizes / (parts + 1))] += 1
    while parts.sum() > most:
        parts[np.argmin(np.where(parts > 0, sizes / parts.clip(1), np.inf))] -= 1
    return np.repeat(np.arange(len(sizes)), parts)


def _open_prior(prior: TopicPrior, n: int, counts: list[int], price: float) -> TopicPrior:
    """Leave the chains room for many more topics than the searches found."""
    if (prior.max_size or n) < 2 * (prior.min_size or 0):
        # No topic of such sizes can split in two, so a chain could never change their number.
        return prior._replace(k=int(np.median(counts)))
    return prior._replace(k=min(2 * max(counts) + 10, n), price=max(price, _LEAST_PRICE))


def _seat_all(search: Search, prior: TopicPrior, n: int) -> np.ndarray:
    """Place the documents outside the search's sample too, and meet the bounds."""
    chain = search.chain(search.count)
    chain.run(reseat_items, np.flatnonzero(chain.labels == NONE))
    if not prior.bounded:
        return chain.labels
    columns = np.arange(prior.k)
    if prior.price is not None or search.count != prior.k:
        columns = _clusters_to_keep(search, prior, n)
    if prior.price is None:
        by_size = columns[np.argsort(-np.bincount(search.labels)[columns], kind="stable")]
        columns = np.resize(by_size, prior.k)
    # Copies of one cluster tie, and the second pass lets the parts that they got grow apart.
    for _ in range(2):
        scores = log_bayes_factors(chain, np.arange(n), columns)
        labels = best_assignment(scores, prior.min_size, prior.max_size)
        chain, columns = search.chain(len(columns), labels), np.arange(len(columns))
    return labels
