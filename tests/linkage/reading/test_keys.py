import shutil
from pathlib import Path

import pandas as pd
import pytest

import pymc_microcluster as pmc

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")

QUICK = {"method": "cells", "draws": 4, "tune": 4, "chains": 1, "cores": 1, "random_seed": 0}
QUICK["progressbar"] = False
TABLE = pd.DataFrame(
    {
        "name": ["ann lee", "anne lee", "bo kim", "bo kimm", "cy ng", "di oz"],
        "born": [*["1967-03-01"] * 2, *["1980-05-02"] * 2, "1990-01-09", "1955-11-30"],
        "zip": ["01", "1", "2", "2", "2", "1"],
        "paid": ["x", "x", None, None, "x", None],
    }
)


def test_ticks_are_compared():
    found = pmc.encode_records(TABLE.assign(country=["UK"] * 3 + [None] * 3)).comparisons
    assert found.loc["paid", ["kind", "values", "missing"]].tolist() == ["category", 2, 0]
    assert found.loc["country", "note"] == "constant"


def test_rules_that_do_nothing_say_so():
    rules = {"together": "name", "must_agree": "paid", "block_on": [0] * 6}
    with pytest.warns(UserWarning) as caught:
        pmc.deduplicate(TABLE, **rules, **QUICK)
    said = " ".join(str(warning.message) for warning in caught)
    assert "together names the column 'name'" in said and "block_on has the same value" in said
    assert "must_agree names the column 'paid'" in said


def test_a_checkpoint_keeps_the_keys_with_which_it_began(tmp_path):
    old = shutil.copy(Path(__file__).parent / "stored" / "cleaned_keys.npz", tmp_path)
    for path, is_linked in (old, True), (tmp_path / "new.npz", False):
        for draws in 6, 8:
            options = QUICK | {"draws": draws, "checkpoint": path}
            labels = pmc.deduplicate(TABLE, block_on="zip", **options).labels
        assert (labels[0] == labels[1]) == is_linked
