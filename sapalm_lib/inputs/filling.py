"""Data as a matrix with every cell, and a list of the cells that are exceptions to it.

For any function of the cells, the weighted sum over the observed ones is
weight * (the sum over all cells) + the sum over the exceptions of (their weight - weight) * theirs.
"""

import math

import numpy as np

from sapalm_lib.inputs import triples
from sapalm_lib.inputs.moments import moments_of
from sapalm_lib.inputs.triples import MOST_WEIGHT, Triples
from sapalm_lib.inputs.weights import Weights
from sapalm_lib.results.labels import Labels
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse
from sapalm_lib.utils.lazy import cached_property

MOST_EXCEPTIONS = 0.45  # as a share of the cells
_PASS = 10  # multiply-adds take as long as NumPy's pass over a cell


class Filled:
    """A with each hole filled by its column's mean. A cell of weight 0 is a hole too.

    The filled copy is made only once its values are needed.
    """

    def __init__(self, given: Array | Sparse, weight: float, listed: Triples) -> None:
        self._given = given
        self.weight = weight  # of every cell but the exceptions
        self.listed = listed  # the exceptions as they were given, with their weights: 0 for a hole
        self.holes = int(np.count_nonzero(listed.weights == 0))

    @property
    def A(self) -> Array | Sparse:
        """With every cell."""
        return self._filling[0]

    @property
    def means(self) -> Array:
        """Of the columns' observed cells."""
        return self._filling[1]

    @cached_property
    def exceptions(self) -> Triples:
        """With their values in the filled A."""
        values = triples.at(self.A, self.listed.rows, self.listed.columns, None).values
        return self.listed._replace(values=values)

    @cached_property
    def _filling(self) -> tuple[Array | Sparse, Array]:
        A = _copy(self._given) if self.holes else self._given
        holes = self.listed.subset(self.listed.weights == 0)
        counts = A.shape[0] - np.bincount(holes.columns, minlength=A.shape[1])
        if not isinstance(A, np.ndarray):  # whose zeros stay as they are
            holes = holes.subset(holes.values != 0)
        _write(A, holes, 0.0)
        means = moments_of(A).column_sums / np.maximum(counts, 1)
        _write(A, holes, means[holes.columns])
        return A, means

    def observed_cells(self, axis: int, vectors: Array) -> Triples:
        """Every observed cell of these rows (axis 0) or columns, with its weight."""
        A = self.A if axis == 0 else self.A.T
        values = A[vectors] if isinstance(A, np.ndarray) else A[vectors].toarray()
        places = np.full(A.shape[0], -1)
        places[vectors] = np.arange(len(vectors))
        cells = self.exceptions
        own, other = (cells.rows, cells.columns) if axis == 0 else (cells.columns, cells.rows)
        is_here = places[own] >= 0
        weights = np.full(values.shape, self.weight, values.dtype)
        weights[places[own[is_here]], other[is_here]] = cells.weights[is_here]

        found = np.nonzero(weights)
        own, other = vectors[found[0]].astype(np.int32), found[1].astype(np.int32)
        rows, columns = (own, other) if axis == 0 else (other, own)
        return Triples(cells.shape, rows, columns, values[found], weights[found])


def _write(A: Array | Sparse, cells: Triples, values: Array | float) -> None:
    if len(cells.rows):
        A[cells.rows, cells.columns] = values


def filled_if_few(
    A: Array | Sparse, has_nan: bool, weights: Weights | None, labels: Labels | None
) -> Filled | None:
    """None if too many cells would be exceptions. A sparse A has zeros where it stores nothing."""
    shape = A.shape[0], A.shape[1]
    most = MOST_EXCEPTIONS * math.prod(shape)
    usual = 1.0 if weights is None else weights.usual()
    if not 0 < usual < MOST_WEIGHT:
        return None
    if not isinstance(A, np.ndarray) and 2 * A.nnz > math.prod(shape):
        A = A.toarray()

    nowhere = np.empty(0, np.int32)
    places = _places_of_nan(A, most) if has_nan else (nowhere, nowhere)
    if places is None:
        return None
    exceptions = triples.at(A, places[0], places[1], labels)
    exceptions = exceptions._replace(weights=np.zeros_like(exceptions.values))
    if weights is not None:
        others = weights.other_than(usual, shape, most)
        if others is None:
            return None
        rows, columns, own_weights = others
        cells = triples.at(A, rows, columns, labels)._replace(weights=own_weights).without_nan()
        cells.check_weights(cells.weights)
        cells = cells._replace(weights=cells.weights.astype(A.dtype, copy=False))
        exceptions = triples.joined(exceptions, cells)
    if len(exceptions.values) > most:
        return None
    return Filled(A, usual, exceptions)


def with_nan_unstored(A: Sparse) -> Array | None:
    """The array of a sparse matrix whose unstored cells are missing, if those are few."""
    if A.nnz < (1 - MOST_EXCEPTIONS) * math.prod(A.shape):
        return None
    stored = A.tocoo(copy=False)
    array = np.full(A.shape, np.nan, A.dtype)
    array[stored.row, stored.col] = stored.data
    has_repeats = np.count_nonzero(array == array) != np.count_nonzero(stored.data == stored.data)
    return None if has_repeats else array


def _places_of_nan(A: Array | Sparse, most: float) -> tuple[Array, Array] | None:
    """Their rows and their columns, unless they are more."""
    if not isinstance(A, np.ndarray):
        found = np.flatnonzero(np.isnan(A.data))
        major = np.searchsorted(A.indptr, found, "right") - 1
        return (major, A.indices[found]) if A.format == "csr" else (A.indices[found], major)
    flat = A.ravel(order="K")
    is_nan = np.empty(len(flat), bool)

    def job(piece: slice) -> int:
        return int(np.count_nonzero(np.isnan(flat[piece], out=is_nan[piece])))

    if sum(parallel.in_pieces(job, len(flat), _PASS)) > most:
        return None
    rows, columns = np.unravel_index(
        np.flatnonzero(is_nan), A.shape, "F" if np.isfortran(A) else "C"
    )
    return rows, columns


def _copy(A: Array | Sparse) -> Array | Sparse:
    if not isinstance(A, np.ndarray):
        return type(A)((A.data.copy(), A.indices, A.indptr), A.shape)
    copied = np.empty_like(A)
    source, target = A.ravel(order="K"), copied.ravel(order="K")
    parallel.in_pieces(lambda piece: np.copyto(target[piece], source[piece]), A.size, _PASS)
    return copied
