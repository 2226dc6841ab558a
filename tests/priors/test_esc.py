"""What is particular to ESC: reading a size distribution, and learning its parameters."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from scipy import stats

from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._probabilities import partition_logp
from pymc_microcluster.priors._zipf import Zipf
from tests.enumeration import assert_mean


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        (lambda: [0, 0.5, 0, 0.5], "cannot add up to n=7: it allows only the sizes 2, 4"),
        (lambda: [0, 0, 0.5, 0, 0.5], "cannot add up to n=7"),
        (lambda: 8 + pm.Poisson.dist(pm.HalfNormal("lam")), "allows no size from 1 to 7"),
        (lambda: pm.Gamma.dist(2, 1), "not discrete"),
        (lambda: pm.DiscreteUniform.dist(-1, 3), "can be negative"),
        (lambda: pm.Poisson("s", 2), "not a .dist"),
        (lambda: pm.Poisson.dist([1, 2]), "must be a scalar"),
        (lambda: pm.Poisson.dist(1) + pm.Poisson.dist(2), "cannot derive"),
        (lambda: [0.5, 0.4], "sum to 0.9"),
        (lambda: [1.5, -0.5], "at least 0"),
        (list, "has shape"),
        (lambda: 3, "has shape"),
    ],
)
def test_bad_size_distributions(sizes, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ESC("z", 7, sizes())


@pytest.mark.parametrize(
    ("sizes", "largest"),
    [
        (lambda x: 1 + pm.Poisson.dist(x), 3),
        (lambda x: 1 + pm.Poisson.dist(x), 4500),
        (lambda x: Zipf.dist(1 + x), 3),
        (
            lambda x: pm.Mixture.dist(
                [0.9, 0.1], [pm.Poisson.dist(x), pm.DiscreteUniform.dist(4400, 4410)]
            ),
            3,
        ),
    ],
)
def test_random_parameters_need_only_the_head_of_the_sizes(sizes, largest):
    labels = np.r_[np.zeros(largest, int), 1 + np.arange(5000 - largest) // 2]
    with pm.Model() as model:
        z = ESC("z", 5000, sizes(pm.HalfNormal("x", default_transform=None)))
    [logp] = model.replace_rvs_by_values([partition_logp(z, labels)])
    whole = partition_logp(ESC.dist(5000, sizes(0.7)), labels)
    assert logp.eval({model.value_vars[0]: 0.7}) == pytest.approx(whole, abs=1e-7)


def test_a_model_survives_cloning_pickling_and_new_data():
    with pm.Model() as model:
        shift = pm.Data("shift", 0.0)
        lam = pm.Deterministic("lam", shift + pm.HalfNormal("x", default_transform=None))
        ESC("z", 4, 1 + pm.Poisson.dist(lam), observed=[0, 0, 1, 2])
    expected = pm.logp(ESC.dist(4, 1 + pm.Poisson.dist(1.7)), [0, 0, 1, 2]).eval()
    for copy in (clone_model(model), pickle.loads(cloudpickle.dumps(model))):
        copy.set_data("shift", 1.0)
        assert copy.compile_logp(copy["z"])({"x": 0.7}) == pytest.approx(expected)


def test_tables_are_narrow_when_sizes_are_bounded():
    with pm.Model() as model:
        vector = pm.Dirichlet("mu", np.ones(3))
        truncated = pm.Truncated.dist(pm.Poisson.dist(pm.HalfNormal("lam")), upper=3)
        priors = [
            ESC("a", 50, vector),
            ESC("b", 50, truncated),
            ESC("c", 50, pm.Binomial.dist(3, 0.5)),
        ]
    tables = model.replace_rvs_by_values([z.owner.op.tables(z.owner).log_w for z in priors])
    function = model.compile_fn(tables, inputs=model.value_vars, on_unused_input="ignore")
    assert [table.shape for table in function(model.initial_point())] == [(1, 4)] * 3


def test_zipf():
    sizes = np.array([0, 1, 2, 50, 10**6])
    for alpha in (1.01, 2.5, 12.0):
        dist = Zipf.dist(alpha)
        np.testing.assert_allclose(
            pm.logp(dist, sizes).eval(), stats.zipf.logpmf(sizes, alpha), atol=1e-12
        )
        np.testing.assert_allclose(
            np.exp(pm.logcdf(dist, sizes[:4]).eval()), stats.zipf.cdf(sizes[:4], alpha)
        )
    draws = pm.draw(Zipf.dist(2.0, size=2000), random_seed=1)
    assert_mean(draws[:, None] == [1, 2], stats.zipf.pmf([1, 2], 2.0))
