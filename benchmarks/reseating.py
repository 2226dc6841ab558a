"""Chaperones and ReseatingGibbs on simulated data: mixing, scaling, and size bounds.

Run ``python benchmarks/reseating.py``; ``--small`` is a quick check of the script.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from _harness import effective_size, print_table, timed

import pymc_microcluster as pmc

LEVELS = [1000, 1000, 80, 30, 12]


def noisy_codes(n: int, rng: np.random.Generator) -> np.ndarray:
    """Return rows of codes about entities of mean size 1.25, with a tenth of the cells redrawn."""
    entities = rng.permutation(np.repeat(np.arange(n), 1 + rng.poisson(0.25, n))[:n])
    truth, noise = rng.integers(LEVELS, size=(2, n, len(LEVELS)))
    return np.where(rng.random(noise.shape) < 0.1, noise, truth[entities])


def records_model(n: int) -> pm.Model:
    with pm.Model() as model:
        z = pmc.ESC("z", n, [0.78, 0.19, 0.025, 0.005])
        codes = noisy_codes(n, np.random.default_rng(0))
        pmc.CollapsedCategorical("x", z, 0.25 / np.c_[LEVELS], LEVELS, observed=codes)
    return model


def run(
    model: pm.Model, step: Any, seconds: float, watch: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, float]:
    """Tune for ``seconds``, then record ``watch`` for as long; also return the time a draw."""
    step.set_rng(np.random.default_rng(1))
    point = model.initial_point()
    for _ in ("tuning", "drawing"):
        values, spent = [], 0.0
        while spent < seconds:
            start = time.perf_counter()
            point, _ = step.step(point)
            spent += time.perf_counter() - start
            values.append(watch(point["z"]))
        step.stop_tuning()
    return np.array(values), spent / len(values)


def count_clusters(labels: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(labels)))


def mixing(n: int, seconds: float) -> list[dict[str, Any]]:
    model, rows = records_model(n), []
    steps = {
        "Chaperones": pmc.Chaperones([model["z"]], model=model),
        "Chaperones, uniform pairs": pmc.Chaperones([model["z"]], pairs="uniform", model=model),
        "ReseatingGibbs": pmc.ReseatingGibbs([model["z"]], model=model),
    }
    for name, step in steps.items():
        counts, each = run(model, step, seconds, count_clusters)
        rows.append(
            {
                "items": n,
                "step": name,
                "ms a draw": 1e3 * each,
                "mean K": counts.mean(),
                "effective draws of K a second": effective_size(counts) / (each * len(counts)),
            }
        )
    return rows


def scaling(n: int, tune: int) -> dict[str, Any]:
    model = records_model(n)
    step, setup = timed(pmc.Chaperones, [model["z"]], model=model)
    point, times = model.initial_point(), []
    for _ in range(tune):
        (point, [stats]), seconds = timed(step.step, point)
        times.append(seconds)
    return {
        "items": n,
        "set-up, s": setup,
        "second sweep, ms": 1e3 * times[1],
        f"sweep {tune}, ms": 1e3 * times[-1],
        "pairs visited": int(stats["n_pairs"]),
    }


def bounded(k: int, seconds: float) -> list[dict[str, Any]]:
    """Equal clusters of 50 on uniform points, where the bounds bind everywhere."""
    points, rows = np.random.default_rng(0).random((50 * k, 2)), []
    with pm.Model() as model:
        z = pmc.SizeConstrainedCategorical("z", 50 * k, k, 50, 50)
        pmc.CollapsedNormal("x", z, 0.5, 0.01, 50, 50 / (24 * k), observed=points)
        steps = {"ReseatingGibbs": pmc.ReseatingGibbs([z]), "random swaps": _SwapsOnly([z])}
    for name, step in steps.items():
        draws, each = run(model, step, seconds, np.copy)
        changes = (draws[1:] != draws[:-1]).sum() / (each * len(draws))
        rows.append(
            {
                "clusters": k,
                "step": name,
                "ms a draw": 1e3 * each,
                "label changes a second": changes,
            }
        )
    return rows


class _SwapsOnly(pmc.ReseatingGibbs):
    """The baseline: only the uniformly drawn swaps and cycles that follow every sweep."""

    def _sweep(self, chain: Any) -> dict[str, float]:
        return {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    seconds = 0.2 if small else 2.0
    print_table(mixing(500, seconds), "Mixing")
    sizes = [2000] if small else [10_000, 100_000]
    print_table([scaling(n, 40) for n in sizes], "Scaling")
    print_table([row for k in (4, 32) for row in bounded(k, seconds / 2)], "Exact sizes")


if __name__ == "__main__":
    main()
