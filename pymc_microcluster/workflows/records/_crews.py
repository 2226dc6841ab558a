"""Who runs the shards' rounds: this process's threads. Dask's workers are in ``_dask``."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pymc_microcluster.workflows.records._parameters import Counts, add_counts
from pymc_microcluster.workflows.records._shards import Layout, Orders, Part, Shard, State

#: Below this many records, threads lose more to the interpreter's lock than they gain.
_FEW_RECORDS = 5000

#: For each shard, the state of each chain.
States = list[list[State]]


class Crew:
    """Holds the shards and runs rounds on them, as a context manager.

    It refers to the states after a round by a *handle*, which stays valid when further rounds are
    run or interrupted.
    """

    def load(self, parts: Iterable[Part], sizes: Sequence[int], states: States | None) -> Any:
        """Build the shards, of ``sizes`` records, and return the handle of ``states``."""
        raise NotImplementedError

    def advance(self, handle: Any, orders: Orders) -> tuple[Any, list[Counts]]:
        """Run a round; return the new handle, and each chain's counts."""
        raise NotImplementedError

    def layouts(self) -> list[Layout]:
        """Return each shard's layout."""
        raise NotImplementedError

    def states(self, handle: Any) -> States:
        """Return the states that a handle stands for."""
        raise NotImplementedError

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, *exception: Any) -> None:
        """Let go of the shards."""
        raise NotImplementedError


class ThreadCrew(Crew):
    """Threads share the records, and the kernels release the interpreter's lock."""

    def __init__(self, chains: int, cores: int) -> None:
        self._chains, self._pool = chains, ThreadPoolExecutor(cores)
        self._map: Callable[..., Any] = map
        self._parallel = cores > 1

    def load(self, parts: Iterable[Part], sizes: Sequence[int], states: States | None) -> Any:
        if self._parallel and sum(sizes) >= _FEW_RECORDS:
            self._map = self._pool.map
        self._shards: list[Shard] = list(self._map(Shard, parts))
        return states or [[None] * self._chains for _ in sizes]

    def advance(self, handle: Any, orders: Orders) -> tuple[Any, list[Counts]]:
        chains = self._chains

        def run(job: int) -> tuple[State, Counts]:
            shard, chain = divmod(job, chains)
            return self._shards[shard].advance(chain, handle[shard][chain], orders)

        states, counts = zip(*self._map(run, range(len(handle) * chains)), strict=True)
        by_shard = [list(states[job : job + chains]) for job in range(0, len(states), chains)]
        return by_shard, [add_counts(counts[chain::chains]) for chain in range(chains)]

    def layouts(self) -> list[Layout]:
        return [shard.layout for shard in self._shards]

    def states(self, handle: Any) -> States:
        return handle

    def __exit__(self, *exception: Any) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._shards = []
