"""Restarts of the local search, with an effort that suits the size of the problem."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pymc_microcluster.decision._blocks import Blocks, find_blocks, no_blocks
from pymc_microcluster.decision._constraints import Constraints
from pymc_microcluster.decision._descent import SMALL_GROUP, tabulate_fit
from pymc_microcluster.decision._draws import Draws, positions_in
from pymc_microcluster.decision._local_search import Effort, improve
from pymc_microcluster.decision._losses import Loss
from pymc_microcluster.decision._naming import rename_groups
from pymc_microcluster.decision._starts import best_legal, meet_rules, start_from
from pymc_microcluster.decision._state import empty_state, size_term
from pymc_microcluster.samplers.assignment._assignment import best_assignment
from pymc_microcluster.samplers.rules._links import links_among
from pymc_microcluster.samplers.rules._loads import Loads
from pymc_microcluster.samplers.rules._rule_set import RuleSet, size_table
from pymc_microcluster.samplers.rules._solve import best_labels
from pymc_microcluster.samplers.rules._strata import check_links_within, spread_over_cells

#: The most cells of a dense (item, group) table.
MAX_TABLE = 50_000_000
#: From this much work a sweep, the search stops at small gains; from a tenth of it, it skips
#: small overlaps.
LARGE = 10_000_000
MAX_SWEEPS = 50
#: Units are placed at once among this many groups, even if some of them are small.
_FEW_GROUPS = 16


class SearchProblem(NamedTuple):
    """What all restarts share. ``item_cost`` is empty unless the loss goes by label."""

    draws: Draws
    blocks: Blocks
    item_cost: np.ndarray
    loss: Loss
    rules: Constraints

    @property
    def sweep_work(self) -> int:
        """The steps of work that one pass over the items takes."""
        return 2 * len(self.blocks.of_item) + 32 * self.draws.n_items


class RestartResult(NamedTuple):
    """Where one restart ends."""

    violations: int
    loss: float
    groups: np.ndarray


def search(
    draws: Draws,
    loss: Loss,
    rules: Constraints,
    restarts: int | None,
    rng: np.random.Generator,
    cores: int,
) -> RestartResult:
    """Return the best outcome of several restarts; the number of cores does not change it."""
    n_items = draws.n_items
    if loss.by_label:
        assert rules.names is not None
        item_cost = loss.of_shares(draws.label_shares(np.arange(n_items), n_items, rules.names))
        # A label that no draw gives costs more than all other labels and the size term together.
        never = 1 + n_items * (np.log(draws.count) + 50 * loss.weight)
        np.minimum(item_cost, never, out=item_cost)
        is_plain = loss.weight == 0 and rules.max_clusters >= len(rules.names) and not rules.strata
        if is_plain and (rules.links is None or rules.rule_set is not None):
            groups = _best_by_label(draws, -item_cost, rules, rng)
            return RestartResult(0, item_cost[np.arange(n_items), groups].mean(), groups)
        problem = SearchProblem(draws, no_blocks(n_items), item_cost, loss, rules)
    else:
        problem = SearchProblem(draws, find_blocks(draws), np.zeros((0, 0)), loss, rules)
    if restarts is None:
        restarts = int(np.clip(np.sqrt(2 * LARGE / problem.sweep_work), 1, 16))
    seeds = rng.integers(2**63, size=restarts).tolist()
    with ThreadPoolExecutor(min(cores, restarts)) as pool:
        outcomes = pool.map(
            lambda number: _restart(problem, number, seeds[number]), range(restarts)
        )
        best = min(outcomes, key=lambda outcome: outcome[:2])
    if rules.strata and not best.violations:
        return _meet_strata(problem, best.groups, restarts, rng)
    return best if rules.rule_set is None or best.violations else _move_units(problem, best, rng)


def _best_by_label(
    draws: Draws, scores: np.ndarray, rules: Constraints, rng: np.random.Generator
) -> np.ndarray:
    """Return the legal groups with the highest total score."""
    if rules.rule_set is None or rules.names is None:
        return best_legal(scores, rules)
    # Legal groups can be hard to find, but a model's own draws are legal.
    last = positions_in(rules.names, draws.label_of_code[draws.codes(draws.count - 1)])
    scores = rules.forbid(scores)
    is_legal = last.min() >= 0 and scores[np.arange(len(last)), last].min() > -np.inf
    return best_labels(
        rng, rules.rule_set, scores, last if is_legal and rules.rule_set.holds(last) else None
    )


class _Searcher:
    """One state of the local search, which is run from one partition after another."""

    def __init__(self, problem: SearchProblem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.state = empty_state(problem.blocks, problem.item_cost, problem.loss, problem.rules)
        self.is_large = problem.sweep_work > LARGE
        # A large problem stops once a sweep gains less than 0.01% to 0.1% of the loss.
        self.tolerance = min(1e-11 * problem.sweep_work, 1e-3) if self.is_large else 0.0

    def run(
        self, groups: np.ndarray, sweeps: int, trials: int = 0, budget: int = 0
    ) -> RestartResult:
        groups, state, rng = groups.copy(), self.state, self.rng
        # Members of a group share their blocks, so visiting them together keeps those in cache.
        order = np.argsort(groups, kind="stable") if self.is_large else rng.permutation(len(groups))
        effort = Effort(sweeps, self.tolerance, trials, budget)
        improve(state, groups, order, rng, effort, np.empty(SMALL_GROUP, dtype=np.int64))
        status = state.status.view(np.recarray)[0]
        cost = status.cost + size_term(status, status.residuals, status.squares, len(state.order))
        loss = cost / self.problem.loss.scale(len(groups))
        return RestartResult(int(status.violations), loss, groups)

    def fit(self, used: np.ndarray) -> np.ndarray:
        """Return each item's gain in the groups ``used``, where the last run left the rest."""
        item_cost, allowed = self.problem.item_cost, self.problem.rules.allowed
        if item_cost.size:
            fit = -item_cost.take(used, axis=1)
        else:
            fit = np.zeros((len(self.state.items), len(used)))
            tabulate_fit(self.state, positions_in(used, np.arange(len(self.state.groups))), fit)
        if allowed is not None:
            fit[~allowed[:, used]] = -np.inf
        return fit


def _restart(problem: SearchProblem, number: int, seed: int) -> RestartResult:
    draws, _, item_cost, loss, rules = problem
    rng = np.random.default_rng(seed)
    searcher = _Searcher(problem, rng)
    state, run, is_large = searcher.state, searcher.run, searcher.is_large
    bounded = rules.is_bounded(draws.n_items)
    if item_cost.size and rules.rule_set is None:
        start = best_legal(rng.gumbel(size=item_cost.shape) * number / 32 - item_cost, rules)
    elif number % 4 == 1 and not bounded and not is_large:
        start = np.full(draws.n_items, -1)
    else:
        # The last draws of a chain are the furthest from its start.
        position = draws.count - 1 if number == 0 else rng.integers(draws.count)
        start = start_from(draws.label_of_code[draws.codes(position)], rules, rng)
        start = meet_rules(start, rules, rng)

    n_clusters = int(np.count_nonzero(np.bincount(start + 1)))
    if problem.sweep_work > LARGE // 10:
        state.status["depth"] = 6 if is_large and n_clusters > 64 else 16
    best = RestartResult(0, 0.0, start)
    if (bounded or loss.weight > 0) and _suits_flow(problem, n_clusters):
        # Single moves come first unless exact sizes block them all.
        best = run(start, 0 if start.min() >= 0 and (rules.lower == rules.upper).all() else 2)
        for _ in range(10):
            outcome = run(_reassign(searcher, best.groups), 0 if loss.weight == 0 else 1)
            settled = outcome.loss > best.loss * (1 - max(searcher.tolerance, 1e-6))
            best = min(best, outcome, key=lambda outcome: outcome[:2])
            if settled:
                break
    trials = 200 + 6 * min(n_clusters, draws.n_items) if start.max() >= 0 else 200 + draws.n_items
    budget = int(np.clip(3 * problem.sweep_work, 1_000_000, 200_000_000))
    return run(best.groups, MAX_SWEEPS, trials, budget)


def _suits_flow(problem: SearchProblem, n_clusters: int) -> bool:
    """Tell whether groups are large enough for the loss to be nearly linear in each item."""
    n_items, rules = problem.draws.n_items, problem.rules
    width = n_clusters if rules.names is None else len(rules.names)
    linear = problem.item_cost.size > 0 or n_items >= max(256, SMALL_GROUP * width)
    return linear and rules.links is None and rules.loads is None and n_items * width <= MAX_TABLE


def _reassign(searcher: _Searcher, groups: np.ndarray) -> np.ndarray:
    """Place all items at once by a min-cost flow, keeping the sizes: any number of cycles."""
    rules = searcher.problem.rules
    sizes = np.bincount(groups, minlength=len(rules.lower))
    used = np.flatnonzero(sizes) if rules.names is None else np.arange(len(sizes))
    return used[best_assignment(searcher.fit(used), sizes[used], sizes[used])]


def _move_units(
    problem: SearchProblem, best: RestartResult, rng: np.random.Generator
) -> RestartResult:
    """Place all units at once under a linear version of the loss, for as long as that helps.

    The local search moves one item at a time, so in a large group it cannot move a unit or trade a
    heavy item for several light ones. Only the largest groups take part: the loss is far from
    linear in a small one, and the solvers' work grows with the square of their number.
    """
    rules, searcher = problem.rules, _Searcher(problem, rng)
    assert rules.rule_set is not None
    for _ in range(3):
        sizes = np.bincount(best.groups, minlength=len(rules.lower))
        n_large = np.count_nonzero(sizes > SMALL_GROUP)
        used = np.sort(np.argsort(-sizes, kind="stable")[: max(n_large, _FEW_GROUPS)])
        used = used[sizes[used] > 0] if rules.names is None else used
        if not n_large or len(best.groups) * len(used) > MAX_TABLE // 10:
            break
        searcher.run(best.groups, 0)
        rows = np.flatnonzero(np.isin(best.groups, used))
        start = np.searchsorted(used, best.groups[rows])
        fit = searcher.fit(used)[rows]
        others = sizes[used] - (start[:, None] == np.arange(len(used)))
        fit -= searcher.state.status["own_factor"] * searcher.state.by_size["step"][others]
        bounds, loads = size_table(rules.lower[used], rules.upper[used]), rules.loads
        if loads is not None:
            loads = Loads(loads.weights[rows], loads.lower[used], loads.upper[used], loads.step)
        rule_set = RuleSet(links_among(rules.rule_set.links, rows), len(used), bounds, loads)
        groups = best.groups.copy()
        groups[rows] = used[best_labels(rng, rule_set, fit, start)]
        if (groups == best.groups).all() or (outcome := searcher.run(groups, 2))[:2] >= best[:2]:
            break
        best = outcome
    return best


def _meet_strata(
    problem: SearchProblem, relaxed: np.ndarray, restarts: int, rng: np.random.Generator
) -> RestartResult:
    """Meet the bounds within strata, from groups that meet only their totals and from some draws.

    All items are placed at once under a linear version of the loss, for as long as that helps.
    """
    draws, rules, searcher = problem.draws, problem.rules, _Searcher(problem, rng)
    assert rules.strata is not None
    (strata, lower, upper), k = rules.strata, len(rules.lower)
    lower, upper, every = lower.ravel(), upper.ravel(), np.arange(k)
    if rules.links is not None:
        check_links_within(rules.links, strata)

    def place(scores: np.ndarray) -> RestartResult:
        table = spread_over_cells(rules.forbid(scores), strata)
        if rules.links is None:
            return searcher.run(best_assignment(table, lower, upper).astype(np.int64) % k, 0)
        rule_set = RuleSet(rules.links, len(lower), size_table(lower, upper))
        return searcher.run(best_labels(rng, rule_set, table, None) % k, 0)

    if problem.item_cost.size:
        return place(-problem.item_cost)
    starts = [rename_groups(relaxed, draws, problem.loss, rules._replace(strata=None))]
    starts += [
        draws.label_of_code[draws.codes(at)] for at in rng.integers(draws.count, size=restarts)
    ]
    outcomes = []
    for start in starts:
        outcomes.append(place((start[:, None] == every).astype(float)))
        for _ in range(MAX_SWEEPS):
            groups, state = outcomes[-1].groups, searcher.state
            others = np.bincount(groups, minlength=k) - (groups[:, None] == every)
            crowding = state.status["own_factor"] * state.by_size["step"][others]
            outcome = place(searcher.fit(every) - crowding)
            if not outcome.loss < outcomes[-1].loss:
                break
            outcomes[-1] = outcome
    return min(outcomes, key=lambda outcome: outcome.loss)
