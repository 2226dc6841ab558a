"""Operations on whole vector registers, which Numba does not reach from plain loops.

Each is a plain loop, which the fallback on ``njit`` compiles, beside the portable LLVM instructions
that kernels otherwise run in its place. Arrays are C-contiguous, and no bounds are checked.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pymc_microcluster._numba._jit import backend

#: Signatures are stored this many side by side, so that one instruction compares several.
TILE = 32

_BIT, _BYTE, _INT, _LONG = (ir.IntType(width) for width in (1, 8, 32, 64))


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def prefetch(array: np.ndarray, index: int) -> None:
    """Start to load ``array[index]``, so that several cache misses overlap."""


def popcount(bits: np.uint64) -> int:
    """Count the bits that are set."""
    count = 0
    while bits:
        bits, count = bits & (bits - np.uint64(1)), count + 1
    return count


def sum_where_set(masks: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """For each bit ``b`` of 64, sum into ``out[b]`` the float32 ``weights`` whose mask sets it."""
    out[:64] = 0
    for entry in range(len(weights)):
        for bit in range(64):
            if masks[entry] >> np.uint64(bit) & np.uint64(1):
                out[bit] += weights[entry]


def pack_greater(left: np.ndarray, right: np.ndarray, start: int) -> np.uint64:
    """Return 64 bits that say where int32 ``left`` exceeds int8 ``right``, from ``start`` on."""
    bits = np.uint64(0)
    for bit in range(64):
        bits |= np.uint64(left[start + bit] > right[start + bit]) << np.uint64(bit)
    return bits


def tile_distances(tiles: np.ndarray, tile: int, signature: np.ndarray, out: np.ndarray) -> None:
    """Count the bits in which ``signature`` differs from each column of ``tiles[tile]``.

    ``tiles`` is uint64 ``(n_tiles, len(signature), TILE)``, and ``out`` is int32.
    """
    for column in range(TILE):
        out[tile * TILE + column] = 0
        for word in range(len(signature)):
            out[tile * TILE + column] += popcount(tiles[tile, word, column] ^ signature[word])


def _lowers(function: Callable[..., Any], result: Any = types.void) -> Callable[..., None]:
    return lambda emit: backend.lower(function, result, emit)


def _fold(builder: Any, count: Any, kind: Any, update: Callable[[Any, Any], Any]) -> Any:
    """Start a total at zero, and replace it by ``update(total, index)`` for each index."""
    before = builder.block
    head, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    index, total = builder.phi(_LONG), builder.phi(kind)
    index.add_incoming(_LONG(0), before)
    total.add_incoming(kind(None), before)
    builder.cbranch(builder.icmp_signed("<", index, count), body, end)
    builder.position_at_end(body)
    total.add_incoming(update(total, index), body)
    index.add_incoming(builder.add(index, _LONG(1), flags=["nsw"]), body)
    builder.branch(head)
    builder.position_at_end(end)
    return total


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
    function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    read, every_cache_level, data_cache = _INT(0), _INT(3), _INT(1)
    builder.call(function, [address, read, every_cache_level, data_cache])


@_lowers(popcount, types.int64)
def _emit_popcount(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@_lowers(sum_where_set)
def _emit_sum_where_set(builder: Any, masks: Any, weights: Any, out: Any) -> None:
    def add(total: Any, entry: Any) -> Any:
        mask, weight = (builder.load(builder.gep(data, [entry])) for data in (masks, weights))
        added = builder.fadd(total, _repeat(builder, weight, 64))
        return builder.select(builder.bitcast(mask, ir.VectorType(_BIT, 64)), added, total)

    address, old = _vector_at(builder, out, _LONG(0), ir.FloatType(), 64)
    builder.store(_fold(builder, weights.length, old.type, add), address, align=1)


@_lowers(pack_greater, types.uint64)
def _emit_pack_greater(builder: Any, left: Any, right: Any, start: Any) -> Any:
    _, wide = _vector_at(builder, left, start, _INT, 64)
    _, narrow = _vector_at(builder, right, start, _BYTE, 64)
    return builder.bitcast(builder.icmp_signed(">", wide, builder.sext(narrow, wide.type)), _LONG)


@_lowers(tile_distances)
def _emit_tile_distances(builder: Any, tiles: Any, tile: Any, signature: Any, out: Any) -> None:
    kind = ir.VectorType(_LONG, TILE)
    count = builder.module.declare_intrinsic(
        f"llvm.ctpop.v{TILE}i64", fnty=ir.FunctionType(kind, [kind])
    )
    first_row = builder.mul(tile, signature.length)

    def add(total: Any, row: Any) -> Any:
        offset = builder.mul(builder.add(first_row, row), _LONG(TILE))
        _, stored = _vector_at(builder, tiles, offset, _LONG, TILE)
        word = _repeat(builder, builder.load(builder.gep(signature, [row])), TILE)
        return builder.add(total, builder.call(count, [builder.xor(stored, word)]))

    total = _fold(builder, signature.length, kind, add)
    address, old = _vector_at(builder, out, builder.mul(tile, _LONG(TILE)), _INT, TILE)
    builder.store(builder.trunc(total, old.type), address, align=1)
