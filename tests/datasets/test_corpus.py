import numpy as np
import pytest

from pymc_microcluster.datasets import _corpus
from pymc_microcluster.datasets._corpus import simulate_corpus


def test_shapes_and_seeding(monkeypatch):
    monkeypatch.setattr(_corpus, "_TOKENS_AT_A_TIME", 100)
    counts, labels = simulate_corpus(60, 4, n_words=300, length=25, random_seed=1)
    assert counts.shape == (60, 300) and (counts.sum(axis=1) == 25).all()
    assert np.bincount(labels).tolist() == [15] * 4
    assert (counts != simulate_corpus(60, 4, n_words=300, length=25, random_seed=1).data).nnz == 0


def test_a_topic_has_its_own_words():
    counts, labels = simulate_corpus(40, 4, topic_words=3, topic_share=1, random_seed=0)
    assert [np.count_nonzero(counts[labels == c].sum(axis=0)) for c in range(4)] == [3] * 4


@pytest.mark.parametrize("wrong", [{"n": 0}, {"k": 1.5}, {"length": -1}, {"topic_share": np.nan}])
def test_bad_arguments(wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} must"):
        simulate_corpus(**wrong)
