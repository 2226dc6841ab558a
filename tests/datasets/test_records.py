import numpy as np
import pandas as pd
import pytest
from rapidfuzz.distance import OSA

from pymc_microcluster.datasets import simulate_records


def test_counts_skew_and_seed():
    table, labels = simulate_records(20_000, duplicates=0.3, missing=0.1, random_seed=0)
    assert (len(table), len(np.unique(labels))) == (20_000, 14_000)
    assert table.isna().mean().between(0.09, 0.11).all()
    surnames = table["surname"].value_counts(normalize=True)
    assert 0.005 < surnames.iloc[0] < 0.02 and len(surnames) > 5000
    pd.testing.assert_frame_equal(*(simulate_records(50, random_seed=1).data for _ in "ab"))


def test_repeats_are_distorted_at_the_stated_rate():
    options = {"duplicates": 0.5, "distortion": 0.4, "missing": 0, "n_sources": 2}
    table, labels = simulate_records(8000, **options, random_seed=0)
    first, second = (table.iloc[np.argsort(labels)[start::2]] for start in (0, 1))
    assert np.all(first["source"].to_numpy() != second["source"].to_numpy())
    for column in ("surname", "birth_date"):
        edits = np.array(list(map(OSA.distance, first[column], second[column])))
        assert np.mean(edits == 1) == pytest.approx(0.3, abs=0.04)
        assert np.mean(edits > 1) == pytest.approx(0.1, abs=0.03)


def test_one_row():
    assert simulate_records(1).labels.tolist() == [0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must"),
        ({"duplicates": 1.5}, "duplicates"),
        ({"n_sources": 1}, "raise n_sources"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_records(**options)


@pytest.mark.parametrize("kind", ["wages", "filings", "organisations", "migrants", "payments"])
def test_every_kind_keeps_the_counts_and_the_sources(kind):
    assert len(simulate_records(1, kind=kind).data) == 1
    table, labels = simulate_records(300, kind=kind, n_sources=2, missing=0, random_seed=0)
    assert len(set(labels)) == 240 and table.notna().all(axis=None)
    assert not table.assign(entity=labels).duplicated(["entity", "source"]).any()


def test_the_kinds_have_what_makes_them_hard():
    def simulate(kind, duplicates=0):
        return simulate_records(2000, kind=kind, duplicates=duplicates, random_seed=0)

    assert simulate("wages").data["address"].value_counts().max() > 25
    assert np.bincount(simulate("filings", 0.8).labels).max() > 200
    assert simulate("organisations").data["name"].is_unique
    assert simulate("migrants").data.groupby("surname")["nationality"].nunique().mean() < 1.02
    assert simulate("payments").data.duplicated(["payer", "amount"]).mean() > 0.15
