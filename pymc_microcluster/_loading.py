"""The classes of every workflow that a saved result may hold, and the function that loads one.

``workflows.storage`` describes the format. It lies below these classes, and learns of them here.
"""

import os
from typing import Any

from pymc_microcluster.decision._settled import SettledLabels
from pymc_microcluster.diagnostics._convergence import ConvergenceReport
from pymc_microcluster.linkage.result._result import DeduplicationResult
from pymc_microcluster.samplers.assignment._min_cost_flow import Envelope
from pymc_microcluster.samplers.rules._links import Links, Lists
from pymc_microcluster.samplers.rules._loads import Loads
from pymc_microcluster.samplers.rules._quotas import LevelQuotas
from pymc_microcluster.samplers.rules._ties import Ties
from pymc_microcluster.tables._columns import Reading
from pymc_microcluster.tables._values import Notation
from pymc_microcluster.workflows._result import ClusteringResult
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._prior import TopicPrior
from pymc_microcluster.workflows.documents._result import DocumentsResult
from pymc_microcluster.workflows.documents._vectors import Projection
from pymc_microcluster.workflows.groups._balancing import Balancing
from pymc_microcluster.workflows.groups._goals import Goals
from pymc_microcluster.workflows.groups._mixture import Mixture, MixtureParameters
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._result import GroupsResult
from pymc_microcluster.workflows.groups._rules import Rules
from pymc_microcluster.workflows.groups._table import Encoding, Roster
from pymc_microcluster.workflows.storage._results import RECORDS, read_result
from pymc_microcluster.workflows.storage._values import (
    Record,
)
from pymc_microcluster.workflows.survey._data import Survey
from pymc_microcluster.workflows.survey._sort_survey import SurveyResult

__all__ = ["load"]

# Every class of this package that a result may hold, by its name in the file.
RECORDS |= {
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
    "groups goals": Record(Goals),
    "quotas": Record(LevelQuotas),
    "ties": Record(Ties),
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
    return read_result(path)
