"""Reading a corpus where it lies, into shards that share a vocabulary and a projection."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.numerics.neighbours._projections import project
from pymc_microcluster.numerics.neighbours._vectors import tf_idf
from pymc_microcluster.workflows.documents._corpus import (
    Corpus,
    longest_document,
    project_rows,
    read_corpus,
    read_input,
    thin,
)
from pymc_microcluster.workflows.documents._vectors import FITTED_ROWS, fit_projection
from pymc_microcluster.workflows.rounds._cluster import in_memory, is_dask_frame
from pymc_microcluster.workflows.rounds._sites import Held, Site

#: A corpus in memory is cut into shards of at most so many documents.
_SHARD = 20_000
#: The length of a signature, and the share of all tokens from which a word weighs little in it.
BITS, _COMMON = 1024, 0.02


class Shard(NamedTuple):
    """Documents that are not empty, in the columns of the whole corpus."""

    counts: scipy.sparse.csr_array
    vectors: np.ndarray
    texts: list[str] | None
    #: The documents' :func:`signatures`. Samples and joined shards do without.
    signs: Any = None

    def take(self, rows: np.ndarray) -> Shard:
        """Return some of the documents."""
        texts = None if self.texts is None else [self.texts[row] for row in rows]
        return Shard(self.counts[rows], self.vectors[rows], texts)


class SpreadCorpus(NamedTuple):
    """What the leading process knows of a corpus that its ``site`` holds."""

    site: Site
    shards: list[Held]
    #: The first document of each shard among those that are ``placed``, and then their number.
    starts: np.ndarray
    #: A :class:`Corpus` with one row, which has the total of each word.
    totals: Held
    index: pd.Index
    #: Whether each entry of ``index`` has words or a vector.
    placed: np.ndarray
    digest: str

    @property
    def n(self) -> int:
        """The number of documents in the shards."""
        return int(self.starts[-1])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Cut a value for each document into those of each shard."""
        return np.split(values, self.starts[1:-1])

    def beside_shards(self, task: Callable[..., Any], own: Sequence[Any], *args: Any) -> list[Held]:
        """Start ``task(shard, entry of own, *args)`` on the worker that has each shard."""
        each = zip(self.shards, own, self.site.homes(self.shards), strict=True)
        return [self.site.submit(task, shard, x, *args, worker=home) for shard, x, home in each]

    def sample(self, rows: np.ndarray) -> Held:
        """Gather the documents at some rising positions into one shard."""
        pieces = np.split(rows, np.searchsorted(rows, self.starts[1:-1]))
        own = [piece - first for piece, first in zip(pieces, self.starts, strict=False)]
        return self.site.combine(join_shards, self.beside_shards(Shard.take, own))


class _Partition(NamedTuple):
    """What ``read_input`` returns, and a digest of it."""

    counts: scipy.sparse.csr_array
    labels: pd.Index
    words: pd.Index
    texts: list[str] | None
    raw: np.ndarray | None
    digest: str


def spread_corpus(site: Site, documents: Any, embeddings: Any, vocabulary: Any) -> SpreadCorpus:
    """Read Dask collections on the site, or read anything else here and send it there."""
    if is_dask_frame(documents) or (documents is None and _is_lazy(embeddings)):
        return _read_there(site, documents, embeddings, vocabulary)
    given = in_memory(documents, site.client), in_memory(embeddings, site.client)
    corpus, index, texts = read_corpus(*given, vocabulary)
    placed, whole = ~corpus.is_empty, Shard(corpus.counts, corpus.vectors, texts)
    cuts = np.array_split(np.flatnonzero(placed), -(-placed.sum() // _SHARD))
    totals = corpus._replace(counts=_as_row(corpus.counts.sum(axis=0)), vectors=corpus.vectors[:1])
    held = site.submit(Corpus._make, totals)
    shards = [site.submit(_finish, whole.take(rows), held) for rows in cuts]
    digest = _digest(corpus.counts, corpus.vocabulary, None if callable(embeddings) else whole[1])
    starts = np.cumsum([0, *map(len, cuts)])
    return SpreadCorpus(site, shards, starts, held, index, placed, digest)


def _is_lazy(value: Any) -> bool:
    return hasattr(value, "to_delayed")


def _read_there(site: Site, documents: Any, embeddings: Any, vocabulary: Any) -> SpreadCorpus:
    parts = site.map_partitions(_read, [(*x, vocabulary) for x in _recipes(documents, embeddings)])
    indexes, lengths, digests = zip(*site.run_each(_outline, parts), strict=True)
    filled = [at for at, index in enumerate(indexes) if len(index)] or [0]
    index = indexes[filled[0]].append([indexes[at] for at in filled[1:]])
    if documents is None and not is_dask_frame(embeddings):
        index = pd.RangeIndex(len(index))
    longest, stride = longest_document(np.concatenate(lengths)), len(index) // FITTED_ROWS + 1
    # Each task names the digest, since a partition that is lost may not come back the same.
    known = [(parts[at], digests[at]) for at in filled]
    tallies = [site.submit(_tally, *part, longest, stride) for part in known]
    totals = site.submit(_totals, site.combine(_add_tallies, tallies), longest, len(index))
    encoded = [site.submit(_encode, *part, totals) for part in known]
    placed = site.run_each(_is_placed, encoded)
    shards = [shard for shard, own in zip(encoded, placed, strict=True) if own.any()]
    starts = np.cumsum([0, *(own.sum() for own in placed if own.any())])
    digest = hashlib.sha256("".join(digests).encode()).hexdigest()
    shards = [site.submit(_finish, shard, totals) for shard in shards]
    return SpreadCorpus(site, shards, starts, totals, index, np.concatenate(placed), digest)


def _recipes(documents: Any, embeddings: Any) -> list[tuple[Any, Any]]:
    """Pair each partition of the documents with its embeddings."""
    if embeddings is None or callable(embeddings):
        return [(part, embeddings) for part in documents.to_delayed()]
    if not _is_lazy(embeddings):
        raise ValueError(
            "documents is a Dask collection, so embeddings must be one with the same partitions, "
            f"or a function of the texts, but it is a {type(embeddings).__name__}."
        )
    if not is_dask_frame(embeddings):
        embeddings = embeddings.rechunk(dict.fromkeys(range(1, embeddings.ndim), -1))
    vectors = list(np.ravel(np.array(embeddings.to_delayed(), object)))
    texts = [None] * len(vectors) if documents is None else documents.to_delayed()
    if len(texts) != len(vectors):
        raise ValueError(
            f"documents has {len(texts)} partitions, but embeddings has {len(vectors)}. They are "
            "matched by position, so take both from one Dask DataFrame."
        )
    return list(zip(texts, vectors, strict=True))


def _read(documents: Any, embeddings: Any, vocabulary: Any) -> _Partition:
    if isinstance(embeddings, pd.Series) and embeddings.isna().all():
        # Only other partitions can tell the vectors' length.
        embeddings = pd.DataFrame(0.0, embeddings.index, range(2))
    counts, index, words, texts, raw = read_input(documents, embeddings, vocabulary)
    raw = raw if raw is not None and np.nan_to_num(raw).any() else None
    # A model may not give the same last digits twice, and those do no harm.
    digest = _digest(counts, words, None if callable(embeddings) else raw)
    return _Partition(counts, index, words, texts, raw, digest)


def _digest(counts: scipy.sparse.csr_array, words: pd.Index, raw: np.ndarray | None) -> str:
    digest = hashlib.sha256(str(words.tolist()).encode())
    for array in (counts.indptr, counts.indices, counts.data, () if raw is None else raw):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _outline(part: _Partition) -> tuple[pd.Index, np.ndarray, str]:
    return part.labels, part.counts.sum(axis=1), part.digest


def _checked(part: _Partition, digest: str) -> _Partition:
    if part.digest != digest:
        raise RuntimeError(
            "A partition of the documents was lost, and came back with other rows or in another "
            "order, as may happen after a shuffle. Write them to Parquet, and read them from there."
        )
    return part


def _tally(part: _Partition, digest: str, longest: int, stride: int) -> tuple[pd.Series, list[Any]]:
    """Return the total of each word, and the embeddings that help to fit the projection."""
    totals = thin(_checked(part, digest).counts, longest).sum(axis=0, dtype=np.int64)
    if part.raw is None:
        return pd.Series(totals, part.words), []
    present = np.flatnonzero(np.nan_to_num(part.raw).any(axis=1))
    return pd.Series(totals, part.words), [part.raw[present[::stride]]]


def _add_tallies(*tallies: tuple[pd.Series, list[Any]]) -> tuple[pd.Series, list[Any]]:
    totals = [each for each, _ in tallies if len(each)] or [tallies[0][0]]
    return pd.concat(totals).groupby(level=0).sum(), [x for _, rows in tallies for x in rows]


def _totals(tally: tuple[pd.Series, list[Any]], longest: int, n: int) -> Corpus:
    totals, rows = tally
    if len(widths := {each.shape[1] for each in rows}) > 1:
        raise ValueError(f"embeddings must have one length, but has {sorted(widths)}.")
    projection, used = fit_projection(np.vstack(rows)) if rows else None, totals.to_numpy() > 0
    if projection is None and not used.any():
        raise ValueError(f"None of the {n} documents holds a word or a vector to cluster by.")
    counts, vectors = _as_row(totals.to_numpy()[used]), project_rows(None, projection, 1)
    return Corpus(counts, totals.index[used], used, longest, vectors, projection)


def _as_row(totals: np.ndarray) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(totals[None].astype(np.int64))


def _encode(part: _Partition, digest: str, totals: Corpus) -> Shard:
    own = thin(_checked(part, digest).counts, totals.longest)
    columns = totals.vocabulary.get_indexer(part.words).astype(np.int32)[own.indices]
    shape = own.shape[0], len(totals.vocabulary)
    counts = scipy.sparse.csr_array((own.data.copy(), columns, own.indptr.copy()), shape)
    counts.sum_duplicates()
    return Shard(counts, project_rows(part.raw, totals.projection, shape[0]), part.texts)


def _is_placed(shard: Shard) -> np.ndarray:
    return (np.diff(shard.counts.indptr) > 0) | shard.vectors.any(axis=1)


def _finish(shard: Shard, totals: Corpus) -> Shard:
    """Drop the empty documents, and hash the others."""
    shard = shard if (placed := _is_placed(shard)).all() else shard.take(np.flatnonzero(placed))
    return shard._replace(signs=signatures(shard.counts, shard.vectors, totals.counts))


def signatures(
    counts: scipy.sparse.csr_array, vectors: np.ndarray, totals: scipy.sparse.csr_array
) -> np.ndarray:
    """Return the packed signs of random projections of the vectors, or else of the words."""
    if vectors.size:
        features = scipy.sparse.csr_array(vectors)
    else:
        features = tf_idf(counts, np.log1p(_COMMON * totals.sum() / totals.toarray()[0]))
    return np.packbits(project(features, BITS) > 0, axis=1).view(np.uint64)


def join_shards(*shards: Shard) -> Shard:
    """Put shards one after the other."""
    counts, vectors, texts, _ = zip(*shards, strict=True)
    joined = None if None in texts else [text for each in texts for text in each]
    return Shard(scipy.sparse.vstack(counts, "csr"), np.vstack(vectors), joined)
