"""Accuracy, calibration and speed of deduplicate, with the same defaults for every file."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from _harness import effective_size, peak_gigabytes, print_table, stopwatch, timed
from _record_peers import splink_labels, tf_idf_labels

import pymc_microcluster as pmc
from pymc_microcluster.linkage._model import MAX_SIZE
from pymc_microcluster.linkage.evidence._size_bands import size_bands
from pymc_microcluster.linkage.sampling import _rounds, _shards

FILES = """abt_buy walmart_amazon dblp_acm affiliations cora chicago restaurants households census
RLdata500 RLdata10000 febrl3 shiw_friuli""".split()
EDGES = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0]
#: The answers that have been given after each round. Random pairs do not depend on the rounds.
ROUNDS = {"questions": (10, 20, 30, 40, 50, 75, 100), "random": (20, 50, 100)}


def read(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a file's records, and apart from them the truth."""
    table = pd.read_csv(folder / "records" / f"{name}.csv")
    return table.drop(columns="entity"), table["entity"].to_numpy()


def run(table: pd.DataFrame, seed: int) -> pmc.DeduplicationResult:
    """Make the one call. A file with a column ``source`` holds two clean sources."""
    options = {"source": "source", "one_per_source": True} if "source" in table else {}
    return pmc.deduplicate(table, random_seed=seed, progressbar=False, **options)


def f1(labels: Any, truth: np.ndarray) -> str:
    """Format the pairwise F1 of labels, which may be None."""
    return "" if labels is None else f"{pmc.pairwise_scores(labels, truth).f1:.3f}"


def accuracy(arguments: argparse.Namespace) -> None:
    """Run each file from DataFrame to result, and then the peers."""
    rows, bands = [], []
    for name in arguments.files:
        (table, truth), began = read(arguments.data, name), time.process_time()
        result, seconds = timed(run, table, arguments.seed)
        row = {"File": name, "Rows": len(table), "F1": f1(result.labels, truth)}
        row |= {"Seconds": seconds, "CPU seconds": time.process_time() - began}
        row |= {"Entities": len(np.unique(truth))}
        row |= {"95% interval": "{:,} to {:,}".format(*result.n_entities_interval())}
        row |= {"Largest R-hat": f"{result.convergence.table['r_hat'].max():.2f}"}
        rows.append(row | {"Converged": "yes" if result.convergence.converged else "no"})
        bands.append({"File": name, **calibration(result.pairs(), truth)})
        print(*rows[-1].values(), flush=True)
    print_table(rows, f"deduplicate, in at most {peak_gigabytes():.1f} GB")
    print_table(bands, "The share of true matches in each band of probability")
    if not arguments.alone:
        peers(arguments)


def peers(arguments: argparse.Namespace) -> None:
    """Run Splink and the TF-IDF baseline."""
    rows = []
    for name in arguments.files:
        table, truth = read(arguments.data, name)
        labels, seconds = timed(splink_labels, name, table)
        row = {"File": name, "Splink": f1(labels, truth), "Splink's seconds": seconds}
        labels, seconds = timed(tf_idf_labels, table)
        rows.append(row | {"TF-IDF": f1(labels, truth), "TF-IDF's seconds": seconds})
    print_table(rows, "The peers' F1")


def answers(arguments: argparse.Namespace) -> None:
    """Answer questions from the truth, beside pairs drawn at random from pairs()."""
    rows = []
    for name in arguments.files:
        table, truth = read(arguments.data, name)
        first = run(table, arguments.seed)
        for way, totals in ROUNDS.items():
            result, seconds, done = first, [], 0
            row = {"File": name, "Pairs": way, "0 answers": f1(first.labels, truth)}
            shuffled = first.pairs().sample(frac=1, random_state=arguments.seed)
            for total in totals:
                asked = shuffled[done:total] if way == "random" else result.questions(total - done)
                pairs, began = asked[["left", "right"]].to_numpy(), time.process_time()
                same = np.equal(*truth[pairs].T)
                result, done = result.update(pairs[same], pairs[~same]), total
                seconds.append(time.process_time() - began)
                if total in ROUNDS["random"]:
                    row[f"{total} answers"] = f1(result.labels, truth)
            rows.append(row | {"CPU seconds a round": np.median(seconds)})
            print(*rows[-1].values(), flush=True)
    print_table(rows, "F1 after answers")


def matching(arguments: argparse.Namespace) -> None:
    """Fit four rows in five and match the rest, beside a fit of all rows."""
    rows = []
    for name in arguments.files:
        table, truth = read(arguments.data, name)
        cut = len(table) * 4 // 5
        result = run(table[:cut], arguments.seed)
        matched, seconds = timed(result.match, table[cut:])
        labels = np.append(result.labels, matched["entity"].to_numpy(int, na_value=-1))
        full = run(table, arguments.seed).labels.to_numpy()
        row = {"File": name, "match": f1_across(labels, truth, cut)}
        rows.append(row | {"Full fit": f1_across(full, truth, cut), "Seconds": seconds})
    print_table(rows, "F1 of the pairs of a new row and an old one")
    match_at_scale(arguments.register, arguments.seed)


def match_at_scale(n: int, seed: int) -> None:
    """Match two batches of 1,000 rows against a short fit of ``n`` simulated people."""
    table, truth = pmc.datasets.simulate_records(n + 2000, random_seed=seed)
    result = pmc.deduplicate(table[:n], draws=10, tune=10, random_seed=seed, progressbar=False)
    rows = []
    for call, new in (("first", np.s_[n : n + 1000]), ("later", np.s_[n + 1000 :])):
        began = time.process_time()
        matched, seconds = timed(result.match, table[new])
        row = {"Call": call, "Seconds": seconds, "CPU seconds": time.process_time() - began}
        labels = np.append(result.labels, matched["entity"].to_numpy(int, na_value=-1))
        rows.append(row | {"F1": f1_across(labels, np.append(truth[:n], truth[new]), n)})
    print_table(rows, f"1,000 new rows against {n:,}")


def f1_across(labels: np.ndarray, truth: np.ndarray, cut: int) -> str:
    """Score the pairs that have one row on either side of ``cut``."""

    def count(keys: np.ndarray) -> float:
        return pd.Series(keys[cut:]).map(pd.Series(keys[:cut]).value_counts()).sum()

    both = labels * len(truth) + pd.factorize(truth)[0]
    return f"{2 * count(both) / (count(labels) + count(truth)):.3f}"


def coverage(arguments: argparse.Namespace) -> None:
    """Count the simulated tables whose 95% interval holds the true number of entities."""
    held = []
    for seed in range(20):
        table, truth = pmc.datasets.simulate_records(arguments.rows, random_seed=seed)
        result = pmc.deduplicate(table, draws=100, tune=40, random_seed=seed, progressbar=False)
        low, high = result.n_entities_interval()
        held.append(low <= truth.max() + 1 <= high)
    print(
        f"\nThe interval holds the truth for {sum(held)} of 20 tables of {arguments.rows:,} rows."
    )


def calibration(pairs: pd.DataFrame, truth: np.ndarray) -> dict[str, str]:
    """Give the share of true matches, and the number of pairs, in each band of probability."""
    true = pd.Series(truth[pairs["left_row"]] == truth[pairs["right_row"]])
    bands = true.groupby(pd.cut(pairs["probability"], EDGES), observed=False)
    sizes = np.unique(truth, return_counts=True)[1]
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
    bands = size_bands(min(len(table), MAX_SIZE))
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
    parts = {
        part.__name__: part
        for part in (accuracy, peers, answers, matching, coverage, moves, profile)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/*.csv")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=10_000, help="for coverage")
    parser.add_argument("--register", type=int, default=1_000_000, help="rows, for matching")
    parser.add_argument("--alone", action="store_true", help="leave the peers out of accuracy")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    for kind in ("people", "households", "products"):
        small = pmc.datasets.simulate_records(100, kind=kind, random_seed=0).data
        warm = pmc.deduplicate(small[:80], draws=10, tune=0, progressbar=False)
        warm.pairs(), warm.match(small[80:])
    for part in arguments.parts:
        parts[part](arguments)
