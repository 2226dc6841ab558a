"""Finding out whether this Numba's private parts are what ``_tuned`` takes them for."""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import codegen, dispatcher

from pymc_microcluster._numba import _generators, _tuned

#: The newest version that the tests have passed under. A later one has to run :func:`_trial`.
_TESTED = 0, 68
#: Methods of Numba's, each with an attribute that it shares with this folder's code.
_SHARED = {
    codegen.JITCodeLibrary._optimize_functions: "_data_layout",
    codegen.JITCodeLibrary._optimize_final_module: "_final_module",
    codegen.JITCodeLibrary._finalize_final_module: "_finalized",
    dispatcher.Dispatcher.compile: "_cache",
}


def checked_backend() -> Any:
    """Return the module ``_tuned``, or raise. Nothing is compiled under a tested version."""
    for method, name in _SHARED.items():
        if name not in method.__code__.co_names:
            raise AttributeError(name)
    with _generators.registered_unless_failing():
        if tuple(map(int, numba.__version__.split(".")[:2])) > _TESTED:
            _tuned.hot(_read, {})
            _tuned.dispatch(_read_all, numba.float64, lambda _: _read)
            state = (_State(np.arange(3.0)),)
            addresses, _memory = _tuned.pointers.binder({_read_all: _SIGNATURE})(state)
            found = _trial(np.random.default_rng(0), *addresses)
            if found != (2.0, np.random.default_rng(0).random()):
                raise ArithmeticError(found)
    return _tuned


class _State(NamedTuple):
    values: np.ndarray


def _read(state: _State, index: int) -> float:
    return state.values[index]


def _read_all(states: tuple[_State, ...], index: int) -> float:
    return sum(_read(state, index) for state in states)


_SIGNATURE = numba.float64, (numba.int64,)
_call = _tuned.pointers.caller(*_SIGNATURE)


@_tuned.kernel
def _trial(rng: np.random.Generator, state: int, method: int) -> tuple[float, float]:
    return _call(method, (state, 2)), rng.random()
