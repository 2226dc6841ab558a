import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.samplers.moves import _crowded
from pymc_microcluster.workflows.rounds import _loop
from tests.linkage.runs import QUICK, assert_same, before_round

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
STORED = Path(__file__).parent / "stored"
# Enough records for the schedules to learn something that a checkpoint could lose.
TABLE = pmc.datasets.simulate_records(2500, distortion=0.4, random_seed=0).data
OPTIONS = {**QUICK, "draws": 20, "tune": 10, "sweeps": 2, "block_on": TABLE["town"].str.len() > 7}


def run(**changes):
    return pmc.deduplicate(**{"records": TABLE, **OPTIONS, **changes})


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    return run(checkpoint=path), path


@pytest.fixture
def saved(finished, tmp_path):
    return Path(shutil.copy(finished[1], tmp_path))


@pytest.mark.parametrize(("presses", "draws"), [(1, 8), (2, 7)])
def test_ctrl_c_returns_the_draws_so_far_and_resumes(
    finished, tmp_path, monkeypatch, presses, draws
):
    before_round(monkeypatch, 18, lambda: [ctrl_c() for _ in range(presses)])
    with pytest.warns(UserWarning, match=f"Interrupted after {draws} of 20 draws.*run.npz"):
        partial = run(checkpoint=tmp_path / "run.npz")
    whole = finished[0].idata.posterior["z"]
    assert np.array_equal(partial.idata.posterior["z"], whole[:, :draws])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same(run(checkpoint=tmp_path / "run.npz", random_seed=None), finished[0])


def test_ctrl_c_while_tuning_saves_and_stops(finished, tmp_path, monkeypatch):
    before_round(monkeypatch, 4, ctrl_c)
    with pytest.raises(KeyboardInterrupt, match="during tuning"):
        run(checkpoint=tmp_path / "run.npz")
    before_round(monkeypatch, 4, lambda: pytest.fail("It started afresh."))
    assert_same(run(checkpoint=tmp_path / "run.npz"), finished[0])


def test_a_crash_resumes_from_the_last_save(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(_loop, "_SAVE_EVERY", 0.0)
    monkeypatch.setattr(_loop, "_SAVING_SHARE", np.inf)
    before_round(monkeypatch, 13, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(checkpoint=tmp_path / "run.npz")
    before_round(monkeypatch, 12, lambda: pytest.fail("It lost rounds."))
    assert_same(run(checkpoint=tmp_path / "run.npz"), finished[0])


def test_a_finished_run_is_reused_shortened_and_extended(finished, saved):
    content = saved.read_bytes()
    assert_same(run(checkpoint=saved), finished[0])
    assert_same(run(checkpoint=saved, draws=12), run(draws=12))
    assert saved.read_bytes() == content
    assert_same(run(checkpoint=saved, draws=25), run(draws=25))


def test_groups_of_records_resume_with_their_schedule(tmp_path, monkeypatch):
    monkeypatch.setattr(_crowded, "_FEW_ALONE", np.inf)
    options = {"block_on": None, "sweeps": 1, "checkpoint": tmp_path / "run.npz"}
    run(draws=10, **options)
    with np.load(options["checkpoint"]) as stored:
        assert len(stored["shard0/chain0/group_activity"]) > 200
    assert_same(run(**options), run(**options | {"checkpoint": None}))


def test_a_failed_write_keeps_the_old_file_and_the_result(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    content = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(UserWarning, match="Could not write the checkpoint.*No space"):
        assert run(checkpoint=saved, draws=22).idata.posterior.sizes["draw"] == 22
    assert saved.read_bytes() == content and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"records": TABLE.assign(surname=TABLE["surname"].mask(TABLE.index == 7, "X"))},
            "other records",
        ),
        ({"records": TABLE[::-1], "block_on": None}, "other records"),
        ({"block_on": None}, "another block_on"),
        ({"source": np.arange(2500) % 2}, "another source"),
        ({"fields": {"town": "category"}}, "fields="),
        ({"tune": 11}, "tune=10, not 11"),
        ({"chains": 3}, "chains=2, not 3"),
        ({"random_seed": 1}, "another random_seed"),
    ],
)
def test_another_run_is_refused(saved, change, message):
    content = saved.read_bytes()
    with pytest.raises(ValueError, match=f"run.npz' was made with {message}"):
        run(checkpoint=saved, **change)
    assert saved.read_bytes() == content


def rewrite(path, **changes):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {name: change(arrays[name]) for name, change in changes.items()})


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(b""),
        lambda path: TABLE.to_csv(path),
        lambda path: np.savez(path, mine=np.arange(3)),
        lambda path: rewrite(path, **{"shard0/chain0/labels": lambda labels: labels + 10**6}),
        lambda path: rewrite(path, digest=lambda _: np.array([print], dtype=object)),
    ],
    ids=["bit", "cut", "empty", "csv", "other arrays", "edited", "pickle"],
)
def test_a_damaged_file_is_refused_and_left_alone(saved, damage):
    damage(saved)
    content = saved.read_bytes()
    with pytest.raises(ValueError, match=r"run\.npz' is damaged"):
        run(checkpoint=saved)
    assert saved.read_bytes() == content


def test_a_later_format_is_refused(saved):
    def later(header):
        text = json.dumps(json.loads(header.tobytes()) | {"version": 99})
        return np.frombuffer(text.encode(), np.uint8)

    rewrite(saved, header=later)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        run(checkpoint=saved)


def test_an_unusable_path_is_refused_before_sampling(tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        run(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="cannot be written"):
        run(checkpoint=tmp_path / "absent" / "run.npz")


def test_a_stored_file_of_format_1_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(STORED / "format_1.npz", tmp_path)
    options = {"tune": 5, "block_on": "region", "checkpoint": path, "progressbar": False}
    result = pmc.deduplicate(pd.read_csv(STORED / "format_1.csv"), draws=12, **options)
    with np.load(STORED / "format_1_draws.npz") as stored:
        for name, values in stored.items():
            assert np.array_equal(result.idata.posterior[name][:, :8], values)
    assert result.idata.posterior.sizes["draw"] == 12


@pytest.mark.parametrize("kind", ["cells", "look_alikes", "text"])
def test_a_stored_file_of_format_2_opens_whole_and_goes_on(tmp_path, kind):
    path = shutil.copy(STORED / f"format_2_{kind}.npz", tmp_path)
    table = pd.read_csv(STORED / f"format_2_{kind}.csv")
    options = {"tune": 5, "checkpoint": path, "progressbar": False}
    options["block_on"] = "region" if "region" in table else None
    with np.load(STORED / f"format_2_{kind}_draws.npz") as archive:
        stored = dict(archive)
    result = pmc.deduplicate(table, draws=8, **options)
    assert np.array_equal(result.labels, stored.pop("labels"))
    # Where pairs are scored, the fields' parameters are drawn afterwards and are in no checkpoint.
    for name in stored if kind == "cells" else ("z", "size_shares"):
        assert np.array_equal(result.idata.posterior[name], stored[name]), name
    with pytest.warns(UserWarning, match="begun by an earlier release"):
        longer = pmc.deduplicate(table, draws=12, **options).idata.posterior["z"]
    assert np.array_equal(pmc.deduplicate(table, draws=12, **options).idata.posterior["z"], longer)
    assert longer.shape[1] == 12 and np.array_equal(longer[:, :8], stored["z"])
