"""The chaperones move: redraw the union of two items' clusters, each member staying with one.

The first chaperone keeps its label ``a``. The second's side has its own label ``b``, which is a
uniformly drawn unused one while the two are together. The union, ``a`` and ``b`` are the same for
all ``1 + 2**(m - 2)`` arrangements of the ``m`` items, so how they are redrawn may depend on ``m``.
Small unions are enumerated. Large ones get a split-merge proposal by sequential allocation.

The move is that of Miller et al. (2015), appendix B, and the allocation that of Dahl (2003).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import accept, choose, exponentiate, log_add, shuffle
from pymc_microcluster.samplers.moves._schedule import (
    EVERY_ENTRY,
    NO_REFERENCE,
    SKIPPED,
    VisitRates,
    is_visited,
)
from pymc_microcluster.samplers.partition._proposals import (
    chance,
    put_back,
    score_targets,
    take_out,
)
from pymc_microcluster.samplers.partition._scorer import Scorer, add_item, remove_item, score_item
from pymc_microcluster.samplers.partition._state import (
    NONE,
    Partition,
    Weights,
    item_score,
    item_weight,
    link,
    list_members,
    random_unused,
    size_weight,
    unlink,
)

#: A split or merge that has to score more items than this is tried proportionally less often.
_CHEAP_MOVE = 4.0


class _Arrangements(NamedTuple):
    """Room for a union's ``items``, their ``targets``, and the weights of its ``options``."""

    items: np.ndarray
    targets: np.ndarray
    options: np.ndarray


def redraw_unions(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    pairs: np.ndarray,
    chances: np.ndarray,
    max_enumerated: int,
    visits: VisitRates = EVERY_ENTRY,
) -> None:
    """Redraw the union of each pair of distinct items, noting the probability of a change.

    A pair's reference state in ``visits`` is 1 if it is usually together, and 0 if usually apart.
    The probability that is noted is the one that the pair would have without such a state. Under
    a schedule, a large union neither sheds nor takes in a single item, which reseating does at far
    less cost.
    """
    _redraw_unions(rng, partition, weights, scorer, pairs, chances, max_enumerated, visits)


@kernel
def _redraw_unions(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    pairs: np.ndarray,
    chances: np.ndarray,
    max_enumerated: int,
    visits: VisitRates,
) -> None:
    n = len(partition.labels)
    items, targets = np.empty(n, np.int64), np.empty(n, np.int64)
    union = _Arrangements(items, targets, np.empty(1 + (1 << (max_enumerated - 2))))
    _redraw_each(rng, partition, weights, scorer, (pairs, chances), max_enumerated, visits, union)


@hot
def _redraw_each(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    jobs: tuple[np.ndarray, np.ndarray],
    max_enumerated: int,
    visits: VisitRates,
    union: _Arrangements,
) -> None:
    (pairs, chances), items, least = jobs, union.items, 2 if len(visits.rates) else 1
    for job in range(len(pairs)):
        chances[job] = SKIPPED
        tilt = (
            _visit(rng, partition, pairs, visits, job, max_enumerated) if len(visits.rates) else 0.0
        )
        if math.isnan(tilt):
            continue
        first = int(rng.random() < 0.5)
        i, j = pairs[job, first], pairs[job, 1 - first]
        a, b = partition.labels[i], partition.labels[j]
        if a == b and partition.count[0] == len(partition.order):
            continue
        if a == b:
            b = random_unused(rng, partition)
        size = partition.sizes[a] + partition.sizes[b]
        if size == 2:
            chances[job] = _toggle(rng, partition, weights, scorer, j, a, b, tilt)
        elif size <= max_enumerated:
            list_members(partition, b, j, items, _list_others(partition, a, i, j, items))
            chances[job] = _enumerate(rng, partition, weights, scorer, a, b, union, tilt)
        elif rng.random() * (partition.sizes[b] or size) > _CHEAP_MOVE:
            # A schedule learns from this that a visit to a large union achieves less.
            chances[job] = 0.0 if len(visits.rates) else SKIPPED
        elif partition.sizes[b] == 0:
            chances[job] = _split(rng, partition, weights, scorer, (i, j, b), least, union, tilt)
        elif min(partition.sizes[a], partition.sizes[b]) >= least:
            chances[job] = _merge(rng, partition, weights, scorer, i, j, union, tilt)
        else:
            chances[job] = 0.0


@hot
def _visit(
    rng: np.random.Generator,
    partition: Partition,
    pairs: np.ndarray,
    visits: VisitRates,
    job: int,
    max_enumerated: int,
) -> float:
    """Return the log-weight that a visit adds to the pair's being together, or NaN for no visit."""
    a, b = partition.labels[pairs[job, 0]], partition.labels[pairs[job, 1]]
    reference = visits.references[job]
    # Splitting a large cluster whenever a single item has joined it would cost too much. The move
    # keeps the size of the union, so it may decide whether the reference state counts.
    if reference == 0 and partition.sizes[a] + partition.sizes[b] * (a != b) > max_enumerated:
        reference = NO_REFERENCE
    if not is_visited(rng, visits.rates[job], reference == NO_REFERENCE or reference == (a == b)):
        return np.nan
    return 0.0 if reference == NO_REFERENCE else math.log(visits.rates[job]) * (2 * reference - 1)


@hot
def _list_others(partition: Partition, a: int, i: int, j: int, items: np.ndarray) -> int:
    """Write ``j`` to ``items``, then the members of ``a`` that are not chaperones."""
    items[0], count, item = j, 1, partition.first[a]
    for _ in range(partition.sizes[a]):
        if item != i and item != j:
            items[count] = item
            count += 1
        item = partition.after[item]
    return count


@hot
def _sizes_weight(partition: Partition, weights: Weights, a: int, b: int, size_b: int) -> float:
    """Return the prior's log-weight if ``size_b`` of the union's items were in ``b``."""
    count = partition.count[0] - (partition.sizes[b] > 0) + (size_b > 0)
    size_a = partition.sizes[a] + partition.sizes[b] - size_b
    return weights.log_v[count] + size_weight(weights, a, size_a) + size_weight(weights, b, size_b)


@hot
def _toggle(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    j: int,
    a: int,
    b: int,
    tilt: float,
) -> float:
    """Propose the other arrangement of two items. Two that stay apart are only read."""
    together = partition.labels[j] == a
    if together:
        remove_item(scorer, j, a)
    log_odds = _sizes_weight(partition, weights, a, b, 0) + item_score(weights, scorer, j, a)
    log_odds -= _sizes_weight(partition, weights, a, b, 1) + item_weight(weights, j, b)
    log_odds -= score_item(scorer, j, len(partition.order))
    sign = -1.0 if together else 1.0
    accepted = accept(rng, sign * (log_odds + tilt))
    if accepted:
        if not together:
            remove_item(scorer, j, b)
        unlink(partition, j)
        link(partition, j, b if together else a)
    if accepted or together:
        add_item(scorer, j, partition.labels[j])
    return chance(sign * log_odds)


@hot
def _arrange(arrangement: int, a: int, b: int, targets: np.ndarray, count: int) -> int:
    """Fill ``targets``, and return how many are ``b``. Arrangement 0 puts all items in ``a``."""
    bits, size_b = max(2 * arrangement - 1, 0), 0
    for at in range(count):
        targets[at] = b if bits >> at & 1 else a
        size_b += bits >> at & 1
    return size_b


@hot
def _enumerate(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    a: int,
    b: int,
    union: _Arrangements,
    tilt: float,
) -> float:
    """Weigh every arrangement, and leave the current one as often as detailed balance allows."""
    items, targets, options = union.items, union.targets, union.options
    count, bits = partition.sizes[a] + partition.sizes[b] - 1, 0
    for at in range(count):
        bits += (partition.labels[items[at]] == b) << at
    current, n_options = (bits + 1) >> 1, 1 + (1 << (count - 1))
    score = take_out(partition, weights, scorer, items, count)
    for option in range(n_options):
        size_b = _arrange(option, a, b, targets, count)
        options[option] = _sizes_weight(partition, weights, a, b, size_b)
        if option == current:
            options[option] += score
        elif options[option] > -np.inf:
            options[option] += score_targets(weights, scorer, items, targets, count)
    exponentiate(options, n_options)
    total, others = 0.0, 0.0
    for option in range(n_options):
        total += options[option]
        others += options[option] if option != current else 0.0
    options[0] *= math.exp(tilt)
    staying, leaving, options[current] = options[current], 0.0, 0.0
    for option in range(n_options):
        leaving += options[option]
    # The Metropolised Gibbs update of Liu (1996).
    chosen = choose(rng, options, n_options, leaving)
    accepted = chosen >= 0 and rng.random() * (leaving - options[chosen] + staying) < leaving
    _arrange(chosen, a, b, targets, count)
    put_back(partition, scorer, items, targets, count, accepted)
    return others / total if others > 0.0 else 0.0


@hot
def _split_odds(partition: Partition, weights: Weights, a: int, b: int, size_b: int) -> float:
    """Return the part of a split's log-ratio due to the sizes and to how often it is tried."""
    size = partition.sizes[a] + partition.sizes[b]
    tries = max(size, _CHEAP_MOVE) / max(size_b, _CHEAP_MOVE)
    apart = _sizes_weight(partition, weights, a, b, size_b)
    return apart - _sizes_weight(partition, weights, a, b, 0) + math.log(tries)


@hot
def _growth(weights: Weights, cluster: int, size: int) -> float:
    """Guide the allocation by the prior, but let it pass through sizes that are ruled out."""
    growth = size_weight(weights, cluster, size + 1) - size_weight(weights, cluster, size)
    return growth if math.isfinite(growth) else 0.0


@hot
def _allocate(
    rng: np.random.Generator,
    weights: Weights,
    scorer: Scorer,
    a: int,
    b: int,
    items: np.ndarray,
    targets: np.ndarray,
    count: int,
) -> tuple[float, float, int]:
    """Send ``items[0]`` to ``b``, and each other item to a side in proportion to its weight.

    Targets that are ``NONE`` are drawn, and others are replayed. Returns the joint score, the log
    of the probability of those choices, and the size of ``b``. The scorer ends as it began.
    """
    targets[0], size_b, added = b, 1, 1
    score, log_q = item_score(weights, scorer, items[0], b), 0.0
    add_item(scorer, items[0], b)
    while added < count and score > -np.inf:
        item = items[added]
        score_a, score_b = (
            item_score(weights, scorer, item, a),
            item_score(weights, scorer, item, b),
        )
        log_a = score_a + _growth(weights, a, added + 1 - size_b)
        log_b = score_b + _growth(weights, b, size_b)
        total = log_add(log_a, log_b)
        if not total > -np.inf:
            score = -np.inf
            break
        if targets[added] == NONE:
            targets[added] = b if rng.random() < math.exp(log_b - total) else a
        in_b = targets[added] == b
        score += score_b if in_b else score_a
        log_q += (log_b if in_b else log_a) - total
        size_b += in_b
        add_item(scorer, item, targets[added])
        added += 1
    for at in range(added):
        remove_item(scorer, items[at], targets[at])
    return score, log_q, size_b


@hot
def _split(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    job: tuple[int, int, int],
    least: int,
    union: _Arrangements,
    tilt: float,
) -> float:
    (i, j, b), items, targets = job, union.items, union.targets
    a = partition.labels[i]
    count = _list_others(partition, a, i, j, items)
    shuffle(rng, items[1:], count - 1)
    for at in range(count):
        targets[at] = NONE
    together = take_out(partition, weights, scorer, items, count)
    apart, log_q, size_b = _allocate(rng, weights, scorer, a, b, items, targets, count)
    log_ratio = apart - together - log_q + _split_odds(partition, weights, a, b, size_b)
    if min(size_b, count + 1 - size_b) < least:
        log_ratio = -np.inf
    put_back(partition, scorer, items, targets, count, accept(rng, log_ratio - tilt))
    return chance(log_ratio)


@hot
def _merge(
    rng: np.random.Generator,
    partition: Partition,
    weights: Weights,
    scorer: Scorer,
    i: int,
    j: int,
    union: _Arrangements,
    tilt: float,
) -> float:
    items, targets = union.items, union.targets
    a, b = partition.labels[i], partition.labels[j]
    log_ratio = -_split_odds(partition, weights, a, b, partition.sizes[b])
    if log_ratio == -np.inf:
        return 0.0
    items[0] = j
    count = list_members(partition, b, j, items, 1)
    for at in range(count):
        targets[at] = a
    log_ratio -= take_out(partition, weights, scorer, items, count)
    log_ratio += score_targets(weights, scorer, items, targets, count)
    # The reverse split has a probability of at most one, so most merges fail without knowing it.
    threshold = math.log(rng.random()) - tilt
    if threshold < log_ratio:
        moving, count = count, list_members(partition, a, i, items, count)
        for at in range(moving, count):
            remove_item(scorer, items[at], a)
        shuffle(rng, items[1:], count - 1)
        for at in range(count):
            targets[at] = partition.labels[items[at]]
        log_ratio += _allocate(rng, weights, scorer, a, b, items, targets, count)[1]
        for at in range(count):
            targets[at] = a
    put_back(partition, scorer, items, targets, count, threshold < log_ratio)
    return chance(log_ratio)
