"""The probability that two items share a cluster."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from pymc_microcluster._runtime._checks import check_share
from pymc_microcluster.decision._blocks import find_blocks
from pymc_microcluster.decision._draws import Draws, read_draws

__all__ = ["coclustering"]

#: The most entries of the result, about 2.4 GB.
MAX_ENTRIES = 200_000_000
#: Rows are computed in batches of about this many entries.
BATCH = 10_000_000


def coclustering(
    samples: Any, *, min_probability: float = 0.0, var_name: str | None = None
) -> scipy.sparse.csr_array:
    """Return the posterior probability that each pair of items shares a cluster.

    Only pairs that are together in some draw are stored, so small clusters take little room.

    Parameters
    ----------
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    min_probability : float
        Pairs below this probability are left out.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.

    Returns
    -------
    scipy.sparse.csr_array of shape (item, item)
        Symmetric, with ones on the diagonal.
    """
    least = check_share("min_probability", min_probability)
    return pair_probabilities(read_draws(samples, var_name), least)


def pair_probabilities(draws: Draws, least: float = 0.0) -> scipy.sparse.csr_array:
    """Multiply the table of items in blocks by its transpose, counting draws to stay exact."""
    n_items = draws.n_items
    blocks = find_blocks(draws)
    repeats = np.rint(blocks.probability * draws.count)
    _check_entries(int(blocks.size[blocks.probability >= least].max(initial=0)) ** 2)
    shape = (n_items, len(repeats))
    ones = np.ones(len(blocks.of_item), dtype=np.float32 if draws.count < 2**24 else np.float64)
    members: Any = scipy.sparse.csr_array((ones, blocks.of_item, blocks.start), shape=shape)
    row_entries = np.minimum(members @ blocks.size, n_items) + 1
    # Where blocks are large, a dense product does more sums but does them far faster.
    if members.nnz > 0.05 * n_items * len(repeats) and n_items * len(repeats) < 20 * BATCH:
        members = members.toarray()
        weighted, row_entries = members.T * repeats[:, None].astype(ones.dtype), [n_items] * n_items
    else:
        weighted = members.T.tocsr()
        weighted.data = np.repeat(repeats, blocks.size).astype(ones.dtype)

    batch = np.cumsum(row_entries) // BATCH
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1), n_items]
    parts, entries = [], 0
    for first, last in pairwise(edges):
        part = scipy.sparse.coo_array(members[first:last] @ weighted)
        share = part.data.astype(float) / draws.count
        keep = (share >= least) & (part.row + first != part.col)
        parts.append(
            scipy.sparse.csr_array((share[keep], (part.row[keep], part.col[keep])), part.shape)
        )
        entries += parts[-1].nnz
        _check_entries(entries)
    return scipy.sparse.vstack(parts, format="csr") + scipy.sparse.eye_array(n_items, format="csr")


def _check_entries(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"The co-clustering matrix has at least {entries:,} entries, above the limit of "
            f"{MAX_ENTRIES:,}. Pass the draws of fewer items or raise min_probability; "
            "plot_coclustering picks items by itself."
        )
