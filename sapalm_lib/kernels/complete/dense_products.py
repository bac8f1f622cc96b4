"""What is done with a dense matrix: products, the loss and its moments."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.snapshot import (
    Centre,
    Snapshot,
    begin_read,
    end_read,
    settled_version,
    summarize,
    take_window,
)
from sapalm_lib.kernels.scheduling.atomics import load
from sapalm_lib.kernels.scheduling.state import ABORT
from sapalm_lib.kernels.vector.buffers import clear
from sapalm_lib.kernels.vector.calls import call
from sapalm_lib.kernels.vector.products import Products
from sapalm_lib.losses.for_numbers import squared
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import ZERO, kernel, reduction, subroutine


class DenseCells(NamedTuple):
    """The matrix as one factor sees it."""

    stored: Array
    by_rows: bool  # whether the factor's columns match the rows of the stored matrix
    centre: Centre


@kernel
def read(
    P: Array,
    cells: DenseCells,
    start: int,
    stop: int,
    snapshot: Snapshot,
    other: Array,
    runs: Array,
    counters: Array,
) -> None:
    """Form G and add to P, over the runs of the other factor, one window after another."""
    if len(snapshot.gathered):  # for the exceptions, after this read
        settled_version(snapshot, other, cells.centre, counters)
    else:
        summarize(snapshot, other, cells.centre, ZERO, len(snapshot.summaries.marks), counters)
    begin_read(snapshot)
    for r in range(len(runs)):
        low, end = runs[r, 0], runs[r, 1]
        while low < end and not load(counters, ABORT):
            high = take_window(snapshot, other, cells.centre, low, end, counters)
            F = snapshot.window[:, : high - low]
            _add_product(P[:, : stop - start], F, cells, start, low, snapshot.products)
            low = high
    end_read(snapshot, other, cells.centre, runs, counters)


@subroutine
def _add_product(
    out: Array, F: Array, cells: DenseCells, start: int, low: int, by: Products
) -> None:
    """out += F times the cells that begin at start along the factor and at low across it."""
    stop = start + out.shape[1]
    high = low + F.shape[1]
    if cells.by_rows:
        call(by.transposed, (out, F, cells.stored[start:stop, low:high]))
    else:
        call(by.plain, (out, F, cells.stored[low:high, start:stop]))


@kernel
def multiply(out: Array, F: Array, cells: DenseCells, start: int, stop: int, by: Products) -> None:
    """Add the product of F and the stored cells to these columns of out."""
    depth = cells.stored.shape[1] if cells.by_rows else len(cells.stored)
    _add_product(out[:, start:stop], F[:, :depth], cells, start, 0, by)


@kernel
def loss(A: Array, Xt: Array, Y: Array, buffer: Array, by: Products) -> float:
    """The loss of Xt @ Y against A, cell by cell: expanding the square would cancel digits."""
    total = 0.0
    height, width = buffer.shape
    for j in range(0, A.shape[1], width):
        columns = min(width, A.shape[1] - j)
        for i in range(0, len(A), height):
            clear(buffer, columns)
            call(by.plain, (buffer[:, :columns], Xt[i : i + height, :], Y[:, j : j + columns]))
            for r in range(min(height, len(A) - i)):
                total += _row_loss(buffer[r], A[i + r, j : j + columns])
    return total


@reduction
def _row_loss(prediction: Array, observed: Array) -> float:
    total = 0.0
    for j in range(len(observed)):
        total += squared(np.float64(prediction[j]), np.float64(observed[j]))
    return total


@kernel
def moments(A: Array, row_sums: Array, column_sums: Array) -> float:
    """Add up each row and each column, and return the sum of the squared cells."""
    squares = 0.0
    for i in range(len(A)):
        row_sums[i], square = _row_moments(A[i], column_sums)
        squares += square
    return squares


@reduction
def _row_moments(row: Array, column_sums: Array) -> tuple[float, float]:
    total = square = 0.0
    for j in range(len(row)):
        cell = np.float64(row[j])
        total += cell
        square += cell * cell
        column_sums[j] += cell
    return total, square
