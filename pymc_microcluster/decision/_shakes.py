"""Changes to a few neighbouring groups that lead out of a local minimum."""

import numpy as np

from pymc_microcluster._numba._jit import hot, wide
from pymc_microcluster.decision._descent import EPSILON, SMALL_GROUP
from pymc_microcluster.decision._state import SearchState, add_gain, move, note
from pymc_microcluster.numerics._random import random_index, shuffle

REBUILD, MERGE, SPLIT, ROTATE, EXCHANGE = range(5)


@hot
def _note_group(state: SearchState, group: int) -> None:
    member = state.groups[group].head
    while member >= 0:
        note(state.items, state.journal, state.status[0], member)
        member = state.items[member].next


@hot
def best_merge(state: SearchState, group: int) -> int:
    """Return the group whose union with ``group`` saves most, or -1 if none saves anything."""
    status, groups, slots, by_size = state.status[0], state.groups, state.slots, state.by_size
    status.visit += 1
    count, member = 0, groups[group].head
    while member >= 0:
        for at in range(state.start[member], state.start[member + 1]):
            block = state.blocks[state.of_item[at]]
            if block.visited == status.visit:
                continue
            block.visited = status.visit
            own = block.start
            while slots[own].group != group:
                own += 1
            for slot in range(block.start, block.start + min(block.used, status.depth)):
                if slot != own:
                    a, b = slots[own].count, slots[slot].count
                    gain = block.probability * (by_size[a + b].f - by_size[a].f - by_size[b].f)
                    other = wide(slots[slot].group)
                    count = add_gain(groups, state.candidates, count, other, gain)
        member = state.items[member].next
    best, most, size = -1, EPSILON, groups[group].size
    for index in range(count):
        record = groups[state.candidates[index]]
        growth = by_size[size + record.size].f - by_size[size].f - by_size[record.size].f
        saving = status.shared_factor * record.gain - status.own_factor * growth
        record.gain = 0.0
        if saving > most and size + record.size <= record.upper:
            best, most = state.candidates[index], saving
    return best


@hot
def _random_block(state: SearchState, rng: np.random.Generator, item: int) -> int:
    degree = state.start[item + 1] - state.start[item]
    return state.of_item[state.start[item] + random_index(rng, degree)] if degree else -1


@hot
def _neighbour(state: SearchState, rng: np.random.Generator, item: int) -> int:
    """Draw a group that ``item`` shares a block with or, under constraints, sometimes any."""
    status, own = state.status[0], state.items[item].label
    if not status.constrained or rng.random() < 0.7:
        for _ in range(6):
            block = _random_block(state, rng, item)
            if block >= 0:
                record = state.blocks[block]
                slot = record.start + int(rng.random() ** 2 * record.used)
                if state.slots[slot].group != own:
                    return wide(state.slots[slot].group)
    if not status.constrained:
        return own
    return state.order[random_index(rng, len(state.order) if status.named else status.n_open)]


@hot
def _is_in_block(state: SearchState, item: int, block: int) -> bool:
    low, high = state.start[item], state.start[item + 1]
    while low < high:
        middle = (low + high) // 2
        if state.of_item[middle] < block:
            low = middle + 1
        else:
            high = middle
    return low < state.start[item + 1] and state.of_item[low] == block


@hot
def shake(
    state: SearchState, rng: np.random.Generator, seed: int, other: int, kind: int, most: int
) -> bool:
    """Open a trial that rearranges the group of the item ``seed`` and the group ``other``.

    If ``other`` is -1, a neighbour is drawn. Declines groups of more than ``most`` items together.
    """
    status, items, journal = state.status[0], state.items, state.journal
    own = items[seed].label
    other = _neighbour(state, rng, seed) if other < 0 else other
    size = state.groups[own].size + (state.groups[other].size if other != own else 0)
    if size > most or (size == 1 and not status.constrained):
        return False
    _note_group(state, own)
    _note_group(state, other)
    if (kind == REBUILD or kind == ROTATE) and rng.random() < 0.5:
        _note_group(state, _neighbour(state, rng, journal[random_index(rng, status.n_noted)]))
    shuffle(rng, journal, status.n_noted)
    block = _random_block(state, rng, seed)
    spare = state.order[status.n_open] if status.n_open < len(state.order) else other
    length = min(2 + random_index(rng, 4), status.n_noted)
    for index in range(status.n_noted):
        item = journal[index]
        target = items[item].label
        if kind == REBUILD:
            target = -1
        elif kind == MERGE:
            target = other
        elif kind == EXCHANGE:
            target = own + other - target
        elif kind == ROTATE:
            target = items[journal[(index + 1) % length]].old_label if index < length else target
        elif _is_in_block(state, item, block) if block >= 0 else rng.random() < 0.5:
            target = spare
        move(state, item, target)
    # Otherwise the items that were moved first would be the first to move back.
    shuffle(rng, journal, status.n_noted)
    return True


@hot
def nudge(state: SearchState, rng: np.random.Generator, seed: int, count: int) -> bool:
    """Open a trial that moves the ``count`` closest calls of a large group across one border.

    Items that are often together can each be held back by the others.
    """
    items = state.items
    # The closest call among a few items points to a border that is in doubt.
    for _ in range(24):
        item = random_index(rng, len(items))
        seed = item if items[item].margin < items[seed].margin else seed
    group, target = state.groups[items[seed].label], items[seed].runner_up
    if group.size <= SMALL_GROUP or target < 0 or target == items[seed].label:
        return False
    for _ in range(count):
        closest, member = -1, group.head
        while member >= 0:
            is_closer = closest < 0 or items[member].margin < items[closest].margin
            if is_closer and items[member].runner_up == target:
                closest = member
            member = items[member].next
        state.status[0].work += 8 * group.size
        if closest >= 0:
            move(state, closest, target)
    return True
