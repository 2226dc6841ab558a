"""The sampler of documents on a cluster, run in this process."""

import numpy as np
import pytest
from scipy import sparse, special

import pymc_microcluster as pmc
from pymc_microcluster.workflows.documents._model import KAPPA, Frequencies, ParameterPosterior
from pymc_microcluster.workflows.documents._prior import EVENNESS, TopicPrior
from pymc_microcluster.workflows.documents.spread import _proposals, _rounds, _shards, _topics
from pymc_microcluster.workflows.rounds._sites import HERE
from tests.enumeration import all_partitions, assert_frequencies, canonical

COUNTS = np.array([[3, 1, 0, 0], [2, 0, 1, 0], [0, 0, 0, 0], [0, 1, 2, 1], [0, 0, 1, 2]])
VECTORS = np.array([[1, 0, 0], [1, 0.3, 0], [1, 0.4, 0.3], [0, 0, 0], [1, 0.3, 0.6]])
VECTORS = VECTORS / np.linalg.norm(VECTORS, axis=1, keepdims=True).clip(1e-9)
SMOOTHING, EXPONENT, GIVEN_EVENNESS = 2.0, 0.3, 0.4


def log_rising(base, count):
    return special.gammaln(base + count) - special.gammaln(base)


def log_posterior(labels, prior):
    alpha, sizes = COUNTS.sum(axis=0) ** EXPONENT, np.bincount(labels)
    alpha, n, count = SMOOTHING * alpha / alpha.sum(), len(labels), len(sizes)
    if count > prior.k:
        return -np.inf
    ks = np.array([prior.k]) if prior.price is None else np.arange(count, prior.k + 1)
    gamma = GIVEN_EVENNESS if prior.price is None else EVENNESS
    terms = log_rising(ks - count + 1, count) - log_rising(gamma * ks, n) - (prior.price or 0) * ks
    total = special.logsumexp(terms) + log_rising(gamma, sizes).sum()
    for topic in range(count):
        words = COUNTS[labels == topic].sum(axis=0)
        total += log_rising(alpha, words).sum() - log_rising(SMOOTHING, words.sum())
        length = KAPPA * np.linalg.norm(VECTORS[labels == topic].sum(axis=0))
        total += np.log(np.sinh(length) / length) if length else 0.0
    return total


def lopsided_shortlists(shard, labels, guide):
    """Proposals that ignore the data, list a topic twice, and leave much to the uniform draw."""
    n = len(labels)
    topics, chances = np.zeros((n, 8), np.int32), np.zeros((n, 8), np.float32)
    topics[:, :3], chances[:, :3] = [0, 1, 0], [0.3, 0.1, 0.2]
    return _proposals.Shortlists(topics, chances)


@pytest.mark.parametrize("learned", [False, True])
def test_the_chain_matches_enumeration(learned, monkeypatch):
    monkeypatch.setattr(_topics, "update_parameters", lambda rng, state, *rest: state)
    monkeypatch.setattr(_proposals, "_FEWEST_HASHED", 1)
    if learned:
        monkeypatch.setattr(_proposals, "make_shortlists", lopsided_shortlists)
    prior = TopicPrior(4, price=0.3) if learned else TopicPrior(3)
    totals = _shards.spread_corpus(HERE, COUNTS, None, None).totals
    whole = _shards.Shard(sparse.csr_array(COUNTS), VECTORS, None)
    shards = [_shards._finish(whole.take(rows), totals) for rows in ([0, 1], [2, 3, 4])]
    corpus = _shards.SpreadCorpus(HERE, shards, np.array([0, 2, 5]), totals, None, None, "")
    free = [np.log(SMOOTHING), special.logit(EXPONENT), np.log(GIVEN_EVENNESS)]
    start = _rounds.Position(np.array([[0, 0, 1, 1, 2]], np.int16), np.array([free]))
    run = _rounds.Run(corpus, 1, 0, _rounds.Snapshot(1, prior, [], start, start))
    for _ in range(2400):
        run.advance()
    draws, states = [each.labels[0] for each in run.snapshot().kept], all_partitions(5)
    assert_frequencies(canonical(draws), states, [log_posterior(x, prior) for x in states])


def test_the_parameters_follow_from_the_sums_as_from_the_documents():
    counts, labels = pmc.datasets.simulate_corpus(60, 4, n_words=30, length=20, random_seed=0)
    labels, free = np.minimum(labels, 2), np.array([3.0, 0.2, 1.0])
    sums = _topics.sums_of(_shards.Shard(counts, np.empty((60, 0)), None), labels, 5)
    state = _topics.State(labels, free, sums, sparse.csr_array(counts.sum(axis=0)[None]), None)
    found = _topics.update_parameters(np.random.default_rng(0), state, 1)
    posterior = ParameterPosterior(Frequencies(counts), counts, labels, 5)
    assert np.allclose(found.free, posterior.update(np.random.default_rng(0), free))


@pytest.mark.parametrize("with_vectors", [False, True])
def test_hashed_shortlists_hold_the_topic_that_a_scan_finds(with_vectors, monkeypatch):
    options = {"n_words": 3000, "length": 60, "topic_share": 0.6, "random_seed": 0}
    counts, truth = pmc.datasets.simulate_corpus(2400, 120, **options)
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(120, 24))[truth] + 0.5 * rng.normal(size=(2400, 24))
    vectors[:50] = 0
    corpus = _shards.spread_corpus(HERE, counts, vectors if with_vectors else None, None)
    [shard] = corpus.shards
    sums = _topics.sums_of(shard, truth, 120)
    state = _rounds._state(truth, np.array([7.0, 0, 1]), sums, corpus.totals, TopicPrior(120))

    def shortlists():
        return _proposals.make_shortlists(shard, None, _proposals.make_guide(state))

    hashed = shortlists()
    monkeypatch.setattr(_proposals, "_FEWEST_HASHED", 1000)
    scanned = shortlists()
    assert np.mean(_proposals.best_topics(scanned) == truth) > 0.99
    assert np.mean(_proposals.best_topics(hashed) == _proposals.best_topics(scanned)) > 0.995
    # A list of one topic is the hash's doing, and needs no look at the counts.
    assert np.mean(hashed.topics[:, 1] == 0) > 0.5 > np.mean(scanned.topics[:, 1] == 0)
