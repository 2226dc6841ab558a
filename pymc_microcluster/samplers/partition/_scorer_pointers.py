"""Every scorer behind one type, so that a sampler is compiled once for all likelihoods.

A :class:`ScorerPointers` holds the address of a scorer and of its four compiled methods, and is a
scorer itself. A call through it passes five words rather than every array of the scorer, so it is
also faster than a direct call that is not inlined. Under plain ``njit`` a scorer is its own handle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_microcluster._numba._jit import backend, hot
from pymc_microcluster.samplers.partition._scorer import (
    Scorer,
    add_item,
    register_scorer,
    remove_item,
    scan_clusters,
    score_item,
)

_INT = types.int64
#: Each method's result, and its arguments after the scorer.
_SIGNATURES: dict[Callable[..., Any], tuple[Any, tuple[Any, ...]]] = {
    add_item: (types.none, (_INT, _INT)),
    remove_item: (types.none, (_INT, _INT)),
    score_item: (types.float64, (_INT, _INT)),
    scan_clusters: (types.none, (_INT, _INT[::1], _INT, types.float64[::1])),
}


class ScorerPointers(NamedTuple):
    """Addresses that stay valid while the :class:`BoundScorer` that made them lives."""

    state: int
    add: int
    remove: int
    score: int
    scan: int


class BoundScorer:
    """A scorer with its ``handle``. Both see the same arrays, and either may change them."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.handle: Any = scorer
        if backend.pointers:
            addresses, self._memory = _bind(scorer)
            self.handle = ScorerPointers(*addresses)

    def __reduce__(self) -> tuple[type, tuple[Scorer]]:
        # Addresses mean nothing to a copy or to another process.
        return BoundScorer, (self.scorer,)


if backend.pointers:
    _bind = backend.pointers.binder(_SIGNATURES)
    _call_change = backend.pointers.caller(*_SIGNATURES[add_item])
    _call_score = backend.pointers.caller(*_SIGNATURES[score_item])
    _call_scan = backend.pointers.caller(*_SIGNATURES[scan_clusters])


@hot
def _add(handle: ScorerPointers, item: int, cluster: int) -> None:
    _call_change(handle.add, (handle.state, item, cluster))


@hot
def _remove(handle: ScorerPointers, item: int, cluster: int) -> None:
    _call_change(handle.remove, (handle.state, item, cluster))


@hot
def _score(handle: ScorerPointers, item: int, cluster: int) -> float:
    return _call_score(handle.score, (handle.state, item, cluster))


@hot
def _scan(
    handle: ScorerPointers, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    _call_scan(handle.scan, (handle.state, item, clusters, count, scores))


register_scorer(ScorerPointers, add=_add, remove=_remove, score=_score, scan=_scan)
