"""Bringing a large trace from a cluster without holding its draws in memory."""

import contextlib
import io
import pickle
import tempfile
from typing import Any

import numpy as np

from pymc_microcluster.decision._settled import settled_labels
from pymc_microcluster.workflows.rounds._sites import HERE, Held, Site

#: So many labels travel at a time, and a trace that has no more stays in memory.
_PIECE = 4_000_000


def fetch_trace(site: Site, trace: Held) -> Any:
    """Fetch a trace. Many compact draws go to a temporary file, which lasts as long as they do."""
    if site is not HERE and (outline := site.run(_outline, trace, _PIECE)):
        # Without room on disk, the draws can still come to memory.
        with contextlib.suppress(OSError), tempfile.TemporaryFile() as file:
            pickled, shape, dtype = outline
            for start in range(0, int(np.prod(shape)), _PIECE):
                file.write(site.run(_piece, trace, start, start + _PIECE))
            file.flush()
            return _Reader(pickled, np.asarray(np.memmap(file, dtype, "c", shape=shape))).load()
    return site.fetch([trace])[0]


def _draws(idata: Any) -> np.ndarray:
    settled = settled_labels(idata.posterior["z"])
    return np.empty(0) if settled is None else settled.draws


def _outline(idata: Any, most: int) -> tuple[bytes, tuple[int, ...], np.dtype] | None:
    """Pickle all of a trace but its draws, and describe those, if there are more than ``most``."""
    draws, buffer = _draws(idata), io.BytesIO()
    if draws.size <= most:
        return None
    _Writer(buffer, draws).dump(idata)
    return buffer.getvalue(), draws.shape, draws.dtype


def _piece(idata: Any, start: int, stop: int) -> bytes:
    return _draws(idata).reshape(-1)[start:stop].tobytes()


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, draws: np.ndarray) -> None:
        super().__init__(file)
        self._draws = draws

    def persistent_id(self, value: Any) -> str | None:
        return "draws" if value is self._draws else None


class _Reader(pickle.Unpickler):
    def __init__(self, pickled: bytes, draws: np.ndarray) -> None:
        super().__init__(io.BytesIO(pickled))
        self._draws = draws

    def persistent_load(self, name: Any) -> np.ndarray:
        return self._draws
