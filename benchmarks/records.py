"""Accuracy, calibration and speed of deduplicate, with the same defaults for every file."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from _harness import effective_size, print_table, stopwatch, timed

import pymc_microcluster as pmc
from pymc_microcluster.workflows.records import _rounds, _shards
from pymc_microcluster.workflows.records._model import MAX_SIZE, entity_bands

FILES = ["RLdata500", "RLdata10000", "febrl3", "restaurants", "cora", "shiw_friuli"]
EDGES = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0]


def read(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a file's records, and apart from them the truth."""
    table = pd.read_csv(folder / "records" / f"{name}.csv")
    return table.drop(columns="entity"), table["entity"].to_numpy()


def accuracy(arguments: argparse.Namespace) -> None:
    """Run the one call on each file, from DataFrame to result."""
    for name in arguments.files:
        table, truth = read(arguments.data, name)
        options = {"source": "source", "one_per_source": True} if "source" in table else {}
        result, seconds = timed(
            pmc.deduplicate, table, random_seed=arguments.seed, progressbar=False, **options
        )
        scores, report = pmc.pairwise_scores(result.labels, truth), result.convergence
        row = {
            "file": name,
            **{key: f"{value:.4f}" for key, value in scores._asdict().items()},
            "entities": len(np.unique(truth)),
            "95% interval": "{:,} to {:,}".format(*result.n_entities_interval()),
            "seconds": seconds,
            "largest R-hat": report.table["r_hat"].max(),
            "ESS of K": report.table.loc["n_clusters", "ess"],
            "converged": str(report.converged),
        }
        print_table([row])
        print_table([{"file": name, **calibration(result.pairs(), truth)}])


def calibration(pairs: pd.DataFrame, truth: np.ndarray) -> dict[str, str]:
    """Give the share of true matches, and the number of pairs, in each band of probability."""
    true = pd.Series(truth[pairs["left_row"]] == truth[pairs["right_row"]])
    bands = true.groupby(pd.cut(pairs["probability"], EDGES), observed=False)
    sizes = np.bincount(truth)
    missed = (sizes * (sizes - 1) // 2).sum() - bands.sum().sum()
    cells = {str(band): f"{g.mean():.2f} ({len(g):,})" if len(g) else "" for band, g in bands}
    return {"true pairs below": f"{missed:,}", **cells}


def moves(arguments: argparse.Namespace) -> None:
    """Count effective draws of the number of entities on RLdata500, in one chain on one core."""
    table = read(arguments.data, "RLdata500")[0]
    options = {"chains": 1, "cores": 1, "random_seed": arguments.seed, "progressbar": False}
    result, seconds = timed(pmc.deduplicate, table, draws=4000, **options)
    rows = [efficiency("deduplicate, from DataFrame to result", result.idata, seconds)]
    means = result.idata.posterior.mean(("chain", "draw"))
    records = pmc.encode_records(table)
    bands = entity_bands(records, False, MAX_SIZE)
    fields = means["distortion"], means["slip_shares"][:, :3], means["concentration"]
    with pm.Model():
        z = pmc.ESC("z", len(table), means["size_shares"].to_numpy()[bands.band] * bands.within)
        pmc.NoisyRecords("records", z, records, *map(np.asarray, fields))
        for name, step, draws in [
            ("Chaperones, informed pairs", pmc.Chaperones([z]), 4000),
            ("Chaperones, uniform pairs", pmc.Chaperones([z], pairs="uniform", sweeps=20), 2000),
            ("ReseatingGibbs", pmc.ReseatingGibbs([z], pairs="uniform"), 1000),
        ]:
            idata, seconds = timed(
                pm.sample, draws, tune=250, step=step, compute_convergence_checks=False, **options
            )
            rows.append(efficiency(f"{name}, parameters fixed", idata, seconds))
    print_table(rows, "RLdata500, tuning included")


def efficiency(name: str, idata: Any, seconds: float) -> dict[str, Any]:
    """Summarise one run by its number of clusters."""
    counts = idata.sample_stats["n_clusters"].to_numpy()
    ess = effective_size(counts)
    row = {"sampler": name, "draws": counts.size, "seconds": seconds}
    return row | {"mean K": f"{counts.mean():.1f}", "ESS": ess, "ESS/s": ess / seconds}


def profile(arguments: argparse.Namespace) -> None:
    """Split a draw after tuning between moving the records and updating the parameters."""
    rows, draws = [], 100
    for name in arguments.files:
        table = read(arguments.data, name)[0]
        with (
            stopwatch(_shards.Shard, "advance") as rounds,
            stopwatch(_shards, "sample_tallies") as tallies,
            stopwatch(_rounds, "update_parameters") as updates,
        ):
            pmc.deduplicate(table, draws=draws, chains=1, random_seed=0, progressbar=False)
        whole, tally, update = (1000 * np.mean(x[-draws:]) for x in (rounds, tallies, updates))
        rows.append({"file": name, "records, ms": whole - tally, "parameters, ms": tally + update})
    print_table(rows, "One draw")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, moves, profile)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/*.csv")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    small = pmc.datasets.simulate_records(100, random_seed=0).data
    pmc.deduplicate(small, draws=10, tune=0, progressbar=False).pairs()
    for part in arguments.parts:
        parts[part](arguments)
