"""A partition under search, and the cost of moving one item.

Costs are the loss times its scale. A broken constraint is counted apart, as a violation, so that
the search can pass through illegal partitions; fewer violations beat any cost.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot
from pymc_microcluster.decision._blocks import Blocks
from pymc_microcluster.decision._constraints import Constraints
from pymc_microcluster.decision._losses import Loss
from pymc_microcluster.samplers.rules._links import NO_LISTS, index_by, lists_of_equals
from pymc_microcluster.samplers.rules._tally import change_count, count_of, empty_tally

#: Adding and subtracting this rounds to a multiple of 2**-40. Sums of such numbers are exact, so
#: the size term does not drift as items come and go.
GRID = 4096.0
#: A gain that changes no sum, but marks a group as listed among the candidates.
LISTED = 1e-300
#: Swap partners are remembered between this many groups.
MAX_SWAP_GROUPS = 256


def _record(integers: str, floats: str = "") -> np.dtype:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


_ITEM = _record("label next previous is_linked noted old_label runner_up settled", "margin")
_GROUP = _record("size head position lower upper load min_load max_load", "gain log_target")
_BLOCK = _record("start used visited", "probability")
_SIZE = _record("at_most", "f step log")
_SWAP = _record("item", "regret")
_SLOT = np.dtype([("group", "u4"), ("count", "u4")], align=True)
_STATUS = _record(
    "violations n_open n_noted work visit named constrained n_apart invariant max_clusters depth",
    "cost own_factor shared_factor weight residuals squares",
)


class SearchState(NamedTuple):
    """Everything that one search reads and writes.

    Attributes
    ----------
    start, of_item
        As in :class:`Blocks`.
    blocks, slots
        A sparse contingency table. Block ``b`` overlaps ``used`` groups, which
        ``slots[start:start + used]`` lists with their counts, largest first.
    items, groups
        Labels, -1 for an item in no group, and each group's members as a linked list. An item's
        ``runner_up`` is the best other group when it was last looked at, worse by ``margin``.
        It is ``settled`` if it then sat in a large group that no other came near.
    order
        The groups, the ``n_open`` non-empty ones first.
    by_size
        For each size: the loss's function of it and the step to the next, the log of it plus the
        pseudocount, and how many groups are at most that large.
    item_cost, allowed
        ``(item, group)``, or empty.
    item_load
        Each item's weight, or empty. A group's ``load`` is their sum.
    list_starts, lists, tally
        Item ``i`` is in the lists ``lists[list_starts[i]:list_starts[i + 1]]``. The first
        ``n_apart`` are ``apart`` lists, and the others are units. ``tally`` counts their seated
        items in each group, and a unit's in all groups under the number that follows the last.
    last_joined
        For each list, the group that one of its items joined last.
    swaps
        For two groups, the member of the first that would lose least in the second.
    journal
        The ``n_noted`` items of the current trial, which can be sent back to their ``old_label``.
    candidates
        Scratch space for groups.
    status
        One record of options and totals. ``residuals`` and ``squares`` sum the log-ratios of sizes
        to the target and their squares. ``work`` counts steps, as a clock that is reproducible.
    """

    start: np.ndarray
    of_item: np.ndarray
    blocks: np.ndarray
    slots: np.ndarray
    items: np.ndarray
    groups: np.ndarray
    order: np.ndarray
    by_size: np.ndarray
    item_cost: np.ndarray
    allowed: np.ndarray
    item_load: np.ndarray
    list_starts: np.ndarray
    lists: np.ndarray
    tally: np.ndarray
    last_joined: np.ndarray
    swaps: np.ndarray
    journal: np.ndarray
    candidates: np.ndarray
    status: np.ndarray


def empty_state(
    blocks: Blocks, item_cost: np.ndarray, loss: Loss, rules: Constraints
) -> SearchState:
    """Return a state in which no item has a group."""
    n_items, n_groups = len(blocks.start) - 1, len(rules.lower)
    table = np.zeros(len(blocks.size), dtype=_BLOCK)
    capacity = np.minimum(blocks.size, n_groups)
    table["start"], table["probability"] = np.cumsum(capacity) - capacity, blocks.probability
    items = np.zeros(n_items, dtype=_ITEM)
    items["label"] = -1
    apart = units = NO_LISTS
    if rules.links is not None:
        apart, units = rules.links.apart, lists_of_equals(rules.links.unit)
        items["is_linked"] = rules.links.is_linked
    lists = apart.join(units)
    list_starts, lists_of_item = index_by(lists.items, lists.ids, n_items)
    groups = np.zeros(n_groups, dtype=_GROUP)
    groups["head"], groups["position"] = -1, np.arange(n_groups)
    groups["lower"], groups["upper"] = rules.lower, rules.upper
    by_size = np.zeros(n_items + 1, dtype=_SIZE)
    f = loss.table(n_items + 1)
    by_size["at_most"], by_size["f"], by_size["step"] = n_groups, f[:-1], np.diff(f)

    status = np.zeros(1, dtype=_STATUS)
    status["named"], status["n_apart"] = rules.names is not None, apart.n_lists
    status["max_clusters"], status["depth"] = rules.max_clusters, n_groups
    status["violations"] = 0 if rules.names is None else rules.lower.sum()
    if rules.loads is not None:
        groups["min_load"], groups["max_load"] = rules.loads.lower, rules.loads.upper
        status["violations"] += np.count_nonzero(rules.loads.lower)
    if not loss.by_label:
        status["own_factor"] = loss.false_link
        status["shared_factor"] = loss.false_link + loss.missed_link
        status["cost"] = loss.missed_link * (blocks.probability @ f[blocks.size])
    if loss.target is not None and loss.weight > 0:
        # Where the groups differ in nothing but the target, sorting finds their best names.
        invariant = loss.label_invariant or (rules.interchangeable and not item_cost.size)
        target = np.sort(loss.target) if invariant else loss.target
        wanted = target / target.sum() * (n_items + n_groups * loss.pseudocount)
        groups["log_target"] = np.log(wanted) + GRID - GRID
        padded = np.arange(n_items + 1) + loss.pseudocount
        by_size["log"] = np.log(np.where(padded > 0, padded, 0.1)) + GRID - GRID
        residuals = by_size["log"][0] - groups["log_target"]
        status["residuals"], status["squares"] = residuals.sum(), (residuals**2 + GRID - GRID).sum()
        status["weight"], status["invariant"] = loss.weight * loss.scale(n_items), invariant
    capped = rules.max_clusters < n_items or rules.links is not None
    status["constrained"] = constrained = capped or loss.weight > 0 or rules.is_bounded(n_items)
    swaps = np.zeros((min(n_groups, MAX_SWAP_GROUPS) * constrained,) * 2, dtype=_SWAP)
    swaps["regret"] = np.inf
    return SearchState(
        start=blocks.start,
        of_item=blocks.of_item,
        blocks=table,
        slots=np.empty(capacity.sum(), dtype=_SLOT),
        items=items,
        groups=groups,
        order=np.arange(n_groups),
        by_size=by_size,
        item_cost=item_cost,
        allowed=np.zeros((0, 0), dtype=bool) if rules.allowed is None else rules.allowed,
        item_load=np.zeros(0, np.int64) if rules.loads is None else rules.loads.weights,
        list_starts=list_starts,
        lists=lists_of_item,
        tally=empty_tally(len(lists.ids) + len(units.ids)),
        last_joined=np.zeros(lists.n_lists, np.int64),
        swaps=swaps,
        journal=np.empty(n_items, dtype=np.int64),
        candidates=np.empty(n_groups + 1, dtype=np.int64),
        status=status,
    )


@hot
def size_term(status: np.record, residuals: float, squares: float, n_groups: int) -> float:
    """Return the weighted Aitchison distance, from the sums of log-ratios and of their squares."""
    return status.weight * math.sqrt(max(squares - residuals * residuals / n_groups, 0.0))


@hot
def _growth(
    groups: np.ndarray, by_size: np.ndarray, status: np.record, group: int
) -> tuple[float, float]:
    """Return what one more member adds to the sum of log-ratios and to that of their squares."""
    size = groups[group].size
    # In sorted order, the last of the groups of one size is the one that grows.
    log_target = groups[by_size[size].at_most - 1 if status.invariant else group].log_target
    old, new = by_size[size].log - log_target, by_size[size + 1].log - log_target
    return new - old, (new * new + GRID - GRID) - (old * old + GRID - GRID)


@hot
def joining(state: SearchState, item: int, group: int) -> tuple[int, float, float]:
    """Return the violations, cost and size term that an unseated item adds by joining ``group``.

    The cost leaves out the gain from the blocks that the item shares with the members.
    """
    status, record = state.status[0], state.groups[group]
    size = record.size
    violations = int(size >= record.upper) - int(size < record.lower)
    if size == 0:
        violations += (status.n_open >= status.max_clusters) + (0 if status.named else record.lower)
    if len(state.allowed):
        violations += not state.allowed[item, group]
    if len(state.item_load):
        violations += not record.min_load <= record.load + state.item_load[item] <= record.max_load
        violations -= not record.min_load <= record.load <= record.max_load
    if state.items[item].is_linked:
        for at in range(state.list_starts[item], state.list_starts[item + 1]):
            count = count_of(state.tally, state.lists[at], group)
            if state.lists[at] >= status.n_apart:
                count = count_of(state.tally, state.lists[at], len(state.order)) - count
            violations += count
    cost = status.own_factor * state.by_size[size].step
    if len(state.item_cost):
        cost += state.item_cost[item, group]
    term = 0.0
    if status.weight > 0.0:
        step, square = _growth(state.groups, state.by_size, status, group)
        term = size_term(status, status.residuals + step, status.squares + square, len(state.order))
    return violations, cost, term


@hot
def _count(state: SearchState, item: int, group: int, sign: int) -> None:
    """Bring the group's load and the tally of links up to date."""
    if len(state.item_load):
        state.groups[group].load += sign * state.item_load[item]
    if state.items[item].is_linked:
        for at in range(state.list_starts[item], state.list_starts[item + 1]):
            change_count(state.tally, state.lists[at], group, sign)
            if state.lists[at] >= state.status[0].n_apart:
                change_count(state.tally, state.lists[at], len(state.order), sign)
                if sign > 0:
                    state.last_joined[state.lists[at]] = group


@hot
def seat(state: SearchState, item: int, group: int, sign: int) -> None:
    """Add ``item`` to ``group`` (``sign`` 1) or take it out (-1), in all but the blocks' counts."""
    status, items, groups, order = state.status[0], state.items, state.groups, state.order
    entry, record = items[item], groups[group]
    if sign < 0:
        if entry.previous >= 0:
            items[entry.previous].next = entry.next
        else:
            record.head = entry.next
        if entry.next >= 0:
            items[entry.next].previous = entry.previous
        record.size -= 1
        status.n_open -= record.size == 0
        state.by_size[record.size].at_most += 1
        _count(state, item, group, sign)

    violations, cost, _ = joining(state, item, group)
    status.violations += sign * violations
    status.cost += sign * cost
    if status.weight > 0.0:
        step, square = _growth(groups, state.by_size, status, group)
        status.residuals += sign * step
        status.squares += sign * square
    if record.size == 0:
        other = order[status.n_open]
        order[record.position], groups[other].position = other, record.position
        order[status.n_open], record.position = group, status.n_open

    if sign > 0:
        entry.previous, entry.next = -1, record.head
        if record.head >= 0:
            items[record.head].previous = item
        record.head = item
        state.by_size[record.size].at_most -= 1
        status.n_open += record.size == 0
        record.size += 1
        _count(state, item, group, sign)


@hot
def note(items: np.ndarray, journal: np.ndarray, status: np.record, item: int) -> None:
    """Make ``item`` part of the current trial."""
    if not items[item].noted:
        items[item].noted, items[item].old_label = 1, items[item].label
        journal[status.n_noted] = item
        status.n_noted += 1


@hot
def _find_slot(slots: np.ndarray, first: int, end: int, group: int, size: int) -> int:
    """Return the slot of a group of this size, or ``end`` if the block has none.

    Under Binder's loss a large block can overlap hundreds of singletons, of which the newest stand
    last.
    """
    for step in range(end - first if size else 0):
        slot = first + step if size > 1 else end - 1 - step
        if slots[slot].group == group:
            return slot
    return end


@hot
def _first_at_most(slots: np.ndarray, low: int, high: int, count: int) -> int:
    """Return the first slot from ``low`` on with at most this count, or else ``high``."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if slots[middle].count > count else (low, middle)
    return low


@hot
def move(state: SearchState, item: int, target: int) -> None:
    """Move ``item`` to the group ``target``, or to none for -1."""
    source = state.items[item].label
    if source == target:
        return
    status, slots, by_size = state.status[0], state.slots, state.by_size
    note(state.items, state.journal, status, item)
    source_size, target_size = state.groups[source].size, state.groups[target].size
    gain, length = 0.0, 0
    for at in range(state.start[item], state.start[item + 1]):
        block = state.blocks[state.of_item[at]]
        first, end = block.start, block.start + block.used
        # A count that changes by one stays in order by trading places with the end of its ties.
        if source >= 0:
            slot = _find_slot(slots, first, end, source, source_size)
            count = slots[slot].count
            edge = _first_at_most(slots, slot + 1, end, count - 1) - 1
            slots[slot].group = slots[edge].group
            slots[edge].group, slots[edge].count = source, count - 1
            end -= count == 1
            gain -= block.probability * by_size[count - 1].step
        if target >= 0:
            slot = _find_slot(slots, first, end, target, target_size)
            if slot == end:
                slots[slot].count = 0
                end += 1
            count = slots[slot].count
            edge = _first_at_most(slots, first, slot, count)
            slots[slot].group = slots[edge].group
            slots[edge].group, slots[edge].count = target, count + 1
            gain += block.probability * by_size[count].step
        block.used = end - first
        length += block.used
    status.cost -= status.shared_factor * gain
    status.work += 2 * (state.start[item + 1] - state.start[item]) + length // 4 + 16
    state.items[item].label, state.items[item].settled = target, 0
    for sign in range(-1, 2, 2):
        group = source if sign < 0 else target
        if group >= 0:
            seat(state, item, group, sign)


@hot
def add_gain(
    groups: np.ndarray, candidates: np.ndarray, count: int, group: int, gain: float
) -> int:
    """Add a positive ``gain`` to a group, and list it once; return the length of the list."""
    candidates[np.uint32(count)] = group
    count += groups[group].gain == 0.0
    groups[group].gain += gain
    return count


@hot
def tally(state: SearchState, item: int) -> int:
    """Give each group its ``gain`` from the blocks that its other members share with ``item``.

    Returns how many groups it lists in ``candidates``; the caller resets their gains. Only a
    block's ``depth`` largest overlaps count, but the item's own always does, so that a move which
    looks better is better.
    """
    status, slots, by_size = state.status[0], state.slots, state.by_size
    groups, candidates, depth = state.groups, state.candidates, status.depth
    own, count = state.items[item].label, 0
    if own >= 0:
        groups[own].gain, candidates[0], count = LISTED, own, 1
    # Unsigned indices spare Numba's test for negative ones.
    for at in range(np.uint64(state.start[item]), np.uint64(state.start[item + 1])):
        block = state.blocks[state.of_item[at]]
        first, probability, found = block.start, block.probability, own < 0
        last = first + min(block.used, depth)
        for slot in range(np.uint64(first), np.uint64(last)):
            group = slots[slot].group
            gain = probability * by_size[np.uint32(slots[slot].count - (group == own))].step
            count = add_gain(groups, candidates, count, group, gain)
            found |= group == own
        if not found:
            while slots[last].group != own:
                last += 1
            groups[own].gain += probability * by_size[slots[last].count - 1].step
    status.work += 2 * (state.start[item + 1] - state.start[item]) + 16
    return count
