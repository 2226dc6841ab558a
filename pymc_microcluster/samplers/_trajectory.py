"""The bookkeeping of a NUTS trajectory, around gradients that Python supplies.

It is the multinomial sampler of Betancourt (2017), *A conceptual introduction to Hamiltonian Monte
Carlo*, with PyMC's checks for a U-turn. The recursion is a stack of finished subtrees, on which the
whole trajectory so far is entry 0. ``scales`` is the diagonal of the inverse mass matrix.
"""

import math

import numpy as np

from pymc_microcluster._numba._jit import hot, kernel
from pymc_microcluster.numerics._random import log_add

#: The rows of an end of the trajectory. A subtree has those of its proposal, but for ``MOMENTUM``,
#: which is summed over its points. Then come the momenta of its first and last points.
POSITION, GRADIENT, MOMENTUM, FIRST, LAST = range(5)
#: The numbers of a subtree: the log of its weight, and the rest about its proposal.
LOG_WEIGHT, ENERGY, LOGP, INDEX = range(4)


@kernel
def drift(end: np.ndarray, scales: np.ndarray, step: float) -> None:
    """Make a leapfrog step as far as the point at which it needs a new gradient."""
    for i in range(len(scales)):
        end[MOMENTUM, i] += step / 2 * end[GRADIENT, i]
        end[POSITION, i] += step * scales[i] * end[MOMENTUM, i]


@kernel
def add_point(
    end: np.ndarray,
    scales: np.ndarray,
    step: float,
    point: tuple[float, float, float],
    count: int,
    uniforms: np.ndarray,
    trees: np.ndarray,
    numbers: np.ndarray,
) -> tuple[float, bool]:
    """Finish the step, and return its change of energy and whether the trajectory has turned.

    ``point`` is the new logp, the index in the trajectory and the energy at its start. The doubling
    has ``count`` points already, and will have ``len(uniforms)``, with a uniform for each merge.
    """
    logp, index, first_energy = point
    top, rest = 1, count
    while rest:
        top, rest = top + rest % 2, rest // 2
    energy = -logp
    for i in range(len(scales)):
        end[MOMENTUM, i] += step / 2 * end[GRADIENT, i]
        energy += scales[i] * end[MOMENTUM, i] ** 2 / 2
        for row in range(LAST + 1):
            trees[top, row, i] = end[min(row, MOMENTUM), i]
    numbers[top, LOG_WEIGHT], numbers[top, ENERGY] = first_energy - energy, energy
    numbers[top, LOGP], numbers[top, INDEX] = logp, index
    # Each trailing one of the count is a subtree that is as large as the one on top.
    turned, rest = False, count + len(uniforms)
    while rest % 2 and not turned:
        turned = _merge(trees, numbers, top, scales, uniforms[count + 1 - top])
        top, rest = top - 1, rest // 2
    return energy - first_energy, turned


@hot
def _merge(
    trees: np.ndarray, numbers: np.ndarray, new: int, scales: np.ndarray, uniform: float
) -> bool:
    """Join subtree ``new`` to the one below it, and return whether they make a U-turn."""
    old = new - 1
    turned = (
        _turns(trees, scales, (old, MOMENTUM), (new, MOMENTUM), (old, FIRST), (new, LAST))
        or _turns(trees, scales, (old, MOMENTUM), (new, FIRST), (old, FIRST), (new, FIRST))
        or _turns(trees, scales, (old, LAST), (new, MOMENTUM), (old, LAST), (new, LAST))
    )
    total = log_add(numbers[old, LOG_WEIGHT], numbers[new, LOG_WEIGHT])
    # The whole trajectory favours its new half, which moves the proposal further.
    rival = total if old else numbers[old, LOG_WEIGHT]
    taken = new if uniform < math.exp(min(numbers[new, LOG_WEIGHT] - rival, 0.0)) else old
    for column in range(INDEX + 1):
        numbers[old, column] = numbers[taken, column]
    numbers[old, LOG_WEIGHT] = total
    for i in range(len(scales)):
        trees[old, POSITION, i] = trees[taken, POSITION, i]
        trees[old, GRADIENT, i] = trees[taken, GRADIENT, i]
        trees[old, MOMENTUM, i] += trees[new, MOMENTUM, i]
        trees[old, LAST, i] = trees[new, LAST, i]
    return turned


Row = tuple[int, int]


@hot
def _turns(trees: np.ndarray, scales: np.ndarray, a: Row, b: Row, first: Row, last: Row) -> bool:
    """Whether the momentum ``a + b`` points against the velocity at either end."""
    at_first = at_last = 0.0
    for i in range(len(scales)):
        total = (trees[a[0], a[1], i] + trees[b[0], b[1], i]) * scales[i]
        at_first += total * trees[first[0], first[1], i]
        at_last += total * trees[last[0], last[1], i]
    return at_first <= 0 or at_last <= 0
