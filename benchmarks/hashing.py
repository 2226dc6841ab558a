"""Hashed proposals against full scans, on simulated documents of 200 tokens.

python benchmarks/hashing.py compare 1000 50000    # clusters, documents
python benchmarks/hashing.py steps 1000 700000 --words 5000000
python benchmarks/hashing.py threads 1000 50000 --floor 0
"""

import argparse
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from _fastex import draw_log_probabilities, paper_hash, paper_updates, uncollapsed_labels
from _harness import peak_gigabytes, print_table, timed
from scipy import sparse, special

import pymc_microcluster as pmc
from pymc_microcluster.datasets import simulate_corpus
from pymc_microcluster.likelihoods.multinomial._distribution import MultinomialObservations
from pymc_microcluster.numerics.neighbours._projections import project
from pymc_microcluster.samplers.moves._lsh import SCANNED, hashed_updates, make_proposal
from pymc_microcluster.samplers.moves._lsh_signatures import empty_signatures
from pymc_microcluster.samplers.moves._reseating import reseat_items
from pymc_microcluster.samplers.partition._chain import Chain
from pymc_microcluster.samplers.partition._state import make_weights
from pymc_microcluster.steps._lsh_cost import default_shortlist
from pymc_microcluster.steps._lsh_features import hashed_features

#: The prior's pseudo-counts: of each cluster, and of all the words in one.
CLUSTER_ALPHA, SMOOTHING = 10.0, 2000.0
#: A sweep that would take longer than this many seconds is timed in part.
LONGEST_SWEEP = 1.0
PARTS = 500
NONE = np.empty(0, np.int64)


class Run(NamedTuple):
    """A sampler at its start. ``update(items)`` changes ``labels``; ``renew`` precedes a sweep."""

    labels: np.ndarray
    update: Callable[[np.ndarray], Any]
    renew: Callable[[], Any] = lambda: None
    hashing_seconds: float = 0.0


def word_prior(counts: sparse.csr_array, floor: float) -> np.ndarray:
    frequencies = counts.sum(axis=0) + 1.0
    return SMOOTHING * frequencies / frequencies.sum() + floor


class Samplers:
    """Every sampler for one corpus and one model."""

    def __init__(self, counts: sparse.csr_array, k: int, floor: float) -> None:
        self.counts, self.k, self.alpha = counts, k, word_prior(counts, floor)
        self.rng, self.data = np.random.default_rng(1), MultinomialObservations(counts)
        self.scorer, n = self.data.scorer(k + 1), counts.shape[0]
        self.data.set_parameters(self.scorer, NONE, self.alpha)
        self.chain = Chain(self.rng, n, k, (self.scorer,))
        log_v = np.append(0, np.log(np.arange(k, 0, -1)).cumsum())
        log_w = special.gammaln(CLUSTER_ALPHA + np.arange(n + 1)) - special.gammaln(CLUSTER_ALPHA)
        self.chain.weights = make_weights(log_v, log_w[None], None, True)
        self._projections: dict[int, tuple[np.ndarray, float]] = {}

    def exact(self, start: np.ndarray) -> Run:
        self.chain.assign(start)
        return Run(self.chain.labels, lambda items: self.chain.run(reseat_items, items))

    def hashed(self, start: np.ndarray, bits: int, full_scans: bool = True) -> Run:
        self.chain.assign(start)
        if bits not in self._projections:
            self._projections = {bits: timed(lambda: project(hashed_features([self.data]), bits))}
        projections, seconds = self._projections[bits]
        signatures, more = timed(empty_signatures, projections, self.k)
        proposal = make_proposal(bits, default_shortlist(self.k), full_scans)

        def update(items: np.ndarray) -> np.ndarray:
            return self.chain.run(hashed_updates, items, signatures, proposal) == SCANNED

        return Run(
            self.chain.labels, update, hashing_seconds=seconds + more + timed(update, NONE)[1]
        )

    def paper(self, start: np.ndarray) -> Run:
        self.chain.assign(start)
        state = paper_hash(self.rng, self.data, self.scorer, start, self.k, 128)
        return Run(
            self.chain.labels,
            lambda items: self.chain.run(paper_updates, items, state, self.scorer),
        )

    def uncollapsed(self, start: np.ndarray, word_major: bool) -> Run:
        labels, drawn = start.copy(), {}
        rows = self.counts.indptr, self.counts.indices, self.counts.data

        def renew() -> None:
            theta = draw_log_probabilities(self.rng, self.counts, labels, self.k, self.alpha)
            drawn["theta"] = np.ascontiguousarray(theta.T) if word_major else theta
            sizes = np.bincount(labels, minlength=self.k)
            drawn["shares"] = np.log(self.rng.dirichlet(sizes + CLUSTER_ALPHA))

        def update(items: np.ndarray) -> None:
            theta, shares = drawn["theta"], drawn["shares"]
            uncollapsed_labels(self.rng, rows, theta, word_major, shares, items, labels)

        return Run(labels, update, renew)

    def uncollapsed_sweep(self, start: np.ndarray, word_major: bool) -> float:
        """Time a sweep from the draws for a hundred clusters, repeated to fill the table."""
        few, chosen = min(self.k, 100), start < 100
        part = self.rng, self.counts[chosen], start[chosen], few, self.alpha
        theta, seconds = timed(draw_log_probabilities, *part)
        copies = -(-self.k // few)
        theta = np.tile(theta.T.copy(), copies) if word_major else np.tile(theta, (copies, 1))
        rows = self.counts.indptr, self.counts.indices, self.counts.data
        fixed, labels = (self.rng, rows, theta, word_major, np.zeros(self.k)), start.copy()
        run = Run(labels, lambda items: uncollapsed_labels(*fixed, items, labels))
        return seconds * self.k / few + sweep_seconds(run)[0]


def parts(n: int, count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(n), count)


def sweep_seconds(run: Run) -> tuple[float, float, list[Any]]:
    """Return the time for a sweep, the share of it that was run, and the updates' results."""
    seconds, results = 0.0, []
    count = min(PARTS, len(run.labels) // 200)
    for items in parts(len(run.labels), count):
        result, more = timed(run.update, items)
        seconds += more
        results.append(result)
        if seconds > LONGEST_SWEEP:
            break
    return seconds * count / len(results), len(results) / count, results


def progress(run: Run) -> Iterator[float]:
    """Sweep for ever, yielding the seconds spent after each tenth of a sweep."""
    seconds = run.hashing_seconds
    while True:
        seconds += timed(run.renew)[1]
        for items in parts(len(run.labels), 10):
            seconds += timed(run.update, items)[1]
            yield seconds


def race(run: Run, truth: np.ndarray, goal: float, cap: float) -> dict[str, Any]:
    for tenths, seconds in enumerate(progress(run), 1):
        # Measuring can cost more than a tenth of a fast sweep, so late ones are measured whole.
        if tenths <= 50 or tenths % 10 == 0 or seconds > cap:
            distance = pmc.variation_of_information(run.labels, truth)
            if distance <= goal or seconds > cap:
                break
    return {
        "s to the goal": seconds if distance <= goal else f"over {cap:g}",
        "sweeps": tenths / 10,
        "VI then": distance,
    }


def compare(k: int, n: int, options: argparse.Namespace, show: bool = True) -> None:
    counts, truth = simulate_corpus(n, k, n_words=options.words, random_seed=0)
    samplers, rng = Samplers(counts, k, options.floor), np.random.default_rng(2)
    start = np.where(rng.random(n) < options.scrambled, rng.integers(k, size=n), truth)
    makers: dict[str, Callable[[np.ndarray], Run]] = {"exact scan": samplers.exact}
    if options.paper:
        makers["paper's proposal, 128 bits"] = samplers.paper
    for bits in options.bits:
        makers[f"hashed, {bits} bits"] = lambda labels, bits=bits: samplers.hashed(labels, bits)
        if bits == 1024:
            makers["hashed, 1024 bits, no full scans"] = lambda z: samplers.hashed(z, 1024, False)

    rows: list[dict[str, Any]] = []
    for word_major in (False, True) if options.paper else ():
        seconds = samplers.uncollapsed_sweep(start, word_major)
        name = f"uncollapsed, {'word' if word_major else 'cluster'}-major"
        rows.append({"sampler": name, "s a sweep": seconds, "share timed": "part"})
        if word_major and seconds < options.cap:
            rows[-1] |= race(samplers.uncollapsed(start, True), truth, options.goal, options.cap)
    for name, make in makers.items():
        run = make(truth)
        seconds, share, results = sweep_seconds(run)
        rows.append({"sampler": name, "s a sweep": seconds, "share timed": share})
        if name.startswith("hashed"):
            rows[-1] |= {
                "scanned": np.concatenate(results).mean(),
                "s to hash": run.hashing_seconds,
            }
        if seconds < options.cap:
            rows[-1] |= race(make(start), truth, options.goal, options.cap)
    if show:
        distance = pmc.variation_of_information(start, truth)
        title = f"{k:,} clusters, {n:,} documents; from VI {distance:.2f} to {options.goal} bits"
        print_table(rows, title)


def steps(k: int, n: int, options: argparse.Namespace, show: bool = True) -> None:
    """Time whole steps of a PyMC model, splits and merges included."""

    def report(stage: str, seconds: float, **more: float) -> None:
        if show:
            details = "".join(f", {name} {value:,.4g}" for name, value in more.items())
            print(f"{stage}: {seconds:.2f} s, peak {peak_gigabytes():.2f} GB{details}", flush=True)

    (counts, truth), seconds = timed(simulate_corpus, n, k, n_words=options.words, random_seed=0)
    report("corpus", seconds, entries=counts.nnz, words=np.count_nonzero(counts.sum(axis=0)))
    rng, began = np.random.default_rng(2), time.perf_counter()
    start = np.where(rng.random(n) < options.scrambled, rng.integers(k, size=n), truth)
    with pm.Model() as model:
        z = pmc.DirichletCategorical("z", n=n, k=k, alpha=CLUSTER_ALPHA, initval=start)
        pmc.CollapsedMultinomial("words", z, word_prior(counts, options.floor), observed=counts)
    del counts
    report("model", time.perf_counter() - began)
    for kind in options.steps:
        step, seconds = timed(getattr(pmc, kind), [z], model=model, rng=np.random.default_rng(3))
        report(kind, seconds)
        point = {"z": start}
        for draw in range(1, options.draws + 1):
            (point, [stats]), seconds = timed(step.step, point)
            distance = pmc.variation_of_information(point["z"], truth)
            report(f"draw {draw}", seconds, VI=distance, **stats)


def threads(k: int, n: int, options: argparse.Namespace, show: bool = True) -> None:
    """Time whole steps of a settled chain on one thread and two, and two such chains at once."""
    counts, truth = simulate_corpus(n, k, n_words=options.words, random_seed=0)
    with pm.Model() as model:
        z = pmc.DirichletCategorical("z", n=n, k=k, alpha=CLUSTER_ALPHA, initval=truth)
        pmc.CollapsedMultinomial("words", z, word_prior(counts, options.floor), observed=counts)

    def loop(kind: str, count: int) -> Callable[[], None]:
        rng, point = np.random.default_rng(3), {"z": truth}
        step = getattr(pmc, kind)([z], model=model, rng=rng, pairs="uniform", threads=count)
        return lambda: point.update(step.step(point)[0])

    rows = []
    for kind in options.steps:
        one, other, two = loop(kind, 1), loop(kind, 1), loop(kind, 2)
        with ThreadPoolExecutor(1) as pool:

            def both(one: Any = one, other: Any = other) -> None:
                running = pool.submit(other)
                one()
                running.result()

            # The first round sets up, and the rounds alternate so that all meet the same load.
            rounds = [[timed(f)[1] for f in (one, two, both)] for _ in range(options.draws + 1)]
        serial, parallel, pair = np.median(rounds[1:], axis=0)
        rows.append(
            {
                "step": kind,
                "s on one thread": serial,
                "s on two": parallel,
                "gain": serial / parallel,
                "gain of two chains": 2 * serial / pair,
                "share of that": pair / (2 * parallel),
            }
        )
    if show:
        print_table(rows, f"{k:,} clusters, {n:,} documents")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["compare", "steps", "threads"])
    parser.add_argument("clusters", type=int)
    parser.add_argument("documents", type=int)
    parser.add_argument("--words", type=int, default=50_000)
    parser.add_argument("--scrambled", type=float, default=0.3, help="share of random start labels")
    parser.add_argument("--floor", type=float, default=1, help="added to each word's alpha")
    parser.add_argument("--goal", type=float, default=0.1, help="VI from the truth, in bits")
    parser.add_argument("--cap", type=float, default=10, help="seconds allowed for the goal")
    parser.add_argument("--bits", type=int, nargs="*", default=[128, 512, 1024, 2048])
    parser.add_argument("--paper", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--steps", nargs="+", default=["LSHMetropolis"])
    parser.add_argument("--draws", type=int, default=4)
    options = parser.parse_args()
    task = {"compare": compare, "steps": steps, "threads": threads}[options.task]
    task(4, 200, argparse.Namespace(**vars(options) | {"words": 500, "cap": 0.02}), show=False)
    task(options.clusters, options.documents, options)


if __name__ == "__main__":
    main()
