"""Memberships and densities of new items, against sums over all labels of old and new items."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, special, stats

import pymc_microcluster as pmc
from tests.diagnostics.test_model_checks import COUNTS, WISHART, X, dense, trace, words
from tests.enumeration import all_assignments, all_partitions
from tests.likelihoods.custom.test_collapsed import poisson, with_factorials
from tests.likelihoods.dense import oracle
from tests.priors import oracle as priors

# The first four rows are fitted, and the fifth is new.
OLD, ALL, REFERENCE = slice(4), slice(5), np.array([3, 3, 8, 8])
CODES = np.array([[0, 1], [0, -1], [2, 0], [1, 0], [-1, 2]])
UNITS = np.column_stack([X, np.ones(5)]) / np.sqrt((X**2).sum(axis=1, keepdims=True) + 1)


def directions(rows):
    log_mean = lambda kappa: np.log(4 * np.pi * np.sinh(kappa) / kappa)  # noqa: E731
    return log_mean(3 * np.linalg.norm(rows.sum(0))) - len(rows) * log_mean(3) - np.log(4 * np.pi)


def by_rows(marginal, table, *params):
    return lambda z, kept: oracle.by_rows(marginal, table[kept], *params)(z[kept])


#: The distribution, its arguments after the labels, the data, and their log-likelihood.
LIKELIHOODS = {
    "normal": (
        pmc.CollapsedNormal,
        (0.5, 0.3, 4, 2),
        X,
        dense(oracle.normal, X, [(0.5, 0.3, 4, 2)] * 2),
    ),
    "mv_normal": (pmc.CollapsedMvNormal, WISHART, X, by_rows(oracle.mv_normal, X, *WISHART)),
    "poisson": (
        pmc.CollapsedPoisson,
        (1.5, 0.7),
        COUNTS,
        dense(oracle.poisson, COUNTS, [(1.5, 0.7)] * 3),
    ),
    "categorical": (
        pmc.CollapsedCategorical,
        (0.4, 3),
        CODES,
        dense(oracle.categorical, CODES, [([0.4] * 3,)] * 2),
    ),
    "directions": (pmc.CollapsedVonMisesFisher, (3,), UNITS, by_rows(directions, UNITS)),
    "words": (pmc.CollapsedMultinomial, (0.5,), COUNTS, words),
    "sparse words": (pmc.CollapsedMultinomial, (0.5,), sparse.csr_array(COUNTS), words),
    "custom": (
        lambda name, z, observed: pmc.Collapsed(name, z, observed, poisson, 1.5, 0.7),
        (),
        with_factorials(COUNTS[:, 0]),
        dense(oracle.poisson, COUNTS[:, 0], [(1.5, 0.7)]),
    ),
}
#: Each prior, and the weight of a partition's sizes, as functions of a parameter.
PRIORS = {
    "CRP": (lambda a: pmc.CRP("z", 4, a, 0.3), lambda s, a: priors.crp(s, a, 0.3)),
    "NBNB": (
        lambda a: pmc.NBNB("z", 4, 2, 0.6, a, 0.4),
        lambda s, a: priors.nbnb(s, 2, 0.6, a, 0.4),
    ),
    "PERPS": (lambda a: pmc.PERPS("z", 4, 3, a), lambda s, a: priors.perps(s, 3, a)),
    "ESC": (
        lambda a: pmc.ESC("z", 4, 1 + pm.Poisson.dist(a)),
        lambda s, a: priors.esc(s, lambda size: stats.poisson.pmf(size - 1, a)),
    ),
    "ESC of pairs": (
        lambda a: pmc.ESC("z", 4, [a / 2, 1 - a / 2]),
        lambda s, a: priors.esc(s, lambda size: {1: a / 2, 2: 1 - a / 2}.get(size, 0)),
    ),
    "MFM": (
        lambda a: pmc.MFM("z", 4, pm.Poisson.dist(2), a),
        lambda s, a: priors.mfm(s, lambda k: stats.poisson.pmf(k, 2), a),
    ),
    "Dirichlet": (
        lambda a: pmc.DirichletCategorical("z", 4, 4, a),
        lambda s, a: priors.dirichlet_categorical(s, [a] * 4),
    ),
    "Gibbs": (
        lambda a: pmc.GibbsPrior("z", 4, a * np.arange(5), -a * np.arange(3) ** 2),
        lambda s, a: (max(s) <= 3) * np.exp(a * (len(s) - 1 - ((np.array(s) - 1) ** 2).sum())),
    ),
}


def observe(family, z, name="y"):
    kind, args, data, likelihood = LIKELIHOODS[family]
    kind(name, z, *args, observed=data[OLD])
    return {name: data[4:]}, likelihood


def credit(z):
    """The columns that the fifth item's cluster counts for."""
    overlaps = np.array([np.sum((z[OLD] == z[4]) & (name == REFERENCE)) for name in (3, 8)])
    best = np.append(overlaps == overlaps.max(), 0) if overlaps.any() else np.array([0, 0, 1])
    return best / best.sum()


def assert_exact(model, new, likelihood, draws, prior, grown_prior, **others):
    """Compare with the model for five items, whose first four labels are among the draws.

    ``prior(at)`` is the probability of a draw's labels, and ``grown_prior(at, z)`` lists that of
    the five for each label of the new item.
    """
    mass, joint = 0.0, np.zeros(3)
    for at, z in enumerate(draws):
        for label, weight in grown_prior(at, z):
            z5, weight = np.append(z, label), weight / prior(at)
            mass += weight
            joint += weight * np.exp(likelihood(z5, ALL) - likelihood(z5, OLD)) * credit(z5)
    found = pmc.predict_clusters(trace(z=draws, **others), new, reference=REFERENCE, model=model)
    assert list(found.membership) == [3, 8, "new"][: 2 + (joint[2] > 0)]
    np.testing.assert_allclose(found.membership, [joint[joint > 0] / joint.sum()], rtol=1e-8)
    np.testing.assert_allclose(found.log_density, np.log(joint.sum() / mass), rtol=1e-8)


def check_partitions(name, families, values):
    build, weight = PRIORS[name]
    with pm.Model() as model:
        z = build(pm.Uniform("a", 0, 2) if len(values) > 1 else values[0])
        parts = [observe(family, z, family) for family in families]
    tables = {}
    for a in values:
        for states in map(all_partitions, (4, 5)):
            exact = priors.probabilities(lambda s, a=a: weight(s, a), states)
            tables |= {(a, *z): p for z, p in zip(states.tolist(), exact, strict=True)}
    draws = [key for key, p in tables.items() if len(key) == 5 and p > 0]
    assert_exact(
        model,
        {key: rows for new, _ in parts for key, rows in new.items()},
        lambda z, kept: sum(likelihood(z, kept) for _, likelihood in parts),
        np.array([key[1:] for key in draws]),
        lambda at: tables[draws[at]],
        lambda at, z: [(label, tables[*draws[at], label]) for label in range(z.max() + 2)],
        a=[key[0] for key in draws],
    )


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_every_likelihood(family):
    check_partitions("CRP", [family], [0.8])


@pytest.mark.parametrize("values", [[0.8], [0.4, 1.5]], ids=["fixed", "random"])
@pytest.mark.parametrize("name", PRIORS)
def test_every_partition_prior(name, values):
    check_partitions(name, ["custom", "categorical"], values)


@pytest.mark.parametrize(
    ("build", "weights"),
    [
        (lambda: pmc.DirichletCategorical("z", 4, 3, [1, 2, 4]), lambda s: np.add(s, [1, 2, 4])),
        (lambda: pmc.SizeConstrainedCategorical("z", 4, 3, p=[1, 2, 4]), lambda s: [1, 2, 4]),
        (
            lambda: pmc.SizeConstrainedCategorical("z", 4, 3, 0, 4, item_weights=[1, 1, 1, 0.5]),
            list,
        ),
        (
            lambda: pmc.SizeConstrainedCategorical("z", 4, 3, logit_p=[0, 1, 2]),
            lambda s: np.exp([0, 1, 2]),
        ),
    ],
)
def test_labels_with_weights_of_their_own(build, weights):
    with pm.Model() as model:
        new, likelihood = observe("poisson", build())
    grown = lambda at, z: enumerate(weights(np.bincount(z, minlength=3)))  # noqa: E731
    draws = all_assignments(4, 3)[::7]
    assert_exact(model, new, likelihood, draws, lambda at: 1, grown)


def test_a_new_item_finds_room_in_full_clusters():
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", 4, 2, min_size=[3, 1], max_size=[3, 1])
        pmc.CollapsedNormal("y", z, 0, 1, 2, 1, observed=X[OLD])
        found = pmc.predict_clusters(trace(z=[[0, 0, 1, 0]]), {"y": [[np.nan] * 2]})
    assert found.membership.to_dict("list") == {0: [pytest.approx(0.75)], 1: [pytest.approx(0.25)]}
    assert found.log_density[0] == pytest.approx(0, abs=1e-12)


def test_predictions_match_the_model_with_one_more_item():
    """With a random parameter in the likelihood, and a prior that a further item changes."""
    with pm.Model() as model:
        z = PRIORS["ESC"][0](0.8)
        pmc.CollapsedPoisson("y", z, 1.5, 0.3 + pm.Bernoulli("b", 0.5), observed=COUNTS[OLD])
    olds, states = all_partitions(4), all_partitions(5)
    logps = [dense(oracle.poisson, COUNTS, [(1.5, 0.3 + b)] * 3) for b in (0, 1)]
    old_prior, prior = (
        priors.probabilities(lambda s: PRIORS["ESC"][1](s, 0.8), x) for x in (olds, states)
    )
    posterior = np.ravel([old_prior * np.exp([logp(z, OLD) for z in olds]) for logp in logps])
    # Draws in proportion to the posterior, to within one in 2,000.
    b, at = np.divmod(
        np.searchsorted(posterior.cumsum() / posterior.sum(), (np.arange(2000) + 0.5) / 2000), 15
    )
    found = pmc.predict_clusters(
        trace(z=olds[at], b=b), {"y": COUNTS[4:]}, reference=REFERENCE, model=model
    )
    joint, without = (
        prior * sum(np.exp([logp(z, kept) for z in states]) for logp in logps)
        for kept in (ALL, OLD)
    )
    np.testing.assert_allclose(
        found.membership, [joint @ [*map(credit, states)] / joint.sum()], atol=3e-3
    )
    assert found.log_density[0] == pytest.approx(np.log(joint.sum() / without.sum()), abs=5e-3)


def test_known_labels_classify_and_a_table_keeps_its_names():
    new = pd.DataFrame({"b": [1.0, -0.5], "a": [0.2, 2.2], "other": "x"}, ["p", "q"])
    with pm.Model(coords={"row": range(4), "column": ["a", "b"]}):
        z = pmc.CRP("z", 4, 0.1, observed=["u", "u", "v", "v"])
        pmc.CollapsedNormal("y", z, 1, 0.1, 4, 1, observed=X[OLD], dims=("row", "column"))
        found = pmc.predict_clusters(trace(unused=[0.0]), {"y": new}, reference=[*"uuvv"])
    assert found.membership.idxmax(axis=1).to_dict() == {"p": "u", "q": "v"}


def test_the_density_adds_up_to_one_when_items_have_several_rows():
    with pm.Model():
        z = pmc.CRP("z", 3, 1.0)
        pmc.CollapsedPoisson("y", z[[0, 0, 1, 2, 2]], 1.5, 0.7, observed=COUNTS[:, 0])
        found = pmc.predict_clusters(trace(z=all_partitions(3)), {"y": np.arange(80)})
    assert special.logsumexp(found.log_density) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("build", "new", "message"),
    [
        (lambda: pmc.CRP("z", 4, 1.0), {"x": COUNTS}, r"variables are \['y'\]"),
        (lambda: pmc.CRP("z", 4, 1.0), {"y": COUNTS[0]}, "row of 3 columns"),
        (lambda: pmc.CRP("z", 4, 1.0), {"y": -COUNTS}, r"new\['y'\] does not fit.*counts"),
        (lambda: pmc.ESC("z", 4, [0, 1]), {"y": COUNTS}, "no room"),
        (
            lambda: pmc.DirichletCategorical("z", 4, 1, 1.0),
            {"y": COUNTS},
            "not those of this model",
        ),
        (lambda: pmc.ESC("z", 4, [1.0]), {"y": COUNTS}, "not those of this model"),
        (lambda: pm.Categorical("z", [0.5, 0.5], shape=4), {"y": COUNTS}, "with a prior from"),
        (
            lambda: pmc.SizeConstrainedCategorical("z", 4, 2, p=X[OLD] ** 2),
            {"y": COUNTS},
            "each item",
        ),
        (
            lambda: pmc.SizeConstrainedCategorical("z", 4, 2, logit_p=X[OLD]),
            {"y": COUNTS},
            "each item",
        ),
        (
            lambda: pmc.SizeConstrainedCategorical("z", 4, 2, 1, strata=[0, 1, 0, 1]),
            {"y": COUNTS},
            "strata",
        ),
    ],
)
def test_refusals(build, new, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        observe("poisson", build())
        pmc.predict_clusters(trace(z=[[0, 0, 1, 1]]), new)


def test_records_are_sent_to_their_workflow():
    records = pmc.encode_records(pd.DataFrame({"town": ["Ayr", "Bath", "Ayr", "Cork"]}))
    with pm.Model():
        pmc.NoisyRecords("y", pmc.CRP("z", 4, 1.0), records)
        with pytest.raises(ValueError, match=r"match\(\)"):
            pmc.predict_clusters(trace(z=[[0, 1, 0, 2]]), {"y": records})
        with pytest.raises(ValueError, match=r"entities\(\)"):
            pmc.cluster_parameters(trace(z=[[0, 1, 0, 2]]), "y")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": [1, 2, 3]}, "now have shape"),
        ({"counts": [1, 2, 3, 4, 5]}, "now have shape"),
        ({"places": [1, 3]}, "not those of this model"),
    ],
)
def test_data_that_have_changed_since_the_fit(change, message):
    with pm.Model():
        z = pmc.SizeConstrainedCategorical("z", 4, 2, max_size=pm.Data("places", [2, 2]))
        pmc.CollapsedPoisson("y", z, 1.0, 1.0, observed=pm.Data("counts", [1, 2, 3, 4]))
        pm.set_data(change)
        with pytest.raises(ValueError, match=message):
            pmc.predict_clusters(trace(z=[[0, 0, 1, 1]]), {"y": [2]})
