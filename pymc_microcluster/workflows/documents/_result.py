"""What ``cluster_documents`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_microcluster.workflows._result import ClusteringResult
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.documents._assign import assign_documents
from pymc_microcluster.workflows.documents._corpus import Corpus, read_more
from pymc_microcluster.workflows.documents._model import Frequencies, build_model
from pymc_microcluster.workflows.documents._prior import TopicPrior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["DocumentsResult"]

#: The stability from which a topic counts as stable.
STABLE = 0.75
_PLOTTED_CLUSTERS, _PLOTTED_WORDS = 15, 3
_SHOWN_LETTERS = 80


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DocumentsResult(ClusteringResult):
    """What :func:`cluster_documents` returns: a :class:`ClusteringResult` that describes topics.

    Topics are numbered from the largest down. A document without words or a vector has a missing
    label and a confidence of zero. It keeps its place in the trace's ``z``, where it follows the
    prior, unless the sizes are bounded. Then the model leaves it out, so that it takes no seat.
    A run with ``client`` or ``checkpoint`` leaves it out too, and its ``model`` is None.

    Attributes
    ----------
    top_words : pandas.Series
        For each topic, a list of the words that set it apart the most, best first. They are column
        numbers if the documents came as a matrix without a vocabulary.
    typical_documents : pandas.DataFrame
        Up to three rows for each topic, the most typical first: the ``document``'s index label,
        and its ``text`` if the documents were texts.
    stability : pandas.Series
        For each topic, its mean Jaccard index with the most similar cluster of a draw, over all
        chains. At 0.75 or more the topic counts as stable. It is NaN if there was one chain.
    n_topics_interval : tuple of int
        The fewest and the most topics that the data support. It holds 95% of the posterior. With
        ``k=None`` it also holds the counts at which the topics were almost as distinct.
    """

    top_words: pd.Series
    typical_documents: pd.DataFrame
    stability: pd.Series
    n_topics_interval: tuple[int, int]
    #: The documents of the model, and the prior that they were sampled under.
    _corpus: Corpus
    _prior: TopicPrior
    #: The function that the user passed as ``embeddings``, which is not saved.
    _embed: Any = None
    #: If the documents stayed on a cluster, a row of ``_corpus`` may be the sum of several. This
    #: then has the topic of each row, and the number of its documents.
    _members: np.ndarray | None = None

    @property
    def n_topics(self) -> int:
        """The number of topics in ``labels``."""
        return len(self.top_words)

    def summary(self) -> pd.DataFrame:
        """Return each topic's size, mean confidence, stability, top words and typical documents."""
        table = super().summary().set_axis(self.top_words.index)
        typical = self.typical_documents
        shown = typical["text"].where(typical["text"].notna(), typical["document"]).map(_shortened)
        return table.assign(
            top_words=self.top_words.map(_joined),
            stability=self.stability,
            stable=(self.stability >= STABLE).astype("boolean").mask(self.stability.isna()),
            typical_documents=shown.groupby("cluster").agg(" | ".join),
        )

    def assign(self, new_documents: Any, embeddings: Any = None) -> pd.DataFrame:
        """Place new documents in the topics, or in none of them.

        Each is placed on its own. The topics do not change, and their size bounds do not apply.

        Parameters
        ----------
        new_documents : list or Series of str, a matrix of counts, or None
            In the same form as the original documents.
        embeddings : array_like or callable, optional
            The new documents' vectors from the same embedding model, or a function that makes them.
            By default it is the function that :func:`cluster_documents` was given, if any.

        Returns
        -------
        pandas.DataFrame
            On the index of ``new_documents``: the ``cluster``, which is missing for "none of
            these", and the ``probability`` of that answer.
        """
        corpus, members = self._corpus, self._members
        if members is None:
            corpus, labels = corpus.without_empty(), self.labels.dropna().to_numpy(np.int64)
            members = np.array([labels, np.ones_like(labels)])
        if corpus.projection is None and embeddings is not None:
            raise ValueError("These topics were found without embeddings. Leave embeddings out.")
        embeddings = self._embed if embeddings is None else embeddings
        if corpus.projection is not None and embeddings is None:
            if not corpus.counts.nnz:
                raise ValueError("These topics were found from vectors alone. Pass embeddings.")
            warn(
                "These topics were found with embeddings, but the new documents have none, so "
                "they are placed by their words alone. Pass embeddings for better placements."
            )
        new, index, _ = read_more(corpus, new_documents, embeddings)
        alpha, posterior = np.empty(0), self.idata.posterior
        if corpus.counts.nnz:
            means = (float(posterior[name].mean()) for name in ("smoothing", "exponent"))
            frequencies = Frequencies(corpus.counts)
            alpha = frequencies.alpha(*means)[frequencies.of_word]
        topics, probabilities = assign_documents(corpus, members, alpha, new)
        cluster = pd.arrays.IntegerArray(topics, topics < 0)
        return pd.DataFrame({"cluster": cluster, "probability": probabilities}, index)

    def _build_model(self) -> pm.Model | None:
        return build_model(self._corpus, self._prior) if self._members is None else None

    def _plot_clusters(self, ax: Axes) -> None:
        table = self.summary().head(_PLOTTED_CLUSTERS)
        unstable = ~table["stable"].fillna(True).to_numpy(bool)
        for rows, alpha, label in ((~unstable, 1.0, "stable"), (unstable, 0.4, "not stable")):
            ax.barh(table.index[rows], table["size"][rows], color="C0", alpha=alpha, label=label)
        if unstable.any():
            ax.legend(loc="lower right")
        names = [_joined(self.top_words[c][:_PLOTTED_WORDS]) or f"topic {c}" for c in table.index]
        ax.set_yticks(table.index, names)
        ax.invert_yaxis()
        title = f"The {len(table)} largest of {self.n_topics:,} topics"
        ax.set(xlabel="documents", title=title if len(table) < self.n_topics else "Topics")

    def __repr__(self) -> str:
        sizes, (low, high) = self.labels.value_counts(), self.n_topics_interval
        span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.nunique() > 1 else "")
        parts = [f"{sizes.sum():,} documents in {self.n_topics:,} topics of {span}"]
        if empty := self.labels.isna().sum():
            parts.append(f"{empty:,} empty")
        if self._prior.price is not None:
            parts.append(f"the data support {low:,}" + f" to {high:,}" * (high > low) + " topics")
        if self.stability.notna().all():
            parts.append(f"{(self.stability >= STABLE).sum():,} stable")
        parts.append(
            f"mean confidence {self.confidence[self.labels.notna().to_numpy()].mean():.2f}"
        )
        return f"<DocumentsResult: {'; '.join(parts)}>"


def _joined(words: list[Any]) -> str:
    return ", ".join(map(str, words))


def _shortened(document: Any) -> str:
    text = " ".join(str(document)[: 4 * _SHOWN_LETTERS].split())
    return text if len(text) <= _SHOWN_LETTERS else text[: _SHOWN_LETTERS - 1] + "…"
