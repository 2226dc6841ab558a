"""A user's own likelihood: its logp, its gradient, its tape and its posterior."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from tests.enumeration import all_partitions, assert_frequencies, canonical
from tests.likelihoods.dense import oracle
from tests.priors.oracle import crp

X = np.column_stack([np.ones(6), [-1.0, 0.2, 1.5, -0.4, 0.9, 2.0]])
Y = np.array([-1.2, 0.1, 1.9, 1.0, -0.5, -1.8])
COUNTS = np.array([0, 1, 4, 2, 0, 5])
PRODUCTS = np.column_stack([X, Y])[:, :, None] * np.column_stack([X, Y])[:, None]


def regression(count, totals, sigma, tau):
    products = totals.reshape((3, 3)) / sigma**2
    precision, pull = products[:2, :2] + np.eye(2) / tau**2, products[:2, 2]
    fit = pull @ pt.linalg.solve(precision, pull) - products[2, 2]
    volume = pt.linalg.slogdet(precision)[1] + 4 * pt.log(tau)
    return 0.5 * (fit - volume - count * pt.log(2 * np.pi * sigma**2))


def exact_regression(z, sigma=0.6, tau=1.5):
    covariance = (z[:, None] == z) * (X @ X.T) * tau**2 + np.eye(6) * sigma**2
    return stats.multivariate_normal.logpdf(Y, cov=covariance)


def poisson(count, totals, alpha, beta):
    prior = alpha * pt.log(beta) - pt.gammaln(alpha)
    shape = alpha + totals[0]
    return prior + pt.gammaln(shape) - shape * pt.log(beta + count) - totals[1]


def with_factorials(counts):
    return np.column_stack([counts, special.gammaln(counts + 1)])


def test_logp_and_gradient():
    z, sigma, tau = np.array([7, 7, -2, 7, 3, -2]), pt.dscalar(), pt.dscalar()
    rows = PRODUCTS.reshape(6, 9)
    logp = pm.logp(pmc.Collapsed.dist(z, rows, regression, sigma, tau), rows)
    found = pytensor.function([sigma, tau], [logp, *pt.grad(logp, [sigma, tau])])(0.6, 1.5)
    at = np.array([0.6, 1.5])
    slopes = [
        (exact_regression(z, *(h + at)) - exact_regression(z, *(at - h))) / 2e-6
        for h in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(found, [exact_regression(z), *slopes], rtol=1e-6)


@pytest.mark.parametrize("step", [pmc.ReseatingGibbs, pmc.Chaperones])
def test_posterior_matches_enumeration(step):
    with pm.Model() as model:
        z = pmc.CRP("z", 6, 0.8)
        pmc.Collapsed("y", z, PRODUCTS.reshape(6, 9), regression, pm.HalfNormal("sigma"), 1.5)
        pmc.Collapsed("counts", z, with_factorials(COUNTS), poisson, 1.5, 0.7)
        step = cloudpickle.loads(cloudpickle.dumps(step([z])))
    step.set_rng(np.random.default_rng(0))
    step.stop_tuning()
    point, states = step.step(model.initial_point())[0], all_partitions(6)
    point["sigma_log__"] = np.log(np.array(0.6))
    draws = [(point := step.step(point)[0])["z"] for _ in range(1600)]
    counts = oracle.by_cluster(oracle.poisson, COUNTS, [(1.5, 0.7)])
    exact = [np.log(crp(np.bincount(z), 0.8, 0)) + exact_regression(z) + counts(z) for z in states]
    assert_frequencies(canonical(draws), states, exact)


def test_it_samples_as_the_built_in_poisson_does_among_many_clusters():
    """More clusters than the tape takes at once, and counts from zero to a million."""
    counts, chains = np.random.default_rng(0).poisson(np.geomspace(0.1, 1e6, 200)), []
    for is_custom in (True, False):
        with pm.Model() as model:
            z = pmc.CRP("z", 200, 30.0)
            if is_custom:
                pmc.Collapsed("y", z, with_factorials(counts), poisson, 0.2, 1e-5)
            else:
                pmc.CollapsedPoisson("y", z, 0.2, 1e-5, observed=counts)
            step = pmc.ReseatingGibbs([z], pairs="uniform")
        step.set_rng(np.random.default_rng(0))
        point = model.initial_point()
        chains.append([(point := step.step(point)[0])["z"] for _ in range(5)])
    assert len(np.unique(chains[0][-1])) > 64
    np.testing.assert_array_equal(*chains)


def matrix(t):
    return pt.outer(t, t) + pt.diag(t**2 + 1)


FORMULAS = {
    "arithmetic": lambda t, p: (t / p - p**t + abs(t) ** 1.5 - 1 / t + pt.sign(t) * t**2).sum(),
    "logs": lambda t, p: pt.log1p(t**2).prod() + pt.expm1(t[0]) + pt.log(1e-200 * t[1] ** 2),
    "gamma": lambda t, p: (pt.gammaln(t) + pt.gammaln(t**2 + p) + pt.gammaln(1e40 * t**2) / 1e42)[
        0
    ],
    "sigmoids": lambda t, p: (pt.sigmoid(t) + pt.softplus(900 * t) + pt.erf(t) + pt.erfc(t)).mean(),
    "stable": lambda t, p: pt.logsumexp(2000 * t) + pt.logaddexp(-900 + t[0], -900 - t[1]),
    "switch": lambda t, p: pt.switch((t > 0) & (t <= p) | ~(t >= -1), pt.sqrt(t**2), t).sum(),
    "guarded": lambda t, p: pt.switch(t > 0, pt.log(t), 0).sum() + pt.neq(t[0], 0) + pt.eq(t, 1)[0],
    "extremes": lambda t, p: t.max() - t.min() + pt.clip(t, -0.3, p).sum() + pt.minimum(t, p)[1],
    "rounding": lambda t, p: (pt.floor(3 * t) + (3 * t).astype("int64")).sum(),
    "indexing": lambda t, p: t[[0, 0, 2]] @ pt.ones(3)[1:].set(t[: p.size - 1])[0].inc(t[2]),
    "joining": lambda t, p: pt.concatenate([t, p]).cumsum()[4] + pt.stack([t[0], p[1], 2.0]).prod(),
    "shapes": lambda t, p: (pt.tile(t, (2, 1)).T * pt.ones_like(t)[:, None]).sum(0)[1] / t.size,
    "inverse": lambda t, p: p @ pt.linalg.inv(matrix(t)) @ t + pt.linalg.det(matrix(t)),
    "solve": lambda t, p: pt.trace(pt.linalg.solve(matrix(t), pt.outer(p, t), assume_a="pos")),
    "cholesky": lambda t, p: pt.linalg.solve_triangular(
        pt.linalg.cholesky(matrix(t)), p, lower=True
    ).sum(),
    "shared part": lambda t, p: t @ pt.sort(pt.cos(p)) + pt.linalg.eigh(matrix(p))[0][0] * t[0],
    "logp": lambda t, p: pm.logp(pm.Normal.dist(p, pt.exp(t[0])), t).sum(),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_tape_agrees_with_pytensor(name):
    rows, values = np.random.default_rng(0).normal(size=(40, 3)), np.array([0.5, 2.0, 1.2])
    t, p = pt.tensor(shape=(3,)), pt.tensor(shape=(3,))
    rv = pmc.Collapsed.dist(np.arange(40), rows, lambda _, *args: FORMULAS[name](*args), p)
    vector = pytensor.function([p], rv.owner.inputs[-1], on_unused_input="ignore")(values)
    mode = pytensor.compile.mode.Mode("py", "stabilize")
    exact = pytensor.function([t, p], FORMULAS[name](t, p), mode, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        expected = [exact(row, values) for row in rows]
    np.testing.assert_allclose(rv.owner.op.log_alone(rows, vector), expected, rtol=1e-10)


def test_a_function_may_close_over_the_models_variables():
    with pm.Model() as model:
        beta = pm.Exponential("beta", 1)
        rate = pm.Data("alpha", 1.5)
        y = pmc.Collapsed(
            "y", COUNTS % 2, with_factorials(COUNTS), lambda *x: poisson(*x, rate, beta)
        )
        pm.set_data({"alpha": 2.0})
    exact = oracle.by_cluster(oracle.poisson, COUNTS, [(2.0, 0.7)])(COUNTS % 2)
    assert model.compile_logp(y)({"beta_log__": np.log(0.7)}) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda n, t: t, ValueError, "one number"),
        (lambda n, t: pt.ones(()), ValueError, "must depend on count or totals"),
        (lambda n, t: pt.sort(t)[0], NotImplementedError, "applies Sort"),
        (lambda n, t: pt.cos(n), NotImplementedError, "applies Cos"),
        (lambda n, t: t[t.argmax()], NotImplementedError, "cannot run"),
        (lambda n, t: pt.log(t[0]), ValueError, "-inf for row 0"),
        (lambda n, t: pt.gammaln(t[0] + 3), ValueError, "normalising constant"),
    ],
)
def test_bad_functions(function, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        z = pmc.CRP("z", 6, 1.0)
        pmc.Collapsed("y", z, with_factorials(COUNTS), function)
        pmc.ReseatingGibbs([z])


def test_it_cannot_simulate_data():
    with pm.Model():
        pmc.Collapsed("y", pmc.CRP("z", 6, 1.0), with_factorials(COUNTS), poisson, 1, 1)
        assert pm.sample_prior_predictive(2, var_names=["z"]).prior["z"].shape == (1, 2, 6)
        with pytest.raises(NotImplementedError, match="cannot simulate"):
            pm.sample_prior_predictive(2)
