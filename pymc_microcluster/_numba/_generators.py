"""Passing a NumPy generator to a kernel, without a moment in which Ctrl-C crashes the process.

Numba finds a generator's functions by calling ``ctypes.cast``, which is Python code, so a
``KeyboardInterrupt`` can arise there. Numba does not check for one, and follows a null pointer.
This package's kernels read the same addresses from NumPy's C interface, which runs no Python.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import boxing, cgutils, pythonapi

#: The first members of NumPy's ``bitgen_t``, by their names in Numba's model of a bit generator.
_MEMBERS = "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"
_UNBOXERS, _KIND = pythonapi._unboxers.functions, types.NumPyRandomBitGeneratorType
_NUMBAS_OWN = boxing.unbox_numpy_random_bitgenerator


@contextmanager
def registered_unless_failing() -> Iterator[None]:
    """Take over the unboxing of bit generators, in the functions of this package only."""
    _UNBOXERS[_KIND] = _unbox
    try:
        yield
    except BaseException:
        _UNBOXERS[_KIND] = _NUMBAS_OWN
        raise


def _unbox(kind: Any, bit_generator: Any, c: Any) -> Any:
    builder, api = c.builder, c.pyapi
    if "pymc_microcluster" not in builder.function.name:
        return _NUMBAS_OWN(kind, bit_generator, c)
    signature = ir.FunctionType(cgutils.intp_t.as_pointer(), [api.pyobj, api.cstring])
    get_pointer = cgutils.get_or_insert_function(builder.module, signature, "PyCapsule_GetPointer")
    # Every BitGenerator has this capsule, and keeps what it points to alive.
    capsule = api.object_getattr_string(bit_generator, "capsule")
    name = c.context.insert_const_string(builder.module, "BitGenerator")
    members = builder.call(get_pointer, [capsule, name])
    api.decref(capsule)
    native = cgutils.create_struct_proxy(kind)(c.context, builder)
    native.parent = bit_generator
    for position, member in enumerate(_MEMBERS):
        setattr(native, member, builder.load(builder.gep(members, [cgutils.intp_t(position)])))
    native.state_address = native.state
    return pythonapi.NativeValue(native._getvalue())
