"""A disk cache that can only save time: if it fails, the function is compiled again.

Numba's own notices a change to the function's file only, and crashes on a damaged entry. Here an
entry is one file, named after its :func:`stamp`, that starts with a digest of its name and content.
"""

import contextlib
import hashlib
import pickle
import time
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from pymc_microcluster._numba._stamps import stamp
from pymc_microcluster._runtime._ahead import report_missing

_DIGEST_BYTES = 32
#: Entries that nobody has loaded for 30 days are deleted when their folder gets a new one.
_SECONDS_KEPT = 30 * 24 * 3600


def cached(dispatcher: Any) -> Any:
    """Keep the machine code of a Numba function on disk, if there is a folder to write to."""
    dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


class _Probing:
    """Tries a folder once, where Numba's ``TemporaryFile`` retries almost for ever on Windows."""

    def ensure_cache_path(self: Any) -> None:
        folder = Path(self.get_cache_path())
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / uuid.uuid4().hex
        probe.touch(exist_ok=False)
        probe.unlink()


class _Store(caching.CompileResultCacheImpl):
    _locator_classes = tuple(
        type(base.__name__, (_Probing, base), {})
        for base in caching.CompileResultCacheImpl._locator_classes
    )


class _Cache(caching.NullCache):
    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(Exception):  # Unpickling can raise anything.
            store, path = self._entry(sig, target_context.codegen())
            if not path.exists():
                report_missing(path)
            stored = path.read_bytes()
            content = stored[_DIGEST_BYTES:]
            if stored[:_DIGEST_BYTES] == _digest(path, content):
                with contextlib.suppress(OSError):
                    path.touch()
                result = store.rebuild(target_context, pickle.loads(content))
                # A class that cannot be imported comes back as another class.
                return result if tuple(result.signature.args) == tuple(sig) else None
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # There may be no folder, or no room in it.
            store, path = self._entry(sig, data.codegen)
            if store.check_cachable(data):
                content = serialize.dumps(store.reduce(data))
                partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}.nbc")
                try:
                    partial.write_bytes(_digest(path, content) + content)
                    partial.replace(path)
                finally:
                    partial.unlink(missing_ok=True)
                for other in path.parent.glob("*.nb[ci]"):
                    if other.stat().st_mtime < time.time() - _SECONDS_KEPT:
                        other.unlink()

    def _entry(self, sig: Any, codegen: Any) -> tuple[Any, Path]:
        store = _Store(self._function)
        machine = codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT)
        name = f"{self._function.__name__.strip('<>')}-{stamp(self._function, sig, machine)[:32]}"
        return store, Path(store.locator.get_cache_path(), f"{name}.nbc")


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
