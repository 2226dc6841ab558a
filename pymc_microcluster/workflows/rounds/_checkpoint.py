"""A run saved to one file, from which it goes on as if it had never stopped."""

import abc
import os
from typing import Any, ClassVar

from pymc_microcluster._runtime._atomic import check_path, check_writable
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.storage._archive import ArchiveFormat, Arrays


def checkpoint_format(noun: str, version: int) -> ArchiveFormat:
    """Return the format of one workflow's checkpoints."""
    advice = " It has been left as it is; move it away or give another path to start afresh."
    return ArchiveFormat(noun, version, compressed=False, advice=advice)


class CheckpointFile(abc.ABC):
    """The file at ``path``, which is only ever replaced by a later state of the same run.

    Attributes
    ----------
    settings
        What defines the run, as far as it has been agreed on or read from the file.
    saved
        The snapshot that the file held at first, or None if there was no file.
    """

    format: ClassVar[ArchiveFormat]
    #: Words for the settings that are digests, which mean nothing to the reader of an error.
    digests: ClassVar[dict[str, str]]

    def __init__(self, path: Any) -> None:
        self.path = check_path("checkpoint", path)
        self._name = f"The checkpoint '{os.fspath(path)}'"
        self.settings: dict[str, Any] = {}
        self.saved: Any = None
        if self.path.is_file():
            header, arrays = self.format.read(self.path, self._name)
            self.settings, self.saved = header["settings"], self.unpack(header, arrays)
            # A run keeps the format in which it began, though it is written in today's.
            self.settings.setdefault("began_in", header["version"])
        else:
            check_writable(self.path, self._name)

    @abc.abstractmethod
    def pack(self, snapshot: Any) -> tuple[dict[str, Any], Arrays]:
        """Return a snapshot as entries of the header, and as arrays."""

    @abc.abstractmethod
    def unpack(self, header: dict[str, Any], arrays: Arrays) -> Any:
        """Undo :meth:`pack`. The header also holds the ``settings``."""

    def agree(self, **settings: Any) -> None:
        """Note more of the run's settings, and refuse a file that was made with others."""
        for name, value in settings.items():
            if (stored := self.settings.setdefault(name, value)) != value:
                other = self.digests.get(name, f"{name}={stored!r}, not {value!r}")
                raise ValueError(
                    f"{self._name} was made with {other}. Repeat the call that made it, or give "
                    "another path to start afresh."
                )

    def write(self, snapshot: Any) -> None:
        """Replace the file in one step, so that a crash leaves the old one or the new one."""
        header, arrays = self.pack(snapshot)
        try:
            self.format.write(self.path, {"settings": self.settings, **header}, arrays)
        except OSError as error:
            warn(f"Could not write the checkpoint '{self.path}': {error}. The run goes on.")
