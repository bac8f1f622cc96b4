"""Memory that starts on a cache line, and loops over it that allocate nothing."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import cgutils

from sapalm_lib.utils.arrays import Array, address_of
from sapalm_lib.utils.emitter import Emitter, Operand, Value, instructions
from sapalm_lib.utils.jit import inlined, inlined_reduction, reduction, subroutine

Allocator = Callable[[int, np.dtype], Array]


def scratch(rows: int, columns: int, dtype: np.dtype, allocate: Allocator = np.empty) -> Array:
    """Memory for a matrix, each row starting on a cache line. Kernels use its leading columns."""
    line = 64 // dtype.itemsize
    stride = (-(-columns // line) | 1) * line  # an odd count of lines spreads over cache sets
    return aligned((rows, stride), dtype, allocate)


def aligned(shape: tuple[int, ...], dtype: np.dtype, allocate: Allocator = np.zeros) -> Array:
    """An array that starts on a cache line, and shares its last one with no other."""
    size = math.prod(shape)
    buffer = allocate(size + 128 // dtype.itemsize, dtype)
    start = -address_of(buffer) % 64 // dtype.itemsize
    return buffer[start : start + size].reshape(shape)


@instructions()
def copy_to(e: Emitter, address: Value, source: Operand) -> None:
    """Copy a vector to memory that Python holds."""
    out = e.builder.inttoptr(address, cgutils.voidptr_t)
    cgutils.raw_memcpy(e.builder, out, source.at(0), source.length, e.itemsize)


@instructions()
def put(e: Emitter, memory: Operand, numbers: Value) -> None:
    """Keep a tuple of numbers in a vector with room for it, from one call to another."""
    e.builder.store(numbers, e.builder.bitcast(memory.at(0), numbers.type.as_pointer()))


def getter(example: tuple[object, ...]) -> Callable[[Array], Any]:
    """Make get(memory), which returns a tuple like this one that was ``put`` there."""
    kind = numba.typeof(example)

    def get(e: Emitter, memory: Operand) -> Value:
        pointer = e.context.get_value_type(kind).as_pointer()
        return e.builder.load(e.builder.bitcast(memory.at(0), pointer))

    return instructions(kind)(get)


@inlined
def copy(out: Array, source: Array) -> None:
    """out[:] = source, for vectors."""
    for i in range(len(source)):
        out[i] = source[i]


@subroutine
def add(out: Array, source: Array) -> None:
    """out += source[:len(out)], for vectors."""
    for i in range(len(out)):
        out[i] += source[i]


@subroutine
def copy_columns(out: Array, at: int, source: Array, start: int, width: int) -> None:
    """out[:, at:at + width] = source[:, start:start + width]"""
    for k in range(len(source)):
        copy(out[k, at : at + width], source[k, start : start + width])


@subroutine
def clear(out: Array, width: int) -> None:
    """out[:, :width] = 0"""
    for k in range(len(out)):
        row = out[k]
        for i in range(width):
            row[i] = 0


@reduction
def dot(u: Array, v: Array) -> float:
    """u @ v[:len(u)], summed in float64."""
    total = 0.0
    for i in range(len(u)):
        total += np.float64(u[i]) * v[i]
    return total


@inlined_reduction
def squared_distance(u: Array, v: Array) -> float:
    """|u - v[:len(u)]|^2"""
    total = 0.0
    for i in range(len(u)):
        total += (u[i] - v[i]) ** 2
    return total


@subroutine
def first_at_least(ordered: Array, low: int, high: int, wanted: int) -> int:
    """Its place in ordered[low:high], by bisection."""
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low
