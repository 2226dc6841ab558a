"""Every public function, with each argument replaced in turn by something awkward."""

import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot as plt

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import make_trace

RNG = np.random.default_rng(0)
LABELS = np.array([0, 0, 1, 1, 2, 2])
DRAWS = np.where(RNG.random((2, 12, 6)) < 0.3, RNG.integers(3, size=(2, 12, 6)), LABELS)
POINTS, TABLE = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 3))
COUNTS, SHARES = RNG.integers(3, size=(6, 4)), RNG.dirichlet([1, 1, 1], (12, 6))
PEOPLE = pmc.datasets.simulate_records(6, random_seed=0).data
RECORDS = pmc.encode_records(PEOPLE)
CRP, THIRDS = pmc.CRP.dist(6, 1.0), np.ones(3)
RUN = {"draws": 2, "tune": 1, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
SAMPLES = {"samples": DRAWS}
BOUNDS = {"min_size": np.array([1, 1, 1]), "max_size": np.array([3, 3, 3])}
LOSS = {"loss": "vi", "target": THIRDS, "weight": 1.0, "pseudocount": 0.1, "false_link_cost": 1.0}
with pm.Model() as MODEL:
    pmc.CollapsedPoisson("y", pmc.CRP("z", 6, 1.0), 1.0, 1.0, observed=COUNTS)
TRACE = make_trace({"posterior": {"z": DRAWS[:1, :2]}}, {}, {})

#: Arguments that work, for each public function and distribution.
CALLS = {
    "aitchison_distance": {"x": THIRDS, "y": np.array([1.0, 2, 3])},
    "bayes_action": SAMPLES
    | LOSS
    | BOUNDS
    | {
        "max_clusters": 3,
        "allowed": np.ones((6, 3), bool),
        "keep_apart": np.arange(6),
        "restarts": 1,
        "random_seed": 0,
    },
    "best_assignment": {"log_weights": TABLE, **BOUNDS, "size_log_weights": np.zeros(7)},
    "check_convergence": SAMPLES | {"max_r_hat": 1.1, "min_ess": 10},
    "coclustering": SAMPLES | {"min_probability": 0.1},
    "credible_ball": {"labels": LABELS, **SAMPLES, "probability": 0.9, "loss": "vi"},
    "expected_loss": {"labels": LABELS} | SAMPLES | LOSS,
    "pairwise_scores": {"labels": LABELS, "truth": LABELS[::-1].copy()},
    "partition_stats": SAMPLES | {"reference": LABELS},
    "relabel": SAMPLES | {"reference": LABELS},
    "sample_assignment": {
        "log_weights": TABLE,
        **BOUNDS,
        "draws": 2,
        "method": "auto",
        "start": LABELS,
        "size_log_weights": np.zeros(7),
        "random_seed": 0,
    },
    "variation_of_information": {"a": LABELS, "b": LABELS // 2},
    "fit_prior": {"family": pmc.CRP, "labels": LABELS},
    "n_clusters_pmf": {"dist": CRP},
    "partition_logp": {"dist": CRP, "labels": LABELS},
    "prior_check": {"labels": LABELS, "priors": [CRP], "draws": 3, "random_seed": 0},
    "plot_prior_check": {"labels": LABELS, "priors": [CRP], "draws": 3},
    "plot_coclustering": SAMPLES | {"labels": LABELS, "max_items": 10},
    "plot_items": {"points": POINTS, "labels": LABELS, "confidence": np.full(6, 0.5)},
    "plot_membership": {"membership": SHARES, "probability": 0.9, "items": np.array([0, 1])},
    "plot_sizes": {"labels": LABELS, **BOUNDS, "target": THIRDS},
    "plot_ternary": {"membership": SHARES, "labels": LABELS, "items": np.array([0, 1])},
    "plot_tradeoff": SAMPLES | {"target": THIRDS, "weights": np.array([0.0, 1])},
    "encode_records": {
        "records": PEOPLE,
        "fields": ["surname"],
        "source": LABELS,
        "block_on": LABELS,
    },
    "deduplication_model": {"records": PEOPLE, "max_size": 3},
    "deduplicate": {"records": PEOPLE, "source": LABELS, "block_on": LABELS, "sweeps": 1, **RUN},
    "documents_model": {"documents": COUNTS, "k": 2, "embeddings": POINTS, "max_size": 4},
    "cluster_documents": {
        "documents": COUNTS,
        "k": 2,
        "vocabulary": list("abcd"),
        "n_top_words": 2,
    },
    "groups_model": {
        "data": POINTS,
        "k": 3,
        **BOUNDS,
        "covariance": "tied",
        "allowed": np.ones((6, 3), bool),
        "weights": np.ones(6),
        "apart": np.array([[0, 2]]),
        "balance": [0],
    },
    "form_groups": {"data": POINTS, "k": 3, "restarts": 1},
    "survey_model": {"responses": COUNTS, "k": 2, "alpha": 0.5, "beta": 1.0},
    "sort_survey": {"responses": COUNTS, "k": 3, "target": THIRDS, "weight": 1.0, **BOUNDS},
    "CRP": {"n": 6, "alpha": 1.0, "discount": 0.1},
    "DirichletCategorical": {"n": 6, "k": 3, "alpha": THIRDS},
    "ESC": {"n": 6, "size_dist": THIRDS / 3},
    "MFM": {"n": 6, "k_dist": THIRDS / 3, "gamma": 1.0},
    "NBNB": {"n": 6, "a": 1.0, "q": 0.5, "r": 1.0, "p": 0.5},
    "PERPS": {"n": 6, "alpha": 1.0, "lam": 1.0},
    "SizeConstrainedCategorical": {
        "n": 6,
        "k": 3,
        **BOUNDS,
        "p": THIRDS / 3,
        "size_log_weights": np.zeros(7),
    },
    "KnownLinks": {"z": CRP, "together": np.array([[0, 1], [4, 5]]), "apart": np.array([[0, 2]])},
    "PairScores": {"z": CRP, "scores": np.array([[0, 1, 2.0], [4, 5, -1.0]])},
    "Quotas": {"z": CRP, "members": np.arange(6) < 4, "max_count": 3},
    "CollapsedCategorical": {"z": LABELS, "alpha": 1.0, "n_levels": 3, "observed": COUNTS},
    "CollapsedMultinomial": {"z": LABELS, "alpha": np.ones(4), "observed": COUNTS},
    "CollapsedMvNormal": {
        "z": LABELS,
        "mu": np.zeros(2),
        "kappa": 1.0,
        "nu": 3.0,
        "scale": np.eye(2),
        "observed": POINTS,
    },
    "compute_loo_log_likelihood": {"idata": TRACE, "var_names": ["y"], "model": MODEL},
    "sample_conditional_predictive": {
        "idata": TRACE,
        "var_names": ["y"],
        "model": MODEL,
        "random_seed": 0,
    },
    "cluster_parameters": {"idata": TRACE, "var_name": "y", "reference": LABELS, "model": MODEL},
    "predict_clusters": {"idata": TRACE, "new": {"y": COUNTS}, "reference": LABELS, "model": MODEL},
    "plot_clusters": {"idata": TRACE, "points": POINTS, "reference": LABELS},
    "GibbsPrior": {"n": 6, "log_v": np.zeros(4), "log_w": np.zeros(3)},
    "Collapsed": {"z": LABELS, "statistics": POINTS, "log_marginal": lambda n, x: x @ x / (n + 1)},
    "CollapsedNormal": {
        "z": LABELS,
        "mu": np.zeros(2),
        "kappa": 1.0,
        "alpha": 2.0,
        "beta": 1.0,
        "observed": POINTS,
    },
    "CollapsedPoisson": {"z": LABELS, "alpha": np.ones(4), "beta": 1.0, "observed": COUNTS},
    "CollapsedVonMisesFisher": {
        "z": LABELS,
        "kappa": 5.0,
        "eta": np.ones(2),
        "observed": POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True),
    },
    "NoisyRecords": {
        "z": LABELS,
        "records": RECORDS,
        "distortion": 0.1,
        "typo_share": 0.5,
        "concentration": 1.0,
    },
    "PairEvidence": {"z": LABELS, "log_bayes_factors": {(0, 1): 2.0}, "default": -5.0},
    "simulate_corpus": {
        "n": 6,
        "k": 2,
        "n_words": 9,
        "length": 3,
        "topic_share": 0.5,
        "random_seed": 0,
    },
    "simulate_groups": {"n": 6, "k": 2, "separation": 1.0, "missing": 0.1, "random_seed": 0},
    "simulate_records": {"n": 6, "duplicates": 0.2, "n_sources": 2, "random_seed": 0},
    "simulate_survey": {
        "sizes": np.array([2, 2]),
        "n_options": 3,
        "dominance": 1.0,
        "random_seed": 0,
    },
}
#: Further arguments, which stay as they are.
FIXED = {"cluster_documents": RUN, "form_groups": RUN}
#: PyMC reports parameters out of range by an error of its own.
CLEAR = ValueError, TypeError, pm.logprob.utils.ParameterValueError
#: A clear message names an argument or one of these. NumPy calls ragged lists inhomogeneous.
SUBJECTS = {"size", "label", "group", "item", "column", "row", "prior", "weight", "inhomogeneous"}


class Accepted(Exception):
    """Raised in place of sampling, which the input has no bearing on once it has been read."""


@pytest.fixture(autouse=True)
def quietly(monkeypatch):
    def accept(model, *args, **kwargs):
        raise Accepted

    monkeypatch.setattr("pymc_microcluster.workflows.survey._sort_survey.run_chains", accept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
    plt.close("all")


def call(name, **changes):
    """Return the numbers that a call produces, as one flat array."""
    function = getattr(pmc, name, None) or getattr(pmc.datasets, name)
    arguments = CALLS[name] | FIXED.get(name, {}) | changes
    if name.startswith("plot") and name != "plot_prior_check":
        arguments["ax"] = plt.gca()
    if not inspect.isclass(function):
        try:
            return numbers(function(**arguments))
        except Accepted:
            return np.empty(0)
    with pm.Model() as model:
        rv = function("x", **arguments)
    observed = rv in model.observed_RVs
    return numbers(
        pm.logp(rv, model.rvs_to_values[rv]).eval() if observed else pm.draw(rv, random_seed=0)
    )


def numbers(result):
    for attribute in ("confidence", "distances", "logp", "log_density", "codes", "labels"):
        if not isinstance(result, pm.Model) and hasattr(result, attribute):
            return numbers(getattr(result, attribute))
    if hasattr(result, "toarray"):
        return numbers(result.toarray())
    if (
        isinstance(result, np.ndarray | pd.Series | float | tuple)
        and np.asarray(result).dtype != object
    ):
        return np.asarray(result, dtype=float).ravel()
    return np.empty(0)


def same_values(value):
    """The same array in other containers."""
    frozen = value.copy()
    frozen.flags.writeable = False
    forms = {"list": value.tolist(), "read-only": frozen, "Fortran": np.asfortranarray(value)}
    forms["strided"] = np.repeat(value, 2, axis=-1)[..., ::2]
    if value.dtype.kind == "i":
        forms["uint8"] = value.astype(np.uint8)
    if value.ndim <= 2:
        forms["pandas"] = (pd.Series, pd.DataFrame)[value.ndim - 1](value)
    return forms


def wrong_values(value):
    forms = {"text": "many", "NaN": np.nan, "negative": -1, "infinite": np.inf, "empty": []}
    if not isinstance(value, np.ndarray | pd.DataFrame):
        return forms | {"zero": 0, "fraction": 1.5, "vector": [1, 2]}
    forms |= {
        "no rows": value[:0],
        "one row": value[:1],
        "short": value[:-1],
        "ragged": [[1], [1, 2]],
    }
    if isinstance(value, np.ndarray):
        forms |= {
            "extra axis": value[..., None],
            "one item": value[..., :1],
            "words": value.astype(str),
        }
        for name, cell in {
            "a NaN": np.nan,
            "an infinity": np.inf,
            "a negative": -2,
            "a half": 0.5,
        }.items():
            forms[name] = value.astype(float)
            forms[name].flat[1] = cell
    return forms


def test_every_public_function_is_listed():
    public = {
        name: getattr(module, name) for module in (pmc, pmc.datasets) for name in module.__all__
    }
    functions = {name for name, value in public.items() if inspect.isfunction(value)}
    distributions = {name for name, value in public.items() if hasattr(value, "rv_op")}
    assert functions | distributions == {*CALLS, "Zipf", "load", "read_table"}


@pytest.mark.parametrize("name", CALLS)
def test_containers_make_no_difference(name):
    expected, faults = call(name), []
    for argument, value in CALLS[name].items():
        for form, other in (same_values(value) if isinstance(value, np.ndarray) else {}).items():
            try:
                np.testing.assert_allclose(call(name, **{argument: other}), expected)
            except Exception as error:
                faults.append(f"{argument} as {form}: {error!r:.200}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("name", CALLS)
def test_wrong_values_work_or_are_refused_by_name(name):
    faults, words = [], {*CALLS[name], *SUBJECTS}
    for argument, value in CALLS[name].items():
        for form, other in wrong_values(value).items():
            try:
                if np.isnan(call(name, **{argument: other})).any():
                    faults.append(f"{argument} as {form}: the result has NaN")
            except Exception as error:
                named = set(re.findall(r"\w+", str(error)))
                if not (
                    isinstance(error, CLEAR)
                    and words & (named | {w[:-1] for w in named if w.endswith("s")})
                ):
                    faults.append(f"{argument} as {form}: {error!r:.200}")
    assert not faults, "\n".join(faults)
