"""Products with a sparse matrix whose zeros are data.

Each stored cell picks one column of the other factor. So that factor is kept transposed,
with every column padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.snapshot import (
    Centre,
    Reader,
    add_window_gram,
    outdated,
    take_window,
)
from sapalm_lib.kernels.scheduling.atomics import load
from sapalm_lib.kernels.scheduling.state import ABORT
from sapalm_lib.kernels.vector.product_loops import GATHERED, VECTOR_BYTES, add_gathered, padded
from sapalm_lib.kernels.vector.products import aligned
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, subroutine


class Cells(NamedTuple):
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
    cells: Cells,
    start: int,
    stop: int,
    reader: Reader,
    other: Array,
    version: int,
    runs: Array,
    counters: Array,
) -> None:
    """Form G and add to P, over the runs, from one snapshot of the other factor."""
    (rank, depth), window = other.shape, reader.snapshot.shape[1]
    snapshot, gathered = reader.snapshot, reader.gathered
    renew, new_gram = outdated(reader, version, runs, depth)
    for base in range(0, depth if new_gram else 0, window):
        if load(counters, ABORT):
            return
        end = min(base + window, depth)
        if renew or depth > window:
            take_window(reader, other, cells.centre, base, end)
            for i in range(end - base):
                column = gathered[base + i]
                for k in range(rank):
                    column[k] = snapshot[k, i]
        add_window_gram(reader, runs, base, end)
    _add_product(P, 0, gathered, gathered[depth:], cells, start, stop, runs)


@kernel
def multiply(
    out: Array, gathered: Array, sums: Array, cells: Cells, start: int, stop: int, runs: Array
) -> None:
    """Add the product of a gathered factor and the stored cells to these columns of out."""
    _add_product(out, start, gathered, sums, cells, start, stop, runs)


@kernel
def moments(cells: Cells, own_sums: Array, other_sums: Array) -> float:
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
    cells: Cells,
    start: int,
    stop: int,
    runs: Array,
) -> None:
    indices, width = cells.indices, gathered.shape[1]
    whole, strip = runs[0, 1] - runs[0, 0] == len(gathered) - 1, GATHERED * VECTOR_BYTES
    strip //= gathered.itemsize
    for i in range(start, stop):
        for k in range(width):
            sums[0, k] = 0
        for r in range(len(runs)):
            low, high = cells.indptr[i], cells.indptr[i + 1]
            if not whole:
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
        low, high = (middle + 1, high) if indices[middle] < wanted else (low, middle)
    return low
