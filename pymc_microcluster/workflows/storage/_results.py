"""Saving and loading the result of any workflow.

The header's ``result`` is the result in the JSON of ``_values``. The names of the codecs, the
names in ``RECORDS`` and the fields of those classes make up the format, and are in users' files
for good. A class may move or be renamed. A new field needs a default and a new ``version``; any
other change of fields also needs a migration.
"""

import os
from typing import Any

import pymc as pm

import pymc_microcluster
from pymc_microcluster._pymc._compat import join_trace, split_trace, trace_type
from pymc_microcluster._runtime._atomic import check_path, check_writable
from pymc_microcluster.decision._settled import SettledLabels
from pymc_microcluster.diagnostics._convergence import ConvergenceReport
from pymc_microcluster.linkage.result._result import DeduplicationResult
from pymc_microcluster.samplers.assignment._min_cost_flow import Envelope
from pymc_microcluster.samplers.rules._links import Links, Lists
from pymc_microcluster.samplers.rules._loads import Loads
from pymc_microcluster.tables._columns import Reading
from pymc_microcluster.tables._values import Notation
from pymc_microcluster.workflows._result import ClusteringResult
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._prior import TopicPrior
from pymc_microcluster.workflows.documents._result import DocumentsResult
from pymc_microcluster.workflows.documents._vectors import Projection
from pymc_microcluster.workflows.groups._balancing import Balancing
from pymc_microcluster.workflows.groups._mixture import Mixture, MixtureParameters
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._result import GroupsResult
from pymc_microcluster.workflows.groups._rules import Rules
from pymc_microcluster.workflows.groups._table import Encoding, Roster
from pymc_microcluster.workflows.storage._archive import ArchiveFormat
from pymc_microcluster.workflows.storage._pandas import pandas_codecs
from pymc_microcluster.workflows.storage._values import (
    Codec,
    Decoder,
    Encoder,
    Record,
    python_codecs,
)
from pymc_microcluster.workflows.survey._data import Survey
from pymc_microcluster.workflows.survey._sort_survey import SurveyResult

__all__ = ["load"]

SAVED_RESULT = ArchiveFormat("saved result", version=1, compressed=True)

#: Every class of this package that a result may hold, by its name in the file.
RECORDS = {
    "clustering": Record(ClusteringResult, skipped=("model",)),
    "convergence": Record(ConvergenceReport),
    "column reading": Record(Reading),
    "column notation": Record(Notation),
    # form_groups
    "groups": Record(GroupsResult, skipped=("model",)),
    "groups problem": Record(GroupsProblem),
    "groups roster": Record(Roster),
    "groups encoding": Record(Encoding),
    "groups mixture": Record(Mixture),
    "groups parameters": Record(MixtureParameters),
    "groups rules": Record(Rules),
    "groups balancing": Record(Balancing),
    "links": Record(Links),
    "lists of links": Record(Lists),
    "loads": Record(Loads),
    "size envelope": Record(Envelope),
    # deduplicate
    "settled_labels": Record(SettledLabels),
    "deduplication": Record(DeduplicationResult, skipped=("model",)),
    # cluster_documents
    "documents": Record(DocumentsResult, skipped=("model", "_embed")),
    "documents corpus": Record(Corpus),
    "documents prior": Record(TopicPrior),
    "documents projection": Record(Projection),
    # sort_survey
    "survey": Record(SurveyResult, skipped=("model",)),
    "survey answers": Record(Survey),
}


def save(result: ClusteringResult, path: Any) -> None:
    """Do what :meth:`ClusteringResult.save` describes."""
    target = check_path("path", path)
    check_writable(target, f"The path '{os.fspath(path)}'")
    encode = Encoder(codecs(), RECORDS)
    made_by = {"pymc-microcluster": pymc_microcluster.__version__, "pymc": pm.__version__}
    SAVED_RESULT.write(target, {"made_by": made_by, "result": encode(result)}, encode.arrays)
    if encode.foreign:
        warn(
            f"Values of type {', '.join(sorted(encode.foreign))} were saved as text, because the "
            "file holds no Python objects."
        )


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that :meth:`ClusteringResult.save` wrote.

    The file may come from another machine, an earlier release or the other major version of PyMC.
    It holds no pickles, so loading it runs none of its author's code.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    GroupsResult, DeduplicationResult, DocumentsResult or SurveyResult
        With the attributes and methods of the result that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved result, or comes from a later release.

    Examples
    --------
    .. code-block:: python

        pmc.form_groups(people, 4).save("teams.npz")
        pmc.load("teams.npz").assign(newcomers)
    """
    source, subject = check_path("path", path), f"The file '{os.fspath(path)}'"
    if source.is_dir():
        raise ValueError(f"The path '{os.fspath(path)}' is a folder. Name a file inside it.")
    header, arrays = SAVED_RESULT.read(source, subject)
    try:
        return Decoder(codecs(), RECORDS, arrays)(header["result"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{subject} holds something that this installation cannot read ({error!r}). It was "
            f"made by {header.get('made_by')}."
        ) from error


def codecs() -> dict[str, Codec]:
    """Return the codecs of everything else that a result may hold."""
    trace = Codec(trace_type(), lambda idata: [split_trace(idata)], join_trace)
    return {"trace": trace, **pandas_codecs(), **python_codecs()}
