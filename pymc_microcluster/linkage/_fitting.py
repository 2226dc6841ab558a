"""From a checked table and settings to a result: reading, sampling and deciding."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._memory import available_bytes
from pymc_microcluster.decision._action import BayesAction, bayes_action
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.linkage._problem import Problem
from pymc_microcluster.linkage.reading._encoding import EncodedRecords
from pymc_microcluster.linkage.result._result import DeduplicationResult
from pymc_microcluster.linkage.result._warnings import (
    Doubt,
    RunawayError,
    close_calls,
    doubts_of_columns,
    runaway_watch,
)
from pymc_microcluster.linkage.sampling._checkpoint import Checkpoint, Snapshot, fingerprint
from pymc_microcluster.linkage.sampling._dask import DaskExecutor
from pymc_microcluster.linkage.sampling._executors import ThreadExecutor
from pymc_microcluster.linkage.sampling._field_draws import add_field_draws
from pymc_microcluster.linkage.sampling._rounds import RunSpec, run_rounds
from pymc_microcluster.linkage.sampling._sites import HERE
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


def fit(
    problem: Problem,
    sampling: Sampling,
    *,
    client: Any = None,
    store: Checkpoint | None = None,
    seeded: bool = True,
    start: np.ndarray | None = None,
) -> DeduplicationResult:
    """Sample the problem's model, from ``(chains, rows)`` legal labels if ``start`` has them.

    A run that the user has not ``seeded`` takes the seed of the checkpoint ``store``.
    """
    phases, site, held = Phases(sampling.progressbar), problem.site, problem.held()
    settings, seed = problem.settings, int(sampling.rng.integers(2**62))
    if store and not seeded:
        seed = store.settings.get("random_seed", seed)
    with phases("Weighing the evidence"):
        spec = site.submit(_spec, held, sampling, seed, start)
        described, watch = site.run(
            _overview, spec, settings.shared is None and not settings.format_1
        )
    if sampling.progressbar:
        log.info("Comparing %s", described)
    if store:
        store.agree(**site.run(_definition, spec, held))
    executor = (
        ThreadExecutor(sampling.chains, sampling.cores)
        if client is None
        else DaskExecutor(sampling.chains, client, site)
    )
    try:
        snapshot = run_rounds(spec, executor, store, phases, watch)
    except RunawayError as runaway:
        warn(
            f"Large entities formed from rows that have only {runaway.shared} in common, so the "
            f"run started again with shared={runaway.shared}"
            f"{' and without the checkpoint' if store else ''}. Pass that to say so, or shared=[] "
            "if such rows are one entity."
        )
        again = Problem(problem.table, settings._replace(shared=runaway.shared), site)
        return fit(again, sampling, client=client)
    kept = _count_draws(snapshot.rounds, sampling, store)

    with phases("Choosing the entities"):
        trace = site.submit(_trace, held, only_draws(snapshot), kept, available_bytes())
        del snapshot, store, spec
        cores = sampling.cores if site is HERE else 1
        action, comparisons, doubts = site.run(_conclude, held, trace, cores)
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
    result = DeduplicationResult(
        **result_fields(action, convergence, idata, None, problem.table.index, "entity"),
        comparisons=comparisons,
        _table=problem.table if site is HERE else problem.table.origin,
        _settings=settings._asdict(),
    )
    if site is HERE:
        vars(result)["_problem"] = problem
    return result


def _spec(problem: Problem, sampling: Sampling, seed: int, start: np.ndarray | None) -> RunSpec:
    records, exclusive, scores = problem.records, problem.one_per_source, problem.scores
    sources, blocks = records.sources, records.blocks
    if exclusive is True and sources is not None and blocks is not None and sources.any():
        if pd.Series(sources).groupby(blocks).nunique().max() == 1:
            raise ValueError(
                "Each block of block_on holds records of one source only, which one_per_source "
                "keeps apart, so nothing could link. Block on another column."
            )
    run = sampling.draws, sampling.tune, problem.settings.sweeps, sampling.chains
    return RunSpec(
        records,
        problem.participants.rows,
        exclusive,
        problem.bands,
        *run,
        seed=seed,
        scores=scores and scores.observations(problem.modelled, exclusive),
        links=problem.links,
        start=start,
    )


def _overview(spec: RunSpec, may_restart: bool) -> tuple[str, Any]:
    """Return the comparisons in words, and what watches the run."""
    is_watched = may_restart and spec.scores is None
    return _describe(spec.records), runaway_watch(spec.records, spec.bands) if is_watched else None


def _definition(spec: RunSpec, problem: Problem) -> dict[str, Any]:
    """Return the settings on which a checkpoint has to agree."""
    records, exclusive = spec.records, spec.one_per_source
    source, block_on = (
        None if codes is None else fingerprint(pd.DataFrame({"key": pd.factorize(codes)[0]}))
        for codes in (records.sources, records.blocks)
    )
    answers = pd.DataFrame(problem.links.as_table())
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
        "method": "format 1" if problem.settings.format_1 else records._roles.method,
        "shared": list(map(str, problem.settings.shared or records._roles.shared)),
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


def _describe(encoded: EncodedRecords) -> str:
    return ", ".join(
        f"{name} ({'left out: ' + row.note if row.kind == 'ignore' else row.kind})"
        for name, row in encoded.comparisons.iterrows()
    )


def _trace(problem: Problem, snapshot: Snapshot, draws: int, callers_room: int) -> Any:
    room = min(callers_room, available_bytes()) * _TRACE_SHARE
    idata = build_trace(snapshot, problem.participants.leaders, draws, problem.model(), room)
    add_field_draws(idata, problem)
    return idata


def _conclude(
    problem: Problem, idata: Any, cores: int
) -> tuple[BayesAction, pd.DataFrame, list[Doubt]]:
    """Return the entities, the comparisons, and what the user should be warned of."""
    records, max_size = problem.records, problem.settings.max_size
    action = _choose_entities(idata, problem, cores)
    comparisons, doubts = _with_differences(records, action.labels), []
    largest = max(action.sizes.max(), np.bincount(idata.posterior["z"][0, -1]).max())
    if problem.one_per_source is not True and len(records) > max_size <= 2 * largest:
        doubts.append(
            Doubt(
                f"An entity has {largest:,} records, so max_size={max_size} may have split a "
                "larger one. Raise max_size."
            )
        )
    if problem.links.is_empty:
        doubts += doubts_of_columns(records, comparisons, action.labels)
        if problem.scores is not None:
            doubts += close_calls(problem.scores, problem.participants.rows, action.labels)
    return action, comparisons, doubts


def _choose_entities(idata: Any, problem: Problem, cores: int) -> BayesAction:
    """Return the Bayes action, with its entities numbered by first appearance."""
    seats, links = problem.records._seats(problem.one_per_source), problem.links
    rules: dict[str, Any] = {}
    if (seats >= 0).any():
        rules["keep_apart"] = np.where(seats >= 0, seats, seats.max() + 1 + np.arange(len(seats)))
    if not links.is_empty:
        rules |= {"together": links.together.split(), "apart": links.apart.split()}
    action = bayes_action(idata, loss="binder", var_name="z", cores=cores, **rules)
    labels = number_clusters(action.labels).astype(np.int64)
    sizes = np.bincount(labels)
    return dataclasses.replace(action, labels=labels, groups=np.arange(len(sizes)), sizes=sizes)


def _with_differences(encoded: EncodedRecords, labels: np.ndarray) -> pd.DataFrame:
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
