"""Pairs of records worth proposing, found by sorting the table in many orders.

Duplicates agree on some fields, so they lie close together when those fields lead the order. The
work for each record is fixed, however common its values are.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.likelihoods._members import BLOCK
from pymc_microcluster.likelihoods.pairs._thinning import thin_pairs
from pymc_microcluster.linkage.evidence.cells._pair_factors import MISSING, compare_cells
from pymc_microcluster.linkage.evidence.cells._resemblances import resembling_pairs
from pymc_microcluster.linkage.evidence.cells._scorer import (
    KEEP,
    RecordScorer,
    may_join,
    pair_score,
)
from pymc_microcluster.linkage.evidence.cells._unmatched import unmatched_pairs
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary
from pymc_microcluster.numerics.neighbours._pairs import first_of_each, pack

#: Pairs whose log odds of matching lie below this are left to the uniform proposals.
_HOPELESS = -8.0
#: Beyond so many rows that bound sinks with the prior odds, for an unlisted link lasts the longer
#: the more rows share its values.
_HUGE = 100_000
#: Pairs above these log odds compete by lot, so that a large cluster is not tied together only
#: among its most alike members.
_CERTAIN = 4.0
#: From this many records on, further orders find less than a search among similar values does.
_MANY = 20_000
#: A thread searches about so many rows at a time.
_PART = 65_536
#: The rates are fitted to at most so many pairs, in so many steps.
_SAMPLED, _EM_STEPS = 50_000, 8
#: The guessed rates count as so many pairs, and as this share of the matches that are found, among
#: which the more distorted ones are missing.
_GUESSED_PAIRS, _GUESSED_SHARE = 20.0, 0.1


def candidate_pairs(
    rng: np.random.Generator,
    scorer: RecordScorer,
    vocabulary: Vocabulary,
    n_table: int,
    cores: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that are worth proposing, and how often to visit each."""
    n, scorer = len(scorer.codes), _with_fitted_rates(rng, scorer, vocabulary, n_table)
    found, log_odds = plausible_pairs(rng, scorer, vocabulary.offsets, n_table, cores)
    pairs, weights = thin_pairs(rng, found, log_odds, n)
    pairs = np.concatenate([pairs, np.sort(unmatched_pairs(scorer, found[log_odds >= _CERTAIN]))])
    weights = np.append(weights, np.full(len(pairs) - len(weights), math.exp(0.5 * _HOPELESS)))
    first = first_of_each(pairs[:, 0] * n + pairs[:, 1])
    return pairs[first], weights[first]


def rough_log_odds(
    scorer: RecordScorer, vocabulary: Vocabulary, n_table: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives pairs the log odds by which the search judges them."""
    fitted = _with_fitted_rates(np.random.default_rng(0), scorer, vocabulary, n_table)
    return lambda pairs: _score_pairs(fitted, np.ascontiguousarray(pairs)) - math.log(n_table)


def _with_fitted_rates(
    rng: np.random.Generator, scorer: RecordScorer, vocabulary: Vocabulary, n_table: int
) -> RecordScorer:
    """Estimate how duplicates differ, by EM on a sample of rows that are adjacent in some order.

    Under guessed rates the list would lack pairs that are likely under the learned ones.
    """
    n, n_fields = scorer.codes.shape
    step, guess = 1 + n * n_fields // _SAMPLED, scorer.rates[:, : KEEP + 1]
    orders = _orders(rng, scorer, vocabulary.offsets, n_fields)
    pairs = np.vstack([np.column_stack([rows[:-1:step], rows[1::step]]) for rows in orders])
    pairs = pairs[first_of_each(pack(pairs[:, 0], pairs[:, 1], n))]
    # The levels up to EQUAL are in the order of the rates.
    levels = compare_cells(vocabulary, scorer.codes, pairs)[0].T
    scorer, odds = scorer._replace(rates=scorer.rates.copy()), 1 / n_table
    for _ in range(_EM_STEPS):
        chances = scipy.special.expit(_score_pairs(scorer, pairs) + math.log(odds))
        # Where duplicates are few, chance resemblances must not set the rates.
        odds = min(2 * step * (1 + chances.sum()) / n, 1.0) / n_table
        counts = np.array([np.bincount(x, chances, MISSING + 1)[:MISSING] for x in levels])
        counts = counts + guess * (_GUESSED_PAIRS + _GUESSED_SHARE * chances.sum())
        scorer.rates[:, : KEEP + 1] = counts / counts.sum(axis=1, keepdims=True)
    return scorer


def plausible_pairs(
    rng: np.random.Generator,
    scorer: RecordScorer,
    offsets: np.ndarray,
    n_table: int,
    cores: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's most plausible partners, and rough log odds for each pair.

    The scorer's records may be some of the blocks of a table with ``n_table`` rows.
    """
    n, n_fields = scorer.codes.shape
    lowest = _HOPELESS - max(math.log(n_table / _HUGE), 0.0)
    window = int(np.clip(40_000 // n, 3 if n < _MANY else 1, 12))
    partners = np.full((n, int(np.clip(60_000 // n, 6, 16))), -1, np.int32)
    priorities, prior = np.full(partners.shape, lowest, np.float32), -math.log(n_table)

    def search(rows: np.ndarray, leader: int) -> tuple[np.ndarray, np.ndarray]:
        found = [np.column_stack([rows[:-gap], rows[gap:]]) for gap in range(1, window + 1)]
        if n >= _MANY:
            codes, least = scorer.codes.take(rows, axis=0), math.exp(lowest - prior)
            blocks = scorer.links[rows, BLOCK]
            found.append(rows[resembling_pairs(scorer, codes, blocks, leader, least).T])
        pairs = np.ascontiguousarray(np.vstack(found))
        log_odds = prior + _score_pairs(scorer, pairs)
        return pairs[log_odds > lowest], log_odds[log_odds > lowest]

    turns = min(4 * n_fields, max(32, n_fields)) if n < _MANY else n_fields
    with ThreadPoolExecutor(cores) as pool:
        for turn, rows in enumerate(_orders(rng, scorer, offsets, turns)):
            # The parts end where the leading value does, and do not depend on the cores.
            ends = 1 + np.flatnonzero(np.diff(scorer.codes[rows, turn % n_fields]))
            parts = np.split(rows, ends[1:][np.diff(ends // _PART) > 0])
            for scored in pool.map(search, parts, itertools.repeat(turn % n_fields)):
                _offer_pairs(rng, *scored, partners, priorities)
    items, slots = np.nonzero(partners >= 0)
    packed = pack(items, partners[items, slots], n)
    first = first_of_each(packed)
    log_odds = priorities[items, slots][first].astype(float)
    return np.column_stack(np.divmod(packed[first], n)), log_odds


def _orders(
    rng: np.random.Generator, scorer: RecordScorer, offsets: np.ndarray, turns: int
) -> Iterator[np.ndarray]:
    """Sort the rows by block, and then by every field in turn, each time with another second."""
    n, n_fields = scorer.codes.shape
    shuffled = rng.permutation(n)
    blocks = pd.factorize(scorer.links[:, BLOCK], sort=True)[0][shuffled]
    columns = np.maximum(scorer.codes[shuffled] - offsets[:-1].astype(np.int32) + 1, 0).T.copy()
    for turn in range(turns):
        lap, leader = divmod(turn, n_fields)
        fields = [leader, (leader + 1 + lap) % n_fields, *rng.permutation(n_fields).tolist()]
        yield shuffled[_sort(blocks, columns, np.diff(offsets), list(dict.fromkeys(fields)))]


def _sort(
    blocks: np.ndarray, columns: np.ndarray, widths: np.ndarray, fields: list[int]
) -> np.ndarray:
    """Order the rows by one integer each: the block, as many fields as fit, and the position."""
    position_bits = len(blocks).bit_length()
    keys, room = blocks.astype(np.int64), 63 - position_bits - int(blocks.max()).bit_length()
    for field in fields:
        bits = int(widths[field]).bit_length()
        taken = min(bits, room)
        keys = keys << taken | columns[field] >> (bits - taken)
        if not (room := room - taken):
            break
    return np.sort(keys << position_bits | np.arange(len(keys))) & ((1 << position_bits) - 1)


@kernel
def _score_pairs(scorer: RecordScorer, pairs: np.ndarray) -> np.ndarray:
    scores = np.empty(len(pairs))
    for at in range(len(pairs)):
        item, other = pairs[at, 0], pairs[at, 1]
        is_legal = may_join(scorer.links, item, other)
        scores[at] = pair_score(scorer, item, other) if is_legal else -np.inf
    return scores


@kernel
def _offer_pairs(
    rng: np.random.Generator,
    pairs: np.ndarray,
    log_odds: np.ndarray,
    partners: np.ndarray,
    priorities: np.ndarray,
) -> None:
    for at in range(len(pairs)):
        priority = min(log_odds[at], _CERTAIN + rng.random())
        _offer(partners, priorities, pairs[at, 0], pairs[at, 1], priority)
        _offer(partners, priorities, pairs[at, 1], pairs[at, 0], priority)


@hot
def _offer(
    partners: np.ndarray, priorities: np.ndarray, item: int, other: int, priority: float
) -> None:
    """Let ``other`` replace the weakest partner of ``item``, if it is new and stronger."""
    weakest = 0
    for slot in range(partners.shape[1]):
        if partners[item, slot] == other:
            return
        if priorities[item, slot] < priorities[item, weakest]:
            weakest = slot
    if priority > priorities[item, weakest]:
        partners[item, weakest], priorities[item, weakest] = other, priority
