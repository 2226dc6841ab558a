"""Merged rows."""

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.linkage.result._merging import Merger, rank_rows
from tests.linkage.runs import QUICK


def merge(table, labels, prefer=None, source=None):
    labels = np.asarray(labels)
    return Merger(table, labels)(labels, rank_rows(table, source, prefer))


@pytest.mark.parametrize(
    "homes",
    [
        [("Old Lane", "Leeds"), ("New Harbour Road", "Zedby")],
        [("Old Lane", None), ("New Harbour Road", "Zedby")],
        [(None, None), ("Old Lane", "Leeds"), ("New Harbour Road", "Zedby")],
        [("Elm", "York"), ("Elm", "York"), ("Oak", "Bath"), ("Ash", "Bath"), ("Fir", "Bath")],
    ],
)
def test_a_street_stays_with_its_town_where_nothing_shows_that_they_go_together(homes):
    table = pd.DataFrame([*homes, ("High Street", "Leeds")])
    assert tuple(merge(table, [0] * len(homes) + [1]).iloc[0]) in homes


def test_columns_that_go_together_are_found_without_headers():
    table, truth = pmc.datasets.simulate_records(
        900, kind="households", duplicates=0.5, distortion=0, missing=0.2, random_seed=0
    )
    merged = merge(table.set_axis(range(7), axis=1), truth).set_axis(table.columns, axis=1)
    whole = pmc.datasets.simulate_records(
        900, kind="households", duplicates=0.5, distortion=0, missing=0, random_seed=0
    ).data
    assert whole.mask(table.isna()).equals(table.mask(table.isna()))
    # A gap hides a move only if the rows have no column of the home in common.
    home = ["address", "town", "phone"]
    real = set(zip(truth, *(whole[name] for name in home), strict=True))
    mixed = [row not in real for row in merged[home].dropna().itertuples(name=None)]
    by_column = table.groupby(truth)[home].first().dropna().itertuples(name=None)
    assert 4 * sum(mixed) < sum(row not in real for row in by_column)
    assert merged["birth_date"].count() == table.groupby(truth)["birth_date"].first().count()


def test_majorities_and_spellings_mend_every_row():
    rows = [("Xavier", "Smith", "York"), ("Ann", "Jones", "York"), ("Ann", "Smith", "Bath")]
    rows += [("Robert", "Smitj", "Leeds"), ("Robetr", "Smith", "Leeds"), ("Robert", "Lee", "Ely")]
    merged = merge(pd.DataFrame(rows), [0, 0, 0, 1, 1, 2]).to_numpy().tolist()
    assert merged[:2] == [["Ann", "Smith", "York"], ["Robert", "Smith", "Leeds"]]


VERSIONS = pd.DataFrame(
    {
        "street": ["Old Lane", "Old Lane", "Old Lanes", "Elm Way"],
        "phone": [None, "555", None, None],
        "changed": ["30/01/2020 10:30", None, "02/03/2021", "15/12/2019"],
        "file": ["Shop", "Shop", "Web", "Tax"],
    }
)


@pytest.mark.parametrize(
    ("prefer", "street"),
    [("changed", "Old Lanes"), (["tax", "Web"], "Elm Way"), ("Shop", "Old Lane")],
)
def test_the_preferred_row_wins_and_the_others_fill_its_gaps(prefer, street):
    assert merge(VERSIONS, [0] * 4, prefer, "file").iloc[0, :2].tolist() == [street, "555"]


@pytest.mark.parametrize(
    ("prefer", "source", "message"),
    [
        ("file", "file", "neither numbers nor dates"),
        (["Web"], None, "source="),
        (["Web", "Bank"], "file", "names 'Bank'"),
    ],
)
def test_bad_prefer(prefer, source, message):
    with pytest.raises(ValueError, match=message):
        rank_rows(VERSIONS, source, prefer)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_draw_has_its_own_entities():
    table = pmc.datasets.simulate_records(150, distortion=0.4, random_seed=0).data.iloc[:, :3]
    result = pmc.deduplicate(table, **QUICK | {"draws": 6, "method": "cells"})
    counts = result.idata.sample_stats["n_clusters"].to_numpy().ravel().tolist()
    assert [len(result.entities(draw=i)) for i in range(12)] == counts and len(set(counts)) > 1
    with pytest.raises(ValueError, match="from 0 to 11"):
        result.entities(draw=12)
