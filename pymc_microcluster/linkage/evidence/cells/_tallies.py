"""What a partition of the records says about the parameters: log-likelihood, gradient, tallies."""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel, wide
from pymc_microcluster.likelihoods._members import HEAD, NEXT, SIZE
from pymc_microcluster.linkage.evidence.cells._scorer import (
    CONCENTRATION,
    KEEP,
    REDRAW,
    RecordScorer,
    chance_given,
    refresh,
)
from pymc_microcluster.linkage.reading._similarity import N_GRADES
from pymc_microcluster.numerics._rising_factorial import log_rising, log_rising_slope

#: The row of ``Tallies.urns`` for all cells. Each row before it is for the unchanged copies of
#: originals of one kind: bit g of the row says that they have no similar value of grade g.
ALL_CELLS = 2**N_GRADES


class Tallies(NamedTuple):
    """Sufficient statistics, once the originals and the history of each error have been sampled.

    They add up over disjoint sets of clusters. Which unchanged copies were the urn's own draws is
    left open, since the data hardly tell, and a guess would hold the concentration in place.

    Attributes
    ----------
    draws
        ``(fields, KEEP)``: how many draws from ``P(. | y)`` were a slip of each grade, or a redraw.
    urns
        ``(fields, ALL_CELLS + 1, width)``: how many clusters had more than ``column`` such cells
        beside the original.
    """

    draws: np.ndarray
    urns: np.ndarray


def no_tallies(n_fields: int = 0, width: int = 1) -> Tallies:
    """Return empty tallies; without fields, those of a round that updates no parameters."""
    return Tallies(np.zeros((n_fields, KEEP)), np.zeros((n_fields, ALL_CELLS + 1, width)))


def sample_tallies(rng: np.random.Generator, scorer: RecordScorer) -> Tallies:
    """Draw the latent history of each cluster of ``scorer``, and count what happened in it."""
    tallies = no_tallies(scorer.codes.shape[1], int(scorer.clusters[:, SIZE].max()))
    _tally(rng, scorer, tallies)
    return tallies


@kernel
def _tally(rng: np.random.Generator, scorer: RecordScorer, tallies: Tallies) -> None:
    _tally_all(rng, scorer, tallies)


@hot
def _tally_all(rng: np.random.Generator, scorer: RecordScorer, tallies: Tallies) -> None:
    for cluster in range(len(scorer.clusters)):
        head, size = scorer.clusters[cluster, HEAD], scorer.clusters[cluster, SIZE]
        if size > 2:
            refresh(scorer, cluster)
        for field in range(scorer.codes.shape[1] if size > 1 else 0):
            if size == 2:
                _tally_pair(rng, scorer, head, field, tallies)
            else:
                _tally_cluster(rng, scorer, scorer.first_holder[cluster, field], field, tallies)


@hot
def _tally_pair(
    rng: np.random.Generator, scorer: RecordScorer, head: int, field: int, tallies: Tallies
) -> None:
    """Do the work of ``_tally_cluster`` for two records, which needs no logarithms."""
    original, value = scorer.codes[head, field], scorer.codes[scorer.links[head, NEXT], field]
    if original < 0 or value < 0:
        return
    tallies.urns[field, ALL_CELLS, 0] += 1
    if value != original:
        forth = scorer.table[original, 0] * chance_given(scorer, field, value, original)[1]
        back = scorer.table[value, 0] * chance_given(scorer, field, original, value)[1]
        if rng.random() * (forth + back) >= forth:
            original, value = value, original
    _tally_cells(rng, scorer, field, (value, original), wide(1), tallies)


@hot
def _tally_cluster(
    rng: np.random.Generator, scorer: RecordScorer, first: int, field: int, tallies: Tallies
) -> None:
    observed, log_total = _log_total(scorer, first, field)
    if observed < 2:
        return
    for cell in range(observed - 1):
        tallies.urns[field, ALL_CELLS, cell] += 1
    rest, holder, original = rng.random(), first, scorer.codes[first, field]
    while holder >= 0 and rest >= 0.0:
        original = scorer.codes[holder, field]
        rest -= scorer.counts[holder, field] * math.exp(scorer.term[holder, field] - log_total)
        holder = scorer.next_holder[holder, field]
    holder = first
    while holder >= 0:
        value = scorer.codes[holder, field]
        count = scorer.counts[holder, field] - (value == original)
        _tally_cells(rng, scorer, field, (value, original), count, tallies)
        holder = scorer.next_holder[holder, field]


@hot
def _tally_cells(
    rng: np.random.Generator,
    scorer: RecordScorer,
    field: int,
    values: tuple[int, int],
    count: int,
    tallies: Tallies,
) -> None:
    """Draw where each of ``count`` cells of one value came from, given the original."""
    (value, original), c = values, scorer.rates[field, CONCENTRATION]
    grade, chance = chance_given(scorer, field, value, original)
    redraw, kind, copies = c * scorer.rates[field, REDRAW] * scorer.table[value, 0], 0, 0
    for lacking in range(N_GRADES):
        kind += (scorer.table[original, 1 + lacking] == 0.0) << lacking
    for earlier in range(count):
        # The urn holds, in this order, a fresh redraw, earlier errors, and the rest.
        errors, pick = earlier - copies, rng.random() * (c * chance + earlier)
        if redraw <= pick < redraw + errors:
            continue
        if pick < redraw or (value != original and grade < 0):
            tallies.draws[field, REDRAW] += 1
        elif value != original:
            tallies.draws[field, grade] += 1
        else:
            tallies.urns[field, kind, copies] += 1
            copies += 1


@kernel
def log_bayes_factor(scorer: RecordScorer, gradient: np.ndarray) -> float:
    """Return the fields' log-likelihood less that of all singletons; add up its rates' gradient."""
    total = 0.0
    for cluster in range(len(scorer.clusters)):
        if scorer.clusters[cluster, SIZE] >= 2:
            refresh(scorer, cluster)
            for field in range(scorer.codes.shape[1]):
                total += _field_factor(scorer, scorer.first_holder[cluster, field], field, gradient)
    return total


@hot
def _field_factor(scorer: RecordScorer, first: int, field: int, gradient: np.ndarray) -> float:
    observed, log_total = _log_total(scorer, first, field)
    if observed < 2:
        return 0.0
    c = scorer.rates[field, CONCENTRATION]
    total = log_total - math.log(observed) - log_rising(c, observed - 1)
    gradient[field, CONCENTRATION] -= log_rising_slope(c, observed - 1)
    holder = first
    while holder >= 0:
        count = scorer.counts[holder, field]
        original = scorer.codes[holder, field]
        total -= count * math.log(scorer.table[original, 0])
        weight = count * math.exp(scorer.term[holder, field] - log_total)
        _add_slopes(scorer, first, field, original, weight, gradient)
        holder = scorer.next_holder[holder, field]
    return total


@hot
def _add_slopes(
    scorer: RecordScorer, first: int, field: int, original: int, weight: float, gradient: np.ndarray
) -> None:
    """Add ``weight`` times the gradient of the term of ``original``."""
    table, c = scorer.table, scorer.rates[field, CONCENTRATION]
    holder = first
    while holder >= 0:
        count = scorer.counts[holder, field]
        value = scorer.codes[holder, field]
        grade, chance = chance_given(scorer, field, value, original)
        slope = weight * log_rising_slope(c * chance, count - (value == original))
        gradient[field, CONCENTRATION] += slope * chance
        gradient[field, REDRAW] += slope * c * table[value, 0]
        if grade >= 0:
            gradient[field, grade] += slope * c * table[original, 1 + grade]
        elif value == original:
            gradient[field, KEEP] += slope * c
            for lacking in range(N_GRADES):
                if table[value, 1 + lacking] == 0.0:
                    gradient[field, lacking] += slope * c
        holder = scorer.next_holder[holder, field]


@hot
def _log_total(scorer: RecordScorer, first: int, field: int) -> tuple[int, float]:
    """Return the number of observed cells in a fresh cluster, and ``log Σ_y n_y exp(T_y)``."""
    observed, top, total = 0, -np.inf, 0.0
    holder = first
    while holder >= 0:
        count = scorer.counts[holder, field]
        term = scorer.term[holder, field]
        observed += count
        if term > top:
            top, total = term, total * math.exp(top - term) + count
        else:
            total += count * math.exp(term - top)
        holder = scorer.next_holder[holder, field]
    return observed, top + math.log(total)
