import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_microcluster.diagnostics._relabel import relabel

TRUTH = np.arange(12) % 3


def switched(features=2):
    """Draws in which cluster j of the truth has the mean 10 j, under random names."""
    rng = np.random.default_rng(0)
    z = np.where(rng.random((2, 20, 12)) < 0.1, rng.integers(3, size=(2, 20, 12)), TRUTH)
    names = rng.permuted(np.tile(np.arange(3), (2, 20, 1)), axis=-1)
    mu = 10.0 * np.argsort(names)[..., None] + rng.random((2, 20, 3, features))
    return xr.Dataset(
        {
            "z": (("chain", "draw", "item"), np.take_along_axis(names, z, -1).astype(np.int8)),
            "mu": (("chain", "draw", "cluster", "feature"), mu),
            "sigma": (("chain", "draw", "feature"), rng.random((2, 20, features))),
        }
    )


def test_parameters_follow_their_clusters():
    before = switched()
    after = relabel(before, reference=TRUTH)
    assert before.identical(switched()) and after["sigma"].equals(before["sigma"])
    assert (after["mu"] // 10 == xr.DataArray(range(3), dims="cluster")).all()
    assert after["mu"].isel(cluster=after["z"]).equals(before["mu"].isel(cluster=before["z"]))
    assert after["z"].dtype == np.int8
    assert relabel(before)["mu"].std(("chain", "draw")).max() < 1


def test_plain_arrays_keep_their_shape_and_labels():
    aligned = relabel([[5, 5, 9], [9, 9, 5], [7, 7, 5]], reference=[9, 9, 7])
    assert aligned.tolist() == [[9, 9, 7]] * 3


def test_an_ambiguous_axis_must_be_named():
    before = switched(features=3)
    with pytest.raises(ValueError, match="all have length 3"):
        relabel(before)
    by_dim = relabel(before, dim="cluster")
    assert by_dim.identical(relabel(before, parameters=["mu"]))
    assert by_dim["sigma"].equals(before["sigma"]) and by_dim["mu"].std("draw").max() < 1
    with pytest.raises(ValueError, match="other variables"):
        relabel(before, parameters=["nu"])
    with pytest.raises(ValueError, match="do not index 3"):
        relabel(before, dim="cluster", reference=TRUTH + 1)


def test_a_trace_is_copied_and_bounds_pin_their_clusters():
    with pm.Model():
        pm.Data("z_min_size", [0, 0, 1])
        pm.Normal("mu", shape=3)
        pm.Categorical("z", np.ones(3) / 3, shape=12)
        idata = pm.sample_prior_predictive(30, random_seed=0)
    before = idata.prior["z"].to_numpy().copy()
    after = relabel(idata)
    assert type(after) is type(idata) and np.array_equal(idata.prior["z"], before)
    assert np.array_equal(after.prior["z"] == 2, before == 2)
    assert not np.array_equal(after.prior["z"], before)
    assert np.array_equal(
        *(np.take_along_axis(t.prior["mu"].values, t.prior["z"].values, -1) for t in (idata, after))
    )
