"""Short runs of deduplicate, and ways to disturb them."""

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.evidence._base import Setting
from pymc_microcluster.linkage.evidence.cells._evidence import CellEvidence
from pymc_microcluster.linkage.reading._records import from_public
from pymc_microcluster.linkage.sampling import _rounds
from pymc_microcluster.samplers.rules._links import check_links

QUICK = {"draws": 60, "tune": 30, "cores": 1, "random_seed": 0, "progressbar": False}


def cell_evidence(encoded, max_size, one_per_source=False):
    records, n = from_public(encoded, one_per_source), len(encoded)
    return CellEvidence(Setting(records, check_links(None, None, n), max_size, np.zeros(n, bool)))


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
