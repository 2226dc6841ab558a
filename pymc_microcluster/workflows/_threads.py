"""Advancing several chains on threads, for as long as that is faster than taking them in turn.

Kernels release the interpreter lock, so threads do what processes would. They share the data, and
they need no ``__main__`` guard in the caller's script. But short draws spend their time in Python,
where threads only hinder each other, so both ways are timed as the chains run.
"""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

#: Each way is tried for the first of these seconds, and the faster is then kept for the second.
_TRIAL, _KEPT = 0.025, 0.5
#: Draws so long that a trial sees fewer than this cannot be timed, and are spent in kernels.
_FEWEST_TIMED = 4


class ChainThreads:
    """Takes ``length`` turns of the iterator ``begin(chain)`` for each chain.

    Attributes
    ----------
    done
        The turns that each chain has finished.
    """

    def __init__(self, begin: Callable[[int], Iterator[None]], chains: int, length: int) -> None:
        self.done = [0] * chains
        self._begin, self._length = begin, length
        self._in_turn, self._stopped, self._held = True, False, False
        self._news = threading.Condition()

    def run(self, threads: int) -> None:
        """Run the chains. An error or an interrupt ends them all, after their current draws."""
        chains = range(len(self.done))
        if threads == 1:
            for chain in chains:
                self._advance(chain)
            return
        # No chain draws until all threads have started, which an interrupt would leave half done.
        pool, self._held = ThreadPoolExecutor(threads, "chain"), True
        futures: list[Future[None]] = []
        try:
            futures += (pool.submit(self._advance, chain) for chain in chains)
            while not all(future.done() for future in futures):
                alone, together = (self._pace(futures, way, _TRIAL) for way in (True, False))
                self._pace(futures, alone >= max(together, _FEWEST_TIMED / _TRIAL), _KEPT)
        finally:
            self.stop()
            pool.shutdown(wait=False)
            # On Windows, Ctrl-C does not end a wait that has no timeout.
            while wait(futures, _KEPT).not_done:
                pass
        for future in futures:
            future.result()

    def stop(self) -> None:
        """Let no chain begin another draw."""
        self._stopped = True
        self._announce()

    def _pace(self, futures: list[Future[None]], in_turn: bool, seconds: float) -> float:
        """Let the chains run in one way for a while, and return their draws a second."""
        self._in_turn, self._held = in_turn, False
        self._announce()
        before, start = sum(self.done), time.perf_counter()
        wait(futures, seconds)
        return (sum(self.done) - before) / max(time.perf_counter() - start, seconds)

    def _advance(self, chain: int) -> None:
        def may_go_on() -> bool:
            earlier = (count == self._length for count in self.done[:chain])
            return self._stopped or (not self._held and (not self._in_turn or all(earlier)))

        try:
            turns = self._begin(chain)
            while self.done[chain] < self._length:
                with self._news:
                    self._news.wait_for(may_go_on)
                if self._stopped:
                    return
                next(turns)
                self.done[chain] += 1
        except BaseException:
            self._stopped = True
            raise
        finally:
            self._announce()

    def _announce(self) -> None:
        with self._news:
            self._news.notify_all()


_BLAS_LOCK, _BLAS_LIMIT = threading.Lock(), ExitStack()
_BLAS_USERS: list[None] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep matrix products from starting threads of their own, which would crowd out the chains.

    The limit belongs to the whole process, so the last of several overlapping callers lifts it.
    """
    with _BLAS_LOCK:
        if not _BLAS_USERS:
            _BLAS_LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _BLAS_USERS.append(None)
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _BLAS_USERS.pop()
            if not _BLAS_USERS:
                _BLAS_LIMIT.close()


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController()
