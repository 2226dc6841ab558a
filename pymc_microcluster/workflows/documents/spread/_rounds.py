"""The chains of a corpus on a cluster, one sweep a round.

A sweep is a Metropolis-Hastings update of each document in turn, under the collapsed posterior.
After tuning, a document's proposal is a fixed distribution. It depends on no label, so all workers
can draw their proposals at once, and a proposal to stay needs no decision. The other documents
travel to the worker with the chain's counts, which decides on them in order. No count is ever
stale, and the outcome is that of one process which takes the documents one by one.

Random numbers depend on the seed, the chain, the round and the shard, and never on the worker.
"""

from __future__ import annotations

from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_microcluster.workflows._sampling import Sampling
from pymc_microcluster.workflows.documents._corpus import Corpus
from pymc_microcluster.workflows.documents._prior import TopicPrior
from pymc_microcluster.workflows.documents._start import find_starts
from pymc_microcluster.workflows.documents.spread import _proposals, _topics
from pymc_microcluster.workflows.documents.spread._shards import Shard, SpreadCorpus, join_shards
from pymc_microcluster.workflows.documents.spread._topics import Moves, State, Sums
from pymc_microcluster.workflows.rounds._checkpoint import CheckpointFile, checkpoint_format
from pymc_microcluster.workflows.rounds._sites import Held

#: A chain's search sees so many documents, or so many for each topic.
_SAMPLE, _SAMPLE_PER_TOPIC = 30_000, 40
#: The parameters were fitted to that sample, and get so many updates on the whole corpus at first.
_FIRST_UPDATES = 5


class Position(NamedTuple):
    """The ``(chain, document)`` labels and the ``(chain, 3)`` free parameters after a round."""

    labels: np.ndarray
    free: np.ndarray


class Snapshot(NamedTuple):
    """Everything about a run after ``rounds`` rounds. It is replaced whole."""

    rounds: int
    prior: TopicPrior
    #: Numbers of topics that the searches found about as good, if k is unknown.
    rivals: list[int]
    now: Position
    #: The position from which the shortlists are made, and those of the draws.
    guide: Position
    kept: tuple[Position, ...] = ()


class Checkpoint(CheckpointFile):
    """Format 1 has ``labels<i>`` and ``free<i>`` for ``now``, ``guide`` and each kept draw."""

    format = checkpoint_format("checkpoint of documents", version=1)
    digests: ClassVar = {
        "documents": "other documents, embeddings or partitions",
        "random_seed": "another random_seed",
    }

    def pack(self, snapshot: Snapshot) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        rounds, prior, rivals, *positions, kept = snapshot
        numbered = enumerate([*positions, *kept])
        arrays = {f"{k}{i}": x for i, each in numbered for k, x in each._asdict().items()}
        return {"rounds": rounds, "k": prior.k, "price": prior.price, "rivals": rivals}, arrays

    def unpack(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Snapshot:
        numbers, prior = range(len(arrays) // 2), TopicPrior(header["k"], price=header["price"])
        now, guide, *kept = (Position(arrays[f"labels{i}"], arrays[f"free{i}"]) for i in numbers)
        return Snapshot(header["rounds"], prior, header["rivals"], now, guide, tuple(kept))


class Run:
    """Leads the chains. It keeps their labels, from which all that the workers hold follows."""

    def __init__(self, corpus: SpreadCorpus, tune: int, seed: int, start: Snapshot) -> None:
        self._corpus, self._site, self._tune, self._seed = corpus, corpus.site, tune, seed
        self._at = start
        #: For each chain, its state and the shortlists of each shard.
        self._held: tuple[list[Held], list[list[Held]]] | None = None

    @property
    def rounds(self) -> int:
        """The number of finished rounds."""
        return self._at.rounds

    def snapshot(self) -> Snapshot:
        """Return the run as it stands."""
        return self._at

    def advance(self) -> None:
        """Sweep every chain once."""
        at = self._at
        is_tuning = at.rounds <= self._tune
        now = self._site.persevere(lambda: self._sweep(at.now, renew=is_tuning))
        guide, kept = (at.now, ()) if is_tuning else (at.guide, (*at.kept, now))
        self._at = at._replace(rounds=at.rounds + 1, now=now, guide=guide, kept=kept)

    def _sweep(self, now: Position, *, renew: bool) -> Position:
        # If this round fails, the next attempt builds everything from the labels again.
        held, self._held, site, corpus = self._held, None, self._site, self._corpus
        states, lists = held or (self._states(now), [])
        homes, k = site.homes(corpus.shards), self._at.prior.k
        if renew or not lists:
            then = now if renew else self._at.guide
            guides = states if renew else self._states(then)
            lists = _shortlists(corpus, guides, list(map(corpus.split, then.labels)))
        seeds, moves = [[self._seed, chain, self.rounds] for chain in range(len(states))], []
        for seed, own, labels in zip(seeds, lists, now.labels, strict=True):
            shards = zip(corpus.shards, own, corpus.split(labels), corpus.starts, strict=False)
            moves.append(
                [
                    site.submit(_proposals.propose, *each, k, [*seed, at + 1], worker=homes[at])
                    for at, each in enumerate(shards)
                ]
            )
        # These come last, or one chain's decision would hold up the proposals of the next.
        updates = _FIRST_UPDATES if self.rounds == 1 else 1
        chains = zip(states, seeds, moves, site.deal(len(states)), strict=True)
        following = [
            site.submit(_decide, state, [*seed, 0], updates, *own, worker=home)
            for state, seed, own, home in chains
        ]
        found = site.run_each(attrgetter("labels", "free"), following)
        self._held = following, lists
        return Position(*map(np.array, zip(*found, strict=True)))

    def _states(self, position: Position) -> list[Held]:
        corpus, prior, site = self._corpus, self._at.prior, self._site
        sums = [topic_sums(corpus, labels, prior.k) for labels in position.labels]
        chains = zip(*position, sums, site.deal(len(sums)), strict=True)
        return [site.submit(_state, *own, corpus.totals, prior, worker=at) for *own, at in chains]


def first_round(corpus: SpreadCorpus, k: int, chains: int, seed: int) -> Snapshot:
    """Search a sample for each chain's topics, and put every document in its likeliest."""
    site, size = corpus.site, min(corpus.n, max(_SAMPLE, _SAMPLE_PER_TOPIC * k))
    rngs = (np.random.default_rng([seed, chain]) for chain in range(chains))
    samples = [corpus.sample(np.sort(rng.choice(corpus.n, size, replace=False))) for rng in rngs]
    searches = [
        site.submit(_search, samples[chain], corpus.totals, k, [seed, chain, 0, 1], worker=home)
        for chain, home in enumerate(site.deal(chains))
    ]
    priors, rivals, free = zip(*site.run_each(_outcome, searches), strict=True)
    prior = TopicPrior(max(each.k for each in priors))
    if not k:
        prior = prior._replace(price=float(np.median([x.price for x in priors])) * corpus.n / size)
    found = [site.submit(_sample_state, each, corpus.totals, prior) for each in searches]
    lists = _shortlists(corpus, found, [[None] * len(corpus.shards)] * chains)
    best = site.run_each(_proposals.best_topics, [each for own in lists for each in own])
    labels = np.concatenate(best, dtype=np.int16 if prior.k < 2**15 else np.int32)
    start = Position(labels.reshape(chains, -1), np.array(free))
    return Snapshot(1, prior, [int(x) for each in rivals for x in each], start, start)


def topic_sums(corpus: SpreadCorpus, labels: np.ndarray, k: int) -> Held:
    """Add up the documents of each topic."""
    parts = corpus.beside_shards(_topics.sums_of, corpus.split(labels), k)
    return corpus.site.combine(_topics.add_sums, parts)


def _shortlists(corpus: SpreadCorpus, states: list[Held], labels: list[Any]) -> list[list[Held]]:
    site, homes = corpus.site, corpus.site.deal(len(states))
    guides = [site.submit(_proposals.make_guide, x, worker=homes[c]) for c, x in enumerate(states)]
    return [
        corpus.beside_shards(_proposals.make_shortlists, own, guide)
        for own, guide in zip(labels, guides, strict=True)
    ]


def _state(
    labels: np.ndarray, free: np.ndarray, sums: Sums, totals: Corpus, prior: TopicPrior
) -> State:
    return State(labels, free, sums, totals.counts, _topics.opening_factors(prior, len(labels)))


def _search(sample: Shard, totals: Corpus, k: int, seed: list[int]) -> tuple[Shard, Any]:
    used = np.flatnonzero(sample.counts.sum(axis=0))
    corpus = totals._replace(
        counts=sample.counts[:, used], vocabulary=totals.vocabulary[used], vectors=sample.vectors
    )
    sampling = Sampling(1, 0, 1, 1, np.random.default_rng(seed), progressbar=False)
    return sample, find_starts(corpus, TopicPrior(k), sampling)


def _outcome(search: tuple[Shard, Any]) -> tuple[TopicPrior, list[int], np.ndarray]:
    starts = search[1]
    return starts.prior, starts.rivals, starts.free[0]


def _sample_state(search: tuple[Shard, Any], totals: Corpus, prior: TopicPrior) -> State:
    sample, starts = search
    [labels], [free] = starts.labels, starts.free
    return _state(labels, free, _topics.sums_of(sample, labels, prior.k), totals, prior)


def _decide(state: State, seed: list[int], updates: int, *moves: Moves) -> State:
    rng, (*columns, shards) = np.random.default_rng(seed), zip(*moves, strict=True)
    joined = Moves._make([*map(np.concatenate, columns), join_shards(*shards)])
    return _topics.update_parameters(rng, _topics.decide(rng, state, joined), updates)
