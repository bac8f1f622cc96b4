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


@kernel
def compress(out: Compressed, own: Array, other: Array, values: Array, weights: Array) -> None:
    """Fill out from triples, by a counting sort. Its indptr is zeros, with a spare one last."""
    ends = out.indptr
    for i in own:
        ends[i + 2] += 1
    for i in range(2, len(ends)):
        ends[i] += ends[i - 1]
    for cell in range(len(own)):
        place = ends[own[cell] + 1]
        ends[own[cell] + 1] = place + 1
        out.indices[place] = other[cell]
        out.values[place] = values[cell]
        if len(weights):
            out.weights[place] = weights[cell]


@kernel
def find_duplicate(indptr: Array, indices: Array, seen: Array) -> tuple[int, int]:
    """A cell that is given twice, or (-1, -1). seen is -1 for each possible index."""
    for i in range(len(indptr) - 1):
        for j in indices[indptr[i] : indptr[i + 1]]:
            if seen[j] == i:
                return i, int(j)
            seen[j] = i
    return -1, -1
