"""The sums and the squares of a matrix's cells, from one pass that also shows any NaN."""

import functools
from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs import compressed
from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse, read_only
from sapalm_lib.utils.jit import kernel, reduction


class Moments(NamedTuple):
    """Sums over the stored cells, which add up over blocks of rows."""

    squares: float  # NaN if any cell is
    squared_row_sums: float
    column_sums: Array


def moments_of(A: Array | Sparse) -> Moments:
    """For a contiguous array, or a CSR or CSC one."""
    by_rows = not np.isfortran(A) if isinstance(A, np.ndarray) else A.format == "csr"
    height, width = A.shape if by_rows else A.shape[::-1]
    shares = compressed.share_count(A.size, width)
    own_sums = np.zeros(height)
    shares_of_other_sums = np.zeros((shares, width))
    if isinstance(A, np.ndarray):
        add_up = functools.partial(_add_up_dense, read_only(A if by_rows else A.T))
        edges = height * np.arange(shares + 1) // shares
    else:
        add_up = functools.partial(_add_up_sparse, compressed.as_stored(A))
        edges = np.searchsorted(A.indptr, np.linspace(0, A.nnz, shares + 1))
        edges[-1] = height

    def job(share: int) -> float:
        return add_up(edges[share], edges[share + 1], own_sums, shares_of_other_sums[share])

    squares = sum(parallel.for_each(job, shares))
    with np.errstate(over="ignore", invalid="ignore"):  # infinite cells are refused later
        other_sums = shares_of_other_sums.sum(axis=0)
        row_sums, column_sums = (own_sums, other_sums) if by_rows else (other_sums, own_sums)
        return Moments(squares, np.square(row_sums).sum(), column_sums)


@kernel
def _add_up_dense(A: Array, start: int, stop: int, row_sums: Array, column_sums: Array) -> float:
    """Add up these rows' cells along each side, and return the sum of their squares."""
    squares = 0.0
    for i in range(start, stop):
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


@kernel
def _add_up_sparse(
    cells: Compressed, start: int, stop: int, own_sums: Array, other_sums: Array
) -> float:
    """The same."""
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
