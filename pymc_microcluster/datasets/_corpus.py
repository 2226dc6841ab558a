"""A simulated corpus whose documents each have one topic."""

import numpy as np
import scipy

from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_seed, check_share
from pymc_microcluster.datasets._simulation import Simulation

__all__ = ["simulate_corpus"]

_TOKENS_AT_A_TIME = 2_000_000


def simulate_corpus(
    n: int = 1000,
    k: int = 20,
    *,
    n_words: int = 50_000,
    length: int = 200,
    topic_words: int = 100,
    topic_share: float = 0.2,
    random_seed: RandomSeed = None,
) -> Simulation:
    """Simulate the word counts of ``n`` documents on ``k`` equally common topics.

    As in real text, most tokens say nothing about the topic: they follow Zipf's law over the whole
    vocabulary. The others follow Zipf's law over the topic's own words, which are picked from the
    same vocabulary at random, so that topics overlap.

    Parameters
    ----------
    n, k : int
        The numbers of documents and of topics.
    n_words : int
        The size of the vocabulary. Word 0 is the most frequent.
    length : int
        The number of tokens in each document.
    topic_words : int
        The number of words that each topic picks, with replacement.
    topic_share : float
        The chance that a token comes from its document's topic. Lower is harder.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation
        A sparse ``(n, n_words)`` table of counts, and each document's topic.
    """
    n, k = check_count("n", n), check_count("k", k)
    n_words, length = check_count("n_words", n_words), check_count("length", length)
    topic_words = check_count("topic_words", topic_words)
    share = check_share("topic_share", topic_share)

    rng = check_seed(random_seed)
    labels = rng.permutation(np.arange(n) % k)
    topics = rng.integers(n_words, size=(k, topic_words))
    blocks = []
    for block in np.array_split(labels, min(n, 1 + n * length // _TOKENS_AT_A_TIME)):
        tokens = _zipf(rng, n_words, (len(block), length))
        on_topic = rng.random(tokens.shape) < share
        owners = np.repeat(block, on_topic.sum(axis=1))
        tokens[on_topic] = topics[owners, _zipf(rng, topic_words, owners.shape)]
        tokens.sort(axis=1)
        starts = np.arange(len(block) + 1, dtype=np.int32) * length
        entries = (np.ones(tokens.size, np.int32), tokens.ravel(), starts)
        blocks.append(scipy.sparse.csr_array(entries, shape=(len(block), n_words)))
        blocks[-1].sum_duplicates()
    return Simulation(scipy.sparse.vstack(blocks, format="csr"), labels)


def _zipf(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> np.ndarray:
    """Draw ranks below ``count``; rank r has probability ∝ log(1 + 1/(r+1)), about 1/(r+1.5)."""
    ranks = np.exp(rng.random(shape) * np.log(count + 1)).astype(np.int32) - 1
    return np.minimum(ranks, count - 1)
