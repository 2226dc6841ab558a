"""Adding a few rows to a large register, by sampling only the part of it that they can change.

That part is the new rows, the entities that they might join, and every row that any draw links to
those. Given the parameters it is sampled as in a full run. Each draw takes its parameters from the
same draw of the earlier run, which a few more rows would hardly move, and replaces that part of it.
"""

import dataclasses
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._losses import expected_loss
from pymc_microcluster.decision._settled import SettledLabels, settled_labels
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.linkage._fitting import _rules
from pymc_microcluster.linkage._problem import Problem, legal_start
from pymc_microcluster.linkage.evidence._base import Setting
from pymc_microcluster.linkage.evidence._value_index import rarest
from pymc_microcluster.linkage.evidence.cells._evidence import CellEvidence
from pymc_microcluster.linkage.reading._cleaning import Column, column_from
from pymc_microcluster.linkage.reading._encoding import read_columns
from pymc_microcluster.linkage.reading._readers import find_values
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.linkage.result._linkage import Linkage
from pymc_microcluster.linkage.result._matching import Matcher
from pymc_microcluster.linkage.result._posterior import ever_linked
from pymc_microcluster.linkage.sampling._parameters import RecordParameters
from pymc_microcluster.linkage.sampling._shards import RoundInputs, Shard, ShardData, ShardLayout
from pymc_microcluster.numerics._labels import number_clusters
from pymc_microcluster.samplers.rules._links import links_among
from pymc_microcluster.workflows._result import result_fields
from pymc_microcluster.workflows._sampling import Sampling

#: The cleaned columns of the new rows.
Cells = dict[Hashable, Column]

#: A smaller table is quick to sample again, and a larger share of new rows moves the parameters.
_MANY_ROWS, _FEW_NEW = 10_000, 0.05


def join_tables(problem: Problem, new: pd.DataFrame) -> pd.DataFrame:
    """Check the new rows, and return the table with them at its end."""
    old, settings = problem.table, problem.settings
    if unknown := [name for name in new.columns if name not in old.columns]:
        raise ValueError(
            f"new_rows has the columns {unknown}, which are not among the table's, "
            f"{list(old.columns)}. Rename or drop them."
        )
    for argument, key in (("source", settings.source), ("block_on", settings.block_on)):
        is_list = argument == "block_on" and isinstance(key, list | tuple)
        names = [] if key is None else key if is_list else [key]
        if not all(pd.api.types.is_hashable(name) and name in new.columns for name in names):
            raise ValueError(
                f"append needs the {argument} of each new row. Give deduplicate its {argument}= as "
                "the name of a column, and give new_rows that column too."
            )
    if old.index.dtype.kind == "i" and new.index.equals(pd.RangeIndex(len(new))):
        new = new.set_axis(new.index + old.index.max() + 1)
    # A column without a value would otherwise have a say in the dtype.
    return pd.concat([old, new.dropna(axis=1, how="all")])


def sample_part(
    result: Linkage, problem: Problem, matcher: Matcher, table: pd.DataFrame, sampling: Sampling
) -> dict[str, Any] | None:
    """Return the fields of the result for the longer ``table``, or None if it takes a full run."""
    n = len(result.labels)
    if n < _MANY_ROWS or len(table) - n > _FEW_NEW * n:
        return None
    if result.method != "cells" or not isinstance(problem.evidence, CellEvidence):
        return None
    new = {name: field.reader(table[n:]) for name, field in problem.records.columns.items()}
    whole = _read_rules(problem, table, new)
    # With a further source, entities may have a size whose share was never learned.
    if len(whole.records.source_shares) > len(problem.records.source_shares):
        return None
    is_near = np.isin(result._numbers, matcher.within_reach(table[n:]))
    is_near[0] = True  # So that the old part is never empty.
    old = ever_linked(result.idata, is_near | np.isin(whole.links.unit[:n], whole.links.unit[n:]))
    rows = np.append(old, np.arange(n, len(table)))
    records = _encode(problem.records, old, new, whole.records.take(rows))
    part = Setting(records, links_among(whole.links, rows), whole.max_size, whole.is_free[rows])
    before = result.idata.posterior["z"][..., old].to_numpy()
    z = _sample(result, CellEvidence(part), before[:, -1], sampling)

    trace = make_trace({"posterior": {"z": z}, "constant_data": _rules(part)}, {}, {})
    action = bayes_action(trace, loss="binder", var_name="z", cores=sampling.cores)
    labels, confidence = (np.resize(x, len(table)) for x in (result._numbers, result.confidence))
    labels[rows], confidence[rows] = n + action.labels, action.confidence
    # Binder's loss is a count of pairs over the squared number of rows.
    wrong = result.expected_loss * n**2 + action.expected_loss * len(rows) ** 2
    wrong -= expected_loss(result._numbers[old], before, loss="binder") * len(old) ** 2
    found = {"labels": number_clusters(labels).astype(np.int64), "confidence": confidence}
    action = dataclasses.replace(action, **found, expected_loss=wrong / len(table) ** 2)
    convergence = result.convergence
    if convergence.converged and not (own := check_convergence(trace, var_name="z")).converged:
        convergence = own
    gained = _count_entities(z) - _count_entities(before)
    idata = _longer_trace(result.idata, _with_part(result.idata, rows, z), gained, _rules(whole))
    fields = result_fields(action, convergence, idata, None, table.index, "entity")
    return fields | {"comparisons": result.comparisons, "doubts": result.doubts, "_method": "cells"}


def _read_rules(problem: Problem, table: pd.DataFrame, new: Cells) -> Setting:
    """Read the rules of the whole table. Of its cells, the codes only tell which are missing."""
    given, records = problem.settings, problem.records
    keys = *given[:3], given.must_agree, given.same_in
    read = read_columns(itertools.starmap, table, *keys, read=lambda *_: {})
    codes = np.vstack([records.codes, np.column_stack([x.codes for x in new.values()])])
    changes: Any = {"codes": codes, "agreed": read.rules[0].codes, "joined": read.rules[1].codes}
    changes |= {"columns": {}, "unrepaired": {}, "blocks": read.blocks and read.blocks.codes}
    if read.sources:
        changes |= {"sources": read.sources.codes, "source_names": read.sources.names}
        changes["source_shares"] = np.bincount(read.sources.codes) / len(table)
    return Problem(table, given, dataclasses.replace(records, **changes)).setting


def _encode(fitted: Records, old: np.ndarray, new: Cells, part: Records) -> Records:
    """Encode the ``old`` rows and the ``new`` cells as ``part``, under ``fitted`` frequencies."""
    columns = {}
    for name, field in fitted.take(old).columns.items():
        cells = np.append(field.column.cells(), new[name].cells())
        columns[name] = field._replace(column=column_from(cells, field.column.form))
    part = part.recoded(columns)
    offsets, table = part.vocabulary.offsets, part.vocabulary.table
    bins = part.dependence.bins.copy()
    for at, (name, field) in enumerate(columns.items()):
        low, high = fitted.vocabulary.offsets[at : at + 2]
        column, own = fitted.columns[name].column, slice(offsets[at], offsets[at + 1] - 1)
        known = find_values(column.values, field.column.values)
        counts, theirs = column.counts(), fitted.vocabulary.table[low:high]
        holders = np.append(counts, 0)[known]
        single, repeated = rarest(field.kind, counts, theirs[:-1, 0])
        is_repeated = holders + field.column.take(np.arange(len(old), len(part))).counts() > 1
        table[own, 0] = np.select([holders > 1, is_repeated], [theirs[known, 0], repeated], single)
        # A value is similar to more values of the whole table than of this part.
        chances = np.stack([table[own, 1:], theirs[known, 1:]])
        table[own, 1:] = np.where(chances.all(axis=0), chances.min(axis=0), chances.max(axis=0))
        table[own.stop, 0] = max(1 - table[own, 0].sum(), single)
        is_ordered = field.kind in ("date", "number")
        nearest = np.searchsorted(column.values, field.column.values) if is_ordered else known
        bins[own] = fitted.dependence.bins[low:high][np.where(known < 0, nearest, known)]
    graded = np.maximum(part.vocabulary.graded, fitted.vocabulary.graded)
    part = dataclasses.replace(part, vocabulary=part.vocabulary._replace(graded=graded))
    return dataclasses.replace(part, dependence=fitted.dependence._replace(bins=bins))


def _sample(
    result: Linkage, evidence: CellEvidence, last: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Return the part's draws, from a start in which its old rows have the labels ``last``."""
    posterior, counts, rows = result.idata.posterior, result._counts, evidence.rows
    n, bands = len(evidence.records), result._problem.evidence.bands
    n_table = len(result.labels) + n
    alone = n_table + np.arange(last.shape[1], n)
    start = np.array([legal_start(evidence.links, np.append(x, alone))[rows] for x in last])
    links = None if evidence.links.is_empty else links_among(evidence.links, rows)
    rules = bool(evidence.records.one_per_source), bands, evidence.modelled.agreed, links, start
    shard = Shard(ShardData(0, ShardLayout(rows), evidence.shard(rows), n_table, *rules))
    drawn = [posterior[name].to_numpy() for name in RecordParameters._fields[:-1]]
    drawn.append(np.log(sampling.rng.standard_gamma(counts + 1)))
    z, seed = np.empty((*counts.shape, n), np.int32), int(sampling.rng.integers(2**62))
    labels, order, sweeps = np.arange(n), shard.layout.rows, result._settings["sweeps"]
    for chain in range(len(z)):
        state = None
        for number in range(1 + sampling.tune + z.shape[1]):
            draw = max(number - 1 - sampling.tune, 0)
            parameters = (RecordParameters._make(np.array(x[chain, draw]) for x in drawn),) * len(z)
            inputs = RoundInputs(seed, number, sampling.tune, sweeps, parameters)
            state = shard.advance(chain, state, inputs)[0]
            labels[order] = order[state.labels]
            z[chain, draw] = labels[evidence.leaders]
    return z


def _count_entities(z: np.ndarray) -> np.ndarray:
    return np.count_nonzero(np.diff(np.sort(z), prepend=-1), axis=-1)


def _with_part(idata: Any, rows: np.ndarray, part: np.ndarray) -> np.ndarray | SettledLabels:
    """Return the draws of all rows, given those of ``rows`` as positions among them."""
    z, total = idata.posterior["z"], rows[-1] + 1
    if (old := settled_labels(z)) is None:
        longer = np.pad(z.to_numpy(), ((0, 0), (0, 0), (0, total - z.shape[2])))
        longer[..., rows] = rows[part]
        return longer
    doubtful, base = np.union1d(old.doubtful, rows), np.resize(old.base, total)
    base[rows] = rows[part[0, 0]]
    kept, replaced = (np.searchsorted(doubtful, x).astype(np.int32) for x in (old.doubtful, rows))
    draws = np.empty((*part.shape[:2], len(doubtful)), np.int32)
    for at in np.ndindex(part.shape[:2]):
        draws[at][kept] = kept[old.draws[at]]
        draws[at][replaced] = replaced[part[at]]
    return SettledLabels(base, doubtful, draws)


def _longer_trace(old: Any, z: Any, gained: np.ndarray, rules: dict[str, np.ndarray]) -> Any:
    """Return the trace with these labels and rules, and with so many entities ``gained``."""
    shared = {name: x for name, x in old.posterior.data_vars.items() if name != "z"}
    dims = {name: list(x.dims[2:]) for name, x in shared.items()}
    coords = {dim: old.posterior[dim].to_numpy() for names in dims.values() for dim in names}
    stats = {name: x.to_numpy() for name, x in old.sample_stats.data_vars.items()}
    stats["n_clusters"] = stats["n_clusters"] + gained
    posterior = {name: x.to_numpy() for name, x in shared.items()}
    posterior = {"z": np.broadcast_to(np.int32(0), z.shape), **posterior}
    groups = {"posterior": posterior, "sample_stats": stats, "constant_data": rules}
    trace = make_trace(groups, coords, dims)
    trace.posterior["z"].variable.data = z.lazily() if isinstance(z, SettledLabels) else z
    return trace
