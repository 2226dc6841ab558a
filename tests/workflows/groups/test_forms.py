import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
QUICK = {"draws": 20, "tune": 5, "restarts": 2, "cores": 1, "random_seed": 0, "progressbar": False}
SCORES = [0, 0.1, 9, 9.1, 0.2, 9.2, 0.3, 9.3]


def test_ticks_are_spread_evenly():
    table = pd.DataFrame({"score": np.arange(24) ** 1.1, "leader": [None] * 18 + ["x"] * 6})
    result = pmc.form_groups(table, 6, balance=["leader"], **QUICK)
    assert table["leader"].notna().groupby(result.labels).sum().tolist() == [1] * 6


def test_every_team_gets_every_option(tmp_path):
    rng, skills = np.random.default_rng(0), np.array(["code", "design", "write"])
    has = np.zeros((40, 3), bool)
    for team in rng.permutation(40).reshape(10, 4):
        has[rng.choice(team, 3), np.arange(3)] = True
    table = pd.DataFrame({"skills": [", ".join(skills[row]) or None for row in has]})
    result = pmc.form_groups(table, 10, balance="skills", **QUICK)
    assert pd.DataFrame(has).groupby(result.labels).any().all(axis=None)
    assert result.columns["kind"].to_dict() == {"skills": "list"} | {
        f"skills: {skill}": "category" for skill in skills
    }
    result.save(tmp_path / "teams")
    arrivals = pd.DataFrame({"skills": ["Code; write", "code, sing"]})
    assert pmc.load(tmp_path / "teams").assign(arrivals, max_size=6).nunique() == 2


@pytest.mark.parametrize("keys", [("1.1", "1.10"), ("01", "1"), ("Na", "Null")])
def test_families_are_told_apart_by_their_text(keys):
    family = [keys[0], keys[1], keys[0], keys[1], None, None, "n/a", "n/a"]
    labels = pmc.form_groups({"x": SCORES, "family": family}, 4, together="family", **QUICK).labels
    assert labels[0] == labels[2] != labels[1] == labels[3] and labels[6] != labels[7]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"together": "partner"}, "'partner', whose cells name other rows by their 'name'"),
        ({"apart": "name"}, "'name', in which no two rows"),
        ({"together": [[0], [1]]}, "No list in together has two rows"),
        ({"balance": "school"}, "'school' is constant"),
    ],
)
def test_a_rule_that_does_nothing_says_so(rule, message):
    table = {"name": list("ABCDEFGH"), "partner": [*"BAAF", *[None] * 4], "x": SCORES, "school": 1}
    with pytest.warns(UserWarning, match=message):
        pmc.groups_model(table, 2, **rule)
