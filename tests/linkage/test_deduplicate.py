import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot as plt

import pymc_microcluster as pmc
from pymc_microcluster.linkage import _fitting
from pymc_microcluster.linkage.sampling import _executors
from tests.linkage.runs import QUICK, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")


@pytest.fixture(scope="module")
def register():
    return pmc.datasets.simulate_records(200, random_seed=0)


@pytest.fixture(scope="module")
def result(register):
    return pmc.deduplicate(register.data, **QUICK)


def test_finds_the_people(register, result):
    assert pmc.pairwise_scores(result.labels, register.labels).f1 > 0.95
    low, high = result.n_entities_interval()
    assert 155 <= low <= 160 <= high <= 165
    assert result.n_entities == len(result.summary()) == result.labels.nunique()
    assert result.comparisons["differs"].between(0.02, 0.3).all()
    assert f"{low} to {high}" in repr(result) and "birth_date" in repr(result)
    with pytest.raises(ValueError, match="prob"):
        result.n_entities_interval(95)


def test_pairs_are_shares_of_draws(result):
    draws, pairs = result.idata.posterior["z"].to_numpy().reshape(-1, 200), result.pairs()
    shares = np.triu((draws[:, :, None] == draws[:, None, :]).mean(axis=0), 1)
    assert len(pairs) == np.sum(shares >= 0.01)
    assert np.allclose(pairs["probability"], shares[pairs["left_row"], pairs["right_row"]])
    assert pairs["probability"].is_monotonic_decreasing
    assert pairs["linked"].sum() == sum(size * (size - 1) // 2 for size in result.summary()["size"])


def test_plot(result):
    axes = result.plot()
    assert axes[0].get_xlabel() == "entities" and axes[0].patches
    plt.close("all")


def test_mess_and_empty_rows_change_nothing(register, result):
    messy = register.data.assign(surname=register.data["surname"].str.upper())
    messy = messy.reindex([-1, *range(100), -2, *range(100, 200)]).assign(id=range(202))
    messy = messy.set_axis(["same"] * 202)
    before, found = messy.copy(), pmc.deduplicate(messy, **QUICK)
    pd.testing.assert_frame_equal(messy, before)
    assert found.labels.index.equals(messy.index)
    labels, filled = found.labels.to_numpy(), messy["town"].notna() | messy["surname"].notna()
    assert np.array_equal(pd.factorize(labels[filled])[0], result.labels)
    assert np.bincount(labels)[labels[~filled]].tolist() == [1, 1]
    assert found.n_entities_interval() == tuple(end + 2 for end in result.n_entities_interval())
    assert np.array_equal(found.pairs()["probability"], result.pairs()["probability"])
    assert found.idata.posterior["z"].shape[-1] == 202


def test_one_per_source():
    table, truth = pmc.datasets.simulate_records(150, duplicates=0.4, n_sources=3, random_seed=0)
    # An exact copy within one source is the strongest temptation.
    table, truth = pd.concat([table, table[:5]]), np.r_[truth, 1000:1005]
    found = pmc.deduplicate(table, source="source", one_per_source=True, **QUICK)
    for labels in (found.labels.to_numpy(), *found.idata.posterior["z"].to_numpy()[0]):
        assert not table.assign(entity=labels).duplicated(["entity", "source"]).any()
    assert pmc.pairwise_scores(found.labels, truth).f1 > 0.85


def test_records_link_within_blocks_only(register, result):
    table = register.data
    found = pmc.deduplicate(table, block_on="town", fields=["surname", "birth_date"], **QUICK)
    assert found.comparisons.loc["town", "kind"] != "ignore"
    towns = table["town"].fillna("none").str.lower()
    for labels in (found.labels.to_numpy(), *found.idata.posterior["z"].to_numpy()[0]):
        assert towns.groupby(labels).nunique().max() == 1
    reachable = pd.factorize(towns + register.labels.astype(str))[0]
    assert pmc.pairwise_scores(found.labels, reachable).f1 > 0.9


def test_rows_without_a_block_value_link_among_themselves(register):
    table = pd.concat([register.data[:40].dropna(), register.data[:2]], ignore_index=True)
    table["region"] = ["North", " north"] * (len(table) // 2) + ["North"] * (len(table) % 2)
    table.loc[[0, len(table) - 2, len(table) - 1], "region"] = [None, "", np.nan]
    labels = pmc.deduplicate(table, block_on="region", **QUICK).labels.to_numpy()
    assert table.loc[0, "address"] == table["address"].iloc[-2]
    assert labels[0] == labels[-2] and np.sum(labels == labels[-1]) == 1


def test_a_block_may_be_several_keys_or_values(register):
    table = register.data.assign(decade=register.data["birth_date"].str[:3])
    initial = table["surname"].str[0]
    both = table["decade"].fillna("-") + initial.fillna("-")
    ways = [["decade", initial], ("decade", initial.tolist()), both, both.tolist(), both.to_numpy()]
    for block_on in ways:
        blocks = pmc.encode_records(table, block_on=block_on).blocks
        assert np.array_equal(pd.factorize(blocks)[0], pd.factorize(both)[0])


def test_threads_change_nothing(register, monkeypatch):
    monkeypatch.setattr(_executors, "_SHORT_JOB", -1.0)
    table = register.data
    options = {**QUICK, "draws": 5, "tune": 5, "block_on": "town"}
    assert_same(*(pmc.deduplicate(table, **{**options, "cores": cores}) for cores in (1, 3)))


def test_the_trace_can_be_saved_and_predicted_from(result, tmp_path):
    assert result.idata.posterior["z"].dtype == np.int32
    result.idata.to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    assert loaded.posterior["distortion"].dims == ("chain", "draw", "field")
    few = loaded.posterior.isel(draw=[0])
    predicted = pm.sample_posterior_predictive(few, model=result.model, progressbar=False)
    assert predicted.posterior_predictive["records"].shape == (2, 1, 200, 5)


def test_every_phase_shows_progress(register, capsys):
    pmc.deduplicate(register.data, **{**QUICK, "progressbar": True})
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("values", "records", "91/91", "entities", "convergence"))


def test_a_run_that_cannot_fit_is_refused(register):
    with pytest.raises(MemoryError, match=r"need about 160,000\.0 GB.*Use draws=\d+ or fewer"):
        pmc.deduplicate(register.data, draws=10**12)


def test_a_trace_that_outgrows_the_memory_keeps_its_first_draws(register, monkeypatch):
    whole = pmc.deduplicate(register.data, **QUICK).idata.posterior
    monkeypatch.setattr(_fitting, "available_bytes", lambda: 2 * whole["z"][:, :25].nbytes)
    with pytest.warns(UserWarning, match="only 25 of 60 draws fit in memory"):
        cut = pmc.deduplicate(register.data, **QUICK).idata.posterior
    assert all(np.array_equal(cut[name], whole[name][:, :25]) for name in whole.data_vars)


def test_a_tiny_table_and_its_merged_rows():
    table = pd.DataFrame(
        {
            "name": ["Jon Smith", "John Smith", "john smith", "Mary Jones", "MARY JONES", "Li Wei"],
            "born": pd.to_datetime(["1967-01-03"] * 2 + [None] + ["1980-05-17"] * 2 + [None]),
            "town": pd.Categorical([None, "Leeds", "Leeds", "York", "York", "Bath"]),
            "phone": pd.array([5550101, None, 5550101, None, 7340988, 2216754], "Int64"),
        },
        index=list("abcdef"),
    )
    found = pmc.deduplicate(table, **QUICK)
    assert found.labels.to_dict() == dict(zip("abcdef", [0, 0, 0, 1, 1, 2], strict=True))
    assert {"left": "d", "right": "e"} in found.pairs()[["left", "right"]].to_dict("records")
    expected = table.iloc[[1, 3, 5]].set_axis(pd.RangeIndex(3, name="entity"))
    expected["phone"] = pd.array([5550101, 7340988, 2216754], "Int64")
    pd.testing.assert_frame_equal(found.entities(), expected)
    assert found.comparisons["differs"].tolist() == [1 / 3, 0, 0, 0]


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        ({"name": ["Ann"], "year": [1967]}, [0]),
        ({"name": ["Ann", "ann"], "year": [1967, 1967]}, [0, 0]),
        ({"name": [None, ""], "id": [1, 2]}, [0, 1]),
    ],
    ids=["one record", "equal records", "empty records"],
)
def test_degenerate_tables(columns, labels):
    found = pmc.deduplicate(pd.DataFrame(columns), **QUICK)
    assert found.labels.tolist() == labels
    assert len(found.entities()) == max(labels) + 1
    assert len(found.pairs()) == len(labels) - len(set(labels))


def test_warns_when_max_size_may_bind(register):
    table = register.data.iloc[[0] * 12 + list(range(1, 40))]
    with pytest.warns(UserWarning, match="Raise max_size"):
        assert pmc.deduplicate(table, max_size=8, **QUICK).summary()["size"].max() < 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"one_per_source": True}, "needs source="),
        ({"fields": ["nmae"]}, "'nmae'"),
        ({"records": pd.DataFrame()}, "empty"),
        ({"draws": 0}, "draws"),
        ({"block_on": "twon"}, "block_on names 'twon'"),
        ({"block_on": ["town", "yaer"]}, "block_on names 'yaer'"),
        ({"block_on": []}, "block_on is empty"),
        ({"block_on": np.arange(3)}, "each of the 200 records"),
        ({"block_on": "town", "source": "town", "one_per_source": True}, "nothing could link"),
        ({"client": "localhost"}, "client must be"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"max_size": 1}, "max_size"),
    ],
)
def test_bad_arguments(register, arguments, message):
    with pytest.raises(ValueError, match=message):
        pmc.deduplicate(**{"records": register.data, **arguments})
