"""Sorting cells by row or by column, on a fit's threads."""

import numpy as np

from sapalm_lib.inputs.triples import Triples
from sapalm_lib.kernels.observed import compression
from sapalm_lib.kernels.observed.compression import Compressed, Unsorted
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import read_only

_FEWEST_CELLS = 200_000  # in a share
_MOST_SHARES = 64


def share_count(cells: int, vectors: int) -> int:
    """For a pass over the cells in which each share has its own sum for every vector."""
    return min(max(cells // max(16 * vectors, _FEWEST_CELLS), 1), _MOST_SHARES)


def by_axis(triples: Triples, axis: int) -> Compressed:
    """With a row for each row of the matrix (axis 0), or for each column."""
    own = triples.rows if axis == 0 else triples.columns
    other = triples.columns if axis == 0 else triples.rows
    cells = Unsorted(own, other, np.empty(0, np.int64), triples.values, triples.weights)
    return compressed(cells, triples.shape[axis])


def compressed(cells: Unsorted, vectors: int) -> Compressed:
    """By a counting sort, which keeps the order of each vector's cells."""
    cells = Unsorted(*map(read_only, cells))
    total = len(cells.own)
    shares = share_count(total, vectors)
    edges = [total * share // shares for share in range(shares + 1)]
    places = np.zeros((shares, vectors), np.int64)
    out = Compressed(
        indptr=np.zeros(vectors + 1, np.int64),
        indices=np.empty(total, np.int32),
        values=np.empty(total, cells.values.dtype),
        weights=np.empty(len(cells.weights), cells.weights.dtype),
    )

    def count(share: int) -> None:
        compression.count(cells.own[edges[share] : edges[share + 1]], places[share])

    def scatter(share: int) -> None:
        compression.scatter(out, cells, edges[share], edges[share + 1], places[share])

    parallel.for_each(count, shares)
    compression.find_places(places, out.indptr)
    parallel.for_each(scatter, shares)
    return out
