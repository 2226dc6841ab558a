"""The estimate of memory for each way in which form_groups samples, against its peak."""

import numpy as np
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.workflows.groups import _annealing, _answer, _chains
from tests.workflows.test_memory import RUN, estimate, peak

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")

#: For each case, the rows to measure, and the arguments for so many rows.
CASES = {
    "balanced fours": (4000, lambda n: {"k": n // 4, "balance": True}),
    "alike fours": (4000, lambda n: {"k": n // 4}),
    "large groups": (3000, lambda n: {"k": 30}),
    "choices": (1000, lambda n: {"k": 50, "choices": np.random.default_rng(0).random((n, 50))}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_covers_the_peak_and_is_not_far_above_it(name, monkeypatch):
    for module, length in ((_annealing, "_MOST_SWEEPS"), (_answer, "COOLING_SWEEPS")):
        monkeypatch.setattr(module, length, 6)
    monkeypatch.setattr(_chains, "_COOLING_SWEEPS", 2)
    monkeypatch.setattr(_chains, "_EXCHANGES", 1)
    monkeypatch.setattr(_annealing, "_EXCHANGES", 1)

    def make(n):
        points = np.random.default_rng(0).normal(size=(n, 3))
        return lambda: pmc.form_groups(points, **CASES[name][1](n), draws=4, restarts=1, **RUN)

    n = CASES[name][0]
    small, large = make(n), make(2 * n)
    make(n // 10)()
    stated, measured = (find(large) - find(small) for find in (estimate, peak))
    assert measured <= stated <= 3 * measured, (stated / n, measured / n)
