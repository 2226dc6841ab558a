"""Compiling on spare cores the kernels that a workflow will need later.

Numba compiles one function at a time in a process. So when a kernel is missing from the disk
cache, helper processes start to run *rehearsals*: tiny calls that use the same kernels as the
workflow's later stages. They only fill the cache, and if they fail, nothing is lost but time.
"""

import contextlib
import functools
import importlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from pymc_microcluster._runtime._checks import check_cores
from pymc_microcluster._runtime._memory import available_bytes

Function = TypeVar("Function", bound=Callable[..., Any])

#: A helper imports neither the caller's script nor the package's ``__init__``, which needs PyMC.
_PROGRAM = """
import sys
sys.path[:], folders, rehearsals = {!a}
sys.modules["pymc_microcluster"] = package = type(sys)("pymc_microcluster")
package.__path__ = folders
from pymc_microcluster._runtime._ahead import rehearse
rehearse(rehearsals)
"""
#: A helper takes about half of this.
_BYTES_FOR_A_HELPER = 800 * 10**6
_LONGEST_WAIT = 120.0
#: The first of these is told of each entry that the cache lacks.
_LISTENERS: list[Callable[[Path], None]] = []


def compiles_ahead(*rehearsals: Callable[[], None]) -> Callable[[Function], Function]:
    """Decorate a function that takes ``cores``, with rehearsals in the order of its needs."""
    names = [(rehearsal.__module__, rehearsal.__name__) for rehearsal in rehearsals]

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def helped(*args: Any, **kwargs: Any) -> Any:
            with contextlib.closing(_Helpers(names, check_cores(kwargs.get("cores")))):
                return function(*args, **kwargs)

        return cast(Function, helped)

    return decorate


def report_missing(entry: Path) -> None:
    """Start the helpers, if there are any, and wait for one that is compiling this entry."""
    for listener in _LISTENERS[:1]:
        listener(entry)


class _Helpers:
    def __init__(self, rehearsals: Sequence[tuple[str, str]], cores: int) -> None:
        self._rehearsals, self._cores, self._pid = rehearsals, cores, os.getpid()
        self._begun: dict[str, subprocess.Popen[str]] = {}
        self._processes, self._lock = contextlib.ExitStack(), threading.Lock()
        _LISTENERS.append(self)

    def __call__(self, entry: Path) -> None:
        if os.getpid() != self._pid:
            return
        with self._lock:
            count = min(self._cores - 1, len(self._rehearsals))
            self._cores = 0
            # A frozen or embedded Python names another program as its executable.
            is_python = Path(sys.executable or "").name.lower().startswith("python")
            if count > 0 and is_python and not getattr(sys, "frozen", False):
                count = min(count, available_bytes() // _BYTES_FOR_A_HELPER)
                for number in range(count):
                    self._start(self._rehearsals[number::count])
        helper, deadline = self._begun.get(entry.name), time.monotonic() + _LONGEST_WAIT
        while helper and helper.poll() is None and not entry.exists():
            if time.monotonic() > deadline:
                helper.kill()
            time.sleep(0.02)

    def close(self) -> None:
        _LISTENERS.remove(self)
        with self._lock:
            self._cores = 0
            self._processes.close()

    def _start(self, rehearsals: Sequence[tuple[str, str]]) -> None:
        settings = [*map(str, sys.path)], [str(Path(__file__).parents[1])], rehearsals
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM.format(settings)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=os.environ | {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR)},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )

        def follow() -> None:
            for line in helper.stdout or ():
                self._begun[line.strip()] = helper

        self._processes.enter_context(helper)
        reader = threading.Thread(target=follow, daemon=True)
        reader.start()
        self._processes.callback(reader.join)
        self._processes.callback(helper.kill)


def rehearse(rehearsals: Sequence[tuple[str, str]]) -> None:
    """Be a helper, which names each entry that it begins, and ends when its parent does."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    # On Windows a waiting read can block the loading of libraries, so a failed print ends it there.
    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()
    _LISTENERS.append(lambda entry: print(entry.name, flush=True))
    for module, name in rehearsals:
        getattr(importlib.import_module(module), name)()
