"""Starting labels from runs of constrained k-means."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from pymc_microcluster.numerics._labels import match_labels, overlap
from pymc_microcluster.samplers.assignment._min_cost_flow import (
    Envelope,
    flat_envelope,
    shrink,
    solve_flow,
)
from pymc_microcluster.samplers.rules._solve import nearby_labels
from pymc_microcluster.workflows.groups._mixture import Mixture
from pymc_microcluster.workflows.groups._rules import Rules

#: Runs see at most this many rows, or this many for each group. Close calls in a longer table
#: are settled without annealing.
SAMPLE_ROWS = 6000
ROWS_PER_GROUP = 50
MAX_ITERATIONS = 40
#: A run ends when at most this share of the rows changes group.
SETTLED = 0.001
#: A run within this much log-likelihood for each row of the best is as good, for practical ends.
RIVAL_MARGIN = 0.02
#: So many further starts are kept, in case the chains turn out to be in different modes.
RIVALS = 6
#: Two runs differ if more than this share of the rows must move to turn one into the other.
DIFFERENT = 0.1
_PLACEMENTS = 10


class Starts(NamedTuple):
    """Labels for each chain, those of some further runs, and how many ended near the best one."""

    labels: list[np.ndarray]
    rivals: list[np.ndarray]
    agreeing: int


class _Sample(NamedTuple):
    mixture: Mixture
    envelope: Envelope
    barriers: np.ndarray


def find_starts(
    rng: np.random.Generator, mixture: Mixture, rules: Rules, restarts: int, chains: int
) -> Starts:
    """Start at the best run, and further chains at different runs that are nearly as good.

    A chain in a much worse mode would only add noise. One in a rival mode makes the convergence
    check say that the answer is not the only good one.
    """
    if mixture.k == 1:
        return Starts([np.zeros(len(mixture.numbers), np.int64)] * chains, [], restarts)
    sample = _take_sample(rng, mixture, rules)
    n = len(sample.barriers)
    # Scaling by range keeps a column that is nearly always the same from leading the search.
    views = [_features(sample.mixture, by_range) for by_range in (False, True)]
    runs = [_run(rng, sample, views[run % 2]) for run in range(restarts)]
    runs.sort(key=lambda run: -run[0])
    top, best = runs[0]
    chosen = [best]
    for score, labels in runs[1:]:
        if len(chosen) < chains and top - score < RIVAL_MARGIN * n:
            if all(_differ(labels, other, mixture.k) for other in chosen):
                chosen.append(labels)
    rivals = [
        labels
        for score, labels in runs
        if top - score < RIVAL_MARGIN * n and not any(labels is other for other in chosen)
    ]
    count, chosen = len(chosen), chosen + rivals[:RIVALS]
    if n < len(mixture.numbers):
        chosen = [rules.best(mixture.table(sample.mixture.fit(labels))) for labels in chosen]
    agreeing = sum(not _differ(labels, best, mixture.k) for _, labels in runs)
    return Starts(chosen[:count] + chosen[:1] * (chains - count), chosen[count:], agreeing)


def starts_under_rules(
    rng: np.random.Generator,
    mixture: Mixture,
    rules: Rules,
    legal: np.ndarray,
    restarts: int,
    chains: int,
) -> Starts:
    """Bend the starts of the problem without links or quotas to the rules, or take ``legal``."""
    rule_set, barriers, starts = rules.rule_set(), rules.barriers(), []
    rows, relaxed = _without_rules(rng, rules)
    sample = mixture.take(rows)
    guesses, rivals, agreeing = find_starts(rng, sample, relaxed, restarts, chains)
    for guess in guesses + rivals:
        table = mixture.table(sample.fit(guess)) + barriers
        for _ in range(_PLACEMENTS):
            best = rule_set.priced(rule_set.by_unit(table)).argmax(axis=1)
            table = mixture.fitted_table(best[rule_set.links.unit]) + barriers
        labels = nearby_labels(rng, rule_set, table)
        starts.append(legal if labels is None else labels)
    return Starts(starts[:chains], starts[chains:], agreeing)


def _without_rules(rng: np.random.Generator, rules: Rules) -> tuple[np.ndarray, Rules]:
    """Return rows and plain bounds. Rows drawn in proportion to their weights can be counted."""
    n, loads = len(rules.rows), rules.loads
    if loads is None:
        return np.arange(n), Rules(rules.rows, rules.names, rules.envelope, rules.allowed)
    count = max(min(max(n, 400), SAMPLE_ROWS), 4 * len(rules.names))
    scale = count / loads.weights.sum()
    points = np.arange(count) + rng.random(count)
    rows = np.searchsorted(scale * loads.weights.cumsum()[:-1], points, side="right")
    bounds = np.floor(scale * loads.lower), np.minimum(np.ceil(scale * loads.upper), count)
    allowed = None if rules.allowed is None else rules.allowed[rows]
    return rows, Rules(
        rules.rows[rows], rules.names, flat_envelope(*np.array(bounds, np.int64)), allowed
    )


def similar_rows(rng: np.random.Generator, mixture: Mixture) -> np.ndarray:
    """Return each row's nearest others, enough to fill a few groups, with ties broken at random."""
    from sklearn.neighbors import NearestNeighbors

    points = _features(mixture, by_range=False)
    count = min(2 * len(points) // mixture.k + 4, len(points) - 1)
    search = NearestNeighbors(n_neighbors=count).fit(points + 1e-5 * rng.random(points.shape))
    return search.kneighbors(return_distance=False)


def _differ(labels: np.ndarray, other: np.ndarray, k: int) -> bool:
    return bool(np.mean(match_labels(overlap(labels, other, k))[labels] != other) > DIFFERENT)


def _take_sample(rng: np.random.Generator, mixture: Mixture, rules: Rules) -> _Sample:
    n, k = len(mixture.numbers), mixture.k
    count = max(SAMPLE_ROWS, ROWS_PER_GROUP * k)
    rows, envelope = np.arange(n), rules.envelope
    if n > count:
        rows, envelope = np.sort(rng.choice(n, count, replace=False)), shrink(envelope, n, count)
    allowed = np.ones((rows.size, k), bool) if rules.allowed is None else rules.allowed[rows]
    return _Sample(mixture.take(rows), envelope, np.where(allowed, 0.0, -np.inf))


def _features(mixture: Mixture, by_range: bool) -> np.ndarray:
    """Place the rows in a space where a different level is as far as two typical numbers are."""
    numbers = mixture.filled
    if by_range and mixture.covariance != "spherical":
        numbers = numbers * np.sqrt(12) / np.maximum(np.ptp(numbers, axis=0), 1e-12)
    columns = [numbers]
    for codes, count in zip(mixture.codes.T, mixture.n_levels, strict=True):
        common = np.argsort(-np.bincount(codes + 1, minlength=count + 1)[1:], kind="stable")[:200]
        columns.append(codes[:, None] == common)
    return np.hstack(columns)


def _run(
    rng: np.random.Generator, sample: _Sample, features: np.ndarray
) -> tuple[float, np.ndarray]:
    """Run k-means under the constraints, then the same with the model's own likelihood."""
    from sklearn.cluster import kmeans_plusplus

    mixture, k = sample.mixture, sample.mixture.k
    centres, _ = kmeans_plusplus(features, k, random_state=int(rng.integers(2**31)))

    def closeness(labels: np.ndarray | None) -> np.ndarray:
        if labels is not None:
            n, counts = labels.size, np.bincount(labels, minlength=k)
            members = scipy.sparse.csc_array((np.ones(n), labels, np.arange(n + 1)), shape=(k, n))
            centres[counts > 0] = (members @ features)[counts > 0] / counts[counts > 0, None]
        return features @ centres.T - 0.5 * (centres**2).sum(axis=1)

    lower, upper, _ = sample.envelope
    if np.ptp(lower) or np.ptp(upper) or sample.barriers.any():
        labels = closeness(None).argmax(axis=1)
        for _ in range(5):
            labels = closeness(labels).argmax(axis=1)
        centres[:] = centres[_suit_groups(labels, sample)]
    labels = descend(closeness, sample.envelope, sample.barriers, None)
    # For complete numbers with one variance, the likelihood is what k-means has optimised.
    if mixture.covariance != "spherical" or not mixture.complete or mixture.n_levels:
        labels = descend(mixture.fitted_table, sample.envelope, sample.barriers, labels)
    return mixture.fitness(labels), labels


def _suit_groups(labels: np.ndarray, sample: _Sample) -> np.ndarray:
    """Give each group the free cluster from which its constraints would move the fewest rows."""
    k = sample.mixture.k
    lower, upper, _ = sample.envelope
    counts = np.bincount(labels, minlength=k)[:, None]
    moved = np.abs(counts - np.clip(counts, lower, upper)).astype(float)
    # Squaring breaks the ties between rankings in favour of the natural one.
    moved += moved**2 / labels.size**2
    np.add.at(moved, labels, np.isinf(sample.barriers))
    return match_labels(-moved.T)


def descend(
    table_of: Callable[..., np.ndarray],
    envelope: Envelope,
    barriers: np.ndarray,
    labels: np.ndarray | None,
) -> np.ndarray:
    """Alternate between a table and its best labels, where ``barriers`` is not minus infinity.

    Pins may not fit the scaled bounds of a sample. The flow then stops early, with labels that
    still serve to place the centres.
    """
    prices = None
    for _ in range(MAX_ITERATIONS):
        previous = labels
        labels, prices, _ = solve_flow(table_of(labels) + barriers, envelope, prices)
        if previous is not None and np.mean(labels != previous) <= SETTLED:
            break
    assert labels is not None
    return labels
