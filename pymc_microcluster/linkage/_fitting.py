"""From a checked table and settings to the fields of a result: reading, sampling and deciding."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_microcluster._runtime._memory import available_bytes
from pymc_microcluster.decision._action import BayesAction, bayes_action
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.linkage._doubts import Doubt, find_doubts
from pymc_microcluster.linkage._model import build_model
from pymc_microcluster.linkage._problem import Problem, Settings
from pymc_microcluster.linkage.evidence._base import Evidence, Setting
from pymc_microcluster.linkage.evidence.pairs._evidence import reading_of
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.sampling._checkpoint import (
    CHECKPOINT,
    Checkpoint,
    Snapshot,
    fingerprint,
)
from pymc_microcluster.linkage.sampling._dask import DaskExecutor
from pymc_microcluster.linkage.sampling._executors import ThreadExecutor
from pymc_microcluster.linkage.sampling._field_draws import add_field_draws
from pymc_microcluster.linkage.sampling._rounds import RunSpec, run_rounds
from pymc_microcluster.linkage.sampling._spread_cells import OutlineEvidence, SpreadCells
from pymc_microcluster.linkage.sampling._spread_table import SpreadTable
from pymc_microcluster.linkage.sampling._trace import build_trace, only_draws
from pymc_microcluster.linkage.sampling._trace_on_disk import fetch_trace
from pymc_microcluster.numerics._labels import number_clusters
from pymc_microcluster.samplers.rules._links import RECORDED_AS
from pymc_microcluster.steps._base import log
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._result import result_fields
from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.rounds._loop import count_draws
from pymc_microcluster.workflows.rounds._sites import HERE, Held, Site

#: The trace may take this share of the free memory. The rest is for working on it.
_TRACE_SHARE = 0.5


class Placed(NamedTuple):
    """A ``problem``, and the same with its records as the ``site`` of its table holds it."""

    problem: Problem
    site: Site
    held: Held
    #: The fields, if the held records have only an outline of them.
    cells: SpreadCells | None = None


def place(problem: Problem, cores: int = 1) -> Placed:
    """Leave a problem to so many ``cores`` here, or encode it on the cluster with its table."""
    if not isinstance(table := problem.table, SpreadTable):
        problem.cores = cores
        return Placed(problem, HERE, problem)
    cells = SpreadCells(table, problem.settings.one_per_source)
    records: Any = problem.encode(cells.starmap, for_matching=False)
    settings = problem.settings._replace(source=None, block_on=None)
    parts = type(problem), table.held_index, settings, records.held, cells.is_apart
    held = table.cluster.submit(_encoded_problem, *parts)
    return Placed(problem, table.cluster, held, cells if cells.is_apart else None)


def _encoded_problem(
    kind: type[Problem], index: pd.Index, settings: Settings, records: Records, is_outline: bool
) -> Problem:
    problem = kind(pd.DataFrame(index=index), settings, records)
    if is_outline:
        problem.evidence = OutlineEvidence(problem.setting)
    # This works out every part, so that a worker that gets a copy need not.
    _ = problem.evidence.n_readings
    return problem


def fit(
    placed: Placed,
    sampling: Sampling,
    *,
    client: Any = None,
    store: Checkpoint | None = None,
    seeded: bool = True,
    start: np.ndarray | None = None,
) -> dict[str, Any]:
    """Sample the problem, and return the fields of its result that describe the outcome.

    The chains start from ``(chains, rows)`` legal labels if ``start`` has them. A run that the user
    has not ``seeded`` takes the seed of the checkpoint ``store``.
    """
    phases, (problem, site, held, cells) = Phases(sampling.progressbar), placed
    settings, seed = problem.settings, int(sampling.rng.integers(2**62))
    if store and not seeded:
        seed = store.settings.get("random_seed", seed)
    spec = RunSpec(sampling.draws, sampling.tune, settings.sweeps, sampling.chains, seed, start)
    with phases("Weighing the evidence"):
        evidence = site.submit(_weigh, held)
        described = site.run(_overview, evidence)
    if sampling.progressbar:
        log.info("Comparing %s", described)
    if store:
        store.agree(**site.run(_definition, held, spec))
    executor = (
        ThreadExecutor(sampling.chains, sampling.cores)
        if client is None
        else DaskExecutor(sampling.chains, client, site)
    )
    if store and store.saved and store.saved.rounds <= spec.tune + spec.draws:
        if store.settings["began_in"] < CHECKPOINT.version and not settings.format_1:
            warn(
                f"The checkpoint '{store.path}' was begun by an earlier release, whose model has "
                "since been corrected. Its draws are kept, and those that follow come from today's "
                "model. Give another path to have them all from that."
            )
    snapshot = run_rounds(evidence, spec, executor, store, phases, cells)
    kept = count_draws(snapshot.rounds, sampling, store)

    with phases("Choosing the entities"):
        trace = site.submit(_trace, evidence, only_draws(snapshot), kept, available_bytes())
        del snapshot, store
        cores = sampling.cores if site is HERE else 1
        action, found = site.run(_conclude, evidence, trace, cores)
        if cells:
            shares = cells.run_each(_differing_share, site.submit(np.asarray, action.labels))
        else:
            shares = site.run(_differing_shares, evidence, action.labels)
        reading = site.run(_reading, evidence, shares)
    for doubt in (doubts := tuple(each.message(problem.table) for each in found)):
        warn(doubt)
    with phases("Checking convergence"):
        convergence = site.run(functools.partial(check_convergence, var_name="z"), trace)
        idata = fetch_trace(site, trace)
    if (fitting := idata.posterior.sizes["draw"]) < kept:
        warn(
            f"So many rows are in doubt that only {fitting:,} of {kept:,} draws fit in memory, "
            "which the result uses. Raising sweeps makes each draw count for more."
        )
    fields = result_fields(action, convergence, idata, None, problem.table.index, "entity")
    return fields | reading | {"doubts": doubts}


def _weigh(problem: Problem) -> Evidence:
    evidence, records = problem.evidence, problem.records
    sources, blocks = records.sources, records.blocks
    if records.one_per_source is True and sources is not None and blocks is not None:
        if sources.any() and pd.Series(sources).groupby(blocks).nunique().max() == 1:
            raise ValueError(
                "Each block of block_on holds records of one source only, which one_per_source "
                "keeps apart, so nothing could link. Block on another column."
            )
    _ = evidence.n_readings
    return evidence


def _overview(evidence: Evidence) -> str:
    """Return the comparisons in words."""
    return ", ".join(
        f"{name} ({'left out: ' + row.note if row.kind == 'ignore' else row.kind})"
        for name, row in _as_read(evidence).iterrows()
    )


def _as_read(evidence: Evidence) -> pd.DataFrame:
    """Return the comparisons under the most probable reading."""
    comparisons = evidence.records.comparisons.copy()
    comparisons["shared"] = [name in evidence.shared for name in comparisons.index]
    is_event = [name in evidence.events for name in comparisons.index]
    comparisons.loc[is_event, ["kind", "note"]] = "ignore", "describes an event"
    return comparisons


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
        **problem.definition,
        "one_per_source": exclusive if isinstance(exclusive, bool) else list(exclusive),
        "max_size": problem.settings.max_size,
        "tune": spec.tune,
        "sweeps": spec.sweeps,
        "chains": spec.chains,
        "random_seed": spec.seed,
        "must_agree": fingerprint(pd.DataFrame(records.agreed)) if records.agreed.size else None,
        "answers": fingerprint(answers) if len(answers) else None,
    }


def _trace(evidence: Evidence, snapshot: Snapshot, draws: int, callers_room: int) -> Any:
    room = min(callers_room, available_bytes()) * _TRACE_SHARE
    idata = build_trace(
        snapshot, evidence.leaders, draws, build_model(evidence), room, _rules(evidence)
    )
    if evidence.n_readings > 1:
        shape = idata.posterior["z"].shape[:2]
        readings = reading_of(np.indices(shape)[1])
        idata.sample_stats["reading"] = xr.DataArray(readings, dims=("chain", "draw"))
    add_field_draws(idata, evidence)
    return idata


def _rules(evidence: Evidence | Setting) -> dict[str, np.ndarray]:
    """Return what a trace records, so that every Bayes action from it keeps the rules."""
    records, rules = evidence.records, {}
    if ((sources := records.limits.sources) >= 0).any():
        rules["z_keep_apart"] = sources
    if agreed := [*records.agreed.T, *([] if records.blocks is None else [records.blocks])]:
        rules["z_must_agree"] = np.column_stack(agreed)
    if not evidence.links.is_empty:
        rules[f"z_{RECORDED_AS}answers"] = evidence.links.as_table()
    return rules | {"z_largest": np.array([evidence.max_size])}


def _conclude(evidence: Evidence, idata: Any, cores: int) -> tuple[BayesAction, list[Doubt]]:
    """Return the entities by first appearance, and the doubts."""
    action = bayes_action(idata, loss="binder", var_name="z", cores=cores)
    labels = number_clusters(action.labels).astype(np.int64)
    sizes = np.bincount(labels)
    action = dataclasses.replace(action, labels=labels, groups=np.arange(len(sizes)), sizes=sizes)
    return action, list(find_doubts(evidence, idata, labels))


def _differing_shares(evidence: Evidence, labels: np.ndarray) -> list[float]:
    return [_differing_share(codes, labels) for codes in evidence.records.codes.T]


def _differing_share(codes: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of a field's repeated cells that are not their entity's commonest value."""
    owners, values, width = labels[codes >= 0], codes[codes >= 0], int(codes.max()) + 1
    ballots, votes = np.unique(owners * width + values, return_counts=True)
    most = np.zeros(len(labels), np.int64)
    np.maximum.at(most, ballots // width, votes)
    repeats = len(owners) - np.count_nonzero(most)
    return (len(owners) - most.sum()) / repeats if repeats else np.nan


def _reading(evidence: Evidence, shares: list[float]) -> dict[str, Any]:
    """Return how the table was read, given the differing share of each field."""
    comparisons = _as_read(evidence)
    differs = np.full(len(comparisons), np.nan)
    differs[evidence.records.comparisons["kind"] != "ignore"] = shares
    comparisons.insert(comparisons.shape[1] - 1, "differs", differs)
    return {"comparisons": comparisons, "_method": evidence.method}
