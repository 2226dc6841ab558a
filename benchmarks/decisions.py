"""Bayes actions beside salso's, and at scale.

Usage: python benchmarks/decisions.py salso DATA/draws
       python benchmarks/decisions.py scale CASE [--shrink FACTOR]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from _harness import median_time, peak_gigabytes, print_table, timed

from pymc_microcluster import bayes_action, check_convergence, coclustering, expected_loss

#: Seconds that salso 0.3.35 took on one core for the partitions stored beside the draws.
SALSO_SECONDS = {
    "iris": {"vi": 0.3, "binder": 0.6},
    "blobs": {"vi": 6.4, "binder": 3.3},
    "micro": {"vi": 45.0, "binder": 51.0},
}
DRAWS = 200
Case = tuple[np.ndarray, np.ndarray, dict[str, Any]]


def against_salso(folder: Path, seeds: int) -> None:
    """Score salso's stored partitions and ours with one function, over several seeds."""
    rows = []
    for name, seconds in SALSO_SECONDS.items():
        stored = np.load(folder / f"{name}.npz")
        draws = stored["draws"]
        for loss in seconds:
            solve = partial(bayes_action, draws, loss=loss, cores=1)
            solve(restarts=1)
            runs = [timed(solve, random_seed=seed) for seed in range(seeds)]
            ours = float(np.median([time for _, time in runs]))
            rows.append(
                {
                    "draws": name,
                    "loss": loss,
                    "salso": f"{expected_loss(stored[f'salso_{loss}'], draws, loss=loss):.7g}",
                    "ours, worst seed": f"{max(action.expected_loss for action, _ in runs):.7g}",
                    "salso s": seconds[loss],
                    "ours s": ours,
                    "speed-up": seconds[loss] / ours,
                }
            )
    print_table(rows)
    rng = np.random.default_rng(0)
    draws = rng.multinomial(1, rng.dirichlet([1, 1, 1], 20), size=(4000, 20)).argmax(axis=-1)
    time = median_time(partial(bayes_action, draws, target=[1, 1, 1], cores=1), 3)
    print(f"\n20 items, 4,000 draws and a size target: {time:.2f} s")


def exchanged(rng: np.random.Generator, n: int, k: int, share: float) -> Case:
    """Equal groups; in each draw, a share of the doubtful fifth of the items trade labels."""
    truth = rng.permutation(np.arange(n) % k).astype(np.min_scalar_type(k))
    doubtful = rng.permutation(n)[: n // 10 * 2].reshape(2, -1)
    chance = share * rng.random(doubtful.shape[1])
    draws = np.tile(truth, (DRAWS, 1))
    for draw in draws:
        first, second = doubtful[:, rng.random(len(chance)) < chance]
        draw[first], draw[second] = draw[second], draw[first]
        stray = rng.choice(n, n // 100, replace=False)
        draw[stray] = draw[rng.permutation(stray)]
    return draws, truth, {}


def bounded(rng: np.random.Generator, n: int, k: int) -> Case:
    """Exact sizes, with a tenth of the placements forbidden."""
    draws, truth, _ = exchanged(rng, n, k, 1.0)
    allowed = rng.random((n, k)) > 0.1
    allowed[np.arange(n), truth] = allowed[np.arange(n), draws[-1]] = True
    return draws, truth, {"min_size": n // k, "max_size": n // k, "allowed": allowed}


def records(rng: np.random.Generator, n: int, linked: float) -> Case:
    """Singletons and small clusters, where a share of the items may join a neighbour."""
    truth = np.arange(n, dtype=np.int32)
    joiners = np.flatnonzero(rng.random(n) < linked)
    chance = rng.beta(1, 0.4, len(joiners))
    draws, order = np.empty((DRAWS, n), dtype=np.int32), rng.permutation(n)
    for draw in draws:
        joined = joiners[rng.random(len(joiners)) < chance]
        labels = truth.copy()
        labels[joined] = joined // 4 * 4 + (rng.random(len(joined)) < 0.1)
        draw[order] = labels
    truth[joiners] = joiners // 4 * 4
    return draws, truth[np.argsort(order)], {}


CASES: dict[str, tuple[int, Callable[..., Case]]] = {
    "small-clusters": (100_000, partial(records, linked=0.6)),
    "records": (1_000_000, partial(records, linked=0.15)),
    "groups": (1_000_000, partial(bounded, k=10)),
    "pairs": (1000, lambda rng, n: bounded(rng, n, n // 2)),
    "documents": (700_000, lambda rng, n: exchanged(rng, n, n // 700, 1.0)),
}


def at_scale(name: str, shrink: int) -> None:
    """Time one case; each needs its own process, for the peak memory."""
    n, simulate = CASES[name]
    draws, truth, options = simulate(np.random.default_rng(0), n // shrink)
    small = np.random.default_rng(0).integers(3, size=(2, 20, 300))
    bayes_action(small, min_size=[100] * 3), check_convergence(small)
    action, seconds = timed(bayes_action, draws, cores=1, **options)
    row = {"case": name, "items": n // shrink, "clusters": len(action.sizes), "action s": seconds}
    row["peak GB"], row["draws GB"] = peak_gigabytes(), draws.nbytes / 1e9
    row["VI"], row["VI of centre"] = action.expected_loss, expected_loss(truth, draws)
    row["convergence s"] = timed(check_convergence, draws.reshape(2, DRAWS // 2, -1))[1]
    if action.sizes.max() < 10:
        row["coclustering s"] = timed(coclustering, draws)[1]
    print_table([row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    salso, scale = commands.add_parser("salso"), commands.add_parser("scale")
    salso.add_argument("folder", type=Path)
    salso.add_argument("--seeds", type=int, default=5)
    scale.add_argument("case", choices=CASES)
    scale.add_argument("--shrink", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.command == "salso":
        against_salso(arguments.folder, arguments.seeds)
    else:
        at_scale(arguments.case, arguments.shrink)
