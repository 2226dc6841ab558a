import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from tests.enumeration import all_assignments, assert_frequencies
from tests.size_oracle import log_prior

N, K = 6, 3
STATES = all_assignments(N, K)
SITES = np.array(list("babbab"))
LOWER, UPPER = np.array([[0, 0, 1], [1, 1, 0]]), np.array([[1, 1, 2], [2, 2, 2]])
BOUNDS = {"min_size": LOWER, "max_size": UPPER, "strata": SITES}
Y, P = np.array([0, 1, 2, 6, 3, 4]), np.random.default_rng(0).random((N, K)) + 0.1
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0, "chains": 1}


def stratified(lower=LOWER, upper=UPPER, p=(1, 1, 1), size_log_weights=None):
    total, p = 0.0, np.broadcast_to(p, (N, K))
    for site, low, high in zip("ab", lower, upper, strict=True):
        own = site == SITES
        weights = None if size_log_weights is None else size_log_weights[..., : own.sum() + 1]
        total = total + log_prior(STATES[:, own], K, low, high, p[own], weights)
    return special.log_softmax(total)


def collapsed_poisson(states, y=Y):
    members = states == np.arange(K)[:, None, None]
    shape, rate = 2 + members @ y, 1 + members.sum(axis=2)
    return (special.gammaln(shape) - shape * np.log(rate)).sum(axis=0) - special.gammaln(
        y + 1
    ).sum()


@pytest.mark.parametrize(
    "given", [{"p": P[0], "size_log_weights": np.sin(np.arange(21.0)).reshape(K, -1)}, {"p": P}]
)
def test_logp_and_draws_match_enumeration(given):
    exact, graphs = stratified(**given), {key: pt.as_tensor(x).type() for key, x in given.items()}
    logp = pm.logp(pmc.SizeConstrainedCategorical.dist(N, K, **BOUNDS, **graphs), STATES)
    np.testing.assert_allclose(logp.eval({graphs[key]: given[key] for key in given}), exact)
    many = pmc.SizeConstrainedCategorical.dist(N, K, **BOUNDS, **given, size=1600)
    assert_frequencies(pm.draw(many, random_seed=0), STATES, exact)


@pytest.mark.parametrize("p", [P[0], P])
def test_gradients_match_finite_differences(p):
    def logp(p):
        return pm.logp(pmc.SizeConstrainedCategorical.dist(N, K, p=p, **BOUNDS), [0, 2, 1, 1, 0, 2])

    pytensor.gradient.verify_grad(logp, [p], rng=np.random.default_rng(0))


@pytest.mark.parametrize("step", [pmc.JointAssignment, pmc.ReseatingGibbs])
@pytest.mark.parametrize("extra", ["nothing", "links", "potential"])
def test_steps_match_enumeration(step, extra):
    exact = stratified(p=P)
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", N, K, p=P, **BOUNDS)
        if step is pmc.ReseatingGibbs:
            pmc.CollapsedPoisson("y", z, 2.0, 1.0, observed=Y)
            exact = exact + collapsed_poisson(STATES)
        else:
            pm.Poisson("y", 2.0 + z, observed=Y)
            exact = exact + stats.poisson.logpmf(Y, 2 + STATES).sum(axis=1)
        if extra == "links":
            pmc.KnownLinks("links", z, together=[[0, 2]], apart=[[1, 4]])
            exact[(STATES[:, 0] != STATES[:, 2]) | (STATES[:, 1] == STATES[:, 4])] = -np.inf
        if extra == "potential":
            pm.Potential("pair", 1.5 * pt.eq(z[0], z[1]))
            exact = exact + 1.5 * (STATES[:, 0] == STATES[:, 1])
        idata = pm.sample(1200, tune=30, step=step([z]), **QUIET)
    assert_frequencies(idata.posterior["z"].values[0], STATES, exact)
    for loss in ("vi", "binder", "misclassification"):
        labels = pmc.bayes_action(idata, loss=loss).labels
        assert exact[(labels == STATES).all(axis=1)] > -np.inf


def test_the_trace_and_the_action_follow_set_data():
    with pm.Model() as model:
        places = pm.Data("places", UPPER)
        z = pmc.SizeConstrainedCategorical("z", N, K, max_size=places - 0, strata=SITES)
        pmc.CollapsedPoisson("y", z, 2.0, 1.0, observed=Y)
        pm.set_data({"places": (upper := np.array([[2, 0, 1], [1, 3, 1]]))})
        idata = pm.sample(1600, tune=30, **QUIET)
    exact = stratified(0 * LOWER, upper) + collapsed_poisson(STATES)
    assert_frequencies(idata.posterior["z"].values[0], STATES, exact)
    np.testing.assert_array_equal(idata.constant_data["z_max_in_strata"], upper)
    np.testing.assert_array_equal(idata.constant_data["z_max_size"], [3, 3, 2])
    np.testing.assert_array_equal(pmc.relabel(idata).posterior["z"], idata.posterior["z"])
    draws, legal = idata.posterior["z"].values[0], STATES[exact > -np.inf]
    together = (draws[:, :, None] == draws[:, None]).mean(axis=0)
    binder = abs((legal[:, :, None] == legal[:, None]) - together).mean(axis=(1, 2))
    action = pmc.bayes_action(idata, loss="binder")
    assert binder[(legal == action.labels).all(axis=1)] == pytest.approx([binder.min()])
    model.set_data("places", 0 * upper)
    with pytest.raises(ValueError, match="In stratum a: 3 groups of at most 0"):
        model.initial_point()


def test_leaving_an_item_out_sums_over_its_own_stratum():
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", N, K, **BOUNDS)
        pmc.CollapsedPoisson("y", z, 2.0, 1.0, observed=Y)
        idata = pm.sample(3, tune=0, **QUIET)
        found = pmc.compute_loo_log_likelihood(idata).log_likelihood["y"].values[0, -1]
    labels, prior, joint = (
        idata.posterior["z"].values[0, -1],
        stratified(),
        collapsed_poisson(STATES),
    )
    for item, others in enumerate(~np.eye(N, dtype=bool)):
        near = (labels == STATES)[:, others].all(axis=1)
        without = collapsed_poisson(STATES[near][:1, others], Y[others])
        exact = special.logsumexp(special.log_softmax(prior[near]) + joint[near]) - without
        assert [found[item]] == pytest.approx(exact)


def test_pandas_bounds_go_by_their_index():
    upper = pd.DataFrame(UPPER, index=["a", "b"])[::-1]
    for given, exact in ((upper, UPPER), (pd.Series({"b": 3, "a": 1}), [1, 3])):
        dist = pmc.SizeConstrainedCategorical.dist(N, K, max_size=given, strata=SITES)
        np.testing.assert_allclose(pm.logp(dist, STATES).eval(), stratified([0, 0], exact))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strata": [0, 1]}, "one code for each of the 6 items"),
        ({"strata": [0, 1, None, 0, 1, 0]}, "missing for item 2"),
        ({"strata": pt.lvector()}, "constant array"),
        ({"max_size": [2, 2]}, "2 strata and 3 clusters"),
        ({"max_size": 1}, "In stratum b: 3 groups of at most 1 hold 3 items"),
        ({"max_size": pd.DataFrame(UPPER, index=["a", "c"])}, "lacks stratum b"),
        ({"max_size": pm.Poisson.dist(5)}, "constants or pm.Data"),
        ({"item_weights": np.arange(N)}, "cannot be combined"),
        ({"initval": [0, 0, 1, 1, 1, 2]}, "cluster 2 of stratum a has 0 items"),
        ({"observed": [None, 0, None, None, 0, None]}, "2 items in cluster 0 of stratum a"),
    ],
)
def test_bad_strata(arguments, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        pmc.SizeConstrainedCategorical("z", N, K, **BOUNDS | arguments)


def test_what_cannot_keep_to_strata_is_refused():
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", N, K, **BOUNDS)
        for step in (pmc.Chaperones, pmc.LSHMetropolis):
            with pytest.raises(ValueError, match="within strata"):
                step([z])
        pmc.KnownLinks("links", z, apart=[[0, 1]])
        with pytest.raises(ValueError, match="Items 0 and 1 are linked"):
            pm.sample(**QUIET)
