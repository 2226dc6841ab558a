"""The workers of a ``dask.distributed`` client, as a site that holds values and runs tasks.

Every held value is the result of a task. None is scattered, so Dask can rebuild what a lost worker
held.
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import wait
from typing import Any

from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster.linkage.sampling._sites import Held, Site
from pymc_microcluster.steps._base import log

_POLL_SECONDS = 0.5


def check_client(client: Any) -> None:
    """Refuse what is not a running, blocking client with a worker."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError('client= needs Dask: pip install "pymc-microcluster[dask]"') from None
    if not isinstance(client, Client):
        raise ValueError(
            f"client must be a dask.distributed.Client, but it is a {type(client).__name__}. "
            "Wrap a cluster or an address in Client(...)."
        )
    if client.status != "running" or client.asynchronous:
        state = "asynchronous" if client.status == "running" else client.status
        raise ValueError(f"client is {state}. Pass a running client made with Client(...).")
    if not client.nthreads():
        raise ValueError("client has no workers. Start some, and call client.wait_for_workers().")


class StrandedError(RuntimeError):
    """A task waits for a worker that has gone, and the scheduler will offer it to no other."""


class Cluster(Site):
    """A held value is a future."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._awaited: list[Held] = []
        self._preferred: set[str] = set()
        #: This is in the key of each of its tasks.
        self._mark = uuid.uuid4().hex[:12]

    def submit(self, task: Callable[..., Any], *args: Any, worker: str | None = None) -> Held:
        """Start ``task(*args)``, on ``worker`` if it is named and still there."""
        import dask
        from distributed import Future

        places = [place for place, arg in enumerate(args) if isinstance(arg, Future)]
        call = _Call(task, [None if isinstance(x, Future) else x for x in args], places)
        name = getattr(getattr(task, "func", task), "__name__", "task").strip("_")
        key = f"deduplicate_{name}-{self._mark}{uuid.uuid4().hex[len(self._mark) :]}"
        # With such a key a task is a group of its own. The scheduler would spread a larger group
        # over all workers, and copy its input to each.
        options: dict[str, Any] = {"key": (key, 0)}
        if worker is not None:
            self._preferred.add(worker)
            options = {"key": key, "workers": [worker], "allow_other_workers": True}
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self.client.submit(_Call.run, call, *(args[at] for at in places), **options)

    def fetch(self, held: Iterable[Held]) -> list[Any]:
        try:
            return self.wait_for(list(held))
        finally:
            self.give_up()

    def wait_for(self, futures: list[Held]) -> list[Any]:
        """Return the results. If the wait is interrupted, the tasks go on until ``give_up``."""
        self._check_open()
        # ``gather`` itself has no time limit, and waits again if a result is lost on its way.
        gathering = asyncio.run_coroutine_threadsafe(
            self._collect(futures), self.client.loop.asyncio_loop
        )
        self._awaited = futures
        while not wait([gathering], _POLL_SECONDS).done:
            has_lost = not self._preferred <= {*self.await_workers()}
            if has_lost and self.client.run_on_scheduler(_has_stranded, self._mark):
                self.give_up()
                raise StrandedError
        self._awaited = []
        return gathering.result()

    def give_up(self) -> None:
        """Withdraw the tasks that were being waited for, which also ends their ``gather``."""
        futures, self._awaited = self._awaited, []
        if futures and self.client.status == "running":
            self.client.cancel(futures)

    async def _collect(self, futures: list[Held]) -> list[Any]:
        from distributed import Scheduler

        # A scheduler in this process would hold a second copy of what it passes on.
        is_here = isinstance(getattr(self.client.cluster, "scheduler", None), Scheduler)
        return await self.client.gather(futures, direct=is_here or None, asynchronous=True)

    def await_workers(self) -> dict[str, int]:
        """Return the threads of each worker, as soon as there is one."""
        told = False
        while not (threads := self.threads()):
            if Interrupts.pending():
                raise KeyboardInterrupt("Stopped while no worker was there to return its draws.")
            if not told:
                log.warning("The Dask cluster has no workers. Waiting for one; Ctrl-C gives up.")
                told = True
            time.sleep(_POLL_SECONDS)
        return threads

    def threads(self) -> dict[str, int]:
        """Return the threads of each worker."""
        self._check_open()
        return self.client.nthreads()

    def _check_open(self) -> None:
        if self.client.status in ("closing", "closed"):
            raise RuntimeError("The Dask client was closed, or lost its scheduler, during the run.")


class _Call:
    """Stops Dask from searching arguments for futures, and from rebuilding their named tuples."""

    def __init__(self, task: Callable[..., Any], args: list[Any], places: list[int]) -> None:
        self._task, self._args, self._places = task, args, places

    def run(self, *values: Any) -> Any:
        held = dict(zip(self._places, values, strict=True))
        return self._task(*(held.get(place, arg) for place, arg in enumerate(self._args)))


def _has_stranded(mark: str, dask_scheduler: Any) -> bool:
    """Find a task whose worker went while no other was there.

    It stays in the state ``no-worker``: the scheduler does not offer it to a newcomer, in spite of
    ``allow_other_workers``.
    """
    return bool(dask_scheduler.running) and any(
        mark in str(task.key)
        and task.worker_restrictions
        and task.worker_restrictions.isdisjoint(dask_scheduler.workers)
        for task in dask_scheduler.unrunnable
    )
