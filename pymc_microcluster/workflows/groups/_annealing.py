"""The best groups that simulated annealing finds, where no flow gives them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_microcluster.workflows.groups._sampler import GroupSampler, Target

#: Annealing visits about this many rows in all, in so many sweeps at least and at most.
_VISITS, _FEWEST_SWEEPS, _MOST_SWEEPS = 1_000_000, 24, 300
#: Stated goals have many more local optima than likeness and balance, and get more sweeps.
_WITH_GOALS = 5
#: Most sweeps raise the posterior to powers up to the first, and the last fifth up to the second.
_FREEZING, _FROZEN = 4.0, 200.0
#: After so many sweeps come at most so many exchanges.
_BETWEEN_EXCHANGES, _EXCHANGES = 30, 12
#: While annealing, the features that count levels are this much larger than in the model.
COUNTS_FIRST = 2.0
#: Against likeness, the other goals count this many times as much in the answer as in the model.
GOALS_FIRST = 8.0


class Priorities(NamedTuple):
    """How the answer weighs the model's terms.

    Attributes
    ----------
    likeness
        The powers of the likelihood: of the numbers, and then of each category.
    steps
        As in :class:`Balancing`, or None.
    counts_first
        Whether even counts of levels come before all else.
    warmest
        The power at which annealing begins.
    """

    likeness: np.ndarray
    steps: np.ndarray | None
    counts_first: bool
    warmest: float


def anneal(
    rng: np.random.Generator,
    target: Target,
    priorities: Priorities,
    starts: np.ndarray,
    rivals: Iterable[np.ndarray] = (),
) -> np.ndarray:
    """Return the best labels on the way from each row of legal ``starts``, or among ``rivals``.

    It uses the sampler's own moves, which never leave the legal labels.
    """
    if (balance := target.balance) is not None and priorities.steps is not None:
        boost = np.where(priorities.steps > 0, COUNTS_FIRST, 1.0)
        features, targets = balance.features * boost, balance.targets * boost
        target = target._replace(balance=balance._replace(features=features, targets=targets))
    sampler, has_goals = GroupSampler(target, by_swaps=True), priorities.warmest < 1
    most = min(_MOST_SWEEPS * (_WITH_GOALS if has_goals else 1), _FEWEST_SWEEPS * starts.shape[1])
    sweeps = int(np.clip(_VISITS / starts.size, _FEWEST_SWEEPS, most))
    powers = np.append(
        np.geomspace(priorities.warmest, _FREEZING, sweeps - sweeps // 5),
        np.geomspace(_FREEZING, _FROZEN, sweeps // 5),
    )
    # The likelihood stops short of the balance, so that counts win in the end.
    has_counts = priorities.counts_first and priorities.steps is not None and priorities.steps.any()
    coldest = _FROZEN / 10 if has_counts else _FROZEN
    best = max([starts[0], *rivals], key=lambda labels: _merit(target, priorities, labels))
    top = _merit(target, priorities, best)
    for labels in starts.astype(np.int64):
        for sweep, power in enumerate(powers, 1 - sweeps):
            # The answer's own weights come in by degrees.
            share = np.clip(np.log(power) / np.log(_FREEZING), 0, 1)
            likeness = min(power, coldest) * priorities.likeness**share
            if has_goals:
                sampler.temper(rng, labels, likeness / GOALS_FIRST, power)
            else:
                favour = 1.0 if target.mixture is None else GOALS_FIRST**share
                sampler.temper(rng, labels, likeness, favour * power)
            if sweep % _BETWEEN_EXCHANGES == 0 and (share == 1 or not has_goals):
                sampler.improve(labels, _EXCHANGES)
            if share > 0.5 and (merit := _merit(target, priorities, labels)) > top:
                best, top = labels.copy(), merit
    return best.astype(np.int64)


def _merit(target: Target, priorities: Priorities, labels: np.ndarray) -> tuple[float, float]:
    """Rank by the evenness of the counts, and then by the weighted terms or the largest gaps."""
    mixture, balance, steps = target.mixture, target.balance, priorities.steps
    labels, uneven, goals = labels.astype(np.int64), 0.0, target.ties.logp(labels)
    if target.scores is not None:
        goals += target.scores[np.arange(len(labels)), labels].sum()
    if balance is not None and steps is not None:
        excess, is_count = balance.excess(labels), steps > 0
        squares = balance.precision[:, None] * excess**2
        goals -= squares.sum() / 2
        if priorities.counts_first:
            ranges = np.ptp(excess[:, is_count], axis=0) / (COUNTS_FIRST * steps[is_count])
            uneven = np.ceil(np.maximum(ranges - 1.000001, 0)).sum()
            if mixture is None and target.scores is None and not len(target.ties.scores):
                return -uneven, -(squares[:, ~is_count] ** 2).sum()
    fit = 0.0 if mixture is None else mixture.fitness(labels, priorities.likeness)
    return -uneven, fit + GOALS_FIRST * goals
