"""Whole steps against exact posteriors, over the grid of priors, likelihoods and steps."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_microcluster as pmc
from pymc_microcluster.samplers.moves import _schedule
from tests.enumeration import all_assignments, all_partitions, assert_frequencies, canonical
from tests.likelihoods.dense import oracle
from tests.likelihoods.one_per_source import OnePerSource, source_logp

CODES = np.array([[0, 1], [0, 1], [1, -1], [2, 0], [2, 0], [0, 0]])
VALUES = np.array([[-1.0, 0.2], [-0.6, np.nan], [0.1, 1.0], [1.4, -0.3], [2.0, 0.1], [0.3, 0.4]])
COUNTS = np.array([0, 1, 4, 2, 0, 5])
WORDS = np.array([[2, 0, 1], [1, 0, 1], [0, 3, 0], [0, 1, 1], [0, 0, 0], [1, 1, 0]])
SOURCES = [0, 1, 0, 1, 2, 2]
ITEM_P = np.array([[1, 2, 0], [0, 1, 1], [1, 0, 3], [1, 1, 0], [0, 2, 1], [1, 0, 1.0]])
STEPS = {
    "reseating": lambda z: pmc.ReseatingGibbs([z]),
    "chaperones": lambda z: pmc.Chaperones([z]),
}


def rising(base, count):
    return special.poch(base, count).prod()


def esc(probabilities):
    def weight(z, s):
        mu = np.append(probabilities, np.zeros(6))
        return math.factorial(len(s)) * (special.factorial(s) * mu[s - 1]).prod()

    return lambda n: pmc.ESC("z", n, probabilities), weight


def mfm_weight(z, s):
    terms = [
        stats.poisson.pmf(k - 1, 2) * math.perm(k, len(s)) / rising(0.7 * k, len(z))
        for k in range(1, 40)
    ]
    return sum(terms) * rising(0.7, s)


def within(z, low, high):
    sizes = np.bincount(z, minlength=3)
    return float((sizes >= low).all() and (sizes <= high).all())


# Each is a variable of n labels, and the weight of its partition with sizes s.
PARTITION_PRIORS = {
    "NBNB": (
        lambda n: pmc.NBNB("z", n, a=2, q=0.6, r=1.5, p=0.4),
        lambda z, s: (
            rising(2, len(s)) * (1 / (1 / (0.6 * 0.6**1.5) - 1)) ** len(s) * rising(1.5, s)
        ),
    ),
    "PERPS": (
        lambda n: pmc.PERPS("z", n, alpha=3, lam=1.2),
        lambda z, s: (3 / np.e**1.2) ** len(s),
    ),
    "ESC": esc([0.5, 0.3, 0.2]),
    "ESC {2,3}": esc([0, 0.6, 0.4]),
    "ESC {1,3}": esc([0.6, 0, 0.4]),
    "CRP": (
        lambda n: pmc.CRP("z", n, alpha=0.8, discount=0.3),
        lambda z, s: np.prod(0.8 + 0.3 * np.arange(1, len(s))) * rising(0.7, s - 1),
    ),
    "MFM": (lambda n: pmc.MFM("z", n, 1 + pm.Poisson.dist(2), gamma=0.7), mfm_weight),
}
# Each is a variable of n labels in 0..2, and the weight of a vector of labels.
LABEL_PRIORS = {
    "Dirichlet": (
        lambda n: pmc.DirichletCategorical("z", n, 3, 0.6),
        lambda z: rising(0.6, np.bincount(z)),
    ),
    "uneven Dirichlet": (
        lambda n: pmc.DirichletCategorical("z", n, 3, [0.5, 1, 2]),
        lambda z: rising(np.array([0.5, 1, 2]), np.bincount(z, minlength=3)),
    ),
    "bounded": (
        lambda n: pmc.SizeConstrainedCategorical("z", n, 3, [0, 1, 2], [2, 3, 3], p=[3, 2, 1]),
        lambda z: within(z, [0, 1, 2], [2, 3, 3]) * np.array([3.0, 2, 1])[z].prod(),
    ),
    "exact": (
        lambda n: pmc.SizeConstrainedCategorical("z", n, 3, n // 3, -(-n // 3)),
        lambda z: within(z, len(z) // 3, -(-len(z) // 3)),
    ),
    # No swap is legal here, only cycles through all three clusters.
    "forbidden": (
        lambda n: pmc.SizeConstrainedCategorical("z", n, 3, n // 3, 2, p=ITEM_P[:n]),
        lambda z: within(z, len(z) // 3, 2) * ITEM_P[range(len(z)), z].prod(),
    ),
}
PRIORS = [*PARTITION_PRIORS, *LABEL_PRIORS]


# Each adds a likelihood to the model, and returns its log as a function of the labels.
def categorical(z, n):
    pmc.CollapsedCategorical("codes", z, 0.4, n_levels=[3, 2], observed=CODES[:n])
    return oracle.by_cluster(oracle.categorical, CODES[:n], [([0.4] * 3,), ([0.4] * 2,)])


def normal(z, n):
    pmc.CollapsedNormal("values", z, [0.5, 0], 0.3, 2, [0.5, 1], observed=VALUES[:n])
    return oracle.by_cluster(oracle.normal, VALUES[:n], [(0.5, 0.3, 2, 0.5), (0, 0.3, 2, 1)])


def mv_normal(z, n):
    rows, params = np.nan_to_num(VALUES[:n]), (np.array([0.5, 0]), 0.3, 3, np.eye(2) + 0.5)
    pmc.CollapsedMvNormal("rows", z, *params, observed=rows)
    return oracle.by_rows(oracle.mv_normal, rows, *params)


def poisson(z, n):
    pmc.CollapsedPoisson("counts", z, 1.5, 0.7, observed=COUNTS[:n])
    return oracle.by_cluster(oracle.poisson, COUNTS[:n], [(1.5, 0.7)])


def multinomial(z, n):
    pmc.CollapsedMultinomial("words", z, 0.5, observed=WORDS[:n])
    tokens = [np.repeat(range(3), row) for row in WORDS[:n]]
    return lambda labels: sum(
        oracle.categorical(
            np.concatenate([tokens[i] for i in np.flatnonzero(labels == c)]), [0.5] * 3
        )
        for c in set(labels)
    )


def one_per_source(z, n):
    OnePerSource("sources", z, observed=SOURCES[:n])
    return source_logp(SOURCES[:n])


def ordinary(z, n):
    mu = np.linspace(-1, 2, z.owner.op.n_labels)
    pm.Normal("x", pt.as_tensor(mu)[z], 1.5, observed=VALUES[:n, 0])
    return lambda labels: -0.5 * (((VALUES[:n, 0] - mu[labels]) / 1.5) ** 2).sum()


def not_a_sum(z, n):
    pm.Potential("bond", 1.2 * pt.eq(z[0], z[2]) - 0.8 * pt.gt(z[1], z[3]))
    return lambda labels: 1.2 * (labels[0] == labels[2]) - 0.8 * (labels[1] > labels[3])


def of_a_function(z, n):
    logp = categorical(z // 2, n)
    return lambda labels: logp(labels // 2)


def check(prior, likelihoods, make_step, *, n=6, draws=1600, labelled=False, tune=20):
    if prior in PARTITION_PRIORS:
        make_prior, weight = PARTITION_PRIORS[prior]
        states = all_assignments(n, n) if labelled else all_partitions(n)
        sizes = [np.unique(z, return_counts=True)[1] for z in states]
        weights = [
            weight(z, s) / (math.perm(n, len(s)) if labelled else 1)
            for z, s in zip(states, sizes, strict=True)
        ]
    else:
        (make_prior, weight), states = LABEL_PRIORS[prior], all_assignments(n, 3)
        weights = [weight(z) for z in states]
    with pm.Model() as model:
        z = make_prior(n)
        terms = [likelihood(z, n) for likelihood in likelihoods]
        step = make_step(z)
    log_weights = np.array(
        [
            np.log(weight) + sum(term(z) for term in terms) if weight else -np.inf
            for z, weight in zip(states, weights, strict=True)
        ]
    )
    step.set_rng(np.random.default_rng(7))
    point, chain = model.initial_point(), []
    for draw in range(tune + draws):
        if draw == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        chain.append(point["z"])
    chain = np.array(chain[tune:])
    if not labelled and prior in (*PARTITION_PRIORS, "Dirichlet", "exact"):
        states, merged = np.unique(canonical(states), axis=0, return_inverse=True)
        log_weights = [
            special.logsumexp(log_weights[merged.ravel() == at]) for at in range(len(states))
        ]
        chain = canonical(chain)
    assert_frequencies(chain, states, log_weights)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("likelihood", [categorical, normal, poisson, multinomial])
@pytest.mark.parametrize("prior", PRIORS)
def test_collapsed_likelihood(prior, likelihood, step):
    check(prior, [likelihood], STEPS[step], draws=800)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("prior", ["CRP", "bounded"])
def test_multivariate_normal(prior, step):
    check(prior, [mv_normal], STEPS[step], draws=800)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("prior", PRIORS)
def test_ordinary_beside_collapsed_likelihood(prior, step):
    n = 4 if prior in PARTITION_PRIORS else 6
    check(prior, [ordinary, poisson], STEPS[step], n=n, labelled=True, draws=1000)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("prior", ["ESC", "ESC {2,3}", "ESC {1,3}", "CRP", "Dirichlet"])
def test_two_likelihoods_of_which_one_forbids(prior, step):
    def make_step(z):
        model = pm.modelcontext(None)
        model.set_initval(z, [0, 1, 1, 0, 0, 1])
        return STEPS[step](z)

    check(prior, [poisson, one_per_source], make_step)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("prior", ["CRP", "ESC {2,3}", "exact"])
def test_prior_alone(prior, step):
    check(prior, [], STEPS[step])


@pytest.mark.parametrize(
    ("prior", "likelihoods", "step"),
    [
        ("CRP", [not_a_sum, poisson], "reseating"),
        ("ESC {1,3}", [not_a_sum], "chaperones"),
        ("bounded", [not_a_sum, ordinary], "reseating"),
        ("NBNB", [of_a_function], "reseating"),
    ],
)
def test_terms_that_need_the_models_logp(prior, likelihoods, step):
    check(prior, likelihoods, STEPS[step], n=4, labelled=True, draws=800)


@pytest.mark.parametrize(
    "options",
    [
        {"max_enumerated": 2},
        {"max_enumerated": 6, "sweeps": 2},
        {"pairs": "uniform"},
        {"pairs": [(0, 5), (5, 0), (1, 1), (2, 3), (1, 4)], "pair_weights": [1, 2, 3, 0.1, 0]},
    ],
)
def test_chaperones_options(options):
    check("CRP", [normal], lambda z: pmc.Chaperones([z], **options))


def test_rates_learned_in_tuning(monkeypatch):
    monkeypatch.setattr(_schedule, "_FREE_VISITS", 0)
    monkeypatch.setattr(_schedule, "_RATE_FACTOR", 0.1)
    steps = []

    def make_step(z):
        steps.append(pmc.Chaperones([z]))
        return steps[0]

    check("NBNB", [normal], make_step, tune=200)
    assert steps[0]._visits.pairs.rates.max() < 0.6
    assert steps[0]._visits.pairs.references.min() >= 0 <= steps[0]._visits.items.references.min()
    assert steps[0]._visits.pairs.tuned_sweeps == 200
