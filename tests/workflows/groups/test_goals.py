"""Choices, wishes, quotas, rounds and the rest, through the whole workflow."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_microcluster as pmc
from pymc_microcluster.workflows.groups import _annealing
from tests.enumeration import all_assignments, assert_frequencies

pytestmark = pytest.mark.filterwarnings("error", "ignore::pymc_microcluster.ConvergenceWarning")
QUICK = {"draws": 20, "tune": 10, "restarts": 2, "cores": 1, "random_seed": 0, "progressbar": False}
PROJECTS = ["Solar Car", "Robot", "Garden"]
PEOPLE = [f"{given} {family}" for given in ("Ada", "Bo", "Cy") for family in "Ek Li Ng Oz".split()]


@pytest.fixture(scope="module", autouse=True)
def short_annealing():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_annealing, "_MOST_SWEEPS", 60)
        patch.setattr(_annealing, "_WITH_GOALS", 2)
        yield


def form(data, k, **options):
    return pmc.form_groups(data, k, **QUICK | options)


@pytest.fixture(scope="module")
def roster():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "name": PEOPLE,
            "first": ["solar  car", "SolarCar", "robot", "garden", "Solar Car", None] * 2,
            "second": ["Robot", "Garden", None, "Robot", "Robot", None] * 2,
            "friends": ["bo ek", "Cy Li; cy  ng", *[None] * 9, "ADA NG"],
            "avoid": [None, None, "Bo Ng", *[None] * 9],
            "gender": list("ffmmmmffmmmm"),
            "driver": ["x", None, None, None] * 3,
            "skills": ["code, write", "write", "write, code", None] * 3,
            "before": rng.permutation(12) % 3,
            "grade": rng.normal(size=12),
        }
    )


@pytest.fixture(scope="module")
def teams(roster):
    return form(
        roster,
        PROJECTS,
        choices=["first", "second"],
        wishes={"friends": 1, "avoid": -2},
        met_before="before",
        quotas={"driver": (1, None), "skills": {"CODE": (1, 3)}},
        never_alone={"gender": "F"},
        balance=["grade"],
        apart=[[3, 9]],
    )


def assert_rules(table, labels):
    counts = pd.DataFrame(
        {
            "women": table["gender"] == "f",
            "drivers": table["driver"].notna(),
            "coders": table["skills"].str.contains("code", na=False),
        }
    ).groupby(np.asarray(labels))
    women, drivers, coders = counts.sum().to_numpy().T
    assert (women != 1).all() and (drivers >= 1).all() and np.isin(coders, (1, 2, 3)).all()


def test_hard_rules_hold_in_the_answer_and_every_draw(roster, teams):
    draws = teams.idata.posterior["z"].to_numpy().reshape(-1, 12)
    assert len(np.unique(draws, axis=0)) > 1
    for labels in (teams.labels.cat.codes, pmc.bayes_action(teams.idata).labels, *draws):
        assert_rules(roster, labels)
        assert labels[3] != labels[9]
    assert teams.columns["note"]["name"] == "used for the rows' names"


def test_the_goals_say_what_was_reached_and_who_missed_out(roster, teams):
    keys = [roster[c].str.lower().str.replace(" ", "") for c in ("first", "second")]
    got = teams.labels.astype(str).str.lower().str.replace(" ", "")
    ranks = np.select([got == key for key in keys], [1, 2], 3)[keys[0].notna()]
    reached, rows = teams.goals["reached"], teams.goals["rows"]
    assert reached["choices", "mean rank"] == pytest.approx(ranks.mean())
    assert rows["choices", "rows with none"] == keys[0].dropna().index[ranks == 3].tolist()
    met = np.array([got[a] == got[b] for a, b in [(0, 4), (1, 9), (1, 10), (11, 2)]])
    assert reached["wishes", "share met"] == met.mean()
    lacking = [row for row, own in {0: [0], 1: [1, 2], 11: [3]}.items() if not met[own].any()]
    assert rows["wishes", "rows with none"] == lacking
    assert teams.goals["random"]["choices", "mean rank"] > ranks.mean()
    assert f"choices, mean rank: {ranks.mean():.3g}" in repr(teams)
    axes = teams.plot()
    assert axes[1].get_yticklabels()[0].get_text() == "choices: mean rank"
    plt.close(axes[0].figure)


def test_arrivals_have_goals_too_also_after_loading(roster, teams, tmp_path):
    teams.save(tmp_path / "teams.npz")
    loaded = pmc.load(tmp_path / "teams.npz")
    pd.testing.assert_frame_equal(loaded.goals, teams.goals)
    assert {"quotas", "pairs", "placements"} <= set(loaded.model.named_vars)
    new = pd.DataFrame({"name": ["Di", "Ed", "Flo", "Gus"], "gender": list("mmfm")}, list("abcd"))
    new = new.reindex(columns=roster.columns.drop("before")).astype(object)
    new.loc["a", "first"], new.loc[["b", "d"], "friends"] = "garden", ["bo oz", "di"]
    for result in (teams, loaded):
        assert result.assign(new.loc[["a"]])["a"] == "Garden"
        assert result.assign(new.loc[["b"]])["b"] == teams.labels[7]
        placed = result.assign(new, max_size=8, wishes=[("Gus", "di", 99)])
        assert placed["a"] == placed["d"]
        assert_rules(pd.concat([roster.astype(object), new]), [*teams.labels, *placed])
    with pytest.raises(ValueError, match="lacks the column 'friends' of wishes"):
        teams.assign(new.drop(columns="friends"), max_size=8)
    with pytest.raises(ValueError, match="quota on 'code' in 'skills'"):
        teams.assign(new.assign(skills="code"), max_size=8)


def test_the_draws_follow_the_model():
    table = pd.DataFrame({"likes": [0, None, 1, None, None, None], "x": [3, 1, 4, 1, 5, 9]})
    table["kind"] = list("aabbab")
    options = {"choices": "likes", "wishes": [(1, 3, 0.5), (4, 5, -0.4)], "min_size": 2}
    options |= {"quotas": {"kind": {"a": (1, None)}}, "balance": "x", "importance": {"x": 0.1}}
    result = form(table, 2, draws=2000, chains=1, **options)
    states, logp = all_assignments(6, 2), pmc.groups_model(table, 2, **options).compile_logp()
    exact = [logp({"z": z.astype(np.int8)}) for z in states]
    assert_frequencies(result.idata.posterior["z"].to_numpy()[0], states, exact)


@pytest.mark.parametrize("k", [3, 12])
def test_choices_alone_are_met_optimally(k):
    scores = np.random.default_rng(k).normal(size=(36, k)) + np.linspace(0, 2, k)
    names = [f"p{place}" for place in range(k)]
    given = pd.DataFrame(scores, columns=[name.upper() for name in names]).iloc[::-1, ::-1]
    labels = form(pd.DataFrame({"id": range(36)}), names, choices=given).labels.cat.codes
    seats = scores.repeat(36 // k, axis=1)
    best = seats[optimize.linear_sum_assignment(-seats)].sum()
    assert scores[range(36), labels].sum() == pytest.approx(best)


def test_wishes_alone_are_met_optimally():
    named = (np.arange(9)[:, None] + np.random.default_rng(0).integers(1, 9, (9, 2))) % 9
    named[:, 1] = np.where(named[:, 0] == named[:, 1], named[:, 0], named[:, 1])
    table = pd.DataFrame([person.split() for person in PEOPLE[:9]], columns=["given", "family"])
    table["with"] = [", ".join(PEOPLE[other] for other in row) for row in named]
    wishes = np.array([(row, other) for row in range(9) for other in set(named[row])]).T
    states = all_assignments(9, 3)
    states = states[(np.sort(states, axis=1) == np.arange(9) // 3).all(axis=1)]
    labels = form(table, 3, wishes="with").labels.to_numpy()
    assert np.equal(*labels[wishes]).sum() == np.equal(*states.T[wishes]).sum(axis=0).max()


def test_rounds_repeat_as_little_as_they_can_and_never_fail():
    table, rounds = pd.DataFrame(index=PEOPLE[:9]).assign(name=PEOPLE[:9]), []
    for _ in range(5):
        result = form(table, 3, met_before=list(rounds))
        rounds.append(result.labels)
    met = [sum(z[a] == z[b] for z in rounds[:4]) for a, b in itertools.combinations(PEOPLE[:9], 2)]
    assert set(met) == {1} and result.goals["reached"]["met_before", "pairs that meet again"] == 9


@pytest.mark.parametrize("balance", [True, None])
def test_few_move_after_drop_outs(balance):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"grade": rng.normal(size=24), "sex": list("fm") * 12})
    table = table.set_axis([f"s{row}" for row in range(24)])
    before = form(table, 6, balance=balance)
    gone = [
        before.labels.index[before.labels == team][at]
        for team, at in [(1, 0), (1, 1), (2, 0), (5, 0)]
    ]
    after = form(table.drop(gone), 5, balance=balance, previous=before)
    moved = before.labels.drop(gone).replace({1: -1, 5: 1}) != after.labels
    assert after.goals["rows"]["previous", "rows that move"] == moved.index[moved].tolist()
    assert moved.sum() == 2


def test_alike_in_one_column_and_mixed_in_another():
    grade = np.random.default_rng(0).normal(3, 0.5, 48) + np.repeat([0, 0.2, 0], 16)
    table = pd.DataFrame({"subject": np.repeat(list("abc"), 16), "grade": grade})
    alike, even = (
        form(table, 12, balance=["grade"], importance=weights).goals["reached"]
        for weights in (None, {"subject": 0.001})
    )
    assert alike["subject", "groups that are mixed"] == 0 < even["subject", "groups that are mixed"]
    assert even["grade", "largest gap in mean"] < alike["grade", "largest gap in mean"]


def test_importance_decides_between_goals():
    table = pd.DataFrame({"likes": [0, 0, 1, 1], "x": [0, 1, 0, 1], "y": [0, 0, 1, 1.0]})
    options = {"choices": "likes", "wishes": [(0, 2, 1), (1, 3, 1)], "fields": []}
    assert form(table, 2, importance={"choices": 9}, **options).labels.tolist() == [0, 0, 1, 1]
    labels = form(table, 2, importance={"wishes": 9}, **options).labels
    assert labels[0] == labels[2]
    for column, mate in (("x", 2), ("y", 1)):
        labels = form(table[["x", "y"]] + 0.5, 2, importance={column: 4}).labels
        assert labels[0] == labels[mate]


def test_small_teams_have_means_as_even_as_a_draft():
    score = pd.Series(np.random.default_rng(0).normal(size=40), name="score")
    score = (score - score.mean()) / score.std(ddof=0)
    snake = np.tile(np.r_[0:10, 9:-1:-1], 2)[score.argsort().argsort()]
    found = [form(score, 10, balance=True, importance=x).labels for x in (None, {"spreads": 0})]
    usual, means_only, draft = (score.groupby(z).mean().abs().max() for z in (*found, snake))
    assert usual <= draft and means_only <= 0.05


@pytest.mark.parametrize("together", [None, [[1, 2]]])
def test_loads_beside_heavy_rows_are_even(together):
    rng = np.random.default_rng(0)
    load = np.append([200, 90, 90], rng.integers(1, 10, 77))
    result = form(rng.random((80, 2)), 5, weights=load, together=together)
    others = np.sort(np.bincount(result.labels, load))[: 3 if together else 4]
    assert others.max() <= 1.02 * others.min()
    assert (
        result.model.compile_logp(result.model["z"])(
            result.model.initial_point() | {"z": result.labels.to_numpy(np.int8)}
        )
        > -np.inf
    )


def test_loads_that_cannot_be_even_are_reported():
    with pytest.warns(UserWarning, match="within 2% of the average. They may be"):
        form(pd.DataFrame({"load": [5, 5, 5, 5, 5.5]}), 2, weights="load")


@pytest.mark.parametrize(("north", "middle"), [(60, 10), (60, 180), (89.5, 0)])
def test_coordinates_follow_the_ground(north, middle):
    # The towns lie 30 km apart from west to east, and 45 km from south to north.
    east, up = (np.array(list(itertools.product([-15, 15], [-22, 22]))).repeat(9, axis=0)).T
    latitude = north + (up + np.random.default_rng(0).normal(size=36)) / 111
    longitude = (middle + east / 111 / np.cos(np.radians(latitude)) + 180) % 360 - 180
    result = form(pd.DataFrame({"b": latitude, "l": longitude}), 2, coordinates=("b", "l"))
    assert pd.crosstab(up, result.labels).to_numpy().max() == 18
    assert (abs((result.profiles["l"] - middle + 180) % 360 - 180) < 1).all()
    assert (
        result.assign({"b": latitude[:1], "l": longitude[:1]}, max_size=30)[0] == result.labels[0]
    )


def test_coordinates_may_span_the_globe():
    longitude = np.tile([0, 90, 179.9, -90], 10) + np.repeat(np.linspace(-2, 2, 10), 4)
    table = pd.DataFrame({"lat": 0.0, "lon": (longitude + 180) % 360 - 180})
    labels = form(table, 4, coordinates=["lat", "lon"]).labels.to_numpy().reshape(10, 4)
    assert (labels == labels[0]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choices": "gender"}, "'f' in column 'gender', row 0, names no group"),
        ({"choices": "first", "k": ["Solar Car", "Robots", "Garden"]}, "Did you mean 'Robots'"),
        ({"choices": "first", "k": 3}, "Give their names as k"),
        ({"choices": np.zeros((12, 2))}, r"it has shape \(12, 2\)"),
        ({"choices": ["frist"]}, "the columns are"),
        ({"wishes": [("Ada Ek", "Bo Lee", 1)]}, "'Bo Lee' names no row. Did you mean 'Bo Li'"),
        ({"wishes": [(0, 1)]}, "triples"),
        ({"wishes": [(0, 1, np.inf)]}, "finite"),
        ({"wishes": "skills"}, "nor another column names the rows"),
        ({"quotas": {"gender": {"fem": (1, 2)}}}, "Did you mean 'f'"),
        ({"quotas": {"gender": {"f": 2}}}, "must be a pair"),
        ({"quotas": {"gender": {"f": (2, 1)}}}, "must not exceed"),
        ({"quotas": {"driver": (2, None)}}, "'x' in 'driver' .* need at least 6, but there are 3"),
        ({"quotas": {"gender": {"f": (1, 2)}}, "never_alone": "gender"}, "need at least 6"),
        ({"quotas": {"driver": (1, 1)}, "together": [[0, 4]]}, "rows 0 and 4; the quota on 'x'"),
        ({"never_alone": "name"}, "Only row 0 has 'Ada Ek' in 'name'"),
        ({"previous": pd.Series([0], ["z"])}, "no row in common"),
        ({"met_before": [np.zeros(5)]}, r"met_before has shape \(5,\)"),
        ({"importance": {"wishes": 2}}, "no goal of this call"),
        ({"importance": {"grade": -1}}, "must be 0 or between"),
        ({"coordinates": "grade"}, "two columns"),
        ({"coordinates": ("before", "grade"), "balance": "grade"}, "Choose one"),
    ],
)
def test_faults_are_named(roster, options, message):
    with pytest.raises(ValueError, match=message):
        form(roster, **{"k": PROJECTS, "fields": ["grade"]} | options)


def test_a_name_of_two_rows_is_refused(roster):
    twins = roster.replace({"name": {"Bo Li": "Bo  EK"}})
    with pytest.raises(ValueError, match="'bo ek' in column 'friends', row 0, fits 2 rows"):
        form(twins, 3, wishes="friends")


def test_swapped_coordinates_are_refused():
    with pytest.raises(ValueError, match="'lon' for a latitude in degrees, but it is 151"):
        form({"lon": [151, 150], "lat": [-33, -34]}, 2, coordinates=("lon", "lat"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wishes": "none"}, "wishes says nothing"),
        ({"choices": "none"}, "choices says nothing"),
        ({"never_alone": "none"}, "bounds nothing"),
        ({"quotas": {"gender": {"f": (0, None)}}}, "bounds nothing"),
        ({"wishes": [(0, 0, 1), (0, 1, 1)]}, "names itself"),
        ({"previous": pd.Series(np.arange(15) % 3)}, "merely numbered"),
    ],
)
def test_what_has_no_effect_is_reported(roster, options, message):
    with pytest.warns(UserWarning, match=message):
        pmc.groups_model(roster.assign(none=None), 3, fields=["grade"], **options)


def test_arrivals_may_bring_new_levels_and_wishes(roster):
    table = roster[["grade"]].assign(
        language=["de", "en"] * 6, role=["driver", None, None, None] * 3
    )
    result = form(
        table, 3, balance="grade", never_alone="language", quotas={"role": {"driver": (1, 1)}}
    )
    new = pd.DataFrame({"grade": [-2, 2.0], "language": "fr", "role": ["cook", None]}, ["a", "b"])
    assert result.assign(new, max_size=6).nunique() == 1
    result = form(table[["grade"]], 3, balance=True)
    for strength, groups in ((100, 1), (-100, 2)):
        placed = result.assign(new[["grade"]], max_size=6, wishes=[("a", "b", strength)])
        assert placed.nunique() == groups


@pytest.mark.parametrize(
    ("cells", "counts"),
    [
        (["a, b", "b, c", "c, d", "d, e", "e, f", "f, a"], [2] * 6),
        (["code; write", "code, write", "write, code", "code", "write", None], [4, 4]),
        (["Ja", "Nein", "ja", "Nein", "Nein", None], [2]),
        (["Yes", "Y", "No", "no", "yes", "No"], [3]),
        (["x", "y", "x", "y", "x", None], [3, 2]),
        ([True, False, True, False, False, False], [2]),
    ],
)
def test_a_quota_on_a_whole_column_counts_what_was_meant(cells, counts):
    table = pd.DataFrame({"x": [3, 1, 4, 1, 5, 9], "cells": cells})
    recorded = pmc.groups_model(table, 2, quotas={"cells": (1, None)})["z_quotas_quotas"]
    assert recorded.data[:6].sum(axis=0).tolist() == counts


def test_earlier_groups_are_matched_with_care(roster):
    table = roster.set_index("name")[["friends"]]
    before = pd.Series(list("ABC") * 4, [name.upper() for name in PEOPLE])
    with pytest.warns(UserWarning, match="a row which has left"):
        result = form(table.drop("Bo Ek"), ["A", "B", "New"], wishes="friends", previous=before)
    moved = result.goals["rows"]["previous", "rows that move"]
    assert moved == PEOPLE[2::3]
    with pytest.warns(UserWarning, match="3 as 0 will go on"):
        form(table, 3, fields=[], previous=pd.Series([1, 2, 3] * 4, PEOPLE))
