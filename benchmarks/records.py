"""Accuracy, calibration and speed of deduplicate, with the same defaults for every file."""

import argparse
import dataclasses
import itertools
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
from pymc_microcluster.linkage._problem import Problem, Settings
from pymc_microcluster.linkage.evidence._size_bands import size_bands
from pymc_microcluster.linkage.evidence.pairs._linkage import link
from pymc_microcluster.linkage.evidence.text._similarity import CUT_ERROR, SLOPE
from pymc_microcluster.linkage.sampling import _rounds, _shards

#: The files on which the methods were developed, by the kind of entity.
KINDS = {
    "people": """RLdata500 RLdata10000 febrl3 historical_50k census households wages foreigners
    shiw_friuli""".split(),
    "organisations": "affiliations chicago parks parties patents restaurants".split(),
    "papers": ["cora", "dblp_acm"],
    "products": ["abt_buy", "transactions", "walmart_amazon"],
}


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
    """Run each file from DataFrame to result, then without its headers, and then the peers."""
    rows, widths = [], []
    for name in arguments.files:
        table, truth = read(arguments.data, name)
        result, seconds = timed(run, table, arguments.seed)
        if arguments.save:
            result.save(arguments.save / f"{name}.npz")
        (low, high), count, pairs = result.n_entities_interval(), len(set(truth)), result.pairs()
        is_true = pd.Series(truth[pairs["left_row"]] == truth[pairs["right_row"]])
        widths.append((high - low) / max(len(table) - count, 1))
        row = {"File": name, "Rows": len(table), "Method": result.method}
        row |= {"F1": f1(result.labels, truth), "Seconds": seconds, "Entities": count}
        row |= {
            "95% interval": f"{low:,} to {high:,}",
            "Holds": ["no", "yes"][low <= count <= high],
        }
        row |= {"Mean probability": f"{pairs['probability'][pairs['linked']].mean():.2f}"}
        row |= {"Precision": f"{pmc.pairwise_scores(result.labels, truth).precision:.2f}"}
        row |= {"True above 0.99": f"{is_true[pairs['probability'] > 0.99].mean():.3f}"}
        row |= {"R-hat": f"{result.convergence.table['r_hat'].max():.2f}"}
        if table.shape[1] > 1 and not arguments.alone:
            plain = {x: f"c{at}" for at, x in enumerate(table) if x != "source"}
            row["F1 without headers"] = f1(
                run(table.rename(columns=plain), arguments.seed).labels, truth
            )
        rows.append(row)
        print(*row.values(), flush=True)
    print_table(rows, f"deduplicate, in at most {peak_gigabytes():.1f} GB")
    found = pd.DataFrame(rows)
    gaps = (found["Mean probability"].astype(float) - found["Precision"].astype(float)).abs()
    print(
        f"\nMean F1 {found['F1'].astype(float).mean():.3f}. Of {len(rows)} intervals, "
        f"{sum(found['Holds'] == 'yes')} hold the truth, at a median width of "
        f"{np.median(widths):.0%} of (rows - entities). The mean probability is within 0.10 of the "
        f"precision on {sum(gaps < 0.1001)} files."
    )
    if not arguments.alone:
        peers(arguments)


def held_out(arguments: argparse.Namespace) -> None:
    """Choose the constants of the cut between texts on three kinds of file, and score the fourth.

    Each table is read as one file of text, and scored by its most probable reading.
    """
    grid, scores = list(itertools.product((0, 0.025, 0.05, 0.075, 0.1), (0.15, 0.35, 0.6))), {}
    names = "febrl3 RLdata500 affiliations chicago parks parties patents cora dblp_acm abt_buy"
    for name in names.split():
        table, truth = read(arguments.data, name)
        settings = Settings(None, None, None, None, False, np.empty((0, 3)), MAX_SIZE, 1, "text")
        problem = Problem(table.drop(columns="source", errors="ignore"), settings)
        found = problem.interpretation.beliefs(problem.knowledge)[0].hypothesis
        for shift, softness in grid:
            log_odds = found.log_odds + SLOPE * (CUT_ERROR[0] - shift)
            changed = dataclasses.replace(found, softness=softness)
            labels = link(changed, log_odds, found.copies, problem.knowledge.barriers)
            scores[name, (shift, softness)] = pmc.pairwise_scores(labels, truth).f1
    rows, used = [], (CUT_ERROR[0], found.softness)
    for kind, own in KINDS.items():
        others = [name for name in names.split() if name not in own]
        best = max(grid, key=lambda point: sum(scores[name, point] for name in others))
        for name in (name for name in names.split() if name in own):
            row = {"Kind left out": kind, "Shift": best[0], "Power": best[1], "File": name}
            rows.append(row | {"F1": scores[name, best], "F1 as released": scores[name, used]})
    print_table(rows, "Constants chosen without a kind of file")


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
    """Teach from the truth, and then with one answer in ten wrong; average over some seeds."""
    rows = []
    for name in arguments.files:
        table, truth = read(arguments.data, name)
        saved = arguments.save and arguments.save / f"{name}.npz"
        first = pmc.load(saved) if saved and saved.exists() else run(table, arguments.seed)
        row, waits = {"File": name, "0 answers": f1(first.labels, truth)}, []
        first.questions(1)
        found: dict[str, list[float]] = {"20": [], "50": [], "50, a tenth wrong": []}
        for seed in range(arguments.seed, arguments.seed + arguments.seeds):
            some = teach(first, truth, 20, 1.0, seed, waits)
            more = teach(some, truth, 30, 1.0, seed, waits)
            results = some, more, teach(first, truth, 50, 0.9, seed, waits)
            for scores, result in zip(found.values(), results, strict=True):
                scores.append(pmc.pairwise_scores(result.labels, truth).f1)
        row |= {column: f"{np.mean(scores):.3f}" for column, scores in found.items()}
        row["Interval after 50"] = "{:,} to {:,}".format(*more.n_entities_interval())
        rows.append(row | {"Longest wait, CPU seconds": f"{max(waits):.2f}"})
        print(*rows[-1].values(), flush=True)
    print_table(rows, "F1 after answers")


def teach(
    result: Any, truth: np.ndarray, n: int, reliability: float, seed: int, waits: list[float]
) -> pmc.DeduplicationResult:
    """Answer ``n`` questions, the stated share of them rightly, and note the waits between them."""
    is_right = iter(np.random.default_rng(seed).permutation(n) < round(n * reliability))
    times: list[float] = []

    def judge(left: pd.Series, right: pd.Series) -> bool:
        times.append(time.process_time())
        return (truth[left.name] == truth[right.name]) == next(is_right)

    taught = result.teach(judge, n, reliability=reliability, random_seed=seed)
    waits.append(np.diff(times).max(initial=0))
    return taught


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
        for part in (accuracy, held_out, peers, answers, matching, coverage, moves, profile)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/*.csv")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--files", nargs="+", help="by default all in the folder")
    parser.add_argument("--save", type=Path, help="a folder for the results, which answers reuses")
    parser.add_argument("--seeds", type=int, default=3, help="how many, for answers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=10_000, help="for coverage")
    parser.add_argument("--register", type=int, default=1_000_000, help="rows, for matching")
    parser.add_argument("--alone", action="store_true", help="run each file once, without peers")
    arguments = parser.parse_args()
    present = (path.stem for path in (arguments.data / "records").glob("*.csv"))
    arguments.files = arguments.files or sorted(present, key=str.lower)
    warnings.simplefilter("ignore", UserWarning)
    for kind in ("people", "households", "products"):
        small = pmc.datasets.simulate_records(100, kind=kind, random_seed=0).data
        warm = pmc.deduplicate(small[:80], draws=10, tune=0, progressbar=False)
        warm.pairs(), warm.match(small[80:])
    for part in arguments.parts:
        parts[part](arguments)
