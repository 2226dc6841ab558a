"""Operations on whole vector registers, which Numba does not reach from plain loops.

Each is a Python function that states what it does, beside the portable LLVM instructions that
kernels run in its place. Arrays are C-contiguous, and nothing checks their bounds.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from pymc_microcluster._numba._jit import declare

#: Signatures are stored this many side by side, so that one instruction compares several.
TILE = 32

_BIT, _BYTE, _INT, _LONG = (ir.IntType(width) for width in (1, 8, 32, 64))
_SHIFTS = np.arange(64, dtype=np.uint64)


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def prefetch(array: np.ndarray, index: int) -> None:
    """Start to load ``array[index]``, so that several cache misses overlap."""


def popcount(bits: np.uint64) -> int:
    """Count the bits that are set."""
    return int(bits).bit_count()


def sum_where_set(masks: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """For each bit ``b`` of 64, sum into ``out[b]`` the float32 ``weights`` whose mask sets it."""
    out[:64] = weights @ ((masks[: len(weights), None] >> _SHIFTS) & 1)


def pack_greater(left: np.ndarray, right: np.ndarray, start: int) -> np.uint64:
    """Return 64 bits that say where int32 ``left`` exceeds int8 ``right``, from ``start`` on."""
    greater = left[start : start + 64] > right[start : start + 64]
    return (greater.astype(np.uint64) << _SHIFTS).sum()


def tile_distances(tiles: np.ndarray, tile: int, signature: np.ndarray, out: np.ndarray) -> None:
    """Count the bits in which ``signature`` differs from each column of ``tiles[tile]``.

    ``tiles`` is uint64 ``(n_tiles, len(signature), TILE)``, and ``out`` is int32.
    """
    differences = np.bitwise_count(tiles[tile] ^ signature[:, None])
    out[tile * TILE : (tile + 1) * TILE] = differences.sum(axis=0)


def _lowers(function: Callable[..., Any], result: Any = types.void) -> Callable[..., None]:
    """Compile ``function`` as the decorated ``emit(builder, *arguments)``.

    It receives an array as a pointer to its data, with its length as the attribute ``length``.
    """

    def register(emit: Callable[..., Any]) -> None:
        def generate(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
            values = list(args)
            for position, kind in enumerate(kinds):
                if isinstance(kind, types.Array):
                    array = context.make_array(kind)(context, builder, values[position])
                    values[position] = array.data
                    values[position].length = array.nitems
            value = emit(builder, *values)
            return context.get_dummy_value() if value is None else value

        def if_contiguous(kinds: Any) -> Any:
            return result if all(getattr(kind, "layout", "C") == "C" for kind in kinds) else None

        declare(function, if_contiguous, generate)

    return register


def _vector_at(builder: Any, data: Any, index: Any, element: Any, lanes: int) -> tuple[Any, Any]:
    """Return the address and the value of ``data[index : index + lanes]``."""
    kind = ir.VectorType(element, lanes)
    address = builder.bitcast(builder.gep(data, [index]), kind.as_pointer())
    return address, builder.load(address, align=1)


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(blank, value, _INT(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT, lanes), None))


@_lowers(prefetch)
def _emit_prefetch(builder: Any, data: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(data, [index]), _BYTE.as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    read, every_cache_level, data_cache = _INT(0), _INT(3), _INT(1)
    builder.call(function, [address, read, every_cache_level, data_cache])


@_lowers(popcount, types.int64)
def _emit_popcount(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@_lowers(sum_where_set)
def _emit_sum_where_set(builder: Any, masks: Any, weights: Any, out: Any) -> None:
    address, old = _vector_at(builder, out, _LONG(0), ir.FloatType(), 64)
    total = cgutils.alloca_once(builder, old.type)
    builder.store(ir.Constant(old.type, None), total)
    with cgutils.for_range(builder, weights.length) as loop:
        mask, weight = (builder.load(builder.gep(data, [loop.index])) for data in (masks, weights))
        without = builder.load(total)
        added = builder.fadd(without, _repeat(builder, weight, 64))
        chosen = builder.bitcast(mask, ir.VectorType(_BIT, 64))
        builder.store(builder.select(chosen, added, without), total)
    builder.store(builder.load(total), address, align=1)


@_lowers(pack_greater, types.uint64)
def _emit_pack_greater(builder: Any, left: Any, right: Any, start: Any) -> Any:
    _, wide = _vector_at(builder, left, start, _INT, 64)
    _, narrow = _vector_at(builder, right, start, _BYTE, 64)
    return builder.bitcast(builder.icmp_signed(">", wide, builder.sext(narrow, wide.type)), _LONG)


@_lowers(tile_distances)
def _emit_tile_distances(builder: Any, tiles: Any, tile: Any, signature: Any, out: Any) -> None:
    kind = ir.VectorType(_LONG, TILE)
    popcount = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind]), f"llvm.ctpop.v{TILE}i64"
    )
    total = cgutils.alloca_once(builder, kind)
    builder.store(ir.Constant(kind, None), total)
    first_row = builder.mul(tile, signature.length)
    with cgutils.for_range(builder, signature.length) as loop:
        offset = builder.mul(builder.add(first_row, loop.index), _LONG(TILE))
        _, stored = _vector_at(builder, tiles, offset, _LONG, TILE)
        word = _repeat(builder, builder.load(builder.gep(signature, [loop.index])), TILE)
        differing = builder.call(popcount, [builder.xor(stored, word)])
        builder.store(builder.add(builder.load(total), differing), total)
    address, old = _vector_at(builder, out, builder.mul(tile, _LONG(TILE)), _INT, TILE)
    builder.store(builder.trunc(builder.load(total), old.type), address, align=1)
