"""Every partition prior against enumeration, and its behaviour as a PyMC distribution."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats

from pymc_microcluster.priors._crp import CRP
from pymc_microcluster.priors._dirichlet_categorical import DirichletCategorical
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._gibbs import GibbsPrior
from pymc_microcluster.priors._mfm import MFM
from pymc_microcluster.priors._nbnb import NBNB, PERPS
from pymc_microcluster.priors._probabilities import n_clusters_pmf, partition_logp
from pymc_microcluster.priors._zipf import Zipf
from tests.enumeration import all_assignments, all_partitions, assert_frequencies, canonical
from tests.priors import oracle


def sized(pmf):
    return lambda sizes: oracle.esc(sizes, pmf)


# Each case is a prior as a function of n and of some numbers, those numbers, and the oracle.
CASES = {
    "nbnb": (NBNB.dist, (1.7, 0.8, 2.3, 0.4), lambda s: oracle.nbnb(s, 1.7, 0.8, 2.3, 0.4)),
    "perps": (PERPS.dist, (6.1, 0.9), lambda s: oracle.perps(s, 6.1, 0.9)),
    "dirichlet process": (CRP.dist, (1.3,), lambda s: oracle.crp(s, 1.3, 0)),
    "pitman-yor": (CRP.dist, (-0.2, 0.6), lambda s: oracle.crp(s, -0.2, 0.6)),
    "mfm": (
        lambda n, mu, gamma: MFM.dist(n, pm.Poisson.dist(mu), gamma),
        (3.1, 0.7),
        lambda s: oracle.mfm(s, lambda k: stats.poisson.pmf(k, 3.1), 0.7),
    ),
    "mfm of two or three": (
        lambda n, w, gamma: MFM.dist(n, [0.0, w, 1 - w], gamma),
        (0.3, 1.4),
        lambda s: oracle.mfm(s, lambda k: 0.3 * (k == 2) + 0.7 * (k == 3), 1.4),
    ),
    "symmetric dirichlet": (
        lambda n, alpha: DirichletCategorical.dist(n, 4, alpha),
        (0.7,),
        lambda s: oracle.dirichlet_categorical(s, [0.7] * 4),
    ),
    "asymmetric dirichlet": (
        lambda n, *alpha: DirichletCategorical.dist(n, 3, alpha),
        (0.4, 1.1, 2.6),
        lambda s: oracle.dirichlet_categorical(s, [0.4, 1.1, 2.6]),
    ),
    "esc poisson": (
        lambda n, mu: ESC.dist(n, 1 + pm.Poisson.dist(mu)),
        (1.5,),
        sized(lambda s: stats.poisson.pmf(s - 1, 1.5)),
    ),
    "esc poisson without zero": (
        lambda n, mu: ESC.dist(n, pm.Poisson.dist(mu)),
        (2.0,),
        sized(lambda s: stats.poisson.pmf(s, 2) / stats.poisson.sf(0, 2)),
    ),
    "esc negative binomial": (
        lambda n, r, p: ESC.dist(n, 1 + pm.NegativeBinomial.dist(n=r, p=p)),
        (1.0, 0.4),
        sized(lambda s: stats.nbinom.pmf(s - 1, 1, 0.4)),
    ),
    "esc geometric": (
        lambda n, p: ESC.dist(n, pm.Geometric.dist(p)),
        (0.3,),
        sized(lambda s: stats.geom.pmf(s, 0.3)),
    ),
    "esc truncated": (
        lambda n, mu: ESC.dist(n, pm.Truncated.dist(pm.Poisson.dist(mu), lower=1, upper=3)),
        (2.2,),
        sized(
            lambda s: (s <= 3) * stats.poisson.pmf(s, 2.2) / stats.poisson.pmf([1, 2, 3], 2.2).sum()
        ),
    ),
    "esc zipf": (
        lambda n, alpha: ESC.dist(n, Zipf.dist(alpha)),
        (1.6,),
        sized(lambda s: stats.zipf.pmf(s, 1.6)),
    ),
    "esc with gaps": (
        lambda n, w: ESC.dist(n, [0.0, w, 1 - w]),
        (0.7,),
        sized(lambda s: {2: 0.7, 3: 0.3}.get(s, 0)),
    ),
    "gibbs": (
        lambda n, v, w: GibbsPrior.dist(n, v * np.sqrt(np.arange(9)), w * np.cos(np.arange(5))),
        (0.8, -1.3),
        lambda s: (
            (max(s) <= 5) * np.exp(0.8 * np.sqrt(len(s) - 1) - 1.3 * np.cos(np.array(s) - 1).sum())
        ),
    ),
    "gibbs of two or three": (
        lambda n, v: GibbsPrior.dist(n, [-np.inf, v, 0.0], [-np.inf, 0, 1, -1, 0.5]),
        (0.4,),
        lambda s: (
            {2: np.exp(0.4), 3: 1}.get(len(s), 0)
            * np.exp(np.array([-np.inf, -np.inf, 0, 1, -1, 0.5] + [-np.inf] * 3)[list(s)].sum())
        ),
    ),
}
every_case = pytest.mark.parametrize("case", CASES)


@functools.cache
def fixed(case, n):
    build, values, _ = CASES[case]
    return build(n, *values)


def drawn(dist, draws):
    op, rng = dist.owner.op, np.random.default_rng(1)
    params = [param.eval() for param in op.core_params(dist.owner)]
    return np.array([op.draw(rng, *params) for _ in range(draws)])


@every_case
def test_probabilities_match_enumeration(case):
    partitions = all_partitions(8)
    exact = oracle.probabilities(CASES[case][2], partitions)
    dist = fixed(case, 8)
    np.testing.assert_allclose(np.exp(partition_logp(dist, partitions)), exact, rtol=1e-10)
    by_count = np.bincount(partitions.max(axis=1) + 1, exact, minlength=9)
    np.testing.assert_allclose(n_clusters_pmf(dist), by_count, rtol=1e-9, atol=1e-15)


@every_case
def test_draws_match_enumeration(case):
    partitions = all_partitions(6)
    with np.errstate(divide="ignore"):
        exact = np.log(oracle.probabilities(CASES[case][2], partitions))
    assert_frequencies(canonical(drawn(fixed(case, 6), 4000)), partitions, exact)


@pytest.mark.parametrize(
    "case", ["perps", "esc geometric", "symmetric dirichlet", "asymmetric dirichlet"]
)
def test_label_vectors_are_normalised_and_drawn_as_their_logp_says(case):
    dist = fixed(case, 3)
    states = all_assignments(3, dist.owner.op.n_labels)
    logp = pm.logp(dist, states).eval()
    assert np.exp(logp).sum() == pytest.approx(1, abs=1e-12)
    assert_frequencies(drawn(dist, 6000), states, logp)


@every_case
def test_gradients_tables_and_start_in_a_model(case):
    build, values, _ = CASES[case]
    labels, values = np.array([0, 2, 0, 1, 1, 2, 2]), np.array(values)
    with pm.Model() as model:
        x = pm.Flat("x", shape=len(values))
        # A Flat starts at zero, so it is the distance from the values.
        z = model.register_rv(build(7, *(x[i] + values[i] for i in range(len(values)))), "z")
    logp, op = model.logp(z), z.owner.op
    log_v, log_w, _ = op.tables(z.owner)
    start = pm.distributions.distribution.support_point(z)
    outputs = [logp, pt.grad(logp, model.rvs_to_values[x])]
    function = pytensor.function(
        model.value_vars, outputs + model.replace_rvs_by_values([log_v, log_w, start])
    )
    origin = np.zeros(len(values))
    value, gradient, log_v, log_w, start = function(origin, labels)

    assert value == pytest.approx(pm.logp(fixed(case, 7), labels).eval(), abs=1e-10)
    steps = 1e-6 * np.eye(len(values))
    slopes = [(function(step, labels)[0] - function(-step, labels)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-7)
    assert np.isfinite(function(origin, start)[0])

    def from_tables(labels):
        sizes = np.bincount(labels, minlength=op.n_labels)
        used, rows = np.count_nonzero(sizes), np.arange(op.n_labels) % len(log_w)
        labellings = np.log(op.n_labels - np.arange(used)).sum() if op.exchangeable else 0
        return log_v[used] + log_w[rows, sizes].sum() - labellings

    assert len(log_v) == min(7, op.n_labels) + 1
    change = function(origin, start)[0] - value
    assert from_tables(start) - from_tables(labels) == pytest.approx(change, abs=1e-10)


@pytest.mark.parametrize(
    "case", ["nbnb", "perps", "pitman-yor", "mfm", "symmetric dirichlet", "esc geometric"]
)
def test_one_item(case):
    dist = fixed(case, 1)
    assert partition_logp(dist, ["only"]) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(n_clusters_pmf(dist), [0, 1])
    assert drawn(dist, 1).shape == (1, 1)


@pytest.mark.parametrize(("q", "expected"), [(0.9999, -9860.0387), (1 - 1.4e-7, -5459.4467)])
def test_nbnb_at_the_published_parameters(q, expected):
    dist = NBNB.dist(5000, a=102.4, q=q, r=2.955e-5, p=0.1875)
    assert partition_logp(dist, oracle.SIMULATED) == pytest.approx(expected, abs=1e-4)


def test_observed_labels_may_be_any_ids():
    expected = pm.logp(CRP.dist(4, 2.0), [0, 1, 0, 2]).eval()
    series = pd.Series(["b", "a", "b", "c"], index=[9, 8, 7, 6])
    for ids in (series, [2**40, -1, 2**40, 0], [0.5, 0.25, 0.5, 0.0], [1, "1", 1, 2]):
        with pm.Model(coords={"item": range(4)}) as model:
            CRP("z", 4, 2.0, observed=ids, dims="item")
        assert model.logp().eval() == pytest.approx(expected)
    assert series.tolist() == ["b", "a", "b", "c"]


def test_labels_out_of_range_are_impossible():
    assert (pm.logp(CRP.dist(3, 1.0), [[0, 1, 3], [0, -1, 1]]).eval() == -np.inf).all()
    assert partition_logp(DirichletCategorical.dist(3, 2, 1.0), [0, 1, 2]) == -np.inf
    assert partition_logp(ESC.dist(3, [0.5, 0.5]), [0, 0, 0]) == -np.inf


def test_dtype_size_and_seed():
    dist = ESC.dist(5, [0.5, 0.5], dtype="int32", size=3)
    draws = pm.draw(dist, random_seed=1)
    assert (draws.dtype, draws.shape) == (np.int32, (3, 5))
    np.testing.assert_array_equal(draws, pm.draw(dist, random_seed=1))
    assert np.isfinite(pm.logp(dist, draws).eval()).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: NBNB.dist(3, -1, 0.5, 1, 0.5),
        lambda: NBNB.dist(3, 1, 1.0, 1, 0.5),
        lambda: NBNB.dist(3, 1, 0.5, np.nan, 0.5),
        lambda: NBNB.dist(3, 1, 0.5, 1, 1.5),
        lambda: PERPS.dist(3, 1, 0),
        lambda: CRP.dist(3, 0),
        lambda: CRP.dist(3, 1, 1),
        lambda: MFM.dist(3, [0.5, 0.5], -1),
        lambda: DirichletCategorical.dist(3, 2, [1, -1]),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_parameters_out_of_range(build):
    dist = build()
    with pytest.raises(ParameterValueError):
        pm.logp(dist, [0, 0, 1]).eval()
    with pytest.raises(ParameterValueError):
        drawn(dist, 1)
    with pytest.raises(ParameterValueError):
        n_clusters_pmf(dist)
    assert pm.compile([], pm.logp(dist, [0, 0, 1]))() == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CRP.dist(0, 1), "n must be at least 1"),
        (lambda: CRP.dist(3, [1, 2]), "alpha must be one number"),
        (lambda: CRP.dist(300, 1, dtype="int8"), "cannot hold"),
        (lambda: CRP("z", 3, 1, observed=[0, 1]), "but n is 3"),
        (lambda: CRP("z", 3, 1, initval=["a", np.nan, "b"]), "1 missing ids"),
        (lambda: DirichletCategorical.dist(3, 2, [1, 1, 1]), "Give one number, or 2"),
        (lambda: DirichletCategorical("z", 3, 2, 1, observed=[0, 1, 2]), "3 clusters, but k is 2"),
        (lambda: DirichletCategorical("z", 2, 2, [1, 2], observed=[5, 6]), "its own alpha"),
        (lambda: MFM.dist(5, Zipf.dist(2), 1), "Pass a max_components"),
        (lambda: partition_logp(CRP.dist(3, 1), [0, 1]), "n=3 items"),
        (lambda: n_clusters_pmf(CRP.dist(3, pm.HalfNormal("alpha"))), "random parameters"),
    ],
)
def test_bad_input(call, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        call()


def test_mfm_is_conditioned_on_max_components():
    partitions = all_partitions(5)
    exact = oracle.probabilities(lambda s: oracle.mfm(s, lambda k: (k <= 4) / k**2, 1), partitions)
    dist = MFM.dist(5, Zipf.dist(2), 1, max_components=4)
    np.testing.assert_allclose(np.exp(partition_logp(dist, partitions)), exact, rtol=1e-10)
