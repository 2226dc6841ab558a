"""``cluster_documents`` with a client or a checkpoint."""

import itertools
import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import pymc_microcluster as pmc
from pymc_microcluster.workflows.documents import _assign
from pymc_microcluster.workflows.documents._corpus import read_corpus
from pymc_microcluster.workflows.documents.spread import _fit, _rounds, _shards
from pymc_microcluster.workflows.rounds import _cluster
from pymc_microcluster.workflows.rounds._sites import HERE
from tests.linkage.runs import assert_same
from tests.workflows.rounds.test_cluster import spilling, threads

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
OPTIONS = {"draws": 4, "chains": 2, "random_seed": 0, "progressbar": False}


def simulate(n=300, k=4):
    shape = {"n_words": 400, "length": 14, "topic_words": 15, "topic_share": 0.5}
    counts, truth = pmc.datasets.simulate_corpus(n, k, **shape, random_seed=0)
    words, rng = np.array([f"w{word}" for word in range(400)]), np.random.default_rng(0)
    texts = pd.Series([" ".join(words.repeat(row)) for row in counts.toarray()], 10 + np.arange(n))
    vectors = rng.normal(size=(k, 6))[truth] + 0.2 * rng.normal(size=(n, 6))
    texts.iloc[7], texts.iloc[8], vectors[[7, 9]] = None, "w1 " * 500, np.nan
    return texts, vectors, truth


TEXTS, VECTORS, TRUTH = simulate()


def in_parts(values, cuts=(0, 90, 90, 200, 300)):
    parts = [values.iloc[first:last] for first, last in itertools.pairwise(cuts)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda at: parts[at], range(len(parts)), meta=parts[0][:0])


def before_round(monkeypatch, number, action):
    advance, pending = _rounds.Run.advance, [action]

    def disturbed(run):
        if run.rounds == number and pending:
            pending.pop()()
        advance(run)

    monkeypatch.setattr(_rounds.Run, "advance", disturbed)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    path = tmp_path_factory.mktemp("documents") / "run.npz"
    return pmc.cluster_documents(in_parts(TEXTS), 4, checkpoint=path, **OPTIONS)


def test_the_topics_are_found_and_described(alone):
    placed = np.arange(300) != 7
    assert alone.labels.index.equals(TEXTS.index) and (alone.labels.notna() == placed).all()
    assert pd.crosstab(alone.labels[placed], TRUTH[placed]).max(axis=1).sum() > 285
    assert 0.0 < alone.confidence[placed].min() < 1.0 and alone.model is None
    assert [*alone.idata.posterior.data_vars] == ["z", "smoothing", "exponent", "evenness"]
    typical = alone.typical_documents
    assert (TEXTS[typical["document"]].to_numpy() == typical["text"]).all()
    assert (alone.labels[typical["document"]].to_numpy() == typical.index).all()
    usual = pmc.cluster_documents(in_parts(TEXTS), 4, **OPTIONS)
    assert {x[0] for x in alone.top_words} == {x[0] for x in usual.top_words}


def test_two_workers_one_and_a_killed_one_give_the_same_draws(alone, monkeypatch):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        fetched, fetch = [], _cluster.Cluster.wait_for

        def watched(site, futures):
            fetched.extend(values := fetch(site, futures))
            return values

        def kill():
            held = client.has_what().items()
            victim = next(at for at, keys in held if any("decide" in str(x) for x in keys))
            nanny = next(x for x in cluster.workers.values() if x.worker_address == victim)
            nanny._on_worker_exit = lambda code: None  # It would start another.
            os.kill(nanny.pid, signal.SIGKILL)

        def run():
            return pmc.cluster_documents(in_parts(TEXTS), 4, client=client, **OPTIONS)

        monkeypatch.setattr(_cluster.Cluster, "wait_for", watched)
        assert_same(run(), alone)
        parts = [x for each in fetched for x in (each if isinstance(each, tuple) else [each])]
        assert not any(sparse.issparse(x) for x in parts)
        before_round(monkeypatch, 4, kill)
        assert_same(run(), alone)
        assert len(client.nthreads()) == 1
        assert_same(run(), alone)


def test_a_run_outlives_spills_and_the_loss_of_all_workers(alone, monkeypatch):
    with spilling(), threads(1) as client:

        def replace_the_worker():
            client.sync(client.cluster.workers.pop(0).close)
            client.cluster.worker_spec = {}
            client.cluster.adapt(minimum=0, maximum=1, interval="50ms")

        before_round(monkeypatch, 4, replace_the_worker)
        assert_same(pmc.cluster_documents(in_parts(TEXTS), 4, client=client, **OPTIONS), alone)


def test_an_interrupted_run_goes_on_from_its_checkpoint(alone, tmp_path, monkeypatch):
    options = {**OPTIONS, "checkpoint": tmp_path / "run.npz"}
    for number in (1, 4):
        before_round(monkeypatch, number, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt, match="during tuning"):
        pmc.cluster_documents(in_parts(TEXTS), 4, **options)
    with pytest.warns(UserWarning, match="Interrupted after 2 of 4"):
        pmc.cluster_documents(in_parts(TEXTS), 4, **options)
    assert_same(pmc.cluster_documents(in_parts(TEXTS), 4, **options), alone)
    with pytest.raises(ValueError, match="k=4, not 5"):
        pmc.cluster_documents(in_parts(TEXTS), 5, **options)
    with pytest.raises(ValueError, match="other documents"):
        pmc.cluster_documents(in_parts(TEXTS[::-1]), 4, **options)


@pytest.mark.parametrize("form", ["series", "frame", "array", "function"])
def test_partitions_are_read_as_one_corpus(form):
    vectors = np.nan_to_num(VECTORS)
    by_text = dict(zip(TEXTS.fillna("").str.strip(), vectors, strict=True))
    rows = [None if at in (7, 9) or at >= 200 else row for at, row in enumerate(vectors)]
    here, there = {
        "series": (rows, in_parts(pd.Series(rows, TEXTS.index))),
        "frame": (VECTORS, in_parts(pd.DataFrame(VECTORS, TEXTS.index))),
        "array": (VECTORS, da.from_array(VECTORS, ((90, 0, 110, 100), (4, 2)))),
        "function": (lambda texts: np.array([by_text[text] for text in texts]),) * 2,
    }[form]
    expected = read_corpus(TEXTS, here).corpus.without_empty()
    found = _shards.spread_corpus(HERE, in_parts(TEXTS), there, None)
    whole = found.sample(np.arange(found.n))
    assert found.totals.vocabulary.tolist() == expected.vocabulary.tolist()
    assert np.array_equal(whole.counts.toarray(), expected.counts.toarray())
    assert np.allclose(whole.vectors, expected.vectors, atol=1e-5)


def test_a_result_keeps_sums_with_which_it_assigns_as_with_all_documents(tmp_path, monkeypatch):
    options = {**OPTIONS, "checkpoint": tmp_path / "run.npz", "embeddings": VECTORS}
    complete = pmc.cluster_documents(TEXTS, **options)
    monkeypatch.setattr(_fit, "_EXAMPLES", 100)
    pmc.cluster_documents(TEXTS, **options).save(tmp_path / "result.npz")
    loaded = pmc.load(tmp_path / "result.npz")
    assert loaded._corpus.n == 100 + loaded.n_topics and (loaded.summary()["size"] > 70).sum() == 4
    assert_same(loaded, complete)
    new = [*TEXTS[20:60], "w0 w1 unheard"], np.vstack([VECTORS[20:60], -VECTORS[20:60].sum(axis=0)])
    found = loaded.assign(*new)["cluster"]
    assert found.isna().iloc[-1] and found[:40].notna().mean() > 0.9
    assert (found[:40] == loaded.labels.iloc[20:60].array).all()
    # The odds of a match are learned from the documents that are kept whole. All else is the same.
    monkeypatch.setattr(_assign, "_learn_odds", lambda *_: (np.array([1.0, 0.05]), -2.0))
    pd.testing.assert_frame_equal(loaded.assign(*new), complete.assign(*new), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_size": 100}, "cannot be combined with client"),
        ({"embeddings": VECTORS}, "must be one with the same partitions"),
        ({"embeddings": da.from_array(VECTORS, 100)}, "4 partitions, but embeddings has 3"),
        ({"embeddings": da.from_array(VECTORS, 75)}, "a row for each of the 90"),
        ({"documents": in_parts(TEXTS.str[:0])}, "None of the 300 documents"),
        ({"k": 301}, "only 299 documents"),
    ],
)
def test_bad_input_is_refused(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        pmc.cluster_documents(
            **{"documents": in_parts(TEXTS)} | arguments, checkpoint=tmp_path / "x"
        )
