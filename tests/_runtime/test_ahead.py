import subprocess
import sys
import time

import numba
import psutil
import pytest

import pymc_microcluster as pmc
from pymc_microcluster._numba._jit import kernel
from pymc_microcluster._runtime import _ahead
from pymc_microcluster.workflows import _rehearsals
from tests._runtime import rehearsed


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def first_helper():
    """Miss the cache, and return the helper once it has begun to compile."""
    assert kernel(rehearsed.early)(1) == 2
    [helpers], deadline = _ahead._LISTENERS, time.monotonic() + 600
    while not helpers._begun and time.monotonic() < deadline:
        time.sleep(0.005)
    [helper] = helpers._begun.values()
    return helper


def test_a_kernel_that_a_helper_has_begun_is_waited_for_and_the_helper_ends(empty_cache):
    @_ahead.compiles_ahead(rehearsed.rehearsal)
    def workflow(cores):
        helper, late = first_helper(), kernel(rehearsed.late)
        assert late(1) == 3 and late.stats.cache_hits
        return helper.pid

    assert not psutil.pid_exists(workflow(cores=2)) and not _ahead._LISTENERS


def test_a_helper_ends_when_its_parent_is_gone(empty_cache):
    @_ahead.compiles_ahead(rehearsed.rehearsal)
    def workflow(cores):
        helper = first_helper()
        helper.stdin.close()
        assert helper.wait(300) == 0

    workflow(cores=2)


def test_a_helper_that_fails_is_not_waited_for(empty_cache):
    @_ahead.compiles_ahead(rehearsed.broken)
    def workflow(cores):
        helper = first_helper()
        with pytest.raises(numba.TypingError):
            kernel(rehearsed.late)(None)
        assert helper.poll() == 1

    workflow(cores=2)


@pytest.mark.parametrize("case", ["one core", "cached", "no folder", "frozen", "embedded"])
def test_no_helper_starts_where_it_cannot_help(case, empty_cache, monkeypatch):
    def deny(*args, **kwargs):
        raise PermissionError

    if case == "cached":
        kernel(rehearsed.early)(1)
    if case == "no folder":
        monkeypatch.setattr("pathlib.Path.touch", deny)
    monkeypatch.setattr(sys, "frozen", case == "frozen", raising=False)
    monkeypatch.setattr(sys, "executable", "uwsgi" if case == "embedded" else "python")
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("A helper started."))
    workflow = _ahead.compiles_ahead(rehearsed.rehearsal)(lambda cores: kernel(rehearsed.early)(1))
    assert workflow(cores=1 if case == "one core" else 2) == 2


@pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
def test_the_rehearsals_use_the_signatures_that_deduplicate_does():
    def signatures():
        return {
            (name, len(value.signatures))
            for module in list(sys.modules)
            if module.startswith("pymc_microcluster.")
            for name, value in vars(sys.modules[module]).items()
            if isinstance(value, numba.core.dispatcher.Dispatcher)
        }

    table = pmc.datasets.simulate_records(60, random_seed=0).data
    pmc.deduplicate(table, draws=20, tune=5, cores=1, random_seed=0, progressbar=False)
    before = signatures()
    _rehearsals.pair_moves()
    _rehearsals.search()
    assert signatures() == before
