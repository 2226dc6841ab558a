"""Covariates under size bounds: time to converge, the normaliser's cost, and calibration.

python benchmarks/covariates.py
"""

import argparse
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from _harness import print_table

import pymc_microcluster as pmc

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.calibration import Covariate, p_value, ranks

SLOPES = np.array([[1.0, -0.5], [0.0, 0.8]])


def converge(low: int, high: int) -> dict[str, object]:
    """Fit 300 items in 3 clusters with unknown means and 4 slopes, compilation included."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    logits = np.column_stack([np.zeros(300), x @ SLOPES])
    truth = pmc.sample_assignment(logits, low, high, method="rejection", random_seed=rng)[0]
    y, start = rng.normal(3.0 * truth), time.process_time()
    with pm.Model():
        slopes = pm.Normal("slopes", 0, 2, shape=(2, 2))
        logit_p = pm.math.concatenate([np.zeros((300, 1)), x @ slopes], axis=1)
        z = pmc.SizeConstrainedCategorical("z", 300, 3, low, high, logit_p=logit_p)
        pm.Normal("y", pm.Normal("mu", [0, 3, 6], 1)[z], pm.HalfNormal("sigma"), observed=y)
        idata = pm.sample(500, tune=500, chains=4, cores=1, random_seed=0, progressbar=False)
    seconds, draws = time.process_time() - start, idata.posterior["slopes"]
    rhat = az.rhat(idata, var_names=(names := ["slopes", "mu", "sigma"]))
    return {
        "sizes": f"{low} to {high}",
        "CPU seconds": seconds,
        "largest R-hat": f"{max(float(rhat[name].max()) for name in names):.3f}",
        "least ESS of a slope": float(az.ess(idata, var_names="slopes")["slopes"].min()),
        "largest error in SDs": np.max(
            abs(draws.values.mean((0, 1)) - SLOPES) / draws.values.std((0, 1))
        ),
    }


def gradient(n: int, k: int) -> dict[str, object]:
    """Time the logp and its gradient under equal sizes."""
    with pm.Model() as model:
        logits = pm.Flat("logits", shape=(n, k))
        pmc.SizeConstrainedCategorical("z", n, k, n // k, logit_p=logits, observed=np.arange(n) % k)
    function, point = (
        model.compile_dlogp(),
        {"logits": np.random.default_rng(0).normal(size=(n, k))},
    )
    function(point)
    start = time.process_time()
    for _ in range(10):
        function(point)
    return {"items": n, "clusters": k, "CPU ms a gradient": 100 * (time.process_time() - start)}


def calibrate(repeats: int) -> list[dict[str, object]]:
    """Rank the truth among NUTS's draws for 60 items, which takes the Fourier sum."""
    options = {"repeats": repeats, "tune": 60, "kept": 9, "thin": 5}
    found = ranks(Covariate(n=60), np.random.default_rng(1), **options)
    return [{"quantity": key, "p": p_value(x, 9)} for key, x in found.items()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    repeats = parser.parse_args().repeats
    print_table([converge(100, 100), converge(90, 110)])
    shapes = (300, 3), (30_000, 3), (300, 4), (100, 5), (24, 8)
    print_table([gradient(*shape) for shape in shapes])
    if repeats:
        print_table(calibrate(repeats))
