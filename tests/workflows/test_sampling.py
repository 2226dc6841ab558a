"""Signals, pools and threads. All workflows but ``deduplicate`` sample through ``run_chains``."""

import collections
import io
import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest
import threadpoolctl

import pymc_microcluster as pmc
from pymc_microcluster._pymc._compat import split_trace
from pymc_microcluster.workflows import _sampling, _steps, _threads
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
    add, counts = _sampling._Record.add, collections.defaultdict(itertools.count)

    def disturbed(record, *draw):
        if next(counts[record]) + 1 == number:
            action()
        add(record, *draw)

    monkeypatch.setattr(_sampling._Record, "add", disturbed)


def ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def run(chain, **changes):
    return _sampling.run_chains(chain, _sampling.check_sampling(**RUN | changes))


def noise(index, rng):
    while True:
        yield {"x": rng.random(2)}, {}


def chain_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("chain")]


@pytest.fixture
def in_lockstep(monkeypatch):
    """Make two chains overlap in every draw, however short it is."""
    add, both = _sampling._Record.add, threading.Barrier(2, timeout=600)

    def together(record, *draw):
        if record._sampling.cores > 1:
            both.wait()
        add(record, *draw)

    monkeypatch.setattr(
        _threads.ChainThreads, "_in_turn", property(lambda _: False, lambda *_: None), raising=False
    )
    monkeypatch.setattr(_sampling._Record, "add", together)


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


def test_ctrl_c_stops_chains_on_threads(monkeypatch):
    at_draw(monkeypatch, 20, ctrl_c)
    with pytest.warns(UserWarning, match=r"Interrupted after [\d,]+ of 10,000,000 draws"):
        x = run(noise, cores=2, draws=10**7).posterior["x"].to_numpy()
    assert x.min() > 0
    for thread in chain_threads():
        thread.join(600)
    assert not chain_threads()


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_while_tuning_goes_through(cores, monkeypatch):
    at_draw(monkeypatch, 3, ctrl_c)
    with pytest.raises(KeyboardInterrupt, match="during tuning"):
        run(noise, cores=cores, tune=10**9)


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_in_one_chain_ends_the_others(failing):
    def chain(index, rng):
        yield from itertools.islice(noise(index, rng), 3 if index == failing else None)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run(chain, chains=3, cores=3, tune=10**9)


def test_a_trace_that_cannot_fit_is_refused_at_the_first_draw():
    with pytest.raises(MemoryError, match=r"need about 320,000.0 GB.*Lower draws"):
        run(noise, draws=10**13, tune=10**9)


def test_tuning_is_dropped_and_each_chain_has_its_own_seed():
    def chain(index, rng):
        buffer = np.zeros(2, np.int8)
        for draw in itertools.count():
            buffer[:] = index, draw
            yield {"at": buffer}, {"noise": rng.random()}

    trace = run(chain, chains=3, cores=2)
    expected = [[[index, draw] for draw in range(5, 25)] for index in range(3)]
    assert trace.posterior["at"].to_numpy().tolist() == expected
    assert len(np.unique(trace.sample_stats["noise"])) == 60


def linked_groups(**changes):
    return groups(together=[[0, 1]], apart=[[2, 3]], balance=PEOPLE.columns[:1], **changes)


def bounded_documents(**changes):
    return documents(max_size=7, embeddings=np.random.default_rng(0).random((12, 3)), **changes)


@pytest.mark.parametrize("workflow", [groups, linked_groups, documents, bounded_documents, survey])
def test_threads_give_the_draws_of_one_core_and_write_into_nothing_shared(
    workflow, in_lockstep, monkeypatch
):
    copy_steps, held = _steps.StepChains._copy_steps, []

    class Finder(pickle.Pickler):
        def persistent_id(self, thing):
            if isinstance(thing, np.ndarray):
                held.append((thing, thing.copy()))
            is_shared = isinstance(thing, (_steps.Function, *_steps._SHARED))
            return 0 if is_shared and not isinstance(thing, _steps.Observations) else None

    def watched(chains):
        Finder(io.BytesIO()).dump(chains._steps)
        return copy_steps(chains)

    monkeypatch.setattr(_steps.StepChains, "_copy_steps", watched)
    alone, together = (split_trace(workflow(cores=cores).idata) for cores in (1, 2))
    assert all(alone[name].equals(together[name]) for name in alone)
    for array, before in held:
        np.testing.assert_array_equal(array, before)


@pytest.mark.parametrize("workflow", [groups, documents, survey])
def test_a_trace_is_laid_out_as_pymc_would(workflow):
    def layout(trace):
        return {
            (name, variable): (x.dims[1:], x.dtype, [x[dim].values.tolist() for dim in x.dims[1:]])
            for name, group in split_trace(trace).items()
            for variable, x in group.data_vars.items()
            if name != "sample_stats" and (name, variable) != ("posterior", "z")
        }

    result = workflow(chains=1, draws=2)
    continuous = pm.Metropolis(result.model.continuous_value_vars, model=result.model)
    options = {"chains": 1, "tune": 0, "progressbar": False, "compute_convergence_checks": False}
    expected = pm.sample(2, step=continuous, model=result.model, random_seed=0, **options)
    assert type(result.idata) is type(expected) and layout(result.idata) == layout(expected)
    assert set(result.idata.posterior.attrs) >= set(expected.posterior.attrs)


def test_an_interrupt_from_the_host_s_own_handler_stops_every_chain(monkeypatch):
    handler = signal.signal(signal.SIGINT, lambda *args: signal.default_int_handler(*args))
    at_draw(monkeypatch, 15, ctrl_c)
    try:
        with pytest.warns(UserWarning, match="Interrupted after 9 of 20 draws in 1 of 2"):
            groups()
    finally:
        signal.signal(signal.SIGINT, handler)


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


def test_a_pool_s_worker_gives_the_same_answer():
    expected = labels_on_two_cores()
    with FORK.Pool(1) as pool:
        assert pool.apply(labels_on_two_cores).equals(expected)


@pytest.mark.compiled
@pytest.mark.parametrize("progressbar", [False, True])
def test_overlapping_calls_change_no_settings(monkeypatch, request, progressbar):
    def settings():
        blas = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
        return str(pytensor.config.mode), pytensor.config.cxx, blas, sys.stdout

    request.addfinalizer(threadpoolctl.threadpool_limits(2).restore_original_limits)
    before, meanwhile = settings(), []
    sampling, first_done = threading.Semaphore(0), threading.Event()
    both = threading.Barrier(2, action=lambda: meanwhile.append(settings()[:2]), timeout=600)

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
    assert settings() == before and meanwhile == [before[:2]]
