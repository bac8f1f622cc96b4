"""A sparse matrix whose zeros are data, laid out for the kernels. It is never made dense."""

import functools
import math

import numpy as np

from sapalm_lib.inputs import sorting
from sapalm_lib.inputs.matrix import LocalMatrix, Moments, check_typical_size, moments_of, summed
from sapalm_lib.kernels.complete import sparse_products
from sapalm_lib.kernels.complete.snapshot import Centre
from sapalm_lib.kernels.complete.sparse_products import SparseCells, new_gathered
from sapalm_lib.kernels.observed.compression import Unsorted
from sapalm_lib.utils import parallel, wide
from sapalm_lib.utils.arrays import Array, Sparse, read_only
from sapalm_lib.utils.parallel import MOST_WORK

CELL_COST = 8  # a stored cell takes about as long as this many dense ones


class SparseMatrix(LocalMatrix):
    """Canonical CSR or CSC, used in place. A copy in the other order is made once it is needed."""

    read = staticmethod(sparse_products.read)
    shares_reads = True

    def __init__(self, A: Sparse) -> None:
        self._A = A
        self._given_axis = 0 if A.format == "csr" else 1
        self._given = _cells(A.indptr, A.indices, A.data)
        super().__init__(A.shape, A.dtype, self._moments())

    @property
    def cost(self) -> float:
        return float(CELL_COST * (self._A.nnz + sum(self.shape)))

    def check_size(self) -> None:
        check_typical_size(self._A.data, self.moments.squares / max(self._A.nnz, 1))

    def minus(self, shift: Array) -> LocalMatrix:
        if self.dtype == np.float32 and self._cancels(shift):
            return SparseMatrix(self._A.astype(np.float64)).minus(shift)
        return super().minus(shift)

    def cells(self, axis: int) -> SparseCells:
        return self._along(axis)._replace(centre=self._centre(axis))

    def edges(self, axis: int, rank: int, threads: int) -> Array:
        # Equal shares of the cells. An empty row counts for a little, which bounds the width.
        size = self.shape[axis]
        load = self._along(axis).indptr + np.arange(size + 1) * max(self._A.nnz / size / 4, 1)
        tiles = max(min(8 * threads, size / 8), size / 1024, rank * self.cost / MOST_WORK, 1)
        return parallel.equal_shares(load, math.ceil(tiles))

    def multiply_stored(self, out: Array, F: Array, axis: int, threads: int) -> None:
        rank, depth = F.shape
        cells = self.cells(axis)
        edges = self.edges(axis, rank, 1)
        everything = np.array([[0, depth]])
        gathered = new_gathered(rank, depth, self.dtype)

        def gather(piece: slice) -> None:
            gathered[piece, :rank] = F[:, piece].T
            gathered[piece, rank:] = 0

        def job(tile: int, _: int) -> None:
            sums = new_gathered(rank, 1, self.dtype)
            start, stop = edges[tile], edges[tile + 1]
            sparse_products.multiply(out, gathered, sums, cells, start, stop, everything)

        parallel.in_pieces(gather, depth, 50 * rank)
        parallel.over_ranges(job, len(edges) - 1, 1, threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        # Visiting the zeros would cost rows x columns, so the square is expanded.
        axis = self._given_axis
        own, other = (X, Y) if axis == 0 else (Y, X)
        with parallel.serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            cross = wide.inner(self.multiply(other, axis, threads), own).trace()
            total = self.norm**2 - 2 * cross + np.vdot(wide.inner(X, X), wide.inner(Y, Y))
        return 0.5 * max(float(total), 0.0)

    def _moments(self) -> Moments:
        given = self._given
        own_sums = np.zeros(len(given.indptr) - 1)
        others = self._A.shape[1 - self._given_axis]
        shares = sorting.share_count(self._A.nnz, others)
        edges = np.searchsorted(given.indptr, np.linspace(0, self._A.nnz, shares + 1))
        edges[-1] = len(own_sums)
        other_sums = np.zeros((shares, others))

        def job(share: int) -> float:
            start, stop = edges[share], edges[share + 1]
            return sparse_products.moments(given, start, stop, own_sums, other_sums[share])

        squares = sum(parallel.for_each(job, shares))
        sums = own_sums, summed(other_sums)
        return moments_of(squares, sums[self._given_axis], sums[1 - self._given_axis])

    @functools.cached_property
    def _other_order(self) -> SparseCells:
        indptr, indices, values, _ = self._given
        cells = Unsorted(indices, np.empty(0, np.int32), indptr, values, np.empty(0, self.dtype))
        other = sorting.compressed(cells, self.shape[1 - self._given_axis])
        return _cells(other.indptr, other.indices, other.values)

    def _along(self, axis: int) -> SparseCells:
        return self._given if axis == self._given_axis else self._other_order


def _cells(indptr: Array, indices: Array, values: Array) -> SparseCells:
    none = np.empty(0, values.dtype)
    return SparseCells(
        indptr=read_only(np.require(indptr, np.int64, ["C", "A"])),
        indices=read_only(np.require(indices[: indptr[-1]], np.int32, ["C", "A"])),
        values=read_only(np.require(values[: indptr[-1]], None, ["C", "A"])),
        centre=Centre(none, none),
    )
