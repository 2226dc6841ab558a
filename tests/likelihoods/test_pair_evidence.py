import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy

import pymc_microcluster as pmc
from tests.enumeration import all_partitions, assert_frequencies, canonical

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
        ({"default": np.nan}, "default"),
        ({"sources": [0, 1]}, "each of the 6 items"),
    ],
)
def test_bad_arguments(arguments, message):
    arguments = {"log_bayes_factors": SCORES, "default": -5, **arguments}
    with pytest.raises(ValueError, match=message):
        pmc.PairEvidence.dist(np.arange(6), **arguments)
