"""Starts and answers under links, weights or balance, where no flow gives the best labels."""

from collections.abc import Callable

import numpy as np

from pymc_microcluster.samplers.assignment._min_cost_flow import flat_envelope
from pymc_microcluster.samplers.rules._balance import Balance
from pymc_microcluster.samplers.rules._rule_set import RuleSet
from pymc_microcluster.samplers.rules._sampler import RuleSampler
from pymc_microcluster.samplers.rules._solve import nearby_labels
from pymc_microcluster.workflows.groups._problem import GroupsProblem
from pymc_microcluster.workflows.groups._rules import Rules
from pymc_microcluster.workflows.groups._starts import SAMPLE_ROWS, Starts, find_starts

#: Annealing visits about this many rows in all, in so many sweeps at least and at most.
_VISITS, _FEWEST_SWEEPS, _MOST_SWEEPS = 1_000_000, 24, 300
#: Most sweeps raise the posterior to powers up to the first, and the last fifth up to the second.
_FREEZING, _FROZEN = 4.0, 200.0
#: While annealing, the features that count levels are this much larger than in the model.
_COUNTS_FIRST = 2.0
#: Against other columns, the balance counts this many times as much in the answer as in the model.
_BALANCE_FIRST = 8.0
_PLACEMENTS = 10


def starts_under_rules(
    rng: np.random.Generator, problem: GroupsProblem, restarts: int, chains: int
) -> Starts:
    """Bend the starts of the problem without links to the rules, or start at random."""
    mixture, rules = problem.mixture, problem.rules
    rule_set, barriers = rules.rule_set(), rules.barriers()
    assert problem.legal is not None
    starts, agreeing = [], restarts
    if problem.has_traits:
        rows, relaxed = _without_rules(rng, rules)
        sample = mixture.take(rows)
        guesses, agreeing = find_starts(rng, sample, relaxed, restarts, chains)
    for chain in range(chains):
        if problem.has_traits:
            table = mixture.table(sample.fit(guesses[chain])) + barriers
            for _ in range(_PLACEMENTS):
                best = rule_set.priced(rule_set.by_unit(table)).argmax(axis=1)
                table = mixture.fitted_table(best[rule_set.links.unit]) + barriers
        else:
            table = rng.random(barriers.shape) + barriers
        labels = nearby_labels(rng, rule_set, table)
        starts.append(problem.legal if labels is None else labels)
    return Starts(starts, agreeing)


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


def best_under_rules(
    rng: np.random.Generator, problem: GroupsProblem, samples: np.ndarray
) -> np.ndarray:
    """Anneal the last draws of up to two chains, and return the most probable labels that are met.

    A Bayes action blends the draws, which would undo the balance that each of them has.
    """
    mixture, rules = problem.mixture, problem.rules
    barriers = rules.barriers()

    def table_of(labels: np.ndarray, power: float) -> np.ndarray | None:
        if problem.has_traits:
            return mixture.tempered_table(rng, labels, power) + barriers
        return None if rules.allowed is None else barriers

    steps = None if problem.balancing is None else problem.balancing.steps
    annealer = Annealer(rules.rule_set(), problem.balance(), steps)
    fitness = mixture.fitness if problem.has_traits else None
    # A run is slow, so only two chains lend their last draws as starts.
    return annealer.run(rng, samples[:2, -1], table_of, fitness)


class Annealer:
    """Simulated annealing by the sampler's own moves, which never leave the legal labels."""

    def __init__(self, rules: RuleSet, balance: Balance | None, steps: np.ndarray | None) -> None:
        """``steps`` tells the features that count rows, as in :class:`Balancing`."""
        self._balance, self._steps = balance, steps
        if balance is not None and steps is not None:
            boost = np.where(steps > 0, _COUNTS_FIRST, 1.0)
            balance = balance._replace(
                features=balance.features * boost, targets=balance.targets * boost
            )
        self._sampler = RuleSampler(rules, balance)

    def run(
        self,
        rng: np.random.Generator,
        starts: np.ndarray,
        table_of: Callable[[np.ndarray, float], np.ndarray | None],
        fitness: Callable[[np.ndarray], float] | None,
    ) -> np.ndarray:
        """Return the best labels on the way from each row of legal ``starts``.

        ``table_of`` takes labels and a power, and gives the log-likelihoods times that power.
        """
        sweeps = int(np.clip(_VISITS / starts.size, _FEWEST_SWEEPS, _MOST_SWEEPS))
        powers = np.append(
            np.geomspace(1, _FREEZING, sweeps - sweeps // 5),
            np.geomspace(_FREEZING, _FROZEN, sweeps // 5),
        )
        best = starts[0].astype(np.int64)
        top = self._merit(best, fitness)
        for labels in starts.astype(np.int64):
            for power in powers:
                # The likelihood stops short of the balance, so that counts win in the end.
                table = table_of(labels, min(power, _FROZEN / 10))
                favour = 1.0 if fitness is None else min(power**1.5, _BALANCE_FIRST)
                self._sampler.update(rng, table, labels, strictness=favour * power)
                if (merit := self._merit(labels, fitness)) > top:
                    best, top = labels.copy(), merit
        return best

    def _merit(
        self, labels: np.ndarray, fitness: Callable[[np.ndarray], float] | None
    ) -> tuple[float, float]:
        """Rank by the evenness of the counts, and then by the posterior or the largest gaps."""
        fit = 0.0 if fitness is None else fitness(labels)
        if self._balance is None or self._steps is None:
            return 0.0, fit
        excess, is_count = self._balance.excess(labels), self._steps > 0
        ranges = np.ptp(excess[:, is_count], axis=0) / self._steps[is_count]
        uneven = np.ceil(np.maximum(ranges - 1.000001, 0)).sum()
        squares = self._balance.precision[:, None] * excess**2
        if fitness is None:
            return -uneven, -(squares[:, ~is_count] ** 2).sum()
        return -uneven, fit - _BALANCE_FIRST * squares.sum() / 2
