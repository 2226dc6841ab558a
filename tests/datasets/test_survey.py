import numpy as np
import pytest

from pymc_microcluster.datasets._survey import simulate_survey


def test_survey_has_the_asked_shape_and_is_seeded():
    options = {"n_questions": 2, "n_options": [2, 5], "missing": 0.2, "random_seed": 0}
    survey = simulate_survey([600, 400], **options)
    assert survey.data.equals(simulate_survey([600, 400], **options).data)
    assert survey.data.nunique().tolist() == [2, 5] and survey.beta["q2"].shape == (2, 5)
    assert np.bincount(survey.labels).tolist() == [600, 400]
    assert np.array_equal(survey.membership.argmax(axis=1), survey.labels)
    assert survey.data.isna().to_numpy().mean() == pytest.approx(0.2, abs=0.04)


def test_pure_respondents_give_their_groups_favourite():
    survey = simulate_survey(dominance=1e9, agreement=1e9, random_seed=0)
    for question, beta in survey.beta.items():
        assert survey.data[question].tolist() == beta.idxmax(axis=1)[survey.labels].tolist()


@pytest.mark.parametrize("name", ["sizes", "n_questions", "n_options", "agreement", "missing"])
def test_bad_input(name):
    with pytest.raises(ValueError, match=name):
        simulate_survey(**{name: -1})
