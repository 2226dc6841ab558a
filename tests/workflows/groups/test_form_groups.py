import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

from pymc_microcluster.datasets._groups import simulate_groups
from pymc_microcluster.workflows._result import ConvergenceWarning
from pymc_microcluster.workflows.groups import _answer, _starts
from pymc_microcluster.workflows.groups._form_groups import form_groups
from pymc_microcluster.workflows.groups._model import groups_model

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::pymc_microcluster.workflows._result.ConvergenceWarning"
)
NAMES = ["red", "green", "blue"]


def quick(data, k, **options):
    settings = {"draws": 40, "tune": 10, "restarts": 4, "cores": 1, "random_seed": 0}
    return form_groups(data, k, progressbar=False, **settings | options)


def line(*centres, each=5):
    return np.repeat(centres, each) + np.tile(np.linspace(-0.1, 0.1, each), len(centres))


@pytest.fixture(scope="module")
def people():
    data, truth = simulate_groups(45, 3, n_categorical=1, separation=9, missing=0.05, random_seed=2)
    data = data.assign(site="here", unknown=np.nan, year=2020.1)
    return data.set_axis([f"p{row}" for row in range(45)]), truth


@pytest.fixture(scope="module")
def teams(people):
    return quick(people[0], NAMES, max_size=16)


@pytest.mark.compiled
def test_iris_with_a_tied_covariance():
    points, species = load_iris(return_X_y=True)
    result = form_groups(points, 3, covariance="tied", random_seed=0, progressbar=False)
    assert result.convergence.converged and result.summary()["size"].tolist() == [50, 50, 50]
    assert adjusted_rand_score(species, result.labels) >= 0.9
    close = result.confidence < 0.8
    assert close.any() and (species[close] > 0).all()
    assert (result.runner_up[close] != result.labels[0]).all()


@pytest.mark.parametrize("covariance", ["spherical", "diag", "tied"])
def test_a_mixed_table_with_holes_and_constants(people, covariance):
    data, truth = people
    before = data.copy()
    result = quick(data, NAMES, covariance=covariance)
    assert adjusted_rand_score(truth, result.labels) > 0.85
    assert result.labels.index.equals(data.index) and data.equals(before)
    assert (result.labels != result.runner_up).all() and result.confidence.between(0, 1).all()


def test_profiles_are_in_the_columns_own_units(people, teams):
    members = people[0][teams.labels == "green"]
    profile = teams.summary().loc["green"]
    assert profile["size"] == len(members) and profile["x0"] == pytest.approx(members["x0"].mean())
    assert profile["c0"] == members["c0"].mode()[0] and profile["site"] == "here"
    axes = teams.plot()
    assert axes[0].get_xlabel() == "x0" and "45 items in 3" in repr(teams)
    plt.close(axes[0].figure)


def test_default_sizes_are_as_equal_as_can_be_and_one_bound_frees_the_other():
    points = line(0, 0, 0, 9)[:-1]
    assert sorted(quick(points, 2).summary()["size"]) == [9, 10]
    assert sorted(quick(points, 2, min_size=2).summary()["size"]) == [4, 15]
    assert sorted(quick(points, 2, max_size=13).summary()["size"]) == [6, 13]


def test_bounds_by_name_find_the_cluster_of_their_size():
    points = line(0, 5, 5, 5, 9, 9, each=3)
    result = quick(points, NAMES, max_size={"blue": 3, "red": 6, "green": 9}, restarts=1)
    assert result.labels.tolist() == ["blue"] * 3 + ["green"] * 9 + ["red"] * 6


def test_pins_name_the_groups_and_hold_against_the_data():
    allowed = pd.DataFrame(True, index=range(15), columns=NAMES[::-1])
    for row, name in {0: "green", 1: "green", 5: "blue", 6: "blue", 10: "red", 2: "blue"}.items():
        allowed.loc[row] = allowed.columns == name
    result = quick(line(0, 3, 20), NAMES, allowed=allowed[::-1], min_size=4)
    assert "".join(name[0] for name in result.labels) == "ggbggbbbbbrrrrr"
    assert result.runner_up.isna().tolist() == (allowed.sum(axis=1) == 1).tolist()


def test_standardize_decides_whether_units_matter():
    points = np.column_stack([np.arange(40.0) * 100, np.arange(40) % 2])
    assert adjusted_rand_score(points[:, 1], quick(points, 2).labels) == 1
    assert adjusted_rand_score(np.arange(40) < 20, quick(points, 2, standardize=False).labels) > 0.8


def test_rival_groupings_are_reported_and_not_blended():
    corners = np.column_stack([line(0, 0, 9, 9, each=20), line(0, 9, 0, 9, each=20)])
    with pytest.warns(ConvergenceWarning, match="chains disagree"):
        result = quick(corners, 2, restarts=12)
    assert all(len(set(corner)) == 1 for corner in result.labels.to_numpy().reshape(4, 20))
    # A corner has either of two others beside it, so no placement is sure.
    assert result.confidence.max() < 0.95


def test_pairs_are_near_the_best_matching():
    points = np.sort(np.random.default_rng(0).random(40))
    labels = quick(points, 20).labels.to_numpy()
    gaps = np.diff(points[np.argsort(labels)].reshape(20, 2))
    assert (gaps**2).sum() <= 1.1 * (np.diff(points.reshape(20, 2)) ** 2).sum()


def test_pairs_that_k_means_cannot_free_are_found_and_pins_are_kept():
    # Each row of these rectangles is nearest to the mean of its long side.
    corners = np.array([[0, 0], [0.3, 0], [0, 0.1], [0.3, 0.1]])
    allowed = np.ones((8, 4), bool)
    allowed[4:] = np.arange(4, 8)[:, None] // 2 == np.arange(4)
    points = np.vstack([corners, corners + 1])
    found = quick(points, 4, allowed=allowed, standardize=False).labels.to_numpy()
    assert found[0] == found[2] != found[1] == found[3]
    assert found[4:].tolist() == [2, 2, 3, 3]


def test_the_shortcuts_for_large_tables(people, monkeypatch):
    monkeypatch.setattr(_starts, "SAMPLE_ROWS", 24)
    monkeypatch.setattr(_starts, "ROWS_PER_GROUP", 1)
    monkeypatch.setattr(_answer, "LARGE_GROUP", 1)
    allowed = np.ones((45, 3), bool)
    allowed[0] = [False, False, True]
    result = quick(people[0], 3, allowed=allowed)
    assert adjusted_rand_score(people[1], result.labels) > 0.85 and result.labels.iloc[0] == 2


@pytest.mark.parametrize(
    ("data", "k", "options", "sizes"),
    [
        ([1.0, 2.0, 4.0], 1, {"covariance": "tied"}, [3]),
        ([[1, 2], [2, 1], [4, 4]], 3, {"covariance": "diag"}, [1, 1, 1]),
        ({"kind": list("aabb"), "on": [True, True, False, None]}, 2, {}, [2, 2]),
        (pd.Series([1, 2, 8, None], [7, 7, 7, 7], "Int64"), 3, {"max_size": [2, 2, 0]}, [2, 2, 0]),
        ([0.0, 0.0, 0.0, 0.0, 0.0, 1e300], 3, {"chains": 1}, [2, 2, 2]),
    ],
    ids=["one group", "one each", "no numbers", "an empty group", "repeats"],
)
def test_small_and_odd_tables(data, k, options, sizes):
    assert quick(data, k, **options).summary()["size"].tolist() == sizes


def test_a_seed_gives_the_same_answer_on_any_number_of_cores(people, teams):
    again = quick(people[0], NAMES, max_size=16, cores=2)
    assert again.labels.equals(teams.labels) and again.confidence.equals(teams.confidence)


def test_new_rows_take_the_room_that_is_left(people, teams):
    member = people[0].dropna(subset=["x0", "x1"]).iloc[[0]]
    home, sizes = teams.labels[member.index[0]], teams.summary()["size"]
    twins = pd.concat([member] * 3).iloc[:, ::-1]
    assert [(teams.assign(twins) == name).sum() for name in NAMES] == (16 - sizes).tolist()
    assert teams.assign(twins, max_size=30).tolist() == [home] * 3
    assert teams.assign(member.iloc[0], max_size=30).tolist() == [home]
    allowed = [[name != home for name in NAMES]]
    assert teams.assign(member, max_size=30, allowed=allowed).iloc[0] != home
    with pytest.raises(ValueError, match=r"Cannot add 4 to the 45 members.*max_size to 17"):
        teams.assign(pd.concat([member] * 4))
    with pytest.raises(ValueError, match="below the present size of group red"):
        teams.assign(member, max_size={"red": 2})
    with pytest.raises(ValueError, match="lacks column 'x1'"):
        teams.assign(member.drop(columns="x1"))
    with pytest.warns(UserWarning, match="value 'zebra' in column 'c0'"):
        teams.assign(member.assign(c0="zebra"))


def test_groups_without_bounds_stay_equal_as_they_grow():
    result = quick(line(0, 9), 2)
    near, far = result.labels[0], result.labels[9]
    assert result.assign([0, 1, 2, 3]).tolist() == [near, near, far, far]


def test_the_model_samples_with_pymcs_own_choice_of_steps():
    with groups_model(line(0, 9), ["low", "high"]):
        idata = pm.sample(5, tune=5, chains=1, progressbar=False, compute_convergence_checks=False)
    assert idata.posterior["mu"].coords["group"].values.tolist() == ["low", "high"]
    assert (idata.posterior["z"].sum("z_dim_0") == 5).all()


TABLE = pd.DataFrame({"age": [20.0, 30, 40, 50, 60, 70]}, index=list("uvwxyz"))
ONLY_RED = [[1, 0, 0]] * 3 + [[1, 1, 1]] * 3


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TABLE, {"k": 7}, "k is 7, but data has only 6 rows"),
        (TABLE, {"k": ["a", "a"]}, "different names"),
        (TABLE, {"k": 2.5}, "k must be a whole number"),
        (TABLE, {"max_size": 1}, "hold 3 items, but n is 6"),
        (TABLE, {"min_size": {"green": 3}, "max_size": 2}, "above max_size for group green"),
        (TABLE, {"max_size": {"pink": 3}}, "bound for group 'pink'"),
        (TABLE, {"allowed": ONLY_RED}, "rows u, v and w .* only join group red"),
        (TABLE, {"allowed": [[0, 0, 0]] + [[1, 1, 1]] * 5}, "forbidden for row u"),
        (TABLE, {"allowed": [[1, 1, 0]] * 6}, "2 rows in group blue, but none"),
        (TABLE, {"allowed": np.ones((6, 2))}, r"allowed has shape \(6, 2\)"),
        (TABLE, {"allowed": [[1, np.nan, 1]] + [[1, 1, 1]] * 5}, "True or False.* row u"),
        (TABLE, {"allowed": pd.DataFrame(True, list("uvwxyq"), NAMES)}, "allowed lacks row z"),
        (TABLE, {"covariance": "full"}, "covariance must be one of"),
        (TABLE.replace(30, -np.inf), {}, "'age' is infinite in row v"),
        (TABLE.assign(pay=[1, 2, "l0", 4, 5, 6]), {}, "'pay' is read as numbers.*'l0' in row w"),
        (TABLE, {"fields": {"size": "number"}}, "fields names 'size'"),
        (TABLE, {"fields": {"age": "name"}}, "must be one of"),
        (TABLE[["age", "age"]], {}, r"several columns named \['age'\]"),
        (TABLE * 0, {}, "No column of data varies"),
        (TABLE[:0], {}, "data is empty"),
        (np.zeros((4, 4, 4)), {}, "data must be a table"),
    ],
)
def test_bad_input_names_what_is_at_fault(data, options, message):
    with pytest.raises(ValueError, match=message):
        form_groups(data, **{"k": NAMES} | options)
