import functools

import numpy as np
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from pymc_microcluster.workflows._dedup_model import deduplication_steps
from tests.enumeration import all_partitions, assert_frequencies, assert_mean, canonical
from tests.likelihoods.records import oracle


def prior_points():
    """Quasi-random points, whose error is far below that of the chains."""
    cube = stats.qmc.Sobol(6, seed=0).random(2**14).T
    gammas = -np.log(cube[2:].T)
    shares = (gammas / gammas.sum(axis=1, keepdims=True))[:, :3]
    return stats.beta.ppf(cube[0], 1, 9), shares, np.exp(stats.norm.ppf(cube[1], 2, 1))


def exact_posterior(records, states, bands, one_per_source):
    """Return each partition's log weight, and its posterior means of the parameters."""
    points, sizes = prior_points(), np.arange(1, len(bands) + 1)
    summaries = np.column_stack([points[0], points[1], np.log(points[2])])
    within, alpha = sizes**-2.0 / np.bincount(bands, sizes**-2.0)[bands], 1 / (np.unique(bands) + 1)
    likelihood = functools.cache(lambda f, rows: oracle.field_likelihood(records, f, rows, *points))
    weights, means = np.zeros(len(states)), np.zeros((len(states), 15 + len(alpha)))
    for state, labels in enumerate(states):
        clusters, counts = oracle.clusters_of(labels), np.bincount(labels)
        weight = np.prod(
            [oracle.cluster_factor(records, rows, one_per_source) for rows in clusters]
        )
        if not weight:
            continue
        after = alpha + np.bincount(bands[counts - 1], minlength=len(alpha))
        weight *= special.factorial(len(counts)) * np.prod(
            special.factorial(counts) * within[counts - 1]
        )
        weight *= special.gamma(after).prod() / special.gamma(after.sum())
        for field in range(3):
            product = functools.reduce(np.multiply, (likelihood(field, rows) for rows in clusters))
            product = np.broadcast_to(product, len(summaries))
            means[state, 5 * field : 5 * field + 5] = product @ summaries / product.sum()
            weight *= product.mean()
        weights[state], means[state, 15:] = weight, after / after.sum()
    with np.errstate(divide="ignore"):
        return np.log(weights), means


def from_simplex(values):
    return special.softmax(np.concatenate([values, -values.sum(-1, keepdims=True)], -1), axis=-1)


def run(records, draws, labels=None, one_per_source=False):
    """Sample everything, or only the parameters given ``labels``."""
    options = {"one_per_source": one_per_source, "max_size": 6}
    model, steps = deduplication_steps(
        pmc.deduplication_model(records, **options), records, **options
    )
    point = model.initial_point()
    if labels is not None:
        steps, point = steps[1:], {**point, "z": labels}
    for seed, step in enumerate(steps):
        step._begin_chain(np.random.default_rng(seed))
    points = []
    for count in range(draws + 100):
        for step in steps:
            step.tune = count < 100
            point, _ = step.step(point)
        points.append(point)
    trace = {name: np.array([point[name] for point in points[100:]]) for name in point}
    by_field = [
        trace["distortion"][..., None],
        trace["slip_shares"][..., :3],
        np.log(trace["concentration"])[..., None],
    ]
    by_field = np.concatenate(by_field, axis=-1).reshape(draws, -1)
    return trace["z"], np.column_stack([by_field, trace["size_shares"]])


@pytest.mark.parametrize("labels", [[0, 0, 0, 0, 0, 0], [0, 0, 1, 1, 2, 2]])
def test_parameters_given_the_labels(labels):
    records, labels = oracle.six_records(), np.array(labels)
    _, means = exact_posterior(records, [labels], np.array([0, 1, 2, 3, 4, 5]), False)
    assert_mean(run(records, 12_000, labels)[1], means[0])


@pytest.mark.parametrize("one_per_source", [False, True])
def test_the_whole_model_matches_enumeration(one_per_source):
    records, states = oracle.six_records(), all_partitions(6)
    bands = np.arange(3 if one_per_source else 6)
    log_weights, means = exact_posterior(records, states, bands, one_per_source)
    labels, parameters = run(records, 6000, one_per_source=one_per_source)
    assert_frequencies(canonical(labels), states, log_weights)
    assert_mean(parameters, special.softmax(log_weights) @ means)


def test_the_graph_has_the_posterior_that_the_step_assumes():
    records, labels = oracle.six_records(), np.array([0, 0, 0, 3, 4, 4], np.int32)
    model = pmc.deduplication_model(records)
    logp, point, rng = model.compile_logp(), model.initial_point(), np.random.default_rng(0)
    rests = []
    for _ in range(3):
        point["size_shares_simplex__"] = rng.normal(size=5)
        shares = from_simplex(point["size_shares_simplex__"])
        conjugate = (1 / np.arange(1, 7) + [1, 1, 1, 0, 0, 0]) @ np.log(shares)
        rests.append(logp({**point, "z": labels}) - conjugate)
    assert np.ptp(rests) < 1e-9
