"""The closed forms against SciPy's densities, the PyMC model, and the prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pymc_microcluster.samplers.assignment._min_cost_flow import flat_envelope
from pymc_microcluster.workflows.groups._chains import model_variables
from pymc_microcluster.workflows.groups._mixture import COVARIANCES, Mixture, MixtureParameters
from pymc_microcluster.workflows.groups._model import build_model, read_problem
from pymc_microcluster.workflows.groups._rules import Rules
from pymc_microcluster.workflows.groups._sampler import GroupSampler, Target
from tests.enumeration import all_assignments, assert_kept, assert_mean

K, D, LEVELS = 2, 3, 3
LABELS = np.array([0, 0, 0, 1, 1])
HOLES = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1], [0, 0, 0], [1, 1, 1]], dtype=bool)
PRECISION_PRIORS = {
    "spherical": (stats.gamma(2, scale=1 / 0.02), ()),
    "diag": (stats.gamma(2, scale=1 / 0.1), (K, D)),
    "tied": (stats.wishart(D + 2, np.eye(D) / 0.1), 1),
}


def from_prior(rng, covariance):
    prior, size = PRECISION_PRIORS[covariance]
    precision = np.asarray(prior.rvs(size=size, random_state=rng))
    return MixtureParameters(
        rng.normal(0, 2, (K, D)), precision, [rng.dirichlet(np.ones(LEVELS), K)]
    )


def write_parameters(parameters, mixture):
    """Apply the model's transforms to its variables."""
    point = {}
    for name, value in model_variables(parameters, mixture).items():
        if name.startswith("shares"):
            logs = np.log(value)
            point[f"{name}_simplex__"] = (logs - logs.mean(axis=1, keepdims=True))[:, :-1]
        elif name in ("variance", "root_squares"):
            point[f"{name}_log__"] = np.asarray(np.log(value))
        else:
            point[name] = value
    return point


def covariance_of(parameters, covariance, group):
    if covariance == "tied":
        return np.linalg.inv(parameters.precision)
    return np.diag(1 / np.broadcast_to(parameters.precision, (K, D))[group])


def simulate(rng, parameters, covariance, holes, labels=LABELS):
    roots = np.linalg.cholesky([covariance_of(parameters, covariance, g) for g in range(K)])
    numbers = parameters.means[labels] + (roots[labels] @ rng.normal(size=(5, D, 1)))[..., 0]
    codes = (rng.random((5, 1)) > parameters.shares[0][labels].cumsum(axis=1)).sum(axis=1)
    codes = np.where(holes[:, 0], -1, codes)[:, None]
    return Mixture(np.where(holes, np.nan, numbers), codes, [LEVELS], K, covariance)


def plain_table(mixture, parameters):
    table = np.zeros((len(mixture.numbers), K))
    for row, group in np.ndindex(table.shape):
        seen = ~np.isnan(mixture.numbers[row])
        if seen.any():
            spread = covariance_of(parameters, mixture.covariance, group)[seen][:, seen]
            normal = stats.multivariate_normal(parameters.means[group, seen], spread)
            table[row, group] = normal.logpdf(mixture.numbers[row, seen])
        if mixture.codes[row, 0] >= 0:
            table[row, group] += np.log(parameters.shares[0][group, mixture.codes[row, 0]])
    return table


@pytest.mark.parametrize("holes", [HOLES, HOLES & False], ids=["missing", "complete"])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_table_and_the_model_agree_with_scipy(covariance, holes):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.where(holes, np.nan, rng.normal(size=(5, D))))
    frame["kind"] = ["a", None if holes.any() else "a", "b", "c", "a"]
    problem = read_problem(frame, K, 1, 4, covariance, None, True)
    mixture, model = problem.mixture, build_model(problem)
    observed, offsets = model.compile_logp(model.observed_RVs), []
    for labels in (LABELS, 1 - LABELS, np.array([1, 0, 0, 0, 0])):
        parameters = from_prior(rng, covariance)
        point = write_parameters(parameters, mixture) | {"z": labels.astype(np.int8)}
        plain, table = (
            plain_table(mixture, parameters),
            mixture.table(parameters),
        )
        np.testing.assert_allclose(np.diff(table), np.diff(plain), atol=1e-7)
        total = plain[np.arange(5), labels].sum()
        offsets.append(
            [observed(point) - total, mixture.log_likelihood(parameters, labels) - total]
        )
    np.testing.assert_allclose(np.ptp(offsets, axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_model_has_the_priors_that_the_step_assumes(covariance):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(5, D))).assign(kind=list("aabca"))
    problem = read_problem(frame, K, 1, 4, covariance, None, True)
    model, offsets = build_model(problem), []
    logp = model.compile_logp([rv for rv in model.free_RVs if rv.name != "z"], jacobian=False)
    for _ in range(3):
        means, precision, _ = parameters = from_prior(rng, covariance)
        expected = stats.norm(0, 2).logpdf(means).sum()
        expected += np.sum(PRECISION_PRIORS[covariance][0].logpdf(precision))
        # Jacobians from the precision to the model's variances, or to its Cholesky factor.
        if covariance == "tied":
            expected += np.log(np.diag(np.linalg.cholesky(precision))) @ np.arange(D)[::-1]
        else:
            expected += 2 * np.log(precision).sum()
        point = write_parameters(parameters, problem.mixture) | {"z": LABELS.astype(np.int8)}
        offsets.append(logp(point) - expected)
    assert np.ptp(offsets) < 1e-6


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_alternating_simulation_and_sampling_keeps_the_prior(covariance):
    rng, rows = np.random.default_rng(1), []
    for _ in range(800):
        parameters = from_prior(rng, covariance)
        for _ in range(2):
            mixture = simulate(rng, parameters, covariance, HOLES)
            parameters = mixture.draw(rng, parameters, LABELS)
        means, precision, [shares] = parameters
        # The data and the new parameters must also be related as the likelihood says.
        seen = ~HOLES[1]
        residual = (mixture.numbers[1] - means[0])[seen]
        spread = covariance_of(parameters, covariance, 0)[seen][:, seen]
        distance = residual @ np.linalg.solve(spread, residual)
        first = shares[0, mixture.codes[0, 0]]
        rows.append(
            [*means.flat, *means.flat[:] ** 2, *precision.flat, *shares.flat, distance, first]
        )
    prior = {"spherical": [100], "diag": [20] * 6, "tied": (50 * np.eye(D)).flat}[covariance]
    assert_mean(rows, [*[0] * 6, *[4] * 6, *prior, *[1 / 3] * 6, 2, 2 / (LEVELS + 1)])


def small_groups(mixture, sizes):
    n = len(mixture.numbers)
    rules = Rules(pd.RangeIndex(n), pd.RangeIndex(K), flat_envelope(*np.array(sizes)), None)
    return GroupSampler(Target(rules, mixture, nearby=(np.arange(n)[:, None] + [1, 3]) % n))


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_swaps_without_the_means_match_enumeration(covariance):
    rng = np.random.default_rng(0)
    parameters = from_prior(rng, covariance)
    parameters = parameters._replace(precision=parameters.precision / parameters.precision.max())
    holes = HOLES & (covariance != "tied")
    numbers = np.where(holes, np.nan, rng.normal(0, 0.7, (5, D)))
    codes = np.array([[0, 1, -1, 0, 2], [1, 1, 0, 0, 1]]).T
    mixture = Mixture(numbers, codes, [3, 2], K, covariance, np.array([1.0, 0.4]))
    states = np.array([z for z in all_assignments(5, K) if 1 <= z.sum() <= 4])
    logp = np.zeros(len(states))
    for state, group in np.ndindex(len(states), K):
        own = states[state] == group
        spread = np.kron(np.eye(own.sum()), covariance_of(parameters, covariance, group))
        spread += np.kron(np.ones((own.sum(),) * 2), 4 * np.eye(D))
        if (seen := ~holes[own].ravel()).any():
            normal = stats.multivariate_normal(cov=spread[seen][:, seen])
            logp[state] += normal.logpdf(numbers[own].ravel()[seen])
        for column, weights in zip(codes[own].T, ([1.0] * 3, [0.4] * 2), strict=True):
            counts = np.bincount(column[column >= 0], minlength=len(weights)) + weights
            logp[state] += special.gammaln(counts).sum() - special.gammaln(counts.sum())
    sampler = small_groups(mixture, [[1, 1], [4, 4]])
    assert_kept(lambda rng, z: sampler.temper(rng, z, np.ones(3), 1.0, parameters), states, logp)


def test_a_whole_draw_in_small_groups_keeps_the_joint_distribution():
    rng, rows = np.random.default_rng(2), []
    for _ in range(600):
        parameters, labels = from_prior(rng, "tied"), rng.permutation(LABELS)
        mixture = simulate(rng, parameters, "tied", HOLES, labels)
        parameters, _ = small_groups(mixture, [[3, 2]] * 2).draw(rng, labels, parameters)
        spread, distances = covariance_of(parameters, "tied", 0), []
        for row in range(3):
            seen = ~HOLES[row]
            residual = (mixture.numbers[row] - parameters.means[labels[row]])[seen]
            distances.append(residual @ np.linalg.solve(spread[seen][:, seen], residual))
        rows.append([*labels, *distances, *parameters.precision.diagonal()])
    assert_mean(rows, [*[0.4] * 5, 3, 2, 1, *[50] * 3])
