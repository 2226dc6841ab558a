"""Recording arithmetic on scalars as a list of steps, which one compiled kernel can replay.

Compiling each user's formula would cost seconds in every process, and minutes for a wide one. A
step runs for many clusters at once, so replaying it costs little more than compiled code would.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

(ADD, SUBTRACT, MULTIPLY, DIVIDE, LOG, GAMMALN, SQRT, EXP, LOG1P, EXPM1, POWER, FLOOR, ERFC, LESS,
 EQUAL, KEEP) = range(16)  # fmt: skip


class Tape(NamedTuple):
    """Steps on numbered slots, of which the first hold the inputs."""

    #: Rows of an operation, the slot of its result, and the slots of its two operands.
    steps: np.ndarray
    #: The first value of each slot, which a constant keeps.
    start: np.ndarray
    result: int


class Term:
    """A number that is not known yet. NumPy can do arithmetic on an object array of them."""

    def __init__(self, slots: dict[tuple, "Term"], key: tuple) -> None:
        self.slots, self.slot = slots, len(slots)
        slots[key] = self

    def apply(self, code: int, other: Any = None, *, swap: bool = False) -> "Term":
        """Record a step, unless it has been recorded before."""
        slots = self.slot, (self if other is None else self.as_term(other)).slot
        key = (code, *(slots[::-1] if swap else slots))
        return self.slots[key] if key in self.slots else Term(self.slots, key)

    def as_term(self, value: Any) -> "Term":
        """Give a constant a slot."""
        if isinstance(value, Term):
            return value
        key = ("constant", float(value))
        return self.slots[key] if key in self.slots else Term(self.slots, key)

    def __bool__(self) -> bool:
        raise TypeError("A term has no truth value.")

    def __add__(self, other: Any) -> "Term":
        return self if other == 0 else self.apply(ADD, other)

    def __mul__(self, other: Any) -> "Term":
        return self if other == 1 else self.apply(MULTIPLY, other)

    __radd__, __rmul__ = __add__, __mul__
    __sub__ = functools.partialmethod(apply, SUBTRACT)
    __rsub__ = functools.partialmethod(apply, SUBTRACT, swap=True)
    __truediv__ = functools.partialmethod(apply, DIVIDE)
    __rtruediv__ = functools.partialmethod(apply, DIVIDE, swap=True)


def new_inputs(count: int) -> np.ndarray:
    """Begin a recording, and return its inputs."""
    slots: dict[tuple, Term] = {}
    return np.array([Term(slots, ("input", index)) for index in range(count)], object)


def finish(result: Term) -> Tape:
    """Return the steps that ``result`` needs."""
    steps, start, needed = [], np.zeros(len(result.slots)), {result.slot}
    for (kind, *operands), term in reversed(result.slots.items()):
        if kind == "constant":
            [start[term.slot]] = operands
        elif kind != "input" and term.slot in needed:
            steps.append([kind, term.slot, *operands])
            needed.update(operands)
    return Tape(np.array(steps[::-1], np.uint32).reshape(-1, 4), start, result.slot)
