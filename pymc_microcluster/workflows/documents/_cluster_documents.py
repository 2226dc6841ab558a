"""Clustering texts in one call."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._ahead import compiles_ahead
from pymc_microcluster._runtime._checks import RandomSeed, check_count
from pymc_microcluster.decision._action import BayesAction, bayes_action
from pymc_microcluster.diagnostics._convergence import (
    MIN_DRAWS,
    ConvergenceReport,
    check_convergence,
)
from pymc_microcluster.workflows import _rehearsals
from pymc_microcluster.workflows._memory import check_memory
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._result import ConvergenceWarning
from pymc_microcluster.workflows._sampling import Sampling, check_sampling
from pymc_microcluster.workflows._warnings import warn
from pymc_microcluster.workflows.documents import _describe
from pymc_microcluster.workflows.documents._chains import sample_topics
from pymc_microcluster.workflows.documents._corpus import Corpus, read_corpus
from pymc_microcluster.workflows.documents._prior import (
    FEWEST_DRAWS,
    TopicPrior,
    check_prior,
    default_draws,
)
from pymc_microcluster.workflows.documents._result import STABLE, DocumentsResult
from pymc_microcluster.workflows.documents._start import find_starts
from pymc_microcluster.workflows.documents.spread._fit import describe, sample_spread
from pymc_microcluster.workflows.documents.spread._rounds import Checkpoint
from pymc_microcluster.workflows.documents.spread._shards import spread_corpus
from pymc_microcluster.workflows.rounds._cluster import Cluster, check_client, in_memory
from pymc_microcluster.workflows.rounds._sites import HERE, Site

__all__ = ["cluster_documents"]

#: One copy of the counts by word and cluster, for each non-zero entry of the corpus.
_BYTES_PER_ENTRY = 25
#: The copies of the vectors in the model, the trace and the steps, for each of their entries.
_BYTES_PER_COORDINATE = 40
#: The tables with which a start is fitted to the bounds, for each document and topic.
_BYTES_PER_PLACEMENT = 32
#: From so many documents on, further searches for the best partition all end about equally well.
_MANY_DOCUMENTS = 1000
#: A run warns if less than this share of its documents lie in stable topics.
_ENOUGH_STABLE = 0.25
_SEVERAL_MODES = (
    "The chains keep to different partitions, as is usual for real text, so more draws would not "
    "help. The labels are their consensus, and stability shows the topics on which they agree."
)


class _Fit(NamedTuple):
    """A trace with the labels ``z`` of the documents that are ``placed``, and what goes with it."""

    index: pd.Index
    placed: np.ndarray
    idata: Any
    z: np.ndarray
    model: Any
    prior: TopicPrior
    rivals: list[int]
    #: Given the labels and ``n_top_words``, it returns the result's fields that need the documents.
    describe: Callable[[np.ndarray, int], dict[str, Any]]


@compiles_ahead(_rehearsals.search)
def cluster_documents(
    documents: Any,
    k: int | None = None,
    *,
    embeddings: Any = None,
    min_size: int | None = None,
    max_size: int | None = None,
    vocabulary: Any = None,
    n_top_words: int = 10,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    draws: int | None = None,
    tune: int = 2,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> DocumentsResult:
    """Sort documents into topics, and say how sure each placement and how stable each topic is.

    Samples :func:`documents_model`, in which words and embeddings inform one partition. Each chain
    starts from its own search, and uses :class:`LSHMetropolis` where that is cheaper than
    :class:`ReseatingGibbs`. The answer minimises the expected variation of information.

    Parameters
    ----------
    documents : list or Series of str, a matrix of counts, a path, or None
        Texts in any script, lists of your own tokens, or ``(n, n_words)`` counts as a SciPy sparse
        matrix, array or DataFrame. Texts are split into words regardless of case; scripts without
        spaces, into overlapping pairs of letters. A table or a file must have one column of texts.
        Pass None to cluster by ``embeddings`` alone. A document without words or a vector belongs
        to no topic.
    k : int, optional
        The most topics. Fewer come back if the data leave some empty, unless ``min_size`` is given.
        By default the number is learned.
    embeddings : array_like of shape (n, d), or callable, optional
        A vector for each document, in the same order, or a function from a list of texts to such an
        array. Only the vectors' directions count. A row of NaN or of zeros is missing.
    min_size, max_size : int, optional
        Bounds on the number of documents in each topic.
    vocabulary : list of str, optional
        The word of each column of a matrix, to name the top words by.
    n_top_words : int
        How many words to list for each topic.
    client : dask.distributed.Client, optional
        Its workers hold the corpus and run the chains. If ``documents`` is a Dask Series, they also
        read it, and ``embeddings`` is a function or a Dask collection with the same partitions.
        The answer does not depend on the workers. Sizes cannot be bounded.
    checkpoint : path, optional
        A file in which the run is saved now and then, and from which the same call goes on. It
        selects the sampler of ``client``, which without a client runs on one core.
    draws : int, optional
        Recorded passes over the documents in each chain: by default 200, falling to 12 for a large
        problem.
    tune, chains : int
        As in ``pm.sample``. The search for a start leaves little to tune.
    cores : int, optional
        By default every core is used. It does not change the answer.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    DocumentsResult

    Warns
    -----
    ConvergenceWarning
        If the chains agree on hardly any topic, or there are too few draws to tell.

    Examples
    --------
    >>> result = pmc.cluster_documents(headlines, embeddings=encoder.encode)  # doctest: +SKIP
    >>> result.summary()  # doctest: +SKIP
    """
    n_top_words = check_count("n_top_words", n_top_words)
    k = None if k is None else check_count("k", k)  # Before an embedding model takes its time.
    given = FEWEST_DRAWS if draws is None else draws
    sampling = check_sampling(given, tune, chains, cores, random_seed, progressbar)
    if client is None and checkpoint is None:
        inputs = in_memory(documents, None), in_memory(embeddings, None), vocabulary
        site, fit = HERE, _fit_here(inputs, k, (min_size, max_size), sampling, draws)
    elif min_size is not None or max_size is not None:
        raise ValueError(
            "min_size and max_size cannot be combined with client or checkpoint. Leave out one or "
            "the other, or bound the answer with bayes_action(result.idata, max_size=...)."
        )
    else:
        if client is not None:
            check_client(client)
        site, inputs = (
            HERE if client is None else Cluster(client),
            (documents, embeddings, vocabulary),
        )
        fit = _fit_spread(site, inputs, k, sampling, draws, checkpoint, random_seed is not None)

    index, placed, z = fit.index, fit.placed, fit.z
    n_clusters = [np.count_nonzero(np.bincount(draw)) for chain in z for draw in chain]
    with Phases(sampling.progressbar)("Choosing the topics"):
        options = {"random_seed": sampling.rng, "cores": sampling.cores if site is HERE else 1}
        action = site.run(_choose, z, fit.prior, max(n_clusters), options)
        labels = _describe.by_size(action.labels)
        described = fit.describe(labels, n_top_words)
    stability = _describe.stability(labels, z)
    _warn_if_poor(described["_corpus"], labels, stability, z.shape[1])
    central = np.quantile(n_clusters, [0.025, 0.975], method="nearest")
    counts = [*central, *fit.rivals, len(stability)]
    everyone, confidence = np.full(len(index), -1), np.zeros(len(index))
    everyone[placed], confidence[placed] = labels, action.confidence
    return DocumentsResult(
        labels=pd.Series(
            labels if placed.all() else pd.arrays.IntegerArray(everyone, ~placed),
            index,
            name="cluster",
        ),
        confidence=pd.Series(confidence, index, name="confidence"),
        expected_loss=action.expected_loss,
        convergence=_convergence(z),
        idata=fit.idata,
        model=fit.model,
        stability=stability,
        n_topics_interval=(int(min(counts)), int(max(counts))),
        _prior=fit.prior,
        _embed=embeddings if callable(embeddings) else None,
        **described,
    )


def _fit_here(
    inputs: tuple[Any, Any, Any],
    k: int | None,
    bounds: tuple[Any, Any],
    sampling: Sampling,
    draws: int | None,
) -> _Fit:
    whole, index, texts = read_corpus(*inputs)
    corpus, placed = whole.without_empty(), ~whole.is_empty
    texts = texts and list(compress(texts, placed))
    prior = _checked_prior(placed, k, *bounds)
    # An empty document would count towards the bounds. Without them, it follows the prior and
    # leaves the posterior of the others as it is.
    modelled = corpus if prior.bounded else whole
    _check_memory(modelled, prior, sampling)
    with Phases(sampling.progressbar)("Searching for starts"):
        starts = find_starts(corpus, prior, sampling)
    count = max(len(np.unique(labels)) for labels in starts.labels)
    if modelled.n > corpus.n:
        starts = starts._replace(labels=[_fill(x, placed, sampling.rng) for x in starts.labels])
    sampling = sampling._replace(draws=draws or default_draws(corpus.n, count))
    model, idata = sample_topics(modelled, starts, count, sampling)
    z = idata.posterior["z"].to_numpy()

    def describe_here(labels: np.ndarray, n_top_words: int) -> dict[str, Any]:
        return {
            "top_words": _describe.top_words(corpus, labels, n_top_words),
            "typical_documents": _describe.typical_documents(corpus, labels, index[placed], texts),
            "_corpus": modelled,
        }

    z = z[..., placed] if modelled.n > corpus.n else z
    return _Fit(index, placed, idata, z, model, starts.prior, starts.rivals, describe_here)


def _fit_spread(
    site: Site,
    inputs: tuple[Any, Any, Any],
    k: int | None,
    sampling: Sampling,
    draws: int | None,
    checkpoint: Any,
    seeded: bool,
) -> _Fit:
    store = None if checkpoint is None else Checkpoint(checkpoint)
    with Phases(sampling.progressbar)("Reading the documents"):
        corpus = spread_corpus(site, *inputs)
    k = _checked_prior(corpus.placed, k, None, None).k
    end, idata = sample_spread(corpus, k, sampling, store, draws=draws, seeded=seeded)
    z, described = idata.posterior["z"].to_numpy(), partial(describe, corpus)
    return _Fit(corpus.index, corpus.placed, idata, z, None, end.prior, end.rivals, described)


def _checked_prior(placed: np.ndarray, k: int | None, min_size: Any, max_size: Any) -> TopicPrior:
    n = int(placed.sum())
    if k and k <= len(placed) and not min_size:
        k = min(k, n)
    return check_prior(n, k, min_size, max_size)


def _choose(z: np.ndarray, prior: TopicPrior, most: int, options: dict[str, Any]) -> BayesAction:
    """Return the best partition, for draws that have at most ``most`` topics."""
    return bayes_action(
        z,
        min_size=prior.min_size,
        max_size=prior.max_size,
        max_clusters=prior.k if prior.price is None else int(most),
        restarts=4 if z.shape[-1] < _MANY_DOCUMENTS else 1,
        **options,
    )


def _check_memory(corpus: Corpus, prior: TopicPrior, sampling: Sampling) -> None:
    at_once = min(sampling.chains, sampling.cores)
    working = _BYTES_PER_ENTRY * corpus.counts.nnz * (3 + at_once)
    # The search for starts holds further copies, of a sample of the documents.
    working += _BYTES_PER_COORDINATE * corpus.vectors.size * min(3, 1 + 60_000 / corpus.n)
    if prior.bounded:
        working += (
            _BYTES_PER_PLACEMENT * corpus.n * (prior.k or prior.counts(corpus.n)[0]) * at_once
        )
    check_memory(corpus.n, sampling, label_bytes=8, working=working)


def _fill(labels: np.ndarray, placed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Start each empty document in the topic of a random other one."""
    filled = rng.choice(labels, len(placed))
    filled[placed] = labels
    return filled


def _convergence(z: np.ndarray) -> ConvergenceReport:
    report = check_convergence(z)
    if len(z) > 1 and report.table["r_hat"].max() > 1.5:
        return replace(report, problems=(_SEVERAL_MODES,))
    return report


def _warn_if_poor(corpus: Corpus, labels: np.ndarray, stability: pd.Series, draws: int) -> None:
    """Warn only of what the user can mend: real text always has some unstable topics."""
    if draws < MIN_DRAWS:
        message = f"{draws} draws a chain are too few to judge. Take at least {MIN_DRAWS}."
        warn(message, ConvergenceWarning)
    elif (share := np.mean(~(stability.to_numpy()[labels] < STABLE))) < _ENOUGH_STABLE:
        advice = "Try another k" if corpus.vectors.size else "Pass embeddings, try another k"
        warn(
            f"The chains agree on few topics: only {share:.0%} of the documents lie in stable "
            f"ones. {advice} or run more chains, and see summary() for the topics to rely on.",
            ConvergenceWarning,
        )
