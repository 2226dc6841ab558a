"""Choosing the pairs of rows whose answers would teach most.

A question is worth the squared error that its answer is expected to remove from all the table's
pairs. Part of that is the pairs which it settles itself. The rest is what it teaches about the
reading, which shows in how its probability varies with the others' over draws of the reading.
"""

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.linkage.evidence.pairs._learning import Belief
from pymc_microcluster.linkage.evidence.pairs._readings import Knowledge

#: The questions are chosen from so many pairs, under so many draws of the reading.
_SHORTLIST, _DRAWS = 4000, 96
#: Every so many questions, one tests a link that is thought sure.
_PROBE_EVERY = 5
#: A pair counts this much less for each earlier question about one of its entities.
_REPEATED = 0.3


def choose_questions(
    beliefs: list[Belief],
    knowledge: Knowledge,
    count: int,
    skipped: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return up to ``count`` open pairs of rows that are not among ``skipped``, the best first."""
    pairs, groups, log_odds, stakes = _candidates(beliefs[0], knowledge)
    asked = np.sort(np.vstack([skipped, knowledge.answers.pairs]), axis=1) @ [len(groups), 1]
    is_open = is_unsettled(knowledge, pairs) & ~np.isin(pairs @ [len(groups), 1], asked)
    priority = is_open * stakes * (0.02 + 1 / np.cosh(log_odds / 2))
    keys = priority / rng.exponential(size=len(pairs))
    kept = np.argsort(-keys)[: min(max(_SHORTLIST, count), is_open.sum())]
    # Priority sampling: a kept pair also stands for those like it that were not.
    stands_for = np.maximum(np.delete(keys, kept).max(initial=0) / priority[kept], 1)
    pairs, log_odds, stakes = pairs[kept], log_odds[kept], stakes[kept]
    chances = _draw_chances(beliefs, pairs, log_odds, rng)
    mean = chances.mean(axis=1)
    moves, noise = (chances - mean[:, None]) / _DRAWS**0.5, (chances * (1 - chances)).mean(axis=1)

    # Errors count in proportion to the links, or draws that link everything would set the agenda.
    links = (stakes * stands_for) @ chances + 1e-9
    scales = np.minimum(np.median(links) / links, 1) if len(pairs) else links

    worth, joined, chosen = np.ones(len(pairs)), knowledge.links.unit.copy(), []
    for turn in range(min(count, len(pairs))):
        variance = (moves**2).sum(axis=1) + noise + 1e-9
        if turn < _DRAWS:
            scaled = moves * scales
            taught = (moves @ (scaled.T * (stakes * stands_for) @ scaled) * moves).sum(axis=1)
        gain = worth * (taught / variance + stakes * noise + 1e-12) * np.not_equal(*joined[pairs].T)
        if turn % _PROBE_EVERY == _PROBE_EVERY - 1 and (gain * (log_odds > 3)).any():
            gain *= log_odds > 3
        if gain.max() <= 0:
            break
        chosen.append(best := int(gain.argmax()))
        joined[joined == joined[pairs[best, 1]]] = joined[pairs[best, 0]]
        worth *= _REPEATED ** np.isin(groups[pairs], groups[pairs[best]]).sum(axis=1)
        worth = np.maximum(worth, 1e-100)
        if turn < _DRAWS:
            # The draws close in as they would after the answer (a square-root Kalman update).
            share = 1 / (variance[best] + np.sqrt(variance[best] * noise[best]))
            moves -= share * np.outer(moves @ moves[best], moves[best])
    return pairs[chosen]


def is_unsettled(knowledge: Knowledge, pairs: np.ndarray) -> np.ndarray:
    """Tell which pairs of rows the rules and the sure answers leave open."""
    left, right = knowledge.links.unit[pairs].T
    return (left != right) & knowledge.barriers.allow(knowledge.links.unit, left, right)


def _candidates(belief: Belief, knowledge: Knowledge) -> tuple[np.ndarray, ...]:
    """Return pairs, the rows' firm groups, and each pair's log odds and the pairs at stake in it.

    One typical pair stands for all those between two groups.
    """
    hypothesis, log_odds = belief.hypothesis, belief.log_odds()
    groups, barriers, _ = knowledge.firm_groups(hypothesis, log_odds)
    n, copies = len(groups), hypothesis.copies
    copied = np.flatnonzero(copies != np.arange(n))
    pairs = np.vstack([hypothesis.pairs, np.column_stack([copies[copied], copied])])
    log_odds = np.append(log_odds, np.full(len(copied), hypothesis.of_copies))
    left, right = np.sort(groups[pairs], axis=1).T
    position, keys = pd.factorize(left * n + right)
    sizes, distinct = np.bincount(groups), np.bincount(groups[copies == np.arange(n)], minlength=n)
    totals, listed = np.bincount(position, hypothesis.soften(log_odds)), np.bincount(position)
    means = hypothesis.mean_log_odds(totals, listed, *distinct[np.array(np.divmod(keys, n))])

    is_inside, pooled = left == right, means[position]
    order = np.lexsort((np.abs(log_odds - pooled), position))
    is_kept = is_inside.copy()
    is_kept[order[np.diff(position[order], prepend=-1) > 0]] = True
    is_kept[is_kept] = is_inside[is_kept] | barriers.allow(groups, left[is_kept], right[is_kept])
    stakes = sizes[left] * np.where(
        is_inside, (sizes[left] - 1) / 2 / listed[position], sizes[right]
    )
    log_odds = np.where(is_inside, np.maximum(log_odds, pooled), pooled)
    return pairs[is_kept], groups, log_odds[is_kept], stakes[is_kept]


def _draw_chances(
    beliefs: list[Belief], pairs: np.ndarray, log_odds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return ``(pairs, draws)`` probabilities, with the draws shared out among the beliefs."""
    weights, columns = np.array([belief.weight for belief in beliefs]), []
    ends = np.round(_DRAWS * np.cumsum(weights) / weights.sum()).astype(int)
    for belief, count in zip(beliefs, np.diff(ends, prepend=0), strict=True):
        at, offsets = belief.hypothesis.find(pairs)
        x = np.zeros((len(pairs), len(belief.mean)))
        x[at >= 0] = belief.hypothesis.design[at[at >= 0]]
        if belief.hypothesis is beliefs[0].hypothesis:
            offsets = log_odds - x @ beliefs[0].mean
        draws = belief.mean[:, None] + belief.root @ rng.standard_normal((len(belief.mean), count))
        columns.append(offsets[:, None] + x @ draws)
    return scipy.special.expit(np.hstack(columns))
