"""Comparing one partition with every draw, in time linear in the draws' size."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._jit import kernel
from pymc_microcluster.decision._draws import Draws, number_clusters

#: What a draw's cluster shares with the group at hand, its size, and its largest overlaps.
_CLUSTER = np.dtype([(field, np.int32) for field in ("overlap", "size", "top", "ties")])


class Comparison(NamedTuple):
    """Sums of ``f(size)`` over clusters, from which the VI and Binder's loss follow.

    Attributes
    ----------
    own
        Over the partition's clusters.
    drawn, shared
        For each draw: over its clusters, and over their intersections with the partition's.
    confidence
        For each item, as :class:`BayesAction` defines it; empty unless asked for.
    """

    own: float
    drawn: np.ndarray
    shared: np.ndarray
    confidence: np.ndarray


def compare(
    labels: np.ndarray, draws: Draws, f: np.ndarray, *, confidence: bool = False
) -> Comparison:
    """Compare ``labels`` with each draw; ``f`` is tabulated for sizes 0 to n, and zero up to 1."""
    groups = number_clusters(labels)
    sizes = np.bincount(groups)
    order = np.argsort(groups, kind="stable")
    starts = np.concatenate([[0], np.cumsum(sizes)])
    drawn, shared = np.zeros((2, draws.count))
    support = np.zeros(draws.n_items if confidence else 0)
    clusters = np.zeros(draws.width, dtype=_CLUSTER)
    scratch = np.empty((5, draws.n_items), dtype=np.int32)
    for where, rows in draws.chunks():
        _compare(rows, order, starts, f, clusters, scratch, drawn[where], shared[where], support)
    if confidence:
        support[order] = support / draws.count
    return Comparison(float(f[sizes].sum()), drawn, shared, support)


@kernel
def _compare(
    rows: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    f: np.ndarray,
    clusters: np.ndarray,
    scratch: np.ndarray,
    drawn: np.ndarray,
    shared: np.ndarray,
    support: np.ndarray,
) -> None:
    """Visit the items group by group, so that one row of the contingency table is enough."""
    row, met, seen, top, ties = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for draw in range(len(rows)):
        n_seen = 0
        for group in range(len(starts) - 1):
            n_met = 0
            for at in range(starts[group], starts[group + 1]):
                row[at] = code = rows[draw, order[at]]
                if clusters[code].overlap == 0:
                    met[n_met] = code
                    n_met += 1
                clusters[code].overlap += 1
            top[group] = 0
            for index in range(n_met):
                cluster = clusters[met[index]]
                overlap = cluster.overlap
                shared[draw] += f[overlap]
                if cluster.size == 0:
                    seen[n_seen] = met[index]
                    n_seen += 1
                cluster.size += overlap
                cluster.overlap = 0
                if overlap >= top[group]:
                    ties[group] = ties[group] + 1 if overlap == top[group] else 1
                    top[group] = overlap
                if overlap >= cluster.top:
                    cluster.ties = cluster.ties + 1 if overlap == cluster.top else 1
                    cluster.top = overlap

        for group in range(len(starts) - 1 if len(support) else 0):
            first, last = starts[group], starts[group + 1]
            for at in range(first, last):
                clusters[row[at]].overlap += 1
            for at in range(first, last):
                cluster = clusters[row[at]]
                mutual = cluster.overlap == top[group] and cluster.overlap == cluster.top
                if mutual and (cluster.overlap > 1 or (cluster.size == 1 and last - first == 1)):
                    support[at] += 1.0 / max(ties[group], cluster.ties)
            for at in range(first, last):
                clusters[row[at]].overlap = 0

        for index in range(n_seen):
            cluster = clusters[seen[index]]
            drawn[draw] += f[cluster.size]
            cluster.size = 0
            cluster.top = 0
