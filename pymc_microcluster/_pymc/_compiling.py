"""One thread at a time builds or compiles a PyTensor graph.

PyTensor's settings belong to the whole process, and PyTensor and PyMC change and restore them as
they work. Two threads that do so at once restore each other's values, and leave them changed.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytensor

_TURN = threading.RLock()


def _forget_other_threads() -> None:
    """A forked process has none of its parent's other threads, so it must not wait for them."""
    global _TURN
    _TURN = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextmanager
def compiling(**flags: Any) -> Iterator[None]:
    """Wait for this thread's turn, and set PyTensor's ``flags`` for it. It also decorates."""
    if flags.get("mode") == "FAST_COMPILE":
        # Even this mode gives inner graphs to the C compiler, which fails if the disk is full.
        flags["cxx"] = ""
    with _TURN, pytensor.config.change_flags(**flags):
        yield
