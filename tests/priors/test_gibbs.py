"""A user's own prior in models. ``test_partition`` has its probabilities, draws and gradients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_microcluster as pmc
from tests.enumeration import all_partitions, assert_frequencies, canonical
from tests.likelihoods.dense import oracle

COUNTS, NO = np.array([0, 1, 4, 2, 0, 5]), -np.inf


@pytest.mark.parametrize("step", [pmc.ReseatingGibbs, pmc.Chaperones])
@pytest.mark.parametrize(
    ("log_v", "log_w"),
    [
        ([0, 1, -0.5, 0.3, 1, 2], [0, 0.7, -0.4, 1, 2, 0]),
        ([NO, NO, 0], [0, 0.5, 1, 0]),
        ([0, 0, 0], [0, 0]),
        ([NO, 1, 0], [NO, 0, 1, 0.3]),
        ([0, 0, 0, 0, 0, 0], [0, NO, 1]),
    ],
)
def test_posterior_matches_enumeration(log_v, log_w, step):
    with pm.Model() as model:
        z = pmc.GibbsPrior("z", 6, log_v, log_w)
        pmc.CollapsedPoisson("y", z, 1.5, 0.7, observed=COUNTS)
        step = step([z])
    step.set_rng(np.random.default_rng(0))
    step.stop_tuning()
    point, states = model.initial_point(), all_partitions(6)
    draws = [(point := step.step(point)[0])["z"] for _ in range(1000)]
    v, w = (np.r_[0, table, [NO] * 6] for table in (log_v, log_w))
    likelihood = oracle.by_cluster(oracle.poisson, COUNTS, [(1.5, 0.7)])
    exact = [v[z.max() + 1] + w[np.bincount(z)].sum() + likelihood(z) for z in states]
    assert_frequencies(canonical(draws), states, exact)


@pytest.mark.parametrize(("alpha", "discount"), [(0.01, 1e-3), (2.0, 0.5), (1e4, 0.99)])
def test_it_equals_a_pitman_yor_process_of_300_items(alpha, discount):
    a, d, values = pt.dscalar(), pt.dscalar(), np.arange(300)
    log_v = pt.log(a + d * values).cumsum()
    own = pmc.GibbsPrior.dist(300, log_v, pt.gammaln(values + 1 - d) - pt.gammaln(1 - d))
    labels = np.random.default_rng(0).geometric(0.1, 300)
    logps = [pmc.partition_logp(dist, labels) for dist in (own, pmc.CRP.dist(300, a, d))]
    graphs = [pt.stack([logp, *pt.grad(logp, [a, d])]) for logp in logps]
    np.testing.assert_allclose(*pytensor.function([a, d], graphs)(alpha, discount), rtol=1e-6)


def test_many_items_are_sampled_without_the_normaliser():
    n, values = 20_000, np.arange(1, 20_001)
    with pm.Model() as model:
        z = pmc.GibbsPrior("z", n, values * np.log(0.5), special.gammaln(values))
        with pytest.raises(ValueError, match="cannot be random"):
            pmc.GibbsPrior.dist(n, values * pm.Normal.dist(), special.gammaln(values))
        step = pmc.ReseatingGibbs([z])
    with pytest.raises(NotImplementedError, match="out of reach"):
        pmc.partition_logp(z, values)
    step.set_rng(np.random.default_rng(0))
    assert 1 < len(np.unique(step.step(model.initial_point())[0]["z"])) < 100


@pytest.mark.parametrize(
    ("log_v", "log_w", "message"),
    [
        ([0, 0], [0, 0], "no partition of n=6"),
        ([NO], [0] * 6, "no partition of n=6"),
        ([0, NO, 0], [0] * 6, "gaps in log_v"),
        ([0, 0, 0], [0, NO, 0], "gaps in log_w"),
        (0.0, [0] * 6, "log_v must be a vector"),
        ([0] * 6, [0, np.nan], "log_w must hold finite"),
    ],
)
def test_bad_tables(log_v, log_w, message):
    with pytest.raises((ValueError, pm.logprob.utils.ParameterValueError), match=message):
        pmc.GibbsPrior.dist(6, log_v, log_w)
