import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace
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


def test_both_axes_of_a_block_matrix_follow_the_labels():
    before = switched()
    truth = (before["mu"].to_numpy()[..., 0] // 10).astype(int)
    blocks = np.arange(9.0).reshape(3, 3)
    before["B"] = (
        ("chain", "draw", "B_dim_0", "B_dim_1"),
        blocks[truth[..., None], truth[..., None, :]],
    )
    for parameters in (None, ["B"], {"B": (0, 1)}, {"B": ["B_dim_0", "B_dim_1"]}):
        assert (relabel(before, reference=TRUTH, parameters=parameters)["B"] == blocks).all()

    # Draws that never switch cannot show how to read the matrix.
    still = relabel(before, reference=TRUTH)
    with pytest.raises(ValueError, match="which axes of B"):
        relabel(still.drop_vars("mu"), reference=2 - TRUTH)
    with pytest.raises(ValueError, match="which axes of B"):
        relabel(still.assign(B=still["B"] + 20 * np.eye(3)), reference=2 - TRUTH, parameters=["B"])
    assert (relabel(still, reference=2 - TRUTH, parameters={"B": 1})["B"] == blocks[:, ::-1]).all()
    with pytest.raises(ValueError, match="gives B the axes 2"):
        relabel(still, parameters={"B": 2})


def test_items_are_told_from_clusters_when_they_are_as_many():
    rng = np.random.default_rng(0)
    names = rng.permuted(np.tile(np.arange(12), (2, 30, 1)), axis=-1)
    z, mu = names[..., TRUTH], rng.normal(0, 10, names.shape)
    np.put_along_axis(mu, names[..., :3], rng.normal([-9, 0, 9], 0.3, (2, 30, 3)), axis=-1)
    values = {"z": z, "mu": mu, "fitted": np.take_along_axis(mu, z, -1)}
    before = xr.Dataset({k: (("chain", "draw", f"{k}_dim_0"), v) for k, v in values.items()})
    after = relabel(before)
    assert after["fitted"].equals(before["fitted"]) and after["z"].std("draw").max() == 0
    assert np.array_equal(
        np.take_along_axis(after["mu"].values, after["z"].values, -1), values["fitted"]
    )
    before["noise"] = (("chain", "draw", "noise_dim_0"), rng.normal(size=z.shape))
    with pytest.warns(UserWarning, match="which axes of noise"):
        assert relabel(before)["mu"].equals(after["mu"])
    assert relabel(before, parameters=["mu"])["noise"].equals(before["noise"])


def sized(name):
    return pmc.SizeConstrainedCategorical(name, 12, 3, min_size=4, max_size=4)


def shared():
    mu = pm.Normal("mu", shape=3)
    return [mu[sized("z")], mu[sized("other")]]


def separate():
    return [pm.Normal(f"mu_{name}", shape=3)[sized(name)] for name in ("z", "other")]


def blocks():
    z = sized("z")
    return [pm.Normal("B", shape=(3, 3))[z[:, None], z]]


def transposed_beside_features():
    return [pm.Normal("mu", shape=(3, 3))[:, sized("z")].T + pm.Normal("shift", shape=3)]


def hierarchical():
    z = pm.Categorical("z", pm.Dirichlet("w", [1.0, 2.0, 3.0]), shape=12)
    mu = pm.Deterministic("mu", pm.Normal("raw", pm.Normal("m", [0, 1, 2])) * pm.HalfNormal("s"))
    pm.Deterministic("gap", mu[0] - mu[1])
    return [pm.Normal("theta", mu[z]) + pm.Bernoulli("outlier", 0.5, shape=12)]


def many_labels():
    return [pm.Normal("mu", shape=12)[pmc.CRP("z", 12, 1.0)] + pm.Normal("noise", shape=12)]


def own_variables(names=("a", "b", "c")):
    return [pm.math.stack([pm.Normal(name) for name in names])[sized("z")]]


def fit(build):
    """Return a model, and draws from its prior that hold each item's mean."""
    with pm.Model() as model:
        for at, mean in enumerate(build()):
            data = np.zeros(mean.eval().shape)
            pm.Normal(f"y{at}", pm.Deterministic(f"mean{at}", mean), observed=data)
        return model, pm.sample_prior_predictive(8, random_seed=0)


@pytest.mark.parametrize(
    ("build", "moved"),
    [
        (shared, {"mu", "other"}),
        (separate, {"mu_z"}),
        (blocks, {"B"}),
        (transposed_beside_features, {"mu"}),
        (hierarchical, {"w", "raw", "m", "mu", "gap"}),
        (many_labels, {"mu"}),
    ],
)
def test_the_model_shows_what_to_permute(build, moved):
    model, before = fit(build)
    after = relabel(before, var_name="z", model=model).prior
    changed = {name for name in after.data_vars if not after[name].equals(before.prior[name])}
    # The means are computed again from the permuted variables, and are not among these.
    assert changed == {"z", *moved}
    if "gap" in moved:
        np.testing.assert_allclose(after["gap"], after["mu"][..., 0] - after["mu"][..., 1])


def test_what_would_change_a_likelihood_is_refused():
    model, idata = fit(own_variables)
    with model, pytest.raises(ValueError, match="change the logp of y0"):
        relabel(idata)
    with model:
        alone = relabel(idata, parameters=[]).prior["z"]
    assert alone.equals(relabel(idata.prior["z"]))
    model, idata = fit(blocks)
    with pytest.raises(ValueError, match="change the logp of y0"):
        relabel(idata, parameters={"B": 0}, model=model)


def test_a_model_that_the_draws_do_not_fit():
    other, idata = fit(own_variables)[0], fit(blocks)[1]
    with pytest.raises(ValueError, match="lacks the model's variables"):
        relabel(idata, model=other)
    with other:
        assert relabel(switched()).identical(relabel(switched(), parameters=["mu"]))


def test_a_second_vector_of_labels_without_the_model():
    before = switched().assign(other=lambda x: x["z"].roll(item=1))
    after = relabel(before, var_name="z")
    assert (
        after["mu"].isel(cluster=after["other"]).equals(before["mu"].isel(cluster=before["other"]))
    )
    with pytest.raises(ValueError, match="other may hold labels too"):
        relabel(after, var_name="z", reference=2 - TRUTH)
    # These labels do not switch with mu, so they do not index it.
    before["other"] = after["other"]
    assert relabel(before, var_name="z")["other"].equals(before["other"])


@pytest.mark.parametrize("names", [("low", "middle", "high"), ("mu0", "mu1", "mu2")])
def test_variables_of_single_clusters_without_the_model(names):
    draws = switched() if "low" in names else relabel(switched(), reference=2 - TRUTH)
    own = {name: draws["mu"].isel(cluster=at) for at, name in enumerate(names)}
    with pytest.raises(ValueError, match="seems to belong to one cluster"):
        relabel(draws.drop_vars("mu").assign(own), reference=TRUTH)


def test_variables_at_the_clusters_centres_without_the_model():
    def trace(values):
        posterior = {name: np.full((1, 5), x) for name, x in zip("abc", values, strict=True)}
        posterior["z"] = np.tile(TRUTH, (1, 5, 1))
        return make_trace({"posterior": posterior, "observed_data": {"y": 4.0 * TRUTH}}, {}, {})

    with pytest.raises(ValueError, match="seems to belong to one cluster"):
        relabel(trace([4.1, 0.2, 7.9]), reference=2 - TRUTH)
    assert (relabel(trace([4.1, 1.0, 2.0]), reference=2 - TRUTH).posterior["z"] == 2 - TRUTH).all()


@pytest.mark.parametrize("axis", [0, 1])
def test_the_data_tell_clusters_from_as_many_features(axis):
    means = np.array([[0.0, 1, 5], [7, 2, 0], [3, 9, 4]])
    mu = np.tile(np.moveaxis(means, 0, axis), (1, 5, 1, 1))
    posterior = {"z": np.tile(TRUTH, (1, 5, 1)), "mu": mu}
    idata = make_trace({"posterior": posterior, "observed_data": {"y": means[TRUTH]}}, {}, {})
    after = relabel(idata, reference=2 - TRUTH, parameters=["mu"])
    assert (after.posterior["mu"] == np.flip(mu, 2 + axis)).all()


MEANS, OTHER = np.array([0.0, 5, 10]), np.arange(12) // 4


def steady(observed, **variables):
    """A trace that never switches, so that its draws show nothing."""
    posterior = {name: np.broadcast_to(x, (1, 5, *np.shape(x))) for name, x in variables.items()}
    groups = {"posterior": posterior | {"z": np.tile(TRUTH, (1, 5, 1))}, "observed_data": observed}
    return make_trace(groups, {}, {})


def swapped(idata, **arguments):
    return relabel(idata, var_name="z", reference=2 - TRUTH, **arguments).posterior


@pytest.mark.filterwarnings("error")
def test_the_data_show_which_parameters_other_labels_index():
    variables = {"mu": MEANS, "nu": np.array([9.0, 1, 20]), "other": OTHER}
    own, common = (
        steady({"y": MEANS[TRUTH], "y2": variables[name][OTHER]}, **variables)
        for name in ("nu", "mu")
    )
    after = swapped(own, parameters=["mu"])
    assert (after["mu"] == MEANS[::-1]).all() and (after["other"] == OTHER).all()
    with pytest.raises(ValueError, match="other may hold labels too"):
        swapped(common, parameters=["mu"])


@pytest.mark.parametrize(
    ("variables", "doubt"),
    [
        ({"grade": OTHER}, "grade was left as it is"),
        ({"beta0": 1.0, "beta1": 2.0, "beta2": 0.5}, "seems to belong to one cluster"),
    ],
)
def test_variables_that_only_resemble_those_of_clusters_are_left_alone(variables, doubt):
    with pytest.warns(UserWarning, match=doubt) as caught:
        after = swapped(steady({"y": MEANS[TRUTH]}, mu=MEANS, **variables))
    assert caught[0].filename == __file__ and (after["mu"] == MEANS[::-1]).all()
    assert all((after[name] == value).all() for name, value in variables.items())


def test_a_listed_square_matrix_has_clusters_in_its_rows_unless_the_data_are_pairs():
    matrix = np.arange(9.0).reshape(3, 3)
    with pytest.warns(UserWarning, match="axis 0 of B was permuted") as caught:
        after = swapped(steady({"y": MEANS[TRUTH]}, B=matrix), parameters=["B"])
    assert caught[0].filename == __file__ and (after["B"] == matrix[::-1]).all()
    for pairs in (np.ones((12, 12)), np.ones(66)):
        with pytest.raises(ValueError, match="which axes of B"):
            swapped(steady({"y": pairs}, B=matrix), parameters=["B"])


@pytest.mark.parametrize("with_model", [False, True])
@pytest.mark.parametrize("baseline", [False, True])
def test_slopes_follow_the_labels_or_are_refused(baseline, with_model):
    def build():
        slopes = pm.Normal("slopes", shape=3 - baseline) * pm.HalfNormal("scale")
        slopes = pm.math.concatenate([np.zeros(int(baseline)), slopes])
        logits = np.linspace(-1, 1, 12)[:, None] * slopes
        z = pmc.SizeConstrainedCategorical("z", 12, 3, max_size=3, logit_p=logits, strata=OTHER)
        return [pm.Normal("mu", shape=3)[z]]

    model, before = fit(build)
    if baseline:
        with pytest.raises(ValueError, match="no longer match the labels"):
            relabel(before, model=model if with_model else None)
        return
    after = relabel(before, model=model if with_model else None).prior
    assert not after["z"].equals(before.prior["z"])
    old, new = (
        np.take_along_axis(t["slopes"].values, t["z"].values, -1) for t in (before.prior, after)
    )
    assert np.array_equal(old, new)


def test_weights_from_a_broken_stick_follow_the_labels():
    def build():
        a, b = pm.Beta("pieces", 1, 1, shape=2)
        w = pm.Deterministic("w", pm.math.stack([a, (1 - a) * b, (1 - a) * (1 - b)]))
        return [pm.Normal("mu", shape=3)[pm.Categorical("z", w, shape=12)]]

    model, before = fit(build)
    with model, pytest.warns(UserWarning, match="pieces.* still refer to the old labels"):
        after = relabel(before).prior
    old, new = (np.take_along_axis(t["w"].values, t["z"].values, -1) for t in (before.prior, after))
    assert np.array_equal(old, new) and not after["w"].equals(before.prior["w"])
