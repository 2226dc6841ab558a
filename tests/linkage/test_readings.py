"""The doubt about how a table is read, and the arguments that settle it."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_microcluster as pmc
from pymc_microcluster.linkage.evidence.pairs import _evidence
from pymc_microcluster.linkage.evidence.pairs._readings import Reading
from pymc_microcluster.linkage.evidence.text import _similarity
from pymc_microcluster.linkage.evidence.text._cut import estimate_cut, possible_cuts
from tests.enumeration import all_partitions, assert_frequencies, canonical
from tests.linkage.runs import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
simulate = pmc.datasets.simulate_records
TITLES = ["red oak dining table", "red oak dining table large", "large red oak dining table set"]
TITLES += ["red oak dining chair", "oak dining chair set", "red oak dining chair set large"]


def score(result, truth):
    return pmc.pairwise_scores(result.labels, truth).f1


def words(rng, count, syllables=3):
    letters = rng.choice(list("bdfgklmnprstv"), (count, syllables))
    letters = np.char.add(letters, rng.choice(list("aeiou"), letters.shape))
    return np.array(["".join(word).title() for word in letters], object)


@pytest.mark.parametrize("restarts", [False, True])
def test_given_a_reading_the_sampler_matches_enumeration(monkeypatch, restarts):
    monkeypatch.setattr(_evidence, "N_READINGS", 1)
    # Flatter odds spread the posterior over many partitions.
    monkeypatch.setattr(_similarity, "SLOPE", 5.0)
    if not restarts:
        monkeypatch.setattr(_evidence, "_DRAWS_PER_READING", 10**6)
    table = pd.DataFrame({"title": TITLES, "shop": ["a", None, "b", None, None, None]})
    rules = {"together": [[3, 4]], "apart": [[0, 5]], "must_agree": "shop", "fields": ["title"]}
    result = pmc.deduplicate(table, **QUICK | {"draws": 3000, "chains": 1}, **rules)
    states, logp = all_partitions(6), result.model.compile_logp()
    # The model is of label vectors, of which a partition into K clusters has 6! / (6 - K)!.
    exact = np.array(
        [logp({"z": z.astype(np.int32)}) - special.gammaln(6 - z.max()) for z in states]
    )
    assert special.softmax(exact).max() < 0.8
    assert_frequencies(canonical(result.idata.posterior["z"].to_numpy()[0]), states, exact)


def test_the_scores_of_a_reading_give_each_row_its_odds():
    labels, fits = np.array([0, 0, 0, 1, 2, 2]), np.array([3.0, 2.0, 4.0, 0.0, 1.5, 1.5])
    pairs, scores = Reading(labels, fits, np.array([3]), np.array([0]), np.array([-1.0])).scores()

    def log_weight(z):
        sizes, inside = np.bincount(z), np.equal(*z[pairs].T)
        likelihood = np.sum(2 * scores[inside] / sizes[z[pairs[inside, 0]]])
        return likelihood + special.gammaln(sizes[sizes > 0]).sum()

    assert log_weight(np.array([0, 0, 0, 0, 2, 2])) - log_weight(labels) == pytest.approx(-1.0)
    assert log_weight(labels) - log_weight(np.array([0, 0, 0, 1, 2, 3])) == pytest.approx(1.5)


def test_the_cut_is_found_where_the_densities_cross():
    rng = np.random.default_rng(0)
    distinct = 0.2 + rng.exponential(1 / 14, 100_000)
    for count in (300, 3000):
        duplicates = rng.normal(0.9, 0.15, count)
        x = np.linspace(0.3, 1, 100)
        density = count * np.exp(-(((x - 0.9) / 0.15) ** 2) / 2) / 0.376
        crossing = x[np.argmax(density > 14e5 * np.exp(-14 * (x - 0.2)))]
        found = np.append(distinct[distinct < 1], duplicates[duplicates < 1])
        assert estimate_cut(found)[0] == pytest.approx(crossing, abs=0.08)
    namesakes = np.append(distinct[:3000] / 2, rng.normal(0.6, 0.04, 300))
    assert max(possible_cuts(namesakes, np.zeros(3300, bool)))[1] > 0.68


def test_the_draws_are_spread_over_readings_and_judged_within_them():
    table, truth = simulate(300, kind="products", random_seed=0)
    result = pmc.deduplicate(table, random_seed=0, progressbar=False)
    stats = result.idata.sample_stats
    assert (
        len(np.unique(stats["reading"])) == 32
        and (stats["reading"][0] == stats["reading"][1]).all()
    )
    low, high = result.n_entities_interval()
    assert low <= truth.max() + 1 <= high and result.convergence.table["r_hat"].max() < 1.1
    labels = result.idata.posterior["z"].to_numpy()
    assert pmc.check_convergence(labels).table["ess"].min() < result.convergence.table["ess"].min()


def test_a_parent_and_child_with_other_ids_are_two_people():
    rng = np.random.default_rng(1)
    people = simulate(300, duplicates=0, missing=0, random_seed=1).data
    people["id"] = rng.integers(10**8, 10**9, 300).astype(str)
    children = people[:15].assign(birth_date=people["birth_date"][-15:].to_numpy())
    children["id"] = rng.integers(10**8, 10**9, 15).astype(str)
    table = pd.concat([people, people[100:160], children], ignore_index=True)
    result = pmc.deduplicate(table, **QUICK)
    assert result.method == "look-alikes" and score(result, np.r_[:300, 100:160, 300:315]) > 0.98


def test_names_in_another_order_are_one_person():
    given, family = words(np.random.default_rng(2), 600).reshape(2, -1)
    table = pd.DataFrame(
        {"who": [*("Dr. " + given + " " + family)[:200], *(family + ", " + given)[120:]]}
    )
    assert score(pmc.deduplicate(table, **QUICK), np.r_[:200, 120:300]) > 0.95


def test_the_interval_is_not_too_low_when_names_are_common():
    def lists(rng):
        pools = words(rng, 20), words(rng, 40)
        shares = (1 / np.arange(3, len(pool) + 3) for pool in pools)
        names = [rng.choice(x, 500, p=p / p.sum()) for x, p in zip(pools, shares, strict=True)]
        people = pd.DataFrame({"first": names[0], "last": names[1]})
        people = people.assign(
            born=rng.integers(1950, 2000, 500), area=rng.choice(list("ABCDEF"), 500)
        )
        table = pd.concat([people[rng.random(500) < 0.3].assign(source=s) for s in range(3)])
        for name in ("first", "last"):
            typed = table[name].str[:3] + rng.choice(list("xyzq"), len(table)) + table[name].str[4:]
            table[name] = np.where(rng.random(len(table)) < 0.15, typed, table[name])
        table["born"] += rng.choice([-1, 0, 1], len(table), p=[0.07, 0.86, 0.07])
        return table.reset_index(drop=True), table.index.nunique()

    errors = []
    for table, truth in (lists(np.random.default_rng(seed)) for seed in range(4)):
        options = {"source": "source", "one_per_source": True, "method": "cells"}
        counts = pmc.deduplicate(table, **options, **QUICK).idata.sample_stats["n_clusters"]
        errors.append(float((counts.mean() - truth) / counts.std()))
    # Four standard normal errors have a mean within 1.5 of zero 997 times in 1,000.
    assert abs(np.mean(errors)) < 1.5


def test_a_rival_reading_is_told_with_what_settles_it():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({name: words(rng, 200) for name in "abcd"})
    table = pd.concat([table, table[:20], table[20:120].assign(c=words(rng, 100))])
    with pytest.warns(UserWarning, match=r"read in two ways.*update\(together=\[\[\d+, \d+\]\]\)"):
        result = pmc.deduplicate(table.reset_index(drop=True), random_seed=0, progressbar=False)
    low, high = result.n_entities_interval()
    assert low <= 205 and high >= 290 and "two ways" in result.doubts[0]
    assert 0.2 < result.pairs().query("left == 20")["probability"].max() < 0.8
    asked = [[row, row + 200] for row in (20, 21, 22)]
    for answer, count in (("together", 200), ("apart", 300)):
        taught = result.update(**{answer: asked})
        assert abs(taught.n_entities - count) <= 3 and np.ptp(taught.n_entities_interval(0.8)) < 20


@pytest.mark.parametrize("kind", ["people", "households", "products"])
def test_the_settings_are_plain_and_repeat_the_reading(kind):
    table, _ = simulate(300, kind=kind, n_sources=3, random_seed=0)
    options = {"source": table.pop("source"), "one_per_source": True, "max_size": np.int64(5)}
    result = pmc.deduplicate(table, **options, **QUICK)
    settings = json.loads(json.dumps(result.settings))
    assert settings == result.settings and settings["method"] == result.method
    assert result.method == {"people": "cells", "households": "look-alikes"}.get(kind, "text")
    again = pmc.deduplicate(table, **settings, **QUICK)
    assert again.settings == settings and score(again, result.labels) > 0.97


@pytest.mark.parametrize("method", ["cells", "look-alikes", "text"])
def test_every_method_keeps_the_rules_in_draws_and_in_any_decision(method, tmp_path):
    table, truth = simulate(150, duplicates=0.5, n_sources=4, random_seed=0)
    rng = np.random.default_rng(0)
    table["code"] = pd.Series(rng.choice(["x", "y", None], 150))
    table["case"] = None
    table.loc[table.drop_duplicates("source").index[:2], ["case", "code"]] = "k", None
    rules = {"source": "source", "one_per_source": True, "must_agree": ["code"], "together": "case"}
    result = pmc.deduplicate(table, method=method, **rules, **QUICK)
    assert result.method == method and pmc.pairwise_scores(result.labels, truth).recall > 0.4
    result.save(tmp_path / "result.npz")
    trace = pmc.load(tmp_path / "result.npz").idata
    eager = pmc.bayes_action(trace, loss="binder", missed_link_cost=1000).labels
    for labels in (result.labels, eager, *result.idata.posterior["z"].to_numpy()[0, ::10]):
        entities = table.groupby(np.asarray(labels))
        assert entities["code"].nunique().max() == 1 and entities["case"].count().max() == 2
        assert (entities["source"].nunique() == entities.size()).all()


def test_a_decision_keeps_the_largest_size():
    table = pd.DataFrame({"title": [f"{TITLES[0]} {x}" for x in "abcdefg"]})
    result = pmc.deduplicate(table, max_size=3, **QUICK)
    assert pmc.bayes_action(result.idata, loss="binder", missed_link_cost=1000).sizes.max() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "words"}, "method"),
        ({"must_agree": "nope"}, "must_agree.*nope"),
        ({"together": "nope"}, "together.*nope"),
        ({"together": [[0, 1]], "must_agree": "surname"}, "rows 0 and 1, but must_agree keeps"),
    ],
)
def test_arguments_that_cannot_hold(options, message):
    with pytest.raises(ValueError, match=message):
        pmc.deduplicate(simulate(10, duplicates=0, missing=0, random_seed=0).data, **options)


def test_a_mistyped_date_resembles_the_right_one():
    born = ["12/08/1956", "12/o8/1956", "01/31/1970", "02/27/1980", "03/25/1990"]
    records = pmc.encode_records(pd.DataFrame({"born": born}))._records
    assert {"19561208", "195612o8"} <= set(records.columns["born"].column.values)
