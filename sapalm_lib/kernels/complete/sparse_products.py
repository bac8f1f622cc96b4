"""Products with a sparse matrix whose zeros are data.

Each stored cell picks one column of the other factor. So that factor is kept transposed,
with every column padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.snapshot import (
    Centre,
    Snapshot,
    add_window_gram,
    outdated,
    take_window,
)
from sapalm_lib.kernels.scheduling.atomics import load
from sapalm_lib.kernels.scheduling.state import ABORT
from sapalm_lib.kernels.vector.buffers import aligned
from sapalm_lib.kernels.vector.emitter import VECTOR_BYTES, padded
from sapalm_lib.kernels.vector.product_loops import GATHERED, add_gathered
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel, subroutine


class SparseCells(NamedTuple):
    """The matrix as one factor sees it: compressed, with a row for each of its columns."""

    indptr: Array
    indices: Array  # sorted within a row
    values: Array
    centre: Centre


def new_gathered(rank: int, depth: int, dtype: np.dtype) -> Array:
    """Zeros for a transposed factor, on cache lines, and a last row for sums."""
    return aligned((depth + 1, padded(rank, dtype.itemsize)), dtype)


@kernel
def read(
    P: Array,
    cells: SparseCells,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    version: int,
    runs: Array,
    counters: Array,
) -> None:
    """Form G and add to P, over the runs, from one snapshot of the other factor."""
    rank, depth = other.shape
    window, gathered = snapshot.window, snapshot.gathered
    width = window.shape[1]
    new_copy, new_gram = outdated(snapshot.state, version, runs, depth)
    if new_gram:
        for base in range(0, depth, width):
            if load(counters, ABORT):
                return
            end = min(base + width, depth)
            if new_copy or depth > width:
                take_window(snapshot, other, cells.centre, base, end)
                for i in range(end - base):
                    column = gathered[base + i]
                    for k in range(rank):
                        column[k] = window[k, i]
            add_window_gram(snapshot, runs, base, end)
    _add_product(P, 0, gathered, gathered[depth:], cells, start, stop, runs)


@kernel
def multiply(
    out: Array, gathered: Array, sums: Array, cells: SparseCells, start: int, stop: int, runs: Array
) -> None:
    """Add the product of a gathered factor and the stored cells to these columns of out."""
    _add_product(out, start, gathered, sums, cells, start, stop, runs)


@kernel
def moments(cells: SparseCells, own_sums: Array, other_sums: Array) -> float:
    """Add up the cells along each side, and return the sum of their squares."""
    squares = 0.0
    for i in range(len(own_sums)):
        total = 0.0
        for cell in range(cells.indptr[i], cells.indptr[i + 1]):
            value = np.float64(cells.values[cell])
            other_sums[cells.indices[cell]] += value
            total += value
            squares += value * value
        own_sums[i] = total
    return squares


@subroutine
def _add_product(
    out: Array,
    at: int,
    gathered: Array,
    sums: Array,
    cells: SparseCells,
    start: int,
    stop: int,
    runs: Array,
) -> None:
    indices = cells.indices
    width = gathered.shape[1]
    is_whole = runs[0, 1] - runs[0, 0] == len(gathered) - 1
    strip = GATHERED * VECTOR_BYTES // gathered.itemsize
    for i in range(start, stop):
        for k in range(width):
            sums[0, k] = 0
        for r in range(len(runs)):
            low, high = cells.indptr[i], cells.indptr[i + 1]
            if not is_whole:
                low = _first_at_least(indices, low, high, runs[r, 0])
                high = _first_at_least(indices, low, high, runs[r, 1])
            for k in range(0, width, strip):
                piece = gathered[:, k : k + strip]
                add_gathered(sums[:, k : k + strip], piece, indices, cells.values, low, high)
        for k in range(len(out)):
            out[k, at + i - start] += sums[0, k]


@subroutine
def _first_at_least(indices: Array, low: int, high: int, wanted: int) -> int:
    while low < high:
        middle = (low + high) // 2
        if indices[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low
