"""The table and its correction must add up to the model's own logp, for any labels."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_microcluster.priors._size_constrained import SizeConstrainedCategorical
from pymc_microcluster.steps import _item_table
from pymc_microcluster.steps._base import LabelStep
from pymc_microcluster.steps._item_table import ItemLikelihood

# As many columns as items or clusters would let a mixed-up axis go unnoticed.
N, K, D = 6, 3, 2
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, D))
COUNTS = RNG.poisson(2, size=N)
W = RNG.normal(size=(N, K))
REPEATS = np.array([5, 0, 0, 3, 3, 1])
GAPS = np.where(np.arange(N * D).reshape(N, D) % 5 == 0, np.nan, X)


def several(z, mu, sigma):
    pm.StudentT("x", nu=3, mu=mu[z], sigma=sigma[z, None], observed=X)
    pm.Poisson("y", sigma[z], observed=COUNTS)


def latent(z, mu, sigma):
    pm.Normal("x", pm.LogNormal("effect", mu[z, 0], 1), observed=X[:, 0])


def two_label_vectors(z, mu, sigma):
    other = SizeConstrainedCategorical("other", N, D)
    pm.Normal("x", mu[z, other], observed=X[:, 0])


def mixture(z, mu, sigma):
    pm.NormalMixture("x", [0.3, 0.7], mu=mu[z], sigma=sigma[z, None], observed=X[:, 0])


def random_order(z, mu, sigma):
    pick = pm.DiscreteUniform("pick", 0, N - 1, shape=N)
    pm.Normal("x", mu[z[pick]], observed=X)


ITEMWISE = {
    "normal": lambda z, mu, s: pm.Normal("x", mu[z], s[z][:, None], observed=X),
    "transposed": lambda z, mu, s: pm.Normal("x", mu.T[:, z], observed=X.T),
    "flattened": lambda z, mu, s: pm.Normal("x", mu[z].T.ravel(), observed=X.T.ravel()),
    "mvnormal": lambda z, mu, s: pm.MvNormal("x", mu[z], np.eye(D) + s[0], observed=X),
    "mvnormal_each": lambda z, mu, s: pm.MvNormal(
        "x", mu[z], chol=(s[:, None, None] * np.eye(D))[z], observed=X
    ),
    "several": several,
    "masked": lambda z, mu, s: pm.Normal("x", mu[z], s[z, None], observed=GAPS),
    "masked_mvnormal": lambda z, mu, s: pm.MvNormal("x", mu[z], np.eye(D) + 1, observed=GAPS),
    "categorical": lambda z, mu, s: pm.Categorical("x", logit_p=mu[z], observed=COUNTS % D),
    "regression": lambda z, mu, s: pm.Normal("x", (mu[z] * X).sum(1), observed=COUNTS),
    "rotated": lambda z, mu, s: pm.Normal("x", mu[z] @ X[:D], observed=X),
    "switch": lambda z, mu, s: pm.Normal("x", pt.where(pt.eq(z, 1), s[0], z), observed=COUNTS),
    "repeats": lambda z, mu, s: pm.Normal("x", mu[z[REPEATS]], observed=X),
    "first_items": lambda z, mu, s: pm.Normal("x", mu[z[:2]] + mu[1], observed=X[:2]),
    "potential": lambda z, mu, s: pm.Potential("x", pt.as_tensor(W)[np.arange(N), z]),
    "summed": lambda z, mu, s: pm.Potential("x", 1 - s[0] * (mu[z] ** 2).sum() / 2 + mu[z[2], 1]),
    "imputed_categorical": lambda z, mu, s: pm.Categorical(
        "x", logit_p=mu[z], observed=np.ma.masked_array(COUNTS % D, REPEATS == 1)
    ),
    "repeat": lambda z, mu, s: pm.Normal("x", pt.repeat(mu[z], [2, 0, 1, 1, 0, 2], 0), observed=X),
    "one_hot": lambda z, mu, s: pm.Normal("x", pt.extra_ops.to_one_hot(z, K) @ mu, observed=X),
    "weighted_sum": lambda z, mu, s: pm.Potential("x", pt.dot(X[:, 0], s[z])),
    "latent": latent,
    "two_label_vectors": two_label_vectors,
    "mixture": mixture,
}
COUPLED = {
    "pair": lambda z, mu, s: pm.Potential("x", mu[0, 0] * pt.eq(z[0], z[1])),
    "centred": lambda z, mu, s: pm.Normal("x", mu[z] - mu[z].mean(0), observed=X),
    "squared_sum": lambda z, mu, s: pm.Potential("x", mu[z].sum() ** 2),
    "counts": lambda z, mu, s: pm.Potential("x", (pt.zeros(K)[z].inc(1) ** 2).sum()),
    "count_by_shape": lambda z, mu, s: pm.Potential("x", s[z] * s[z][pt.eq(z, 0)].shape[0]),
    "running": lambda z, mu, s: pm.Normal("x", mu[z].cumsum(0), observed=X),
    "joint_normal": lambda z, mu, s: pm.MvNormal("x", s[z], np.eye(N) + 1, observed=X[:, 0]),
    "mixing_rows": lambda z, mu, s: pm.Normal("x", np.outer(COUNTS, X[:, 0]) @ mu[z], observed=X),
    "random_order": random_order,
}


def build(observe):
    with pm.Model() as model:
        z = SizeConstrainedCategorical("z", N, K)
        observe(z, pm.Normal("mu", shape=(K, D)), pm.HalfNormal("sigma", shape=K))
        return model, ItemLikelihood(LabelStep([z]))


def assert_matches_logp(model, likelihood, **values):
    rng = np.random.default_rng(1)
    point = model.initial_point()
    for variable in model.continuous_value_vars:
        point[variable.name] = rng.normal(size=point[variable.name].shape)
    point.update(values)
    logp = model.compile_logp()
    table, correction = likelihood(point)
    ours, theirs = [], []
    for labels in rng.integers(K, size=(25, N)):
        ours.append(table[np.arange(N), labels].sum() + (correction(labels) if correction else 0))
        theirs.append(logp({**point, "z": labels}))
    ours, theirs = np.array(ours), np.array(theirs)
    best = theirs.argmax()
    assert np.ptp(theirs) > 0
    np.testing.assert_allclose(ours - ours[best], theirs - theirs[best], atol=1e-8)
    return correction


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", ITEMWISE)
def test_sums_over_items_are_proven(name, caplog):
    model, likelihood = build(ITEMWISE[name])
    assert not likelihood._rest, caplog.text
    assert assert_matches_logp(model, likelihood) is None


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_terms_go_to_the_correction_with_one_notice(name, caplog):
    with caplog.at_level(logging.INFO, logger="pymc"):
        model, likelihood = build(COUPLED[name])
        assert assert_matches_logp(model, likelihood) is not None
    assert ["sum over the items" in message for message in caplog.messages] == [True]


def test_a_failed_parameter_check_forbids_the_placement():
    model, likelihood = build(lambda z, mu, s: pm.Poisson("x", mu[z[:2], 0], observed=[0, 0]))
    assert not assert_matches_logp(model, likelihood, mu=np.array([[1.0, 0], [2, 0], [-1, 0]]))
    assert not assert_matches_logp(model, likelihood, mu=np.array([[1.0, 0], [2, 0], [3, 0]]))


def test_a_failed_check_inside_a_mixture_falls_back_with_a_notice(caplog):
    def observe(z, mu, sigma):
        scales = pt.stack([mu[z, 0], sigma[z]], axis=1)
        pm.NormalMixture("x", [0.5, 0.5], sigma=scales, mu=0, observed=X[:, 0])

    model, likelihood = build(observe)
    assert assert_matches_logp(model, likelihood, mu=np.array([[1.0, 0], [2, 0], [-1, 0]]))
    assert "x has an infinite density or an invalid parameter" in caplog.text


def test_clusters_scored_in_batches(monkeypatch):
    monkeypatch.setattr(_item_table, "_BATCH_ELEMENTS", 2 * N * D)
    model, likelihood = build(ITEMWISE["normal"])
    assert len(likelihood._columns._batches) == 2
    assert_matches_logp(model, likelihood)


def test_new_indices_in_data_are_read_again():
    model, likelihood = build(
        lambda z, mu, s: pm.Normal("x", mu[z[pm.Data("rows", np.arange(N))]], observed=X)
    )
    pm.set_data({"rows": REPEATS}, model=model)
    likelihood.reset(model.initial_point())
    assert assert_matches_logp(model, likelihood) is None


def test_too_few_parameters_for_the_labels():
    with pytest.raises(ValueError, match=r"labels 0\.\.2, but it indexes an axis of length 2"):
        build(lambda z, mu, s: pm.Normal("x", mu[:2][z], observed=X))
