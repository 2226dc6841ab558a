"""The file that holds a checkpoint or a saved result: a NumPy ``.npz`` archive without pickles.

Its entry ``header`` is JSON, with the ``format``'s name and its ``version``. The entry ``digest``
is the SHA-256 of all the others, so that no damaged array reaches a compiled kernel.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_microcluster._runtime._atomic import replacing
from pymc_microcluster._runtime._memory import available_bytes, format_bytes

Arrays = dict[str, np.ndarray]
#: What Python needs for a short text or list in the header, beside its characters.
_BYTES_PER_VALUE = 60


class ArchiveFormat(NamedTuple):
    """A kind of file, and the latest version of it. Its ``noun`` and ``advice`` go into errors.

    ``or_beside`` lets it take another name if the old file is locked, as in :func:`replacing`.
    """

    noun: str
    version: int
    compressed: bool
    advice: str = ""
    or_beside: bool = False

    @property
    def name(self) -> str:
        """What the header calls the format."""
        return f"pymc-microcluster {self.noun}"

    def write(self, path: Path, header: dict[str, Any], arrays: Arrays) -> None:
        """Replace the file in one step."""
        text = json.dumps({"format": self.name, "version": self.version, **header})
        entries = {"header": _as_array(text), **arrays}
        entries["digest"] = _as_array(_digest(entries))
        method = zipfile.ZIP_DEFLATED if self.compressed else zipfile.ZIP_STORED
        with (
            replacing(path, or_beside=self.or_beside) as file,
            zipfile.ZipFile(file, "w", method, compresslevel=1) as archive,
        ):
            for name, array in entries.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)

    def read(self, path: Path, subject: str) -> tuple[dict[str, Any], Arrays]:
        """Return the header and the arrays, or raise an error that starts with ``subject``."""
        damaged = ValueError(f"{subject} is damaged, or is not a {self.noun}.{self.advice}")
        with path.open("rb") as file:
            with _refusing(damaged):
                archive = zipfile.ZipFile(file)
                size = sum(entry.file_size for entry in archive.infolist())
                size += 2 * archive.getinfo("header.npy").file_size
            _check_room(subject, size)
            with _refusing(damaged):
                arrays = {"header": _read_entry(archive, "header.npy")}
                text = arrays["header"].tobytes()
            _check_room(subject, size + _BYTES_PER_VALUE * sum(map(text.count, b",[{")))
            with _refusing(damaged):
                header = json.loads(text)
                kind, version = str(header["format"]), int(header["version"])
            self._check(subject, kind, version)
            with _refusing(damaged):
                for name in set(archive.namelist()) - {"header.npy"}:
                    arrays[name.removesuffix(".npy")] = _read_entry(archive, name)
                stored = arrays.pop("digest").tobytes()
        if stored != _digest(arrays).encode():
            raise damaged
        # The archive's own order, which a checkpoint's variables keep.
        names = (name.removesuffix(".npy") for name in archive.namelist())
        return header, {name: arrays[name] for name in names if name not in ("header", "digest")}

    def _check(self, subject: str, kind: str, version: int) -> None:
        if kind != self.name:
            raise ValueError(f"{subject} is a {kind:.60}, and not a {self.noun}.{self.advice}")
        if version > self.version:
            raise ValueError(
                f"{subject} has format version {version}, but this release reads up to "
                f"{self.version}. Upgrade pymc-microcluster."
            )


def _check_room(subject: str, size: int) -> None:
    if size > (free := available_bytes()):
        needed, room = format_bytes(size), format_bytes(free)
        raise MemoryError(f"{subject} needs {needed} of memory, but {room} are free.")


@contextlib.contextmanager
def _refusing(damaged: ValueError) -> Iterator[None]:
    """A wrong byte can upset the readers of zip, NumPy or JSON in any way at all."""
    try:
        yield
    except Exception as error:
        raise damaged from error


def _read_entry(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as entry:
        return np.lib.format.read_array(entry, allow_pickle=False)


def _as_array(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), np.uint8)


def _digest(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
