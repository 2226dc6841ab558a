import contextlib
import time

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster

import pymc_microcluster as pmc
from pymc_microcluster.workflows.rounds._cluster import Cluster
from tests.linkage.runs import QUICK, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")
TABLE = pmc.datasets.simulate_records(200, random_seed=0).data
OPTIONS = {**QUICK, "draws": 4, "tune": 2, "chains": 1}


@contextlib.contextmanager
def threads(count):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=count, processes=False, protocol="tcp", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def spilling():
    return dask.config.set({"distributed.worker.memory.target": 1e-9})


def awkward_arrays():
    return [np.ones(size, kind) for size in (1, 3, 100_001) for kind in (bool, np.int16, float)]


def are_usable(arrays):
    return len(arrays) == 9 and all(x.flags.aligned and x.flags.writeable for x in arrays)


def test_arrays_stay_usable_on_every_way_that_they_travel():
    with spilling(), threads(2) as client:
        site, (one, other) = Cluster(client), client.nthreads()
        held = site.submit(awkward_arrays, worker=one)
        from_disk, from_a_peer = (site.submit(are_usable, held, worker=x) for x in (one, other))
        assert site.fetch([from_disk, from_a_peer]) == [True, True]
        assert site.run(are_usable, awkward_arrays()) and are_usable(site.fetch([held])[0])
        assert client.run(lambda dask_worker: len(dask_worker.data.slow))[one]


def test_a_worker_that_spills_changes_nothing():
    with spilling(), threads(1) as client:
        found = pmc.deduplicate(dd.from_pandas(TABLE, npartitions=3), client=client, **OPTIONS)
    assert_same(found, pmc.deduplicate(TABLE, **OPTIONS))


def test_an_adaptive_cluster_is_asked_for_a_worker(monkeypatch):
    with threads(0) as client:
        with pytest.raises(ValueError, match="client has no workers"):
            pmc.deduplicate(TABLE, client=client, **OPTIONS)
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms")
        # A run that waits for ever would otherwise never fail.
        deadline, count = time.monotonic() + 120, Cluster.threads

        def count_in_time(cluster):
            assert time.monotonic() < deadline
            return count(cluster)

        monkeypatch.setattr(Cluster, "threads", count_in_time)
        found = pmc.deduplicate(TABLE, client=client, **OPTIONS)
    assert_same(found, pmc.deduplicate(TABLE, **OPTIONS))
