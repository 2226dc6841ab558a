"""The chains of ``cluster_documents`` in one process, from their starts to a trace."""

from __future__ import annotations

from typing import Any

import pymc as pm

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.steps._lsh_cost import hashing_is_cheaper
from pymc_microcluster.steps._lsh_metropolis import LSHMetropolis
from pymc_microcluster.steps._reseating_gibbs import ReseatingGibbs
from pymc_microcluster.steps._selection import readers
from pymc_microcluster.workflows._sampling import Sampling, sample_model
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._model import (
    PARAMETERS,
    SmoothingSlice,
    build_model,
    natural,
)
from pymc_microcluster.workflows.documents._start import TopicStarts


class _Scanning(ReseatingGibbs):
    """Skips the checks against the model's logp, which a model of this package does not need."""

    _reads_model = False


class _Hashing(LSHMetropolis):
    """Likewise."""

    _reads_model = False


def sample_topics(
    corpus: Corpus, starts: TopicStarts, count: int, sampling: Sampling
) -> tuple[pm.Model, Any]:
    """Build the model, and sample it from starts that have up to ``count`` topics."""
    prior = starts.prior
    model = build_model(corpus, prior)
    z, names = model["z"], [name for name in PARAMETERS if name in model.named_vars]
    with model, compiling(mode="FAST_COMPILE"):
        # Similar pairs guide splits and merges, which hardly matter once the count is given.
        options: dict[str, Any] = {"pairs": "uniform" if prior.price is None else None}
        if not prior.bounded and hashing_is_cheaper(readers(model, z), count):
            steps: list[Any] = [_Hashing([z], cores=sampling.cores, **options)]
        else:
            steps = [_Scanning([z], **options)]
        if names:
            parameters = [model[name] for name in names]
            steps.append(SmoothingSlice(parameters, counts=corpus.counts, k=prior.k))
    initvals = []
    for labels, free in zip(starts.labels, starts.free, strict=True):
        values = dict(zip(PARAMETERS, natural(free), strict=True))
        initvals.append({"z": labels, **{name: values[name] for name in names}})
    return model, sample_model(model, sampling, mode="FAST_COMPILE", step=steps, initvals=initvals)
