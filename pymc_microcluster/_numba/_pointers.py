"""Calling the compiled methods of a state by their addresses, without knowing its type."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_microcluster._numba._cache import cached
from pymc_microcluster._numba._linking import ENTRY_POINT, NO_ALLOCATION
from pymc_microcluster._numba._references import in_place
from pymc_microcluster._numba._stamps import depends

_INT = types.int64


def binder(methods: dict[Any, tuple[Any, Any]]) -> Callable[[Any], tuple[list[int], np.ndarray]]:
    """Return a function from a state to the addresses of it and its methods, and memory to keep.

    ``methods`` gives each one's result, and its arguments after the state.
    """

    @intrinsic
    def store(typing: Any, state: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.store(args[0], builder.inttoptr(args[1], args[0].type.as_pointer()))
            fields = [args[1]]
            for method, kinds in methods.items():
                entry = _entry_point(context, builder.module, state, method, *kinds)
                fields.append(builder.ptrtoint(entry, args[1].type))
            return context.make_tuple(builder, signature.return_type, fields)

        return types.UniTuple(_INT, len(methods) + 1)(state, _INT), generate

    def fill(state: Any, memory: np.ndarray, addresses: np.ndarray) -> int:
        needed = _words(state)
        if len(memory) >= needed:
            for index, address in enumerate(store(state, memory.ctypes.data)):
                addresses[index] = address
        return needed

    depends(fill, methods)
    # Without reference counts the stored arrays point at their data and own nothing.
    compiled = cached(numba.njit(**NO_ALLOCATION, **ENTRY_POINT)(fill))

    def bind(state: Any) -> tuple[list[int], np.ndarray]:
        addresses = np.zeros(len(methods) + 1, np.int64)
        # The first call, which has no room to write to, only asks how much it needs.
        memory = np.zeros(compiled(state, addresses[:0], addresses), np.int64)
        compiled(state, memory, addresses)
        return addresses.tolist(), memory

    return bind


@intrinsic
def _words(typing: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(_INT, context.get_abi_sizeof(args[0].type) // 8 + 1)

    return _INT(state), generate


def _entry_point(
    context: Any, module: Any, state: Any, method: Any, result: Any, arguments: Any
) -> Any:
    """Build a function that calls ``method`` on the state that its first argument points to."""
    convention, typing = context.call_conv, context.typing_context
    kind = convention.get_function_type(result, (_INT, *arguments))
    function = ir.Function(module, kind, module.get_unique_name(method.__name__))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    address, *values = convention.decode_arguments(builder, (_INT, *arguments), function)
    stored = builder.inttoptr(address, context.get_value_type(state).as_pointer())
    state, loaded = in_place(context, builder, state, stored)
    callee = typing.resolve_value_type(method)
    signature = callee.get_call_type(typing, (state, *arguments), {})
    value = context.get_function(callee, signature)(builder, [loaded, *values])
    convention.return_value(builder, value)
    return function


def caller(result: Any, arguments: tuple[Any, ...]) -> Any:
    """Return ``call(method, (state, *arguments))`` for compiled code, given both addresses."""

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

    depends(call.__wrapped__, result, arguments)
    return call
