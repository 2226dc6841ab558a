import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pymc_microcluster.datasets._survey import simulate_survey
from pymc_microcluster.workflows.survey._data import read_survey
from pymc_microcluster.workflows.survey._gibbs import AdmixtureGibbs
from pymc_microcluster.workflows.survey._model import survey_model
from pymc_microcluster.workflows.survey._sort_survey import (
    _undo_switching,
    sort_survey,
)
from tests.enumeration import all_assignments, assert_frequencies, assert_mean

ANSWERS = pd.DataFrame(
    {
        "pet": ["Cat", " cat ", "", "Owl"],
        "score": [1.0, np.nan, "1", 2],
        "same": ["yes"] * 4,
        "time": pd.Categorical(["dusk", None, "dusk", "dawn"], ["dawn", "noon", "dusk"]),
    },
    index=list("wxyz"),
)


def test_answers_are_read_as_people_give_them():
    survey = read_survey(
        ANSWERS, ["a", "b"], {"y": {"b": 4}}, {"pet": {"b": {"toad": 3, "OWL": 2}}}
    )
    assert survey.options["pet"] == ["toad", "OWL", "Cat"] and "same" not in survey.options
    assert survey.codes.T.tolist() == [[2, 2, -1, 1], [0, -1, 0, 1], [2, -1, 2, 0]]
    assert survey.beta[0].tolist() == [[1, 1, 1], [3, 2, 1]]
    assert survey.alpha.tolist() == [[0.5, 0.5], [0.5, 0.5], [0.5, 4], [0.5, 0.5]]


def test_names_and_ids_are_no_questions_unless_fields_says_so():
    table = ANSWERS.assign(name=list("ABCD"), id=[4, 9, 2, 7], cars=["n/a", "None", "1,0", 1])
    survey = read_survey(table, 2, 1, 1, {"id": "category", "score": "ignore"})
    assert list(survey.options) == ["pet", "time", "id", "cars"]
    assert survey.codes[:, -1].tolist() == [-1, 1, 0, 0]
    assert survey.columns.loc[["same", "name"], "note"].tolist() == ["constant", "names"]


def test_model_is_the_papers():
    model = survey_model(ANSWERS, 2, alpha=[0.3, 2], beta={"time": {1: {"noon": 5}}})
    rng = np.random.default_rng(0)
    theta = rng.dirichlet([1, 1], 4)
    short, long = rng.dirichlet([1, 1], (2, 2)), rng.dirichlet([1, 1, 1], (2, 1))
    expected = sum(stats.dirichlet.logpdf(row, [0.3, 2]) for row in theta)
    expected += sum(map(stats.dirichlet.logpdf, long[:, 0], [[1, 1, 1], [1, 5, 1]]))
    answers = [
        (short[:, 0], [0, 0, -1, 1]),
        (short[:, 1], [0, -1, 0, 1]),
        (long[:, 0], [2, -1, 2, 0]),
    ]
    for phi, codes in answers:
        expected += sum(np.log(theta[i] @ phi[:, c]) for i, c in enumerate(codes) if c >= 0)
    point = {}
    for name, value in {"theta": theta, "phi_2": short, "phi_3": long}.items():
        logs = np.log(value)
        point[f"{name}_simplex__"] = (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]
    assert model.compile_logp(jacobian=False)(point) == pytest.approx(expected)


def test_only_groups_with_equal_priors_trade_names():
    theta = np.array([np.eye(3)[:, order] for order in ([1, 0, 2], [2, 1, 0], [0, 1, 2])])[None]
    assert _undo_switching(theta, np.zeros(3)).tolist() == [[1, 0, 2], [2, 1, 0], [0, 1, 2]]
    assert _undo_switching(theta, np.array([0, 0, 1]))[:, 2].tolist() == [2, 2, 2]


def test_gibbs_sampler_matches_the_sum_over_all_sources():
    survey = read_survey(ANSWERS[["pet", "time"]], 3, [0.3, 2, 1], {"time": {1: {"noon": 5}}})
    people, questions = np.nonzero(survey.codes >= 0)
    logp, means = [], []
    for sources in all_assignments(len(people), 3):
        alpha, beta = survey.alpha.copy(), [table.copy() for table in survey.beta]
        for i, q, group in zip(people, questions, sources, strict=True):
            alpha[i, group] += 1
            beta[q][group, survey.codes[i, q]] += 1
        tables = [alpha, *beta]
        logp.append(sum(special.gammaln(t).sum() - special.gammaln(t.sum(1)).sum() for t in tables))
        means.append(np.concatenate([(t / t.sum(1, keepdims=True)).ravel() for t in tables]))
    chain = AdmixtureGibbs(survey, np.random.default_rng(0))
    draws, drawn_sources = [], []
    for values, _ in itertools.islice(chain, 2400):
        drawn_sources.append(chain._sources.copy())
        draws.append(np.concatenate([values[name].ravel() for name in ("theta", "phi_2", "phi_3")]))
    assert_mean(draws, special.softmax(logp) @ np.array(means))
    assert_frequencies(drawn_sources, all_assignments(len(people), 3), logp)


@pytest.mark.parametrize(("target", "invariant"), [([7, 8, 5], False), ([5, 7, 8], True)])
def test_described_groups_keep_their_names_whatever_the_sizes(target, invariant):
    truth = simulate_survey([8, 7, 5], n_questions=20, dominance=200, agreement=200, random_seed=0)
    run = {"draws": 150, "tune": 50, "cores": 1, "random_seed": 0, "progressbar": False}
    result = sort_survey(
        truth.data, 3, beta=truth.beta, target=target, weight=5, label_invariant=invariant, **run
    )
    # A target that is off by one costs one person their group, and no group its name.
    assert (result.labels != truth.labels).sum() == (not invariant)
    assert result.summary()["size"].tolist() == ([8, 7, 5] if invariant else target)


def test_sort_survey_end_to_end():
    truth = simulate_survey(
        [9, 6, 3], n_questions=16, dominance=200, agreement=200, missing=0.05, random_seed=0
    )
    data = truth.data.set_axis([f"p{number}" for number in range(18)])
    result = sort_survey(
        data,
        ["owls", "cats", "toads"],
        target={"toads": 1, "owls": 3, "cats": 2},
        draws=400,
        tune=300,
        cores=1,
        random_seed=0,
        progressbar=False,
    )
    assert result.labels.index.equals(data.index) and result.convergence.converged
    assert np.array_equal(result.labels.cat.codes, truth.labels)
    assert result.summary()["size"].to_dict() == {"owls": 9, "cats": 6, "toads": 3}
    assert result.membership.idxmax(axis=1).tolist() == result.labels.tolist()
    drawn = np.eye(3)[result.idata.posterior["z"]].mean(axis=(0, 1))
    np.testing.assert_allclose(drawn, result.membership, atol=5 * 0.5 / np.sqrt(800))
    np.testing.assert_allclose(result.profiles.groupby("question").sum(), 1)
    # A question that everyone answers alike is left out.
    favourites = {q: truth.beta[q].idxmax(axis=1)[0] for q in data if data[q].nunique() > 1}
    assert result.profiles["owls"].unstack().idxmax(axis=1).to_dict() == favourites
    assert len(result.plot()[0].collections[0].get_offsets()) == 18
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": ANSWERS[:0]}, "responses is empty"),
        ({"responses": "survey.csv"}, "must be a table"),
        ({"responses": ANSWERS[["same"]]}, "two or more different options"),
        ({"responses": ANSWERS[["pet", "pet"]]}, "several columns"),
        ({"responses": pd.DataFrame({"age": range(60)})}, "'age' has 60 different answers"),
        ({"responses": {"pets": [["cat"], ["owl"]]}, "fields": {"pets": "category"}}, "lists"),
        ({"k": 1}, "k must be at least 2"),
        ({"k": ["a", "a"]}, "different names"),
        ({"target": "even"}, "target must be"),
        ({"target": [1, -1]}, "positive"),
        ({"target": [1, 1, 1]}, "There are 2 groups"),
        ({"target": {"a": 1}}, "target names"),
        ({"pseudocount": -1}, "pseudocount"),
        ({"max_size": 1}, "n is 4"),
        ({"alpha": [1, 1, 1]}, "alpha has shape"),
        ({"alpha": {"nobody": {0: 1}}}, "alpha has rows"),
        ({"beta": 0}, "must be positive"),
        ({"beta": {"colour": {}}}, "beta names"),
        ({"beta": {"pet": {"a": {"cat": 2}}}}, "the groups are"),
    ],
)
def test_bad_input_is_reported_before_sampling(options, message):
    with pytest.raises(ValueError, match=message):
        sort_survey(**{"responses": ANSWERS, "k": 2, **options})
