"""The parameters that all records share: their start, and their update from a few counts."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster.linkage.evidence._size_bands import SizeBands
from pymc_microcluster.linkage.evidence.cells._parameter_updates import (
    CONCENTRATION_PRIOR,
    DISTORTION_PRIOR,
    SLIP_PRIOR,
    FieldPriors,
    update_fields,
)
from pymc_microcluster.linkage.evidence.cells._scorer import KEEP, REDRAW
from pymc_microcluster.linkage.evidence.cells._tallies import Tallies
from pymc_microcluster.samplers.moves._chaperones_sweep import START_SPREAD

#: A share that underflowed to zero would rule its sizes out.
_LEAST_SHARE = 1e-290
#: Quantiles this close to zero or one cannot be reflected accurately.
_FAR_TAIL = 1e-6
#: Only the shares of so many bands are reflected. A stray record changes the later counts little.
_REFLECTED = 4


class RecordParameters(NamedTuple):
    """The model's continuous variables, and an auxiliary one.

    The prior's ``K!`` ties all records together. As ``K! = ∫ t^K e^-t dt``, a ``t`` drawn from
    ``Gamma(K + 1)`` replaces it by one factor for each entity, and blocks become independent.
    """

    size_shares: np.ndarray
    distortion: np.ndarray
    slip_shares: np.ndarray
    concentration: np.ndarray
    log_t: np.ndarray

    def of_fields(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the arguments that :class:`NoisyRecords` takes."""
        return self.distortion, self.slip_shares[:, :REDRAW], self.concentration


class ShardSummary(NamedTuple):
    """All that the parameters need to know about some records, and two sampler stats.

    Every entry is a whole number, so a total does not depend on how the records were divided.
    """

    #: The two arrays of :class:`Tallies`.
    draws: np.ndarray
    urns: np.ndarray
    #: The entities in each band of sizes.
    bands: np.ndarray
    #: The records whose label changed, and the pairs that were visited.
    moved: int
    visited: int


def add_counts(parts: Sequence[ShardSummary]) -> ShardSummary:
    """Return the counts of all the parts' records together."""
    if len(parts) == 1:
        return parts[0]
    draws, urns, bands, moved, visited = zip(*parts, strict=True)
    all_urns = np.zeros(max(part.shape for part in urns))
    for part in urns:
        all_urns[..., : part.shape[-1]] += part
    return ShardSummary(np.sum(draws, 0), all_urns, np.sum(bands, 0), sum(moved), sum(visited))


def first_parameters(
    rng: np.random.Generator, n: int, bands: SizeBands, n_fields: int
) -> RecordParameters:
    """Start from the priors' centres, with odds of a link that differ from chain to chain."""
    sizes, ones = bands.prior, np.ones(n_fields)
    return RecordParameters(
        sizes / sizes.sum(),
        ones * DISTORTION_PRIOR[0] / sum(DISTORTION_PRIOR),
        np.outer(ones, SLIP_PRIOR) / sum(SLIP_PRIOR),
        ones * np.exp(CONCENTRATION_PRIOR[0]),
        np.array(np.log(n) + rng.uniform(-START_SPREAD, START_SPREAD)),
    )


def update_parameters(
    rng: np.random.Generator,
    old: RecordParameters,
    counts: ShardSummary,
    graded: np.ndarray,
    bands: SizeBands,
) -> RecordParameters:
    """Leave the posterior invariant, given counts that were drawn under ``old``.

    The size shares and ``t`` are conjugate. The fields' parameters are updated given an exact draw
    of each entity's latent history, which is then forgotten. Without that draw they stay put.
    """
    distortion, slip_shares, concentration = old.distortion, old.slip_shares, old.concentration
    if len(counts.draws):
        rates = np.column_stack([distortion[:, None] * slip_shares, 1 - distortion])
        log_weights, tallies = np.log(rates * concentration[:, None]), Tallies(*counts[:2])
        update_fields(rng, log_weights, tallies, _field_priors(len(graded)), graded)
        weights = np.exp(log_weights)
        distorted, concentration = weights[:, :KEEP].sum(axis=1), weights.sum(axis=1)
        distortion, slip_shares = distorted / concentration, weights[:, :KEEP] / distorted[:, None]
    size_shares = np.maximum(rng.dirichlet(bands.prior + counts.bands), _LEAST_SHARE)
    log_t = np.array(np.log(rng.standard_gamma(counts.bands.sum() + 1)))
    return RecordParameters(size_shares, distortion, slip_shares, concentration, log_t)


def reflect_shares(old: RecordParameters, bands: SizeBands, counts: np.ndarray) -> RecordParameters:
    """Move the shares of the smallest sizes to their opposite quantiles, given the bands' counts.

    Where few entities are small, their number and their share each stay close to the other. What
    each band takes of the share that the earlier ones leave has a beta distribution of its own.
    This overrelaxation leaves those invariant, and goes further than a draw.
    """
    weights, shares = bands.prior + counts, old.size_shares.copy()
    for band in range(min(_REFLECTED, len(shares) - 1)):
        beta, rest = (weights[band], weights[band + 1 :].sum()), shares[band + 1 :].sum()
        left = shares[band] + rest
        quantile = scipy.special.betainc(*beta, shares[band] / left)
        if min(quantile, 1 - quantile) >= _FAR_TAIL:
            taken = scipy.special.betaincinv(*beta, 1 - quantile)
            shares[band] = left * taken
            shares[band + 1 :] *= left * (1 - taken) / rest
    return old._replace(size_shares=np.maximum(shares, _LEAST_SHARE))


@functools.cache
def _field_priors(n_fields: int) -> FieldPriors:
    priors = DISTORTION_PRIOR, SLIP_PRIOR, CONCENTRATION_PRIOR
    return FieldPriors(*(np.tile(prior, (n_fields, 1)) for prior in priors))
