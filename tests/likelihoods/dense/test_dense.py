"""The dense likelihoods: logp, gradients, scorers, draws and input."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import sparse, special

import pymc_microcluster as pmc
from pymc_microcluster.numerics.neighbours._dense import agreeing_rows, nearest_rows
from pymc_microcluster.samplers.partition._scorer import add_item, remove_item, score_item
from tests.enumeration import all_assignments, assert_frequencies, assert_mean
from tests.likelihoods.dense import oracle

rng = np.random.default_rng(0)
N = 24
Z = rng.choice([0, 1, 2, 5], N, p=[0.6, 0.2, 0.1, 0.1])
VALUES = np.where(rng.random((N, 2)) < 0.1, np.nan, rng.normal(size=(N, 2)))
FAMILIES = {
    "categorical": (
        pmc.CollapsedCategorical,
        oracle.categorical,
        rng.integers(-1, 3, (N, 2)),
        [np.array([[0.3, 1.0, 2.0], [0.5, 0.2, 0.7]])],
    ),
    "normal": (
        pmc.CollapsedNormal,
        oracle.normal,
        VALUES,
        list(np.array([[0.5, -1], [0.3, 2], [2, 1.5], [0.5, 1]])),
    ),
    "mv_normal": (
        pmc.CollapsedMvNormal,
        oracle.mv_normal,
        np.where(np.arange(N)[:, None] == 4, np.nan, np.random.default_rng(1).normal(size=(N, 3))),
        [np.array([0.5, -1, 0]), np.array(0.3), np.array(2.5), np.eye(3) + 0.4],
    ),
    "poisson": (
        pmc.CollapsedPoisson,
        oracle.poisson,
        rng.poisson(2, (N, 2)),
        list(np.array([[1.5, 0.4], [0.7, 2]])),
    ),
}
families = pytest.mark.parametrize("family", FAMILIES)


def exact(family, params=None):
    _, marginal, data, defaults = FAMILIES[family]
    if family == "mv_normal":
        *others, scale = params or defaults
        return oracle.by_rows(marginal, data, *others, (scale + scale.T) / 2)
    return oracle.by_cluster(marginal, data, list(zip(*(params or defaults), strict=True)))


def model_logp(kind, *args, **kwargs):
    with pm.Model() as model:
        kind("x", *args, **kwargs)
    return float(model.logp().eval())


@families
@pytest.mark.parametrize("z", [Z, Z * 1000 - 7, Z.astype(np.int8), np.arange(N), Z > 0])
def test_logp(family, z):
    kind, _, data, params = FAMILIES[family]
    assert model_logp(kind, z, *params, observed=data) == pytest.approx(exact(family)(z))


@families
def test_gradient(family):
    kind, _, data, params = FAMILIES[family]
    inputs = [pt.tensor(shape=param.shape) for param in params]
    logp = pm.logp(kind.dist(Z, *inputs, shape=data.shape), data)
    gradients = pytensor.function(inputs, pt.grad(logp, inputs))(*params)
    for which, gradient in enumerate(gradients):
        step = 1e-6 * np.random.default_rng(which).normal(size=gradient.shape)
        low, high = (
            exact(family, [p + sign * step if at == which else p for at, p in enumerate(params)])(Z)
            for sign in (-1, 1)
        )
        assert (gradient * step).sum() == pytest.approx((high - low) / 2, rel=1e-5)


@families
def test_scores_are_differences_of_the_logp(family):
    """Clusters grow past the size where the categorical scorer starts to count, and empty again."""
    kind, _, data, params = FAMILIES[family]
    rv, random = kind.dist(Z, *params, shape=data.shape), np.random.default_rng(1)
    observations = rv.owner.op.observations(data)
    scorer, labels, logp = observations.scorer(7), Z.copy(), exact(family)
    values = [param.eval() for param in rv.owner.op.dist_params(rv.owner)[1:]]
    observations.set_parameters(scorer, np.full(N, -1), *(value * 2 for value in values))
    for item, cluster in enumerate(labels):
        add_item(scorer, item, cluster)
    score_item(scorer, 0, 6)
    observations.set_parameters(scorer, labels, *values)
    for item, cluster in zip(
        [*range(N)] * 3, [3] * N + [*random.integers(0, 6, 2 * N)], strict=True
    ):
        before, old = logp(labels), labels[item]
        remove_item(scorer, item, old)
        labels[item] = cluster
        change = score_item(scorer, item, cluster) - score_item(scorer, item, old)
        assert change == pytest.approx(logp(labels) - before, abs=1e-9)
        add_item(scorer, item, cluster)


def test_normal_scorer_keeps_its_digits():
    """Timestamps a second apart, in a cluster that an outlier has passed through."""
    values = np.array([1.7e9, 1.7e9 + 1, 1.7e9 + 2.5, 1.7e9 + 1.5, -3e13])
    params = np.array([[0.0], [1e-22], [2.0], [1.0]])
    observations = pmc.CollapsedNormal.dist(np.arange(5), 0, 1, 1, 1).owner.op.observations(values)
    scorer = observations.scorer(2)
    observations.set_parameters(scorer, None, *params)
    for item in (4, 0, 1):
        add_item(scorer, item, 0)
    remove_item(scorer, 4, 0)
    logp = lambda z: model_logp(pmc.CollapsedNormal, z, *params, observed=values)  # noqa: E731
    change = score_item(scorer, 3, 0) - score_item(scorer, 3, 1)
    assert change == pytest.approx(logp([0, 0, 2, 0, 4]) - logp([0, 0, 2, 1, 4]), abs=1e-6)


def test_mv_normal_keeps_its_digits():
    """Timestamps far from ``mu``, in a cluster that an outlier has passed through."""
    values = 1.7e9 + np.array([[0, 1], [1, 0.5], [2.5, 3], [1.5, 2], [-3e13, 4e12]])
    params = np.zeros(2), 1e-3, 3.0, np.eye(2)
    rv = pmc.CollapsedMvNormal.dist(np.arange(5), *params)
    observations = rv.owner.op.observations(values)
    scorer = observations.scorer(2)
    observations.set_parameters(scorer, None, *params)
    for item in (4, 0, 1):
        add_item(scorer, item, 0)
    remove_item(scorer, 4, 0)
    logp = lambda z: model_logp(pmc.CollapsedMvNormal, z, *params, observed=values)  # noqa: E731
    change = score_item(scorer, 3, 0) - score_item(scorer, 3, 1)
    assert change == pytest.approx(logp([0, 0, 2, 0, 4]) - logp([0, 0, 2, 1, 4]), abs=1e-5)


def test_categorical_draws():
    z, alpha = np.array([4, 1, 4, 4]), [0.3, 1.0]
    draws = pm.draw(pmc.CollapsedCategorical.dist(z, alpha), 4000, random_seed=0)
    states = all_assignments(4, 2)
    logp = [oracle.by_cluster(oracle.categorical, x, [(alpha,)])(z) for x in states]
    assert_frequencies(draws, states, logp)


@pytest.mark.parametrize(
    ("make", "mean", "between", "within"),
    [
        (lambda z: pmc.CollapsedNormal.dist(z, 1.0, 0.5, 6.0, 10.0), 1.0, 4.0, 2.0),
        (
            lambda z: pmc.CollapsedMvNormal.dist(z, [0, 1], 0.5, 13, [[9, 8], [8, 20]])[:, 1],
            1,
            4,
            2,
        ),
        (lambda z: pmc.CollapsedPoisson.dist(z, 6.0, 2.0), 3.0, 1.5, 3.0),
    ],
)
def test_draws_have_the_right_moments(make, mean, between, within):
    x = pm.draw(make(np.arange(8000) // 2), random_seed=0).reshape(-1, 2) - mean
    products = [x[:, 0], x[:, 0] * x[:, 1], x[:, 0] ** 2, x[:, 0] * np.roll(x[:, 1], 1)]
    assert_mean(np.column_stack(products), [0, between, between + within, 0])


@families
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: np.ma.masked_invalid(x.astype(float)),
        lambda x: np.broadcast_to(x, x.shape),
    ],
)
def test_forms_of_data(family, convert):
    kind, _, data, params = FAMILIES[family]
    logp = model_logp(kind, pd.Series(Z), *params, observed=convert(data))
    assert logp == pytest.approx(exact(family)(Z))


@pytest.mark.parametrize(
    ("alpha", "n_levels", "expanded"),
    [
        (0.5, None, [[0.5] * 2, [0.5] * 3]),
        (0.5, 4, [[0.5] * 4] * 2),
        ([[0.5], [2]], None, [[0.5] * 2, [2] * 3]),
        ([1, 2, 3], None, [[1, 2, 3]] * 2),
        ([1, 2, 3], [2, 3], [[1, 2], [1, 2, 3]]),
        ([[1, 2], [3, 4, 5]], None, [[1, 2], [3, 4, 5]]),
        ([pt.exp(pt.zeros(2)), np.array([3, 4, 5])], None, [[1, 1], [3, 4, 5]]),
        (pt.exp(pt.zeros((2, 1))), None, [[1] * 2, [1] * 3]),
    ],
)
def test_forms_of_alpha(alpha, n_levels, expanded):
    codes, z = np.array([[0, 2], [1, np.nan], [0, 2], [-1, 0]]), [0, 0, 0, 1]
    codes.flags.writeable = False
    known = np.nan_to_num(codes, nan=-1).astype(int)
    logp = oracle.by_cluster(oracle.categorical, known, [(row,) for row in expanded])(z)
    assert model_logp(
        pmc.CollapsedCategorical, z, alpha, n_levels, observed=codes
    ) == pytest.approx(logp)


def test_categorical_logp_sums_to_one_and_refuses_other_codes():
    value = pt.lvector()
    logp = pytensor.function(
        [value], pm.logp(pmc.CollapsedCategorical.dist([0, 1, 0], 0.4, 3), value)
    )
    assert special.logsumexp([logp(x) for x in all_assignments(3, 3)]) == pytest.approx(
        0, abs=1e-12
    )
    assert logp([0, 3, 0]) == logp([0, -2, 0]) == -np.inf


@pytest.mark.parametrize(
    ("kind", "args", "observed", "message"),
    [
        (pmc.CollapsedPoisson, ([0, 1], 1, 1), [1, -1], r"observed\[1\] is -1"),
        (pmc.CollapsedPoisson, ([0, 1], 1, 1), [1.5, 2], r"observed\[0\] is 1.5"),
        (pmc.CollapsedPoisson, ([0, 1], 1, 1), [1, np.nan], "none missing"),
        (pmc.CollapsedPoisson, ([0, 1], 1, 1), [1, 2, 3], "z has 2 labels, but the data have 3"),
        (pmc.CollapsedPoisson, ([0.0, 1.0], 1, 1), [1, 2], "z must be a vector of integer"),
        (pmc.CollapsedPoisson, ([0, 1], 0, 1), [1, 2], "alpha must be positive"),
        (pmc.CollapsedPoisson, ([0, 1], 1, [1, 2]), [1, 2], r"beta must be a scalar or .*\(1,\)"),
        (pmc.CollapsedPoisson, ([0, 1], 1, 1), sparse.eye_array(2), "CollapsedMultinomial"),
        (pmc.CollapsedNormal, ([0, 1], np.nan, 1, 1, 1), [1, 2], "mu must be finite"),
        (pmc.CollapsedNormal, ([0, 1], 0, 1, 1, 1), [1, np.inf], r"observed\[1\] is inf"),
        (pmc.CollapsedNormal, ([0, 1], 0, 1, 1, 1), [], "not be empty"),
        (pmc.CollapsedNormal, ([0, 1], 0, 1, 1, 1), np.ones((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (pmc.CollapsedMvNormal, ([0, 1], 0, 1, 3, 1), [[1, np.nan], [1, 2]], "complete or all"),
        (pmc.CollapsedMvNormal, ([0, 1], 0, 1, 1, 1), np.eye(2), "nu must be above 1"),
        (pmc.CollapsedMvNormal, ([0, 1], 0, [1, 1], 3, 1), np.eye(2), "kappa must be a scalar"),
        (pmc.CollapsedMvNormal, ([0, 1], 0, 1, 3, [[1, 2], [2, 1]]), np.eye(2), "definite"),
        (pmc.CollapsedMvNormal, ([0, 1], 0, 1, 3, [[2, 0], [1, 2]]), np.eye(2), "symmetric"),
        (pmc.CollapsedCategorical, ([0, 1], 1), ["a", "b"], "observed must be an array of real"),
        (pmc.CollapsedCategorical, ([0, 1], 1), [0, -2], "pandas.factorize"),
        (pmc.CollapsedCategorical, ([0, 1], 1, 2), [0, 2], "below n_levels"),
        (pmc.CollapsedCategorical, ([0, 1], 1, 0), [0, 0], "n_levels must be one positive"),
        (pmc.CollapsedCategorical, ([0, 1], [1, 2], 3), [[0, 1], [2, 1]], r"shape \(2, 1\)"),
        (pmc.CollapsedCategorical, ([0, 1], np.ones((3, 2))), [[0, 1], [1, 1]], "fields"),
        (pmc.CollapsedCategorical, ([0, 1], 1), None, "Give n_levels"),
    ],
)
def test_bad_input(kind, args, observed, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        kind("x", *args, observed=observed)


def test_symbolic_labels_of_unknown_length():
    z, (kind, _, data, params) = pt.lvector(), FAMILIES["poisson"]
    logp = pm.logp(kind.dist(z, *params, shape=data.shape), data)
    assert logp.eval({z: Z}) == pytest.approx(exact("poisson")(Z))
    with pytest.raises(ValueError, match="length of z is unknown"):
        kind.dist(z, *params)


def test_a_parameter_out_of_range_fails_pymcs_check():
    alpha = pt.dscalar()
    with pytest.raises(ParameterValueError, match="alpha > 0"):
        pm.logp(pmc.CollapsedPoisson.dist([0, 1], alpha, 1), np.array([1, 2])).eval({alpha: -1.0})


@pytest.mark.parametrize(
    ("find", "columns"), [(agreeing_rows, 6), (nearest_rows, 3), (nearest_rows, 40)]
)
def test_similar_pairs_find_noisy_copies(find, columns):
    random = np.random.default_rng(2)
    rows = random.integers(0, 100, (400, columns))
    if find is agreeing_rows:
        copies = np.where(random.random(rows.shape) < 0.1, -1, rows)
    else:
        copies = rows + random.normal(0, 0.5, rows.shape)
    pairs, weights = find(np.vstack([rows, copies]), random)
    assert len(pairs) == len(weights) <= 5 * 800
    assert len({min(pair) for pair in pairs.tolist() if abs(pair[0] - pair[1]) == 400}) > 390


@pytest.mark.parametrize("find", [agreeing_rows, nearest_rows])
def test_similar_pairs_ignore_row_order(find):
    pairs, _ = find(np.zeros((1000, 2), np.int64), np.random.default_rng(0))
    assert np.median(np.abs(np.diff(pairs))) > 200
