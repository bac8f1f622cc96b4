"""Products with a sparse matrix whose zeros are data.

Each stored cell picks one column of the other factor. So that factor is kept transposed,
with every column padded to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.minibatch import is_whole
from sapalm_lib.kernels.complete.snapshot import (
    Centre,
    Snapshot,
    begin_read,
    end_read,
    first_at_least,
    gather,
    settled_version,
    take_window,
)
from sapalm_lib.kernels.complete.summaries import NO_VERSION, total_version
from sapalm_lib.kernels.scheduling.atomics import load
from sapalm_lib.kernels.scheduling.state import ABORT
from sapalm_lib.kernels.vector.buffers import add, aligned, clear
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
    """Memory for a transposed factor. Whoever fills a row must also clear its padding."""
    return aligned((depth, padded(rank, dtype.itemsize)), dtype, np.empty)


@kernel
def read(
    P: Array,
    cells: SparseCells,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    runs: Array,
    counters: Array,
) -> None:
    """Form G and add to P, over the runs of the other factor.

    If nobody writes that factor meanwhile, the copy that all workers share serves. Otherwise
    this worker makes its own.
    """
    shared = snapshot.summaries
    depth = other.shape[1]
    sums = snapshot.sums
    version = settled_version(snapshot, other, cells.centre, counters)
    if version != NO_VERSION and is_whole(runs, depth):
        if snapshot.version[0] != version:
            begin_read(snapshot)
            for tile in range(len(shared.parts)):
                add(snapshot.total, shared.parts[tile])
            end_read(snapshot, other, cells.centre, runs, counters)
            snapshot.version[0] = version
        _add_product(P, 0, shared.gathered, sums, cells, start, stop, runs)
        if total_version(shared.marks, counters) == version:
            return
        clear(P, stop - start)

    begin_read(snapshot)
    for r in range(len(runs)):
        low, end = runs[r, 0], runs[r, 1]
        while low < end:
            if load(counters, ABORT):
                return
            high = take_window(snapshot, other, cells.centre, low, end, counters)
            gather(snapshot.gathered, snapshot, low, high)
            low = high
    end_read(snapshot, other, cells.centre, runs, counters)
    _add_product(P, 0, snapshot.gathered, sums, cells, start, stop, runs)


@kernel
def multiply(
    out: Array, gathered: Array, sums: Array, cells: SparseCells, start: int, stop: int, runs: Array
) -> None:
    """Add the product of a gathered factor and the stored cells to these columns of out."""
    _add_product(out, start, gathered, sums, cells, start, stop, runs)


@kernel
def moments(cells: SparseCells, start: int, stop: int, own_sums: Array, other_sums: Array) -> float:
    """Add up these rows' cells along each side, and return the sum of their squares."""
    squares = 0.0
    for i in range(start, stop):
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
    is_batch = not is_whole(runs, len(gathered))
    strip = GATHERED * VECTOR_BYTES // gathered.itemsize
    for i in range(start, stop):
        for k in range(width):
            sums[0, k] = 0
        for r in range(len(runs)):
            low, high = cells.indptr[i], cells.indptr[i + 1]
            if is_batch:
                low = first_at_least(indices, low, high, runs[r, 0])
                high = first_at_least(indices, low, high, runs[r, 1])
            for k in range(0, width, strip):
                piece = gathered[:, k : k + strip]
                add_gathered(sums[:, k : k + strip], piece, indices, cells.values, low, high)
        for k in range(len(out)):
            out[k, at + i - start] += sums[0, k]
