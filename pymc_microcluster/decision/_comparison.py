"""Comparing one partition with every draw, in time linear in the draws' size."""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.numerics._labels import number_clusters

#: What a draw's cluster shares with the group at hand, its largest overlap and how many tie.
_CLUSTER = np.dtype([(field, np.int32) for field in ("overlap", "top", "ties")], align=True)
#: An item in one of its group's largest overlaps with the draw, and how many of those tie.
_CLAIM = np.dtype([(field, np.int32) for field in ("item", "overlap", "ties")], align=True)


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


class _Overlaps(NamedTuple):
    """A partition's groups of two or more, and room for comparing them with one draw.

    Attributes
    ----------
    order, starts
        Group ``g`` holds the items ``order[starts[g]:starts[g + 1]]``.
    codes
        The draw's cluster of each item of ``order``.
    clusters, claims
        A record for each of the draw's clusters, and for each item that it may support.
    topped
        The clusters whose largest overlap has to be reset after the draw.
    """

    order: np.ndarray
    starts: np.ndarray
    codes: np.ndarray
    clusters: np.ndarray
    claims: np.ndarray
    topped: np.ndarray


def compare(
    labels: np.ndarray, draws: Draws, f: np.ndarray, *, confidence: bool = False
) -> Comparison:
    """Compare ``labels`` with each draw; ``f`` is tabulated for sizes 0 to n, and zero up to 1."""
    groups = number_clusters(labels)
    sizes = np.bincount(groups)
    order = np.argsort(groups, kind="stable")
    is_alone = sizes[groups[order]] == 1
    alone, order = order[is_alone & confidence], order[~is_alone]
    starts = np.concatenate([[0], np.cumsum(sizes[sizes > 1])])
    drawn, shared = np.zeros((2, draws.count))
    support = np.zeros(draws.n_items if confidence else 0)
    counts, clusters = np.zeros(draws.width, dtype=np.uint32), np.zeros(draws.width, dtype=_CLUSTER)
    codes, topped = np.empty((2, len(order)), dtype=np.uint32)
    overlaps = _Overlaps(order, starts, codes, clusters, np.empty(len(order), _CLAIM), topped)
    for where, rows in draws.chunks():
        rows = rows.view(np.uint32)
        _sum_clusters(rows, alone, f, counts, drawn[where], support)
        _sum_overlaps(rows, overlaps, f, shared[where], support)
    return Comparison(float(f[sizes].sum()), drawn, shared, support / draws.count)


@kernel
def _sum_clusters(
    rows: np.ndarray,
    alone: np.ndarray,
    f: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    support: np.ndarray,
) -> None:
    """Sum ``f`` over each draw's clusters, and support the items that are ``alone`` in it too."""
    for draw in range(len(rows)):
        row, total = rows[draw], 0.0
        for code in row:
            counts[code] += 1
        for item in alone:
            support[item] += counts[row[item]] == 1
        for code in row:
            total += f[counts[code]]
            counts[code] = 0
        sums[draw] = total


@kernel
def _sum_overlaps(
    rows: np.ndarray, overlaps: _Overlaps, f: np.ndarray, sums: np.ndarray, support: np.ndarray
) -> None:
    """Visit the items group by group, so that one row of the contingency table is enough."""
    order, starts, codes, clusters, claims, topped = overlaps
    for draw in range(len(rows)):
        row, total, n_claims, n_topped = rows[draw], 0.0, 0, 0
        for at in range(len(order)):
            codes[at] = row[order[at]]
        for group in range(len(starts) - 1):
            members = range(np.uint64(starts[group]), np.uint64(starts[group + 1]))
            top = ties = 0
            for at in members:
                cluster = clusters[codes[at]]
                cluster.overlap += 1
                ties = 1 if cluster.overlap > top else ties + (cluster.overlap == top)
                top = max(top, cluster.overlap)
            if top > 1 and len(support):
                for at in members:
                    claim = claims[n_claims]
                    claim.item, claim.overlap, claim.ties = order[at], top, ties
                    n_claims += clusters[codes[at]].overlap == top
            for at in members:
                cluster = clusters[codes[at]]
                total += f[cluster.overlap]
                if len(support) and cluster.overlap >= max(cluster.top, 2):
                    cluster.ties = cluster.ties + 1 if cluster.overlap == cluster.top else 1
                    cluster.top = cluster.overlap
                    topped[n_topped] = codes[at]
                    n_topped += 1
                cluster.overlap = 0
        sums[draw] = total
        for index in range(n_claims):
            claim = claims[index]
            cluster = clusters[row[claim.item]]
            if claim.overlap == cluster.top:
                support[claim.item] += 1.0 / max(claim.ties, cluster.ties)
        for index in range(n_topped):
            clusters[topped[index]].top = 0
