"""Printing this package's variables with the arguments that the user gave.

PyMC prints every input of a variable's Op, and offers no hook. Our Ops also take lookup tables as
inputs, and keep ``n``, ``k`` and the size bounds as attributes. So an Op lists what to print in
``arguments``, and :func:`with_arguments` makes PyMC ask for it. Other variables print as before.
"""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

from pymc_microcluster._pymc._ops import NumpyRV

#: Longer vectors of constants are not spelled out.
_MOST_ENTRIES = 6


def with_arguments(original: Callable[..., str], *args: Any, **kwargs: Any) -> str:
    """Stand in for ``original``, the function behind ``str_repr`` of variables and of models."""
    given = inspect.signature(original).bind(*args, **kwargs)
    given.apply_defaults()
    options = dict(given.arguments)
    dist = options.pop("dist")
    op = dist.owner.op
    if not (isinstance(op, NumpyRV) and op.argument_names and options["include_params"]):
        return original(*args, **kwargs)

    def as_pymc(value: Any) -> str:
        nameless = SimpleNamespace(dist_params=lambda _: [value], _print_name=("", ""))
        holder = SimpleNamespace(name=None, owner=SimpleNamespace(op=nameless))
        return original(holder, **options).strip("$")[1:-1]

    head = original(dist, **options | {"include_params": False})
    shown = {name: _text(value, as_pymc) for name, value in op.arguments(dist.owner).items()}
    if "latex" not in options["formatting"]:
        return f"{head}({', '.join(f'{name}={text}' for name, text in shown.items())})"
    pairs = [rf"\text{{{name}}}={text}".replace(r"\_", "_") for name, text in shown.items()]
    return head[:-1] + "(" + ",~".join(pairs).replace("_", r"\_") + ")$"


def _text(value: Any, as_pymc: Callable[[Any], str]) -> str:
    while isinstance(value, Variable) and value.name is None and value.owner is not None:
        if not isinstance(value.owner.op, Alloc | CheckAndRaise | DimShuffle | SpecifyShape):
            break
        value = value.owner.inputs[0]
    if isinstance(value, Variable) and not isinstance(value, Constant):
        return as_pymc(value)
    array = np.asarray(value.data if isinstance(value, Constant) else value)
    spec = "d" if array.dtype.kind in "iu" else ".3g"
    if array.size and (array == array.flat[0]).all():
        return format(array.flat[0], spec)
    if array.ndim == 1 and len(array) <= _MOST_ENTRIES:
        return f"[{', '.join(format(entry, spec) for entry in array)}]"
    return as_pymc(pt.constant(array))
