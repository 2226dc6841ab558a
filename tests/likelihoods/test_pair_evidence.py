import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy

import pymc_microcluster as pmc
from pymc_microcluster.samplers.partition._scorer import add_item, score_item
from tests.enumeration import all_partitions, assert_frequencies, assert_mean, canonical

SCORES = {(0, 1): 2.0, (0, 2): 1.0, (1, 2): -0.5, (2, 3): 1.5, (3, 4): 0.0, (1, 5): 2.5}
SCORES |= {(4, 5): 1.0, (0, 5): -np.inf}
SIZES = np.array([0.5, 0.2, 0.1, 0.1, 0.05, 0.05])
LIMITS = {"sources": ["a", None, "a", None, "b", "b"], "blocks": [0, 0, 0, 1, 1, 0]}


def log_likelihood(labels, scores, default, sources=None, blocks=None):
    total = 0.0
    for i, j in itertools.combinations(range(len(labels)), 2):
        if labels[i] == labels[j]:
            if (blocks and blocks[i] != blocks[j]) or (
                sources and None is not sources[i] == sources[j]
            ):
                return -np.inf
            total += 2 * scores.get((i, j), default) / np.sum(labels == labels[i])
    return total


@pytest.mark.parametrize(("default", "limits"), [(-1.0, {}), (-np.inf, {}), (0.5, LIMITS)])
def test_logp_and_chaperones_match_enumeration(default, limits):
    states = all_partitions(6)
    exact = np.array([log_likelihood(labels, SCORES, default, **limits) for labels in states])
    with pm.Model() as model:
        z = pmc.ESC("z", 6, SIZES)
        pairs = pmc.PairEvidence("pairs", z, SCORES, default=default, **limits)
        idata = pm.sample(
            4000,
            tune=50,
            chains=1,
            step=pmc.Chaperones([z]),
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    logp = model.compile_logp([pairs])
    assert np.allclose([logp({"z": labels.astype(z.dtype)}) for labels in states], exact)
    for state, sizes in enumerate(map(np.bincount, states)):
        orders = scipy.special.factorial([len(sizes), *sizes]).prod()
        exact[state] += np.log(orders * SIZES[sizes - 1].prod())
    assert_frequencies(canonical(idata.posterior["z"].to_numpy()[0]), states, exact)


def test_every_form_of_scores_means_the_same():
    triples = [(j, i, score) for (i, j), score in SCORES.items()]
    rows, columns, values = zip(*triples, strict=True)
    both = (values * 2, (rows + columns, columns + rows))
    dense = np.full((6, 6), -1.0)
    dense[both[1]] = both[0]
    forms = triples, pd.DataFrame(triples), scipy.sparse.coo_array(both, shape=(6, 6)), dense
    labels = np.array([0, 0, 0, 7, 7, 9])
    for form in forms:
        with pm.Model() as model:
            pmc.PairEvidence("pairs", labels, form, default=-1)
        assert model.compile_logp()({}) == pytest.approx(log_likelihood(labels, SCORES, -1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log_bayes_factors": {(0, 6): 1.0}}, r"positions, in 0\.\.5"),
        ({"log_bayes_factors": {(0, 1): np.inf}}, "KnownLinks"),
        ({"log_bayes_factors": {(0, 1): 1.0, (1, 0): 2.0}}, "two different scores"),
        ({"log_bayes_factors": scipy.sparse.eye(5)}, "z has 6 labels"),
        ({"log_bayes_factors": [1.0, 2.0]}, "three columns"),
        ({"log_bayes_factors": pt.dscalar() * np.ones(4)}, r"or give \(pairs, scores\)"),
        ({"log_bayes_factors": ([[0, 1]], pt.ones(2))}, r"\(1, 2\) and \(2,\)"),
        ({"log_bayes_factors": ([[0, 1], [1, 0]], pt.ones(2))}, "two different scores"),
        ({"default": np.nan}, "default"),
        ({"sources": [0, 1]}, "each of the 6 items"),
    ],
)
def test_bad_arguments(arguments, message):
    arguments = {"log_bayes_factors": SCORES, "default": -5, **arguments}
    with pytest.raises(ValueError, match=message):
        pmc.PairEvidence.dist(np.arange(6), **arguments)


def test_every_form_of_random_scores_has_the_right_logp_and_gradient():
    finite = {pair: score for pair, score in SCORES.items() if score > -np.inf}
    labels, pairs, scores = np.array([0, 0, 0, 7, 7, 0]), np.array(list(finite)), [*finite.values()]
    dense = np.full((6, 6), -1.0)
    dense[tuple(pairs.T)] = scores
    forms = [
        lambda w: w * dense,
        lambda w: {pair: w * score for pair, score in finite.items()},
        lambda w: (pairs[::-1, ::-1], w * np.array(scores[::-1])),
    ]
    exact = log_likelihood(labels, finite, -1)
    for form in forms:
        with pm.Model() as model:
            w = pm.Flat("w")
            pmc.PairEvidence("pairs", labels, form(w), default=-w)
        assert model.compile_logp()({"w": 0.7}) == pytest.approx(0.7 * exact)
        assert model.compile_dlogp()({"w": 0.7}) == pytest.approx([exact])


def test_random_scores_and_their_parameter_match_enumeration():
    finite = {pair: score for pair, score in SCORES.items() if max(pair) < 5}
    with pm.Model():
        w, z = pm.Normal("w", 0.5, 0.5), pmc.ESC("z", 5, SIZES)
        pmc.PairEvidence("pairs", z, ([*finite], w * np.array([*finite.values()])), default=-w)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        posterior = pm.sample(2400, tune=100, chains=1, step=pm.Metropolis([w]), **options)
    states, grid = all_partitions(5), np.linspace(-4, 6, 201)[:, None]
    joint = grid * [log_likelihood(labels, finite, -1) for labels in states] - 2 * (grid - 0.5) ** 2
    for state, sizes in enumerate(map(np.bincount, states)):
        orders = scipy.special.factorial([len(sizes), *sizes]).prod()
        joint[:, state] += np.log(orders * SIZES[sizes - 1].prod())
    posterior, joint = posterior.posterior, scipy.special.softmax(joint)
    assert_frequencies(canonical(posterior["z"].values[0]), states, np.log(joint.sum(axis=0)))
    assert_mean(posterior["w"].values[0], joint.sum(axis=1) @ grid)


def test_a_scorer_that_holds_items_takes_on_new_scores():
    finite = {pair: score for pair, score in SCORES.items() if score > -np.inf}
    rv = pmc.PairEvidence.dist(np.arange(6), finite, default=pt.constant(-1.0, dtype="float64"))
    scores, pairs, default, *limits = (x.eval() for x in rv.owner.op.dist_params(rv.owner)[1:])
    data = rv.owner.op.observations(0 * scores, 3 * scores, pairs, 2 * default, *limits)
    scorer, labels = data.scorer(6), np.array([0, 0, -1, 0, -1, 1])
    for item in np.flatnonzero(labels >= 0):
        add_item(scorer, item, labels[item])
    data.set_parameters(scorer, labels, scores, pairs, default, *limits)
    joined, alone = (log_likelihood(np.array([0, 0, c, 0, 4, 1]), finite, -1) for c in (0, 2))
    assert score_item(scorer, 2, 0) == pytest.approx(joined - alone)
