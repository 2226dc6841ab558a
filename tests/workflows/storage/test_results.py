import dataclasses
import functools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import split_trace
from pymc_microcluster.workflows.storage import _archive, _results
from tests.workflows.storage.examples import RECORDS, RUN, RUNS, USES

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")


@functools.cache
def fitted(name):
    return RUNS[name]()


@pytest.fixture
def saved(tmp_path):
    fitted("groups").save(tmp_path / "mine.npz")
    return tmp_path / "mine.npz"


def assert_equal(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    else:
        assert repr(found) == repr(expected)


@pytest.mark.parametrize("name", RUNS)
def test_a_loaded_result_is_the_one_that_was_saved(name, tmp_path):
    result = fitted(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*saved as text")
        result.save(tmp_path / "result")
    loaded = pmc.load(tmp_path / "result")
    assert_equal(loaded, result)
    for field in dataclasses.fields(result):
        if field.name not in ("idata", "model") and not field.name.startswith("_"):
            assert_equal(getattr(loaded, field.name), getattr(result, field.name))
    assert type(loaded.idata) is type(result.idata)
    groups = split_trace(loaded.idata)
    assert list(groups) == list(split_trace(result.idata))
    for group, dataset in split_trace(result.idata).items():
        xr.testing.assert_identical(groups[group], dataset)
    for use in [lambda result: result.summary(), *USES[name]]:
        assert_equal(use(loaded), use(result))
    loaded.plot(ax=Figure().subplots(1, 2))
    assert loaded.model is loaded.model and loaded.model.coords == result.model.coords
    assert list(loaded.model.named_vars) == list(result.model.named_vars)

    with np.load(tmp_path / "result", allow_pickle=False) as archive:
        assert b"pymc_microcluster." not in dict(archive)["header"].tobytes()


def test_cells_that_the_file_cannot_hold_are_saved_as_text(tmp_path):
    class Badge:
        def __str__(self):
            return "gold"

    result = pmc.deduplicate(RECORDS.assign(badge=Badge()), **RUN)
    with pytest.warns(UserWarning, match="type Badge were saved as text"):
        result.save(tmp_path / "result")
    assert set(pmc.load(tmp_path / "result").entities()["badge"]) == {"gold"}


def test_a_damaged_file_is_refused_by_name(saved):
    content, rng = saved.read_bytes(), np.random.default_rng(0)
    versions = [b"", b"name,age\n", content[:-30], content[:999] + content[1000:]]
    for position in rng.integers(len(content), size=30):
        versions.append(
            content[:position] + bytes([content[position] ^ 4]) + content[position + 1 :]
        )
    refused = 0
    for version in versions:
        saved.write_bytes(version)
        try:  # Some bytes of a zip archive, such as its dates, mean nothing.
            assert_equal(pmc.load(saved).labels, fitted("groups").labels)
        except (ValueError, MemoryError) as error:
            assert "mine.npz' is damaged" in str(error) or "mine.npz' needs" in str(error)
            refused += 1
    assert refused > len(versions) / 2


def test_an_edited_file_is_refused(saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    np.savez(saved, **arrays | {"0": arrays["0"] + 1})
    with pytest.raises(ValueError, match=r"mine\.npz' is damaged"):
        pmc.load(saved)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 99})
    np.savez(saved, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(ValueError, match=r"mine\.npz' has format version 99.*Upgrade"):
        pmc.load(saved)


def test_a_checkpoint_and_a_result_are_told_apart(saved, tmp_path):
    pmc.deduplicate(RECORDS, checkpoint=tmp_path / "run.npz", **RUN)
    with pytest.raises(ValueError, match="checkpoint, and not a saved result"):
        pmc.load(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="saved result, and not a checkpoint"):
        pmc.deduplicate(RECORDS, checkpoint=saved, **RUN)


def test_a_file_can_name_no_code(tmp_path):
    _results.SAVED_RESULT.write(tmp_path / "odd", {"result": {"builtins.print": ["hello"]}}, {})
    with pytest.raises(ValueError, match="odd' holds something"):
        pmc.load(tmp_path / "odd")


def test_a_file_that_does_not_fit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(_archive, "available_bytes", lambda: 100)
    with pytest.raises(MemoryError, match=r"mine\.npz' needs"):
        pmc.load(saved)


def test_bad_paths(tmp_path):
    for call in fitted("groups").save, pmc.load:
        with pytest.raises(ValueError, match="is a folder"):
            call(tmp_path)
        with pytest.raises(ValueError, match="path must be the path of a file"):
            call(3)
    with pytest.raises(ValueError, match="cannot be written: No such"):
        fitted("groups").save(tmp_path / "absent" / "file")
    with pytest.raises(FileNotFoundError, match="absent"):
        pmc.load(tmp_path / "absent")
