"""The chains of ``cluster_documents`` in one process, from their starts to a trace."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.samplers.partition._chain import Chain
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
from pymc_microcluster.workflows.documents._scores import in_blocks, log_bayes_factors
from pymc_microcluster.workflows.documents._shortlists import (
    FEW_PLACEMENTS,
    make_shortlists,
    reseat_listed,
)
from pymc_microcluster.workflows.documents._start import TopicStarts

#: A topic is listed for a document if it fits within so many nats of the best one.
_LIKELY = 10.0


class _Trusting:
    """Skips the model's logp, since a model of this package needs no checks against it."""

    _reads_model = False
    #: The scorers hold every term that reads the labels.
    _weighed_terms: Any = ()


class _Scanning(_Trusting, ReseatingGibbs):
    pass


class _Hashing(_Trusting, LSHMetropolis):
    pass


class _Listing(_Scanning):
    """Mostly scores the topics in which a document was likely at the chain's start."""

    def _begin(self, chain: Chain) -> None:
        super()._begin(chain)

        def likely(items: np.ndarray) -> np.ndarray:
            scores = log_bayes_factors(chain, items, np.flatnonzero(used))
            listed = np.zeros((len(items), chain.n_labels), bool)
            listed[:, used] = scores > scores.max(axis=1, keepdims=True) - _LIKELY
            return listed

        used = chain.partition.sizes > 0
        blocks = in_blocks(1 if chain.idle else chain.n, chain.n_labels)
        self._lists = make_shortlists(np.arange(chain.n), map(likely, blocks))

    def _sweep(self, chain: Chain) -> dict[str, float]:
        chain.run(reseat_listed, np.arange(chain.n), self._lists)
        return {"split_merge_accept": self._split_and_merge(chain)}

    def _backup_jobs(self) -> int:
        # Splits and merges would cost as much as the sweep, and matter only to learn the count.
        return super()._backup_jobs() // (1 if self._prior.name == "MFM" else 10)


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
        elif prior.bounded or corpus.n * count < FEW_PLACEMENTS:
            steps = [_Scanning([z], **options)]
        else:
            steps = [_Listing([z], **options)]
        if names:
            parameters = [model[name] for name in names]
            steps.append(SmoothingSlice(parameters, counts=corpus.counts, k=prior.k))
    initvals = []
    for labels, free in zip(starts.labels, starts.free, strict=True):
        values = dict(zip(PARAMETERS, natural(free), strict=True))
        initvals.append({"z": labels, **{name: values[name] for name in names}})
    return model, sample_model(model, sampling, step=steps, initvals=initvals)
