"""Iterated local search: moves, swaps and merges, and shaking a few groups at a time.

Every trial is undone unless it leaves fewer violations or a lower cost. A trial touches only a few
neighbouring groups, so parts of the data that never share a cluster improve independently.
"""

from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.decision._descent import descend, is_better, total_cost
from pymc_microcluster.decision._shakes import MERGE, best_merge, nudge, shake
from pymc_microcluster.decision._state import SearchState, move, note

#: The most items that a shake takes on.
MAX_SHAKEN = 5000


class Effort(NamedTuple):
    """How long :func:`improve` goes on.

    A descent ends after ``sweeps`` sweeps, or once a sweep gains less than ``tolerance`` of the
    cost. Up to ``trials`` shakes are tried, within ``budget`` steps of work.
    """

    sweeps: int
    tolerance: float
    trials: int
    budget: int


@hot
def _close_trial(state: SearchState, violations: int, cost: float) -> bool:
    """Keep the trial if it beats ``violations`` and ``cost``, and undo it otherwise."""
    status = state.status[0]
    better = is_better(status.violations, total_cost(status, len(state.order)), violations, cost)
    for index in range(status.n_noted):
        item = state.journal[index]
        if not better:
            move(state, item, state.items[item].old_label)
        state.items[item].noted = 0
    status.n_noted = 0
    return better


@hot
def _adopt(state: SearchState, labels: np.ndarray, sequence: np.ndarray) -> None:
    """Open a trial on all items, with the given labels."""
    for item in sequence:
        note(state.items, state.journal, state.status[0], item)
        move(state, item, labels[item])


@kernel
def improve(
    state: SearchState,
    labels: np.ndarray,
    sequence: np.ndarray,
    rng: np.random.Generator,
    effort: Effort,
    partners: np.ndarray,
) -> None:
    """Adopt ``labels``, where -1 leaves the choice open, and improve them in place.

    Descents over all items in ``sequence`` alternate with merges, nudges and shakes.
    """
    sweeps, tolerance, trials, budget = effort
    status, items, groups = state.status[0], state.items, state.groups
    n_items, n_groups = len(items), len(groups)
    most = min(budget // (10 * (state.start[n_items] // n_items + 16)), MAX_SHAKEN)
    for _ in range(10):
        _adopt(state, labels, sequence)
        descend(state, tolerance, sweeps, partners)
        _close_trial(state, 1 << 60, 0.0)
        before = status.violations, total_cost(status, n_groups)

        for group in range(n_groups if sweeps and status.weight == 0.0 else 0):
            if groups[group].size > 1 and not (status.named and groups[group].lower):
                other = best_merge(state, group)
                if other >= 0:
                    violations, cost = status.violations, total_cost(status, n_groups)
                    shake(state, rng, groups[group].head, other, MERGE, n_items)
                    _close_trial(state, violations, cost)

        limit, nudges = status.work + budget, min(trials, 1000)
        while trials > 0 and status.work < limit:
            violations, cost = status.violations, total_cost(status, n_groups)
            seed, chance = int(rng.random() * n_items), rng.random()
            if nudges > 0 and status.work < limit - budget // 2:
                nudges -= 1
                is_open = nudge(state, rng, seed, 2 + int(8 * chance**2))
            else:
                trials -= 1
                kind = int(chance * (5 if status.named else 4 if status.constrained else 3))
                is_open = shake(state, rng, seed, -1, kind, most)
            if is_open:
                descend(state, tolerance, sweeps, partners)
                _close_trial(state, violations, cost)
        trials = 0
        for item in range(n_items):
            labels[item] = items[item].label
        now = total_cost(status, n_groups)
        if not is_better(status.violations, now, before[0], before[1] * (1 - tolerance)):
            break
