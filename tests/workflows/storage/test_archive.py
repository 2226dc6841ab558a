import pytest

import pymc_microcluster as pmc
from pymc_microcluster.workflows.storage import _archive
from pymc_microcluster.workflows.storage._results import SAVED_RESULT


@pytest.mark.parametrize(
    ("padding", "step"),
    [(" " * 10**6, "_read_entry"), ([[]] * 10**4, "json")],
    ids=["long", "many"],
)
def test_a_large_header_is_refused_before_it_takes_the_memory(tmp_path, monkeypatch, padding, step):
    SAVED_RESULT.write(tmp_path / "result", {"result": padding}, {})
    monkeypatch.setattr(_archive, "available_bytes", lambda: 10**6)
    monkeypatch.delattr(_archive, step)
    with pytest.raises(MemoryError, match="1 MB are free"):
        pmc.load(tmp_path / "result")
