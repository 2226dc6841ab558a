"""The two ways in which this package compiles a function with Numba."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import lower_builtin, type_callable

from pymc_microcluster._numba import _generators
from pymc_microcluster._numba._cache import cached
from pymc_microcluster._numba._linking import KernelCompiler, compile_helper
from pymc_microcluster._numba._references import by_reference, by_value, pass_as
from pymc_microcluster._numba._stamps import depends

_generators.register()

Function = TypeVar("Function", bound=Callable[..., Any])

# Reference counts are atomic, and updating one for each array of a state on each call costs
# more than the arithmetic of a hot loop. Code that allocates nothing can do without them.
NO_ALLOCATION: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
#: The options of every function that Python calls.
ENTRY_POINT: dict[str, Any] = {"pipeline_class": KernelCompiler, "no_cfunc_wrapper": True}

#: Widens an index in a kernel, so that a variable keeps one type.
wide: Any = np.int64

_OPTIONS: dict[Callable[..., Any], dict[str, Any]] = {}


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    return cached(numba.njit(nogil=True, error_model="numpy", _nrt=True, **ENTRY_POINT)(function))


def hot(function: Function, **options: Any) -> Function:
    """Compile into the kernels that call it; it may neither allocate nor return an array.

    From Python it stays a plain function. ``options`` are Numba's, and hold for it alone.
    """
    if function.__defaults__:
        raise TypeError(f"The hot function {function.__name__} may not have default arguments.")
    _OPTIONS[function] = options
    depends(function, options)
    declare(
        function, functools.partial(result_type, function), functools.partial(emit_call, function)
    )
    return function


def hot_with(**options: Any) -> Callable[[Function], Function]:
    """Return :func:`hot` with options, such as ``fastmath`` and ``forceinline``."""
    return functools.partial(hot, **options)


def declare(function: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let compiled code call ``function``.

    ``result(kinds)`` gives the type of a call from the types of its arguments, or None to refuse
    them. ``emit(context, builder, kinds, values)`` writes its code.
    """
    depends(function, result, emit)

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
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(context, builder, signature.args, values)


def result_type(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    """Return the type that a hot function gives for these types of arguments."""
    return _translation(function, kinds).signature.return_type


def emit_call(function: Any, context: Any, builder: Any, kinds: Any, values: Any) -> Any:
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
