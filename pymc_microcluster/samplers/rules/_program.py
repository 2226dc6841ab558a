"""The rules as an integer program, which can prove that they contradict each other."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_microcluster.samplers.rules._rule_set import RuleSet

#: The most pairs of a unit and a cluster in a program.
MAX_VARIABLES = 60_000


class Outcome(NamedTuple):
    """The labels of the units that the solver placed, or whether it proved that none exist."""

    labels: np.ndarray | None
    impossible: bool = False


def solve_program(
    rules: RuleSet,
    table: np.ndarray | None,
    free: np.ndarray,
    labels: np.ndarray | None = None,
    **options: Any,
) -> Outcome:
    """Place the ``free`` units so as to maximise a table of units, where minus infinity forbids.

    The other units keep their ``labels``. Without labels they are left out, and are assumed to make
    up for any shortfall. Gaps in the possible sizes are ignored. Both only relax the rules, so a
    program that is impossible proves them impossible. ``options`` go to ``scipy.optimize.milp``.
    """
    units, k = rules.units, rules.k
    if not 0 < len(free) * k <= MAX_VARIABLES:
        return Outcome(None)
    scores = np.zeros((len(free), k)) if table is None else table[free]
    row, cluster = np.nonzero(scores > -np.inf)
    unit, others = free[row], np.setdiff1d(np.arange(len(units.load)), free)

    def sums(groups: Any, count: int, values: Any = 1.0) -> Any:
        entries = np.broadcast_to(values, groups.shape), (groups, np.arange(len(row)))
        return scipy.sparse.csr_matrix(entries, shape=(count, len(row)))

    constraints: list[Any] = [(sums(row, len(free)), 1, 1)]
    measures = [(rules.unit_sizes, *rules.size_bounds)]
    if rules.is_weighted:
        # A power of two brings the weights near one, and keeps whole numbers exact.
        step = 2.0 ** np.floor(np.log2(rules.loads.weights.mean()))
        measures.append((units.load / step, units.min_load / step, units.max_load / step))
    for amount, lower, upper in measures:
        if labels is None:
            lower = lower - amount[others].sum()
        else:
            held = np.bincount(labels[others], amount[others], k)
            lower, upper = lower - held, upper - held
        constraints.append((sums(cluster, k, amount[unit]), lower, upper))
    if len(units.lists):
        constraints.append(_apart(rules, unit, cluster, others, labels))
    costs = (scores.max(axis=1, keepdims=True) - scores)[row, cluster]
    if rules.quotas.names:
        constraints += _quotas(rules, unit, cluster, others, labels)
        costs = np.pad(costs, (0, constraints[-1][0].shape[1] - len(costs)))
        for matrix, *_ in constraints:
            matrix.resize(matrix.shape[0], len(costs))
    result = scipy.optimize.milp(
        costs, constraints=constraints, integrality=1, bounds=(0, 1), options=options
    )
    if result.x is None:
        return Outcome(None, result.status == 2)
    return Outcome(cluster[result.x[: len(cluster)] > 0.5])


def _apart(
    rules: RuleSet,
    unit: np.ndarray,
    cluster: np.ndarray,
    others: np.ndarray,
    labels: np.ndarray | None,
) -> tuple[Any, float, np.ndarray]:
    """Return the constraint that a cluster has at most one unit of each ``apart`` list."""
    units, k = rules.units, rules.k
    entries = np.ones(len(units.lists)), units.lists, units.list_starts
    lists = scipy.sparse.csr_matrix(entries, shape=(len(units.load), rules.links.apart.n_lists))
    variable, number = lists[unit].nonzero()
    keys, row = np.unique(number.astype(np.int64) * k + cluster[variable], return_inverse=True)
    matrix = scipy.sparse.csr_matrix((np.ones(len(row)), (row, variable)), (len(keys), len(unit)))
    room = np.ones(len(keys))
    if labels is not None:
        other, number = lists[others].nonzero()
        room -= np.isin(keys, number.astype(np.int64) * k + labels[others[other]])
    return matrix, 0, room


def _quotas(
    rules: RuleSet,
    unit: np.ndarray,
    cluster: np.ndarray,
    others: np.ndarray,
    labels: np.ndarray | None,
) -> list[tuple[Any, Any, Any]]:
    """Return the constraints on the counts of levels.

    A count that must differ from one gets a further binary variable ``y``, with
    ``2 y <= count <= n y``.
    """
    quotas, levels = rules.quotas, rules.unit_levels
    held = np.zeros_like(quotas.lower)
    if labels is None:
        spare = levels[others].sum(axis=0)
        quotas = quotas._replace(lower=quotas.lower - spare, not_one=quotas.not_one & (spare == 0))
    else:
        np.add.at(held, labels[others], levels[others])
    _, lower, upper, not_one, _, if_used = quotas.beside(held, quotas.members)
    variable, level = np.nonzero(levels[unit])
    entries = levels[unit[variable], level], (cluster[variable] * held.shape[1] + level, variable)
    counts = scipy.sparse.csr_matrix(entries, shape=(held.size, len(unit)))
    paired = np.flatnonzero(not_one)
    most = np.broadcast_to(levels.sum(axis=0), held.shape).ravel()[paired]
    twice, wholly = (
        scipy.sparse.hstack([counts[paired], scipy.sparse.diags(-times.astype(float))], "csr")
        for times in (np.full(len(paired), 2), most)
    )
    bounded = counts, 0 if if_used else lower.ravel(), upper.ravel()
    return [bounded, (twice, 0, np.inf), (wholly, -np.inf, 0)] if len(paired) else [bounded]
