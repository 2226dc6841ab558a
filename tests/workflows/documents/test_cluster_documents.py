import unicodedata
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, special

import pymc_microcluster as pmc
from pymc_microcluster.datasets._corpus import simulate_corpus
from pymc_microcluster.workflows._sampling import check_sampling
from pymc_microcluster.workflows.documents import _chains, _start
from pymc_microcluster.workflows.documents._cluster_documents import cluster_documents
from pymc_microcluster.workflows.documents._corpus import read_corpus
from pymc_microcluster.workflows.documents._describe import stability
from pymc_microcluster.workflows.documents._model import (
    Frequencies,
    ParameterPosterior,
    documents_model,
)
from pymc_microcluster.workflows.documents._prior import EVENNESS, TopicPrior, declare_labels
from pymc_microcluster.workflows.documents._words import bag_of_words
from tests.enumeration import all_partitions, assert_frequencies, assert_mean, canonical

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
QUICK = {"draws": 20, "tune": 2, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("The cat's\u00a0CAT, a_1!", ["the", "cat", "s", "a", "1"]),
        (unicodedata.normalize("NFD", "Café Straße") + " café", ["café", "strasse"]),
        ("हिन्दी भाषा।", ["हिन्दी", "भाषा"]),
        ("தமிழ் كَتَبَ ΟΔΟΣ οδος", ["தமிழ்", "كَتَبَ", "οδοσ"]),
        ("北京天气，猫。GPU版本", ["北京", "京天", "天气", "猫", "gpu", "版本"]),
        ("ｶﾞｽの火", ["ガス", "スの", "の火"]),
        ("กินข้าว", ["กิน", "นข้", "ข้า", "าว"]),
        ("hy\u00adphen\u200bfree ❤\ufe0f🎉", ["hyphen", "free", "❤", "🎉"]),
        (["New York", "new"], ["New York", "new"]),
    ],
)
def test_words_in_any_script(text, words):
    assert sorted(bag_of_words([text, None]).vocabulary) == sorted(words)


@pytest.mark.parametrize(
    "form",
    [
        tuple,
        iter,
        lambda texts: np.array(texts, object),
        lambda texts: pd.Series(texts, dtype="string"),
        lambda texts: pd.Series(texts, dtype="category"),
        lambda texts: pd.DataFrame({"text": texts}),
        lambda texts: dict(enumerate(texts)),
        lambda _: [[2, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0, 1]],
        lambda _: sparse.coo_matrix([[2, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0, 1]]),
    ],
)
def test_every_container_gives_the_same_counts(form):
    counts = read_corpus(form(["a b a", None, " ", "b"]), None).corpus.counts
    assert counts.toarray().tolist() == [[2, 1], [0, 0], [0, 0], [0, 1]]


def small_posterior():
    counts, labels = simulate_corpus(30, 3, n_words=40, length=6, random_seed=0)
    counts = read_corpus(counts, None).corpus.counts
    return counts, labels, ParameterPosterior(Frequencies(counts), counts, labels, 4)


def test_the_parameters_density_is_the_models():
    counts, labels, posterior = small_posterior()
    model = documents_model(counts, 4)
    logp, names = model.compile_logp(), [variable.name for variable in model.continuous_value_vars]
    gaps = [
        logp({"z": labels.astype("int16"), **dict(zip(names, free, strict=True))})
        - posterior.logp(free)
        for free in np.random.default_rng(0).normal(1, 2, (6, 3))
    ]
    assert np.ptp(gaps) < 1e-7


def test_parameter_updates_match_quadrature():
    posterior, rng, draws = small_posterior()[2], np.random.default_rng(0), [np.array([5.0, 1, 2])]
    for _ in range(2500):
        draws.append(posterior.update(rng, draws[-1]))
    # The evenness is independent of the other two.
    line = np.arange(-7, 16, 0.4)
    plane = np.array([[a, b, 0] for a in line for b in line])
    words = special.softmax([posterior.logp(free) for free in plane])
    sizes = special.softmax([posterior.logp(np.array([5, 0, value])) for value in line])
    moments = [[*(words @ plane[:, :2] ** power), sizes @ line**power] for power in (1, 2)]
    assert_mean(np.hstack([draws, np.square(draws)])[100:], moments)


@pytest.mark.parametrize("k", [25, 0])
def test_the_start_finds_many_topics_from_a_sample(k, monkeypatch):
    monkeypatch.setattr(_start, "_SAMPLE", 400)
    monkeypatch.setattr(_start, "_SAMPLE_PER_CLUSTER", 1)
    counts, truth = simulate_corpus(600, 25, length=40, topic_share=0.6, random_seed=0)
    sampling = check_sampling(**QUICK | {"chains": 1})
    [labels] = _start.find_starts(read_corpus(counts, None).corpus, TopicPrior(k), sampling).labels
    assert set(labels) == set(range(25)) and pmc.variation_of_information(labels, truth) < 0.05


TOPICS = ["goal match team coach", "вода река озеро море", "बाज़ार पैसा दुकान कीमत"]
TRUTH = np.repeat([0, 1, 2], [25, 20, 15])


def write(topics):
    rng = np.random.default_rng(0)
    return [" ".join([*rng.choice(TOPICS[c].split(), 5), "the"]) for c in topics]


def scatter(topics, seed=0):
    """Vectors in a narrow cone, as embedding models make them."""
    centres = np.random.default_rng(0).normal(size=(9, 200))
    return 3 + centres[topics] + np.random.default_rng(seed + 1).normal(size=(len(topics), 200))


def test_texts_with_empty_and_missing_ones():
    texts = pd.Series([*write(TRUTH), "", None, "N/A", "?!"], index=list("xy") * 32)
    before = texts.copy()
    result = cluster_documents(texts, n_top_words=4, **QUICK)
    assert texts.equals(before) and result.labels.index.equals(texts.index)
    assert result.labels.tolist() == [*TRUTH, *[pd.NA] * 4]
    assert result.confidence.iloc[:60].min() > 0.9 and not result.confidence.iloc[60:].any()
    assert [set(words) for words in result.top_words] == [set(topic.split()) for topic in TOPICS]
    assert result.n_topics == result.n_topics_interval[0] == 3 and "4 empty" in repr(result)
    summary = result.summary()
    assert summary["size"].tolist() == [25, 20, 15] and summary["stable"].all()
    for topic, text in result.typical_documents["text"].items():
        assert set(text.split()) == {*TOPICS[topic].split(), "the"}
        assert text in summary["typical_documents"][topic]
    topics, confidence = result.plot()
    assert topics.get_yticklabels()[0].get_text() == ", ".join(result.top_words[0][:3])
    assert sum(bar.get_height() for bar in confidence.patches) == 60
    plt.close("all")

    new = pd.Series([*write([2, 0]), "the rain fell on the hills", "snow", ""], list("abcde"))
    placed = result.assign(new)
    assert placed["cluster"].tolist() == [2, 0, pd.NA, pd.NA, pd.NA]
    assert placed.index.equals(new.index) and (placed["probability"] > 0.9).all()
    assert result.assign(["the coach wants a better team to win the match"])["cluster"][0] == 0
    with pytest.raises(ValueError, match="without embeddings"):
        result.assign(new, np.eye(5))
    with pytest.raises(ValueError, match="same vocabulary"):
        result.assign(np.eye(2))


def test_words_and_vectors_inform_one_partition():
    """The words tell the first two topics from the others, and the vectors odd ones from even."""
    truth = np.repeat(range(4), [24, 22, 20, 18])
    texts, vectors = [*write(truth // 2), ""], scatter(truth % 2)

    def embed(given):
        return vectors if given == texts[:-1] else scatter(np.array([1, 5]), seed=1)

    result = cluster_documents(texts, 4, embeddings=embed, **QUICK)
    assert result.labels.tolist() == [*truth, pd.NA]
    assert set(result.top_words[3][:4]) == set(TOPICS[1].split())
    assert result.assign(write([1, 2]))["cluster"].tolist() == [3, pd.NA]
    with pytest.raises(ValueError, match="same embedding model"):
        result.assign(["goal"], np.ones((1, 7)))


def test_vectors_alone():
    vectors = pd.DataFrame(scatter(TRUTH), index=range(100, 160))
    vectors.iloc[0], vectors.iloc[1] = np.nan, 0.0
    result = cluster_documents(None, embeddings=vectors, **QUICK)
    assert result.labels.tolist() == [pd.NA, pd.NA, *TRUTH[2:]]
    assert result.n_topics_interval == (3, 3) and result.labels.index.equals(vectors.index)
    typical = result.typical_documents["document"]
    assert result.labels[typical].tolist() == typical.index.tolist()
    placed = result.assign(None, scatter(np.array([2, 7, 1]), seed=1))
    assert placed["cluster"].tolist() == [2, pd.NA, 1]
    with pytest.raises(ValueError, match="Pass embeddings"):
        result.assign(["goal"])


@pytest.mark.parametrize(
    ("k", "low", "high"),
    [(3, 18, 22), (4, None, 20), (None, 16, None), (None, 9, 14), (None, 3, 15)],
)
def test_sizes_keep_their_bounds(k, low, high):
    result = cluster_documents([*write(TRUTH), None], k, min_size=low, max_size=high, **QUICK)
    for labels in (result.labels.dropna(), *result.idata.posterior["z"].to_numpy()[:, -1]):
        sizes = np.unique(labels, return_counts=True)[1]
        assert sizes.min() >= (low or 1) and sizes.max() <= (high or 60)
    assert pd.crosstab(result.labels[:60], TRUTH).max(axis=1).sum() >= 45


def test_the_bounded_open_prior_matches_enumeration():
    with pm.Model() as model:
        z = declare_labels(6, TopicPrior(3, 2, 4, price=0.7), None)
        step = pmc.ReseatingGibbs([z], rng=np.random.default_rng(0))
    point, draws = model.initial_point(), []
    for _ in range(1600):
        point, _ = step.step(point)
        draws.append(point["z"])
    states, weights, ks = all_partitions(6), [], np.arange(1, 4)
    for sizes in map(np.bincount, states):
        v = np.exp(-0.7 * ks) * special.perm(ks, len(sizes)) / special.poch(EVENNESS * ks, 6)
        weights.append(
            v.sum() * special.poch(EVENNESS, sizes).prod() * np.isin(sizes, [2, 3, 4]).all()
        )
    with np.errstate(divide="ignore"):
        assert_frequencies(canonical(draws), states, np.log(weights))


def test_one_long_document_leaves_the_topics_alone():
    counts, truth = simulate_corpus(200, 4, random_seed=0)
    counts = sparse.vstack([counts, sparse.csr_array(counts.sum(axis=0)[None])])
    before = counts.copy()
    labels = cluster_documents(counts, 4, **QUICK).labels
    assert pmc.variation_of_information(labels[:-1], truth) < 0.1 and not (counts != before).nnz


def test_stability_and_when_a_run_warns():
    labels = np.repeat([0, 1, 2], 4)
    draws = np.array([[labels], [[5, 5, 5, 5, 0, 0, 1, 1, 0, 0, 1, 1]]])
    assert stability(labels, draws).tolist() == pytest.approx([1, 2 / 3, 2 / 3])
    assert stability(labels, draws[:1]).isna().all()
    noise = np.random.default_rng(0).normal(size=(120, 30))
    with pytest.warns(pmc.ConvergenceWarning, match="agree on few topics"):
        cluster_documents(None, 8, embeddings=noise, **QUICK | {"chains": 4})
    # The chains split a topic in different ways, but agree on the others.
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmc.ConvergenceWarning)
        cluster_documents(None, 4, embeddings=scatter(TRUTH), **QUICK)


def test_a_matrix_with_hashing_gives_one_answer_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(_chains, "hashing_is_cheaper", lambda *_: True)
    counts, truth = simulate_corpus(120, 6, n_words=3000, topic_share=0.4, random_seed=0)
    vocabulary = {f"w{column}": column for column in reversed(range(3000))}
    one = cluster_documents(counts, 6, vocabulary=vocabulary, **QUICK)
    two = cluster_documents(counts, 6, **QUICK | {"cores": 2})
    assert pmc.variation_of_information(one.labels, truth) == pytest.approx(0, abs=1e-9)
    assert "scanned" in one.idata.sample_stats
    assert one.idata.posterior["smoothing"].equals(two.idata.posterior["smoothing"])
    assert two.assign(counts[:9])["cluster"].tolist() == two.labels[:9].tolist()
    assert one.top_words[0] == [f"w{column}" for column in two.top_words[0]]


@pytest.mark.parametrize(
    ("texts", "k"),
    [(["one"], 1), (["one"], None), (["a", "b", "c", "d", None], 2), (["a b"] * 5, None)],
)
def test_corpora_with_nothing_to_go_by(texts, k):
    result = cluster_documents(texts, k, **QUICK)
    assert len(result.labels) == len(texts) and result.labels.max() < (k or 1)
    assert len(result.summary()) == result.n_topics and len(result.assign(texts)) == len(texts)


@pytest.mark.parametrize(
    ("documents", "options", "message"),
    [
        ("one text", {}, "a single str"),
        ([], {}, "None of the 0 documents"),
        (["", None], {}, "None of the 2 documents"),
        (["a"], {}, "only 1 documents"),
        (["a", "b"], {"k": 0}, "k must be at least 1"),
        ([b"a", b"b"], {}, "Decode"),
        (pd.DataFrame({"text": ["a"], "id": [1]}), {}, "column of texts"),
        (sparse.csr_array([[1, -1], [0, 1]]), {}, "not negative"),
        (sparse.csr_array([[1, 0.5], [0, 1]]), {}, "TF-IDF"),
        (np.eye(2), {"vocabulary": ["a"]}, "each of the 2 columns"),
        (["a", "b"], {"vocabulary": ["a"]}, "leave it out"),
        (None, {}, "a single NoneType"),
        (["a", "b"], {"embeddings": np.eye(3)}, "each of the 2 documents"),
        (["a", "b"], {"embeddings": lambda texts: np.ones(2)}, "function embeddings returns"),
        (["a", "b"], {"embeddings": [[1, np.nan], [0, 1]]}, "row 0"),
        (["a", "b"], {"embeddings": "all-MiniLM-L6-v2"}, "array of numbers"),
        (["a", "b"], {"embeddings": pd.DataFrame(np.eye(2), [1, 0])}, "another order"),
        (np.eye(2), {"embeddings": len}, "documents that are texts"),
        (list("abcde"), {"max_size": 2}, "k from 3 to 5"),
        (list("abcde"), {"k": None, "min_size": 3, "max_size": 4}, "No number of topics"),
        (["a", "b", ""], {"min_size": 3}, "only 2 documents"),
    ],
)
def test_bad_input(documents, options, message):
    with pytest.raises(ValueError, match=message):
        cluster_documents(documents, **{"k": 2, **options})
