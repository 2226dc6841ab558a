"""Finding the records of a table that describe the same entity, in one call."""

import itertools
import os
from typing import Any

from pandas.api.types import is_list_like

from pymc_microcluster._runtime._ahead import compiles_ahead
from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_option
from pymc_microcluster.linkage._fitting import fit, place
from pymc_microcluster.linkage._model import MAX_SIZE
from pymc_microcluster.linkage._old_formats import open_problem
from pymc_microcluster.linkage._problem import Problem, Settings, own_copy
from pymc_microcluster.linkage.reading._keys import idle_rules
from pymc_microcluster.linkage.reading._roles import METHODS
from pymc_microcluster.linkage.result._previous import earlier_ids, read_previous
from pymc_microcluster.linkage.result._result import DeduplicationResult
from pymc_microcluster.linkage.sampling._checkpoint import Checkpoint, fingerprint
from pymc_microcluster.linkage.sampling._spread_table import SpreadTable
from pymc_microcluster.linkage.sampling._trace import expected_label_bytes
from pymc_microcluster.samplers.rules._links import check_links
from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._columns import Fields
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows import _rehearsals
from pymc_microcluster.workflows._memory import check_memory
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._sampling import Sampling, check_sampling
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.rounds._cluster import (
    Cluster,
    check_client,
    in_memory,
    is_dask_frame,
)

__all__ = ["deduplicate"]

#: Working memory beside the draws, from the peaks in ``benchmarks/scaling.py``.
_BYTES_PER_CELL, _BYTES_PER_RECORD_AND_CHAIN = 250, 300
#: The pairs from which the model is learned take this much more, for so many records at most.
_BYTES_TO_LEARN, _LEARNED_FROM = 5000, 20_000
#: Working memory for the client of a cluster that holds the table, from ``benchmarks/cluster.py``.
_CLIENT_BYTES_PER_RECORD = 120


@compiles_ahead(_rehearsals.pair_moves, _rehearsals.search)
def deduplicate(
    records: Any,
    *,
    method: str = "auto",
    fields: Fields = None,
    source: Any = None,
    one_per_source: Any = False,
    shared: Any = None,
    together: Any = None,
    apart: Any = None,
    must_agree: Any = None,
    block_on: Any = None,
    previous: Any = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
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

    It chooses a comparison for each column, learns how duplicates differ and how large entities
    are, and samples the posterior over partitions of the rows. No training data is needed.
    The labels minimise the expected number of pairs that are wrongly linked or wrongly apart.

    Parameters
    ----------
    records : table or path
        One row for each record: a table from pandas, Polars, Arrow or Dask, or a file for
        :func:`read_table`. It is not changed. An empty row is an entity of its own.
    method : {"auto", "cells", "look-alikes", "text"}
        Compare short cells, among which distinct entities agree only by chance; the same, where
        they have several in common; or free text. By default the result averages over those that
        may suit the table.
    fields : dict or list, optional
        The columns to compare, or the kinds of some of them; see :func:`encode_records`.
    source : column name or array_like, optional
        Which file each record came from. That column is not compared.
    one_per_source : bool or list
        Whether each source is free of duplicates, so that only records of different sources link.
        A list names the sources that are.
    shared : list of column names, optional
        The columns that distinct entities may have in common, such as a household's address and
        surname. Agreeing on them alone does not make a duplicate. By default they are guessed from
        the headers and contents, and ``comparisons`` in the result reports the guess.
    together, apart : list of lists, optional
        Rows that are known to be one entity, or all different, by their labels in the index. They
        are always honoured, and they teach the model which differences matter. ``together`` may
        instead name a column: rows with the same value in it are one entity.
    must_agree : column name or list of names, optional
        Rows with different values in one of these columns are never one entity. A missing cell
        agrees with everything.
    block_on : column name, list of names or array_like, optional
        Link only records that agree on these, which lets blocks be sampled side by side. Rows
        without a value form a block of their own. All blocks share the learned parameters.
    previous : DeduplicationResult, pandas.Series, table or path, optional
        An earlier run, whose ids the entities keep. It has no say in the posterior, but close calls
        stay as they were. The rows of a result, or of a table with its ids in a column ``entity``,
        are recognised by their cells. A Series of ids goes by the index. The result's ``changes``
        lists what merged and what split.
    client : dask.distributed.Client, optional
        Sample on its workers. The result is the same with any number of them, or none. A Dask
        DataFrame is read there too, and comes to this process only if the result needs its cells.
    checkpoint : path, optional
        A file to save the run to as it goes. If it exists, the run goes on from there, to the same
        result. Only ``draws``, ``cores`` and ``client`` may differ from the call that made it.
    max_size : int
        The most records that one entity may have.
    draws, tune : int, optional
        For each chain, the draws to keep and those to discard first. By default 500 and 250,
        then 250 and 50 above 5,000 records, 200 and 40 above 20,000, and 150 and 40 above
        500,000. Text and look-alikes get 250 draws, eight under each reading of the table, and
        need no more than 4 to tune.
    sweeps : int
        Passes over the records for each draw. More passes mix better at no cost in memory.
    chains : int
        Two or more are needed to tell whether they agree.
    cores : int, optional
        The threads to use; by default one for each core. It does not change the result.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
        Whether to show progress and the chosen comparisons.

    Returns
    -------
    DeduplicationResult
        After Ctrl-C, it comes from the draws so far, with a warning. If tuning had not ended there
        are none, and the ``KeyboardInterrupt`` goes through once the checkpoint is saved.

    Raises
    ------
    MemoryError
        Before the run starts, if it is not expected to fit.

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
    if client is not None:
        check_client(client)
    table: Any
    starmap: Any
    if client is not None and is_dask_frame(records):
        table = SpreadTable("records", records, Cluster(client))
        starmap = table.starmap
    else:
        table, starmap = as_table("records", in_memory(records, client)).copy(), itertools.starmap
    source, block_on = (to_pandas(in_memory(key, client)) for key in (source, block_on))
    same_in = (together,) if together is not None and not is_list_like(together) else ()
    links = check_links(None if same_in else together, apart, table.index)
    agreed = must_agree if is_list_like(must_agree) else [] if must_agree is None else [must_agree]
    settings = Settings(
        fields=own_copy(fields),
        source=own_copy(source),
        block_on=own_copy(block_on),
        shared=own_copy(shared),
        one_per_source=own_copy(one_per_source),
        answers=links.as_table(),
        max_size=check_count("max_size", max_size, minimum=2),
        sweeps=check_count("sweeps", sweeps),
        method=check_option("method", method, METHODS),
        must_agree=tuple(agreed),
        same_in=same_in,
    )
    before = None if previous is None else read_previous(previous, table)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    problem = open_problem(table, settings, store)
    usual = problem.default_lengths(len(table))
    lengths = usual[0] if draws is None else draws, usual[1] if tune is None else tune
    sampling = check_sampling(*lengths, chains, cores, random_seed, progressbar)
    _check_fits(table, sampling)
    if store:
        store.agree(records=fingerprint(table, starmap))
    with Phases(sampling.progressbar)("Finding similar values"):
        placed = place(problem, sampling.cores)
        usual = placed.site.run(_adapt_lengths, placed.held, *usual)
    for message in placed.site.run(_idle_rules, placed.held):
        warn(message)
    sampling = sampling._replace(
        draws=usual[0] if draws is None else sampling.draws,
        tune=usual[1] if tune is None else sampling.tune,
    )
    seeded = random_seed is not None
    found = fit(placed, sampling, client=client, store=store, seeded=seeded)
    result = DeduplicationResult._of(problem, found)
    if before is None:
        return result
    return result._take_ids(before.next_id, earlier_ids(before, result))


def _idle_rules(problem: Problem) -> list[str]:
    return idle_rules(problem.records, problem.settings.must_agree, problem.settings.same_in)


def _adapt_lengths(problem: Problem, draws: int, tune: int) -> tuple[int, int]:
    return problem.lengths(draws, tune)


def _check_fits(table: Any, sampling: Sampling) -> None:
    n, chains = len(table), sampling.chains
    per_record = _BYTES_PER_CELL * len(table.columns) + _BYTES_PER_RECORD_AND_CHAIN * chains
    working = n * (_CLIENT_BYTES_PER_RECORD if isinstance(table, SpreadTable) else per_record)
    working += _BYTES_TO_LEARN * min(n, _LEARNED_FROM)
    label_bytes = expected_label_bytes(n * chains * sampling.draws)
    try:
        check_memory(n, sampling, label_bytes=label_bytes, working=working)
    except MemoryError as error:
        raise MemoryError(f"{error} Raising sweeps makes each draw count for more.") from None
