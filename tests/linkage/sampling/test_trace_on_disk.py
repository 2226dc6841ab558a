import tempfile

import numpy as np
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.decision._settled import settled_labels
from pymc_microcluster.linkage.sampling import _trace, _trace_on_disk
from pymc_microcluster.workflows.rounds._sites import Site

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")


def test_many_draws_come_in_pieces_to_a_file_or_else_to_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(_trace, "_MANY_LABELS", 0)
    monkeypatch.setattr(_trace_on_disk, "_PIECE", 37)
    table = pmc.datasets.simulate_records(400, distortion=0.3, random_seed=0).data
    sent = pmc.deduplicate(table, draws=30, tune=20, random_seed=0, progressbar=False).idata
    got = _trace_on_disk.fetch_trace(Site(), sent)
    assert isinstance(settled_labels(got.posterior["z"]).draws.base, np.memmap)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert _trace_on_disk.fetch_trace(Site(), sent) is sent
    assert got.posterior.equals(sent.posterior) and got.sample_stats.equals(sent.sample_stats)
