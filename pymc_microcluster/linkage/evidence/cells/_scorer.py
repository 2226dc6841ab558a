"""The compiled likelihood of noisy records, one record at a time.

In each field one of a cluster's m observed cells, picked uniformly, is the original ``y``, drawn
from the field's frequencies θ. The others come from a Pólya urn of concentration c around
``P(x | y)``. With value v occurring ``n_v`` times, the field's likelihood is::

    Σ_y n_y exp(T_y) / (m c^(m-1)),    exp(T_y) = θ(y) Π_v (c P(v | y))^(n_v - [v = y])

where ``a^(k)`` is the rising factorial. The cluster's likelihood is the product over fields, times
the mean of its members' lifts. Scores leave out what a record has alone, so alone it scores zero.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel, wide
from pymc_microcluster.likelihoods._members import (
    BLOCK,
    HEAD,
    NEXT,
    SIZE,
    SOURCE,
    link_member,
    unlink_member,
)
from pymc_microcluster.linkage.reading._similarity import N_GRADES
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary
from pymc_microcluster.numerics._simd import prefetch
from pymc_microcluster.samplers.partition._scorer import register_scorer

#: Columns of ``rates``. The first ``N_GRADES`` are the chances of a slip of each grade.
REDRAW, KEEP, CONCENTRATION = N_GRADES, N_GRADES + 1, N_GRADES + 2
#: The ``SOURCE`` of an empty row.
BLANK = -2
#: A third column of ``clusters``.
FRESH = 2
#: Terms are subtracted when a record leaves, so none may be infinite.
_LEAST_RATE = 1e-30


class RecordScorer(NamedTuple):
    """The records, the parameters, and who is in which cluster.

    In a cluster that is ``FRESH``, one member is the *holder* of each distinct value of a field:
    its count is ``n_y`` and its ``term`` is ``T_y``, and the other members' counts are zero. Most
    moves only ever score against single records, so the rest is computed on first use.
    """

    codes: np.ndarray
    lifts: np.ndarray
    table: np.ndarray
    starts: np.ndarray
    similar: np.ndarray
    rates: np.ndarray
    #: The log factor that the sources contribute when a record joins a cluster of each size.
    joining: np.ndarray
    links: np.ndarray
    clusters: np.ndarray
    counts: np.ndarray
    term: np.ndarray
    #: A field's holders are ``first_holder[cluster, field]``, its ``next_holder``, and on to -1.
    first_holder: np.ndarray
    next_holder: np.ndarray


def field_rates(
    graded: np.ndarray, distortion: np.ndarray, typo_share: np.ndarray, concentration: np.ndarray
) -> np.ndarray:
    """Lay out the parameters for kernels; a grade that a field lacks counts as a redraw."""
    rates = np.empty((len(graded), CONCENTRATION + 1))
    rates[:, :N_GRADES] = distortion[:, None] * typo_share * graded
    rates[:, REDRAW] = np.maximum(distortion - rates[:, :N_GRADES].sum(axis=1), _LEAST_RATE)
    rates[:, KEEP] = 1 - distortion
    rates[:, CONCENTRATION] = concentration
    return rates


def source_factors(shares: np.ndarray) -> np.ndarray:
    """Return ``joining`` for clusters whose members come from different sources.

    Given that they differ, m sources have probability ``Π shares / (m! e_m)``, where ``e_m`` is the
    elementary symmetric polynomial of the shares.
    """
    log_e = np.full(len(shares) + 1, -np.inf)
    log_e[0] = 0.0
    for log_share in np.log(shares):
        log_e[1:] = np.logaddexp(log_e[1:], log_e[:-1] + log_share)
    return log_e[:-1] - log_e[1:] - np.log(np.arange(1, len(log_e)))


def empty_scorer(
    codes: np.ndarray,
    lifts: np.ndarray,
    sources: np.ndarray,
    blocks: np.ndarray,
    joining: np.ndarray,
    vocabulary: Vocabulary,
    rates: np.ndarray,
    n_clusters: int,
) -> RecordScorer:
    """Return a scorer with no record placed; ``sources`` and ``blocks`` go into ``links``."""
    links = np.empty((len(codes), 4), np.int32)
    links[:, SOURCE], links[:, BLOCK] = sources, blocks
    clusters = np.zeros((n_clusters, 3), np.int32)
    clusters[:, HEAD] = -1
    fixed = codes, lifts, vocabulary.table, vocabulary.starts, vocabulary.similar, rates, joining
    count, term = np.empty(codes.shape, np.int32), np.empty(codes.shape)
    holders = np.empty((n_clusters, codes.shape[1]), np.int32), np.empty(codes.shape, np.int32)
    arrays = [np.require(array, requirements=["C", "W"]) for array in fixed]
    return RecordScorer._make([*arrays, links, clusters, count, term, *holders])


@kernel
def place_all(scorer: RecordScorer, labels: np.ndarray) -> None:
    """Empty the clusters, then put each record into the one that its label names."""
    for cluster in range(len(scorer.clusters)):
        scorer.clusters[cluster, HEAD] = -1
        scorer.clusters[cluster, SIZE] = scorer.clusters[cluster, FRESH] = 0
    for item in range(len(labels)):
        link_member(scorer.links, scorer.clusters, item, labels[item])


@hot
def grade_of(starts: np.ndarray, similar: np.ndarray, value: int, other: int) -> int:
    """Return the grade of two different values, or -1 if they are not similar."""
    low, left = wide(starts[value]), wide(starts[value + 1] - starts[value])
    if left == 0:
        return -1
    # The search has no branch that depends on the values, which the processor would guess wrong.
    while left > 1:
        half = left >> 1
        low += half & (wide(similar[low + half] >> 2) - other - 1) >> 63
        left -= half
    return similar[low] & 3 if similar[low] >> 2 == other else -1


@hot
def fetch_values(scorer: RecordScorer, item: int) -> None:
    """Start to load what is known of a record's values, or each search would wait on its own."""
    for field in range(scorer.codes.shape[1]):
        value = max(scorer.codes[item, field], 0)
        first, count = scorer.starts[value], scorer.starts[value + 1] - scorer.starts[value]
        prefetch(scorer.table, value * (1 + N_GRADES))
        for eighth in range(1, 8, 2):
            prefetch(scorer.similar, first + (count * eighth >> 3))


@hot
def chance_same(table: np.ndarray, rates: np.ndarray, field: int, value: int) -> float:
    """Return ``P(value | value)``. A slip with nowhere to go leaves the value as it is."""
    chance = rates[field, KEEP] + rates[field, REDRAW] * table[value, 0]
    for grade in range(N_GRADES):
        if table[value, 1 + grade] == 0.0:
            chance += rates[field, grade]
    return chance


@hot
def chance_other(
    table: np.ndarray, rates: np.ndarray, field: int, value: int, original: int, grade: int
) -> float:
    """Return ``P(value | original)`` for two different values of the given grade."""
    chance = rates[field, REDRAW] * table[value, 0]
    return chance if grade < 0 else chance + rates[field, grade] * table[original, 1 + grade]


@hot
def pair_score(scorer: RecordScorer, item: int, other: int) -> float:
    """Return the log Bayes factor of the fields for two records being one entity."""
    table, rates = scorer.table, scorer.rates
    total, product = 0.0, 0.5 / scorer.lifts[item] + 0.5 / scorer.lifts[other]
    for field in range(scorer.codes.shape[1]):
        a, b = scorer.codes[item, field], scorer.codes[other, field]
        if a < 0 or b < 0:
            continue
        if a == b:
            product *= chance_same(table, rates, field, a) / table[a, 0]
        else:
            factor = rates[field, REDRAW]
            grade = grade_of(scorer.starts, scorer.similar, a, b)
            if grade >= 0:
                either = table[a, 1 + grade] / table[b, 0] + table[b, 1 + grade] / table[a, 0]
                factor += 0.5 * rates[field, grade] * either
            product *= factor
        total, product = _in_range(total, product)
    return total + math.log(product)


@hot
def may_join(links: np.ndarray, item: int, other: int) -> bool:
    """Say whether two records may share a cluster."""
    source, theirs = links[item, SOURCE], links[other, SOURCE]
    if links[item, BLOCK] != links[other, BLOCK]:
        return False
    return source != BLANK and theirs != BLANK and (source < 0 or source != theirs)


@hot
def _score(scorer: RecordScorer, item: int, cluster: int) -> float:
    # A label is mostly the number of a member.
    prefetch(scorer.links, cluster * scorer.links.shape[1])
    prefetch(scorer.codes, cluster * scorer.codes.shape[1])
    prefetch(scorer.lifts, cluster)
    head, size = scorer.clusters[cluster, HEAD], scorer.clusters[cluster, SIZE]
    if size == 0:
        return 0.0
    fetch_values(scorer, item)
    member, lifts = head, 0.0
    while member >= 0:
        if not may_join(scorer.links, item, member):
            return -np.inf
        lifts += scorer.lifts[member]
        member = scorer.links[member, NEXT]
    total = scorer.joining[size] if size < len(scorer.joining) else 0.0
    if size == 1:
        return total + pair_score(scorer, item, head)
    refresh(scorer, cluster)
    product = (1.0 / scorer.lifts[item] + 1.0 / lifts) * size / (size + 1)
    for field in range(scorer.codes.shape[1]):
        holder, value = scorer.first_holder[cluster, field], scorer.codes[item, field]
        if value >= 0 and holder >= 0:
            total, product = _in_range(total, product * _field_ratio(scorer, holder, field, value))
    return total + math.log(product)


@hot
def _field_ratio(scorer: RecordScorer, first: int, field: int, value: int) -> float:
    """Return the predictive of ``value`` given a field's holders, over its frequency."""
    table, rates, c = scorer.table, scorer.rates, scorer.rates[field, CONCENTRATION]
    observed, copies, top, holder = 0, 0, -np.inf, first
    while holder >= 0:
        observed += scorer.counts[holder, field]
        top = max(top, scorer.term[holder, field])
        copies += scorer.counts[holder, field] * (scorer.codes[holder, field] == value)
        holder = scorer.next_holder[holder, field]

    before, after, holder = 0.0, 0.0, first
    # For a new value these make up its own exp(T), as exp(own_log) * own.
    own_log, own = 0.0, table[value, 0]
    while holder >= 0:
        count, original = scorer.counts[holder, field], scorer.codes[holder, field]
        gap = scorer.term[holder, field] - top
        weight = 1.0 if gap == 0.0 else math.exp(gap)
        before += count * weight
        if original == value:
            same = chance_same(table, rates, field, value)
            after += (count + 1) * weight * (c * same + (count - 1))
        else:
            grade = grade_of(scorer.starts, scorer.similar, value, original)
            chance = chance_other(table, rates, field, value, original, grade)
            after += count * weight * (c * chance + copies)
            if copies == 0:
                base = c * chance_other(table, rates, field, original, value, grade)
                own_log, own = _times_rising(own_log, own, base, wide(count))
        holder = scorer.next_holder[holder, field]
    if copies == 0:
        after += own * math.exp(own_log - top)
    return after * observed / (before * (observed + 1) * (c + (observed - 1)) * table[value, 0])


@hot
def _in_range(log_part: float, product: float) -> tuple[float, float]:
    """Keep a running ``exp(log_part) * product`` from overflowing, with few logarithms."""
    if 1e-150 < product < 1e150:
        return log_part, product
    return log_part + math.log(product), 1.0


@hot
def _times_rising(log_part: float, product: float, base: float, count: int) -> tuple[float, float]:
    for step in range(count):
        log_part, product = _in_range(log_part, product * (base + step))
    return log_part, product


@hot
def chance_given(scorer: RecordScorer, field: int, value: int, original: int) -> tuple[int, float]:
    """Return the grade of two values, which may be equal, and ``P(value | original)``."""
    if value == original:
        return -1, chance_same(scorer.table, scorer.rates, field, value)
    grade = grade_of(scorer.starts, scorer.similar, value, original)
    return grade, chance_other(scorer.table, scorer.rates, field, value, original, grade)


@hot
def refresh(scorer: RecordScorer, cluster: int) -> None:
    """Make the holders, counts and terms of a cluster's members current."""
    if scorer.clusters[cluster, FRESH]:
        return
    fetch_values(scorer, wide(scorer.clusters[cluster, HEAD]))
    for field in range(scorer.codes.shape[1]):
        scorer.first_holder[cluster, field], member = -1, scorer.clusters[cluster, HEAD]
        while member >= 0:
            _count(scorer, wide(member), cluster, field)
            member = scorer.links[member, NEXT]
        holder = scorer.first_holder[cluster, field]
        while holder >= 0:
            scorer.term[holder, field] = _term(scorer, cluster, field, scorer.codes[holder, field])
            holder = scorer.next_holder[holder, field]
    scorer.clusters[cluster, FRESH] = 1


@hot
def _term(scorer: RecordScorer, cluster: int, field: int, original: int) -> float:
    """Work out ``T_y`` from the counts."""
    c, holder = scorer.rates[field, CONCENTRATION], scorer.first_holder[cluster, field]
    total, product = 0.0, scorer.table[original, 0]
    while holder >= 0:
        value = scorer.codes[holder, field]
        count = scorer.counts[holder, field] - (value == original)
        if count > 0:
            base = c * chance_given(scorer, field, value, original)[1]
            total, product = _times_rising(total, product, base, count)
        holder = scorer.next_holder[holder, field]
    return total + math.log(product)


@hot
def _holder(scorer: RecordScorer, cluster: int, field: int, value: int) -> tuple[int, int]:
    """Return the holder of ``value`` and the holder before it; -1 stands for none."""
    holder, previous = scorer.first_holder[cluster, field], -1
    while holder >= 0 and scorer.codes[holder, field] != value:
        holder, previous = scorer.next_holder[holder, field], holder
    return holder, previous


@hot
def _count(scorer: RecordScorer, item: int, cluster: int, field: int) -> int:
    """Count a member's cell, and return its holder, or -1 if it is missing."""
    scorer.counts[item, field] = 0
    if scorer.codes[item, field] < 0:
        return -1
    holder = _holder(scorer, cluster, field, scorer.codes[item, field])[0]
    if holder < 0:
        holder, scorer.next_holder[item, field] = item, scorer.first_holder[cluster, field]
        scorer.first_holder[cluster, field] = item
    scorer.counts[holder, field] += 1
    return holder


@hot
def _uncount(scorer: RecordScorer, item: int, cluster: int, field: int) -> int:
    """Stop counting a cell of a record that has left, and return how many copies remain."""
    value = scorer.codes[item, field]
    holder, previous = _holder(scorer, cluster, field, value)
    copies = scorer.counts[holder, field] = scorer.counts[holder, field] - 1
    if holder == item:
        heir = scorer.next_holder[item, field]
        if copies > 0:
            following, heir = heir, scorer.clusters[cluster, HEAD]
            while scorer.codes[heir, field] != value:
                heir = scorer.links[heir, NEXT]
            scorer.counts[heir, field], scorer.term[heir, field] = copies, scorer.term[item, field]
            scorer.next_holder[heir, field] = following
        if previous < 0:
            scorer.first_holder[cluster, field] = heir
        else:
            scorer.next_holder[previous, field] = heir
    return copies


@hot
def _shift_terms(
    scorer: RecordScorer, holder: int, field: int, value: int, copies: int, sign: float
) -> None:
    """From ``holder`` on, add or subtract a cell of ``value`` on top of ``copies`` others."""
    c = scorer.rates[field, CONCENTRATION]
    while holder >= 0:
        original = scorer.codes[holder, field]
        chance = chance_given(scorer, field, value, original)[1]
        scorer.term[holder, field] += sign * math.log(c * chance + (copies - (value == original)))
        holder = scorer.next_holder[holder, field]


@hot
def _add(scorer: RecordScorer, item: int, cluster: int) -> None:
    link_member(scorer.links, scorer.clusters, item, cluster)
    for field in range(scorer.codes.shape[1] * scorer.clusters[cluster, FRESH]):
        value, first = scorer.codes[item, field], scorer.first_holder[cluster, field]
        holder = _count(scorer, item, cluster, field)
        if holder >= 0:
            _shift_terms(scorer, first, field, value, scorer.counts[holder, field] - 1, 1.0)
        if holder == item:
            scorer.term[item, field] = _term(scorer, cluster, field, value)


@hot
def _remove(scorer: RecordScorer, item: int, cluster: int) -> None:
    unlink_member(scorer.links, scorer.clusters, item, cluster)
    if scorer.clusters[cluster, SIZE] < 2:
        scorer.clusters[cluster, FRESH] = 0
    for field in range(scorer.codes.shape[1] * scorer.clusters[cluster, FRESH]):
        value = scorer.codes[item, field]
        if value >= 0:
            copies = _uncount(scorer, item, cluster, field)
            _shift_terms(scorer, scorer.first_holder[cluster, field], field, value, copies, -1.0)


register_scorer(RecordScorer, add=_add, remove=_remove, score=_score)
