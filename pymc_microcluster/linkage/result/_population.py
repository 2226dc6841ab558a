"""The size of a population from the overlap of its lists, under a log-linear model.

An entity's history says which lists it is on. Its probability is proportional to the exponential of
a term for each of those lists and, with dependence, for each pair of them. Under the prior 1 / N,
those terms depend only on the shares of the histories that can be seen, and given the terms the
number of entities on no list is negative binomial.
"""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy

from pymc_microcluster.workflows._warnings import warn

#: The prior deviations of a list's log odds, and of the log odds ratio of two lists.
_LIST_SCALE, _PAIR_SCALE = 3.0, 2.0
#: A draw of the terms is picked by importance among so many from a t distribution at their mode.
_PROPOSALS, _DEGREES = 200, 10
#: Every history is enumerated, which bounds the number of lists.
_MOST_LISTS = 12
#: With fewer entities than this on several lists, the prior shapes the answer.
_FEW_SHARED = 10


def draw_sizes(
    rng: np.random.Generator, partitions: Iterable[np.ndarray], lists: np.ndarray, dependence: bool
) -> np.ndarray:
    """Draw a population size for each partition. ``lists`` numbers the rows' lists from zero."""
    count = int(lists.max(initial=-1)) + 1
    if not (least := 3 if dependence else 2) <= count <= _MOST_LISTS:
        raise ValueError(
            f"population_size{' with dependence' if dependence else ''} needs {least} to "
            f"{_MOST_LISTS} lists, but there are {count}. Give deduplicate a source= that names "
            "each row's list."
        )
    histories = np.array([_count_histories(labels, lists, count) for labels in partitions])
    design = (np.arange(1, 2**count)[:, None] >> np.arange(count) & 1).astype(float)
    shared = np.median(histories[:, design.sum(axis=1) > 1].sum(axis=1))
    if not shared:
        raise ValueError(
            "No entity is on two lists, so the population could be of any size. Check that the "
            "lists have columns in common, and that block_on does not keep them apart."
        )
    if shared < _FEW_SHARED:
        warn(f"Only {shared:.0f} entities are on several lists, so the size rests on the prior.")
    pairs = list(itertools.combinations(design.T, 2)) if dependence else []
    design = np.column_stack([design, *(left * right for left, right in pairs)])
    scales = np.repeat([_LIST_SCALE, _PAIR_SCALE], [count, len(pairs)])

    sizes = histories.sum(axis=1)
    distinct, which = np.unique(histories, axis=0, return_inverse=True)
    for number, counts in enumerate(distinct):
        draws = np.flatnonzero(which == number)
        odds = _draw_odds_of_no_list(rng, counts, design, scales, len(draws))
        sizes[draws] += rng.negative_binomial(counts.sum(), 1 / (1 + odds))
    return sizes


def _count_histories(labels: np.ndarray, lists: np.ndarray, count: int) -> np.ndarray:
    """Count the entities by their lists, read as the bits of a number from one."""
    is_on = np.zeros((labels.max() + 1, count), bool)
    is_on[labels, lists] = True
    return np.bincount(is_on @ (1 << np.arange(count)), minlength=2**count)[1:]


def _draw_odds_of_no_list(
    rng: np.random.Generator, counts: np.ndarray, design: np.ndarray, scales: np.ndarray, size: int
) -> np.ndarray:
    n, totals = counts.sum(), counts @ design

    def log_seen(terms: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(terms @ design.T, axis=-1)

    def energy(terms: np.ndarray) -> np.ndarray:
        return n * log_seen(terms) - terms @ totals + ((terms / scales) ** 2).sum(axis=-1) / 2

    def gradient(terms: np.ndarray) -> np.ndarray:
        return n * scipy.special.softmax(design @ terms) @ design - totals + terms / scales**2

    def hessian(terms: np.ndarray) -> np.ndarray:
        shares = scipy.special.softmax(design @ terms)
        return n * np.cov(design.T, aweights=shares, ddof=0) + np.diag(scales**-2)

    start = np.zeros(len(scales))
    mode = scipy.optimize.minimize(energy, start, method="trust-exact", jac=gradient, hess=hessian)
    proposal = scipy.stats.multivariate_t(mode.x, np.linalg.inv(mode.hess), _DEGREES, seed=rng)
    terms = proposal.rvs(_PROPOSALS + 10 * size)
    weights = scipy.special.softmax(-energy(terms) - proposal.logpdf(terms))
    return np.exp(-log_seen(rng.choice(terms, size, p=weights)))
