"""A digest of everything that goes into a kernel's machine code.

It covers the functions that the kernel calls, at any depth, the constants and named tuples that
they read, and the methods of its arguments. It is taken from the code in memory, which is what
Numba compiles, since a file may have changed after it was imported.
"""

import dis
import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import numba
import numpy as np
from numba import types

#: Code that is known by its name alone, because its version is in the digest or does not matter.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
_THIS_FOLDER = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_COMPILER = hashlib.sha256(b"".join(_THIS_FOLDER)).digest()
_EXTRAS: dict[Any, tuple[Any, ...]] = {}


def depends(owner: Any, *parts: Any) -> None:
    """Record that code which uses the function or class ``owner`` is also made from ``parts``."""
    _EXTRAS[owner] = _EXTRAS.get(owner, ()) + parts


def stamp(*things: Any) -> str:
    """Return a digest of these functions, types and values, and of all that they lead to."""
    versions = sys.version, numba.__version__, np.__version__, _COMPILER
    return hashlib.sha256("\0".join(_describe((versions, things), {})).encode()).hexdigest()


def _describe(thing: Any, seen: dict[Any, int]) -> Iterator[str]:
    if callable(thing):
        thing = inspect.unwrap(thing)
    if inspect.isfunction(thing) or inspect.isclass(thing):
        if thing in seen:
            yield f"#{seen[thing]}"
            return
        seen[thing] = len(seen)
    label, parts = _open(thing)
    yield f"{label}/{len(parts)}"
    for part in parts:
        yield from _describe(part, seen)


def _open(thing: Any) -> tuple[Any, Any]:
    """Return what names ``thing``, and the things that it is made from."""
    if isinstance(thing, tuple | list):
        return "sequence", (type(thing), *thing)
    if isinstance(thing, set | frozenset):
        return "set", sorted(thing, key=repr)
    if isinstance(thing, dict):
        # A table by class is a registry, of which only the classes that the kernel meets count.
        return "dict", [item for item in thing.items() if not inspect.isclass(item[0])]
    if isinstance(thing, np.ndarray):
        return (thing.dtype, thing.shape, hashlib.sha256(thing.tobytes()).digest()), ()
    if isinstance(thing, functools.partial):
        return "partial", (thing.func, thing.args, thing.keywords)
    if isinstance(thing, types.BaseTuple):
        return "tuple type", (getattr(thing, "instance_class", None), *thing.types)
    if isinstance(thing, CodeType):
        shape = thing.co_argcount, thing.co_varnames, thing.co_names, thing.co_exceptiontable
        return (thing.co_code, shape), thing.co_consts
    if inspect.ismodule(thing):
        return thing.__name__, ()
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return repr(thing), ()
    module = thing.__module__ or ""
    name, extras = f"{module}.{thing.__qualname__}", _EXTRAS.get(thing, ())
    if module.partition(".")[0] in _LIBRARIES or module.startswith(f"{__package__}."):
        return name, extras
    if inspect.isclass(thing):
        members = list(thing) if issubclass(thing, enum.Enum) else getattr(thing, "_fields", ())
        return name, (members, getattr(thing, "_field_defaults", None), *extras)
    return name, (thing.__code__, thing.__defaults__, *_values_read(thing), *extras)


def _values_read(function: Any) -> list[Any]:
    """Return the values that a function takes from its module and from the functions around it."""
    names, attributes = _names(function.__code__)
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in values:  # The list grows, for a module inside a module.
        if inspect.ismodule(value) and value.__name__.partition(".")[0] not in _LIBRARIES:
            found = [vars(value)[name] for name in attributes if name in vars(value)]
            values += [new for new in found if not any(new is old for old in values)]
    return values


@functools.cache
def _names(code: CodeType) -> tuple[list[str], list[str]]:
    """Return the global names that ``code`` reads, and all its names, which include attributes."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    attributes = set(code.co_names)
    for inner in filter(inspect.iscode, code.co_consts):
        names.update(_names(inner)[0])
        attributes.update(_names(inner)[1])
    return sorted(names), sorted(attributes)
