"""Simulated answers to a multiple-choice survey."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import (
    RandomSeed,
    as_floats,
    check_count,
    check_seed,
    check_share,
)

__all__ = ["SimulatedSurvey", "simulate_survey"]


class SimulatedSurvey(NamedTuple):
    """A simulated survey and the truth behind it.

    Attributes
    ----------
    data : pandas.DataFrame
        One row for each respondent and one column for each question; blanks are missing values.
    labels : numpy.ndarray of shape (respondent,)
        Each respondent's main group.
    membership : numpy.ndarray of shape (respondent, group)
        The share of each group in each respondent.
    beta : dict of str to pandas.DataFrame
        For each question, the Dirichlet parameters (groups by options) that the groups' answer
        probabilities come from, in the form that :func:`~pymc_microcluster.sort_survey` takes.
    """

    data: pd.DataFrame
    labels: np.ndarray
    membership: np.ndarray
    beta: dict[str, pd.DataFrame]


def simulate_survey(
    sizes: Any = (7, 7, 6),
    *,
    n_questions: int = 10,
    n_options: Any = 3,
    dominance: float = 8.0,
    agreement: float = 8.0,
    missing: float = 0.0,
    random_seed: RandomSeed = None,
) -> SimulatedSurvey:
    """Simulate respondents who are mixtures of groups, each with one main group.

    For each question, a respondent draws a group from their membership and answers as that group
    does. The default sizes and questions are those of *The Bayesian Sorting Hat*.

    Parameters
    ----------
    sizes : sequence of int
        How many respondents have each group as their main one.
    n_questions : int
        The number of questions.
    n_options : int or sequence of int
        The number of options, for all questions or for each.
    dominance : float
        Membership is Dirichlet with parameters 1, plus this for the main group, whose share is
        always the largest.
    agreement : float
        A group's answer probabilities are Dirichlet with parameters 1, plus this for a favourite
        option drawn at random.
    missing : float
        The probability that an answer is left blank.
    random_seed : int or numpy.random.Generator, optional
        Seeds the simulation.

    Returns
    -------
    SimulatedSurvey
    """
    if np.ndim(sizes) != 1 or not len(sizes):
        raise ValueError(f"sizes needs one number for each group, as in (7, 7, 6), not {sizes!r}.")
    sizes = [check_count("sizes", size) for size in sizes]
    n_questions = check_count("n_questions", n_questions)
    if np.shape(n_options) not in ((), (n_questions,)):
        raise ValueError(f"n_options must be one number or {n_questions}, but it is {n_options!r}.")
    counts = [
        check_count("n_options", v, minimum=2) for v in np.broadcast_to(n_options, n_questions)
    ]
    missing = check_share("missing", missing)
    for name, value in (("dominance", dominance), ("agreement", agreement)):
        if as_floats(name, value).ndim or not 0 <= value <= 1e9:
            raise ValueError(f"{name} must be a number from 0 to 1e9, but it is {value!r}.")

    rng = check_seed(random_seed)
    k, n = len(sizes), sum(sizes)
    labels, rows = rng.permutation(np.repeat(np.arange(k), sizes)), np.arange(n)
    membership = rng.gamma(1 + dominance * np.eye(k)[labels])
    top = membership.argmax(axis=1)
    membership[rows, labels], membership[rows, top] = (
        membership[rows, top],
        membership[rows, labels],
    )
    membership /= membership.sum(axis=1, keepdims=True)

    answers, beta = {}, {}
    for number, count in enumerate(counts, start=1):
        options = np.array([f"option {option + 1}" for option in range(count)], dtype=object)
        parameters = 1 + agreement * np.eye(count)[rng.integers(count, size=k)]
        profiles = np.array([rng.dirichlet(row) for row in parameters])
        chosen = options[rng.multinomial(1, membership @ profiles).argmax(axis=1)]
        chosen[rng.random(n) < missing] = None
        answers[f"q{number}"], beta[f"q{number}"] = (
            chosen,
            pd.DataFrame(parameters, columns=options),
        )
    return SimulatedSurvey(pd.DataFrame(answers), labels, membership, beta)
