"""How well documents fit given topics, outside any PyMC model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.likelihoods.dense._von_mises_fisher import DirectionObservations
from pymc_microcluster.likelihoods.multinomial._distribution import MultinomialObservations
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._scorer import (
    Scorer,
    add_item,
    remove_item,
    scan_clusters,
)
from pymc_microcluster.samplers.partition._state import NONE, Partition, Weights, make_weights
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._model import KAPPA
from pymc_microcluster.workflows.documents._prior import EVENNESS

_CELLS_AT_A_TIME = 4_000_000


class Evidence:
    """A corpus's words and vectors, indexed once for any number of chains."""

    def __init__(self, corpus: Corpus) -> None:
        self.n = corpus.n
        self._words = MultinomialObservations(corpus.counts) if corpus.counts.nnz else None
        vectors = corpus.vectors.astype(float)
        self._directions = DirectionObservations(vectors) if vectors.size else None
        self._log_w = log_rising_array(EVENNESS, np.arange(self.n + 1))[None]

    def chain(
        self, rng: np.random.Generator, labels: np.ndarray, n_labels: int, alpha: np.ndarray
    ) -> Chain:
        """Return a chain at ``labels``, under a finite mixture of ``n_labels`` components."""
        scorers: list[Any] = []
        nowhere = np.full(self.n, NONE)
        if self._words is not None:
            scorers.append(self._words.scorer(n_labels + 1))
            self._words.set_parameters(scorers[-1], nowhere, alpha)
        if self._directions is not None:
            scorers.append(self._directions.scorer(n_labels + 1))
            eta = np.zeros(self._directions.vectors.shape[1])
            self._directions.set_parameters(scorers[-1], nowhere, np.array(KAPPA), eta)
        chain = Chain(rng, self.n, n_labels, tuple(scorers))
        log_v = np.append(0.0, np.log(np.arange(n_labels, 0, -1)).cumsum())
        chain.weights = make_weights(log_v, self._log_w, None, True)
        chain.assign(labels, legal=True)
        return chain


def log_bayes_factors(
    chain: Chain, items: np.ndarray, topics: np.ndarray | None = None
) -> np.ndarray:
    """Score each item, as if it were in no topic, in ``topics`` or all, against one of its own."""
    topics = np.append(np.arange(chain.n_labels) if topics is None else topics, chain.n_labels)
    table = np.zeros((len(items), len(topics)))
    chain.call(_tabulate, items, topics, table)
    return table[:, :-1] - table[:, -1:]


@kernel
def _tabulate(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    items: np.ndarray,
    results: np.ndarray,
    clusters: np.ndarray,
    table: np.ndarray,
) -> None:
    for job in range(len(items)):
        item = items[job]
        origin = partition.labels[item]
        if origin != NONE:
            remove_item(scorer, item, origin)
        scan_clusters(scorer, item, clusters, len(clusters), table[job])
        if origin != NONE:
            add_item(scorer, item, origin)


def in_blocks(n: int, width: int) -> Iterator[np.ndarray]:
    """Yield the positions ``0..n-1`` in blocks, of which a table of this width stays small."""
    step = max(1, _CELLS_AT_A_TIME // width)
    return (np.arange(first, min(first + step, n)) for first in range(0, n, step))


def dot_products(rows: Any, others: Any) -> np.ndarray:
    """Return the dense table of dot products between the rows of two dense or sparse matrices."""
    table = rows @ others.T
    return table.toarray() if scipy.sparse.issparse(table) else table
