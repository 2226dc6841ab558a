"""Pairs of records worth proposing, found by sorting the table in many orders.

Duplicates agree on some fields, so they lie close together when those fields lead the order. The
work for each record is fixed, however common its values are.
"""

import math

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.likelihoods._members import BLOCK
from pymc_microcluster.likelihoods.pairs._thinning import thin_pairs
from pymc_microcluster.linkage.evidence.cells._resemblances import resembling_pairs
from pymc_microcluster.linkage.evidence.cells._scorer import RecordScorer, may_join, pair_score
from pymc_microcluster.linkage.evidence.cells._unmatched import unmatched_pairs
from pymc_microcluster.numerics.neighbours._pairs import pack

#: Pairs whose log odds of matching lie below this are left to the uniform proposals.
_HOPELESS = -8.0
#: Pairs above these log odds compete by lot, so that a large cluster is not tied together only
#: among its most alike members.
_CERTAIN = 4.0
#: From this many records on, further orders find less than a search among similar values does.
_MANY = 20_000


def candidate_pairs(
    rng: np.random.Generator, scorer: RecordScorer, offsets: np.ndarray, n_table: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that are worth proposing, and how often to visit each."""
    n, (found, log_odds) = len(scorer.codes), plausible_pairs(rng, scorer, offsets, n_table)
    pairs, weights = thin_pairs(rng, found, log_odds, n)
    pairs = np.concatenate([pairs, np.sort(unmatched_pairs(scorer, found[log_odds >= _CERTAIN]))])
    weights = np.append(weights, np.full(len(pairs) - len(weights), math.exp(0.5 * _HOPELESS)))
    first = np.unique(pairs[:, 0] * n + pairs[:, 1], return_index=True)[1]
    return pairs[first], weights[first]


def plausible_pairs(
    rng: np.random.Generator, scorer: RecordScorer, offsets: np.ndarray, n_table: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's most plausible partners, and rough log odds for each pair.

    The scorer's records may be some of the blocks of a table with ``n_table`` rows.
    """
    n, n_fields = scorer.codes.shape
    window = int(np.clip(40_000 // n, 3 if n < _MANY else 1, 12))
    partners = np.full((n, int(np.clip(60_000 // n, 6, 16))), -1, np.int32)
    priorities = np.full(partners.shape, _HOPELESS, np.float32)
    shuffled, prior = rng.permutation(n), -math.log(n_table)
    blocks = np.unique(scorer.links[:, BLOCK], return_inverse=True)[1][shuffled]
    columns = np.maximum(scorer.codes[shuffled] - offsets[:-1].astype(np.int32) + 1, 0).T.copy()
    for turn in range(min(4 * n_fields, max(32, n_fields)) if n < _MANY else n_fields):
        # Every field leads in turn, each time with another one second.
        lap, leader = divmod(turn, n_fields)
        fields = [leader, (leader + 1 + lap) % n_fields, *rng.permutation(n_fields).tolist()]
        order = _sort(blocks, columns, np.diff(offsets), list(dict.fromkeys(fields)))
        rows = shuffled[order]
        for gap in range(1, window + 1):
            _offer_pairs(rng, scorer, rows[:-gap], rows[gap:], prior, partners, priorities)
        if n >= _MANY:
            codes, least = scorer.codes.take(rows, axis=0), math.exp(_HOPELESS - prior)
            left, right = rows[resembling_pairs(scorer, codes, blocks[order], leader, least)]
            _offer_pairs(rng, scorer, left, right, prior, partners, priorities)
    items, slots = np.nonzero(partners >= 0)
    packed, first = np.unique(pack(items, partners[items, slots], n), return_index=True)
    log_odds = priorities[items, slots][first].astype(float)
    return np.column_stack(np.divmod(packed, n)), log_odds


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
def _offer_pairs(
    rng: np.random.Generator,
    scorer: RecordScorer,
    left: np.ndarray,
    right: np.ndarray,
    prior: float,
    partners: np.ndarray,
    priorities: np.ndarray,
) -> None:
    for at in range(len(left)):
        item, other = left[at], right[at]
        if may_join(scorer.links, item, other):
            log_odds = prior + pair_score(scorer, item, other)
            if log_odds > _HOPELESS:
                priority = min(log_odds, _CERTAIN + rng.random())
                _offer(partners, priorities, item, other, priority)
                _offer(partners, priorities, other, item, priority)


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
