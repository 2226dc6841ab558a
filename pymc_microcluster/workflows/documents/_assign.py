"""Placing new documents in known topics, or in none.

The model's own odds against a new topic are far too sure, since real documents share more than
their topic. So those odds are learned from the corpus. A document's fit to its own topic shows what
a true match looks like, and its fit to the best other topic shows what the best match would look
like if its own topic were missing.
"""

from __future__ import annotations

import numpy as np
import scipy

from pymc_microcluster.likelihoods.multinomial._distribution import cluster_counts
from pymc_microcluster.numerics._bessel import log_sphere_means
from pymc_microcluster.samplers.partition._state import NONE
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._model import KAPPA
from pymc_microcluster.workflows.documents._scores import Evidence, in_blocks, log_bayes_factors

#: The prior probability that a new document is about none of the topics.
_UNSEEN = 0.1
#: The odds are learned from at most about this many of the corpus's documents.
_EXAMPLES = 2000


class Scores:
    """Scores the documents of ``corpus``, of which those with a label make up the topics.

    A row may be the sum of several documents' counts and directions, as many as ``repeats`` says.
    """

    def __init__(
        self, corpus: Corpus, labels: np.ndarray, repeats: np.ndarray, alpha: np.ndarray
    ) -> None:
        seated, self._labels = labels != NONE, labels
        self.sizes = np.bincount(labels[seated], repeats[seated])
        words = Evidence(corpus._replace(vectors=corpus.vectors[:, :0]))
        self._words = words.chain(np.random.default_rng(0), labels, len(self.sizes), alpha)
        self._directions = np.where(repeats[:, None] > 1, corpus.vectors, corpus.directions())
        self._sums = cluster_counts(self._directions[seated], labels[seated], len(self.sizes))
        [self.right_angle] = log_sphere_means(max(corpus.vectors.shape[1], 2), np.array([KAPPA**2]))
        tokens = np.maximum(corpus.counts.sum(axis=1), 1)
        self._totals, self._base = (
            np.bincount(labels[seated], tokens[seated]),
            alpha.sum() + tokens / 2,
        )
        holders = np.bincount(corpus.counts[seated].indices, minlength=len(alpha))
        self._unknown = np.where(
            seated, corpus.counts @ (holders == 1), corpus.counts @ (holders == 0)
        )
        self._scales = np.column_stack([1 / tokens, np.linalg.norm(corpus.vectors, axis=1)])

    def __call__(self, items: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the items' log-weights for each topic, and their ``(item, topic, part)`` fits.

        ``used`` says whether the words count, and whether the vectors do. The words' fit is for one
        token, so that it means the same at every length. The vector's fit shrinks with the part of
        it that the projection lost.
        """
        fits = np.stack([log_bayes_factors(self._words, items), self._vector_fits(items)], axis=2)
        # Words that the rest of the corpus lacks speak neither for a topic nor against it.
        fits[..., 0] += self._unknown[items, None] * np.log1p(
            self._totals / self._base[items, None]
        )
        weights = fits @ used + np.log(self.sizes)
        # A few topics differ more from each other than from a new one. So a fit counts as no worse
        # than that of words without a leaning, or of a vector at a right angle.
        fits = np.maximum(fits + np.array([0.0, self.right_angle]), 0.0)
        return weights, (fits * self._scales[items, None])[..., used]

    def _vector_fits(self, items: np.ndarray) -> np.ndarray:
        """Return what :func:`log_bayes_factors` does, for the directions."""
        rows, width = self._directions[items], max(self._sums.shape[1], 2)
        alone, dots = (rows**2).sum(axis=1, keepdims=True), rows @ self._sums.T
        inside = self._labels[items, None] == np.arange(len(self._sums))
        without = (self._sums**2).sum(axis=1) - inside * (2 * dots - alone)
        joined = without + 2 * (dots - inside * alone) + alone
        first, second, third = (
            log_sphere_means(width, KAPPA**2 * x.clip(0).ravel()).reshape(x.shape)
            for x in (joined, without, alone)
        )
        return first - second - third


def assign_documents(
    corpus: Corpus, members: np.ndarray, alpha: np.ndarray, new: Corpus
) -> tuple[np.ndarray, np.ndarray]:
    """Return each new document's likeliest topic or ``NONE``, and the probability of that.

    ``members`` has the topic of each row of ``corpus``, and the number of documents in that row.
    """
    labels, repeats = members
    unseen = scipy.sparse.csr_array((corpus.n, 1), dtype=corpus.counts.dtype)
    counts = scipy.sparse.vstack([scipy.sparse.hstack([corpus.counts, unseen]), new.counts], "csr")
    both = corpus._replace(counts=counts, vectors=np.vstack([corpus.vectors, new.vectors]))
    alpha = np.append(alpha, alpha.min(initial=1.0))
    seats = np.append(labels, np.full(new.n, NONE)), np.append(repeats, np.ones(new.n))
    scores = Scores(both, *seats, alpha)
    has = np.column_stack([np.diff(new.counts[:, :-1].indptr) > 0, new.has_vector])
    known = np.column_stack([corpus.has_words, corpus.has_vector]) & (repeats == 1)[:, None]

    topics, probabilities = np.full(new.n, NONE), np.ones(new.n)
    for used in np.unique(has[has.any(axis=1)], axis=0):
        examples = np.flatnonzero(known[:, used].all(axis=1) & (scores.sizes[labels] > 1))
        slopes, intercept = _learn_odds(scores, examples, labels, used)
        alike = np.flatnonzero((has == used).all(axis=1))
        for block in in_blocks(len(alike), len(scores.sizes)):
            rows = alike[block]
            weights, fits = scores(corpus.n + rows, used)
            best = weights.argmax(axis=1)
            fitting = scipy.special.expit(fits[np.arange(len(rows)), best] @ slopes + intercept)
            topics[rows] = np.where(fitting >= 0.5, best, NONE)
            share = scipy.special.softmax(weights, axis=1).max(axis=1)
            probabilities[rows] = np.where(fitting >= 0.5, fitting * share, 1 - fitting)
    return topics, probabilities


def _learn_odds(
    scores: Scores, examples: np.ndarray, labels: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit the log-odds that the best topic is a true match, as a linear function of its fits."""
    from sklearn.linear_model import LogisticRegression

    prior = -scipy.special.logit(_UNSEEN)
    if len(scores.sizes) < 2 or len(examples) < 2:
        # There is no other topic to learn from, so the fits stand in for the log-odds.
        return np.ones(used.sum()), prior - used[1] * scores.right_angle
    examples = examples[:: -(-len(examples) // _EXAMPLES)]
    rows, own = np.arange(len(examples)), labels[examples]
    weights, fits = scores(examples, used)
    weights[rows, own] = -np.inf
    fits = np.concatenate([fits[rows, own], fits[rows, weights.argmax(axis=1)]])
    # On this scale the default penalty only matters where the two kinds do not overlap.
    centre, scale = fits.mean(axis=0), fits.std(axis=0) / 10 + 1e-9
    odds = LogisticRegression().fit((fits - centre) / scale, np.repeat([1, 0], len(rows)))
    slopes = odds.coef_[0] / scale
    return slopes, odds.intercept_[0] - slopes @ centre + prior
