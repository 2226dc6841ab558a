"""Finding the sparse vectors most like a query, by reading the holders of its rarest terms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.numerics.neighbours._vectors import Vectors, cosines

#: The search reads about so many entries of the inverted index in all, within these limits a row.
_ALL_POSTINGS, _FEWEST_POSTINGS, MOST_POSTINGS = 200_000_000, 1_000, 20_000


class Limits(NamedTuple):
    """For each row, the block in which it may link and the source that it may not link with.

    A row that looks for partners is free of either limit where it holds -1.
    """

    blocks: np.ndarray
    sources: np.ndarray


def nearest_vectors(
    vectors: Vectors, queries: np.ndarray, targets: np.ndarray, blocks: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each of the rows ``queries`` with up to ``count`` similar ``targets`` of its block.

    A row looks up its rarest terms in an inverted index, until it has read a fixed number of
    entries. The rows that lead after that are ranked by their exact cosine.
    """
    n = len(vectors.starts) - 1
    terms, n_terms = vectors.terms, vectors.n_terms
    if blocks.any():
        keys = np.repeat(blocks.astype(np.int64), np.diff(vectors.starts)) * n_terms + terms
        terms, distinct = pd.factorize(keys)
        n_terms = len(distinct)
    matrix = scipy.sparse.csr_array((vectors.weights, terms, vectors.starts), shape=(n, n_terms))
    budget = int(np.clip(_ALL_POSTINGS // max(len(queries), 1), _FEWEST_POSTINGS, MOST_POSTINGS))
    own, index = vectors._replace(terms=terms.astype(np.int32)), invert(matrix[targets], targets, n)
    others = Limits(np.full(n, -1, np.int32), np.arange(n, dtype=np.int32))
    leaders = _leaders(own, others, queries.astype(np.int64), index, others, budget, 2 * count)
    owners, slots = np.nonzero(leaders >= 0)
    exact = np.full(leaders.shape, -1.0, np.float32)
    exact[owners, slots] = cosines(vectors, queries[owners], leaders[owners, slots].astype(int))
    best = np.take_along_axis(leaders, np.argsort(-exact, axis=1, kind="stable")[:, :count], 1)
    owners, slots = np.nonzero(best >= 0)
    return queries[owners], best[owners, slots].astype(np.int64)


def invert(matrix: scipy.sparse.csr_array, rows: np.ndarray, n: int) -> Vectors:
    """List for each term the rows that hold it. ``matrix`` has these ``rows`` of ``n``."""
    holders = matrix.tocsc()
    terms = rows.astype(np.int32)[holders.indices]
    return Vectors(holders.indptr.astype(np.int64), terms, holders.data.astype(np.float32), n)


def look_up(
    queries: scipy.sparse.csr_array,
    limits: Limits,
    index: Vectors,
    indexed: Limits,
    budget: int,
    count: int,
) -> np.ndarray:
    """Return ``(m, 2)`` pairs of a query and one of the ``count`` indexed rows that suit it best.

    Each query reads its rarest terms first, and at most ``budget`` entries of the index.
    """
    vectors = Vectors.of(queries)
    limits, indexed = (Limits(*(x.astype(np.int32) for x in each)) for each in (limits, indexed))
    leaders = _leaders(vectors, limits, np.arange(queries.shape[0]), index, indexed, budget, count)
    owners, slots = np.nonzero(leaders >= 0)
    return np.column_stack([owners, leaders[owners, slots]])


@kernel
def _leaders(
    vectors: Vectors,
    limits: Limits,
    queries: np.ndarray,
    index: Vectors,
    indexed: Limits,
    budget: int,
    count: int,
) -> np.ndarray:
    """Return for each query the rows with the largest partial products, padded with -1."""
    leaders = np.full((len(queries), count), -1, np.int32)
    products, touched = np.zeros(index.n_terms, np.float32), np.empty(index.n_terms, np.int32)
    best = np.empty(count, np.float32)
    for job in range(len(queries)):
        row, n_touched = queries[job], 0
        first, last = vectors.starts[row], vectors.starts[row + 1]
        # Lists of up to `longest` entries are read, which doubles until the budget is spent.
        left, shortest, longest, unread = budget, 0, 2, last - first
        while left > 0 and unread > 0:
            for at in range(first, last):
                start, stop = index.starts[vectors.terms[at]], index.starts[vectors.terms[at] + 1]
                if not shortest <= stop - start < longest:
                    continue
                unread -= 1
                for entry in range(start, min(stop, start + left)):
                    other = index.terms[entry]
                    if products[other] == 0.0:
                        touched[n_touched] = other
                        n_touched += 1
                    products[other] += vectors.weights[at] * index.weights[entry]
                left = max(left - (stop - start), 0)
            shortest, longest = longest, 2 * longest
        best[:] = 0.0
        block, source = limits.blocks[row], limits.sources[row]
        for at in range(n_touched):
            other, slot = touched[at], count - 1
            product, products[other] = products[other], 0.0
            if product <= best[slot] or (source >= 0 and source == indexed.sources[other]):
                continue
            if block < 0 or block == indexed.blocks[other]:
                while slot > 0 and best[slot - 1] < product:
                    best[slot], leaders[job, slot] = best[slot - 1], leaders[job, slot - 1]
                    slot -= 1
                best[slot], leaders[job, slot] = product, other
    return leaders
