"""Short runs of deduplicate, and ways to disturb them."""

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.sampling import _rounds

QUICK = {"draws": 60, "tune": 30, "cores": 1, "random_seed": 0, "progressbar": False}


def assert_same(result, expected):
    pd.testing.assert_series_equal(result.labels, expected.labels)
    pd.testing.assert_series_equal(result.confidence, expected.confidence)
    for group in ("posterior", "sample_stats"):
        for name, values in expected.idata[group].data_vars.items():
            assert np.array_equal(result.idata[group][name], values), name


def before_round(monkeypatch, number, action):
    """Call ``action`` once, when ``number`` rounds are done."""
    advance, pending = _rounds._Run.advance, [action]

    def disturbed(run):
        if run.position.rounds == number and pending:
            pending.pop()()
        advance(run)

    monkeypatch.setattr(_rounds._Run, "advance", disturbed)
