import numpy as np
import pytest
from scipy import special

import pymc_microcluster as pmc
from pymc_microcluster.workflows.documents import _chains, _search, _shortlists
from pymc_microcluster.workflows.documents._corpus import read_corpus
from pymc_microcluster.workflows.documents._prior import EVENNESS
from pymc_microcluster.workflows.documents._scores import Evidence
from pymc_microcluster.workflows.documents._shortlists import make_shortlists, reseat_listed
from tests.enumeration import all_assignments, assert_frequencies, assert_mean

QUICK = {"draws": 10, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def test_listed_updates_match_enumeration():
    """Lists of every length, with labels that often fall empty."""
    counts = np.array([[2, 0, 1], [1, 1, 0], [0, 2, 0], [1, 0, 2], [0, 1, 1]])
    listed = np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [1, 1, 1, 1], [1, 0, 1, 1]], bool)
    items, alpha = np.array([3, 0, 4, 1, 2]), np.array([0.3, 0.5, 0.4])
    evidence = Evidence(read_corpus(counts, None).corpus)
    chain = evidence.chain(np.random.default_rng(0), np.zeros(5, np.int64), 4, alpha)
    lists, draws = make_shortlists(items, [listed[:2], listed[2:]]), []
    for _ in range(8000):
        chain.run(reseat_listed, np.tile(np.arange(5), 16), lists)
        draws.append(chain.labels.copy())
    states = all_assignments(5, 4)
    members = states[:, None, :] == np.arange(4)[:, None]
    sums = members @ counts
    logs = special.gammaln(alpha + sums).sum(axis=2) - special.gammaln(alpha.sum() + sums.sum(2))
    logs = (logs + special.gammaln(EVENNESS + members.sum(axis=2))).sum(axis=1)
    assert_frequencies(draws, states, logs)
    assert_mean(np.eye(4)[draws], np.full((5, 4), 1 / 4))


def test_a_list_that_is_too_long_is_dropped(monkeypatch):
    monkeypatch.setattr(_shortlists, "_LONGEST", 2)
    lists = make_shortlists(np.arange(3), [np.array([[0, 1, 1], [1, 1, 1], [1, 0, 0]], bool)])
    assert lists.starts.tolist() == [0, 2, 2, 3] and lists.labels.tolist() == [1, 2, 0]


@pytest.mark.parametrize(("k", "signal"), [(12, 1.0), (None, 1.0), (12, 0.0)])
def test_topics_are_found_with_lists_even_if_the_vectors_are_noise(k, signal, monkeypatch):
    made = []
    monkeypatch.setattr(_chains, "FEW_PLACEMENTS", 0)
    monkeypatch.setattr(_search, "FEW_PLACEMENTS", 0)
    monkeypatch.setattr(
        _search, "make_shortlists", lambda *x: made.append(1) or make_shortlists(*x)
    )
    counts, truth = pmc.datasets.simulate_corpus(360, 12, length=60, topic_share=0.6, random_seed=0)
    rng = np.random.default_rng(0)
    vectors = signal * rng.normal(size=(12, 100))[truth] + rng.normal(size=(360, 100))
    vectors[::20] = np.nan
    result = pmc.cluster_documents(counts, k, embeddings=vectors, **QUICK)
    assert pmc.variation_of_information(result.labels, truth) < 0.05
    assert made or not signal
