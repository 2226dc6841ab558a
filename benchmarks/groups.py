"""form_groups beside k-means-constrained at its defaults, and at a million rows.

python benchmarks/groups.py [accuracy] [speed] [scale] [--shrink 10]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from _harness import peak_gigabytes, print_table, timed
from k_means_constrained import KMeansConstrained
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

import pymc_microcluster as pmc


def ours(points: np.ndarray, k: int, seed: int = 0, cores: int = 1, **options: Any) -> Any:
    """Run the whole workflow at its defaults."""
    return pmc.form_groups(points, k, cores=cores, random_seed=seed, progressbar=False, **options)


def peer(points: np.ndarray, k: int, lower: int, upper: int, seed: int = 0) -> np.ndarray:
    """Run k-means-constrained at its defaults, which use one core."""
    return KMeansConstrained(k, lower, upper, random_state=seed).fit_predict(points)


def sum_of_squares(points: np.ndarray, labels: Any) -> float:
    """Return the squared distance of all points from their groups' means."""
    means = pd.DataFrame(points).groupby(np.asarray(labels)).transform("mean").to_numpy()
    return float(((points - means) ** 2).sum())


def accuracy(shrink: int) -> None:
    """Recover known classes, given the range of their sizes."""
    rows = []
    for name, seed in itertools.product(("iris", "wine", "digits"), range(2 if shrink == 1 else 1)):
        points, truth = (
            part[::shrink] for part in getattr(datasets, f"load_{name}")(return_X_y=True)
        )
        sizes = np.unique(truth, return_counts=True)[1]
        k, lower, upper = len(sizes), int(sizes.min()), int(sizes.max())
        options = {"min_size": lower, "max_size": upper, "covariance": "tied"}
        result, seconds = timed(ours, points, k, seed, **options)
        labels, peer_seconds = timed(peer, points, k, lower, upper, seed)
        scaled = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-12)
        rows.append(
            {
                "data": name,
                "seed": seed,
                "ARI": adjusted_rand_score(truth, result.labels),
                "peer ARI": adjusted_rand_score(truth, labels),
                "peer ARI, standardised": adjusted_rand_score(
                    truth, peer(scaled, k, lower, upper, seed)
                ),
                "seconds": seconds,
                "peer seconds": peer_seconds,
                "converged": str(result.convergence.converged),
            }
        )
    print_table(rows, "Accuracy")


def speed(shrink: int) -> None:
    """Divide uniform points into equal groups, each side on one core."""
    rows = []
    small = [(n // shrink, size) for n, size in ((2000, 20), (1200, 4), (1000, 2))]
    for n, size in ((23_000 // shrink, 2300 // shrink), *small):
        points, k = np.random.default_rng(0).random((n, 2)), n // size
        result, seconds = timed(ours, points, k)
        labels, peer_seconds = timed(peer, points, k, size, size)
        rows.append(
            {
                "n": n,
                "k": k,
                "seconds": seconds,
                "peer seconds": peer_seconds,
                "sum of squares": f"{sum_of_squares(points, result.labels):.4g}",
                "peer sum of squares": f"{sum_of_squares(points, labels):.4g}",
                "converged": str(result.convergence.converged),
            }
        )
    print_table(rows, "Speed on one core")


def scale(shrink: int) -> None:
    """Divide many uniform points into ten equal groups, with a core for each of two chains."""
    rows = []
    for n in (100_000 // shrink, 1_000_000 // shrink):
        rng = np.random.default_rng(0)
        points = rng.random((n, 2))
        table = -cdist(points, rng.random((10, 2)), "sqeuclidean")
        flow_seconds = timed(pmc.best_assignment, table, n // 10, n // 10)[1]
        del table
        result, seconds = timed(ours, points, 10, cores=2)
        rows.append(
            {
                "n": n,
                "best_assignment (s)": flow_seconds,
                "form_groups (s)": seconds,
                "peak GB": peak_gigabytes(),
                "mean square": sum_of_squares(points, result.labels) / n,
            }
        )
    print_table(rows, "Scale on two cores")


def main() -> None:
    """Load the compiled kernels, then run the chosen parts."""
    parts: dict[str, Callable[[int], None]] = {"accuracy": accuracy, "speed": speed, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pmc.ConvergenceWarning)
    for k in (10, 100):
        ours(np.random.default_rng(0).random((300, 2)), k, draws=10, tune=0, restarts=1)
    for part in options.parts:
        parts[part](options.shrink)


if __name__ == "__main__":
    main()
