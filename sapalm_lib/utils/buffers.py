"""Memory that starts on a cache line, and loops over it that allocate nothing."""

import ctypes
import math
from collections.abc import Callable

import numpy as np

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import inlined, reduction, subroutine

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
    start = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) % 64 // dtype.itemsize
    return np.asarray(buffer[start : start + size]).reshape(shape)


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
