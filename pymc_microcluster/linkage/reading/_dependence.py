"""How each category depends on the rest of its record, such as a job on an age and an education.

Taken as independent, three columns that all say "retired" would make any two pensioners look like
one person. A record's *lift* is its probability under these dependencies over its probability
without them. Values are pooled into a few bins, which keeps the tables small and stops a column
from seeming to predict another merely because duplicates repeat both.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.reading._fields import Field

#: Bin ``N_BINS`` holds missing cells.
N_BINS = 12
N_PARENTS = 2
#: The weight, in records, of the guess that a category ignores its parents.
_SMOOTHING = 8.0
#: The log Bayes factor that a parent has to earn.
_ENOUGH = 5.0


class Dependence(NamedTuple):
    """Each field's parents, which come before it in :func:`drawing_order`.

    Attributes
    ----------
    bins
        ``(values + 1,)``: each value's bin, and last that of the missing code -1.
    parents
        ``(fields, N_PARENTS)`` fields, or -1 for none.
    lifts
        ``(fields, N_BINS + 1, N_BINS + 1, N_BINS + 1)``: by the parents' bins, the probability of
        each bin over its frequency. An absent parent counts as missing.
    """

    bins: np.ndarray
    parents: np.ndarray
    lifts: np.ndarray


def independence(offsets: np.ndarray) -> Dependence:
    """Return the tables under which no field depends on another."""
    n_fields, bins = len(offsets) - 1, np.append(np.zeros(offsets[-1]), N_BINS).astype(np.int8)
    lifts = np.ones((n_fields, *[N_BINS + 1] * (N_PARENTS + 1)))
    return Dependence(bins, np.full((n_fields, N_PARENTS), -1), lifts)


def fit_dependence(
    kinds: list[str],
    value_bins: list[np.ndarray],
    codes: np.ndarray,
    offsets: np.ndarray,
    frequencies: np.ndarray,
) -> Dependence:
    """Find the dependence of the fields whose joined ``codes`` these are."""
    bins = independence(offsets).bins
    bins[:-1] = np.concatenate(value_bins)
    spans = (slice(*each) for each in itertools.pairwise(offsets))
    shares = [np.bincount(bins[own], frequencies[own], N_BINS) for own in spans]
    count = functools.partial(count_bins, bins[codes])
    return Dependence(bins, *choose_parents(kinds, offsets, shares, count))


def choose_parents(
    kinds: Sequence[str],
    offsets: np.ndarray,
    bin_shares: list[np.ndarray],
    count: Callable[[int, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Give each category the parents with the best marginal likelihood, one at a time.

    ``count`` is :func:`count_bins` of the table. Returns the parents and the lifts.
    """
    _, parents, lifts = independence(np.zeros_like(offsets))
    earlier = [position for position, kind in enumerate(kinds) if kind != "category"]
    for child in _finest_first(offsets):
        if child in earlier:
            continue
        shares, chosen = bin_shares[child], parents[child]
        best = _evidence(count(child, chosen), shares)
        for slot in range(N_PARENTS):
            trials = [np.where(np.arange(N_PARENTS) == slot, other, chosen) for other in earlier]
            scores = [_evidence(count(child, trial), shares) for trial in trials]
            if max(scores, default=-np.inf) < best + _ENOUGH:
                break
            chosen[:], best = trials[np.argmax(scores)], max(scores)
        if chosen[0] >= 0:
            counts = count(child, chosen)
            seen = counts / np.where(shares > 0, shares, 1.0)
            lifts[child, ..., :N_BINS] = (seen + _SMOOTHING) / (
                counts.sum(-1, keepdims=True) + _SMOOTHING
            )
        earlier.append(child)
    return parents, lifts


def drawing_order(dependence: Dependence, offsets: np.ndarray) -> list[int]:
    """Return the fields with each after its parents."""
    return sorted(_finest_first(offsets), key=lambda field: dependence.parents[field, 0] >= 0)


def lift_rows(dependence: Dependence, codes: np.ndarray, field: int) -> np.ndarray:
    """Return for each record the lift of every bin of ``field``, given the record's parents."""
    return dependence.lifts[field][_parent_bins(dependence.bins[codes], dependence.parents[field])]


def record_lifts(dependence: Dependence, codes: np.ndarray) -> np.ndarray:
    """Return each record's lift."""
    lifts, children = np.ones(len(codes)), np.flatnonzero(dependence.parents[:, 0] >= 0)
    if len(children):
        binned = dependence.bins[codes]
        for child in children:
            context = _parent_bins(binned, dependence.parents[child])
            lifts *= dependence.lifts[child][(*context, binned[:, child])]
    return lifts


def _finest_first(offsets: np.ndarray) -> list[int]:
    """A category with few values is more often a summary of one with many than the reverse."""
    return np.argsort(-np.diff(offsets), kind="stable").tolist()


def bin_values(field: Field) -> np.ndarray:
    """Bin numbers and dates by quantile. Of other values, the commonest get a bin each."""
    counts, values = field.column.counts(), field.column.values
    bins = np.full(len(values) + 1, N_BINS - 1)
    if field.kind in ("number", "date") and len(values) > N_BINS:
        keys = values if field.kind == "date" else pd.to_numeric(values, errors="coerce")
        order = np.argsort(keys, kind="stable")
        bins[order] = (np.cumsum(counts[order]) - counts[order] / 2) * N_BINS / counts.sum()
    else:
        common = np.argsort(-counts, kind="stable")[: N_BINS - 1]
        bins[common] = np.arange(len(common))
    return bins.astype(np.int8)


def _parent_bins(binned: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(binned[:, p] if p >= 0 else np.full(len(binned), N_BINS) for p in parents)


def count_bins(binned: np.ndarray, child: int, parents: np.ndarray) -> np.ndarray:
    """Count the rows by the bins of a field's parents, and then by its own."""
    shape = [N_BINS + 1] * (N_PARENTS + 1)
    cells = np.ravel_multi_index((*_parent_bins(binned, parents), binned[:, child]), shape)
    return np.bincount(cells, minlength=np.prod(shape)).reshape(shape)[..., :N_BINS]


def _evidence(counts: np.ndarray, shares: np.ndarray) -> float:
    """Return the log marginal likelihood of a Dirichlet-categorical in each context."""
    weights, counts = _SMOOTHING * shares[shares > 0], counts[..., shares > 0]
    totals = scipy.special.gammaln(_SMOOTHING + counts.sum(axis=-1)) - scipy.special.gammaln(
        _SMOOTHING
    )
    return float(
        (scipy.special.gammaln(weights + counts) - scipy.special.gammaln(weights)).sum()
        - totals.sum()
    )
