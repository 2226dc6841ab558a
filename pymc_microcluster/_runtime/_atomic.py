"""Writing a file so that a crash leaves the old one or the new one, and never a part of either."""

import contextlib
import errno
import itertools
import os
import re
import secrets
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from pymc_microcluster._runtime._interrupts import Interrupts

_PARTIAL = ".microcluster-partial"
#: A partial file's name starts with at most this much of the real one, to stay within 255 bytes.
_STEM = 50


class SavedElsewhereWarning(UserWarning):
    """Says that a file could not be replaced, and that ``path`` was written instead."""

    def __init__(self, wanted: Path, path: Path) -> None:
        super().__init__(wanted, path)
        self.wanted, self.path = wanted, path

    def __str__(self) -> str:
        return (
            f"{self.wanted} cannot be replaced, perhaps because it is open in another program. "
            f"The new file is {self.path}."
        )


def check_path(name: str, path: Any) -> Path:
    """Return the file that ``path`` names, after ``~`` and symbolic links."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be the path of a file, but it is {path!r}.")
    # Replacing a symbolic link would leave the file that it points to behind.
    return Path(path).expanduser().resolve()


def check_writable(path: Path, subject: str) -> None:
    """Refuse a path that :func:`replacing` would fail on; the error starts with ``subject``."""
    if path.is_dir():
        raise ValueError(f"{subject} is a folder. Name a file inside it.")
    try:
        _check_replaceable(path)
        # On Windows, tempfile retries almost for ever in a folder that denies writing.
        (probe := _partial_name(path)).touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"{subject} cannot be written: {error.strerror}.") from None


@contextlib.contextmanager
def replacing(path: Path, *, or_beside: bool = True) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of ``path`` if the block ends without an error.

    The partial file is removed after an error, Ctrl-C or SIGTERM. One that SIGKILL or a power cut
    has left is removed by the next write to the same path. With ``or_beside``, a file that another
    program has locked is left alone, and the new one gets a numbered name and a warning.
    """
    path = check_path("path", path)
    _check_replaceable(path)
    _remove_abandoned(path)
    partial = _partial_name(path)
    with Interrupts():
        try:
            with partial.open("xb") as file:
                _lock(file)
                with contextlib.suppress(OSError):
                    shutil.copymode(path, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":  # An open file cannot be renamed there.
                    file.close()
                written = _rename(partial, path, or_beside)
        except OSError as error:
            reason = f"Cannot write the file ({error.strerror or error})"
            raise OSError(error.errno or errno.EIO, reason, str(path)) from error
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
    if written != path:
        warnings.warn(SavedElsewhereWarning(path, written), stacklevel=3)


def free_name(path: Path) -> Path:
    """Return ``path`` if there is no such file, and otherwise the first free numbered name."""
    numbered = (path.with_stem(f"{path.stem}_{number}") for number in itertools.count(2))
    return next(x for x in itertools.chain([path], numbered) if not x.expanduser().exists())


def _partial_name(path: Path) -> Path:
    return path.with_name(f"{path.name[:_STEM]}.{secrets.token_hex(4)}{_PARTIAL}")


def _rename(partial: Path, path: Path, or_beside: bool) -> Path:
    try:
        os.replace(partial, path)
    except PermissionError:
        if not (or_beside and path.exists()):
            raise
        os.replace(partial, path := free_name(path))
    return path


def _check_replaceable(path: Path) -> None:
    """Renaming would get past a file's write protection, and would replace a device or a pipe."""
    if not path.exists():
        return
    if not path.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file", str(path))
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def _remove_abandoned(path: Path) -> None:
    pattern = re.compile(re.escape(path.name[:_STEM]) + r"\.[0-9a-f]{8}" + re.escape(_PARTIAL))
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            with contextlib.suppress(OSError):
                with path.with_name(name).open("r+b") as file:
                    abandoned = _lock(file)
                if abandoned:
                    path.with_name(name).unlink()


def _lock(file: BinaryIO) -> bool:
    """Mark a file as being written until it is closed; return False if another writer has done so.

    Windows needs no mark, because it refuses to remove an open file.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some network file systems have no locks at all.
            return not isinstance(error, BlockingIOError)
    return True
