"""deduplicate on a simulated register: on one machine, on Dask, and beside Splink.

    python benchmarks/scaling.py compare 1000000 [--seeds 0 1 2]
    python benchmarks/scaling.py ours 1000000 [--block-on town] [--workers 2]
    python benchmarks/scaling.py workers 1000000 --block-on town
    python benchmarks/scaling.py splink 1000000

Each run needs a process of its own, for the peak memory. compare starts them in turn.
"""

import argparse
import contextlib
import hashlib
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from _harness import peak_gigabytes, print_table, timed

import pymc_microcluster as pmc
from pymc_microcluster.linkage._model import MAX_SIZE
from pymc_microcluster.linkage.evidence._base import Setting
from pymc_microcluster.linkage.evidence.cells._evidence import CellEvidence
from pymc_microcluster.linkage.reading._records import from_public
from pymc_microcluster.linkage.sampling._dask import DaskExecutor
from pymc_microcluster.linkage.sampling._rounds import RunSpec, _Run
from pymc_microcluster.samplers.rules._links import check_links
from pymc_microcluster.workflows._progress import Phases

Rows = list[dict[str, Any]]


@contextlib.contextmanager
def watch() -> Iterator[tuple[dict[str, float], list[tuple[float, int]]]]:
    """Collect each phase's seconds, and the clock and the bytes on loopback after each round."""
    phases: dict[str, float] = {}
    rounds: list[tuple[float, int]] = []
    advance = _Run.advance

    @contextlib.contextmanager
    def phase(self: Phases, description: str, **options: Any) -> Iterator[Any]:
        start = time.perf_counter()
        yield lambda: None
        phases[description] = time.perf_counter() - start

    def watched(run: _Run) -> None:
        advance(run)
        devices = psutil.net_io_counters(pernic=True)
        sent = sum(devices[name].bytes_sent for name in devices if name.startswith("lo"))
        rounds.append((time.perf_counter(), sent))

    with mock.patch.object(Phases, "__call__", phase), mock.patch.object(_Run, "advance", watched):
        yield phases, rounds


@contextlib.contextmanager
def cluster(workers: int) -> Iterator[Any]:
    """Start worker processes of one thread each, or none."""
    if not workers:
        yield None
        return
    from distributed import Client

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=workers, **options) as client:
        yield client


def ours(table: pd.DataFrame, truth: np.ndarray, arguments: argparse.Namespace) -> Rows:
    """Run the one call at its defaults, once every process has loaded its kernels."""
    with cluster(arguments.workers) as client:
        options = {"block_on": arguments.block_on, "client": client, "cores": arguments.cores}
        options |= {"random_seed": arguments.seeds[0], "progressbar": False}
        with warnings.catch_warnings(action="ignore", category=pmc.ConvergenceWarning):
            pmc.deduplicate(table[:20_000], draws=10, tune=2, **options)
        with watch() as (phases, rounds):
            result, seconds = timed(pmc.deduplicate, table, **options)
    draws = result.idata.posterior.sizes["draw"]
    clock, sent = np.diff(rounds[-draws:], axis=0).mean(axis=0)
    row = {"seconds": seconds, "peak GB": peak_gigabytes(), **scores(result.labels, truth)}
    row["95% interval"] = "{:,} to {:,}".format(*result.n_entities_interval())
    checked = result.convergence.table
    row |= {"R-hat": f"{checked['r_hat'].max():.3f}", "ESS": checked["ess"].min()}
    row |= {"converged": str(result.convergence.converged), "s a round": clock}
    if client:
        row["bytes a round"] = sent
    row["labels"] = hashlib.sha256(result.labels.to_numpy().tobytes()).hexdigest()[:8]
    print_table([row])
    print_table([phases], "Seconds in each phase")
    print(result.convergence, flush=True)
    return [row]


def workers(table: pd.DataFrame, truth: np.ndarray, arguments: argparse.Namespace) -> None:
    """Alternate the same rounds between one worker and two, so that both meet the same noise.

    A plain loop on both workers at once shows what the machine's second core is worth meanwhile.
    """
    records, rounds = pmc.encode_records(table, block_on=arguments.block_on), 100
    every, links = np.arange(len(table)), check_links(None, None, len(table))
    evidence = CellEvidence(Setting(from_public(records), links, MAX_SIZE, every < 0))
    spec = RunSpec(rounds // 2, rounds // 2, 1, 2, 0)
    with cluster(1) as one, cluster(2) as two:
        runs = [
            _Run(evidence, spec, DaskExecutor(spec.chains, client), None, None)
            for client in (one, two)
        ]
        seconds, loops = np.zeros((rounds, 2)), np.zeros((rounds, 2))
        for number in range(rounds):
            seconds[number] = [timed(run.advance)[1] for run in runs]
            loops[number] = [timed(client.run, plain_loop)[1] for client in (one, two)]
    rows = []
    for name, part in (("tuning", slice(rounds // 2)), ("kept", slice(rounds // 2, None))):
        (alone, shared), (single, double) = seconds[part].mean(axis=0), loops[part].mean(axis=0)
        row = {"rounds": name, "one worker, s": alone, "two, s": shared, "speed-up": alone / shared}
        rows.append(row | {"of a plain loop": 2 * single / double})
    print_table(rows)


def plain_loop() -> int:
    """Keep a core busy without touching memory."""
    return sum(range(5_000_000))


def splink(table: pd.DataFrame, truth: np.ndarray, arguments: argparse.Namespace) -> Rows:
    """Train and cluster on DuckDB, comparing the records that agree on any two columns."""
    import splink.comparison_library as compare
    from splink import DuckDBAPI, Linker, SettingsCreator, block_on

    start = time.perf_counter()
    by_edits = [
        compare.LevenshteinAtThresholds(column, [1, 2]).configure(term_frequency_adjustments=True)
        for column in table
    ]
    settings = SettingsCreator(
        "dedupe_only",
        comparisons=by_edits,
        blocking_rules_to_generate_predictions=[
            block_on(*columns) for columns in itertools.combinations(table, 2)
        ],
    )
    registered = DuckDBAPI().register(table.assign(unique_id=range(len(table))))
    linker = Linker(registered, settings, log_level=None)
    strict = [block_on(*columns) for columns in itertools.combinations(table, 4)]
    linker.training.estimate_probability_two_random_records_match(strict, recall=0.7)
    linker.training.estimate_u_using_random_sampling(max_pairs=5e6, seed=0)
    for columns in (("surname", "birth_date"), ("given_name", "address")):
        linker.training.estimate_parameters_using_expectation_maximisation(block_on(*columns))
    pairs = linker.inference.predict(threshold_match_probability=0.5)
    shared, rows = time.perf_counter() - start, []
    for threshold in (0.5, 0.9):
        found, seconds = timed(
            linker.clustering.cluster_pairwise_predictions_at_threshold, pairs, threshold
        )
        labels = found.as_pandas_dataframe().sort_values("unique_id")["cluster_id"]
        row = {"threshold": threshold, "seconds": shared + seconds, "peak GB": peak_gigabytes()}
        rows.append(row | scores(labels, truth))
    print_table(rows)
    return rows


def compare(table: pd.DataFrame, truth: np.ndarray, arguments: argparse.Namespace) -> None:
    """Run Splink, and then the one call with each seed, and print one table."""
    runs = [(splink, 0), *((ours, seed) for seed in arguments.seeds)]
    rows: Rows = []
    for tool, seed in runs:
        own = argparse.Namespace(**vars(arguments) | {"seeds": [seed]})
        with multiprocessing.get_context("spawn").Pool(1) as process:
            for row in process.apply(tool, (table, truth, own)):
                name = f"Splink, threshold {row.pop('threshold')}" if tool is splink else None
                rows.append({"tool": name or f"deduplicate, seed {seed}"} | row)
    print_table([row | {"times Splink's": row["seconds"] / rows[0]["seconds"]} for row in rows])


def scores(labels: Any, truth: np.ndarray) -> dict[str, str]:
    """Return pairwise precision, recall and F1."""
    return {k: f"{value:.4f}" for k, value in pmc.pairwise_scores(labels, truth)._asdict().items()}


if __name__ == "__main__":
    tools = {"compare": compare, "ours": ours, "workers": workers, "splink": splink}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", choices=tools)
    parser.add_argument("n", type=int)
    parser.add_argument("--block-on")
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="for the sampler")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    tools[arguments.tool](*pmc.datasets.simulate_records(arguments.n, random_seed=0), arguments)
