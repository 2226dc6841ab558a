"""Finding the records of a table that describe the same entity, in one call."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import xarray as xr

from pymc_microcluster._checks import RandomSeed, check_count
from pymc_microcluster.decision._action import bayes_action
from pymc_microcluster.decision._draws import number_clusters
from pymc_microcluster.diagnostics._convergence import check_convergence
from pymc_microcluster.likelihoods.records._encoding import (
    EncodedRecords,
    Fields,
    as_table,
    encode_records,
)
from pymc_microcluster.steps._base import log
from pymc_microcluster.workflows._dedup_model import (
    MAX_SIZE,
    deduplication_model,
    deduplication_steps,
)
from pymc_microcluster.workflows._dedup_result import DeduplicationResult
from pymc_microcluster.workflows._result import result_fields
from pymc_microcluster.workflows._sampling import Sampling, check_sampling, sample_model

__all__ = ["deduplicate"]

#: Above this many records the default chains are shorter.
_MANY = 20_000


def deduplicate(
    records: Any,
    *,
    fields: Fields = None,
    source: Any = None,
    one_per_source: bool = False,
    max_size: int = MAX_SIZE,
    draws: int | None = None,
    tune: int | None = None,
    sweeps: int = 1,
    chains: int = 2,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> DeduplicationResult:
    """Find the rows of a table that describe the same person, firm, paper or other entity.

    It chooses a comparison for each column, learns how often each is distorted and how large
    entities are, and samples the posterior over partitions of the rows. No training data is needed.
    The labels minimise the expected number of pairs that are wrongly linked or wrongly apart.

    Parameters
    ----------
    records : pandas.DataFrame
        One row for each record. It is not changed. An empty row is an entity of its own.
    fields : dict or list, optional
        The columns to compare, or the kinds of some of them; see :func:`encode_records`.
    source : column name or array_like, optional
        Which file each record came from. That column is not compared.
    one_per_source : bool
        Whether each source is free of duplicates, so that only records of different sources link.
    max_size : int
        The most records that one entity may have.
    draws, tune : int, optional
        For each chain, the draws to keep and those to discard first. By default 500 and 250, or
        150 and 100 above 20,000 records.
    sweeps : int
        Passes over the records for each draw. More passes mix better at no cost in memory.
    chains : int
        Two or more are needed to tell whether they agree.
    cores : int, optional
        The most chains to run at once; by default one for each core.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
        Whether to show progress and the chosen comparisons.

    Returns
    -------
    DeduplicationResult

    See Also
    --------
    deduplication_model : The model, to read or to sample yourself.

    Examples
    --------
    .. code-block:: python

        result = pmc.deduplicate(table)
        table["entity"] = result.labels.to_numpy()
        result.pairs().query("0.2 < probability < 0.8")
    """
    table = as_table(records)
    if one_per_source and source is None:
        raise ValueError("one_per_source needs source=, the column that names each record's file.")
    default_draws, default_tune = (500, 250) if len(table) <= _MANY else (150, 100)
    draws, tune = default_draws if draws is None else draws, default_tune if tune is None else tune
    sampling = check_sampling(draws, tune, chains, cores, random_seed, progressbar)
    sweeps = check_count("sweeps", sweeps)
    options: dict[str, Any] = {
        "one_per_source": bool(one_per_source),
        "max_size": check_count("max_size", max_size, minimum=2),
    }

    encoded = encode_records(table, fields=fields, source=source)
    if progressbar:
        log.info("Comparing %s", _describe(encoded))
    rows = _modelled_rows(encoded)
    modelled = encoded.take(rows)
    model = deduplication_model(modelled, **options)
    # The model's graphs run only at the start, which is not worth compiling them for each table.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        plain, steps = deduplication_steps(model, modelled, sweeps=sweeps, **options)
        idata = sample_model(plain, sampling, step=steps)
    _restore_rows(idata.posterior, rows, len(table))

    action = _choose_entities(idata, encoded.sources if one_per_source else None, sampling)
    if not one_per_source and len(table) > max_size and 2 * action.sizes.max() >= max_size:
        warnings.warn(
            f"An entity has {action.sizes.max():,} records, so max_size={max_size} may have split "
            "a larger one. Raise max_size.",
            stacklevel=2,
        )
    convergence = check_convergence(idata, var_name="z")
    return DeduplicationResult(
        **result_fields(action, convergence, idata, model, table.index, "entity"),
        comparisons=_with_distortion(encoded, idata),
        _table=table.copy(),
        _counts=idata.sample_stats["n_clusters"].to_numpy() + (len(table) - len(rows)),
    )


def _describe(encoded: EncodedRecords) -> str:
    return ", ".join(
        f"{name} ({'left out: ' + row.note if row.kind == 'ignore' else row.kind})"
        for name, row in encoded.comparisons.iterrows()
    )


def _modelled_rows(encoded: EncodedRecords) -> np.ndarray:
    """Leave out empty rows, which would pass for singletons and so lower the odds of every link."""
    rows = np.flatnonzero((encoded.codes >= 0).any(axis=1))
    return rows if len(rows) else np.arange(len(encoded))


def _restore_rows(posterior: Any, rows: np.ndarray, n: int) -> None:
    """Give ``z`` a label for every row of the table, with each empty row alone."""
    if len(rows) < n:
        drawn, dims = posterior["z"].to_numpy(), posterior["z"].dims
        labels = np.empty((*drawn.shape[:2], n), drawn.dtype)
        labels[..., rows] = drawn
        labels[..., np.setdiff1d(np.arange(n), rows)] = np.arange(len(rows), n)
        del posterior["z"], posterior[dims[-1]]
        posterior["z"] = xr.DataArray(labels, dims=dims)


def _choose_entities(idata: Any, sources: np.ndarray | None, sampling: Sampling) -> Any:
    """Return the Bayes action, with its entities numbered by first appearance."""
    action = bayes_action(
        idata, loss="binder", keep_apart=sources, var_name="z", cores=sampling.cores
    )
    labels = number_clusters(action.labels).astype(np.int64)
    sizes = np.bincount(labels)
    return dataclasses.replace(action, labels=labels, groups=np.arange(len(sizes)), sizes=sizes)


def _with_distortion(encoded: EncodedRecords, idata: Any) -> pd.DataFrame:
    comparisons = encoded.comparisons.copy()
    distortion = np.full(len(comparisons), np.nan)
    distortion[comparisons["kind"] != "ignore"] = (
        idata.posterior["distortion"].to_numpy().mean((0, 1))
    )
    comparisons.insert(comparisons.shape[1] - 1, "distortion", distortion)
    return comparisons
