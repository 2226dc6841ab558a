"""A search for good topics, from too many clusters down.

Moving one document at a time seldom separates two topics that share a cluster, but it is easy to
join two halves of one topic. So the search alternates Gibbs sweeps with the merges that cost the
least posterior probability. It only picks a chain's first state, so none of it has to be
reversible.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from pymc_microcluster.likelihoods.dense._von_mises_fisher import unit_rows
from pymc_microcluster.likelihoods.multinomial._distribution import cluster_counts
from pymc_microcluster.numerics._bessel import log_sphere_means
from pymc_microcluster.numerics._labels import compact_labels
from pymc_microcluster.numerics._rising_factorial import log_rising_array
from pymc_microcluster.numerics.neighbours._min_hash import similar_rows
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import NONE
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._model import (
    KAPPA,
    PRIOR_MEANS,
    Frequencies,
    ParameterPosterior,
)
from pymc_microcluster.workflows.documents._prior import EVENNESS
from pymc_microcluster.workflows.documents._scores import (
    Evidence,
    dot_products,
    in_blocks,
    log_bayes_factors,
)
from pymc_microcluster.workflows.documents._shortlists import (
    FEW_PLACEMENTS,
    Shortlists,
    make_shortlists,
    reseat_listed,
)

#: The share of the clusters that a round of merges may remove.
_MERGED = 0.2
#: A round ends early at a merge that costs so many times the one before, plus so many nats.
_JUMP, _JUMP_NATS = 3.0, 20.0
#: Sweeps stop early once they move less than this share of the documents.
_SETTLED = 0.02
#: Each cluster is tried with this many neighbours.
_NEIGHBOURS = 4
#: The silhouette is a mean over this many documents.
_JUDGED = 3000
#: Sweeps try the clusters whose cosine is within this of a document's best, if on so many
#: documents the other clusters hold at most this share of the probability.
_NEAR, _PROBED, _MISSED = 0.2, 200, 0.05
#: They do not come back to a document that had no more than this chance of moving.
_SURE = 0.003


class Search:
    """One search, on the documents ``items`` of a corpus.

    ``labels`` holds their clusters, numbered from zero without gaps, and ``free`` holds the model's
    parameters on their free scales.
    """

    def __init__(
        self,
        corpus: Corpus,
        evidence: Evidence,
        features: Any,
        items: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.items, self.rng, self._evidence = items, rng, evidence
        self._sample, self._features = corpus.take(items), features[items]
        self._directions = self._sample.directions()
        self._frequencies = Frequencies(corpus.counts)
        self.labels, self.free = np.zeros(len(items), np.int64), PRIOR_MEANS

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.labels.max()) + 1

    def chain(self, n_labels: int, labels: np.ndarray | None = None) -> Chain:
        """Return a chain over the whole corpus, in which by default only ``items`` are seated."""
        if labels is None:
            labels = np.full(self._evidence.n, NONE)
            labels[self.items] = self.labels
        return self._evidence.chain(self.rng, labels, n_labels, self._frequencies.of(self.free))

    def scatter(self, count: int) -> None:
        """Begin with a cluster around each of ``count`` random documents."""
        if self.free is PRIOR_MEANS and (tokens := self._sample.counts.sum()):
            # A first guess of the smoothing that outweighs a cluster's words would erase the
            # clusters in one sweep, and would then be fitted higher still. A fitted one is kept.
            self.free = np.minimum(self.free, [np.log(tokens / count), np.inf, np.inf])
        seeds = self._features[:count]
        for rows in in_blocks(len(self.items), count):
            cosines = dot_products(self._features[rows], seeds)
            self.labels[rows] = np.where(cosines.max(axis=1) > 0, cosines.argmax(axis=1), NONE)
        self.sweep(3, count)

    def halve(self) -> None:
        """Split every cluster at random, and let sweeps pull apart any two topics that it held."""
        self.labels = compact_labels(2 * self.labels + self.rng.integers(2, size=len(self.labels)))[
            0
        ]
        self.sweep(3)

    def sweep(self, times: int, n_labels: int = 0) -> None:
        """Reseat the documents among the clusters, or ``n_labels`` labels, and update ``free``."""
        chain = self.chain(max(self.count, n_labels))
        lists, rows = self._shortlists(chain), np.arange(len(self.items))
        for _ in range(times):
            if lists is None:
                moved = chain.run(reseat_items, self.items).sum()
            else:
                doubts = chain.run(reseat_listed, rows, lists)
                moved, rows = np.sum(doubts == 1), rows[doubts > _SURE]
            if moved < _SETTLED * len(self.items):
                break
        self.labels = compact_labels(chain.labels[self.items])[0]
        posterior = ParameterPosterior(
            self._frequencies, self._sample.counts, self.labels, self.count
        )
        for _ in range(3):
            self.free = posterior.update(self.rng, self.free)
        # Smoothing that outweighs the whole corpus hides every topic, and then never comes down.
        self.free[0] = min(self.free[0], np.log(self._sample.counts.sum() or np.inf))

    def merge(self, fewest: int, price: float = np.inf) -> np.ndarray:
        """Make one round of merges that cost at most ``price``, and return their costs in nats.

        A cost is the fall in log-posterior under a mixture with a flat prior on its number of
        components.
        """
        count, n = self.count, len(self.items)
        if count <= fewest:
            return np.empty(0)
        sizes = np.bincount(self.labels)
        words = cluster_counts(self._sample.counts, self.labels, count)
        vectors = cluster_counts(self._directions, self.labels, count)
        first, second = self._candidates(sizes, words, vectors).T
        alone = self._log_weights(sizes, words, vectors)
        joined = (part[first] + part[second] for part in (sizes, words, vectors))
        shares = log_rising_array(EVENNESS * np.array([count - 1, count]), n)
        costs = alone[first] + alone[second] - self._log_weights(*joined)
        costs += shares[0] - shares[1] + np.log(count)

        quota = min(count - fewest, max(int(_MERGED * count), 1))
        joins, taken, paid = np.arange(count), np.zeros(count, bool), list[float]()
        for pair in np.argsort(costs):
            if taken[first[pair]] or taken[second[pair]]:
                continue
            jumps = bool(paid) and costs[pair] > _JUMP * max(paid[-1], 0.0) + _JUMP_NATS
            if len(paid) == quota or jumps or costs[pair] > price:
                break
            taken[first[pair]] = taken[second[pair]] = True
            joins[second[pair]] = first[pair]
            paid.append(costs[pair])
        self.labels = compact_labels(joins[self.labels])[0]
        return np.array(paid)

    def silhouette(self) -> float:
        """Return the mean silhouette (Rousseeuw 1987) under the cosine distance."""
        features, labels = self._features, self.labels
        known = (features * features).sum(axis=1) > 0
        sums, sizes = cluster_counts(features, labels, self.count), np.bincount(labels, known)
        judged = np.flatnonzero(known)[:_JUDGED]
        if np.count_nonzero(sizes) < 2:
            return 0.0
        own, dots = labels[judged], dot_products(features[judged], sums)
        cells = np.arange(len(judged)), own
        inside = (dots[cells] - 1) / np.maximum(sizes[own] - 1, 1)
        dots /= np.maximum(sizes, 1)
        dots[cells] = dots[:, sizes == 0] = -1.0
        outside = dots.max(axis=1)
        widths = (inside - outside) / np.maximum(1 - np.minimum(inside, outside), 1e-3)
        return float(np.mean(widths * (sizes[own] > 1)))

    def _shortlists(self, chain: Chain) -> Shortlists | None:
        """List the clusters near each document's vector, unless that would miss likely ones."""
        n = len(self.items)
        if scipy.sparse.issparse(self._features) or n * chain.n_labels < FEW_PLACEMENTS:
            return None
        chain.run(reseat_items, self.items[self.labels == NONE])
        labels = chain.labels[self.items]
        sums = cluster_counts(self._features, labels, chain.n_labels)
        centres, squares = unit_rows(sums)[0].astype(np.float32), (sums**2).sum(axis=1)

        def near(rows: np.ndarray) -> np.ndarray:
            cosines, own = self._features[rows] @ centres.T, (np.arange(len(rows)), labels[rows])
            # A document is compared with its own cluster as that would be without it.
            dots = cosines[own] * np.sqrt(squares[own[1]])
            cosines[own] = (dots - 1) / np.sqrt(np.maximum(squares[own[1]] - 2 * dots + 1, 1))
            listed = cosines > cosines.max(axis=1, keepdims=True) - _NEAR
            listed[own] = True
            return listed

        probed = np.arange(min(n, _PROBED))
        chances = scipy.special.softmax(log_bayes_factors(chain, self.items[probed]), axis=1)
        if chances[~near(probed)].sum() > _MISSED * len(probed):
            return None
        return make_shortlists(self.items, map(near, in_blocks(n, len(sums))))

    def _candidates(
        self, sizes: np.ndarray, words: scipy.sparse.csr_array, vectors: np.ndarray
    ) -> np.ndarray:
        """List pairs of similar clusters."""
        # Neighbours by size see to it that there is a pair, even among clusters that share nothing.
        by_size = np.argsort(sizes)
        pairs = [np.column_stack([by_size[:-1], by_size[1:]])]
        if scipy.sparse.issparse(self._features):
            return np.concatenate([*pairs, similar_rows(words, self.rng)[0]])
        centres, most = unit_rows(vectors)[0], min(_NEIGHBOURS, len(sizes) - 1)
        for rows in in_blocks(len(sizes), len(sizes)):
            cosines = centres[rows] @ centres.T
            cosines[np.arange(len(rows)), rows] = -np.inf
            nearest = np.argpartition(-cosines, most - 1, axis=1)[:, :most]
            pairs.append(np.column_stack([rows.repeat(most), nearest.ravel()]))
        return np.concatenate(pairs)

    def _log_weights(
        self, sizes: np.ndarray, words: scipy.sparse.csr_array, vectors: np.ndarray
    ) -> np.ndarray:
        """Return each cluster's term of the log-posterior, less terms of single documents."""
        weights = log_rising_array(EVENNESS, sizes)
        if words.nnz:
            alpha = self._frequencies.of(self.free)
            terms = log_rising_array(alpha[words.indices], words.data)
            terms = scipy.sparse.csr_array((terms, words.indices, words.indptr), words.shape)
            ones = np.ones(words.shape[1])
            weights += terms @ ones - log_rising_array(alpha.sum(), words @ ones)
        if vectors.size:
            weights += log_sphere_means(vectors.shape[1], KAPPA**2 * (vectors**2).sum(axis=1))
        return weights
