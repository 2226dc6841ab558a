"""Finding the rows that share an entity with some others, in a trace that may be compact."""

from typing import Any

import numpy as np
import scipy

from pymc_microcluster.decision._settled import EVERY, settled_labels


def companions(idata: Any, rows: np.ndarray, draws: Any = EVERY) -> np.ndarray:
    """Return ``rows`` and all that share an entity with one of them in some of the ``draws``.

    A compact trace is not written out.
    """
    z = idata.posterior["z"]
    if (settled := settled_labels(z)) is None:
        return np.flatnonzero(_is_with(z[:, draws].to_numpy(), rows))
    found, doubtful = _is_with(settled.base, rows), settled.doubtful
    found[doubtful] = _is_with(settled.draws[:, draws], np.flatnonzero(np.isin(doubtful, rows)))
    return np.flatnonzero(found)


def ever_linked(idata: Any, is_given: np.ndarray) -> np.ndarray:
    """Return the given rows, and all that a chain of links in any of the draws ties to them."""
    z, n = idata.posterior["z"], len(is_given)
    if (settled := settled_labels(z)) is None:
        base, rows, draws = np.arange(n), np.arange(n), z.to_numpy()
    else:
        base, rows, draws = settled.base, settled.doubtful, settled.draws
    # A label is the position of a member, so a row's labels are enough to tie it to the others.
    edges, last = [np.array([np.arange(n), base])], np.full(len(rows), -1)
    for draw in draws.reshape(-1, len(rows)):
        changed, last = np.flatnonzero(draw != last), draw
        edges.append(rows[np.array([changed, draw[changed]])])
    ends = np.hstack(edges)
    graph = scipy.sparse.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(n, n))
    parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.flatnonzero(np.isin(parts, parts[is_given]))


def _is_with(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    found = np.zeros(labels.shape[-1], bool)
    for draw in labels.reshape(-1, len(found)):
        is_held = np.zeros(len(found), bool)
        is_held[draw[rows]] = True
        found |= is_held[draw]
    return found
