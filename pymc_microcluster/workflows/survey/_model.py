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


def layout(survey: Survey) -> dict[str, Any]:
    """Return the coordinates, the variables' dimensions and the data of the model and its trace."""
    plain = survey.index.is_unique and survey.index.inferred_type in ("integer", "string")
    questions, alike = [str(name) for name in survey.options], questions_by_options(survey)
    coords = {
        "respondent": survey.index.tolist() if plain else list(range(len(survey.index))),
        "group": list(survey.groups),
        "question": questions,
        "option": list(range(max(alike))),
    }
    dims = {"theta": ["respondent", "group"], "phi": ["group", "question", "option"]}
    for count, positions in alike.items():
        dims[f"phi_{count}"] = ["group", f"question_{count}", f"option_{count}"]
        coords[f"question_{count}"] = [questions[at] for at in positions]
        coords[f"option_{count}"] = list(range(count))
    answers = survey.codes[survey.codes >= 0].astype(np.int64)
    return {"coords": coords, "dims": dims, "observed_data": {"answers": answers}}


@compiling()
def build_model(survey: Survey) -> pm.Model:
    """Build the model of a checked survey."""
    coords, dims, observed = layout(survey).values()
    k, questions, options = (len(coords[name]) for name in dims["phi"])
    with pm.Model(coords=coords) as model:
        theta = pm.Dirichlet("theta", survey.alpha, dims=dims["theta"])
        # Questions with equally many options share a variable, which keeps the graph small.
        phi = pt.zeros((k, questions, options))
        for count, alike in questions_by_options(survey).items():
            beta = np.stack([survey.beta[number] for number in alike], axis=1)
            shares = pm.Dirichlet(f"phi_{count}", beta, dims=dims[f"phi_{count}"])
            phi = phi[:, alike, :count].set(shares)
        phi = pm.Deterministic("phi", phi, dims=dims["phi"])
        p = (theta @ phi.reshape((k, -1))).reshape((survey.codes.size, options))
        answered = np.flatnonzero(survey.codes >= 0)
        pm.Categorical("answers", p[answered], observed=observed["answers"])
    return model
