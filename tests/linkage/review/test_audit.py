import itertools

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.linkage.review import _accuracy, _ranking
from pymc_microcluster.linkage.review._accuracy import estimate, read_sample
from pymc_microcluster.linkage.review._audit import draw_sample, rank_pairs
from tests.linkage.review.results import result_with
from tests.linkage.runs import QUICK

TABLE, TRUTH = pmc.datasets.simulate_records(600, duplicates=0.5, random_seed=0)
TRUTH = np.asarray(TRUTH)


def audits(table, labels, n, repeats, limits=None):
    limits = limits or (np.zeros(len(table), int), np.full(len(table), -1))
    result, rng = result_with(table, labels), np.random.default_rng(0)
    rankings = rank_pairs(result, table, limits, n, rng)
    return [draw_sample(result, rankings, limits, n, rng) for _ in range(repeats)]


def judged(sample, truth=TRUTH):
    return sample.assign(same=truth[sample["left_row"]] == truth[sample["right_row"]])


@pytest.fixture(scope="module")
def result():
    return pmc.deduplicate(TABLE[:200].rename(index="p{}".format), **QUICK)


def test_each_allowed_pair_is_drawn_with_the_inverse_of_its_weight_and_no_other_is():
    table, rows = pd.DataFrame({"name": [f"anna {i**3}" for i in range(14)]}), np.arange(14)
    labels = np.array([0, 0, 0, 1, 1, 2, 2, 3, 4, 5, 5, 6, 7, 7])
    sources = np.where(rows % 3 == 2, -1, rows % 3)
    samples = pd.concat(audits(table, labels, 16, 400, (rows // 11, sources)))
    by_pair = samples.groupby(["left_row", "right_row"])["weight"]
    allowed = [
        (i, j)
        for i, j in itertools.combinations(rows, 2)
        if i // 11 == j // 11 and (sources[i] != sources[j] or sources[i] < 0)
    ]
    assert by_pair.size().index.tolist() == allowed
    error = np.sqrt((by_pair.max() - 1) / 400)
    assert (abs(by_pair.sum() / 400 - 1) <= 4.5 * error + 1e-9).all()


def test_a_search_from_a_sample_of_entities_weights_its_finds_up(monkeypatch):
    monkeypatch.setattr(_ranking, "_COMPARISONS", 0)
    labels, rng = np.arange(600) // 2, np.random.default_rng(0)
    pairs, limits = result_with(TABLE, labels).pairs(), (labels * 0, labels * 0 - 1)
    whole, *parts = (
        _ranking.rank_others(TABLE[["town"]], labels, pairs, limits, queries, rng).weights.sum()
        for queries in [300] + [60] * 12
    )
    assert 0 < abs(np.mean(parts) - whole) < 4 * np.std(parts, ddof=1) / np.sqrt(12)


@pytest.mark.parametrize(
    "labels",
    [
        TRUTH,
        TRUTH // 2,
        np.where(np.arange(600) % 3, TRUTH, -1 - np.arange(600)),
        np.arange(600) // 2,
    ],
    ids=["right", "merged", "split", "nonsense"],
)
def test_intervals_hold_the_truth_however_wrong_a_sure_model_is(labels, monkeypatch):
    monkeypatch.setattr(_accuracy, "_DRAWS", 300)
    scores = pmc.pairwise_scores(labels, TRUTH)
    truth = np.array([scores.precision, scores.recall, len(set(TRUTH))])
    found = np.array([estimate(*read_sample(judged(x))) for x in audits(TABLE, labels, 100, 20)])
    # Intervals that hold the truth 95% of the time miss it over five times in 1 of 3,000 runs.
    assert (((found[..., 1] <= truth) & (truth <= found[..., 2])).sum(axis=0) >= 15).all()
    assert np.abs(np.median(found[:, :2, 0], axis=0) - truth[:2]).max() < 0.1
    assert np.median(found[:, :2, 2] - found[:, :2, 1]) < 0.3


def test_an_audit_of_every_pair_is_exact():
    table = pd.DataFrame({"name": ["anna a", "anna b", "anna c", "anna d", "anna e"]})
    (sample,) = audits(table, [0, 0, 1, 1, 2], 100, 1)
    found = estimate(*read_sample(judged(sample, np.array([0, 0, 1, 2, 0]))))
    assert len(sample) == 10
    assert np.allclose(found[:2], [[1 / 2] * 3, [1 / 3] * 3])
    assert found.loc["n_entities", "low"] <= 3 <= found.loc["n_entities", "high"]


def test_without_links_precision_is_unknown_and_recall_is_zero():
    (sample,) = audits(TABLE, np.arange(600), 50, 1)
    found = estimate(*read_sample(judged(sample)))
    assert np.allclose(found[:2], [[np.nan, 0, 1], [0, 0, 0]], equal_nan=True)


def test_a_sample_survives_files_reordering_and_gaps(result, tmp_path):
    sample = result.audit(60, cells=True, random_seed=0)
    assert sample.equals(result.audit(60, cells=True, random_seed=0))
    assert len(sample) == 60 and sample["same"].isna().all()
    assert list(sample)[:-3] == list(result.pairs(cells=True))
    assert sample["surname_right"].equals(TABLE["surname"][sample["right_row"]].set_axis(range(60)))

    sample = judged(sample).astype({"same": object})
    whole = result.accuracy(sample)
    sample.loc[:39, "same"] = None
    part = result.accuracy(sample)
    assert (part["high"] - part["low"] > whole["high"] - whole["low"])["precision"]
    sample[::-1].to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    sample.replace({"same": {True: "Yes ", False: "n"}}).to_excel(tmp_path / "a.xlsx")
    result.save(tmp_path / "result.npz")
    loaded = pmc.load(tmp_path / "result.npz")
    for form in (tmp_path / "a.csv", tmp_path / "a.xlsx", sample.loc[40:, ["audit", "same"]]):
        assert loaded.accuracy(form).equals(part)


def test_samples_that_cannot_measure_are_refused(result):
    empty = result.audit(20, random_seed=0)
    sample, other = judged(empty), judged(result.audit(20, random_seed=1))
    changed = result.update(apart=result.pairs()[:1], draws=10, tune=5, cores=1)
    with pytest.raises(ValueError, match="another result"):
        changed.accuracy(sample)
    for bad, message in [
        (empty, "No pair of the audit is judged"),
        (judged(result.questions(3)), "not drawn at random"),
        (sample.assign(same="maybe"), "Row 0 says 'maybe'"),
        (pd.concat([sample, other]), "several audits"),
        (pd.concat([sample, sample[3:4]]), "Row 3 of the sample repeats"),
        (sample.assign(audit=sample["audit"].str.replace(":", ":1")), "not as the audit wrote it"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.accuracy(bad)
    with pytest.raises(ValueError, match="n must be"):
        result.audit(0)
