"""A Poisson likelihood written with ``Collapsed``, against the built-in one.

    python benchmarks/collapsed.py custom
    python benchmarks/collapsed.py built-in

To time the built-in likelihood of another version, put that version on PYTHONPATH. Times are CPU
seconds for building the model and sampling one chain, the least of three runs.
"""

import logging
import sys
import time
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from _harness import print_table

import pymc_microcluster as pmc

#: The rows, columns and true clusters, the prior, whether the rate's prior is random, the draws.
CASES = [
    (1000, 1, 3, "CRP", False, 500),
    (1000, 1, 3, "CRP", True, 500),
    (5000, 5, 20, "CRP", False, 60),
    (2000, 50, 10, "DirichletCategorical", False, 60),
    (5000, 10, 2500, "ESC", False, 60),
]


def poisson(count: Any, totals: Any, alpha: Any, beta: Any) -> Any:
    """The last statistic is the sum of the row's log-factorials."""
    shape = alpha + totals[:-1]
    prior = alpha * pt.log(beta) - pt.gammaln(alpha)
    return (prior + pt.gammaln(shape) - shape * pt.log(beta + count)).sum() - totals[-1]


def run(form: str, n: int, d: int, k: int, prior: str, random: bool, draws: int) -> float:
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 10, (k, d))[np.arange(n) % k])
    start = time.process_time()
    with pm.Model():
        arguments = {"CRP": [1.0], "DirichletCategorical": [k, 1.0], "ESC": [[0.3, 0.6, 0.1]]}
        z = getattr(pmc, prior)("z", n, *arguments[prior])
        beta = pm.Exponential("beta", 10) if random else 0.1
        if form == "custom":
            statistics = np.column_stack([counts, scipy.special.gammaln(counts + 1).sum(axis=1)])
            pmc.Collapsed("y", z, statistics, poisson, 2.0, beta)
        else:
            pmc.CollapsedPoisson("y", z, 2.0, beta, observed=counts)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        pm.sample(draws, tune=draws, chains=1, **options)
    return time.process_time() - start


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    names, rows = ("rows", "columns", "clusters", "prior", "random beta", "draws"), []
    for case in CASES:
        seconds = [run(sys.argv[1], *case) for _ in range(3)]
        rows.append(
            dict(zip(names, case, strict=True)) | {"first": seconds[0], "best": min(seconds)}
        )
    print_table(rows)
