"""Finding entities that look alike, by a search that knows nothing of the model's scores."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.reading._cleaning import clean_column
from pymc_microcluster.numerics.neighbours._vectors import normalised, tf_idf

#: Terms are hashed to this many bits. Only the first characters of a very long cell are read.
_BITS, _CHARACTERS = 22, 500
#: A cell's whole value has this weight, beside a vector of length one for its trigrams.
_WHOLE_VALUE = 0.5
#: The search keeps about this many pairs of entities, and scores this many at a time.
_KEPT, _AT_A_TIME = 2_000_000, 4_000_000


def row_vectors(table: pd.DataFrame) -> scipy.sparse.csr_array:
    """Return unit TF-IDF vectors of the rows' trigrams, in any column, and of their whole cells."""
    terms = scipy.sparse.csr_array((len(table), 1 << _BITS), dtype=np.float32)
    for place, (_, column) in enumerate(table.items()):
        codes, values, _, phrases = clean_column(column)
        each = np.arange(len(values))
        whole = _hashed(each, each + (place + 1 << 40), len(values) + 1) * _WHOLE_VALUE
        # The last row is empty, and stands for a missing cell.
        terms += (normalised(_trigrams([*phrases, ""])) + whole)[codes % (len(values) + 1)]
    holders = np.bincount(terms.indices, minlength=terms.shape[1])
    return normalised(tf_idf(terms, np.log((len(table) + 1) / np.maximum(holders, 1))))


def _trigrams(texts: list[str]) -> scipy.sparse.csr_array:
    padded = [f" {text[:_CHARACTERS]} " for text in texts]
    owner = np.repeat(np.arange(len(texts), dtype=np.int32), list(map(len, padded)))
    points = np.frombuffer("".join(padded).encode("utf-32-le", "replace"), np.uint32)
    at = np.flatnonzero(owner[:-2] == owner[2:])
    keys = sum(points[at + shift].astype(np.uint64) << 21 * shift for shift in range(3))
    return _hashed(owner[at], np.asarray(keys), len(texts))


def _hashed(rows: np.ndarray, keys: np.ndarray, n: int) -> scipy.sparse.csr_array:
    terms = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - _BITS)
    entries = np.ones(len(rows), np.float32), (rows.astype(np.int32), terms.astype(np.int32))
    return scipy.sparse.csr_array(entries, shape=(n, 1 << _BITS))


def similar_pairs(
    vectors: scipy.sparse.csr_array,
    is_query: np.ndarray,
    discount: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most similar pairs that include a query, as ``low * n + high``, and their scores.

    A score is the cosine times ``discount``, which is at most one. One threshold holds for all
    pairs, so whether a pair is found does not depend on which of its two ends is a query.
    """
    n, queries, inverted = len(is_query), np.flatnonzero(is_query), vectors.T.tocsr()
    keys, scores, floor = np.empty(0, np.int64), np.empty(0, np.float32), 0.0
    step = max(_AT_A_TIME // n, 1)
    for chunk in np.split(queries, range(step, len(queries), step)):
        cosines = (vectors[chunk] @ inverted).tocoo()
        near = cosines.data > floor
        left, right = chunk[cosines.row[near]], cosines.col[near].astype(np.int64)
        once = (left < right) | ~is_query[right]
        left, right = left[once], right[once]
        keys = np.append(keys, np.minimum(left, right) * n + np.maximum(left, right))
        scores = np.append(scores, cosines.data[near][once] * discount(left, right))
        if len(scores) > _KEPT:
            floor = max(floor, np.partition(scores, -_KEPT)[-_KEPT])
        keys, scores = keys[scores > floor], scores[scores > floor]
    return keys, scores
