"""A sparse matrix whose zeros are data, laid out for the kernels. It is never made dense."""

import functools
import math

import numpy as np

from sapalm_lib.inputs.matrix import LocalMatrix, check_typical_size, moments_of
from sapalm_lib.kernels.complete import sparse_products
from sapalm_lib.kernels.complete.snapshot import Centre, Snapshot, new_snapshot
from sapalm_lib.kernels.complete.sparse_products import SparseCells, new_gathered
from sapalm_lib.kernels.complete.summaries import new_summaries
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse, read_only
from sapalm_lib.utils.parallel import MOST_WORK

CELL_COST = 8  # a stored cell takes about as long as this many dense ones


class SparseMatrix(LocalMatrix):
    """Canonical CSR or CSC, used in place. A copy in the other order is made once it is needed."""

    read = staticmethod(sparse_products.read)

    def __init__(self, A: Sparse) -> None:
        self._A = A
        row_sums, column_sums = np.zeros(A.shape[0]), np.zeros(A.shape[1])
        if A.format == "csr":
            squares = sparse_products.moments(_cells(A), row_sums, column_sums)
        else:
            squares = sparse_products.moments(_cells(A), column_sums, row_sums)
        super().__init__(A.shape, A.dtype, moments_of(squares, row_sums, column_sums))

    @property
    def cost(self) -> float:
        return float(CELL_COST * (self._A.nnz + sum(self.shape)))

    def check_size(self) -> None:
        check_typical_size(self._A.data, self.moments.squares / max(self._A.nnz, 1))

    def centred(self) -> LocalMatrix:
        if self.dtype == np.float32 and self._centring_cancels():
            return SparseMatrix(self._A.astype(np.float64)).centred()
        return super().centred()

    def cells(self, axis: int) -> SparseCells:
        return _cells(self._along(axis))._replace(centre=self._centre(axis))

    def new_snapshots(self, rank: int, edges: Array, count: int) -> list[Snapshot]:
        # A worker's own copy takes no memory until it is used, which is seldom.
        shared, *own = (new_gathered(rank, int(edges[-1]), self.dtype) for _ in range(count + 1))
        summaries = new_summaries(rank, edges, shared)
        return [new_snapshot(summaries, rank, 0, gathered) for gathered in own]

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
        gathered[:depth, :rank] = F.T

        def job(tile: int, _: int) -> None:
            sums = new_gathered(rank, 0, self.dtype)
            start, stop = edges[tile], edges[tile + 1]
            sparse_products.multiply(out, gathered, sums, cells, start, stop, everything)

        parallel.over_ranges(job, len(edges) - 1, 1, threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        # Visiting the zeros would cost rows x columns, so the square is expanded.
        X = np.array(X, np.float64, order="C")
        Y = np.array(Y, np.float64, order="C")
        with parallel.serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            if self._A.format == "csr":
                cross = np.einsum("ij,ij", self.multiply(Y, 0, threads), X)
            else:
                cross = np.einsum("ij,ij", self.multiply(X, 1, threads), Y)
            total = self.norm**2 - 2 * cross + np.vdot(X @ X.T, Y @ Y.T)
        return 0.5 * max(float(total), 0.0)

    @functools.cached_property
    def _other_order(self) -> Sparse:
        return self._A.tocsc() if self._A.format == "csr" else self._A.tocsr()

    def _along(self, axis: int) -> Sparse:
        wanted = "csr" if axis == 0 else "csc"
        return self._A if self._A.format == wanted else self._other_order


def _cells(A: Sparse) -> SparseCells:
    none = np.empty(0, A.dtype)
    return SparseCells(
        indptr=read_only(np.require(A.indptr, np.int64, ["C", "A"])),
        indices=read_only(np.require(A.indices, np.int32, ["C", "A"])),
        values=read_only(np.require(A.data, None, ["C", "A"])),
        centre=Centre(none, none),
    )
