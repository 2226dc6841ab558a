"""Learning from answers: the regression, the loop, and answers that may be wrong."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_microcluster as pmc
from pymc_microcluster.linkage.evidence.pairs._learning import _EXCEPTIONS, Answers, _regress
from pymc_microcluster.linkage.result import _teaching
from tests.linkage.runs import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Here the user counts the products of one range as one entity.
PRODUCTS = pmc.datasets.simulate_records(300, kind="products", duplicates=0, random_seed=0).data
RANGES = pd.factorize(PRODUCTS["title"].str.split().str[:2].str.join(" "))[0]


def by_range(left, right):
    return RANGES[left.name] == RANGES[right.name]


def score(result, truth=RANGES):
    return pmc.pairwise_scores(result.labels, truth).f1


@pytest.fixture(scope="module")
def first():
    return pmc.deduplicate(PRODUCTS[["title"]], **QUICK)


@pytest.mark.parametrize("reliability", [1.0, 0.9])
def test_the_regression_matches_numerical_integration(reliability):
    rng = np.random.default_rng(0)
    x, offsets = 2 * rng.normal(size=(15, 2)), 2 * rng.normal(size=15)
    same = rng.random(15) < special.expit(offsets + x @ [1, -0.5])
    answers = Answers(np.zeros((15, 2), int), same, np.full(15, reliability))
    mean, covariance, log_evidence = _regress(x, offsets, answers)
    grid = np.array(list(itertools.product(np.linspace(-5, 5, 101), repeat=2)))
    wrong, signs = max(1 - reliability, _EXCEPTIONS), np.where(same, 1, -1)
    chances = wrong + (1 - 2 * wrong) * special.expit(signs * (offsets + grid @ x.T))
    mass = chances.prod(axis=1) * np.exp(-(grid**2).sum(axis=1) / 2) * 0.01 / (2 * np.pi)
    np.testing.assert_allclose(mean, mass @ grid / mass.sum(), atol=0.1)
    np.testing.assert_allclose(covariance, np.cov(grid.T, aweights=mass, bias=True), atol=0.1)
    assert log_evidence == pytest.approx(np.log(mass.sum()), abs=0.2)


def test_teaching_changes_pairs_that_were_never_asked(first):
    asked = []
    taught = first.teach(lambda *rows: asked.append(rows) or by_range(*rows), 25)
    assert score(first) < 0.2 and score(taught) > 0.85
    assert len({frozenset((left.name, right.name)) for left, right in asked}) == 25
    assert not first.update()._problem.knowledge.answers.pairs.size


def test_wrong_answers_are_outvoted(first):
    turns = itertools.count(1)
    taught = first.teach(
        lambda *rows: by_range(*rows) != (next(turns) % 10 == 0), 40, reliability=0.9
    )
    assert score(taught) > 0.7 and "answers" not in taught.model.named_vars


def test_unreliable_answers_may_contradict_each_other_and_are_saved(first, tmp_path):
    close = first.questions(1)
    first.update(close, close, reliability=0.8).save(tmp_path / "result.npz")
    loaded = pmc.load(tmp_path / "result.npz")
    assert not loaded.questions(20).merge(close, on=["left", "right"]).size
    sure = loaded.update([close.loc[0, ["left", "right"]]] * 8, reliability=0.95)
    assert sure.pairs().merge(close, on=["left", "right"])["probability_x"].item() > 0.9


def test_answers_correct_a_register():
    # Here the user counts rows with another birth date as distinct.
    table, truth = pmc.datasets.simulate_records(500, duplicates=0.4, missing=0, random_seed=0)
    truth = table.assign(truth=truth).groupby(["truth", "birth_date"]).ngroup().to_numpy()
    result = pmc.deduplicate(table, **QUICK)
    taught = result.teach(lambda left, right: truth[left.name] == truth[right.name], 40)
    assert result.method == "cells" and score(result, truth) < 0.92 and score(taught, truth) > 0.97


def test_answers_that_agree_leave_a_register_its_model():
    table, truth = pmc.datasets.simulate_records(300, random_seed=0)
    taught = pmc.deduplicate(table, **QUICK).teach(lambda a, b: truth[a.name] == truth[b.name], 10)
    assert "distortion" in taught.model.named_vars and score(taught, truth) > 0.98


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), RuntimeError("no credit"), "yes"])
def test_a_judge_that_fails_loses_no_answer(first, fault):
    verdicts = iter([True, None, False, True, fault])

    def judge(left, right):
        if isinstance(verdict := next(verdicts), BaseException):
            raise verdict
        return verdict

    with pytest.warns(UserWarning, match="stopped by .* has the 3 answers"):
        taught = first.teach(judge)
    assert sorted(taught._problem.knowledge.answers.same) == [False, True, True]


def test_answers_outlive_an_interrupted_run(monkeypatch):
    result = pmc.deduplicate(PRODUCTS[["title"]], **QUICK)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_teaching, "fit", lambda *_, **__: (_ for _ in ()).throw(KeyboardInterrupt))
        result.teach(by_range, 4)
    assert len(result.update()._problem.knowledge.answers.same) == 4


def test_bad_judges_and_reliabilities(first):
    with pytest.raises(ZeroDivisionError):
        first.teach(lambda left, right: 1 / 0)
    with pytest.raises(ValueError, match="judge must be a function"):
        first.teach("me")
    with pytest.raises(ValueError, match="than a coin"):
        first.update([[0, 1]], reliability=0.5)
