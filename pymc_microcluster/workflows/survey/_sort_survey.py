"""Sorting the respondents of a survey into groups of chosen sizes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_microcluster._runtime._ahead import compiles_ahead
from pymc_microcluster._runtime._checks import RandomSeed
from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._constraints import check_constraints
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.decision._losses import check_loss
from pymc_microcluster.diagnostics._convergence import (
    MIN_DRAWS,
    ConvergenceReport,
    check_convergence,
)
from pymc_microcluster.diagnostics._membership import plot_membership, plot_ternary
from pymc_microcluster.diagnostics._permuting import permute_parameters
from pymc_microcluster.diagnostics._relabel import kinds_of
from pymc_microcluster.numerics._labels import match_labels
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.workflows import _rehearsals
from pymc_microcluster.workflows._memory import check_memory
from pymc_microcluster.workflows._result import ClusteringResult, result_fields
from pymc_microcluster.workflows._sampling import check_sampling, run_chains
from pymc_microcluster.workflows.survey._data import Survey, read_survey
from pymc_microcluster.workflows.survey._gibbs import AdmixtureGibbs
from pymc_microcluster.workflows.survey._model import build_model, layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["SurveyResult", "sort_survey"]

#: Above this the chains have not explored the memberships well.
MAX_R_HAT = 1.05
#: The priors have fixed the groups' names if this share of the draws agrees on them.
NAMED_SHARE = 0.8
#: The memberships' draws are held about this many times over while they are stored and aligned.
_COPIES = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyResult(ClusteringResult):
    """What :func:`sort_survey` returns: a :class:`ClusteringResult` with three more tables.

    Attributes
    ----------
    membership : pandas.DataFrame
        The posterior mean share of each group (columns) in each respondent (rows).
    profiles : pandas.DataFrame
        The posterior mean probability that each group (columns) gives each answer (rows, by
        question and answer).
    columns : pandas.DataFrame
        How each column was read, as in :class:`GroupsResult`.
    """

    membership: pd.DataFrame
    profiles: pd.DataFrame
    columns: pd.DataFrame
    _survey: Survey

    def _build_model(self) -> pm.Model:
        return build_model(self._survey)

    def _plot_clusters(self, ax: "Axes") -> None:
        if self.membership.shape[1] == 3:
            plot_ternary(self.membership, labels=self.labels, ax=ax)
        else:
            plot_membership(self.idata, var_name="theta", ax=ax)


@compiles_ahead(_rehearsals.search)
def sort_survey(
    responses: Any,
    k: Any,
    *,
    fields: Fields = None,
    target: Any = "equal",
    weight: float = 1.0,
    pseudocount: float = 0.1,
    label_invariant: bool = False,
    min_size: Any = None,
    max_size: Any = None,
    loss: str | None = None,
    alpha: Any = 0.5,
    beta: Any = 1.0,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 2,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> SurveyResult:
    """Sort respondents into groups of chosen sizes by their answers to multiple-choice questions.

    This is *The Bayesian Sorting Hat* of Silverman and Silverman. It samples :func:`survey_model`,
    draws each respondent's label from their membership, and takes the :func:`bayes_action`. The
    sizes belong to the decision, not to the model: those who fit no group well fill the gaps.

    Parameters
    ----------
    responses : table or path
        One row for each respondent and one column for each question. Answers may be of any type;
        case and spacing do not matter. Empty cells and "n/a" are blanks. Names and ids are
        left out.
    k : int or list
        The number of groups, or their names.
    fields : dict or list, optional
        A list names the questions. A dict calls some columns ``"category"`` to use them, or
        ``"ignore"`` to leave them out.
    target : "equal", None, array_like or dict
        The wanted shares of the groups, in order or by name. None leaves the sizes free. With
        fewer than ``k`` shares, that many teams are formed, numbered from 0.
    weight : float
        How much the distance from ``target`` counts.
    pseudocount : float
        Added to each size in that distance, so that an empty group is not infinitely far.
    label_invariant : bool
        Let any group take any of the target's shares, for when the sizes matter but not which
        group has which.
    min_size, max_size : int or array_like, optional
        Hard bounds on the size of every group, or of each.
    loss : {"vi", "binder", "misclassification", "log"}, optional
        The first two keep similar people together. The last two put each person in the named group
        that they fit. The default is ``"misclassification"`` if ``alpha`` or ``beta`` tell the
        groups apart well enough to fix their names, and ``"vi"`` otherwise.
    alpha : float, array_like, DataFrame or dict
        What is known about people: the Dirichlet parameter of each group in their membership.
        One number, one for each group, or a table of respondents by groups, such as
        ``{respondent: {group: 5}}``, in which omissions are 0.5.
    beta : float or dict
        What is known about groups: the Dirichlet parameter of each option in their answers. One
        number, or a table of groups by options for any questions, such as
        ``{question: {group: {option: 5}}}``, in which omissions are 1.
    draws, tune, chains, cores, random_seed, progressbar
        As in ``pm.sample``.

    Returns
    -------
    SurveyResult
        In its trace, groups with the same priors are aligned across draws and chains, and ``z``
        holds the positions of the drawn groups.
    """
    sampling = check_sampling(draws, tune, chains, cores, random_seed, progressbar)
    survey = read_survey(responses, k, alpha, beta, fields)
    n, k = survey.alpha.shape
    target = _read_target(target, survey.groups)
    if target is None and np.ndim(min_size) == 0:
        # A bound for each group fixes their number, as a target does.
        min_size = [0 if min_size is None else min_size] * k
    # Impossible sizes are reported before any time goes into sampling.
    sizes: dict[str, Any] = {
        "target": target,
        "weight": weight,
        "pseudocount": pseudocount,
        "label_invariant": label_invariant,
    }
    bounds = {"min_size": min_size, "max_size": max_size}
    checked = check_loss("vi" if loss is None else loss, **sizes)
    n_teams = len(check_constraints(Draws(np.zeros((1, 1, n), int)), checked, **bounds).lower)
    if n_teams > k or (n_teams < k and (target is None or checked.by_label)):
        raise ValueError(
            f"There are {k} groups, but target or the bounds describe {n_teams}. Give {k} values"
            + (f" or set k={n_teams}." if n_teams > 1 else ".")
        )
    options = len(survey.beta) * max(beta.shape[1] for beta in survey.beta)
    per_draw = _COPIES * 8 * k * (1 + options / n)
    check_memory(n, sampling, label_bytes=per_draw, working=_COPIES * 8.0 * n * options)

    idata = run_chains(lambda _, rng: AdmixtureGibbs(survey, rng), sampling, **layout(survey))
    posterior = idata.posterior
    kinds = kinds_of([survey.alpha.T, *survey.beta], k)
    axes = {name: (int(name == "theta"),) for name in posterior.data_vars}
    permute_parameters(posterior, axes, _undo_switching(posterior["theta"].to_numpy(), kinds))
    theta = posterior["theta"].to_numpy()
    z = (theta.cumsum(axis=-1)[..., :-1] < sampling.rng.random((*theta.shape[:-1], 1))).sum(axis=-1)
    search: dict[str, Any] = {
        **sizes,
        **bounds,
        "random_seed": sampling.rng,
        "cores": sampling.cores,
    }

    stages = [loss or "vi"]
    if loss is None and n_teams == k and _priors_name_groups(theta, kinds):
        # Any interchangeable groups first need the VI to tell which of them suits which size.
        stages = ["vi", "misclassification"] if kinds.max() < k - 1 else ["misclassification"]
    for stage in stages:
        action = bayes_action(z, loss=stage, **search)
        teams = np.searchsorted(action.groups, action.labels)
        if n_teams == k:
            agreement = posterior["theta"].to_numpy().mean(axis=(0, 1)).T @ np.eye(k)[teams]
            names = match_labels(agreement, kinds)
            permute_parameters(posterior, axes, np.tile(names, (z.shape[0] * z.shape[1], 1)))
            z = names[z]
    posterior["z"] = posterior["theta"].isel(group=0, drop=True).copy(data=z)

    labels: Any = teams
    if n_teams == k and survey.groups != list(range(k)):
        labels = pd.Categorical.from_codes(teams, survey.groups)
    common = result_fields(
        replace(action, labels=labels), _check(idata), idata, None, survey.index, "group"
    )
    return SurveyResult(**common, **_tables(survey, posterior), _survey=survey)


def _read_target(target: Any, groups: list[Any]) -> Any:
    if isinstance(target, str):
        if target != "equal":
            raise ValueError(f'target must be "equal", None or shares, but it is {target!r}.')
        return np.ones(len(groups))
    if isinstance(target, Mapping | pd.Series):
        if set(target.keys()) != set(groups):
            raise ValueError(f"target names {list(target.keys())}, but the groups are {groups}.")
        return [target[group] for group in groups]
    return target


def _undo_switching(theta: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return for each draw the permutation that brings its memberships nearest to their mean.

    Only groups of one kind trade names, which leaves the posterior density as it is.
    """
    theta = theta.reshape(-1, *theta.shape[2:])
    centre = theta[-1]
    for _ in range(4):
        permutations = np.array([match_labels(draw.T @ centre, kinds) for draw in theta])
        pairs = zip(theta, np.argsort(permutations, axis=1), strict=True)
        centre = sum(draw[:, sources] for draw, sources in pairs) / len(theta)
    return permutations


def _priors_name_groups(theta: np.ndarray, kinds: np.ndarray) -> bool:
    """Whether some groups have priors of their own, under which they seldom change places."""
    if not kinds.any():
        return False
    permutations = _undo_switching(theta, np.zeros_like(kinds))
    counts = np.unique(kinds[np.argsort(permutations, axis=1)], axis=0, return_counts=True)[1]
    return bool(counts.max() >= NAMED_SHARE * len(permutations))


def _check(idata: Any) -> ConvergenceReport:
    """Check the memberships too, since the noise in drawn labels can hide chains that disagree."""
    import arviz as az

    report = check_convergence(idata, var_name="z")
    problems = list(report.problems)
    theta = idata.posterior["theta"]
    if theta.sizes["chain"] > 1 and theta.sizes["draw"] >= MIN_DRAWS:
        # A split R-hat for each of thousands of respondents is slow, and a hundred tell as much.
        some = theta.isel(respondent=slice(None, None, theta.sizes["respondent"] // 100 + 1))
        r_hat = float(az.rhat(some.to_dataset(name="theta"))["theta"].max())
        if r_hat > MAX_R_HAT:
            problems.append(
                f"The chains disagree on memberships: R-hat is {r_hat:.2f} for theta, above "
                f"{MAX_R_HAT}. Take more draws, use fewer groups or describe them with beta."
            )
    return replace(report, problems=tuple(problems))


def _tables(survey: Survey, posterior: Any) -> dict[str, pd.DataFrame]:
    groups = pd.Index(survey.groups, name="group")
    theta, phi = (posterior[name].to_numpy().mean(axis=(0, 1)) for name in ("theta", "phi"))
    answers = [(q, option) for q, options in survey.options.items() for option in options]
    rows = [phi[:, q, : len(options)].T for q, options in enumerate(survey.options.values())]
    index = pd.MultiIndex.from_tuples(answers, names=["question", "answer"])
    return {
        "membership": pd.DataFrame(theta, survey.index, groups),
        "profiles": pd.DataFrame(np.concatenate(rows), index, groups),
        "columns": survey.columns,
    }
