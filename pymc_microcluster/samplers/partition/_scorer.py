"""The compiled interface between a likelihood and the samplers that move items.

A scorer is a named tuple of arrays whose class is registered with :func:`register_scorer`. A plain
tuple of scorers is a scorer too: their scores add, and the empty tuple scores zero. Kernels call
the functions below, and Numba resolves them from the scorer's type when it compiles.

Samplers rely on three things. A score depends on a cluster's members, not on its label. Every
subset of a possible cluster is possible. And an item is never added where it scores minus infinity.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from pymc_microcluster._numba._jit import backend, hot
from pymc_microcluster._numba._stamps import depends

Scorer = tuple[Any, ...]

_METHODS: dict[type, dict[str, Callable[..., Any]]] = {}


def register_scorer(
    state: type,
    *,
    add: Callable[..., None],
    remove: Callable[..., None],
    score: Callable[..., float],
    scan: Callable[..., None] | None = None,
) -> None:
    """Make the named tuple class ``state`` a scorer, from four ``@hot`` functions.

    They take the arguments of :func:`add_item`, :func:`remove_item`, :func:`score_item` and
    :func:`scan_clusters`. ``scan`` is for a likelihood that can beat a loop over ``score``.
    """
    _METHODS[state] = {"add": add, "remove": remove, "score": score, "scan": scan or _scan_each}
    depends(state, _METHODS[state])


def add_item(scorer: Scorer, item: int, cluster: int) -> None:
    """Put ``item``, which is in no cluster, into ``cluster``."""
    for part, method in _parts(scorer, "add"):
        method(part, item, cluster)


def remove_item(scorer: Scorer, item: int, cluster: int) -> None:
    """Take ``item`` out of ``cluster``, which holds it."""
    for part, method in _parts(scorer, "remove"):
        method(part, item, cluster)


def score_item(scorer: Scorer, item: int, cluster: int) -> float:
    """Return the log predictive of ``item`` given the members of ``cluster``.

    The cluster may be empty. The item is not in it, but may be in another. A term that depends on
    the item alone may be left out, and minus infinity forbids the placement.
    """
    return sum(method(part, item, cluster) for part, method in _parts(scorer, "score"))


def scan_clusters(
    scorer: Scorer, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    """Add ``score_item(scorer, item, clusters[j])`` to ``scores[j]`` for each ``j < count``."""
    for part, method in _parts(scorer, "scan"):
        method(part, item, clusters, count, scores)


@hot
def _scan_each(
    scorer: Scorer, item: int, clusters: np.ndarray, count: int, scores: np.ndarray
) -> None:
    for j in range(count):
        scores[j] += score_item(scorer, item, clusters[j])


def _parts(scorer: Scorer, name: str) -> list[tuple[Scorer, Callable[..., Any]]]:
    """Pair each registered state inside ``scorer`` with its method, for calls from Python."""
    if type(scorer) in _METHODS:
        return [(scorer, _METHODS[type(scorer)][name])]
    return [pair for part in scorer for pair in _parts(part, name)]


def _compile_dispatch(generic: Callable[..., Any], name: str) -> None:
    """Let Numba call a state's own method, or that of each state in a tuple of scorers."""
    result = types.float64 if name == "score" else types.none
    backend.dispatch(generic, result, lambda state: _METHODS[state][name])


_compile_dispatch(add_item, "add")
_compile_dispatch(remove_item, "remove")
_compile_dispatch(score_item, "score")
_compile_dispatch(scan_clusters, "scan")
