"""Descent by moving one item at a time, or two where the constraints block a single move."""

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.decision._state import (
    LISTED,
    SearchState,
    add_gain,
    joining,
    move,
    seat,
    size_term,
    tally,
)

#: Gains below this are rounding errors.
EPSILON = 1e-9
#: Up to this size every member of a group is tried as a swap partner.
SMALL_GROUP = 12
#: Up to this many groups, a constrained item considers those that it shares no block with.
FEW_GROUPS = 64
#: Another group is near if it is worse by less than this share of what joining a group costs.
NEAR = 0.1


@hot
def total_cost(status: np.record, n_groups: int) -> float:
    return status.cost + size_term(status, status.residuals, status.squares, n_groups)


@hot
def is_better(violations: int, cost: float, old_violations: int, old_cost: float) -> bool:
    if violations != old_violations:
        return violations < old_violations
    return cost < old_cost - EPSILON - 1e-13 * abs(old_cost)


@hot
def _best_move(state: SearchState, item: int, vacated: int) -> tuple[int, int, float, int, float]:
    """Find the best group for ``item``, and the violations and cost that moving there adds.

    Also returns the group that it would prefer if sizes did not matter, or -1, and by how much.
    """
    status, groups, candidates, order = state.status[0], state.groups, state.candidates, state.order
    own = state.items[item].label
    count = tally(state, item)
    last = len(order) - 1 if status.named else min(status.n_open, len(order) - 1)
    if status.constrained and last < FEW_GROUPS:
        for position in range(last + 1):
            count = add_gain(groups, candidates, count, order[position], LISTED)
    else:
        count = add_gain(groups, candidates, count, order[min(status.n_open, last)], LISTED)
        if status.constrained:
            count = add_gain(groups, candidates, count, vacated, LISTED)
            count = add_gain(groups, candidates, count, order[status.work % (last + 1)], LISTED)
        # The rest of the item's unit may be in a group with which it shares no block.
        for at in range(state.list_starts[item], state.list_starts[item + 1]):
            if state.lists[at] >= status.n_apart:
                joined = state.last_joined[state.lists[at]]
                count = add_gain(groups, candidates, count, joined, LISTED)

    own_violations, own_cost, own_fit, near = 1 << 40, 0.0, 0.0, 0.0
    if own >= 0:
        seat(state, item, own, -1)
        own_violations, cost, term = joining(state, item, own)
        own_cost = cost + term - status.shared_factor * groups[own].gain
        own_fit, near = status.shared_factor * groups[own].gain, NEAR * cost
        own_fit -= state.item_cost[item, own] if len(state.item_cost) else 0.0
    best, best_violations, best_cost = own, own_violations, own_cost
    wanted, least_regret = -1, -EPSILON
    entry = state.items[item]
    entry.runner_up, entry.margin = -1, np.inf
    entry.settled = own >= 0 and groups[own].size > SMALL_GROUP and status.weight == 0.0
    for index in range(count):
        group = candidates[index]
        fit = status.shared_factor * groups[group].gain
        groups[group].gain = 0.0
        violations, cost, term = joining(state, item, group)
        if is_better(violations, cost + term - fit, best_violations, best_cost):
            best, best_violations, best_cost = group, violations, cost + term - fit
        if own < 0 or group == own or (len(state.allowed) and not state.allowed[item, group]):
            continue
        if violations <= own_violations and cost + term - fit - own_cost < entry.margin:
            entry.runner_up, entry.margin = group, cost + term - fit - own_cost
        regret = own_fit - fit + (state.item_cost[item, group] if len(state.item_cost) else 0.0)
        if min(regret, cost - fit - own_cost) < near:
            entry.settled = 0
        if regret < least_regret:
            wanted, least_regret = group, regret
        if max(own, group) < len(state.swaps):
            swap = state.swaps[own, group]
            if regret < swap.regret or swap.item == item or state.items[swap.item].label != own:
                swap.item, swap.regret = item, regret
    if own >= 0:
        seat(state, item, own, 1)
    status.work += 4 * count
    return best, best_violations - own_violations, best_cost - own_cost, wanted, least_regret


@hot
def _displace(
    state: SearchState, item: int, group: int, regret: float, partners: np.ndarray
) -> None:
    """Move ``item`` to ``group``, if that pays once one of its members goes elsewhere."""
    status, items, n_groups = state.status[0], state.items, len(state.order)
    own, count = items[item].label, 0
    if state.groups[group].size <= SMALL_GROUP:
        member = state.groups[group].head
        while member >= 0:
            partners[count] = member
            member, count = items[member].next, count + 1
    elif max(own, group) < len(state.swaps):
        swap = state.swaps[group, own]
        # The two regrets add up to a lower bound on the cost of the swap.
        if items[swap.item].label == group and regret + swap.regret < -EPSILON:
            partners[0], count = swap.item, 1
    if count == 0:
        return
    least_violations, least_cost = status.violations, total_cost(status, n_groups)
    move(state, item, group)
    mover, destination = item, own
    for index in range(count):
        best, violations, cost, _, _ = _best_move(state, partners[index], own)
        violations, cost = violations + status.violations, cost + total_cost(status, n_groups)
        if is_better(violations, cost, least_violations, least_cost):
            mover, destination = partners[index], best
            least_violations, least_cost = violations, cost
    move(state, mover, destination)


@hot
def descend(state: SearchState, tolerance: float, sweeps: int, partners: np.ndarray) -> None:
    """Sweep over the trial's items until a sweep gains less than ``tolerance`` of the cost.

    With any tolerance, settled items are passed over.
    """
    status, n_groups = state.status[0], len(state.order)
    for _ in range(sweeps):
        violations, cost, placed = status.violations, total_cost(status, n_groups), False
        for index in range(status.n_noted):
            item = state.journal[index]
            own = state.items[item].label
            if tolerance > 0.0 and state.items[item].settled and not status.violations:
                continue
            # The group that another of the trial's items came from may have room.
            vacated = state.items[state.journal[status.work % status.n_noted]].old_label
            best, _, _, wanted, regret = _best_move(state, item, max(vacated, 0))
            placed |= own < 0
            if best != own:
                move(state, item, best)
            elif wanted >= 0 and status.constrained:
                _displace(state, item, wanted, regret, partners)
        now = total_cost(status, n_groups)
        if not placed and not is_better(status.violations, now, violations, cost * (1 - tolerance)):
            break


@kernel
def tabulate_fit(state: SearchState, columns: np.ndarray, fit: np.ndarray) -> None:
    """Write each item's gain in each group, given the other items, to its column if it has one."""
    for item in range(len(state.items)):
        for index in range(tally(state, item)):
            group = state.candidates[index]
            if columns[group] >= 0:
                fit[item, columns[group]] = state.status[0].shared_factor * state.groups[group].gain
            state.groups[group].gain = 0.0
