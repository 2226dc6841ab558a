"""Updating each field's parameters from its tallies, without reading the records."""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.linkage.evidence.cells._scorer import KEEP, REDRAW
from pymc_microcluster.linkage.evidence.cells._tallies import ALL_CELLS, Tallies
from pymc_microcluster.linkage.reading._similarity import N_GRADES
from pymc_microcluster.numerics._random import accept, log_add

#: The parameters of a beta distribution, a Dirichlet and a normal for the logarithm.
DISTORTION_PRIOR, SLIP_PRIOR, CONCENTRATION_PRIOR = (1.0, 9.0), (1.0, 1.0, 1.0, 1.0), (2.0, 1.0)
SLIPS = ["closest", "close", "loose", "unrelated"]
#: The steps shrink with the root of the number of cells, so their passes grow with it.
_FEWEST_PASSES, _PASSES_PER_ROOT = 6, 1 / 3


class FieldPriors(NamedTuple):
    """Each field's priors, as C-contiguous float arrays with a row for each field.

    Attributes
    ----------
    distortion
        The two parameters of a beta distribution.
    slips
        A Dirichlet's weights for the shares of each grade and, last, of redraws.
    concentration
        The mean and standard deviation of its logarithm.
    """

    distortion: np.ndarray
    slips: np.ndarray
    concentration: np.ndarray


@kernel
def update_fields(
    rng: np.random.Generator,
    log_weights: np.ndarray,
    tallies: Tallies,
    priors: FieldPriors,
    graded: np.ndarray,
) -> None:
    """Update ``log_weights`` in place, leaving their posterior given ``tallies`` invariant.

    A row holds the logs of the urn's weights for a slip of each grade, a redraw and a copy, which
    are their chances times the concentration. Random-walk Metropolis moves each of them in turn,
    and then all together. On this scale a Dirichlet's density is ``Π p^α``.
    """
    powers, weights, old = np.empty(KEEP + 1), np.empty(KEEP + 1), np.empty(KEEP + 1)
    for field in range(len(log_weights)):
        row, slips = log_weights[field], priors.slips[field]
        # The data see a grade that the field lacks only as part of the redraws.
        powers[REDRAW], powers[KEEP] = slips[REDRAW], priors.distortion[field, 1]
        for grade in range(N_GRADES):
            powers[grade] = graded[field, grade] * slips[grade]
            if graded[field, grade] == 0.0:
                powers[REDRAW] += slips[grade]
                row[REDRAW], row[grade] = log_add(row[REDRAW], row[grade]), -np.inf

        current = _log_target(row, powers, field, tallies, priors, weights)
        cells = 0.0
        for cell in range(tallies.urns.shape[2]):
            cells += tallies.urns[field, ALL_CELLS, cell]
        passes = max(_FEWEST_PASSES, int(_PASSES_PER_ROOT * math.sqrt(cells)))
        for step in range(passes * (KEEP + 3)):
            moved, information = step % (KEEP + 3), 0.0
            for outcome in range(KEEP):
                if moved in (outcome, KEEP):
                    information += powers[outcome] + tallies.draws[field, outcome]
            if moved > KEEP:
                # How well the data fix the concentration is not known, so the step's size varies.
                information = math.exp(10.0 * rng.random()) / priors.concentration[field, 1] ** 2
            if information > 0.0:
                shift = 2.4 * rng.standard_normal() / math.sqrt(information)
                for outcome in range(KEEP + 1):
                    old[outcome] = row[outcome]
                    row[outcome] += shift if moved > KEEP or moved == outcome else 0.0
                proposed = _log_target(row, powers, field, tallies, priors, weights)
                if accept(rng, proposed - current):
                    current = proposed
                else:
                    for outcome in range(KEEP + 1):
                        row[outcome] = old[outcome]
        _share_out(rng, row, slips, graded[field])


@hot
def _log_target(
    row: np.ndarray,
    powers: np.ndarray,
    field: int,
    tallies: Tallies,
    priors: FieldPriors,
    weights: np.ndarray,
) -> float:
    """Return the log posterior of a field's ``row``; ``powers`` are the prior's."""
    distorted, extra = 0.0, priors.distortion[field, 0]
    for outcome in range(KEEP + 1):
        weights[outcome] = math.exp(row[outcome])
    for outcome in range(KEEP):
        distorted, extra = distorted + weights[outcome], extra - powers[outcome]
    log_c = math.log(distorted + weights[KEEP])
    total = extra * (math.log(distorted) - log_c)
    total -= 0.5 * ((log_c - priors.concentration[field, 0]) / priors.concentration[field, 1]) ** 2
    for outcome in range(KEEP + 1):
        if powers[outcome] > 0.0:
            total += powers[outcome] * (row[outcome] - log_c)
            total += tallies.draws[field, outcome] * row[outcome] if outcome < KEEP else 0.0
    for kind in range(ALL_CELLS + 1):
        base, sign = weights[KEEP], 1.0
        for grade in range(N_GRADES):
            base += weights[grade] * (kind >> grade & 1)
        if kind == ALL_CELLS:
            base, sign = base + distorted, -1.0
        for cell in range(tallies.urns.shape[2]):
            if tallies.urns[field, kind, cell] == 0.0:
                break
            total += sign * tallies.urns[field, kind, cell] * math.log(base + cell)
    return total


@hot
def _log_gamma_draw(rng: np.random.Generator, shape: float) -> float:
    """Return the log of a gamma variable, which for a small shape could itself underflow."""
    return math.log(rng.standard_gamma(shape + 1.0)) + math.log1p(-rng.random()) / shape


@hot
def _share_out(
    rng: np.random.Generator, row: np.ndarray, slips: np.ndarray, graded: np.ndarray
) -> None:
    """Divide the redraws among the lacking grades as the prior does."""
    pooled, shares = row[REDRAW], -np.inf
    for outcome in range(KEEP):
        if outcome == REDRAW or graded[outcome] == 0.0:
            row[outcome] = _log_gamma_draw(rng, slips[outcome])
            shares = log_add(shares, row[outcome])
    for outcome in range(KEEP):
        if outcome == REDRAW or graded[outcome] == 0.0:
            row[outcome] += pooled - shares
