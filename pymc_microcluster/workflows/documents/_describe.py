"""What a reader wants to know about each topic: its words, its documents and its stability."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.likelihoods.multinomial._distribution import cluster_counts
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._scores import in_blocks

_TYPICAL = 3
#: Stability is measured on this many draws of each chain.
_DRAWS = 5


def by_size(labels: np.ndarray) -> np.ndarray:
    """Number the clusters from the largest down, and equal ones by their first member."""
    _, first, labels, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[labels]


def top_words(corpus: Corpus, labels: np.ndarray, count: int) -> pd.Series:
    """Rank words by their term in the divergence of a cluster's frequencies from the corpus's."""
    sums, totals = (
        cluster_counts(corpus.counts, labels, labels.max() + 1),
        corpus.counts.sum(axis=0),
    )
    shares, lists = totals / max(totals.sum(), 1), []
    for first, last in zip(sums.indptr[:-1], sums.indptr[1:], strict=True):
        words, seen = sums.indices[first:last], sums.data[first:last]
        scores = seen * np.log(seen / seen.sum() / shares[words])
        lists.append(corpus.vocabulary[words[np.lexsort((words, -seen, -scores))[:count]]].tolist())
    return pd.Series(lists, name="top_words").rename_axis("cluster")


def typical_documents(
    corpus: Corpus, labels: np.ndarray, index: pd.Index, texts: list[str] | None
) -> pd.DataFrame:
    """List the few documents of each topic that are the most like its others, without repeats."""
    features = corpus.features()
    sums = cluster_counts(features, labels, labels.max() + 1)
    if scipy.sparse.issparse(features):
        entries = features.tocoo()
        sums.sort_indices()  # Otherwise each cell is looked for in its whole row.
        cells = sums[labels[entries.row], entries.col] if entries.nnz else 0.0
        likeness = np.bincount(entries.row, entries.data * cells, corpus.n)
    else:
        blocks = in_blocks(*features.shape)
        likeness = np.concatenate([(features[b] * sums[labels[b]]).sum(axis=1) for b in blocks])
    table = pd.DataFrame({"cluster": labels, "document": index.to_flat_index(), "text": texts})
    table = table.iloc[np.lexsort((-likeness, labels))]
    table = table if texts is None else table.drop_duplicates(["cluster", "text"])
    return table.groupby("cluster").head(_TYPICAL).set_index("cluster")


def stability(labels: np.ndarray, draws: np.ndarray) -> pd.Series:
    """Average each topic's best Jaccard index with a cluster of a draw, as Hennig (2007) does.

    ``draws`` is ``(chain, draw, document)``. One chain cannot show what others would find.
    """
    sizes = np.bincount(labels)
    found = np.full((1, len(sizes)), np.nan)
    if len(draws) > 1:
        spread = np.unique(np.linspace(draws.shape[1] - 1, 0, _DRAWS).astype(int))
        chosen = draws[:, spread].reshape(-1, len(labels))
        found = np.zeros((len(chosen), len(sizes)))
        for best, draw in zip(found, chosen, strict=True):
            shared = scipy.sparse.coo_array((np.ones(len(draw)), (labels, draw))).tocsr().tocoo()
            unions = sizes[shared.row] + np.bincount(draw)[shared.col] - shared.data
            np.maximum.at(best, shared.row, shared.data / unions)
    return pd.Series(found.mean(axis=0), name="stability").rename_axis("cluster")
