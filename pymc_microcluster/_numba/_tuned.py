"""Compiling with the help of Numba's private parts, for speed. ``_plain`` does without them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import lower_builtin, type_callable

from pymc_microcluster._numba import _pointers
from pymc_microcluster._numba._cache import cached
from pymc_microcluster._numba._linking import ENTRY_POINT, NO_ALLOCATION, compile_helper
from pymc_microcluster._numba._references import by_reference, by_value, pass_as
from pymc_microcluster._numba._stamps import depends

pointers = _pointers
_OPTIONS: dict[Callable[..., Any], dict[str, Any]] = {}


def kernel(function: Callable[..., Any]) -> Any:
    return cached(numba.njit(nogil=True, error_model="numpy", _nrt=True, **ENTRY_POINT)(function))


def hot(function: Callable[..., Any], options: dict[str, Any]) -> None:
    _OPTIONS[function] = options
    result, emit = (functools.partial(part, function) for part in (_result_type, _emit_call))
    _declare(function, result, emit)


def lower(function: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> None:
    """Compile ``function``, whose type is ``result``, as ``emit(builder, *arguments)``.

    That receives an array as a pointer to its data, with its length as the attribute ``length``.
    """

    def generate(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
        values = list(args)
        for position, kind in enumerate(kinds):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, values[position])
                values[position] = array.data
                values[position].length = array.nitems
        value = emit(builder, *values)
        return context.get_dummy_value() if value is None else value

    def if_contiguous(kinds: Any) -> Any:
        return result if all(getattr(kind, "layout", "C") == "C" for kind in kinds) else None

    depends(function, result, emit)
    _declare(function, if_contiguous, generate)


def dispatch(generic: Callable[..., Any], result: Any, find: Callable[[type], Any]) -> None:
    """Compile ``generic(state, ...)`` as the hot function ``find(class of the named tuple state)``.

    A plain tuple of states calls that of each, and adds the results unless ``result`` is none.
    """

    def emit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        state = by_value(kinds[0])
        if isinstance(state, types.BaseNamedTuple):
            method = find(state.instance_class)
            value = _emit_call(method, context, builder, kinds, values)
            return context.cast(builder, value, _result_type(method, kinds), result)
        parts = [
            emit(context, builder, (kind, *kinds[1:]), (part, *values[1:]))
            for kind, part in zip(state, cgutils.unpack_tuple(builder, values[0]), strict=True)
        ]
        if result == types.none:
            return context.get_dummy_value()
        return functools.reduce(builder.fadd, parts[::-1] or [context.get_constant(result, 0.0)])

    depends(generic, result, find)
    _declare(generic, lambda kinds: result, emit)


def _declare(function: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let compiled code call ``function``.

    ``result(kinds)`` gives the type of a call from the types of its arguments, or None to refuse
    them. ``emit(context, builder, kinds, values)`` writes its code.
    """

    @type_callable(function)
    def make_typer(typing: Any) -> Any:
        def typer(*args: Any, **keywords: Any) -> Any:
            bound = parameters.bind(*args, **keywords)
            kinds = tuple(types.unliteral(kind) for kind in bound.args)
            found = result(kinds)
            return None if found is None else found(*kinds).replace(pysig=parameters)

        typer.pysig = parameters = inspect.signature(function)  # type: ignore[attr-defined]
        return typer

    @lower_builtin(function, types.VarArg(types.Any))
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(context, builder, signature.args, values)


def _result_type(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """Return the type that a hot function gives for these types of arguments."""
    return _translation(function, kinds).signature.return_type


def _emit_call(function: Any, context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Write the code that calls a hot function."""
    callee = _translation(function, kinds)
    arguments = zip(values, kinds, callee.signature.args, strict=True)
    passed = [pass_as(context, builder, *argument) for argument in arguments]
    context.add_linking_libs([callee.library])
    return context.call_internal(builder, callee.fndesc, callee.signature, passed)


def _translation(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    # One translation serves every width of index, and callers with or without a tuple's address.
    widened = (types.int64 if kind in types.signed_domain else kind for kind in kinds)
    return _translate(function, tuple(by_reference(kind) for kind in widened))


@functools.cache
def _translate(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    options = {**NO_ALLOCATION, "fastmath": False, "forceinline": False}
    options |= _OPTIONS.get(function, {})
    try:
        return compile_helper(function, kinds, options)
    except TypingError:
        # A function that unpacks or indexes a tuple needs the tuple itself.
        values = tuple(by_value(kind) for kind in kinds)
        if values == kinds:
            raise
    return compile_helper(function, values, options)
