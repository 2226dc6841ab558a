"""From documents on a cluster to their draws, and to what a result keeps of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster._pymc._compat import make_trace
from pymc_microcluster._runtime._interrupts import Interrupts
from pymc_microcluster.workflows._memory import check_memory
from pymc_microcluster.workflows._progress import Phases
from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows.documents import _describe
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._model import PARAMETERS, natural
from pymc_microcluster.workflows.documents._prior import default_draws
from pymc_microcluster.workflows.documents.spread._rounds import (
    Checkpoint,
    Run,
    Snapshot,
    first_round,
    topic_sums,
)
from pymc_microcluster.workflows.documents.spread._shards import Shard, SpreadCorpus
from pymc_microcluster.workflows.documents.spread._topics import Sums, sums_of
from pymc_microcluster.workflows.rounds._loop import advance_to, count_draws

#: Typical documents are chosen among about so many, or so many of each topic.
_CANDIDATES, _CANDIDATES_PER_TOPIC = 30_000, 20
#: A result keeps about so many documents whole, from which ``assign`` learns what a match is like.
_EXAMPLES = 2000


def sample_spread(
    corpus: SpreadCorpus,
    k: int,
    sampling: Sampling,
    checkpoint: Checkpoint | None,
    *,
    draws: int | None,
    seeded: bool,
) -> tuple[Snapshot, Any]:
    """Return the end of a run, and its trace. One that is not ``seeded`` takes the file's seed."""
    site, phases, tune = corpus.site, Phases(sampling.progressbar), sampling.tune
    seed, start = int(sampling.rng.integers(2**62)), checkpoint and checkpoint.saved
    check_memory(corpus.n, sampling, label_bytes=8, working=0)
    if checkpoint:
        seed = seed if seeded else checkpoint.settings.get("random_seed", seed)
        settings = {"k": k or None, "tune": tune, "chains": sampling.chains, "random_seed": seed}
        checkpoint.agree(documents=corpus.digest, **settings)
    if not start:
        with phases("Searching for starts"):
            start = site.persevere(lambda: first_round(corpus, k, sampling.chains, seed))
    sampling = sampling._replace(draws=draws or default_draws(corpus.n, start.prior.k))
    run = Run(corpus, tune, seed, start)
    with Interrupts(sigterm=checkpoint is not None) as interrupts, site.shielded():
        advance_to(1 + tune + sampling.draws, run, checkpoint, phases, interrupts)
        if checkpoint:
            checkpoint.write(run.snapshot())
    end = run.snapshot()
    kept = end.kept[: count_draws(end.rounds, sampling, checkpoint)]
    z, free = (np.stack(each, axis=1) for each in zip(*kept, strict=True))
    posterior = dict(zip(PARAMETERS, natural(np.moveaxis(free, -1, 0)), strict=True))
    if not site.run(_has_words, corpus.totals):
        del posterior["smoothing"], posterior["exponent"]
    if not k:
        del posterior["evenness"]
    counts = np.array([[np.count_nonzero(np.bincount(draw)) for draw in chain] for chain in z])
    groups = {"posterior": {"z": z, **posterior}, "sample_stats": {"n_clusters": counts}}
    return end._replace(kept=()), make_trace(groups, {}, {})


def describe(corpus: SpreadCorpus, labels: np.ndarray, n_top_words: int) -> dict[str, Any]:
    """Return the fields of a result that need the documents."""
    k, order = int(labels.max()) + 1, np.random.default_rng(0).permutation(corpus.n)
    ranks = pd.Series(order).groupby(labels[order]).cumcount().to_numpy()
    most = corpus.n if corpus.n <= _CANDIDATES else max(_CANDIDATES // k, _CANDIDATES_PER_TOPIC)
    rows, site = np.sort(order[ranks < most]), corpus.site
    chosen = labels[rows], corpus.index[corpus.placed][rows], n_top_words
    return site.persevere(
        lambda: site.run(
            _fields, corpus.totals, topic_sums(corpus, labels, k), corpus.sample(rows), *chosen
        )
    )


def _has_words(totals: Corpus) -> bool:
    return bool(totals.counts.nnz)


def _fields(
    totals: Corpus, sums: Sums, sample: Shard, labels: np.ndarray, index: pd.Index, n_top_words: int
) -> dict[str, Any]:
    topics, words = np.arange(len(sums.sizes)), sums.words.tocsr()
    candidates = totals._replace(counts=sample.counts, vectors=sample.vectors)
    kept = np.arange(0, len(labels), -(-len(labels) // _EXAMPLES))
    examples = sample.take(kept)
    shown = sums_of(examples, labels[kept], len(topics))
    # The other documents of each topic become one row.
    left = np.flatnonzero(sizes := sums.sizes - shown.sizes)
    counts = scipy.sparse.vstack([examples.counts, (words - shown.words.tocsr())[left]], "csr")
    vectors = np.vstack([examples.vectors, (sums.directions - shown.directions)[left]])
    members = np.append(labels[kept], left), np.append(np.ones_like(kept), sizes[left])
    return {
        "top_words": _describe.top_words(totals._replace(counts=words), topics, n_top_words),
        "typical_documents": _describe.typical_documents(candidates, labels, index, sample.texts),
        "_corpus": totals._replace(counts=counts, vectors=vectors.astype(np.float32)),
        "_members": np.array(members),
    }
