"""Who runs the shards' rounds: this process's threads. Dask's workers are in ``_dask``."""

import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pymc_microcluster.linkage.sampling._parameters import ShardSummary, add_counts
from pymc_microcluster.linkage.sampling._shards import (
    RoundInputs,
    Shard,
    ShardLayout,
    ShardState,
)
from pymc_microcluster.workflows.rounds._sites import HERE, Held, Site

#: On jobs of fewer seconds than this, threads lose more to the interpreter's lock than they gain.
_SHORT_JOB = 0.003

#: For each shard, the state of each chain.
States = list[list[ShardState]]


class Executor:
    """Holds the shards and runs rounds on them, as a context manager.

    It refers to the states after a round by a *handle*, which stays valid when further rounds are
    run or interrupted.
    """

    #: Where the table's records are held, and each shard's ``ShardData`` is cut from them.
    site: Site = HERE

    def load(self, parts: Iterable[Held], sizes: Sequence[int], states: States | None) -> Any:
        """Build the shards, of ``sizes`` records, and return the handle of ``states``."""
        raise NotImplementedError

    def advance(self, handle: Any, inputs: RoundInputs) -> tuple[Any, list[ShardSummary]]:
        """Run a round; return the new handle, and each chain's counts."""
        raise NotImplementedError

    def layouts(self) -> list[ShardLayout]:
        """Return each shard's layout."""
        raise NotImplementedError

    def states(self, handle: Any) -> States:
        """Return the states that a handle stands for."""
        raise NotImplementedError

    def draws(self, handle: Any) -> tuple[list[ShardLayout], States]:
        """Return layouts and states that need hold only the ``rows`` and the ``changes``."""
        return self.layouts(), self.states(handle)

    def __enter__(self) -> "Executor":
        return self

    def __exit__(self, *exception: Any) -> None:
        """Let go of the shards."""
        raise NotImplementedError


class ThreadExecutor(Executor):
    """Threads share the records, and the kernels release the interpreter's lock."""

    def __init__(self, chains: int, cores: int) -> None:
        self._chains, self._pool = chains, ThreadPoolExecutor(cores)
        self._cores, self._job_seconds = cores, 0.0

    def load(self, parts: Iterable[Held], sizes: Sequence[int], states: States | None) -> Any:
        start = time.process_time()
        cores = [max(self._cores // len(sizes), 1)] * len(sizes)
        self._shards: list[Shard] = list(self._pool.map(Shard, parts, cores))
        # The first round takes about as long as the search for pairs.
        self._job_seconds = (time.process_time() - start) / len(sizes)
        unborn = [[None] * self._chains for _ in sizes]
        return states or unborn

    def advance(self, handle: Any, inputs: RoundInputs) -> tuple[Any, list[ShardSummary]]:
        chains = self._chains

        def run(job: int) -> tuple[ShardState, ShardSummary]:
            shard, chain = divmod(job, chains)
            return self._shards[shard].advance(chain, handle[shard][chain], inputs)

        # The clock decides only who runs the jobs, which does not change their results.
        jobs, start = range(len(handle) * chains), time.process_time()
        threaded = self._cores > 1 and self._job_seconds > _SHORT_JOB
        states, counts = zip(*(self._pool.map if threaded else map)(run, jobs), strict=True)
        self._job_seconds = (time.process_time() - start) / len(jobs)
        by_shard = [list(states[job : job + chains]) for job in range(0, len(states), chains)]
        return by_shard, [add_counts(counts[chain::chains]) for chain in range(chains)]

    def layouts(self) -> list[ShardLayout]:
        return [shard.layout for shard in self._shards]

    def states(self, handle: Any) -> States:
        return handle

    def __exit__(self, *exception: Any) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._shards = []
