"""Cells in compressed rows or columns, and their sorting into that form on a fit's threads."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs.triples import Triples
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array, Sparse, read_only
from sapalm_lib.utils.jit import kernel

_FEWEST_CELLS = 200_000  # in a share
_MOST_SHARES = 64


class Compressed(NamedTuple):
    """Row i has the cells from indptr[i] to indptr[i + 1]. It may be a column of the matrix."""

    indptr: Array
    indices: Array
    values: Array
    weights: Array  # empty if all are 1


def read_only_cells(cells: Compressed) -> Compressed:
    """Views, for kernels that are compiled for such."""
    return Compressed(*map(read_only, cells))


def as_stored(A: Sparse) -> Compressed:
    """The arrays of a CSR or CSC matrix, in the types that kernels take."""
    indptr = np.require(A.indptr, np.int64, ["C", "A"])
    indices = np.require(A.indices[: indptr[-1]], np.int32, ["C", "A"])
    values = np.require(A.data[: indptr[-1]], None, ["C", "A"])
    return read_only_cells(Compressed(indptr, indices, values, values[:0]))


def transposed(cells: Compressed, rows: int) -> Compressed:
    """The same cells along the other side, which has so many rows."""
    return _sorted(cells.indices, cells._replace(indices=cells.indices[:0]), rows)


def by_axis(triples: Triples, axis: int) -> Compressed:
    """With a row for each row of the matrix (axis 0), or for each column."""
    own = triples.rows if axis == 0 else triples.columns
    other = triples.columns if axis == 0 else triples.rows
    cells = Compressed(np.empty(0, np.int64), other, triples.values, triples.weights)
    return _sorted(own, cells, triples.shape[axis])


def share_count(cells: int, vectors: int) -> int:
    """For a pass over the cells in which each share has its own sum for every vector."""
    return min(max(cells // max(16 * vectors, _FEWEST_CELLS), 1), _MOST_SHARES)


def _sorted(own: Array, cells: Compressed, rows: int) -> Compressed:
    """Cell t goes to row own[t], by a counting sort, which keeps the order within a row.

    Its index is the one that it has, or else the row that it is in.
    """
    own, cells = read_only(own), read_only_cells(cells)
    total = len(own)
    shares = share_count(total, rows)
    edges = [total * share // shares for share in range(shares + 1)]
    size = 8 * (shares + 1) * rows + 4 * total + cells.values.nbytes + cells.weights.nbytes
    memory.require(size, f"Sorting {total:,} cells", "Use float32, or fewer cells.")
    places = np.zeros((shares, rows), np.int64)
    out = Compressed(
        indptr=np.zeros(rows + 1, np.int64),
        indices=np.empty(total, np.int32),
        values=np.empty(total, cells.values.dtype),
        weights=np.empty(len(cells.weights), cells.weights.dtype),
    )

    def count(share: int) -> None:
        _count(own[edges[share] : edges[share + 1]], places[share])

    def scatter(share: int) -> None:
        _scatter(out, own, cells, edges[share], edges[share + 1], places[share])

    parallel.for_each(count, shares)
    _find_places(places, out.indptr)
    parallel.for_each(scatter, shares)
    return out


@kernel
def _count(own: Array, counts: Array) -> None:
    for i in own:
        counts[i] += 1


@kernel
def _find_places(counts: Array, indptr: Array) -> None:
    """Turn each share's counts into the places of its first cells, and fill indptr."""
    place = 0
    for i in range(counts.shape[1]):
        for share in range(len(counts)):
            cells = counts[share, i]
            counts[share, i] = place
            place += cells
        indptr[i + 1] = place


@kernel
def _scatter(
    out: Compressed, own: Array, cells: Compressed, start: int, stop: int, places: Array
) -> None:
    """Move these cells to the next free places of their rows."""
    index = 0
    for cell in range(start, stop):
        if len(cells.indices):
            index = cells.indices[cell]
        else:
            while cells.indptr[index + 1] <= cell:
                index += 1
        place = places[own[cell]]
        places[own[cell]] = place + 1
        out.indices[place] = index
        out.values[place] = cells.values[cell]
        if len(cells.weights):
            out.weights[place] = cells.weights[cell]


def refuse_duplicates(by_rows: Compressed, first: Array) -> None:
    """first has, for each column of A, its first column of Y; and then their number."""
    seen = np.full(first[-1], -1, np.int32)
    row, column_of_y = _find_duplicate(by_rows.indptr, by_rows.indices, seen)
    if row >= 0:
        column = np.searchsorted(first, column_of_y, "right") - 1
        raise ValueError(
            f"A gives the cell in row {row}, column {column} more than once. Keep one "
            "value for each cell, or add them up with A.sum_duplicates()."
        )


@kernel
def _find_duplicate(indptr: Array, indices: Array, seen: Array) -> tuple[int, int]:
    """A cell that is given twice, or (-1, -1). seen is -1 for each possible index."""
    for i in range(len(indptr) - 1):
        for j in indices[indptr[i] : indptr[i + 1]]:
            if seen[j] == i:
                return i, int(j)
            seen[j] = i
    return -1, -1
