"""How this package compiles: through ``_tuned``, or ``_plain`` if Numba's private parts differ."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from pymc_microcluster._numba import _plain
from pymc_microcluster._numba._stamps import depends

Function = TypeVar("Function", bound=Callable[..., Any])

#: Widens an index in a kernel, so that a variable keeps one type.
wide: Any = np.int64

backend: Any = _plain
try:
    if not numba.config.DISABLE_JIT:
        from pymc_microcluster._numba._trial import checked_backend

        backend = checked_backend()
except Exception as error:
    warnings.warn(
        f"pymc_microcluster does not fit the private parts of Numba {numba.__version__} "
        f"({error!r:.100}), so it uses plain numba.njit. The answers are the same, but it is "
        "slower and compiles anew in each process. Upgrade the package, or use an older Numba.",
        RuntimeWarning,
        stacklevel=1,
    )


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    return backend.kernel(function)


def hot(function: Function, **options: Any) -> Function:
    """Compile into the kernels that call it; it may neither allocate nor return an array.

    From Python it stays a plain function. ``options`` are Numba's, and hold for it alone.
    """
    if function.__defaults__:
        raise TypeError(f"The hot function {function.__name__} may not have default arguments.")
    depends(function, options)
    backend.hot(function, {"error_model": "numpy", "fastmath": False, **options})
    return function


def hot_with(**options: Any) -> Callable[[Function], Function]:
    """Return :func:`hot` with options, such as ``fastmath`` and ``forceinline``."""
    return functools.partial(hot, **options)
