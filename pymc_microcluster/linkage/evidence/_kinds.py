"""The one place that asks which kind of evidence is in use."""

from pymc_microcluster.linkage.evidence._base import Evidence
from pymc_microcluster.linkage.evidence.cells._evidence import CellEvidence
from pymc_microcluster.linkage.evidence.look_alikes._mixture import LookAlikeEvidence
from pymc_microcluster.linkage.evidence.text._words import TextEvidence
from pymc_microcluster.linkage.reading._roles import Roles

#: Checkpoints store these names.
_KINDS = {"cells": CellEvidence, "look-alikes": LookAlikeEvidence, "words": TextEvidence}


def evidence_kind(roles: Roles) -> type[Evidence]:
    """Return the class that weighs a table whose columns have these roles."""
    return _KINDS[roles.method]
