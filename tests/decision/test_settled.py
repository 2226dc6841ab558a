"""A compact trace must answer every question as the array that it stands for does."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_microcluster as pmc
from pymc_microcluster.decision._settled import settled_labels
from pymc_microcluster.linkage.sampling import _trace

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")


@pytest.fixture(scope="module")
def results():
    table = pmc.datasets.simulate_records(400, distortion=0.35, random_seed=0).data
    # Rows with only a first name and a town are in doubt, however well the rest is linked.
    table.loc[table.index[:60], table.columns[1:].drop("town")] = None
    options = {"draws": 30, "tune": 20, "cores": 1, "random_seed": 0, "progressbar": False}
    options["block_on"] = table["town"].str.len() > 7
    with pytest.MonkeyPatch.context() as patch:
        dense = pmc.deduplicate(table, **options)
        patch.setattr(_trace, "_MANY_LABELS", 0)
        return dense, pmc.deduplicate(table, **options)


@pytest.fixture
def labels(results):
    return [copy.deepcopy(result.idata.posterior["z"]) for result in results]


def test_the_result_is_the_same_and_its_trace_stays_compact(results):
    dense, compact = results
    pd.testing.assert_series_equal(dense.labels, compact.labels)
    pd.testing.assert_series_equal(dense.confidence, compact.confidence)
    pd.testing.assert_frame_equal(dense.convergence.table, compact.convergence.table)
    pd.testing.assert_frame_equal(dense.pairs(), compact.pairs())
    assert dense.expected_loss == pytest.approx(compact.expected_loss) and dense.expected_loss > 0
    for options in ({}, {"max_size": 2}, {"apart": [[0, 1]]}):
        one, other = (pmc.bayes_action(result, **options) for result in results)
        assert one.expected_loss == pytest.approx(other.expected_loss)
    assert settled_labels(dense.idata.posterior["z"]) is None
    assert 10 < len(settled_labels(compact.idata.posterior["z"]).doubtful) <= 200


@pytest.mark.parametrize(
    "key",
    [
        {},
        {"chain": 1, "draw": -1},
        {"z_dim_0": 7},
        {"z_dim_0": slice(None, None, -3), "draw": slice(2, 9)},
        {"chain": [1, 0], "draw": [5, 3, 3], "z_dim_0": np.arange(400)[::-1]},
        {"chain": 0, "draw": [1, 2], "z_dim_0": [399, 0]},
        {"draw": xr.DataArray([1, 2], dims="k"), "z_dim_0": xr.DataArray([9, 0], dims="k")},
    ],
)
def test_any_part_can_be_read(labels, key):
    xr.testing.assert_identical(*(z.isel(key) for z in labels))


def test_a_trace_that_is_cut_or_changed_is_no_longer_taken_for_the_whole(labels):
    z = labels[1]
    assert settled_labels(z) and not settled_labels(z[:, ::-1]) and not settled_labels(z.T)
    z[0, 0, :] = 0
    assert pmc.partition_stats(z)["n_clusters"][0, 0] == 1


def test_it_is_saved_and_pickled_compactly(results, labels, tmp_path):
    results[1].save(tmp_path / "result.npz")
    loaded = pmc.load(tmp_path / "result.npz").idata.posterior["z"]
    for z in (loaded, pickle.loads(pickle.dumps(labels[1]))):
        assert settled_labels(z)
        xr.testing.assert_equal(z, labels[0])
