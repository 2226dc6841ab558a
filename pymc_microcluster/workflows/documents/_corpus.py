"""The documents as the model sees them: counts of words, unit vectors, or both."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.likelihoods.dense._von_mises_fisher import unit_rows
from pymc_microcluster.numerics.neighbours._vectors import normalised, tf_idf
from pymc_microcluster.workflows.documents._vectors import (
    Projection,
    fit_projection,
    read_embeddings,
)
from pymc_microcluster.workflows.documents._words import bag_of_words

#: A document counts for at most this many times the length that nine in ten stay within.
_LONGEST = 5


class Corpus(NamedTuple):
    """A corpus without words has no columns in ``counts``, and likewise for ``vectors``."""

    counts: scipy.sparse.csr_array
    #: The name of each column of ``counts``.
    vocabulary: pd.Index
    #: Which columns of the user's own matrix those are, as words that never occur are left out.
    used: np.ndarray
    #: The most tokens that a document keeps.
    longest: int
    #: Projected unit vectors, or zeros for a document without one. A short row is one that the
    #: corpus's principal components describe poorly.
    vectors: np.ndarray
    projection: Projection | None

    @property
    def n(self) -> int:
        """The number of documents."""
        return self.counts.shape[0]

    @property
    def has_words(self) -> np.ndarray:
        """Whether each document holds a word."""
        return np.diff(self.counts.indptr) > 0

    @property
    def has_vector(self) -> np.ndarray:
        """Whether each document has a vector."""
        return self.vectors.any(axis=1)

    @property
    def is_empty(self) -> np.ndarray:
        """Whether each document has neither words nor a vector."""
        return ~(self.has_words | self.has_vector)

    def without_empty(self) -> Corpus:
        """Return the documents that have words or a vector."""
        return self.take(np.flatnonzero(~empty)) if (empty := self.is_empty).any() else self

    def take(self, rows: np.ndarray) -> Corpus:
        """Return some of the documents."""
        return self._replace(counts=self.counts[rows], vectors=self.vectors[rows])

    def directions(self) -> np.ndarray:
        """Return the vectors at length one, as the likelihood reads them."""
        return unit_rows(self.vectors)[0]

    def features(self) -> Any:
        """Return rows whose dot products are cosines: the vectors if most have one, or TF-IDF."""
        if self.has_vector.sum() >= self.has_words.sum() / 2:
            return self.directions().astype(np.float32)
        return normalised(tf_idf(self.counts))


class UserCorpus(NamedTuple):
    """A corpus with the user's index, and the texts if the documents were texts."""

    corpus: Corpus
    index: pd.Index
    texts: list[str] | None


def read_corpus(documents: Any, embeddings: Any, vocabulary: Any = None) -> UserCorpus:
    """Check and encode the documents of a new model."""
    counts, index, names, texts, raw = read_input(documents, embeddings, vocabulary)
    projection = None if raw is None else fit_projection(raw)
    if counts.nnz == 0 and projection is None:
        what = "a word" if embeddings is None else "a word or a vector"
        raise ValueError(f"None of the {len(index)} documents holds {what} to cluster by.")
    counts = thin(counts, longest := longest_document(counts.sum(axis=1)))
    if not (used := counts.sum(axis=0) > 0).all():
        counts, names = counts[:, np.flatnonzero(used)], names[used]
    vectors = project_rows(raw, projection, len(index))
    return UserCorpus(Corpus(counts, names, used, longest, vectors, projection), index, texts)


def read_more(corpus: Corpus, documents: Any, embeddings: Any) -> UserCorpus:
    """Encode new documents like ``corpus``. Their words that it lacks share one further column."""
    counts, index, names, texts, raw = read_input(documents, embeddings, None)
    n_words = len(corpus.vocabulary)
    columns = _columns_of(corpus, names)
    entries = counts.tocoo()
    counts = scipy.sparse.csr_array(
        (entries.data, (entries.row, columns[entries.col])), shape=(len(index), n_words + 1)
    )
    counts.sum_duplicates()
    vectors = project_rows(raw, corpus.projection, len(index))
    new = corpus._replace(counts=thin(counts, corpus.longest), vectors=vectors)
    return UserCorpus(new, index, texts)


def longest_document(lengths: np.ndarray) -> int:
    """Return the most tokens that a document keeps, in a corpus with these lengths."""
    usual = np.quantile(lengths[lengths > 0], 0.9, method="lower") if lengths.any() else 0
    return _LONGEST * int(usual)


def _columns_of(corpus: Corpus, names: pd.Index) -> np.ndarray:
    """Find the corpus's column for each of ``names``, or the one after its last."""
    n_words = len(corpus.vocabulary)
    if not n_words or not len(names):
        return np.zeros(len(names), np.int64)
    if isinstance(names, pd.RangeIndex):
        if len(names) != len(corpus.used):
            raise ValueError(
                f"new_documents has {len(names)} columns, but the corpus had {len(corpus.used)}. "
                "Count the new documents' words with the same vocabulary."
            )
        return np.where(corpus.used, corpus.used.cumsum() - 1, n_words)
    if not corpus.vocabulary.is_unique or (
        pd.api.types.is_numeric_dtype(corpus.vocabulary)
        and not pd.api.types.is_numeric_dtype(names)
    ):
        raise ValueError(
            "The corpus was a matrix without a distinct word for each column, so new_documents "
            "must be a matrix with the same columns."
        )
    columns = corpus.vocabulary.get_indexer(names)
    return np.where(columns < 0, n_words, columns)


def read_input(documents: Any, embeddings: Any, vocabulary: Any) -> tuple:
    """Return the counts, their index, their words, and the texts and embeddings if any."""
    if documents is not None or embeddings is None:
        bag = bag_of_words(documents, vocabulary)
        if embeddings is None:
            return *bag, None
        labelled = isinstance(embeddings, pd.Series | pd.DataFrame)
        if labelled and len(embeddings) == len(bag.index):
            _check_order(embeddings.index, bag.index)
        return *bag, read_embeddings(embeddings, bag.texts, len(bag.index))
    raw = read_embeddings(embeddings, None, None)
    labelled = isinstance(embeddings, pd.Series | pd.DataFrame)
    index = embeddings.index if labelled else pd.RangeIndex(len(raw))
    return scipy.sparse.csr_array((len(raw), 0), dtype=np.int32), index, pd.Index([]), None, raw


def _check_order(found: pd.Index, wanted: pd.Index) -> None:
    if not found.equals(wanted) and found.isin(wanted).all() and wanted.isin(found).all():
        raise ValueError(
            "embeddings has the index of the documents in another order. Rows are matched by "
            "position, so pass embeddings.loc[documents.index], or an array."
        )


def project_rows(raw: np.ndarray | None, projection: Projection | None, n: int) -> np.ndarray:
    """Return the vectors of ``n`` documents, which are zeros if they have no embeddings."""
    if projection is not None and raw is not None and raw.size:
        return projection.apply(raw)
    return np.zeros((n, 0 if projection is None else projection.axes.shape[1]), np.float32)


def thin(counts: scipy.sparse.csr_array, longest: int) -> scipy.sparse.csr_array:
    """Cut each longer document down to a fixed random sample of ``longest`` tokens.

    The model takes every token for independent evidence. One document that holds much of the corpus
    would therefore decide the smoothing alone, and with it the topics of all the others.
    """
    long = np.flatnonzero(counts.sum(axis=1) > longest)
    if not len(long):
        return counts
    counts = counts.copy()
    for row in long:
        repeats = counts.data[counts.indptr[row] : counts.indptr[row + 1]]
        ends = repeats.cumsum(dtype=np.int64)
        tokens = np.random.default_rng(0).choice(ends[-1], longest, replace=False)
        repeats[:] = np.bincount(ends.searchsorted(tokens, "right"), minlength=len(repeats))
    counts.eliminate_zeros()
    return counts
