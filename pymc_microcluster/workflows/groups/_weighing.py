"""Weighing the goals against each other, in the model and in the answer."""

import numpy as np

from pymc_microcluster.workflows.groups._annealing import COUNTS_FIRST, GOALS_FIRST, Priorities
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._sampler import Target
from pymc_microcluster.workflows.groups._starts import similar_rows

#: Groups of at most this mean size are sampled by swaps, with their means integrated out.
SMALL_GROUP = 8
#: Stated goals are nearly frozen in the posterior, so their annealing begins at this power.
_WARMEST = 0.6
_SAMPLED_PAIRS = 2000


def has_small_groups(problem: GroupsProblem) -> bool:
    """Tell whether the groups are sampled by swaps, which need no table of rows by groups."""
    n, k = len(problem.rules.rows), problem.mixture.k
    return k > 1 and n <= SMALL_GROUP * k


def read_target(rng: np.random.Generator, problem: GroupsProblem) -> Target:
    """Gather the terms of the problem's model."""
    rules, goals, n, k = problem.rules, problem.goals, len(problem.rules.rows), problem.mixture.k
    mixture = problem.mixture if problem.has_traits else None
    target = Target(rules, mixture, problem.balance(), goals.scores(k), goals.ties(k))
    if not has_small_groups(problem):
        return target
    if mixture is not None:
        return target._replace(nearby=similar_rows(rng, mixture))
    # Swaps between any two rows serve, and a table would only slow them down as a guide.
    is_tabled = target.scores is not None or rules.allowed is not None
    return target._replace(
        nearby=np.zeros((n, 0), int) if is_tabled and not target.is_table else None
    )


def read_priorities(problem: GroupsProblem) -> Priorities:
    """Say how the answer weighs the terms."""
    goals, encoding, balancing = problem.goals, problem.encoding, problem.balancing
    weights = encoding.weights(goals.importance)
    d = len(encoding.numeric)
    likeness = np.append(weights[:d].mean() if d else 1.0, weights[d:])
    if balancing is not None and not (d or goals.stated):
        # A few rows say little about a group's shares, so the likelihood of categories is weak.
        # Where they alone stand against a balance, they outweigh what a swap gains in it, which
        # grows with the size of the groups.
        plain = np.maximum(balancing.encoding.weights(goals.importance).max(), 1e-9)
        size = len(problem.rules.rows) / problem.mixture.k
        likeness[1:] *= GOALS_FIRST * size * max(_swap_costs(problem, 0.0).mean() / plain, 1.0)
    is_weighed = bool(goals.stated or set(goals.importance) - {"spreads"})
    warmest = _WARMEST / max([1.0, *goals.importance.values()]) if is_weighed else 1.0
    steps = None if balancing is None else balancing.steps
    return Priorities(likeness, steps, balancing is not None and not is_weighed, warmest)


def with_stake(problem: GroupsProblem) -> GroupsProblem:
    """Let a row's staying in its previous group outweigh what other goals would gain by a move."""
    goals, mixture, k = problem.goals, problem.mixture, problem.mixture.k
    if goals.previous is None:
        return problem
    plain = goals._replace(previous=None, importance={})
    scores, (pairs, strengths) = plain.scores(k), plain.ties(k)
    stake = 0.0 if scores is None else np.ptp(scores, axis=1).max()
    stake += np.bincount(pairs.ravel(), np.abs(strengths).repeat(2), 1).max()
    swaps = _swap_costs(problem, COUNTS_FIRST)
    placed = np.flatnonzero((goals.previous >= 0) & (goals.previous < k))
    if problem.has_traits and len(placed):
        parameters = mixture.take(placed).fit(goals.previous[placed])
        table = mixture.take(_random_pairs(problem)[0]).table(parameters)
        swaps += np.ptp(table, axis=1) / GOALS_FIRST
    return problem._replace(goals=goals._replace(stake=float(stake + np.quantile(swaps, 0.9))))


def _random_pairs(problem: GroupsProblem) -> np.ndarray:
    return np.random.default_rng(0).integers(len(problem.rules.rows), size=(2, _SAMPLED_PAIRS))


def _swap_costs(problem: GroupsProblem, counts: float) -> np.ndarray:
    """Return what random swaps take from a perfect balance, with its counts scaled by a factor."""
    if (balance := problem.balance()) is None or problem.balancing is None:
        return np.zeros(_SAMPLED_PAIRS)
    first, second = balance.features[_random_pairs(problem)]
    gaps = np.where(problem.balancing.steps > 0, counts, 1.0) * (first - second)
    return np.median(balance.precision) * (gaps**2).sum(axis=1)
