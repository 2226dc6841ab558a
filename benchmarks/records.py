"""Accuracy, calibration and speed of deduplicate, with the same defaults for every file."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytensor
from _harness import effective_size, peak_gigabytes, print_table, timed

import pymc_microcluster as pmc
from pymc_microcluster.likelihoods.records._distribution import RecordObservations
from pymc_microcluster.workflows._dedup_model import MAX_SIZE, deduplication_steps

FILES = ["RLdata500", "RLdata10000", "febrl3", "restaurants", "cora", "shiw_friuli"]
EDGES = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0]


def read(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a file's records, and apart from them the truth."""
    table = pd.read_csv(folder / "records" / f"{name}.csv")
    return table.drop(columns="entity"), table["entity"].to_numpy()


def accuracy(arguments: argparse.Namespace) -> None:
    """Run the one call on each file, from DataFrame to result."""
    small = pmc.datasets.simulate_records(100, random_seed=0).records
    pmc.deduplicate(small, draws=10, tune=0, cores=1, progressbar=False).pairs()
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
    """Time each step of one chain on RLdata500, and the alternatives to informed chaperones."""
    records = pmc.encode_records(read(arguments.data, "RLdata500")[0])
    rows = []
    for name, options, draws in [
        ("chaperones, informed pairs", {}, 2000),
        ("chaperones, uniform pairs", {"pairs": "uniform", "sweeps": 20}, 400),
    ]:
        rows.append({"moves": name, **run_chain(*steps_for(records, **options), draws)})
    model, steps = steps_for(records)
    steps[0] = pmc.ReseatingGibbs([model["z"]], model=model, pairs="uniform")
    rows.append({"moves": "reseating", **run_chain(model, steps, 200)})
    print_table(rows, "RLdata500, one chain on one core")


def profile(arguments: argparse.Namespace) -> None:
    """Split a draw between moving the records and updating the parameters."""
    rows = []
    for name in arguments.files:
        records = pmc.encode_records(read(arguments.data, name)[0])
        row = run_chain(*steps_for(records), 40, tune=60)
        rows.append({"file": name, **{key: row[key] for key in row if key.startswith("ms")}})
    print_table(rows, "One draw")


def encoding(arguments: argparse.Namespace) -> None:
    """Time the stages that precede sampling on simulated records."""
    for n in arguments.sizes:
        register, simulating = timed(pmc.datasets.simulate_records, n, random_seed=0)
        records, seconds = timed(pmc.encode_records, register.records)
        observations = RecordObservations.of(records, one_per_source=False)
        (pairs, _), pairing = timed(observations.similar_pairs, np.random.default_rng(0))
        sizes, ends = np.bincount(register.labels), register.labels[pairs]
        row = {"n": n, "simulate, s": simulating, "encode, s": seconds, "pairs, s": pairing}
        row["pairs a record"] = len(pairs) / n
        row["true pairs listed"] = np.sum(ends[:, 0] == ends[:, 1]) / np.sum(
            sizes * (sizes - 1) / 2
        )
        print_table([{**row, "peak GB": peak_gigabytes()}])


def steps_for(records: pmc.EncodedRecords, **options: Any) -> tuple[Any, list[Any]]:
    """Return the model and the steps that deduplicate would use."""
    model = pmc.deduplication_model(records)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return deduplication_steps(
            model, records, one_per_source=False, max_size=MAX_SIZE, **options
        )


def run_chain(model: Any, steps: list[Any], draws: int, tune: int = 100) -> dict[str, float]:
    """Run the steps in turn, timing each after tuning."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = model.initial_point()
    for seed, step in enumerate(steps):
        step._begin_chain(np.random.default_rng(seed))
    seconds, counts = np.zeros((tune + draws, len(steps))), []
    for draw in range(tune + draws):
        for position, step in enumerate(steps):
            step.tune, start = draw < tune, time.perf_counter()
            point, _ = step.step(point)
            seconds[draw, position] = time.perf_counter() - start
        counts.append(len(np.unique(point["z"])))
    moving, updating = 1000 * seconds[tune:].mean(axis=0)
    ess = effective_size(np.array(counts[tune:]))
    return {
        "ms moving records": moving,
        "ms updating parameters": updating,
        "mean K": f"{np.mean(counts[tune:]):.1f}",
        "ESS": ess,
        "ESS/s": ess / seconds[tune:].sum(),
    }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, moves, profile, encoding)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/*.csv")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    for part in arguments.parts:
        parts[part](arguments)
