"""Every scorer behind one type, so that a sampler is compiled once for all likelihoods.

A :class:`ScorerPointers` holds the address of a scorer and of its four compiled methods, and is a
scorer itself. A call through it passes five words rather than every array of the scorer, so it is
also faster than a direct call that is not inlined.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_microcluster._numba._cache import cached
from pymc_microcluster._numba._jit import ENTRY_POINT, NO_ALLOCATION, hot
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
        addresses = np.zeros(len(ScorerPointers._fields), np.int64)
        # The first call, which has no room to write to, only asks how much it needs.
        self._memory = np.zeros(_bind(scorer, addresses[:0], addresses), np.int64)
        _bind(scorer, self._memory, addresses)
        self.handle = ScorerPointers(*addresses.tolist())

    def __reduce__(self) -> tuple[type, tuple[Scorer]]:
        # Addresses mean nothing to a copy or to another process.
        return BoundScorer, (self.scorer,)


# Without reference counts the stored arrays point at their data and own nothing.
@cached
@numba.njit(**NO_ALLOCATION, **ENTRY_POINT)
def _bind(scorer: Scorer, memory: np.ndarray, addresses: np.ndarray) -> int:
    """Compile the scorer's methods and take their addresses, if ``memory`` has room for it."""
    needed = _words(scorer)
    if len(memory) >= needed:
        for index, address in enumerate(_store(scorer, memory.ctypes.data)):
            addresses[index] = address
    return needed


@intrinsic
def _words(typing: Any, scorer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(_INT, context.get_abi_sizeof(args[0].type) // 8 + 1)

    return _INT(scorer), generate


@intrinsic
def _store(typing: Any, scorer: Any, address: Any) -> Any:
    """Copy ``scorer`` to ``address``, and return the fields of its handle."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[0], builder.inttoptr(args[1], args[0].type.as_pointer()))
        entries = [_entry_point(context, builder.module, scorer, method) for method in _SIGNATURES]
        fields = [args[1], *(builder.ptrtoint(entry, args[1].type) for entry in entries)]
        return context.make_tuple(builder, signature.return_type, fields)

    return types.UniTuple(_INT, len(ScorerPointers._fields))(scorer, _INT), generate


def _entry_point(context: Any, module: Any, scorer: Any, method: Callable[..., Any]) -> Any:
    """Build a function that loads a scorer from its first argument and calls ``method`` on it."""
    result, arguments = _SIGNATURES[method]
    convention, typing = context.call_conv, context.typing_context
    kind = convention.get_function_type(result, (_INT, *arguments))
    function = ir.Function(module, kind, module.get_unique_name(method.__name__))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    address, *values = convention.decode_arguments(builder, (_INT, *arguments), function)
    state = builder.load(builder.inttoptr(address, context.get_value_type(scorer).as_pointer()))
    callee = typing.resolve_value_type(method)
    signature = callee.get_call_type(typing, (scorer, *arguments), {})
    value = context.get_function(callee, signature)(builder, [state, *values])
    convention.return_value(builder, value)
    return function


def _caller(method: Callable[..., Any]) -> Any:
    """Make the intrinsic that calls an entry point of ``method``, given as an address."""
    result, arguments = _SIGNATURES[method]

    @intrinsic
    def call(typing: Any, entry: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            convention, kinds = context.call_conv, (_INT, *arguments)
            pointer = convention.get_function_type(result, kinds).as_pointer()
            unpacked = [
                context.cast(builder, builder.extract_value(args[1], index), values[index], kind)
                for index, kind in enumerate(kinds)
            ]
            status, value = convention.call_function(
                builder, builder.inttoptr(args[0], pointer), result, kinds, unpacked
            )
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return value

        return result(entry, values), generate

    return call


_call_change = _caller(add_item)
_call_score = _caller(score_item)
_call_scan = _caller(scan_clusters)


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
