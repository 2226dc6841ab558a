"""From a checked table and settings to the fields of a result: reading, sampling and deciding."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._memory import available_bytes
from pymc_microcluster.decision._action import BayesAction, bayes_action
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.linkage._model import build_model
from pymc_microcluster.linkage._problem import Problem, Settings
from pymc_microcluster.linkage._warnings import (
    Doubt,
    RunawayError,
    close_calls,
    doubts_of_columns,
    runaway_watch,
)
from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.sampling._checkpoint import Checkpoint, Snapshot, fingerprint
from pymc_microcluster.linkage.sampling._dask import DaskExecutor
from pymc_microcluster.linkage.sampling._executors import ThreadExecutor
from pymc_microcluster.linkage.sampling._field_draws import add_field_draws
from pymc_microcluster.linkage.sampling._rounds import RunSpec, run_rounds
from pymc_microcluster.linkage.sampling._sites import HERE, Held, Site
from pymc_microcluster.linkage.sampling._spread_table import SpreadTable
from pymc_microcluster.linkage.sampling._trace import build_trace, only_draws
from pymc_microcluster.linkage.sampling._trace_on_disk import fetch_trace
from pymc_microcluster.numerics._labels import number_clusters
from pymc_microcluster.steps._base import log
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._result import result_fields
from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows._warnings import warn

#: The trace may take this share of the free memory. The rest is for working on it.
_TRACE_SHARE = 0.5


class Placed(NamedTuple):
    """A ``problem``, and the same with its records as the ``site`` of its table holds it."""

    problem: Problem
    site: Site
    held: Held


def place(problem: Problem) -> Placed:
    """Leave a problem here, or encode it on the cluster that holds its table."""
    if not isinstance(table := problem.table, SpreadTable):
        return Placed(problem, HERE, problem)
    records: Any = problem.encode(table.starmap, for_matching=False)
    settings = problem.settings._replace(source=None, block_on=None)
    parts = type(problem), table.held_index, settings, records.held
    return Placed(problem, table.cluster, table.cluster.submit(_encoded_problem, *parts))


def _encoded_problem(
    kind: type[Problem], index: pd.Index, settings: Settings, records: Records
) -> Problem:
    problem = kind(pd.DataFrame(index=index), settings, records)
    # This works out every part, so that a worker that gets a copy need not.
    _ = problem.evidence.bands
    return problem


def fit(
    placed: Placed,
    sampling: Sampling,
    *,
    client: Any = None,
    store: Checkpoint | None = None,
    seeded: bool = True,
    start: np.ndarray | None = None,
) -> tuple[Problem, dict[str, Any]]:
    """Return the problem that was sampled in the end, and the public fields of its result.

    The chains start from ``(chains, rows)`` legal labels if ``start`` has them. A run that the user
    has not ``seeded`` takes the seed of the checkpoint ``store``.
    """
    phases, (problem, site, held) = Phases(sampling.progressbar), placed
    settings, seed = problem.settings, int(sampling.rng.integers(2**62))
    if store and not seeded:
        seed = store.settings.get("random_seed", seed)
    spec = RunSpec(sampling.draws, sampling.tune, settings.sweeps, sampling.chains, seed, start)
    with phases("Weighing the evidence"):
        evidence = site.submit(_weigh, held)
        described, watch = site.run(_overview, held, evidence)
    if sampling.progressbar:
        log.info("Comparing %s", described)
    if store:
        store.agree(**site.run(_definition, held, spec))
    executor = (
        ThreadExecutor(sampling.chains, sampling.cores)
        if client is None
        else DaskExecutor(sampling.chains, client, site)
    )
    try:
        snapshot = run_rounds(evidence, spec, executor, store, phases, watch)
    except RunawayError as runaway:
        warn(
            f"Large entities formed from rows that have only {runaway.shared} in common, so the "
            f"run started again with shared={runaway.shared}"
            f"{' and without the checkpoint' if store else ''}. Pass that to say so, or shared=[] "
            "if such rows are one entity."
        )
        again = place(Problem(problem.table, settings._replace(shared=runaway.shared)))
        return fit(again, sampling, client=client)
    kept = _count_draws(snapshot.rounds, sampling, store)

    with phases("Choosing the entities"):
        trace = site.submit(_trace, evidence, only_draws(snapshot), kept, available_bytes())
        del snapshot, store
        cores = sampling.cores if site is HERE else 1
        action, comparisons, doubts = site.run(_conclude, evidence, trace, cores)
    for doubt in doubts:
        warn(doubt.message(problem.table))
    with phases("Checking convergence"):
        convergence = site.run(functools.partial(check_convergence, var_name="z"), trace)
        idata = fetch_trace(site, trace)
    if (fitting := idata.posterior.sizes["draw"]) < kept:
        warn(
            f"So many rows are in doubt that only {fitting:,} of {kept:,} draws fit in memory, "
            "which the result uses. Raising sweeps makes each draw count for more."
        )
    fields = result_fields(action, convergence, idata, None, problem.table.index, "entity")
    return problem, fields | {"comparisons": comparisons}


def _weigh(problem: Problem) -> Evidence:
    evidence, records = problem.evidence, problem.records
    sources, blocks = records.sources, records.blocks
    if records.one_per_source is True and sources is not None and blocks is not None:
        if sources.any() and pd.Series(sources).groupby(blocks).nunique().max() == 1:
            raise ValueError(
                "Each block of block_on holds records of one source only, which one_per_source "
                "keeps apart, so nothing could link. Block on another column."
            )
    return evidence


def _overview(problem: Problem, evidence: Evidence) -> tuple[str, Any]:
    """Return the comparisons in words, and what watches the run."""
    records, bands = evidence.records, evidence.bands
    described = ", ".join(
        f"{name} ({'left out: ' + row.note if row.kind == 'ignore' else row.kind})"
        for name, row in records.comparisons.iterrows()
    )
    return described, runaway_watch(records, bands) if problem.may_restart else None


def _definition(problem: Problem, spec: RunSpec) -> dict[str, Any]:
    """Return the settings on which a checkpoint has to agree."""
    records, exclusive = problem.records, problem.records.one_per_source
    source, block_on = (
        None if codes is None else fingerprint(pd.DataFrame({"key": pd.factorize(codes)[0]}))
        for codes in (records.sources, records.blocks)
    )
    answers = pd.DataFrame(problem.evidence.links.as_table())
    return {
        "source": source,
        "block_on": block_on,
        "fields": {str(name): kind for name, kind in records.comparisons["kind"].items()},
        "one_per_source": exclusive if isinstance(exclusive, bool) else list(exclusive),
        "max_size": problem.settings.max_size,
        "tune": spec.tune,
        "sweeps": spec.sweeps,
        "chains": spec.chains,
        "random_seed": spec.seed,
        "method": problem.method,
        "shared": list(map(str, problem.settings.shared or records.roles.shared)),
        "answers": fingerprint(answers) if len(answers) else None,
    }


def _count_draws(rounds: int, sampling: Sampling, store: Checkpoint | None) -> int:
    """Return the draws to use, and tell the user if Ctrl-C has cut them short."""
    kept = min(rounds - 1 - sampling.tune, sampling.draws)
    going_on = f" The same call goes on from '{store.path}'." if store else ""
    if kept < 1:
        raise KeyboardInterrupt(f"Stopped during tuning, so there are no draws yet.{going_on}")
    if kept < sampling.draws:
        message = f"Interrupted after {kept:,} of {sampling.draws:,} draws, which the result uses."
        warn(message + going_on)
    return kept


def _trace(evidence: Evidence, snapshot: Snapshot, draws: int, callers_room: int) -> Any:
    room = min(callers_room, available_bytes()) * _TRACE_SHARE
    idata = build_trace(snapshot, evidence.leaders, draws, build_model(evidence), room)
    add_field_draws(idata, evidence)
    return idata


def _conclude(
    evidence: Evidence, idata: Any, cores: int
) -> tuple[BayesAction, pd.DataFrame, list[Doubt]]:
    """Return the entities, the comparisons, and what the user should be warned of."""
    records, max_size = evidence.records, evidence.max_size
    action = _choose_entities(idata, evidence, cores)
    comparisons, doubts = _with_differences(records, action.labels), []
    largest = max(action.sizes.max(), np.bincount(idata.posterior["z"][0, -1]).max())
    if records.one_per_source is not True and len(records) > max_size <= 2 * largest:
        doubts.append(
            Doubt(
                f"An entity has {largest:,} records, so max_size={max_size} may have split a "
                "larger one. Raise max_size."
            )
        )
    if evidence.links.is_empty:
        doubts += doubts_of_columns(evidence, comparisons, action.labels)
        doubts += close_calls(evidence, action.labels)
    return action, comparisons, doubts


def _choose_entities(idata: Any, evidence: Evidence, cores: int) -> BayesAction:
    """Return the Bayes action, with its entities numbered by first appearance."""
    sources, links = evidence.records.limits.sources, evidence.links
    rules: dict[str, Any] = {}
    if (sources >= 0).any():
        rules["keep_apart"] = np.where(
            sources >= 0, sources, sources.max() + 1 + np.arange(len(sources))
        )
    if not links.is_empty:
        rules |= {"together": links.together.split(), "apart": links.apart.split()}
    action = bayes_action(idata, loss="binder", var_name="z", cores=cores, **rules)
    labels = number_clusters(action.labels).astype(np.int64)
    sizes = np.bincount(labels)
    return dataclasses.replace(action, labels=labels, groups=np.arange(len(sizes)), sizes=sizes)


def _with_differences(encoded: Records, labels: np.ndarray) -> pd.DataFrame:
    """Add the share of each field's repeated cells that are not their entity's commonest value."""
    shares = []
    for codes in encoded.codes.T:
        owners, values, width = labels[codes >= 0], codes[codes >= 0], int(codes.max()) + 1
        ballots, votes = np.unique(owners * width + values, return_counts=True)
        most = np.zeros(len(labels), np.int64)
        np.maximum.at(most, ballots // width, votes)
        repeats = len(owners) - np.count_nonzero(most)
        shares.append((len(owners) - most.sum()) / repeats if repeats else np.nan)
    comparisons, differs = encoded.comparisons.copy(), np.full(len(encoded.comparisons), np.nan)
    differs[comparisons["kind"] != "ignore"] = shares
    comparisons.insert(comparisons.shape[1] - 1, "differs", differs)
    return comparisons
