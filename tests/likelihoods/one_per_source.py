"""A likelihood from outside the package, which forbids two items of one source in a cluster."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.likelihoods._base import (
    CollapsedDistribution,
    CollapsedRV,
    Observations,
    collapsed_rv,
)
from pymc_microcluster.samplers.partition._scorer import register_scorer


class SourceScorer(NamedTuple):
    sources: np.ndarray
    taken: np.ndarray


@hot
def _add(scorer, item, cluster):
    if scorer.taken[cluster, scorer.sources[item]]:
        raise ValueError("a sampler added an item where it is forbidden")
    scorer.taken[cluster, scorer.sources[item]] = True


@hot
def _remove(scorer, item, cluster):
    if not scorer.taken[cluster, scorer.sources[item]]:
        raise ValueError("a sampler removed an item from a cluster that does not hold it")
    scorer.taken[cluster, scorer.sources[item]] = False


@hot
def _score(scorer, item, cluster):
    return -np.inf if scorer.taken[cluster, scorer.sources[item]] else 0.0


register_scorer(SourceScorer, add=_add, remove=_remove, score=_score)


class Sources(Observations):
    def __init__(self, sources):
        self.sources = np.array(sources, dtype=np.int64)

    def scorer(self, n_labels):
        return SourceScorer(self.sources, np.zeros((n_labels, self.sources.max() + 1), bool))

    def set_parameters(self, scorer, labels):
        pass


class OnePerSourceRV(CollapsedRV):
    name = "one_per_source"
    signature = "(n)->(n)"
    dtype = "int64"

    def logp(self, value, z):
        clashes = pt.eq(value[:, None], value) & pt.eq(z[:, None], z)
        return pt.switch(clashes.sum() > z.shape[0], -np.inf, 0.0)

    def observations(self, observed):
        return Sources(observed)


class OnePerSource(CollapsedDistribution):
    @classmethod
    def dist(cls, z, **kwargs):
        return collapsed_rv(OnePerSourceRV(), z, [], **kwargs)


def source_logp(sources):
    return lambda labels: (
        0.0 if len(set(zip(sources, labels, strict=True))) == len(sources) else -np.inf
    )
