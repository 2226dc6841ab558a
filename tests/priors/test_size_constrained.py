import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_microcluster.priors._size_constrained import SizeConstrainedCategorical
from pymc_microcluster.priors.kernels._size_normaliser import SizeDistribution
from tests.enumeration import all_assignments, assert_frequencies
from tests.size_oracle import log_prior

N, K = 6, 3
STATES = all_assignments(N, K)
RNG = np.random.default_rng(0)
PER_ITEM = RNG.random((N, K)) * (np.arange(N * K).reshape(N, K) % 4 > 0)
CASES = {
    "free": {},
    "exact": {"min_size": 2, "max_size": 2},
    "slack": {"min_size": 1, "max_size": 99},
    "uneven": {"min_size": [0, 1, 3], "max_size": [1, 4, 5], "p": [0.6, 0.3, 0.1]},
    "empty_cluster": {"max_size": 4, "p": [0.0, 2.0, 1.0]},
    "soft": {"size_log_weights": RNG.normal(size=(K, N + 1)), "max_size": 4},
    "gaps": {"size_log_weights": [0, -np.inf, 1, -np.inf, 0.5, -np.inf, -np.inf]},
    "far_apart": {"size_log_weights": [0, -900, -700, -800, 0, -900, -2000], "p": [1, 2, 3]},
    "per_item": {"min_size": 1, "max_size": 3, "p": PER_ITEM},
}


@pytest.mark.parametrize("name", CASES)
def test_logp_and_draws_match_enumeration(name):
    dist = SizeConstrainedCategorical.dist(N, K, **CASES[name])
    exact = log_prior(STATES, K, **CASES[name])
    logp = pm.logp(dist, STATES).eval()
    if name == "per_item":
        logp -= special.logsumexp(logp)
    np.testing.assert_allclose(logp, exact - special.logsumexp(exact), atol=1e-9)
    many = SizeConstrainedCategorical.dist(N, K, **CASES[name], size=3000)
    assert_frequencies(pm.draw(many, random_seed=1), STATES, exact)


@pytest.mark.parametrize("name", CASES)
def test_the_start_is_legal(name):
    with pm.Model() as model:
        SizeConstrainedCategorical("z", N, K, **CASES[name])
    assert np.isfinite(log_prior(model.initial_point()["z"][None], K, **CASES[name])).all()


def test_labels_out_of_range_are_impossible():
    dist = SizeConstrainedCategorical.dist(3, 2)
    assert np.isneginf(pm.logp(dist, [[0, 1, 2], [-1, 0, 1]]).eval()).all()


def test_gradients_match_finite_differences():
    def logp(p, weights):
        dist = SizeConstrainedCategorical.dist(N, K, [0, 1, 2], 4, p, weights)
        return pm.logp(dist, [0, 1, 2, 2, 2, 1])

    values = [np.array([0.2, 0.5, 0.3]), np.linspace(0, 1, N + 1) ** 2]
    pytensor.gradient.verify_grad(
        logp, values, rng=np.random.default_rng(0), cast_to_output_type=False
    )


def test_negative_random_p_fails_the_parameter_check():
    p = pt.vector()
    logp = pm.logp(SizeConstrainedCategorical.dist(3, 2, p=p), [0, 0, 0])
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        logp.eval({p: [1.0, -0.1]})


def test_large_normaliser_with_bounds_in_the_tail():
    n, p, size = 200_000, 0.3, np.arange(130_001)
    table = np.array([size * np.log(p), size * np.log(1 - p)])
    sizes = SizeDistribution(table, n)
    exact = stats.binom.logpmf(np.arange(70_000, 130_001), n, p)
    assert sizes.log_normaliser == pytest.approx(special.logsumexp(exact), abs=1e-6)
    np.testing.assert_allclose(sizes.marginals()[0, 70_000:], special.softmax(exact), atol=1e-8)


@pytest.mark.compiled
@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_prior_predictive_with_dims_and_random_p():
    with pm.Model(coords={"item": list("abcdef")}):
        p = pm.Dirichlet("p", np.ones(K))
        SizeConstrainedCategorical("z", N, K, 1, 3, p, dims="item", dtype="int8")
        z = pm.sample_prior_predictive(50, random_seed=0).prior["z"]
    sizes = (z.values[0, :, :, None] == np.arange(K)).sum(axis=1)
    assert z.dims[-1] == "item" and z.dtype == np.int8
    assert (sizes.min(), sizes.max()) == (1, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_size": 1}, "3 groups of at most 1 hold 3 items, but n is 6"),
        ({"min_size": 3, "max_size": 2}, "min_size is above max_size"),
        ({"min_size": [1, 1]}, r"shape \(2,\)"),
        ({"p": [1, 1]}, r"p has shape \(2,\)"),
        ({"p": [1, np.nan, 1]}, r"p\[1\] is nan"),
        ({"p": [1, 0, 1], "min_size": 1}, "stays empty"),
        ({"p": np.eye(N, K)}, "items 3, 4 and 5"),
        ({"p": np.tile([1, 0, 0], (N, 1)), "max_size": 3}, "cluster"),
        ({"p": pt.tensor3()}, "for each item"),
        ({"p": np.ones((N, K)), "size_log_weights": pt.vector()}, "must be constant"),
        ({"size_log_weights": np.full(N + 1, np.nan)}, "NaN"),
        ({"max_size": 2, "initval": [0, 0, 0, 1, 1, 2]}, "cluster 0 has 3 items, outside 0 to 2"),
        ({"initval": [0, 1, 2]}, r"shape \(3,\), but n is 6"),
        ({"initval": [0, 1, 2, 3, 0, 0]}, "has 3 for item 3"),
        ({"p": PER_ITEM, "initval": [0, 0, 0, 1, 1, 1]}, "where p is zero"),
        ({"dims": "few"}, "n is 6, but dims"),
        ({"shape": (2, N)}, "one vector"),
        ({"dtype": "float64"}, "signed integer"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(arguments, message):
    with pm.Model(coords={"few": range(4)}) as model, pytest.raises(ValueError, match=message):
        SizeConstrainedCategorical("z", N, K, **arguments)
    assert not model.named_vars
