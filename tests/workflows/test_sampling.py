"""Signals, pools and threads. All workflows but ``deduplicate`` sample through ``sample_model``."""

import collections
import logging
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytensor
import pytest

import pymc_microcluster as pmc
from pymc_microcluster.workflows import _sampling
from tests.linkage.runs import assert_same, before_round

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc_microcluster.ConvergenceWarning", "ignore:.*use of fork:DeprecationWarning"
)
RUN = {"draws": 20, "tune": 5, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
PEOPLE = pmc.datasets.simulate_groups(12, 2, random_seed=0)[0]
CORPUS = pmc.datasets.simulate_corpus(12, 2, random_seed=0)[0]
ANSWERS = pmc.datasets.simulate_survey([4, 4], random_seed=0)[0]
FORK = multiprocessing.get_context("fork")


def groups(**changes):
    return pmc.form_groups(PEOPLE, 2, **RUN | changes)


def documents(**changes):
    return pmc.cluster_documents(CORPUS, 2, **RUN | changes)


def survey(**changes):
    return pmc.sort_survey(ANSWERS, 2, **RUN | changes)


def at_draw(monkeypatch, number, action):
    """Call ``action`` when the chains have together made ``number`` draws, with those of tuning."""
    after_draw, counts = _sampling._Supervisor.after_draw, collections.Counter()

    def disturbed(supervisor, trace, draw):
        counts[supervisor] += 1
        if counts[supervisor] == number:
            action()
        after_draw(supervisor, trace, draw)

    monkeypatch.setattr(_sampling._Supervisor, "after_draw", disturbed)


def chain_pids():
    return [x.pid for x in multiprocessing.active_children() if x.name.startswith("worker_chain")]


def ctrl_c():
    # A terminal signals the chains' processes too.
    for pid in chain_pids():
        os.kill(pid, signal.SIGINT)
    signal.raise_signal(signal.SIGINT)


def exit_code(function):
    process = FORK.Process(target=function)
    process.start()
    process.join()
    return process.exitcode


@pytest.mark.parametrize("workflow", [groups, documents, survey])
def test_ctrl_c_gives_the_draws_so_far_with_a_warning(workflow, monkeypatch):
    at_draw(monkeypatch, 8, ctrl_c)
    at_draw(monkeypatch, 10, lambda: pytest.fail("It went on."))
    with pytest.warns(UserWarning, match="Interrupted after 3 of 20 draws in 1 of 2") as caught:
        result = workflow()
    assert not result.convergence.converged and caught[0].filename == __file__
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_stops_parallel_chains(monkeypatch):
    at_draw(monkeypatch, 20, ctrl_c)
    with pytest.warns(UserWarning, match=r"Interrupted after \d+ of 20 draws"):
        groups(cores=2)
    assert not chain_pids()


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_while_tuning_goes_through(cores, monkeypatch):
    at_draw(monkeypatch, 3, ctrl_c)
    with pytest.raises(KeyboardInterrupt, match="during tuning"):
        groups(cores=cores)


def test_an_interrupt_from_the_host_s_own_handler_stops_every_chain(monkeypatch):
    handler = signal.signal(signal.SIGINT, lambda *args: signal.default_int_handler(*args))
    at_draw(monkeypatch, 15, ctrl_c)
    try:
        with pytest.warns(UserWarning, match="Interrupted after 10 of 20 draws in 1 of 2"):
            groups()
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_chain_outlives_its_parent(monkeypatch, number):
    groups()
    pids, (reader, writer) = FORK.Array("i", 2), FORK.Pipe(duplex=False)

    def end():
        pids[:] = chain_pids()
        signal.raise_signal(number)

    at_draw(monkeypatch, 20, end)
    process = FORK.Process(target=lambda: groups(cores=2, draws=1000))
    process.start()
    writer.close()
    # The chains inherit the pipe, so it ends when they all have.
    if not reader.poll(600):
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        pytest.fail("The chains went on.")
    process.join()
    assert process.exitcode == -number and all(pids)


def test_a_chain_that_is_killed_gives_a_clear_error(monkeypatch):
    at_draw(monkeypatch, 20, lambda: os.kill(chain_pids()[0], signal.SIGKILL))
    with pytest.raises(RuntimeError, match=r"was killed.*cores=1"):
        groups(cores=2, draws=1000)


@pytest.mark.parametrize(
    ("handler", "code"), [(signal.SIG_DFL, -signal.SIGTERM), (lambda *_: sys.exit(7), 7)]
)
def test_sigterm_saves_the_checkpoint_and_ends_the_process(tmp_path, monkeypatch, handler, code):
    table = pmc.datasets.simulate_records(60, random_seed=0).data
    expected = pmc.deduplicate(table, **RUN)

    def run():
        signal.signal(signal.SIGTERM, handler)
        before_round(monkeypatch, 12, lambda: signal.raise_signal(signal.SIGTERM))
        pmc.deduplicate(table, checkpoint=tmp_path / "run.npz", **RUN)

    assert exit_code(run) == code and os.listdir(tmp_path) == ["run.npz"]
    before_round(monkeypatch, 11, lambda: pytest.fail("It lost rounds."))
    assert_same(pmc.deduplicate(table, checkpoint=tmp_path / "run.npz", **RUN), expected)


def labels_on_two_cores():
    return groups(cores=2).labels


def test_a_pool_s_worker_runs_the_chains_in_turn():
    expected = labels_on_two_cores()
    with FORK.Pool(1) as pool:
        assert pool.apply(labels_on_two_cores).equals(expected)


@pytest.mark.compiled
@pytest.mark.parametrize("progressbar", [False, True])
def test_overlapping_calls_change_no_settings(monkeypatch, progressbar):
    def settings():
        log = logging.getLogger("pymc")
        return str(pytensor.config.mode), pytensor.config.cxx, log.level, [*log.filters], sys.stdout

    before, meanwhile = settings(), []
    sampling, first_done = threading.Semaphore(0), threading.Event()
    both = threading.Barrier(2, action=lambda: meanwhile.append(settings()[:3]), timeout=600)

    def overlap():
        # The call that began first also ends first, which restoring saved values gets wrong.
        sampling.release()
        if both.wait() == 1:
            assert first_done.wait(600)

    at_draw(monkeypatch, 10, overlap)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(groups, progressbar=progressbar)
        first.add_done_callback(lambda _: (first_done.set(), sampling.release()))
        sampling.acquire()
        second = pool.submit(groups, progressbar=progressbar)
        assert first.result().labels.equals(second.result().labels)
    assert settings() == before and meanwhile == [before[:3]]
