"""The predictive of a row as the change that it makes to a cluster's log marginal likelihood."""

import math
from typing import NamedTuple

import numpy as np

from pymc_microcluster._numba._jit import hot, hot_with, kernel
from pymc_microcluster.likelihoods.custom import _tape as op
from pymc_microcluster.numerics._double_double import add_product
from pymc_microcluster.numerics._rising_factorial import vector_log_gamma
from pymc_microcluster.numerics._vector_math import vector_log
from pymc_microcluster.samplers.partition._scorer import register_scorer

#: The tape runs for this many clusters at a time, each with the item and perhaps without it.
_BATCH = 32


class TapeScorer(NamedTuple):
    """Each cluster's totals, and a tape whose inputs are a count, totals and the parameters."""

    statistics: np.ndarray
    steps: np.ndarray
    result: int
    #: ``(slot, lane)``; a lane is one evaluation of the tape.
    slots: np.ndarray
    sizes: np.ndarray
    #: ``(cluster, 2 s)``, as pairs of floats.
    totals: np.ndarray
    #: Each cluster's log marginal, or NaN if that is out of date.
    marginals: np.ndarray
    #: The same if the item that it last met were to join or leave, and that item.
    otherwise: np.ndarray
    met: np.ndarray
    #: Scratch space for the cluster in each lane.
    in_lane: np.ndarray


def empty_scorer(statistics: np.ndarray, tape: op.Tape, n_labels: int) -> TapeScorer:
    """Return a scorer without members, whose parameters are still to be set."""
    slots = np.repeat(tape.start[:, None], 2 * _BATCH, axis=1)
    sizes, totals = np.zeros(n_labels), np.zeros((n_labels, 2 * statistics.shape[1]))
    rest = *np.zeros((2, n_labels)), np.full(n_labels, -1), np.zeros(2 * _BATCH, np.int64)
    return TapeScorer(statistics, tape.steps, tape.result, slots, sizes, totals, *rest)


@kernel
def score_alone(scorer: TapeScorer, count: float, logs: np.ndarray) -> None:
    """Write the log marginal of ``count`` copies of each row, given a scorer with no members."""
    for item in range(len(logs)):
        logs[item] = _marginal(scorer, 0, item, count)


@hot_with(forceinline=True)
def _replay(steps: np.ndarray, slots: np.ndarray, lanes: int) -> None:
    for step in range(len(steps)):
        code, out = steps[step, 0], slots[steps[step, 1]]
        a, b = slots[steps[step, 2]], slots[steps[step, 3]]
        if code == op.ADD:
            for lane in range(lanes):
                out[lane] = a[lane] + b[lane]
        elif code == op.SUBTRACT:
            for lane in range(lanes):
                out[lane] = a[lane] - b[lane]
        elif code == op.MULTIPLY:
            for lane in range(lanes):
                out[lane] = a[lane] * b[lane]
        elif code == op.DIVIDE:
            for lane in range(lanes):
                out[lane] = a[lane] / b[lane]
        elif code == op.LOG and _in_range(a, lanes):
            for lane in range(lanes):
                out[lane] = vector_log(a[lane])
        elif code == op.GAMMALN and _in_range(a, lanes):
            for lane in range(lanes):
                out[lane] = vector_log_gamma(a[lane])
        else:
            for lane in range(lanes):
                out[lane] = _apply(code, a[lane], b[lane])


@hot
def _in_range(values: np.ndarray, lanes: int) -> bool:
    """Tell whether the logarithms without branches hold for all of these."""
    inside = True
    for lane in range(lanes):
        inside &= (values[lane] > 1e-100) & (values[lane] < 1e30)
    return inside


@hot
def _apply(code: int, a: float, b: float) -> float:
    if code == op.LOG:
        return math.log(a)
    if code == op.GAMMALN:
        return math.lgamma(a)
    if code == op.SQRT:
        return math.sqrt(a)
    if code == op.EXP:
        return math.exp(a)
    if code == op.LOG1P:
        return math.log1p(a)
    if code == op.EXPM1:
        return math.expm1(a)
    if code == op.POWER:
        return a**b
    if code == op.FLOOR:
        return np.floor(a)
    if code == op.ERFC:
        return math.erfc(a)
    if code == op.KEEP:
        return b if a else 0.0
    return 1.0 if (a < b if code == op.LESS else a == b) else 0.0


@hot
def _load(scorer: TapeScorer, lane: int, cluster: int, item: int, copies: float) -> None:
    scorer.slots[0, lane] = scorer.sizes[cluster] + copies
    for column in range(scorer.statistics.shape[1]):
        own = copies * scorer.statistics[item, column]
        scorer.slots[1 + column, lane] = scorer.totals[cluster, 2 * column] + own


@hot
def _marginal(scorer: TapeScorer, cluster: int, item: int, copies: float) -> float:
    """Run one lane, for which the inlined loops vanish."""
    _load(scorer, 0, cluster, item, copies)
    _replay(scorer.steps, scorer.slots, 1)
    return scorer.slots[scorer.result, 0]


@hot
def _change(scorer: TapeScorer, item: int, cluster: int, sign: float) -> None:
    scorer.sizes[cluster] += sign
    known = scorer.otherwise[cluster] if scorer.met[cluster] == item else np.nan
    scorer.otherwise[cluster], scorer.met[cluster] = scorer.marginals[cluster], item
    scorer.marginals[cluster] = known if scorer.sizes[cluster] else 0.0
    totals = scorer.totals[cluster]
    for column in range(scorer.statistics.shape[1]):
        add_product(totals, 2 * column, sign, scorer.statistics[item, column])
        if not scorer.sizes[cluster]:
            totals[2 * column] = totals[2 * column + 1] = 0.0


@hot
def _add(scorer: TapeScorer, item: int, cluster: int) -> None:
    _change(scorer, item, cluster, 1.0)


@hot
def _remove(scorer: TapeScorer, item: int, cluster: int) -> None:
    _change(scorer, item, cluster, -1.0)


@hot
def _scan(
    scorer: TapeScorer, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    results = scorer.slots[scorer.result]
    for first in range(0, count, _BATCH):
        lanes = width = min(_BATCH, count - first)
        for lane in range(width):
            cluster = clusters[first + lane]
            _load(scorer, lane, cluster, item, 1.0)
            if math.isnan(scorer.marginals[cluster]):
                _load(scorer, lanes, cluster, item, 0.0)
                scorer.in_lane[lanes], lanes = cluster, lanes + 1
        _replay(scorer.steps, scorer.slots, lanes)
        for lane in range(width, lanes):
            scorer.marginals[scorer.in_lane[lane]] = results[lane]
        for lane in range(width):
            cluster = clusters[first + lane]
            scorer.otherwise[cluster], scorer.met[cluster] = results[lane], item
            scores[first + lane] += _gain(scorer, cluster)


@hot
def _score(scorer: TapeScorer, item: int, cluster: int) -> float:
    if math.isnan(scorer.marginals[cluster]):
        scorer.marginals[cluster] = _marginal(scorer, cluster, item, 0.0)
    if scorer.met[cluster] != item or math.isnan(scorer.otherwise[cluster]):
        scorer.otherwise[cluster], scorer.met[cluster] = _marginal(scorer, cluster, item, 1.0), item
    return _gain(scorer, cluster)


@hot
def _gain(scorer: TapeScorer, cluster: int) -> float:
    gain = scorer.otherwise[cluster] - scorer.marginals[cluster]
    return gain if gain < np.inf else -np.inf


register_scorer(TapeScorer, add=_add, remove=_remove, score=_score, scan=_scan)
