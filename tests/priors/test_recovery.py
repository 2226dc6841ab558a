"""NUTS on observed partitions, on PyTensor's compiled backend."""

import numpy as np
import pymc as pm
import pytest

from pymc_microcluster.priors._crp import CRP
from pymc_microcluster.priors._dirichlet_categorical import DirichletCategorical
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._mfm import MFM
from pymc_microcluster.priors._nbnb import NBNB, PERPS

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("error:.*object mode")]

N = 2000


def simulated(dist, rng):
    op = dist.owner.op
    return op.draw(rng, *(param.eval(mode="FAST_COMPILE") for param in op.core_params(dist.owner)))


def nbnb(beta_r, r):
    """A partition pins down β r, the weight of opening a cluster, far better than q."""
    return [500, beta_r / (beta_r + r) / 0.999**r, r, 0.001]


def test_nuts_recovers_what_a_partition_identifies():
    rng = np.random.default_rng(4)
    mu = np.array([0.6, 0.3, 0.1])
    with pm.Model():
        x = pm.Normal("x", 0, 2, shape=7)
        value = pm.math.exp(x)
        priors = [
            (ESC, [1 + pm.Poisson.dist(2.0)], [1 + pm.Poisson.dist(value[0])]),
            (ESC, [mu], [pm.Dirichlet("mu", np.ones(3))]),
            (NBNB, nbnb(0.4, 2.0), nbnb(value[1], value[2])),
            (PERPS, [900, 1.5], [900, value[3]]),
            # A much smaller alpha is hardly identified beside a discount.
            (CRP, [80.0, 0.5], [value[4], pm.math.sigmoid(x[5])]),
            (MFM, [np.eye(300)[-1], 0.3], [np.eye(300)[-1], value[6]]),
            (DirichletCategorical, [300, 0.3], [300, value[6]]),
        ]
        for index, (family, truth, params) in enumerate(priors):
            family(f"z{index}", N, *params, observed=simulated(family.dist(N, *truth), rng))
        trace = pm.sample(
            100, tune=150, chains=1, random_seed=1, nuts_sampler="pymc", progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
    draws = np.c_[trace.posterior["x"].values[0], trace.posterior["mu"].values[0]]
    truth = np.r_[np.log([2.0, 0.4, 2.0, 1.5, 80.0, 1.0, 0.3]), mu]
    assert (np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)).all()
    # The prior's deviations are 2 and 0.24, so each of these is learnt from the labels.
    assert (draws.std(axis=0) < np.r_[0.06, 0.3, 0.6, 0.1, 0.6, 0.3, 0.1, [0.03] * 3]).all()


def test_prior_predictive_follows_the_models_parameter():
    with pm.Model():
        lam = pm.Uniform("lam", 0.5, 5)
        z = ESC("z", N, 1 + pm.Poisson.dist(lam), dtype="int32")
    rates, labels = pm.draw([lam, z], 20, random_seed=1, mode="FAST_COMPILE")
    mean_sizes = [N / len(np.unique(row)) for row in labels]
    assert (np.abs(mean_sizes - (1 + rates)) < 5 * np.sqrt(rates * (1 + rates) / N)).all()


def test_compiled_draws_equal_interpreted_ones():
    dist = ESC.dist(30, [0.5, 0.5], dtype="int32")
    compiled = pm.draw(dist, random_seed=1)
    np.testing.assert_array_equal(compiled, pm.draw(dist, random_seed=1, mode="FAST_COMPILE"))
