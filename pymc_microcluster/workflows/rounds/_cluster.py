"""The workers of a ``dask.distributed`` client, as a site that holds values and runs tasks.

Every held value is the result of a task. None is scattered, so Dask can rebuild what a lost worker
held.
"""

import asyncio
import contextlib
import itertools
import multiprocessing
import os
import signal
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from typing import Any

from pymc_microcluster._runtime._interrupts import Interrupts, on_main_thread
from pymc_microcluster.steps._base import log
from pymc_microcluster.workflows.rounds._parcels import Parcel, opened
from pymc_microcluster.workflows.rounds._sites import Held, Site

_POLL_SECONDS = 0.5


def is_dask_frame(value: Any) -> bool:
    """Recognise a Dask DataFrame or Series."""
    return type(value).__module__.startswith("dask") and hasattr(value, "divisions")


def in_memory(value: Any, client: Any) -> Any:
    """Compute a Dask collection, or the Dask Series in a list, and leave the rest alone."""
    if isinstance(value, list | tuple) and any(map(is_dask_frame, value)):
        return [in_memory(each, client) for each in value]
    if not hasattr(value, "__dask_graph__") or value.__dask_graph__() is None:
        return value
    return value.compute() if client is None else client.compute(value).result()


def check_client(client: Any) -> None:
    """Refuse what is not a running, blocking client that has a worker or may get one."""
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
    if not client.nthreads() and not _may_grow(client.cluster):
        raise ValueError("client has no workers. Start some, and call client.wait_for_workers().")


def _may_grow(cluster: Any) -> bool:
    """Whether a cluster adapts or expects workers. A client of an address has none to ask."""
    return cluster is None or bool(getattr(cluster, "_adaptive", None) or cluster.plan)


class StrandedError(RuntimeError):
    """A task waits for a worker that has gone, and the scheduler will offer it to no other."""


class Cluster(Site):
    """A held value is the future of a :class:`Parcel`."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._awaited: list[Held] = []
        self._preferred: set[str] = set()
        self._demand: Held = None
        self._turns = itertools.count()
        #: This is in the key of each of its tasks.
        self._mark = uuid.uuid4().hex[:12]

    def submit(self, task: Callable[..., Any], *args: Any, worker: str | None = None) -> Held:
        """Start ``task(*args)``, on ``worker`` if it is named and still there."""
        import dask
        from distributed import Future

        name = getattr(getattr(task, "func", task), "__name__", "task").strip("_")
        key = f"microcluster_{name}-{self._mark}{uuid.uuid4().hex[len(self._mark) :]}"
        # With such a key a task is a group of its own. The scheduler would spread a larger group
        # over all workers, and copy its input to each.
        options: dict[str, Any] = {"key": (key, 0)}
        if worker is not None:
            self._preferred.add(worker)
            options = {"key": key, "workers": [worker], "allow_other_workers": True}
        # A worker would otherwise begin with its newest task, while others wait for an older one.
        options["priority"] = -next(self._turns)
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self.client.submit(_run, *_wrap(task, args, Future), **options)

    def map_partitions(
        self, task: Callable[..., Any], calls: Iterable[Sequence[Any]]
    ) -> list[Held]:
        from dask.delayed import Delayed, delayed

        # Another client's run on the same partitions must not share these tasks.
        run = delayed(_run, pure=False)
        return self.client.compute([run(*_wrap(task, args, Delayed)) for args in calls])

    def homes(self, held: Sequence[Held]) -> list[str | None]:
        holders = self.client.who_has(held)
        return [next(iter(holders.get(future.key, ())), None) for future in held]

    def deal(self, count: int) -> list[str | None]:
        workers = sorted(self.await_workers())
        return [workers[turn % len(workers)] for turn in range(count)]

    def persevere(self, action: Callable[[], Any]) -> Any:
        while True:
            with contextlib.suppress(StrandedError):
                return action()

    @contextlib.contextmanager
    def shielded(self) -> Iterator[None]:
        self.shield_workers()
        try:
            yield
        finally:
            self.leave()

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
                # Under a new mark, what is left of those tasks is not taken for a new stall.
                self._mark = uuid.uuid4().hex[:12]
                raise StrandedError
        self._awaited = []
        return [opened(result) for result in gathering.result()]

    def give_up(self) -> None:
        """Withdraw the tasks that were being waited for, which also ends their ``gather``."""
        futures, self._awaited = self._awaited, []
        if futures and self.client.status == "running":
            self.client.cancel(futures)

    def shield_workers(self) -> None:
        """Keep the present workers of a local cluster alive through Ctrl-C, until ``leave``."""
        self._ignore([signal.SIGINT, *Interrupts.handled()])

    def leave(self) -> None:
        """End a run."""
        self.give_up()
        self._ignore([])

    def _ignore(self, signals: Sequence[int]) -> None:
        # A worker that has gone needs no protection, and must not cost the run its result.
        with contextlib.suppress(OSError, RuntimeError):
            if self.client.status == "running":
                self.client.run(_ignore_signals, os.getpid(), signals, on_error="ignore")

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
                # An adaptive cluster starts a worker only for a task that waits.
                told, self._demand = True, self.submit(int)
            time.sleep(_POLL_SECONDS)
        return threads

    def threads(self) -> dict[str, int]:
        """Return the threads of each worker."""
        self._check_open()
        return self.client.nthreads()

    def _check_open(self) -> None:
        if self.client.status in ("closing", "closed"):
            raise RuntimeError("The Dask client was closed, or lost its scheduler, during the run.")


def _wrap(task: Callable[..., Any], args: Sequence[Any], held: type) -> tuple[Any, ...]:
    """Return the arguments of :func:`_run`, of which Dask sees only those of the type ``held``."""
    places = [place for place, arg in enumerate(args) if isinstance(arg, held)]
    plain = [None if isinstance(arg, held) else arg for arg in args]
    return Parcel((task, plain, places)), *(args[place] for place in places)


def _run(call: Parcel, *held: Any) -> Parcel:
    task, args, places = call.value
    values = dict(enumerate(args)) | dict(zip(places, map(opened, held), strict=True))
    return Parcel(task(*values.values()))


def _ignore_signals(client_pid: int, signals: Sequence[int], dask_worker: Any) -> None:
    """Ignore just these signals, in a worker of a local cluster.

    A terminal or a batch scheduler signals all of a job's processes, which would end the workers
    before the client has fetched their draws.
    """
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == client_pid and on_main_thread():
        for number, handler in vars(dask_worker).pop("_microcluster_handlers", {}).items():
            signal.signal(number, handler)
        dask_worker._microcluster_handlers = {
            x: signal.signal(x, signal.SIG_IGN) for x in {*signals}
        }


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
