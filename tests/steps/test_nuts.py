"""The NUTS that ``pm.sample`` uses beside labels, against PyMC's own."""

import numpy as np
import pymc as pm
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.steps._nuts import ConditionalNUTS

RUN = {"chains": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


@pytest.mark.parametrize(("step_size", "deepest"), [(0.15, 10), (0.5, 10), (1.5, 10), (0.1, 3)])
def test_the_tree_ends_at_the_draw_of_pymc_s(step_size, deepest):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.HalfNormal("scale") * np.array([1, 0.7, 2]))
        step = ConditionalNUTS(max_treedepth=deepest)
    step.tune, step.potential._var, rng = False, np.array([0.5, 1, 2, 3]), np.random.default_rng(0)
    step._logp_dlogp_func.set_extra_values({})
    position, seen = pm.blocking.DictToArrayBijection.map(model.initial_point()), set()
    for seed in range(25):
        start, found = step.integrator.compute_state(position, rng.normal(size=4)), []
        for kind in (ConditionalNUTS, pm.NUTS):
            step.rng = np.random.default_rng(seed)
            found.append(kind._hamiltonian_step(step, start, start.p, step_size))
        ours, theirs = found
        assert {k: float(v) for k, v in ours.stats.items()} == pytest.approx(
            {k: float(v) for k, v in theirs.stats.items()}
        )
        assert ours.end.q.data == pytest.approx(theirs.end.q.data)
        assert ours.end.q_grad == pytest.approx(theirs.end.q_grad)
        assert bool(ours.divergence_info) == bool(theirs.divergence_info)
        position = theirs.end.q
        seen |= {"diverged"} if ours.divergence_info else {ours.stats["depth"]}
    assert {0.15: 5, 0.5: 3, 1.5: "diverged", 0.1: 3}[step_size] in seen


def sampled_by(monkeypatch, labels=True, **options):
    """Sample two means that the labels keep exchanging, and return the step that moved them."""
    steps, stop_tuning = [], pm.NUTS.stop_tuning
    monkeypatch.setattr(
        pm.NUTS, "stop_tuning", lambda step: steps.append(step) or stop_tuning(step)
    )
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", 2, 2, 1, 1) if labels else pm.Bernoulli("z", 0.5)
        pm.Normal("mu", z, [0.5, 0.5] if labels else 1)
        pm.Normal("wide", 0, 5)
        pm.sample(1, **RUN | options)
    return steps[0]


def test_the_mass_matrix_holds_the_variances_given_the_labels(monkeypatch):
    step = sampled_by(monkeypatch, tune=300, target_accept=0.85)
    # Some 200 draws estimate a variance within about 15%. Over the labels, mu's is 0.5.
    assert np.sort(step.potential._var) == pytest.approx([0.25, 0.25, 25], rel=0.4)
    assert step.potential._stds**2 == pytest.approx(step.potential._var)
    assert step.potential._inv_stds * step.potential._stds == pytest.approx(1)
    assert step.target_accept == 0.85


def test_other_models_and_a_given_mass_matrix_are_left_to_pymc(monkeypatch):
    step = sampled_by(monkeypatch, tune=1, nuts={"scaling": np.full(3, 2.0)})
    assert step.potential.velocity(np.ones(3)) == pytest.approx(0.5)
    assert type(sampled_by(monkeypatch, labels=False, tune=1)) is pm.NUTS
