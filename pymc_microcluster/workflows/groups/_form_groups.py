"""Groups of bounded size from a table, in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster._runtime._checks import RandomSeed, check_count
from pymc_microcluster.diagnostics._convergence import ConvergenceReport, check_convergence
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.workflows._memory import check_memory
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._result import result_fields
from pymc_microcluster.workflows._sampling import Sampling, check_sampling, sample_model
from pymc_microcluster.workflows.groups._annealing import starts_under_rules
from pymc_microcluster.workflows.groups._answer import choose_groups
from pymc_microcluster.workflows.groups._conjugate import ConjugateParameters, MixtureAssignment
from pymc_microcluster.workflows.groups._model import build_model
from pymc_microcluster.workflows.groups._problem import GroupsProblem, read_problem
from pymc_microcluster.workflows.groups._result import GroupsResult, describe_groups
from pymc_microcluster.workflows.groups._starts import Starts, find_starts

__all__ = ["form_groups"]

#: Beyond this many rows times groups, the default run is shorter.
LARGE_TABLE = 100_000
#: Chains whose R-hat is above this are in different modes, and an answer must not blend them.
SEPARATE_MODES = 1.5
#: The tables and the flow of one chain, for each row and group.
_BYTES_PER_PLACEMENT = 40
#: The copies of the balanced features, for each row and feature.
_BYTES_PER_FEATURE = 48


def form_groups(
    data: Any,
    k: int | Sequence[Any],
    *,
    fields: Fields = None,
    min_size: Any = None,
    max_size: Any = None,
    covariance: str = "spherical",
    allowed: Any = None,
    together: Any = None,
    apart: Any = None,
    weights: Any = None,
    balance: Any = None,
    standardize: bool = True,
    restarts: int = 16,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> GroupsResult:
    """Divide the rows of a table into groups of similar items and bounded size.

    Samples the mixture of :func:`groups_model` from the best of several constrained k-means runs,
    and takes the Bayes action. Placements with a confidence below 0.8 are then settled by how
    well they fit. Under links, weights or balance the answer is instead the most probable
    assignment that annealing finds from the draws. It always meets every rule.

    Parameters
    ----------
    data : table, array_like or path
        A row for each item: a table from pandas, Polars or Arrow, an array, or a file that
        :func:`read_table` reads. Numbers, dates and categories are used, and any value may be
        missing. Names, ids and constant columns are left out, and a blank row joins no group.
    k : int or sequence
        The number of groups, or their names.
    fields : dict or list, optional
        A list names the columns to use. A dict gives some columns a kind, and leaves the others to
        be chosen. The kinds are ``"number"``, ``"date"``, ``"category"`` and ``"ignore"``.
    min_size, max_size : int, sequence or mapping, optional
        One bound for all groups, or one for each in order or by name. With neither, the groups are
        as equal as the number of rows allows. With one, the other side is free. With ``weights``
        they bound a group's total weight, which by default is within 2% of the average, or within
        a wider margin if that cannot be met.
    covariance : {"spherical", "diag", "tied"}
        One variance for all groups and columns, which makes compact groups; a variance for each
        column in each group; or one full covariance matrix that the groups share.
    allowed : array_like or pandas.DataFrame of bool, shape (row, group), optional
        Which groups each item may join; a single True pins it. A DataFrame is matched by its index
        and by the groups' names.
    together, apart : list of lists, or the name of a column, optional
        Rows that share a group, and rows that are all in different groups. The lists hold labels
        of the table's index. A column links the rows that have the same value in it.
    weights : the name of a column, or array_like, optional
        How much each row counts towards ``min_size`` and ``max_size``.
    balance : list of columns, or True for all, optional
        Columns to spread evenly: the groups get like means and spreads of numbers, and like counts
        of each level of a category. Any other columns still draw alike rows together.
    standardize : bool
        Give every numeric column the same spread. Turn it off for columns in one unit, such as map
        coordinates.
    restarts : int
        The number of constrained k-means runs.
    draws, tune : int, optional
        For each chain: by default 500 and 250, or 200 and 100 if rows × groups exceeds 100,000.
    chains : int
        The number of chains. They start apart if different runs are nearly equally good.
    cores : int, optional
        The number of processes, by default one for each chain and core.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Whether to show the progress of each phase.

    Returns
    -------
    GroupsResult

    Raises
    ------
    ValueError
        If the rules contradict each other, which names the rows at fault, or if a search of 20
        seconds finds no groups that meet them.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree or mix slowly. If they settle in different groupings, the answer and
        its confidence come from the chain that fits best.

    Examples
    --------
    .. code-block:: python

        result = pmc.form_groups(people, ["red", "green", "blue"], max_size=12)
        people.assign(team=result.labels, sure=result.confidence, otherwise=result.runner_up)
        result.assign(newcomers)
    """
    restarts = check_count("restarts", restarts)
    problem = read_problem(
        data,
        k,
        min_size,
        max_size,
        covariance,
        allowed,
        standardize,
        fields=fields,
        together=together,
        apart=apart,
        weights=weights,
        balance=balance,
    )
    large = len(problem.rules.rows) * problem.mixture.k > LARGE_TABLE
    draws = (200 if large else 500) if draws is None else draws
    tune = (100 if large else 250) if tune is None else tune
    sampling = check_sampling(draws, tune, chains, cores, random_seed, progressbar)
    n, k = len(problem.rules.rows), problem.mixture.k
    working = _BYTES_PER_PLACEMENT * n * k * min(sampling.chains, sampling.cores)
    working += (
        0 if problem.balancing is None else _BYTES_PER_FEATURE * n * len(problem.balancing.scale)
    )
    check_memory(n, sampling, label_bytes=3 * np.min_scalar_type(-k - 1).itemsize, working=working)

    phases = Phases(sampling.progressbar)
    with phases("Searching for starts"):
        if problem.legal is None:
            starts = find_starts(
                sampling.rng, problem.mixture, problem.rules, restarts, sampling.chains
            )
        else:
            starts = starts_under_rules(sampling.rng, problem, restarts, sampling.chains)
    model = build_model(problem)
    idata = _sample(model, problem, starts, sampling)
    samples, report = _trusted_draws(idata, check_convergence(idata, var_name="z"))
    note = (
        f"{starts.agreeing} of {restarts} k-means runs ended near the best, where sampling began."
    )
    if problem.has_traits:
        report = dataclasses.replace(report, notes=(*report.notes, note))
    with phases("Choosing the groups"):
        answer = choose_groups(problem, samples, sampling)
    common = result_fields(answer, report, idata, model, problem.rules.rows, "group")
    return GroupsResult(
        **common | describe_groups(problem, answer.labels, common["confidence"], samples)
    )


def _sample(model: pm.Model, problem: GroupsProblem, starts: Starts, sampling: Sampling) -> Any:
    z = model["z"]
    # Both steps are closed forms. PyTensor only checks the start and records the draws, which
    # takes less time than compiling it would.
    with model, compiling(mode="FAST_COMPILE"):
        steps: list[Any] = [MixtureAssignment([z], mixture=problem.mixture)]
        if parameters := [rv for rv in model.free_RVs if rv is not z]:
            steps.insert(0, ConjugateParameters(parameters, mixture=problem.mixture))
    initvals = [{"z": labels.astype(z.dtype)} for labels in starts.labels]
    return sample_model(model, sampling, mode="FAST_COMPILE", step=steps, initvals=initvals)


def _trusted_draws(idata: Any, report: ConvergenceReport) -> tuple[np.ndarray, ConvergenceReport]:
    """Pool the chains, unless they are in different modes."""
    samples = idata.posterior["z"].to_numpy()
    has_fit = "log_likelihood" in idata.sample_stats
    if len(samples) == 1 or not has_fit or not report.table["r_hat"].max() > SEPARATE_MODES:
        return samples, report
    best = int(idata.sample_stats["log_likelihood"].mean("draw").to_numpy().argmax())
    problem = (
        f"The chains disagree (R-hat {report.table['r_hat'].max():.2f}): the data allow more than "
        f"one good grouping. The answer comes from chain {best}, which fits best, and its "
        "confidence leaves the other groupings out. More restarts may find a better one."
    )
    return samples[best : best + 1], dataclasses.replace(report, problems=(problem,))
