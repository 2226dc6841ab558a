"""The functions of ``_tuned`` with nothing but Numba's public interface.

There is no disk cache, since Numba's own would miss a change to a function in another file.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload, register_jitable

#: Without them, a kernel is compiled for each type that stands behind a pointer.
pointers = None
#: How the messages of ``math.log(0)`` and the like begin, before and since Python 3.14.
_DOMAIN_ERRORS = "math domain", "expected a"


def kernel(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def interpreted(*args: Any, **kwargs: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError) as error:
            if isinstance(error, ValueError) and not str(error).startswith(_DOMAIN_ERRORS):
                raise
            raise RuntimeError(
                f"{function.__name__} has to be compiled for this input, since Python stops "
                f"at {error!r}. Unset NUMBA_DISABLE_JIT."
            ) from error

    if numba.config.DISABLE_JIT:
        return interpreted
    return numba.njit(nogil=True, error_model="numpy")(function)


def hot(function: Callable[..., Any], options: dict[str, Any]) -> None:
    register_jitable(**options)(function)


def lower(function: Callable[..., Any], result: Any, emit: Callable[..., Any]) -> None:
    register_jitable(fastmath=False)(function)


def dispatch(generic: Callable[..., Any], result: Any, find: Callable[[type], Any]) -> None:
    @overload(generic, strict=False, jit_options={"fastmath": False})
    def choose(state: Any, *args: Any) -> Any:
        if isinstance(state, types.BaseNamedTuple):
            method = find(state.instance_class)
            return lambda state, *args: method(state, *args)
        if result == types.none:
            return each if len(state) else lambda state, *args: None
        return total if len(state) else lambda state, *args: 0.0

    def each(state: Any, *args: Any) -> None:
        generic(state[0], *args)
        generic(state[1:], *args)

    def total(state: Any, *args: Any) -> float:
        return generic(state[1:], *args) + generic(state[0], *args)
