"""Groups of bounded size from a table, in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_microcluster._runtime._ahead import compiles_ahead
from pymc_microcluster._runtime._checks import RandomSeed, check_count
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.workflows import _rehearsals
from pymc_microcluster.workflows._memory import check_memory
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._result import result_fields
from pymc_microcluster.workflows._sampling import Sampling, check_sampling, run_chains
from pymc_microcluster.workflows._steps import trace_layout
from pymc_microcluster.workflows.groups._answer import choose_groups, judge_groups
from pymc_microcluster.workflows.groups._chains import Chains
from pymc_microcluster.workflows.groups._model import build_model
from pymc_microcluster.workflows.groups._problem import GroupsProblem, read_problem
from pymc_microcluster.workflows.groups._result import GroupsResult, describe_groups
from pymc_microcluster.workflows.groups._weighing import has_small_groups, read_target, with_stake

__all__ = ["form_groups"]

#: Beyond this many rows times groups, the default run is shorter.
LARGE_TABLE = 100_000
#: Chains whose R-hat is above this are in different modes, and an answer must not blend them.
SEPARATE_MODES = 1.5
#: The state of one chain among small groups, for each row.
_BYTES_PER_ROW = 900
#: The tables and the flow of one chain, and the scores of goals, for each row and group.
_BYTES_PER_PLACEMENT, _BYTES_PER_SCORE = 40, 32
#: The copies of the balanced features, for each row and feature.
_BYTES_PER_FEATURE = 48


@compiles_ahead(_rehearsals.search)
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
    choices: Any = None,
    wishes: Any = None,
    met_before: Any = None,
    quotas: Any = None,
    never_alone: Any = None,
    previous: Any = None,
    importance: Any = None,
    coordinates: Any = None,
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

    Samples the model of :func:`groups_model`, and takes the Bayes action, whose close calls are
    settled by how well they fit. In small groups, or under further rules and goals, the answer is
    instead the best assignment that annealing finds from the draws. It always meets every rule.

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
        be chosen. The kinds are ``"number"``, ``"date"``, ``"category"``, ``"list"`` (several
        options in a cell) and ``"ignore"``.
    min_size, max_size : int, sequence or mapping, optional
        One bound for all groups, or one for each in order or by name. With neither, the groups are
        as equal as the number of rows allows. With one, the other side is free. With ``weights``
        they bound a group's total weight, which by default is within 2% of the average, or within
        a wider margin if that cannot be met. A row that outweighs the average gets a group of its
        own, and the other groups stay within 2% of each other.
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
    choices : list of columns, or a table of scores, optional
        Columns whose cells name groups, the best first; or a score for each row and group, the
        higher the better. Names match regardless of case and spacing.
    wishes : columns, dict or list of triples, optional
        Columns whose cells name other rows that each would like to be with; or a strength for each
        such column; or triples ``(row, row, strength)``. A negative strength asks to avoid the
        row. Names come from the index, or from the column that holds them.
    met_before : list of Series or of columns, optional
        The labels of earlier rounds. As few pairs as can be found meet again.
    quotas : dict, optional
        ``{column: {level: (at least, at most)}}`` for each group, where None leaves a side free.
        ``{column: (at least, at most)}`` holds for every level, option or tick of the column.
    never_alone : list of columns, or dict, optional
        No group has exactly one member of a level of these columns, or of ``{column: levels}``.
    previous : Series, the name of a column, or a result, optional
        Earlier labels. Few rows move, and the groups keep their names.
    importance : dict, optional
        What the weight of a goal is multiplied by. The keys are columns, ``"choices"``,
        ``"wishes"``, ``"met_before"``, ``"previous"`` and ``"spreads"``, which stands for the
        spreads of the balanced numbers. Zero switches a goal off.
    coordinates : pair of columns, optional
        The latitude and the longitude in degrees. Rows that are near on the ground are alike.
    standardize : bool
        Give every numeric column the same spread. Turn it off for columns in one unit, such as
        projected coordinates.
    restarts : int
        The number of constrained k-means runs from which the chains start. Small groups, and those
        with choices or previous labels, start from random groups instead.
    draws, tune : int, optional
        For each chain: by default 500 and 250, or 200 and 100 if rows × groups exceeds 100,000.
    chains : int
        The number of chains. They start apart if different runs are nearly equally good.
    cores : int, optional
        The number of threads, by default one for each chain and core.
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
        If the chains disagree or mix slowly. If they settle in different groupings, the confidence
        also draws on brief chains from further starts.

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
        choices=choices,
        wishes=wishes,
        met_before=met_before,
        quotas=quotas,
        never_alone=never_alone,
        previous=previous,
        importance=importance,
        coordinates=coordinates,
    )
    problem = with_stake(problem)
    n, k = len(problem.rules.rows), problem.mixture.k
    draws = (200 if n * k > LARGE_TABLE else 500) if draws is None else draws
    tune = (100 if n * k > LARGE_TABLE else 250) if tune is None else tune
    sampling = check_sampling(draws, tune, chains, cores, random_seed, progressbar)
    label_bytes = 3 * np.min_scalar_type(-k - 1).itemsize
    check_memory(n, sampling, label_bytes=label_bytes, working=working_bytes(problem, sampling))

    phases = Phases(sampling.progressbar)
    with phases("Searching for starts"):
        target = read_target(sampling.rng, problem)
        runs = Chains(problem, target, restarts, sampling)
    model = build_model(problem)
    idata = run_chains(runs, sampling, **trace_layout(model))
    report = check_convergence(idata, var_name="z")
    report = dataclasses.replace(report, notes=(*report.notes, *runs.notes))
    samples = pool = idata.posterior["z"].to_numpy()
    if len(samples) > 1 and (r_hat := report.table["r_hat"].max()) > SEPARATE_MODES:
        samples, pool = runs.pooled(idata, sampling)
        fault = (
            f"The chains disagree (R-hat {r_hat:.2f}): there is more than one good grouping. The "
            "answer is the best that was found, and its confidence pools the runs that fit about "
            f"as well, {len(pool)} in all."
        )
        report = dataclasses.replace(report, problems=(fault,))
    with phases("Choosing the groups"):
        answer = judge_groups(target, choose_groups(problem, target, samples, sampling), pool)
    common = result_fields(answer, report, idata, model, problem.rules.rows, "group")
    return GroupsResult(
        **common | describe_groups(problem, answer.labels, common["confidence"], pool)
    )


def working_bytes(problem: GroupsProblem, sampling: Sampling) -> float:
    """Estimate the memory of a run, apart from the draws of its labels."""
    rules, goals, balancing = problem.rules, problem.goals, problem.balancing
    n, k = len(rules.rows), len(rules.names)
    has_scores = goals.choices is not None or goals.previous is not None
    is_swapped = has_small_groups(problem) and rules.treats_groups_alike
    needs_table = has_scores or rules.allowed is not None or (problem.has_traits and not is_swapped)
    each = _BYTES_PER_ROW * has_small_groups(problem) + _BYTES_PER_PLACEMENT * k * needs_table
    shared = _BYTES_PER_FEATURE * (0 if balancing is None else len(balancing.scale))
    shared += _BYTES_PER_SCORE * k * has_scores
    return n * (each * min(sampling.chains, sampling.cores) + shared)
