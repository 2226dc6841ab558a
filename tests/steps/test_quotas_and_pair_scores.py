"""Quotas and scored pairs in whole models, against exact posteriors."""

import numpy as np
import pymc as pm
import pytest
from scipy import sparse

import pymc_microcluster as pmc
from tests.steps import test_enumeration as grid
from tests.steps.test_rules import STEPS, links

MEMBERS = np.array([[1, 1, 0, 0, 1, 1], [1, 0, 1, 0, 1, 0]], bool).T
SCORES = {(0, 1): 0.5, (1, 0): 0.7, (2, 4): -1.0, (3, 4): 0.9}
QUICK = {"tune": 5, "chains": 1, "random_seed": 0, "progressbar": False}
QUICK["compute_convergence_checks"] = False


def quotas(z, n):
    pmc.Quotas("quotas", z, MEMBERS[:n], min_count=[0, 1], never_alone=[True, False])
    every = not z.owner.op.exchangeable

    def logp(labels):
        used = range(z.owner.op.n_labels) if every else set(labels)
        counts = np.array([MEMBERS[:n][np.equal(labels, label)].sum(axis=0) for label in used])
        return 0.0 if (counts[:, 0] != 1).all() and (counts[:, 1] >= 1).all() else -np.inf

    return logp


def wishes(z, n):
    pmc.PairScores("wishes", z, SCORES)
    return lambda labels: sum(score for (i, j), score in SCORES.items() if labels[i] == labels[j])


@pytest.mark.parametrize(
    ("prior", "terms", "step"),
    [
        ("bounded", [grid.ordinary, quotas, wishes], "joint"),
        ("exact", [grid.ordinary, wishes, links], "joint"),
        ("bounded", [grid.poisson, quotas, wishes], "reseating"),
        ("Dirichlet", [grid.poisson, quotas, wishes], "hashed"),
        ("CRP", [grid.poisson, quotas, wishes], "threads"),
        ("NBNB", [grid.poisson, quotas, wishes], "chaperones"),
    ],
)
def test_steps_match_enumeration(prior, terms, step):
    grid.check(prior, terms, STEPS[step], draws=800, labelled=grid.ordinary in terms)


def test_the_logp_is_the_sum_of_the_scores_in_any_form():
    triples = [(*pair, score) for pair, score in SCORES.items()]
    matrix = sparse.coo_array((list(SCORES.values()), np.transpose(list(SCORES))), (6, 6))
    for scores in (SCORES, triples, matrix):
        with pm.Model() as model:
            pmc.PairScores("wishes", pmc.CRP("z", 6, 1.0), scores)
        logp = model.compile_logp(model["wishes"])
        assert logp({"z": np.array([0, 0, 1, 2, 1, 3])}) == pytest.approx(0.2)


@pytest.mark.parametrize("prior", ["sizes", "partition"])
def test_the_bayes_action_meets_the_quotas(prior):
    women = np.arange(12) < 6
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", 12, 2, 6, 6) if prior == "sizes" else None
        z = pmc.CRP("z", 12, 3.0) if z is None else z
        pmc.Quotas("mixed", z, women, max_count=5)
        idata = pm.sample(6, **QUICK)
    # Each draw has five of the women together, so a blend of the draws has all six.
    draws = np.tile(women * 1, (6, 1)) ^ np.tile(np.eye(6, dtype=int), 2)
    idata.posterior["z"].values[0] = draws
    assert np.bincount(pmc.bayes_action(draws).labels[women]).max() == 6
    assert np.bincount(pmc.bayes_action(idata).labels[women]).max() == 5


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"min_count": 2}, "level 0 of 'q' cannot be met: 3 clusters need at least 6, but .* 3"),
        ({"max_count": 2, "never_alone": True}, "cannot all be met.*quota on level 0 of 'q'"),
        ({"min_count": [1, 1]}, r"min_count has shape \(2,\)"),
        ({"max_count": 0.5}, "whole numbers"),
        ({}, "bound nothing"),
    ],
)
def test_faulty_quotas_are_named(bounds, message):
    with pytest.raises(ValueError, match=message), pm.Model():
        z = pmc.SizeConstrainedCategorical("z", 9, 3, 3, 3)
        pmc.Quotas("q", z, np.arange(9) < 3, **bounds)
        pm.sample(5, **QUICK)
