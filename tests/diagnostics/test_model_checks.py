"""Leave-one-out values and conditional predictives, against sums over all labels and all rows."""

import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster.linkage.reading._records import from_public
from tests.enumeration import all_assignments, all_partitions, assert_mean
from tests.likelihoods.dense import oracle
from tests.likelihoods.multinomial import oracle as words_oracle

X = np.array([[0.1, 0.5], [0.4, 1.0], [2.0, -1.0], [2.5, -0.2], [-1.0, 0.3]])
COUNTS = np.array([[0, 2, 1], [1, 2, 0], [4, 0, 1], [3, 0, 1], [0, 0, 2]])
CODES = np.array([0, 0, 2, -1, 1])
WISHART = np.array([0.5, 0]), 0.3, 9.0, np.eye(2) + 0.5


def dense(marginal, table, params):
    return lambda z, kept: oracle.by_cluster(marginal, table[kept], params)(z[kept])


def words(z, kept):
    return words_oracle.log_marginal(COUNTS[kept], z[kept], np.full(3, 0.5))


#: Each adds "y" to a model, beside the log-likelihood of the rows that are kept.
LIKELIHOODS = {
    "normal": (
        lambda z: pmc.CollapsedNormal("y", z, 0.5, 0.3, 4, 2, observed=X),
        dense(oracle.normal, X, [(0.5, 0.3, 4, 2)] * 2),
    ),
    "mv_normal": (
        lambda z: pmc.CollapsedMvNormal("y", z, *WISHART, observed=X),
        lambda z, kept: oracle.by_rows(oracle.mv_normal, X[kept], *WISHART)(z[kept]),
    ),
    "poisson": (
        lambda z: pmc.CollapsedPoisson("y", z, 1.5, 0.7, observed=COUNTS),
        dense(oracle.poisson, COUNTS, [(1.5, 0.7)] * 3),
    ),
    "categorical": (
        lambda z: pmc.CollapsedCategorical("y", z, [0.3, 1, 0.5], observed=CODES),
        dense(oracle.categorical, CODES, [([0.3, 1, 0.5],)]),
    ),
    "words": (
        lambda z: pmc.CollapsedMultinomial("y", z, 0.5, observed=sparse.csr_array(COUNTS)),
        words,
    ),
}


def trace(**draws):
    return make_trace({"posterior": {k: np.asarray(v)[None] for k, v in draws.items()}}, {}, {})


def assert_brute_force(model, states, log_rest, likelihood, name="y", **options):
    """With every state as a draw, weighted by its posterior, importance sampling is exact."""
    subsets = [np.arange(5) != item for item in range(6)]
    joint = np.array([[likelihood(z, kept) for z in states] for kept in subsets]) + log_rest
    evidence = special.logsumexp(joint, axis=1)
    idata = pmc.compute_loo_log_likelihood(trace(z=states), model=model, **options)
    values = idata.log_likelihood[name].to_numpy()[0].T
    estimate = -special.logsumexp(joint[5] - evidence[5] - values, axis=1)
    np.testing.assert_allclose(estimate, evidence[5] - evidence[:5], rtol=1e-9, atol=1e-9)
    return values


def crp(states):
    return np.array([sum(np.log(0.8) + special.gammaln(np.bincount(z))) for z in states])


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_leave_one_out_matches_brute_force(family):
    add, likelihood = LIKELIHOODS[family]
    with pm.Model() as model:
        add(pmc.CRP("z", 5, 0.8))
    states = all_partitions(5)
    values = assert_brute_force(model, states, crp(states), likelihood)
    # The item's own label is summed out, so it makes no difference.
    assert np.ptp(values[4, (states[:, :4] == [0, 0, 1, 1]).all(axis=1)]) < 1e-8


@pytest.mark.parametrize("joint", [False, True])
def test_leave_one_out_weighs_bounds_and_every_other_term(joint):
    mu, (add, normal), poisson = (
        np.array([0.0, 2.0]),
        LIKELIHOODS["normal"],
        LIKELIHOODS["poisson"][1],
    )
    with pm.Model() as model:
        z = pmc.SizeConstrainedCategorical("z", 5, 2, [1, 2], 4, p=[1, 2])
        add(z)
        pmc.CollapsedPoisson("counts", z, 1.5, 0.7, observed=COUNTS)
        pm.Normal("x", pt.as_tensor(mu)[z], 1, observed=X[:, 1])
        pm.Potential("bond", 1.2 * pt.eq(z[0], z[2]))
    states = np.array([z for z in all_assignments(5, 2) if 2 <= z.sum() <= 4])
    rest = np.log(2) * states.sum(axis=1) + 1.2 * (states[:, 0] == states[:, 2])
    rest += stats.norm.logpdf(X[:, 1], mu[states]).sum(axis=1)
    if joint:
        both = lambda z, kept: normal(z, kept) + poisson(z, kept)  # noqa: E731
        assert_brute_force(model, states, rest, both, "y+counts", joint=True)
    else:
        rest += [poisson(z, slice(None)) for z in states]
        assert_brute_force(model, states, rest, normal, var_names="y")


def test_known_labels_and_a_transformed_parameter():
    z, betas = np.array([7, 7, 3, 3, 9]), [0.5, 2.0]
    with pm.Model(coords={"row": list("abcde"), "column": [0, 1]}):
        beta = pm.Exponential("beta", 1)
        pmc.CollapsedNormal("y", z, 0.5, 0.3, 4, beta, observed=X, dims=("row", "column"))
        values = pmc.compute_loo_log_likelihood(trace(beta=betas)).log_likelihood["y"]
    for draw, item in itertools.product(range(2), range(5)):
        logp = dense(oracle.normal, X, [(0.5, 0.3, 4, betas[draw])] * 2)
        expected = logp(z, slice(None)) - logp(z, np.arange(5) != item)
        assert values.sel(chain=0, draw=draw, row="abcde"[item]) == pytest.approx(expected)


def test_arviz_prefers_the_model_with_correlation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 1)) + rng.normal(0, 0.2, (40, 2)) + np.repeat([[0, 0], [4, -4]], 20, 0)
    traces = {}
    for name, kind in {"diagonal": pmc.CollapsedNormal, "full": pmc.CollapsedMvNormal}.items():
        with pm.Model():
            kind("x", pmc.DirichletCategorical("z", 40, 2, 1), 0, 0.05, 3, 1, observed=x)
            idata = pm.sample(
                100, tune=20, chains=2, cores=1, random_seed=0, compute_convergence_checks=False
            )
            pmc.sample_conditional_predictive(idata, random_seed=0)
            traces[name] = pmc.compute_loo_log_likelihood(pmc.compute_loo_log_likelihood(idata))
    assert az.compare(traces).index[0] == "full"
    assert idata.posterior_predictive["x"].dims[2:] == idata.observed_data["x"].dims


def replicate(add, z, draws=1000):
    with pm.Model():
        add(z)
        idata = trace(unused=np.zeros(draws))
        return pmc.sample_conditional_predictive(idata, random_seed=0).posterior_predictive["y"][0]


def test_replicates_follow_their_clusters():
    z = np.array([3, 3, 1, 1, 3])
    members = (z[:, None] == z).astype(float)
    sizes = members.sum(axis=1, keepdims=True)
    y = replicate(LIKELIHOODS["poisson"][0], z)
    assert_mean(y, (1.5 + members @ COUNTS) / (0.7 + sizes))

    weights = members @ (CODES[:, None] == range(3)) + [0.3, 1, 0.5]
    y = replicate(LIKELIHOODS["categorical"][0], z).to_numpy()
    assert_mean(y[..., None] == range(3), weights / weights.sum(axis=1, keepdims=True))

    for counts in (COUNTS // 2, 5 * COUNTS):  # Few tokens come from an urn, many from a Dirichlet.
        y = replicate(lambda z: pmc.CollapsedMultinomial("y", z, 0.5, observed=counts), z, 800)  # noqa: B023
        weights = members @ counts + 0.5
        assert_mean(y, counts.sum(1, keepdims=True) * weights / weights.sum(1, keepdims=True))


@pytest.mark.parametrize("family", ["normal", "mv_normal"])
def test_normal_replicates_have_the_posteriors_moments(family):
    z, is_full = np.array([3, 3, 1, 1, 3]), family == "mv_normal"
    mu, kappa, nu, scale = WISHART if is_full else (np.full(2, 0.5), 0.3, 9, 4 * np.eye(2))
    for x in X[z == 3]:
        scale = scale + kappa / (kappa + 1) * np.outer(x - mu, x - mu) * np.where(
            is_full, 1, np.eye(2)
        )
        mu, kappa, nu = (kappa * mu + x) / (kappa + 1), kappa + 1, nu + 1
    within = scale / (nu - 3)
    y = replicate(LIKELIHOODS[family][0], z).to_numpy() - mu
    assert_mean(y[:, 0], [0, 0])
    assert_mean(y[:, 0, :, None] * y[:, 0, None], within * (1 + 1 / kappa))
    assert_mean(y[:, 0, :, None] * y[:, 4, None], within / kappa)


def test_a_replicated_record_is_a_further_copy():
    records = pmc.encode_records(pd.DataFrame({"town": ["Ayr", "Bath", "Ayr", "Cork", None]}))
    add = lambda z: pmc.NoisyRecords("y", z, records, 0.3, 0, 2)  # noqa: E731
    y = replicate(add, np.array([0, 0, 1, 2, 2]), 1000).to_numpy()[..., 0]
    same = records.codes[:4] == np.arange(3)
    copy = 0.7 * same + 0.3 * from_public(records).vocabulary.table[:3, 0]
    pair = (2 * (copy[0] + copy[1]) + same[0] + same[1]) / 6
    assert_mean(y[:, :4, None] == np.arange(3), [pair, pair, copy[2], copy[3]])
    assert (y[:, 4] == -1).all()


def test_a_replicated_direction_leans_to_its_cluster():
    x = np.array([[1.0, 0, 0], [0, 1, 0], [np.nan] * 3])
    y = replicate(lambda z: pmc.CollapsedVonMisesFisher("y", z, 3, observed=x), [0, 0, 0], 400)
    resultant = lambda kappa: 1 / np.tanh(kappa) - 1 / kappa  # noqa: E731
    assert_mean(y[:, 2], resultant(3) * resultant(3 * np.sqrt(2)) * np.sqrt([0.5, 0.5, 0]))


def test_records_and_directions_alone_add_up_to_the_logp_of_singletons():
    table = pd.DataFrame(
        {"town": ["Ayr", "Bath", "Ayr", None], "pet": [*"abab"], "file": [*"xxxy"]}
    )
    records, x = pmc.encode_records(table, source="file"), X[:4] / np.hypot(*X[:4].T)[:, None]
    with pm.Model() as model:
        pmc.NoisyRecords("r", np.arange(4), records, one_per_source=True)
        pmc.CollapsedVonMisesFisher("v", np.arange(4), 3, [1, 2], observed=x)
        values = pmc.compute_loo_log_likelihood(trace(unused=[0.0])).log_likelihood
    for name in "rv":
        assert float(values[name].sum()) == pytest.approx(model.logp([model[name]]).eval())


def test_models_that_cannot_be_checked_say_why():
    idata = trace(z=[[0, 0, 1, 1, 0]])
    with pytest.raises(TypeError, match="model="):
        pmc.compute_loo_log_likelihood(idata)
    with pm.Model():
        z = pm.Categorical("z", [0.5, 0.5], shape=5)
        with pytest.raises(ValueError, match="no rows through a collapsed"):
            pmc.compute_loo_log_likelihood(idata)
        LIKELIHOODS["poisson"][0](z)
        with pytest.raises(ValueError, match="summed out"):
            pmc.compute_loo_log_likelihood(idata)
        with pytest.raises(ValueError, match=r"variables are \['y'\]"):
            pmc.sample_conditional_predictive(idata, var_names=["z"])
        with pytest.raises(ValueError, match="no draws of"):
            pmc.sample_conditional_predictive(trace(other=[1.0]))
