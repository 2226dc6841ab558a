"""Draws of what was integrated out: simulation-based calibration, moments and names."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_microcluster as pmc
from tests.calibration import p_value
from tests.diagnostics.test_model_checks import COUNTS, WISHART, X, trace
from tests.enumeration import FALSE_ALARM, assert_mean
from tests.likelihoods.custom.test_collapsed import poisson, with_factorials

N, KEPT, REPEATS = 8, 4, 60


def normal(rng, z):
    sigma = np.sqrt(2 / rng.gamma(3, size=(N, 2)))
    mu = rng.normal(0.5, sigma / np.sqrt(0.2))
    return {"mu": mu, "sigma": sigma}, rng.normal(mu[z], sigma[z])


def mv_normal(rng, z):
    cov = stats.invwishart.rvs(WISHART[2], WISHART[3], N, rng)
    mu = np.array([rng.multivariate_normal(WISHART[0], each / WISHART[1]) for each in cov])
    return {"mu": mu, "cov": cov}, np.array([rng.multivariate_normal(mu[c], cov[c]) for c in z])


def counts(rng, z):
    rate = rng.gamma(2, 1 / 0.4, (N, 2))
    return {"rate": rate}, rng.poisson(rate[z])


def codes(rng, z):
    p = rng.dirichlet([0.3, 0.6, 1], (N, 2))
    return {"p": p}, rng.multinomial(1, p[z]).argmax(axis=-1)


def words(rng, z):
    p = rng.dirichlet([0.3, 0.6, 1], N)
    return {"p": p}, rng.multinomial(5, p[z])


def directions(rng, z):
    mu = stats.vonmises_fisher.rvs([1, 0, 0], 1, N, random_state=rng)
    rows = [stats.vonmises_fisher.rvs(mu[c], 6, random_state=rng)[0] for c in z]
    return {"direction": mu}, np.array(rows)


FAMILIES = {
    normal: (pmc.CollapsedNormal, 0.5, 0.2, 3, 2),
    mv_normal: (pmc.CollapsedMvNormal, *WISHART),
    counts: (pmc.CollapsedPoisson, 2, 0.4),
    codes: (pmc.CollapsedCategorical, [0.3, 0.6, 1]),
    words: (pmc.CollapsedMultinomial, [0.3, 0.6, 1]),
    directions: (pmc.CollapsedVonMisesFisher, 6, [1, 0, 0]),
}


def smallest_p_value(simulate, repeats=REPEATS, seen=lambda x: x):
    """Rank the parameters of item 0's true cluster, and how well they fit its row, among draws."""
    rng, (kind, *args), ranks = np.random.default_rng(0), FAMILIES[simulate], []
    with pm.Model() as model:
        z = pmc.DirichletCategorical("z", N, 3, 1.0)
        kind("y", z, *args, observed=pm.Data("x", simulate(rng, np.arange(N))[1]))
        step = pmc.ReseatingGibbs([z], sweeps=5, pairs="uniform")
    start = model.initial_point()
    for _ in range(repeats):
        z = rng.choice(3, N, p=rng.dirichlet(np.ones(3)))
        truth, x = simulate(rng, z)
        model.set_data("x", seen(x))
        step.set_rng(rng)
        point = start
        idata = trace(z=[(point := step.step(point)[0])["z"] for _ in range(KEPT + 2)][2:])
        drawn = pmc.cluster_parameters(
            idata, "y", reference=np.arange(N) > 0, model=model, random_seed=rng
        ).isel(chain=0, cluster=0)
        values = []
        for name, true in truth.items():
            both = np.concatenate([true[z[:1]], drawn[name]]).reshape(KEPT + 1, -1)
            values += [both[:, 0], both[:, 1], np.linalg.norm(both[:, : x.shape[1]] - x[0], axis=1)]
        ranks.append([np.sum(value[1:] < value[0]) for value in values])
    return min(1, len(values) * min(p_value(column, KEPT) for column in np.transpose(ranks)))


@pytest.mark.parametrize("simulate", FAMILIES)
def test_simulation_based_calibration(simulate):
    assert smallest_p_value(simulate) > FALSE_ALARM


def test_calibration_catches_parameters_drawn_from_other_data():
    assert smallest_p_value(counts, seen=lambda x: x[:, ::-1]) < FALSE_ALARM


def test_moments_given_the_labels():
    z, idata = np.array([3, 3, 1, 1, 3]), trace(unused=np.zeros(1200))
    with pm.Model():
        pmc.CollapsedMvNormal("x", z, *WISHART, observed=X)
        pmc.CollapsedMultinomial("words", z, 1e-3, observed=sparse.csr_array(COUNTS))
        pmc.CollapsedCategorical("codes", z, 0.5, [2, 3], observed=COUNTS[:, 1:] // 2)
        x, p, levels = (
            pmc.cluster_parameters(idata, name, random_seed=0).sel(chain=0, cluster=3)
            for name in ("x", "words", "codes")
        )
    mu, kappa, nu, scale = WISHART
    for row in X[z == 3]:
        scale = scale + kappa / (kappa + 1) * np.outer(row - mu, row - mu)
        mu, kappa, nu = (kappa * mu + row) / (kappa + 1), kappa + 1, nu + 1
    gaps = x["mu"].to_numpy() - mu
    assert_mean(gaps, [0, 0])
    assert_mean(x["cov"], scale / (nu - 3))
    assert_mean(gaps[:, :, None] * gaps[:, None], scale / (nu - 3) / kappa)
    assert_mean(p["p"], np.array([1.001, 4.001, 3.001]) / 8.003)
    assert_mean(levels["p"], [[1.5 / 4, 2.5 / 4, 0], [2.5 / 4.5, 1.5 / 4.5, 0.5 / 4.5]])


def test_a_cluster_follows_its_items_whatever_the_labels():
    draws = [[0, 0, 0, 1, 1], [4, 4, 2, 2, 2], [1, 1, 1, 1, 1]]
    with pm.Model():
        pmc.Collapsed("y", pmc.CRP("z", 5, 1.0), with_factorials(COUNTS[:, 0]), poisson, 1, 1)
        found = pmc.cluster_parameters(trace(z=draws), "y", reference=[*"bbbaa"]).sel(chain=0)
    assert found["size"].sel(cluster=["a", "b"]).values.tolist() == [[2, 3], [3, 2], [5, 5]]
    assert found["totals"].sel(cluster="b", statistic=0).values.tolist() == [5, 1, 8]


def test_arviz_and_the_plot_take_the_models_names():
    x = np.random.default_rng(0).normal(size=(30, 2)) + np.repeat([[0, 0], [9, 9]], 15, axis=0)
    with pm.Model(coords={"row": range(30), "side": ["left", "right"]}):
        z = pmc.CRP("z", 30, 0.1)
        pmc.CollapsedMvNormal("x", z, 4, 0.02, 9, 6, observed=x, dims=("row", "side"))
        pmc.CollapsedNormal("y", z, 4, 0.02, 5, 4, observed=x[:, 0])
        idata = pm.sample(
            40, tune=10, chains=2, cores=1, random_seed=0, compute_convergence_checks=False
        )
        table = az.summary(pmc.cluster_parameters(idata, "x"), var_names=["mu", "cov"])
        assert pmc.cluster_parameters(idata, "y")["mu"].dims == ("chain", "draw", "cluster")
    assert len(table) == 12 and table.index[1].endswith("right]")
    ax = pmc.plot_clusters(idata, "x")
    assert (ax.get_xlabel(), len(ax.get_legend().get_texts())) == ("left", 2)
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == sorted(x[:, 1])
    with pytest.raises(ValueError, match="Name one as points"):
        pmc.plot_clusters(idata)
