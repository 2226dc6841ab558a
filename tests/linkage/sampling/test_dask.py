import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pymc_microcluster as pmc
from pymc_microcluster.linkage import _problem
from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.reading._calls import Codes
from pymc_microcluster.linkage.reading._fields import Field
from pymc_microcluster.linkage.reading._records import Records
from pymc_microcluster.workflows.rounds import _cluster
from tests.linkage.runs import QUICK, assert_same, before_round

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
TABLE = pmc.datasets.simulate_records(9000, distortion=0.3, random_seed=0).data
SMALL = pmc.datasets.simulate_records(300, random_seed=0).data
OPTIONS = {**QUICK, "draws": 12, "tune": 8, "block_on": "town"}


@pytest.fixture(scope="module")
def alone():
    return pmc.deduplicate(TABLE, **OPTIONS)


@pytest.fixture(scope="module")
def client(alone):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def shards_by_worker(client):
    held = client.has_what().items()
    return {worker: {key for key in keys if "_shards-" in key} for worker, keys in held}


def test_workers_give_the_labels_of_one_process_and_keep_their_records(client, alone, monkeypatch):
    seen = []
    for number in (2, 20):
        before_round(monkeypatch, number, lambda: seen.append(shards_by_worker(client)))
    assert_same(pmc.deduplicate(TABLE, client=client, **OPTIONS), alone)
    assert seen[0] == seen[1] and [len(keys) for keys in seen[0].values()] == [1, 1]


def test_a_dask_dataframe_stays_on_the_workers(client, alone, monkeypatch):
    fetched, fetch = [], _cluster.Cluster.wait_for

    def watched(cluster, futures):
        fetched.extend(values := fetch(cluster, futures))
        return values

    monkeypatch.setattr(_cluster.Cluster, "wait_for", watched)
    result = pmc.deduplicate(dd.from_pandas(TABLE, npartitions=3), client=client, **OPTIONS)
    assert_same(result, alone)
    pd.testing.assert_frame_equal(result.comparisons, alone.comparisons)
    assert not any(
        isinstance(x, Field | Codes | Records | Evidence | _problem.Problem) for x in fetched
    )
    assert sum(len(x) for x in fetched if isinstance(x, pd.DataFrame)) == 100
    pd.testing.assert_frame_equal(result.match(TABLE[:5]), alone.match(TABLE[:5]))


@pytest.mark.parametrize("kind", ["households", "products"])
def test_scored_pairs_are_read_on_the_workers_as_in_memory(client, kind):
    table = pmc.datasets.simulate_records(200, kind=kind, random_seed=0).data
    options = {**OPTIONS, "block_on": None, "source": np.arange(200) % 2}
    result = pmc.deduplicate(dd.from_pandas(table, npartitions=2), client=client, **options)
    assert "records" in result.model.named_vars and "distortion" not in result.model.named_vars
    assert_same(result, pmc.deduplicate(table, **options))


def test_a_dask_dataframe_without_a_client():
    frame = dd.from_pandas(SMALL, npartitions=3)
    result = pmc.deduplicate(frame, **OPTIONS | {"block_on": [frame["town"]]})
    assert_same(result, pmc.deduplicate(SMALL, **OPTIONS))


def test_awkward_partitions_are_read_as_one_table(client, tmp_path):
    table = SMALL.astype({"town": "category"}).set_axis([f"r{x}" for x in range(300)])
    table["file"], table["height"] = np.arange(300) % 3, np.float32(np.arange(300) % 17) / 10
    # Only the later partitions tell that the month comes first.
    table["seen"] = [f"{1 + x % 12}/{1 + x // 11}/2020" for x in range(300)]
    table["tags"] = [None] * 100 + [[f"a{x % 7}", f"b{x % 5}"] for x in range(200)]
    table.iloc[:100, 0] = None
    parts = [table[:100], table[:0], table[100:130], table[130:]]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(lambda at: parts[at], range(4), meta=table[:0])
    options = {**OPTIONS, "source": "file", "one_per_source": [0], "together": [["r1", "r200"]]}
    options |= {"block_on": None, "checkpoint": tmp_path / "run.npz"}
    expected = pmc.deduplicate(table, **options | {"checkpoint": None})
    pmc.deduplicate(table, **options | {"draws": 5})
    result = pmc.deduplicate(frame, client=client, **options)
    assert_same(result, expected)
    pd.testing.assert_frame_equal(result.comparisons, expected.comparisons)
    pd.testing.assert_frame_equal(result.entities(), expected.entities())
    with pytest.raises(ValueError, match="made with other records"):
        pmc.deduplicate(frame.partitions[:3], client=client, **options | {"together": None})
    with pytest.raises(ValueError, match="records is empty"):
        pmc.deduplicate(frame.partitions[1], client=client)


def test_a_result_outlives_its_client(client, tmp_path):
    SMALL.to_parquet(path := tmp_path / "table.parquet")
    with Client(client.scheduler.address, set_as_default=False) as other:
        frames = dd.read_parquet(path), other.persist(dd.read_parquet(path))
        read, persisted = (pmc.deduplicate(x, client=other, **OPTIONS) for x in frames)
    SMALL[::-1].to_parquet(path)
    with pytest.raises(RuntimeError, match="have changed since"):
        read.entities()
    SMALL.to_parquet(path)
    read.save(tmp_path / "result.npz")
    loaded = pmc.load(tmp_path / "result.npz")
    assert_same(loaded, persisted)
    assert len(loaded.entities()) == read.n_entities and "z" in read.model.named_vars
    assert len(persisted.pairs()) and "300 records" in repr(persisted)
    with pytest.raises(RuntimeError, match="its client is closed"):
        persisted.entities()


def test_without_blocks_the_chains_are_shared_out(client):
    options = {**OPTIONS, "block_on": None, "chains": 3}
    expected = pmc.deduplicate(TABLE[:500], **options)
    assert_same(pmc.deduplicate(TABLE[:500], client=client, **options), expected)


def test_an_interrupted_run_resumes_with_or_without_workers(client, alone, tmp_path, monkeypatch):
    pids = client.run(os.getpid)

    def ctrl_c():
        # A terminal sends it to the workers too.
        for pid in (*pids.values(), os.getpid()):
            os.kill(pid, signal.SIGINT)

    options = {**OPTIONS, "checkpoint": tmp_path / "run.npz"}
    before_round(monkeypatch, 12, ctrl_c)
    with pytest.warns(UserWarning, match="Interrupted after 4 of 12"):
        partial = pmc.deduplicate(TABLE, client=client, **options)
    assert np.array_equal(partial.idata.posterior["z"], alone.idata.posterior["z"][:, :4])
    assert client.run(os.getpid) == pids
    assert all(client.run(lambda: callable(signal.getsignal(signal.SIGINT))).values())
    pmc.deduplicate(TABLE, **options | {"draws": 8})
    assert_same(pmc.deduplicate(TABLE, client=client, **options), alone)


def test_a_killed_worker_changes_nothing(client, alone, monkeypatch):
    pids = client.run(os.getpid)

    def kill_the_worker_with_the_records():
        held = client.has_what().items()
        worker = next(at for at, keys in held if any("encoded_problem" in str(x) for x in keys))
        os.kill(pids[worker], signal.SIGKILL)

    before_round(monkeypatch, 14, kill_the_worker_with_the_records)
    frame = dd.from_pandas(TABLE, npartitions=3)
    # Otherwise the cluster gives up a worker that is slow to start again.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour"}):
        assert_same(pmc.deduplicate(frame, client=client, **OPTIONS), alone)
    client.wait_for_workers(2, timeout=300)
    assert len({*client.run(os.getpid).values()} - {*pids.values()}) == 1


def test_a_worker_that_closes_part_way_changes_nothing(client, alone, monkeypatch):
    def close_a_worker():
        held = shards_by_worker(client)
        name, nanny = next(iter(client.cluster.workers.items()))
        assert held[nanny.worker_address]
        # Closing the nanny, unlike retiring the worker, hands none of its data on.
        client.sync(nanny.close)
        del client.cluster.workers[name]

    before_round(monkeypatch, 14, close_a_worker)
    assert_same(pmc.deduplicate(TABLE, client=client, **OPTIONS), alone)
    assert len(client.nthreads()) == 1


def close_all_workers(client):
    for name in list(client.cluster.workers):
        client.sync(client.cluster.workers.pop(name).close)


def test_a_run_waits_for_a_worker_and_spreads_over_those_that_join(alone, monkeypatch, caplog):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=1, processes=False, protocol="tcp", **options)
    with cluster, Client(cluster, set_as_default=False) as client:

        def grow(count):
            cluster.worker_spec = {name: cluster.worker_spec[name] for name in cluster.workers}
            cluster.scale(count)
            client.wait_for_workers(count)

        def send_a_worker_when_asked(record):
            if "Waiting for one" in record.getMessage():
                grow(1)
            return True

        seen = []
        monkeypatch.setattr(_cluster.log, "filters", [send_a_worker_when_asked])
        before_round(monkeypatch, 10, lambda: close_all_workers(client))
        before_round(monkeypatch, 13, lambda: grow(2))
        before_round(monkeypatch, 20, lambda: seen.extend(shards_by_worker(client).values()))
        assert_same(pmc.deduplicate(TABLE, client=client, **OPTIONS), alone)
        assert caplog.text.count("has no workers") == 1 and [len(keys) for keys in seen] == [1, 1]

        def leave_and_press():
            close_all_workers(client)
            signal.raise_signal(signal.SIGINT)

        before_round(monkeypatch, 10, leave_and_press)
        with pytest.raises(KeyboardInterrupt, match="no worker"):
            pmc.deduplicate(TABLE[:200], client=client, **OPTIONS)


def test_a_closed_client_is_refused(client):
    other = Client(client.scheduler.address, set_as_default=False)
    other.close()
    with pytest.raises(ValueError, match="client is closed"):
        pmc.deduplicate(TABLE, client=other)
