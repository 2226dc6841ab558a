"""When chains may run in processes of their own, and what keeps those from hanging."""

import functools
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pymc_microcluster._numba._jit import compiler_lock
from pymc_microcluster._runtime._interrupts import on_main_thread

#: Its ``parent`` is this process's id, while the thread is within :func:`careful_forks`.
_FORKING = threading.local()


def may_start_processes() -> bool:
    """A pool's worker may have no children, and a fork from a thread can inherit a held lock."""
    return on_main_thread() and not multiprocessing.current_process().daemon


@contextmanager
def careful_forks() -> Iterator[None]:
    """Keep the processes that this thread forks from waiting for ever.

    One would wait for Numba's lock, if another thread was compiling at the moment of the fork. It
    would also wait for its parent's next message, if the parent was killed.
    """
    _register_hooks()
    _FORKING.parent = os.getpid()
    try:
        yield
    finally:
        _FORKING.parent = None


@functools.cache
def _register_hooks() -> None:
    def if_careful(action: Callable[[], None]) -> Callable[[], None]:
        return lambda: action() if getattr(_FORKING, "parent", None) else None

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=if_careful(compiler_lock.acquire),
            after_in_parent=if_careful(compiler_lock.release),
            after_in_child=if_careful(_begin_child),
        )


def _begin_child() -> None:
    compiler_lock.release()
    parent, _FORKING.parent = _FORKING.parent, None
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
