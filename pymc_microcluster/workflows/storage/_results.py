"""Saving and loading the result of any workflow.

The header's ``result`` is the result in the JSON of ``_values``. The names of the codecs, the
names in ``RECORDS`` and the fields of those classes make up the format, and are in users' files
for good. A class may move or be renamed. A new field needs a default and a new ``version``; any
other change of fields also needs a migration.
"""

import os
from typing import Any

import pymc as pm

from pymc_microcluster._pymc._compat import join_trace, split_trace, trace_type
from pymc_microcluster._runtime._atomic import check_path, check_writable
from pymc_microcluster._version import __version__
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.storage._archive import ArchiveFormat
from pymc_microcluster.workflows.storage._pandas import pandas_codecs
from pymc_microcluster.workflows.storage._values import (
    Codec,
    Decoder,
    Encoder,
    Record,
    python_codecs,
)

SAVED_RESULT = ArchiveFormat("saved result", version=3, compressed=True, or_beside=True)

#: The classes that a result may hold, by their names in the file. ``_loading`` lists them.
RECORDS: dict[str, Record] = {}


def save(result: Any, path: Any) -> None:
    """Do what :meth:`ClusteringResult.save` describes."""
    target = check_path("path", path)
    check_writable(target, f"The path '{os.fspath(path)}'")
    encode = Encoder(codecs(), RECORDS)
    made_by = {"pymc-microcluster": __version__, "pymc": pm.__version__}
    SAVED_RESULT.write(target, {"made_by": made_by, "result": encode(result)}, encode.arrays)
    if encode.foreign:
        warn(
            f"Values of type {', '.join(sorted(encode.foreign))} were saved as text, because the "
            "file holds no Python objects."
        )


def read_result(path: Any) -> Any:
    """Do what :func:`load` describes."""
    source, subject = check_path("path", path), f"The file '{os.fspath(path)}'"
    if source.is_dir():
        raise ValueError(f"The path '{os.fspath(path)}' is a folder. Name a file inside it.")
    header, arrays = SAVED_RESULT.read(source, subject)
    try:
        return Decoder(codecs(), RECORDS, arrays)(header["result"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{subject} holds something that this installation cannot read ({error!r:.200}). "
            f"It was made by {header.get('made_by')!s:.200}."
        ) from error


def codecs() -> dict[str, Codec]:
    """Return the codecs of everything else that a result may hold."""
    trace = Codec(trace_type(), lambda idata: [split_trace(idata)], join_trace)
    return {"trace": trace, **pandas_codecs(), **python_codecs()}
