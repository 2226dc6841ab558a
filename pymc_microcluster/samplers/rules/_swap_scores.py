"""What a swap of two items does to a scorer, found without changing it.

Most swaps are rejected, so this is several times faster than removing and adding both items.
"""

from collections.abc import Callable

from numba import types

from pymc_microcluster._numba._jit import backend
from pymc_microcluster._numba._stamps import depends
from pymc_microcluster.samplers.partition._scorer import Scorer

#: Stands for the item that joins or leaves a cluster, where none does.
NOBODY = -1

_METHODS: dict[type, Callable[..., float]] = {}


def register_swap(state: type, method: Callable[..., float]) -> None:
    """Give the scorer class ``state`` a ``@hot`` function for :func:`score_swap`."""
    _METHODS[state] = method
    depends(state, method)


def score_swap(scorer: Scorer, first: int, second: int, a: int, b: int) -> float:
    """Return the change in score if ``first`` in ``a`` and ``second`` in ``b`` trade places."""
    return _METHODS[type(scorer)](scorer, first, second, a, b) if scorer else 0.0


backend.dispatch(score_swap, types.float64, lambda state: _METHODS[state])
