"""The admixture model of Silverman and Silverman (2017), *The Bayesian Sorting Hat*."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.workflows.survey._data import Survey, read_survey

__all__ = ["survey_model"]


def survey_model(
    responses: Any, k: Any, *, fields: Fields = None, alpha: Any = 0.5, beta: Any = 1.0
) -> pm.Model:
    """Build the admixture model that :func:`sort_survey` samples.

    Respondent ``i`` is a mixture ``theta[i] ~ Dirichlet(alpha[i])`` of the groups. Group ``g``
    answers question ``q`` with probabilities ``phi[g, q] ~ Dirichlet(beta[q][g])``. An answer has
    the probabilities ``theta[i] @ phi[:, q]``, and blanks are left out. All variables are
    continuous, so a bare ``pm.sample()`` uses NUTS, also after you have extended the model.
    :func:`sort_survey` has a faster Gibbs sampler for the model as it is.

    Parameters
    ----------
    responses, k, fields, alpha, beta
        As in :func:`sort_survey`.

    Returns
    -------
    pymc.Model
        With ``theta`` (respondent, group), ``phi`` (group, question, option; zero beyond a
        question's options) and the observed ``answers``.
    """
    return build_model(read_survey(responses, k, alpha, beta, fields))


def questions_by_options(survey: Survey) -> dict[int, np.ndarray]:
    """Return the positions of the questions with each number of options."""
    counts = np.array([len(options) for options in survey.options.values()])
    return {count: np.flatnonzero(counts == count) for count in np.unique(counts).tolist()}


@compiling()
def build_model(survey: Survey) -> pm.Model:
    """Build the model of a checked survey."""
    n, k = survey.alpha.shape
    counts = np.array([len(options) for options in survey.options.values()])
    respondent, question = np.nonzero(survey.codes >= 0)
    plain = survey.index.is_unique and survey.index.inferred_type in ("integer", "string")
    coords = {
        "respondent": survey.index.tolist() if plain else range(n),
        "group": survey.groups,
        "question": [str(name) for name in survey.options],
        "option": range(counts.max()),
    }
    with pm.Model(coords=coords) as model:
        theta = pm.Dirichlet("theta", survey.alpha, dims=("respondent", "group"))
        # Questions with equally many options share a variable, which keeps the graph small.
        phi = pt.zeros((k, len(counts), counts.max()))
        for count, alike in questions_by_options(survey).items():
            dims = ("group", f"question_{count}", f"option_{count}")
            model.add_coords({dims[1]: np.array(coords["question"])[alike], dims[2]: range(count)})
            beta = np.stack([survey.beta[number] for number in alike], axis=1)
            phi = phi[:, alike, :count].set(pm.Dirichlet(f"phi_{count}", beta, dims=dims))
        phi = pm.Deterministic("phi", phi, dims=("group", "question", "option"))
        p = (theta @ phi.reshape((k, -1))).reshape((n * len(counts), counts.max()))
        answered = respondent * len(counts) + question
        pm.Categorical("answers", p[answered], observed=survey.codes[respondent, question])
    return model
