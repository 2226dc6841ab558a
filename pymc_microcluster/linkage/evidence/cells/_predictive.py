"""Drawing records from the model, given who is the same entity."""

from typing import Any

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.linkage.evidence.cells._scorer import (
    CONCENTRATION,
    KEEP,
    REDRAW,
    RecordScorer,
    place_all,
    refresh,
)
from pymc_microcluster.linkage.reading._dependence import Dependence, drawing_order, lift_rows
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary


def draw_codes(
    rng: np.random.Generator,
    labels: np.ndarray,
    observed: np.ndarray,
    vocabulary: Vocabulary,
    dependence: Dependence,
    rates: np.ndarray,
) -> np.ndarray:
    """Draw a code for each cell that ``observed`` marks, and give the others -1.

    One record of each cluster follows the dependencies between fields: a field of the cluster is
    drawn again until it is accepted in proportion to that record's lift.
    """
    shuffled = rng.permutation(len(labels))
    _, first, clusters = np.unique(labels[shuffled], return_index=True, return_inverse=True)
    leaders, clusters = shuffled[first], clusters[np.argsort(shuffled)]
    codes = np.full(observed.shape, -1, np.int32)
    for field in drawing_order(dependence, vocabulary.offsets):
        lifts = lift_rows(dependence, codes[leaders], field)
        # A missing cell's lift is always one, so it is accepted at once.
        ceilings = np.where(observed[leaders, field], lifts[:, :-1].max(axis=1), 1.0)
        rows, pending = np.flatnonzero(observed[:, field]), np.ones(len(leaders), bool)
        while len(rows):
            rows = rng.permutation(rows)
            rows = rows[np.argsort(clusters[rows], kind="stable")]
            codes[rows, field] = _draw_field(rng, clusters[rows], vocabulary, field, rates[field])
            tried = np.flatnonzero(pending)
            drawn = lifts[tried, dependence.bins[codes[leaders[tried], field]]]
            pending[tried] = rng.random(len(tried)) * ceilings[tried] > drawn
            rows = rows[pending[clusters[rows]]]
    return codes


def draw_copies(
    rng: np.random.Generator, labels: np.ndarray, scorer: RecordScorer, vocabulary: Vocabulary
) -> np.ndarray:
    """Draw a further noisy copy of each record's entity, with cells where the record has them."""
    place_all(scorer, labels)
    _refresh_all(scorer)
    copies = np.full(scorer.codes.shape, -1, np.int32)
    for field, codes in enumerate(scorer.codes.T):
        rows = np.flatnonzero(codes >= 0)
        counts = scorer.counts[rows, field]
        with np.errstate(divide="ignore"):
            odds = np.log(counts) + np.where(counts > 0, scorer.term[rows, field], 0.0)
        # Sorting on noisy log-odds puts a posterior draw of the original first in each cluster.
        rows = rows[np.argsort(-odds - rng.gumbel(size=len(rows)))]
        cells, given = np.tile(rows, 2), np.append(codes[rows], np.full(len(rows), -1))
        order = np.argsort(labels[cells], kind="stable")
        cells, given = cells[order], given[order]
        values = _draw_field(rng, labels[cells], vocabulary, field, scorer.rates[field], given)
        copies[cells[given < 0], field] = values[given < 0]
    return copies


@kernel
def _refresh_all(scorer: RecordScorer) -> None:
    for cluster in range(len(scorer.clusters)):
        refresh(scorer, cluster)


def _draw_field(
    rng: np.random.Generator,
    clusters: np.ndarray,
    vocabulary: Vocabulary,
    field: int,
    rates: np.ndarray,
    given: Any = -1,
) -> np.ndarray:
    """Draw the cells of sorted ``clusters`` that are not ``given``; the first is the original."""
    cells, originals = np.arange(len(clusters)), np.searchsorted(clusters, clusters)
    values = np.where(given < 0, _draw_values(rng, vocabulary, field, len(cells)), given)
    later = (cells > originals) & (given < 0)
    values[later] = _distort(rng, vocabulary, field, rates, values[originals[later]])
    # The urn copies one of the cells between the original and this one, which may be a copy too.
    between = np.maximum(cells - originals - 1, 0)
    pick = np.minimum(rng.random(len(cells)) * (rates[CONCENTRATION] + between), between)
    copied = np.where(later & (pick < between), originals + 1 + pick.astype(int), cells)
    while not np.array_equal(further := copied[copied], copied):
        copied = further
    return values[copied]


def _draw_values(
    rng: np.random.Generator, vocabulary: Vocabulary, field: int, count: int
) -> np.ndarray:
    low, high = vocabulary.offsets[field : field + 2]
    return low + rng.choice(high - low, count, p=vocabulary.table[low:high, 0])


def _distort(
    rng: np.random.Generator,
    vocabulary: Vocabulary,
    field: int,
    rates: np.ndarray,
    originals: np.ndarray,
) -> np.ndarray:
    """Draw from ``P(. | y)`` for each of the originals."""
    outcomes = np.searchsorted(np.cumsum(rates[:KEEP]), rng.random(len(originals)), side="right")
    redrawn = _draw_values(rng, vocabulary, field, len(originals))
    values = np.where(outcomes == REDRAW, redrawn, originals)
    begin, end = vocabulary.starts[vocabulary.offsets[field : field + 2]]
    for grade in range(REDRAW):
        entries = begin + np.flatnonzero(vocabulary.similar[begin:end] & 3 == grade)
        low, high = (np.searchsorted(entries, vocabulary.starts[originals + k]) for k in (0, 1))
        slips = (outcomes == grade) & (high > low)
        values[slips] = vocabulary.similar[entries[rng.integers(low[slips], high[slips])]] >> 2
    return values
