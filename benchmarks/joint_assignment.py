"""JointAssignment against PyMC's own sampler, on 256 uniform points in 16 clusters.

python benchmarks/joint_assignment.py [fixed] [nuts] [exact]
"""

import logging
import sys
import time
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from _harness import effective_size, print_table, timed

import pymc_microcluster as pmc

N, K, SIGMA = 256, 16, 0.08
POINTS = np.random.default_rng(0).random((N, 2))
GRID = (np.indices((4, 4)).reshape(2, K).T + 0.5) / 4
START = pmc.best_assignment(-((POINTS[:, None] - GRID) ** 2).sum(axis=2), 16, 16)


def build(low: int, high: int, *, ours: bool, fixed_centres: bool) -> pm.Model:
    """Return the model, with our prior or with a Potential for the bounds."""
    with pm.Model() as model:
        if ours:
            z = pmc.SizeConstrainedCategorical("z", N, K, low, high, initval=START)
        else:
            z = pm.Categorical("z", np.ones(K) / K, shape=N, initval=START)
            sizes = pt.zeros(K, "int64")[z].inc(1)
            pm.Potential("bounds", pt.switch(((sizes >= low) & (sizes <= high)).all(), 0, -np.inf))
        if fixed_centres:
            centres = pt.as_tensor(GRID)
        else:
            centres = pm.Normal("centres", 0.5, 0.5, shape=(K, 2), initval=GRID)
        pm.Normal("x", centres[z], SIGMA, observed=POINTS)
    return model


def sample(model: pm.Model, draws: int) -> tuple[np.ndarray, float]:
    """Return one chain of labels from plain ``pm.sample``, and its CPU seconds after tuning."""
    clock: list[float] = []
    idata = pm.sample(
        draws,
        tune=300,
        chains=1,
        model=model,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: clock.append(time.process_time()),
    )
    return idata.posterior["z"].values[0], clock[-1] - clock[-draws - 1]


def median_ess(indicators: np.ndarray) -> float:
    """Return the median ESS of the columns, counting one that never changes as a single draw."""
    return float(np.median([effective_size(x) if x.min() < x.max() else 1 for x in indicators.T]))


def against_pymc(*, fixed_centres: bool) -> list[dict[str, Any]]:
    """Compare effective draws of the pairs that are together 10% to 90% of the time."""
    runs = {
        "JointAssignment": sample(build(15, 17, ours=True, fixed_centres=fixed_centres), 4000),
        "pm.Categorical": sample(build(15, 17, ours=False, fixed_centres=fixed_centres), 4000),
    }
    first, second = np.triu_indices(N, 1)
    thinned = np.concatenate([z[::10] for z, _ in runs.values()])
    together = (thinned[:, first] == thinned[:, second]).mean(axis=0)
    uncertain = np.flatnonzero((together > 0.1) & (together < 0.9))
    pairs = np.random.default_rng(0).permutation(uncertain)[:400]
    rows: list[dict[str, Any]] = []
    for name, (z, seconds) in runs.items():
        ess = median_ess(z[:, first[pairs]] == z[:, second[pairs]])
        rows.append(
            {
                "centres": "fixed" if fixed_centres else "NUTS",
                "labels": name,
                "ms a draw": 1e3 * seconds / len(z),
                "ESS a draw": ess / len(z),
                "ESS/s": ess / seconds,
            }
        )
    rows[0]["ratio"] = rows[0]["ESS/s"] / rows[1]["ESS/s"]
    return rows


def exact_sizes(draws: int = 3000) -> dict[str, Any]:
    """Time the step alone. The centres change slightly, so the table is rebuilt for each draw."""
    model = build(16, 16, ours=True, fixed_centres=False)
    step = pmc.JointAssignment([model["z"]], model=model, rng=0)

    def run() -> np.ndarray:
        point, labels = model.initial_point(), []
        for draw in range(draws):
            point, _ = step.step({**point, "centres": GRID + 1e-9 * draw})
            labels.append(point["z"])
        return np.array(labels)

    run()
    z, seconds = timed(run)
    in_usual = z == np.array([np.bincount(item).argmax() for item in z.T])
    ess = median_ess(in_usual[:, in_usual.mean(axis=0) < 0.9])
    return {"ms a draw": 1e3 * seconds / draws, "median item ESS a draw": ess / draws}


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.WARNING)
    for part in sys.argv[1:] or ["fixed", "nuts", "exact"]:
        if part == "exact":
            print_table([exact_sizes()], "Exact sizes")
        else:
            fixed = {"fixed": True, "nuts": False}[part]
            print_table(against_pymc(fixed_centres=fixed), "Sizes 15 to 17")
