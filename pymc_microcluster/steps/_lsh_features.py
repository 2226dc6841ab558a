"""The vectors that are hashed: those of a cluster's members point the same way, once centred.

Features only shape proposals, so any choice is exact. They ignore the likelihoods' parameters,
which lets one hashing of the data serve every draw.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from pymc_microcluster.likelihoods._base import Observations
from pymc_microcluster.likelihoods.dense._categorical import CategoricalObservations
from pymc_microcluster.likelihoods.dense._normal import NormalObservations
from pymc_microcluster.likelihoods.dense._poisson import PoissonObservations
from pymc_microcluster.likelihoods.dense._von_mises_fisher import DirectionObservations
from pymc_microcluster.likelihoods.multinomial._distribution import MultinomialObservations
from pymc_microcluster.numerics.neighbours._dense import centred
from pymc_microcluster.numerics.neighbours._vectors import tf_idf


def hashed_features(sources: Sequence[Observations]) -> scipy.sparse.csr_array | None:
    """Join the likelihoods' features, giving every entry about the same say; None if none has."""
    blocks = [block for block in map(_features, sources) if block is not None]
    if len(blocks) < 2:
        return blocks[0] if blocks else None
    scales = [np.sqrt(np.mean(block.data**2)) if block.data.any() else 1.0 for block in blocks]
    return scipy.sparse.hstack(
        [b / scale for b, scale in zip(blocks, scales, strict=True)], format="csr"
    )


def _features(source: Observations) -> scipy.sparse.csr_array | None:
    if isinstance(source, MultinomialObservations):
        return tf_idf(source.shared_counts())
    if isinstance(source, CategoricalObservations):
        items, fields = np.nonzero(source.values >= 0)
        codes = source.values[items, fields].astype(np.int64)
        used, levels = np.unique(codes * len(source.n_levels) + fields, return_inverse=True)
        shape = (len(source.values), max(len(used), 1))
        return tf_idf(
            scipy.sparse.csr_array((np.ones(len(items), np.int32), (items, levels)), shape)
        )
    if isinstance(source, NormalObservations):
        values = centred(source.values)
        spread = np.sqrt((values**2).mean(axis=0))
        return scipy.sparse.csr_array(values / np.where(spread > 0, spread, 1.0))
    if isinstance(source, DirectionObservations):
        return scipy.sparse.csr_array(source.vectors.astype(np.float32))
    if isinstance(source, PoissonObservations):
        # The root of a Poisson count has about the same variance at every rate.
        return scipy.sparse.csr_array(centred(np.sqrt(source.values)))
    return None
