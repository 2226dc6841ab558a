"""What each field says about a pair of records, and what all say about a placement."""

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.linkage.evidence.cells._scorer import KEEP, REDRAW, RecordScorer, grade_of
from pymc_microcluster.linkage.reading._similarity import N_GRADES
from pymc_microcluster.linkage.reading._vocabulary import Vocabulary
from pymc_microcluster.samplers.partition._scorer import score_item

#: How two cells compare. The levels below ``N_GRADES`` are the grades of similar values.
UNRELATED, EQUAL, MISSING = N_GRADES, N_GRADES + 1, N_GRADES + 2


def compare_cells(
    vocabulary: Vocabulary, codes: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's level in each field, and the log of how seldom it occurs by chance."""
    table, shape = vocabulary.table, (len(pairs), codes.shape[1])
    levels, surprise = np.empty(shape, np.int8), np.zeros(shape)
    for field, column in enumerate(codes.T):
        a, b = column[pairs[:, 0]], column[pairs[:, 1]]
        level = levels[:, field] = _levels(vocabulary.starts, vocabulary.similar, a, b)
        slip, equal = level < N_GRADES, level == EQUAL
        x, y, grade = a[slip], b[slip], 1 + level[slip]
        either = table[x, grade] / table[y, 0] + table[y, grade] / table[x, 0]
        surprise[slip, field] = np.log(either / 2)
        surprise[equal, field] = -np.log(table[a[equal], 0])
    return levels, surprise


def field_factors(
    vocabulary: Vocabulary, rates: np.ndarray, codes: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """Return ``(pairs, fields)`` log Bayes factors under :class:`NoisyRecords`."""
    levels, surprise = compare_cells(vocabulary, codes, pairs)
    # A slip with nowhere to go leaves the value as it is.
    stuck = (vocabulary.table[codes[pairs[:, 0]], 1:] == 0) * rates[:, :N_GRADES]
    slips = rates[np.arange(len(rates)), np.minimum(levels, N_GRADES - 1)] * (levels < N_GRADES)
    related = np.where(levels == EQUAL, rates[:, KEEP] + stuck.sum(axis=2), slips)
    return np.where(levels == MISSING, 0.0, np.log(rates[:, REDRAW] + related * np.exp(surprise)))


@kernel
def placement_scores(scorer: RecordScorer, options: np.ndarray) -> np.ndarray:
    """Return the log Bayes factor of each (record, cluster), where the record is in another."""
    scores = np.empty(len(options))
    for at in range(len(options)):
        scores[at] = score_item(scorer, options[at, 0], options[at, 1])
    return scores


@kernel
def _levels(starts: np.ndarray, similar: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    levels = np.empty(len(a), np.int8)
    for pair in range(len(a)):
        if a[pair] < 0 or b[pair] < 0:
            levels[pair] = MISSING
        elif a[pair] == b[pair]:
            levels[pair] = EQUAL
        else:
            grade = grade_of(starts, similar, a[pair], b[pair])
            levels[pair] = UNRELATED if grade < 0 else grade
    return levels
