"""What is done with a dense matrix: products, the loss and its moments."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.snapshot import (
    Centre,
    Reader,
    add_window_gram,
    outdated,
    take_window,
)
from sapalm_lib.kernels.scheduling.atomics import call, load
from sapalm_lib.kernels.scheduling.state import ABORT
from sapalm_lib.kernels.vector.products import Products, clear
from sapalm_lib.losses import _squared
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, reduction, subroutine


class Cells(NamedTuple):
    """The matrix as one factor sees it."""

    stored: Array
    by_rows: bool  # whether the factor's columns match the rows of the stored matrix
    centre: Centre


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
    """Form G and add to P, over the runs, from one snapshot of the other factor.

    A huge factor passes through the snapshot piece by piece.
    """
    depth, window = other.shape[1], reader.snapshot.shape[1]
    renew, new_gram = outdated(reader, version, runs, depth)
    for base in range(0, depth, window):
        if load(counters, ABORT):
            return
        end = min(base + window, depth)
        if renew or depth > window:
            take_window(reader, other, cells.centre, base, end)
        if new_gram or depth > window:
            add_window_gram(reader, runs, base, end)
        for r in range(len(runs)):
            low, high = max(runs[r, 0], base), min(runs[r, 1], end)
            if low < high:
                F = reader.snapshot[:, low - base : high - base]
                _add_product(P[:, : stop - start], F, cells, start, low, reader.products)


@subroutine
def _add_product(out: Array, F: Array, cells: Cells, start: int, low: int, by: Products) -> None:
    """out += F times the cells that begin at start along the factor and at low across it."""
    stop, high = start + out.shape[1], low + F.shape[1]
    if cells.by_rows:
        call(by.transposed, (out, F, cells.stored[start:stop, low:high]))
    else:
        call(by.plain, (out, F, cells.stored[low:high, start:stop]))


@kernel
def multiply(out: Array, F: Array, cells: Cells, start: int, stop: int, by: Products) -> None:
    """Add the product of F and the stored cells to these columns of out."""
    depth = cells.stored.shape[1] if cells.by_rows else len(cells.stored)
    _add_product(out[:, start:stop], F[:, :depth], cells, start, 0, by)


@kernel
def loss(A: Array, Xt: Array, Y: Array, room: Array, by: Products) -> float:
    """The loss of Xt @ Y against A, cell by cell: expanding the square would cancel digits."""
    total = 0.0
    height, width = room.shape
    for j in range(0, A.shape[1], width):
        columns = min(width, A.shape[1] - j)
        for i in range(0, len(A), height):
            clear(room, columns)
            call(by.plain, (room[:, :columns], Xt[i : i + height, :], Y[:, j : j + columns]))
            for r in range(min(height, len(A) - i)):
                total += _row_loss(room[r], A[i + r, j : j + columns])
    return total


@reduction
def _row_loss(prediction: Array, observed: Array) -> float:
    total = 0.0
    for j in range(len(observed)):
        total += _squared(np.float64(prediction[j]), np.float64(observed[j]))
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
