"""The pairs from which an audit samples, in the order of the chance that they are errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.review._search import row_vectors, similar_pairs
from pymc_microcluster.numerics.neighbours._vectors import normalised

#: The search makes about this many comparisons, so beyond 10,000 entities it queries a sample.
_COMPARISONS = 100_000_000
#: Joining two entities that have rows of one duplicate-free source would also undo a link.
_RIVALS = 0.4

#: Each row's block, and its source if that has no duplicates, or else -1.
Limits = tuple[np.ndarray, np.ndarray]


class Ranking(NamedTuple):
    """Pairs of rows or of entities, with what an error in each would mean."""

    left: np.ndarray
    right: np.ndarray
    #: The pairs of rows that each stands for, and the least and most entities that it could change.
    weights: np.ndarray
    least: np.ndarray
    most: np.ndarray


def rank_links(labels: np.ndarray, pairs: pd.DataFrame, rng: np.random.Generator) -> Ranking:
    """Return every pair of rows that share a label, the least probable first."""
    members = _indicator(labels)
    links = scipy.sparse.triu(members @ members.T, 1, format="coo")
    left, right, n = links.row.astype(np.int64), links.col.astype(np.int64), len(labels)
    listed = pd.Series(pairs["probability"].to_numpy(), pairs["left_row"] * n + pairs["right_row"])
    probability = listed.reindex(left * n + right, fill_value=0.0).to_numpy()
    order = np.lexsort((rng.random(len(left)), probability))
    sizes = np.bincount(labels)[labels[left[order]]]
    # A false link adds the fewest entities if its entity is two halves, and the most if all its
    # rows are different.
    return Ranking(left[order], right[order], np.ones(len(left)), 1 / (sizes**2 // 4), 2 / sizes)


def rank_others(
    table: pd.DataFrame,
    labels: np.ndarray,
    pairs: pd.DataFrame,
    limits: Limits,
    fewest_queries: int,
    rng: np.random.Generator,
) -> Ranking:
    """Return pairs of entities, each as early as either the model or the search would put it."""
    sizes, members = np.bincount(labels), _indicator(labels).T.tocsr()
    k, sources = len(sizes), members @ _indicator(limits[1])
    blocks = np.zeros(k, np.int64)
    blocks[labels] = limits[0]

    def n_open(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Count the pairs of rows that the rules would let match."""
        barred = sources[left].multiply(sources[right]).sum(axis=1) if sources.nnz else 0
        return (sizes[left] * sizes[right] - barred) * (blocks[left] == blocks[right])

    def discount(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        count = n_open(left, right)
        return np.where(count < sizes[left] * sizes[right], _RIVALS, 1.0) * (count > 0)

    queries = max(_COMPARISONS // k, fewest_queries)
    chance = np.minimum(queries * sizes / (len(labels) if queries < k else 1), 1.0)
    is_query = rng.random(k) < chance
    found, similarity = similar_pairs(normalised(members @ row_vectors(table)), is_query, discount)

    ends = np.sort(labels[pairs[["left_row", "right_row"]].to_numpy()], axis=1)
    summed = pairs["probability"].groupby(ends[:, 0] * k + ends[:, 1]).sum()
    listed = summed[summed.index // k != summed.index % k]
    keys, at = np.unique(np.append(listed.index, found), return_inverse=True)
    left, right = np.divmod(keys, k)
    inclusion = 1 - (1 - chance[left]) * (1 - chance[right])
    inclusion[at[: len(listed)]] = 1.0
    counts = n_open(left, right)
    weights, depth = counts / inclusion, np.full(len(keys), np.inf)
    by_model, by_search = np.split(at, [len(listed)])
    probability = listed.to_numpy() / np.maximum(counts[by_model], 1)
    for entries, score in ((by_model, probability), (by_search, similarity)):
        entries = entries[np.argsort(-score, kind="stable")]
        depth[entries] = np.minimum(depth[entries], weights[entries].cumsum())
    order = np.argsort(depth, kind="stable")
    order = order[counts[order] > 0]

    # Each of m entities that are really one is 1 - 1/m too many, which is the sum of 1/(t (t + 1))
    # over its t-th partners. That is exact if true partners come first, and otherwise too little.
    ends = np.column_stack([left[order], right[order]]).ravel()
    turn = pd.Series(ends).groupby(ends).cumcount().to_numpy() + 1.0
    least = (is_query[ends] / chance[ends] / (turn * (turn + 1))).reshape(-1, 2).sum(axis=1)
    return Ranking(left[order], right[order], weights[order], least, 1 / inclusion[order])


def _indicator(codes: np.ndarray) -> scipy.sparse.csr_array:
    rows = np.flatnonzero(codes >= 0)
    entries = np.ones(len(rows), np.float32), (rows.astype(np.int32), codes[rows].astype(np.int32))
    return scipy.sparse.csr_array(entries, shape=(len(codes), max(codes.max() + 1, 1)))
