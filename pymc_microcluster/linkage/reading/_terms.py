"""Counting the words and character 3-grams of texts, and how rare each is."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

#: Rows that are added to the table in counting terms, so that two rows of a tiny table do not
#: make what they share look common.
_UNSEEN_ROWS = 20


def count_words(texts: Sequence[str]) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Return how often each text holds each word, and the words."""
    split = [text.split() for text in texts]
    starts = np.append(0, np.cumsum([len(words) for words in split], dtype=np.int64))
    codes, words = pd.factorize(np.array(list(itertools.chain.from_iterable(split)), object))
    return _counts(codes, starts, len(words)), words


def count_grams(words: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Return how often each word, between spaces, holds each character 3-gram, and their keys."""
    lengths = np.fromiter(map(len, words), np.int64, len(words))
    text = f" {'  '.join(words)} ".encode("utf-32-le", "surrogatepass")
    points = np.frombuffer(text, np.uint32).astype(np.int64)
    starts = np.append(0, np.cumsum(lengths))
    at = np.arange(starts[-1]) + 2 * np.repeat(np.arange(len(words)), lengths)
    codes, grams = pd.factorize(points[at] << 42 | points[at + 1] << 21 | points[at + 2])
    return _counts(codes, starts, len(grams)), grams


def _counts(codes: np.ndarray, starts: np.ndarray, width: int) -> scipy.sparse.csr_array:
    entries = np.ones(len(codes), np.float32), codes, starts
    counts = scipy.sparse.csr_array(entries, shape=(len(starts) - 1, width))
    counts.sum_duplicates()
    return counts


class Rarity(NamedTuple):
    """The ``terms`` of a table, and their inverse document frequencies."""

    terms: pd.Index
    #: The last is that of a term which the table lacks.
    weights: np.ndarray

    @classmethod
    def of(cls, counts: scipy.sparse.csr_array, terms: np.ndarray) -> Rarity:
        """Count the rows that hold each term."""
        holders = np.append(np.bincount(counts.indices, minlength=len(terms)), 1)
        n_rows = np.count_nonzero(np.diff(counts.indptr)) + _UNSEEN_ROWS
        weights = (1 + np.log(n_rows / (holders + 1))).astype(np.float32)
        return cls(pd.Index(terms, dtype=terms.dtype), weights)
