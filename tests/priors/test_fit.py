import numpy as np
import pymc as pm
import pytest

from pymc_microcluster.priors._crp import CRP
from pymc_microcluster.priors._dirichlet_categorical import DirichletCategorical
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._fit import fit_prior
from pymc_microcluster.priors._mfm import MFM
from pymc_microcluster.priors._nbnb import NBNB, PERPS
from pymc_microcluster.priors._probabilities import partition_logp
from pymc_microcluster.priors._zipf import Zipf
from tests.priors.oracle import SIMULATED

pytestmark = pytest.mark.filterwarnings("error:The fit of")

UNEVEN = np.repeat(np.arange(40), np.repeat([1, 2, 3, 7, 20], [20, 9, 6, 4, 1]))


def test_the_published_fits():
    crp = fit_prior(CRP, SIMULATED)
    assert crp.params == {"alpha": pytest.approx(21719, abs=1), "discount": 0}
    assert crp.logp == pytest.approx(-5459.395, abs=1e-3)
    pitman_yor = fit_prior(CRP, SIMULATED, discount=None)
    assert pitman_yor.params == pytest.approx({"alpha": 9167, "discount": 0.541}, rel=1e-3)
    assert pitman_yor.logp == pytest.approx(-5451.546, abs=1e-3)
    assert fit_prior(PERPS, SIMULATED).params["lam"] == pytest.approx(0.2146, abs=1e-4)
    assert fit_prior(NBNB, SIMULATED).params["p"] == pytest.approx(0.187, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "options", "rebuild"),
    [
        (ESC, {}, lambda n, **p: ESC.dist(n, 1 + pm.NegativeBinomial.dist(**p))),
        (ESC, {"size_dist": "poisson"}, lambda n, mu: ESC.dist(n, 1 + pm.Poisson.dist(mu))),
        (ESC, {"size_dist": "geometric"}, lambda n, p: ESC.dist(n, pm.Geometric.dist(p))),
        (ESC, {"size_dist": "zipf"}, lambda n, alpha: ESC.dist(n, Zipf.dist(alpha))),
        (MFM, {"k_dist": np.eye(90)[-1]}, lambda n, gamma: MFM.dist(n, np.eye(90)[-1], gamma)),
        (DirichletCategorical, {"k": 90}, DirichletCategorical.dist),
    ],
)
def test_a_fit_beats_its_neighbours(family, options, rebuild):
    fit = fit_prior(family, UNEVEN, **options)
    for name in set(fit.params) - set(options):
        for factor in (0.99, 1.01):
            moved = {**fit.params, name: factor * fit.params[name]}
            assert partition_logp(rebuild(len(UNEVEN), **moved), UNEVEN) < fit.logp


def test_free_size_probabilities_are_near_the_frequencies():
    fit = fit_prior(ESC, SIMULATED, size_dist="free")
    np.testing.assert_allclose(fit.params["p"], np.array([4100, 300, 100]) / 4500, atol=1e-4)


@pytest.mark.parametrize("family", [NBNB, PERPS, CRP, MFM])
def test_a_maximum_at_a_limit(family):
    assert fit_prior(family, np.zeros(6)).logp > (-3 if family in (NBNB, PERPS) else -1e-3)
    assert fit_prior(family, np.arange(6)).logp > (-0.4 if family is MFM else -1e-3)


def test_bad_input():
    with pytest.raises(TypeError, match="family must be one of"):
        fit_prior(pm.Normal, [0, 1])
    with pytest.raises(TypeError, match="takes the options"):
        fit_prior(CRP, [0, 1], k=2)
    with pytest.raises(ValueError, match="one id for each item"):
        fit_prior(CRP, [])
    with pytest.raises(ValueError, match="3 clusters, which MFM rules out"):
        fit_prior(MFM, [0, 1, 2], k_dist=[0.5, 0.5])
