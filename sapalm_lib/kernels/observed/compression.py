"""Sorting a list of cells by row or by column."""

from typing import NamedTuple

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel


class Compressed(NamedTuple):
    """The observed cells in compressed form, with a row for each vector of one factor."""

    indptr: Array
    indices: Array
    values: Array
    weights: Array  # empty if all are 1


class Unsorted(NamedTuple):
    """Cell t belongs to vector own[t]."""

    own: Array
    other: Array  # its index along the other side; or empty, and then
    indptr: Array  # the cells are in that order, and each index begins here
    values: Array
    weights: Array


@kernel
def count(own: Array, counts: Array) -> None:
    """Add one for each cell."""
    for i in own:
        counts[i] += 1


@kernel
def find_places(counts: Array, indptr: Array) -> None:
    """Turn each share's counts into the places of its first cells, and fill indptr."""
    place = 0
    for i in range(counts.shape[1]):
        for share in range(len(counts)):
            cells = counts[share, i]
            counts[share, i] = place
            place += cells
        indptr[i + 1] = place


@kernel
def scatter(out: Compressed, cells: Unsorted, start: int, stop: int, places: Array) -> None:
    """Move these cells to the next free places of their vectors."""
    other = 0
    for cell in range(start, stop):
        if len(cells.other):
            other = cells.other[cell]
        else:
            while cells.indptr[other + 1] <= cell:
                other += 1
        place = places[cells.own[cell]]
        places[cells.own[cell]] = place + 1
        out.indices[place] = other
        out.values[place] = cells.values[cell]
        if len(cells.weights):
            out.weights[place] = cells.weights[cell]


@kernel
def find_duplicate(indptr: Array, indices: Array, seen: Array) -> tuple[int, int]:
    """A cell that is given twice, or (-1, -1). seen is -1 for each possible index."""
    for i in range(len(indptr) - 1):
        for j in indices[indptr[i] : indptr[i + 1]]:
            if seen[j] == i:
                return i, int(j)
            seen[j] = i
    return -1, -1
