"""With a fast path broken on purpose, a step must notice, say so, and stay exact."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from pymc_microcluster.likelihoods.dense._poisson import PoissonObservations
from pymc_microcluster.steps import _item_table
from pymc_microcluster.steps.graph import _model_logp
from tests.enumeration import all_assignments, assert_frequencies
from tests.likelihoods.dense import oracle

N, K = 4, 2
STATES = all_assignments(N, K)
X, MU, COUNTS = np.array([-0.8, 0.3, 1.1, 0.0]), np.array([-1.0, 0.7]), np.array([0, 1, 5, 3])
NORMAL = stats.norm.logpdf(X, MU[STATES]).sum(axis=1)


def run(model, step, draws):
    step.stop_tuning()
    point = model.initial_point()
    return [(point := step.step(point)[0])["z"] for _ in range(draws)]


@pytest.fixture
def no_step_falls_back():
    """Lift the check that all other tests are under."""


@pytest.fixture
def negated_table(monkeypatch):
    add_up = _item_table._sum_by_item
    monkeypatch.setattr(_item_table, "_sum_by_item", lambda *args: -add_up(*args))


def test_a_wrong_table(negated_table, caplog):
    with pm.Model() as model:
        z = pmc.SizeConstrainedCategorical("z", N, K)
        pm.Normal("x", pt.as_tensor(MU)[z], observed=X)
        draws = run(model, pmc.JointAssignment([z], rng=0), 800)
    [notice] = caplog.messages
    assert "disagrees with the model" in notice and "in x," in notice
    assert_frequencies(draws, STATES, NORMAL)


@pytest.mark.parametrize("fault", ["missed term", "wrong scorer"])
def test_a_missed_term_or_a_wrong_scorer(fault, monkeypatch, caplog):
    if fault == "missed term":
        monkeypatch.setattr(_model_logp, "influenced", lambda sources, outputs: set())
    else:
        right = PoissonObservations.set_parameters
        monkeypatch.setattr(
            PoissonObservations,
            "set_parameters",
            lambda self, scorer, labels, a, b: right(self, scorer, labels, 5 * a, b),
        )
    with pm.Model() as model:
        z = pmc.DirichletCategorical("z", N, K, 1.0)
        pm.Normal("x", pt.as_tensor(MU)[z], observed=X)
        pmc.CollapsedPoisson("y", z, 1.5, 0.7, observed=COUNTS)
        step = pmc.ReseatingGibbs([z], rng=0)
        draws = run(model, step, 800)
    assert "disagrees with the model" in caplog.text
    assert (model["y"] in step._distrusted) == (fault == "wrong scorer")
    poisson = oracle.by_cluster(oracle.poisson, COUNTS, [(1.5, 0.7)])
    others = [special.gammaln(np.bincount(z) + 1).sum() + poisson(z) for z in STATES]
    assert_frequencies(draws, STATES, NORMAL + others)


def test_a_fault_that_only_shows_later(negated_table, caplog):
    with pm.Model() as model:
        z = pmc.SizeConstrainedCategorical("z", N, K, 2)
        pm.Potential("x", pm.Normal("strength") * X * z)
        step, point = pmc.JointAssignment([z], rng=0), model.initial_point()
    step.stop_tuning()
    for draw in range(300):
        assert not caplog.messages or draw > 100
        point = step.step(point)[0] | {"strength": np.array(float(draw >= 100))}
    assert "From draw 256 on" in caplog.text and "earlier draws may be wrong" in caplog.text


@pytest.mark.compiled
def test_an_underflow_in_the_uncompiled_logp_is_no_alarm(caplog):
    with pm.Model() as model:
        z = pmc.SizeConstrainedCategorical("z", N, K, 2)
        pm.Potential("x", pt.log(pt.sigmoid(-1000.0 - X * z)))
        assert len(np.unique(run(model, pmc.JointAssignment([z], rng=0), 20), axis=0)) > 1
    assert not caplog.messages
