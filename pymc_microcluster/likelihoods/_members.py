"""Each cluster's members as a linked list, for scorers that look at a cluster item by item."""

import numpy as np

from pymc_microcluster._numba._jit import hot

#: Columns of ``links``. ``SOURCE`` is -1 for an item that may share its source with others.
NEXT, PREVIOUS, SOURCE, BLOCK = 0, 1, 2, 3
#: Columns of ``clusters``.
HEAD, SIZE = 0, 1


@hot
def link_member(links: np.ndarray, clusters: np.ndarray, item: int, cluster: int) -> None:
    """Put an item at the head of a cluster's list of members."""
    head = clusters[cluster, HEAD]
    links[item, NEXT], links[item, PREVIOUS] = head, -1
    if head >= 0:
        links[head, PREVIOUS] = item
    clusters[cluster, HEAD] = item
    clusters[cluster, SIZE] += 1


@hot
def unlink_member(links: np.ndarray, clusters: np.ndarray, item: int, cluster: int) -> None:
    """Take an item out of its cluster's list of members."""
    following, previous = links[item, NEXT], links[item, PREVIOUS]
    if previous >= 0:
        links[previous, NEXT] = following
    else:
        clusters[cluster, HEAD] = following
    if following >= 0:
        links[following, PREVIOUS] = previous
    clusters[cluster, SIZE] -= 1
