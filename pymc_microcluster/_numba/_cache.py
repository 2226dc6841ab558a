"""A Numba disk cache that can only save time: if it fails, the function is compiled again."""

import contextlib
import hashlib
import pickle
from pathlib import Path
from typing import Any

from numba.core import caching

#: A data file ends with this mark and a SHA-256, which ``pickle`` reads past.
_MARK, _DIGEST_BYTES = b"\nsha256:", 32


def cached(dispatcher: Any) -> Any:
    """Keep the machine code of a Numba function on disk, if there is a folder to write to."""
    # With NUMBA_DISABLE_JIT the "dispatcher" is the plain function.
    if hasattr(dispatcher, "py_func"):
        with contextlib.suppress(RuntimeError, OSError):
            dispatcher._cache = _ForgivingCache(dispatcher.py_func)
    return dispatcher


class _ForgivingCache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Numba's index and data files, with a digest that ties the data to its signature and source.

    Damaged machine code would crash the process. Numba also writes the index before the data, so a
    full disk or a second process can leave the index pointing at other code. Numba's compiler lock
    is held throughout, which makes it safe to keep the current entry in an attribute.
    """

    def save(self, key: Any, data: Any) -> None:
        self._entry = repr((key, self._source_stamp)).encode()
        super().save(key, data)

    def load(self, key: Any) -> Any:
        self._entry = repr((key, self._source_stamp)).encode()
        return super().load(key)

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # The next save replaces a damaged index.
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(content + _MARK + self._digest(content))

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        body, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
        # A file that Numba's own cache wrote has no mark.
        if body.endswith(_MARK) and digest != self._digest(body.removesuffix(_MARK)):
            return None
        return pickle.loads(stored)

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self._entry + content).digest()
