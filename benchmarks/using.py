"""Ids from run to run, appended rows, and the intervals of analyses that rest on a linkage."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from _harness import print_table, timed
from records import read

import pymc_microcluster as pmc

#: For the simulated sets, which are many and small.
SHORT: Any = {"draws": 100, "tune": 50, "chains": 1}


def run(table: pd.DataFrame, seed: int, **options: Any) -> pmc.DeduplicationResult:
    """Make the one call. A file with a column ``source`` holds clean sources."""
    options |= {"source": "source", "one_per_source": True} if "source" in table else {}
    return pmc.deduplicate(table, random_seed=seed, progressbar=False, **options)


def ids(arguments: argparse.Namespace) -> None:
    """Shuffle each file, drop 1% of its rows, and run it with another seed."""
    rows, present = [], (path.stem for path in arguments.data.glob("records/*.csv"))
    for name in arguments.files or sorted(present, key=str.lower):
        table = read(arguments.data, name)[0]
        options = {"draws": 50} if len(table) > 50_000 else {}
        first = run(table, arguments.seed, **options)
        kept = table.sample(frac=0.99, random_state=arguments.seed)
        second = run(kept, arguments.seed + 1, previous=first, **options)
        share = np.mean(second.labels.to_numpy() == first.labels[kept.index].to_numpy())
        rows.append({"File": name, "Kept": f"{share:.2%}", "Changes": len(second.changes)})
        print(*rows[-1].values(), flush=True)
    print_table(rows, "The share of rows that keep their ids")


def fifth(arguments: argparse.Namespace) -> None:
    """Append the last fifth of a file to a fit of the rest."""
    rows = []
    for name in arguments.files or ["RLdata10000", "febrl3"]:
        table, truth = read(arguments.data, name)
        cut = len(table) * 4 // 5
        results = {"append": run(table[:cut], arguments.seed).append(table[cut:])}
        results["Full fit"] = run(table, arguments.seed)
        scores = {key: pmc.pairwise_scores(x.labels, truth).f1 for key, x in results.items()}
        rows.append({"File": name} | {key: f"{f1:.4f}" for key, f1 in scores.items()})
    print_table(rows, "Pairwise F1")


def batch(arguments: argparse.Namespace) -> None:
    """Append 1,000 rows to a large register, and score the pairs that have a new row."""
    n = arguments.register
    table, truth = pmc.datasets.simulate_records(n + 1000, random_seed=arguments.seed)
    run(table[:20_000], 0, draws=4, tune=4).append(table[-10:])
    result, full = timed(run, table[:n], arguments.seed)
    began = time.process_time()
    longer, seconds = timed(result.append, table[n:])
    row = {"Full fit, s": full, "append, s": seconds, "CPU s": time.process_time() - began}

    def count(*keys: np.ndarray) -> int:
        sizes = (pd.DataFrame(np.column_stack(keys)[:end]).value_counts() for end in (None, n))
        return int(np.subtract(*((each * (each - 1) // 2).sum() for each in sizes)))

    labels = longer.labels.to_numpy()
    row["F1, new pairs"] = f"{2 * count(labels, truth) / (count(labels) + count(truth)):.3f}"
    row["Old rows with a new id"] = int(np.sum(labels[:n] != result.labels))
    print_table([row], f"1,000 rows after {n:,}")


def three_lists(rng: np.random.Generator, size: int, together: float) -> pd.DataFrame:
    """List people with common names. Any two lists have the log odds ratio ``together``."""
    histories = np.arange(8)[:, None] >> np.arange(3) & 1
    pairs = histories.sum(axis=1) * (histories.sum(axis=1) - 1) / 2
    weights = np.exp(histories @ (np.array([-0.2, -0.5, -0.8]) - together / 2) + together * pairs)
    person, source = np.nonzero(histories[rng.choice(8, size, p=weights / weights.sum())])
    people = pmc.datasets.simulate_records(size, duplicates=0, missing=0, random_seed=rng).data
    for name, pool in (("given_name", 60), ("surname", 150), ("town", 20)):
        shares = 1 / np.arange(2, pool + 2)
        people[name] = rng.choice(people[name].unique()[:pool], size, p=shares / shares.sum())
    table = people.drop(columns="address").iloc[person].reset_index(drop=True)
    for name in table:
        for row in np.flatnonzero(rng.random(len(table)) < 0.05):
            cell = table.loc[row, name]
            at = rng.choice([at for at, character in enumerate(cell) if character != "-"])
            wrong = rng.choice(list("0123456789" if name == "birth_date" else "aeinorst"))
            table.loc[row, name] = cell[:at] + wrong + cell[at + 1 :]
    return table.mask(rng.random(table.shape) < 0.02).assign(source=source)


def population(arguments: argparse.Namespace) -> None:
    """Count the intervals that hold a population of 1,000."""
    rows, size = [], 1000
    for together in (0.0, 0.7):
        intervals: dict[bool, list[np.ndarray]] = {False: [], True: []}
        for seed in range(arguments.seed, arguments.seed + arguments.sets):
            result = run(three_lists(np.random.default_rng(seed), size, together), seed, **SHORT)
            for dependence, found in intervals.items():
                draws = result.population_size(dependence=dependence, random_seed=seed)
                found.append(np.quantile(draws, [0.025, 0.5, 0.975]))
        for dependence, found in intervals.items():
            case = {"Log odds ratio": together, "dependence": str(dependence)}
            rows.append(case | held(found, size))
    print_table(rows, f"{arguments.sets} sets of three lists")


def held(intervals: list[np.ndarray], truth: float) -> dict[str, Any]:
    """Summarise intervals, each given with its median in the middle."""
    low, middle, high = np.transpose(intervals)
    count = int(np.sum((low <= truth) & (truth <= high)))
    return {"Held": count, "Mean estimate": middle.mean(), "Median width": np.median(high - low)}


def regression(arguments: argparse.Namespace) -> None:
    """Fit a slope of 2 across two files, jointly with the links."""
    intervals, seconds = [], []
    for seed in range(arguments.seed, arguments.seed + arguments.sets):
        began = time.perf_counter()
        slopes = joint_slopes(np.random.default_rng(seed), arguments.rows // 2, arguments.chains)
        seconds.append(time.perf_counter() - began)
        intervals.append(np.quantile(slopes, [0.025, 0.5, 0.975]))
        print(intervals[-1].round(2), flush=True)
    row = held(intervals, 2.0) | {"First, s": seconds[0], "Median, s": np.median(seconds)}
    print_table([row], f"{arguments.sets} sets of {arguments.rows:,} rows")


def joint_slopes(rng: np.random.Generator, n: int, chains: int) -> np.ndarray:
    """Sample two files of ``n`` rows, which share 80% of their people and have n / 2 names."""
    x, name = rng.normal(size=2 * n), rng.integers(n // 2, size=2 * n)
    second = np.arange(n // 5, n + n // 5)
    y = rng.normal(2 * x[second], 1)
    left, right = np.nonzero(name[:n, None] == name[second])
    with pm.Model():
        slope, sigma = pm.Normal("slope", 0, 3), pm.HalfNormal("sigma", 2)
        unlinked = pm.Normal.dist(0, spread := pm.math.sqrt(slope**2 + sigma**2))
        pm.Normal("y", 0, spread, observed=y)
        linked = pm.Normal.dist(slope * x[left], sigma)
        # The name is one in n / 2, and two rows of one person are sure to be in different files.
        scores = np.log(n // 2 * 2) + pm.logp(linked, y[right]) - pm.logp(unlinked, y[right])
        z = pmc.ESC("z", 2 * n, [1 / 3, 2 / 3])
        pairs = np.column_stack([left, n + right])
        pmc.PairEvidence("links", z, (pairs, scores), default=-np.inf)
        options: Any = {"chains": chains, "cores": 1, "progressbar": False, "random_seed": rng}
        idata = pm.sample(300, tune=200, compute_convergence_checks=False, **options)
    return idata.posterior["slope"].to_numpy()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ids, fifth, batch, population, regression)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, help="the folder that holds records/*.csv")
    parser.add_argument("--files", nargs="+")
    parser.add_argument("--register", type=int, default=1_000_000, help="rows, for batch")
    parser.add_argument("--rows", type=int, default=2000, help="for regression")
    parser.add_argument("--chains", type=int, default=2, help="for regression")
    parser.add_argument("--sets", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for part in arguments.parts:
        parts[part](arguments)
