"""Average linkage over a sparse list of pairs, which gives a reading its provisional entities."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.evidence.pairs._hypothesis import Hypothesis
from pymc_microcluster.numerics.neighbours._pairs import same_key
from pymc_microcluster.samplers.rules._links import NO_LISTS, Lists

#: Groups of rows that are joined at these log odds are taken as whole.
FIRM = 2.0


class Barriers(NamedTuple):
    """What keeps groups of rows from merging.

    Attributes
    ----------
    apart
        Lists of rows that are all different entities.
    agreed
        ``(n, k)`` codes of which an entity has at most one in each column; -1 is missing.
    """

    agreed: np.ndarray
    max_size: int
    apart: Lists = NO_LISTS

    def allow(self, labels: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Tell whether each group ``left`` of the legal ``labels`` may merge with ``right``."""
        n, sizes = len(labels), np.bincount(labels, minlength=len(labels))
        allowed = sizes[left] + sizes[right] <= self.max_size
        for codes in self.agreed.T:
            held = np.full(n, -1)
            np.maximum.at(held, labels, codes)
            allowed &= (held[left] == held[right]) | (np.minimum(held[left], held[right]) < 0)
        if self.apart.n_lists and len(left):
            entries = np.ones(len(self.apart.ids), bool), (labels[self.apart.items], self.apart.ids)
            lists = scipy.sparse.csr_array(entries, shape=(n, self.apart.n_lists))
            allowed &= np.diff(lists[left].multiply(lists[right]).indptr) == 0
        return allowed


def link(
    hypothesis: Hypothesis,
    log_odds: np.ndarray,
    labels: np.ndarray,
    barriers: Barriers,
    threshold: float = 0.0,
) -> np.ndarray:
    """Merge the groups of ``labels`` while their mean log odds are above ``threshold``.

    Each pass merges all groups that are each other's best partner.
    """
    n, (left, right) = len(labels), labels[hypothesis.pairs].T
    is_live, is_counted = np.zeros(n, bool), hypothesis.copies == np.arange(n)
    is_live[left[log_odds > threshold]] = is_live[right[log_odds > threshold]] = True
    totals, listed = hypothesis.soften(log_odds), np.ones(len(left))
    while True:
        kept = is_live[left] & is_live[right] & (left != right)
        position, keys = pd.factorize((np.minimum(left, right) * n + np.maximum(left, right))[kept])
        totals, listed = (np.bincount(position, each[kept]) for each in (totals, listed))
        (left, right), sizes = np.divmod(keys, n), np.bincount(labels[is_counted], minlength=n)
        means = hypothesis.mean_log_odds(totals, listed, sizes[left], sizes[right])
        good = np.flatnonzero(means > threshold)
        if not (good := good[barriers.allow(labels, left[good], right[good])]).size:
            return labels
        # Ties are broken by a hash, since in order of position a chain of them would take n passes.
        good = good[np.lexsort((keys[good] * 2654435761 % 2**32, -means[good]))]
        renamed, is_live = _merge_best(left[good], right[good], n)
        labels, left, right = renamed[labels], renamed[left], renamed[right]


def join(labels: np.ndarray, pairs: np.ndarray, barriers: Barriers) -> np.ndarray:
    """Merge the groups of each pair of rows, as far as the barriers allow."""
    while True:
        left, right = labels[pairs].T
        kept = (left != right) & barriers.allow(labels, left, right)
        if not kept.any():
            return labels
        order = np.argsort(pairs[kept].sum(axis=1) * 2654435761 % 2**32, kind="stable")
        pairs, ends = pairs[kept], (left[kept][order], right[kept][order])
        labels = _merge_best(*ends, len(labels))[0][labels]


def _merge_best(left: np.ndarray, right: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Merge the pairs that come first for both groups; return new names, and who had any pair."""
    best, rank, renamed = np.full(n, len(left)), np.arange(len(left)), np.arange(n)
    np.minimum.at(best, left, rank)
    np.minimum.at(best, right, rank)
    mutual = (best[left] == rank) & (best[right] == rank)
    renamed[right[mutual]] = left[mutual]
    return renamed, best < len(left)


def pairs_within(labels: np.ndarray, most: int) -> np.ndarray:
    """Return the ``(m, 2)`` pairs that share a label, with up to ``most`` partners after a row."""
    return np.column_stack(same_key(labels, max(most, 1)))


def components(pairs: np.ndarray, n: int) -> np.ndarray:
    """Label the rows that a chain of ``pairs`` joins."""
    graph = scipy.sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(n, n))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
