import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from pymc_microcluster.priors.kernels._item_normaliser import ItemNormaliser
from tests.calibration import Covariate, p_value, ranks
from tests.enumeration import FALSE_ALARM, all_assignments, assert_frequencies, assert_mean
from tests.size_oracle import log_prior

N, K = 6, 3
STATES = all_assignments(N, K)
LOGITS = np.random.default_rng(0).normal(size=(N, K))
MASKED = np.where(np.arange(N * K).reshape(N, K) % 4 > 0, LOGITS, -np.inf)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0, "chains": 1}
CASES = {
    "free": (LOGITS, {}),
    "exact": (LOGITS, {"min_size": 2, "max_size": 2}),
    "one_bounded": (MASKED, {"max_size": [6, 1, 6]}),
    "forbidden": (MASKED, {"min_size": 1, "max_size": 3}),
    "closed": (LOGITS, {"max_size": [4, 0, 4], "size_log_weights": np.arange(1.0, 8) ** 0.5}),
    "gaps": (LOGITS, {"size_log_weights": [0.3, -np.inf, 1, -np.inf, 0.5, -np.inf, -np.inf]}),
}


@pytest.mark.parametrize("name", CASES)
def test_logp_and_its_gradient_match_enumeration(name):
    logits, sizes = CASES[name]
    exact = special.log_softmax(log_prior(STATES, K, p=np.exp(logits), **sizes))
    placed, state = STATES[:, :, None] == np.arange(K), exact.argmax()
    gradient = placed[state] - np.tensordot(np.exp(exact), placed, 1)
    x = pt.dmatrix()
    for weights in ({"logit_p": x}, {"p": pt.exp(x)}):
        logp = pm.logp(pmc.SizeConstrainedCategorical.dist(N, K, **sizes, **weights), STATES)
        found = pytensor.function([x], [logp, pt.grad(logp[state], x)])(logits)
        np.testing.assert_allclose(found[0], exact, atol=1e-9)
        np.testing.assert_allclose(found[1], gradient, atol=1e-9)
    constant = pmc.SizeConstrainedCategorical.dist(N, K, logit_p=logits, **sizes)
    np.testing.assert_allclose(pm.logp(constant, STATES).eval(), exact, atol=1e-9)


def log_sum(table, log_weights):
    """Add one item at a time to an array over the sizes of all clusters but the last."""
    n, k = table.shape
    total = np.full((n + 1,) * (k - 1), -np.inf)
    total.flat[0] = 0.0
    for row in table:
        moved = [np.roll(total, 1, axis=c) + row[c] for c in range(k - 1)]
        total = np.logaddexp.reduce([*moved, total + row[-1]])
    sizes = np.indices(total.shape)
    total = total + sum(log_weights[c, sizes[c]] for c in range(k - 1))
    return special.logsumexp(total + log_weights[-1, np.maximum(n - sizes.sum(axis=0), 0)])


@pytest.mark.parametrize("scale", [0, 1, 30, 1e4])
@pytest.mark.parametrize(
    ("n", "lower", "upper", "penalty"),
    [
        (400, [300, 100], [300, 100], 0),
        (90, [10, 30, 50], [10, 30, 50], 0),
        (90, [0, 5, 0], [20, 90, 90], 0.1),
        (28, [2, 4, 6, 8], [9, 9, 12, 12], 0),
    ],
)
def test_the_fourier_sum_matches_a_plain_one(n, lower, upper, penalty, scale):
    rng, size = np.random.default_rng(1), np.arange(n + 1)
    inside = (np.c_[lower] <= size) & (size <= np.c_[upper])
    log_weights = np.where(inside, -penalty * (size - 20) ** 2, -np.inf)
    table = scale * rng.normal(size=(n // 5, len(lower)))[rng.integers(n // 5, size=n)]
    table[:3, 0] = -np.inf
    normaliser = ItemNormaliser(log_weights, n)
    assert normaliser._by_fourier
    total, memberships = normaliser(table)
    assert total == pytest.approx(exact := log_sum(table, log_weights), abs=1e-6)
    table[7, 1] = -np.inf
    assert memberships[7, 1] == pytest.approx(
        -np.expm1(log_sum(table, log_weights) - exact), abs=1e-6
    )


def test_a_covariate_that_separates_many_items_needs_better_prices():
    table = np.repeat([[0.0, -40.0], [-40.0, 0.0]], 10_000, axis=0)
    log_weights = np.where(np.arange(10_001) == 10_000, 0.0, -np.inf)[None].repeat(2, axis=0)
    total, memberships = ItemNormaliser(log_weights, len(table))(table)
    assert total == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(memberships, np.exp(table), atol=1e-6)


@pytest.mark.parametrize("collapsed", [False, True])
def test_the_slope_and_the_labels_match_enumeration(collapsed):
    w, y = np.array([0.0, 1, 2, 3, 4]), np.array([0, 1, 0, 4, 5])
    sizes, states = {"min_size": [3, 1], "max_size": [4, 2]}, all_assignments(5, 2)
    with pm.Model():
        slope = pm.Normal("slope")
        z = pmc.SizeConstrainedCategorical("z", 5, 2, logit_p=slope * np.outer(w, [0, 1]), **sizes)
        if collapsed:
            pmc.KnownLinks("links", z, apart=[[0, 4]])
            pmc.CollapsedPoisson("y", z, 2.0, 1.0, observed=y)
        else:
            pm.Poisson("y", 1.0 + 2 * z, observed=y)
        posterior = pm.sample(1000, tune=50, step=pm.Metropolis([slope]), **QUIET).posterior

    grid = np.linspace(-6, 6, 241)
    priors = [log_prior(states, 2, p=np.exp(b * np.outer(w, [0, 1])), **sizes) for b in grid]
    likelihood = stats.poisson.logpmf(y, 1 + 2 * states).sum(axis=1)
    if collapsed:
        members = np.array([states, 1 - states])
        shape, rate = 2 + members @ y, 1 + members.sum(axis=2)
        likelihood = (special.gammaln(shape) - shape * np.log(rate)).sum(axis=0)
        likelihood[states[:, 0] == states[:, 4]] = -np.inf
    joint = special.log_softmax(priors, axis=1) - grid[:, None] ** 2 / 2 + likelihood
    assert_frequencies(posterior["z"].values[0], states, special.logsumexp(joint, axis=0))
    powers, shares = np.array([1, 2]), special.softmax(joint).sum(axis=1)
    assert_mean(posterior["slope"].values.T ** powers, shares @ grid[:, None] ** powers)


def test_the_true_slopes_rank_uniformly_among_the_draws():
    found = ranks(Covariate(pm.Slice), np.random.default_rng(0), repeats=30, tune=6, kept=4, thin=2)
    assert len(found) * min(p_value(values, 4) for values in found.values()) > FALSE_ALARM


def test_prior_draws_of_many_items_have_the_exact_memberships():
    table = np.random.default_rng(2).normal(size=(40, 2))
    dist = pmc.SizeConstrainedCategorical.dist(40, 2, [30, 10], logit_p=table, size=800)
    log_weights = np.where(np.arange(31) == np.c_[[30, 10]], 0.0, -np.inf)
    assert_mean(pm.draw(dist, random_seed=0), ItemNormaliser(log_weights, 40)(table)[1][:, 1])


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300, [0, -np.inf, -np.inf]])
def test_wild_logits_are_impossible(value):
    x = pt.dmatrix()
    logp = pm.logp(pmc.SizeConstrainedCategorical.dist(N, K, 2, logit_p=x), np.arange(N) % K)
    assert logp.eval({x: np.full((N, K), value)}) == -np.inf


def test_a_normaliser_out_of_reach_is_refused_only_if_it_matters():
    with pytest.raises(ValueError, match="out of reach for 400 items in 8 clusters"):
        pmc.SizeConstrainedCategorical.dist(400, 8, 50, logit_p=pt.matrix())
    pmc.SizeConstrainedCategorical.dist(400, 8, [50] + 7 * [0], logit_p=pt.matrix())
    constant = pmc.SizeConstrainedCategorical.dist(400, 8, 50, logit_p=np.zeros((400, 8)))
    assert np.isfinite(pm.logp(constant, np.arange(400) % 8).eval())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"logit_p": LOGITS, "p": np.ones(K)}, "Leave one of them out"),
        ({"logit_p": LOGITS.T}, r"logit_p has shape \(3, 6\)"),
        ({"logit_p": pt.scalar() * np.ones((N, 2))}, r"logit_p has shape \(6, 2\)"),
        ({"logit_p": 1.0}, r"logit_p has shape \(\)"),
        ({"logit_p": [0, np.nan, 0]}, r"logit_p\[1\] is nan"),
        ({"logit_p": np.full((N, K), -np.inf)}, "-inf in every cluster"),
        ({"logit_p": pt.matrix(), "size_log_weights": pt.vector()}, "must be constant"),
        ({"logit_p": pt.matrix(), "item_weights": np.arange(N)}, "must be constant"),
    ],
)
def test_bad_logits(arguments, message):
    with pytest.raises(ValueError, match=message):
        pmc.SizeConstrainedCategorical.dist(N, K, **arguments)


def test_covariates_of_another_length_are_refused():
    with pm.Model():
        logits = pm.Data("x", np.arange(6.0))[:, None] * pm.Normal("slopes", shape=2)
        z = pmc.SizeConstrainedCategorical("z", 6, 2, max_size=4, logit_p=logits)
        pm.set_data({"x": np.arange(4.0)})
        for run in (lambda: pm.draw(z), lambda: pm.sample(5, tune=5, chains=1)):
            with pytest.raises(ValueError, match=r"no longer has shape \(6, 2\)"):
                run()
