"""A sparse matrix whose zeros are data: its tiles, its products and its loss. It stays sparse.

In a product each stored cell picks one column of a factor. So that factor is gathered: transposed,
with every column padded to whole SIMD vectors.
"""

import math

import numpy as np

from sapalm_lib.inputs import compressed
from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.inputs.moments import Moments, moments_of
from sapalm_lib.tuned.factors.dense_matrix import DenseMatrix
from sapalm_lib.tuned.factors.matrix import Matrix, check_typical_size
from sapalm_lib.tuned.factors.minibatch import is_whole
from sapalm_lib.tuned.simd.product_loops import GATHERED, add_gathered
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse
from sapalm_lib.utils.buffers import aligned, first_at_least
from sapalm_lib.utils.emitter import VECTOR_BYTES, padded
from sapalm_lib.utils.jit import kernel, subroutine
from sapalm_lib.utils.lazy import cached_property
from sapalm_lib.utils.parallel import MOST_WORK

CELL_COST = 8  # a stored cell takes about as long as this many dense ones


class SparseMatrix(Matrix):
    """Canonical CSR or CSC, used in place. A copy in the other order is made once it is needed."""

    def __init__(
        self, A: Sparse, moments: Moments | None = None, dense: Array | None = None
    ) -> None:
        """dense has the same cells, if they are at hand in that form."""
        self._A = A
        self._dense = dense
        self._given_axis = 0 if A.format == "csr" else 1
        self._given = compressed.as_stored(A)
        super().__init__(A.shape, A.dtype, moments or moments_of(A))

    @property
    def cost(self) -> float:
        return float(CELL_COST * (self._A.nnz + sum(self.shape)))

    @property
    def values(self) -> Array:
        """Those of the stored cells."""
        return self._given.values

    def check_size(self) -> None:
        """Refuse cells whose products would leave the range of their floats."""
        check_typical_size(self._A.data, self.moments.squares / max(self._A.nnz, 1))

    def minus(self, shift: Array) -> "SparseMatrix":
        if self.dtype == np.float32 and self._cancels(shift):
            return SparseMatrix(self._A.astype(np.float64)).minus(shift)
        return super().minus(shift)

    def cells(self, axis: int) -> Compressed:
        """For the factor along the rows (axis 0), or along the columns. Indices rise in a row."""
        return self._given if axis == self._given_axis else self._other_order

    def edges(self, axis: int, rank: int, threads: int) -> Array:
        """Of tiles with equal shares of the cells. An empty row counts for a little too."""
        size = self.shape[axis]
        load = self.cells(axis).indptr + np.arange(size + 1) * max(self._A.nnz / size / 4, 1)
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
            _multiply(out, gathered, sums, cells, start, stop, everything)

        parallel.in_pieces(gather, depth, 50 * rank)
        parallel.over_ranges(job, len(edges) - 1, 1, threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        loss = self.expanded_loss(X, Y, self._given_axis, threads)  # which visits no zeros
        has_cancelled = loss < 100 * math.sqrt(np.finfo(self.dtype).eps) * self.moments.squares
        if has_cancelled and self._dense is not None:
            dense = DenseMatrix(self._dense, self.moments)
            return (dense if self.shift is None else dense.minus(self.shift)).loss(X, Y, threads)
        return loss

    @cached_property
    def _other_order(self) -> Compressed:
        other = compressed.transposed(self._given, self.shape[1 - self._given_axis])
        return compressed.read_only_cells(other)


def new_gathered(rank: int, depth: int, dtype: np.dtype) -> Array:
    """Memory for a transposed factor. Whoever fills a row must also clear its padding."""
    return aligned((depth, padded(rank, dtype.itemsize)), dtype, np.empty)


@kernel
def _multiply(
    out: Array, gathered: Array, sums: Array, cells: Compressed, start: int, stop: int, runs: Array
) -> None:
    """Add the product of a gathered factor and the stored cells to these columns of out."""
    add_sparse_product(out, start, gathered, sums, cells, start, stop, runs)


@subroutine
def add_sparse_product(
    out: Array,
    at: int,
    gathered: Array,
    sums: Array,
    cells: Compressed,
    start: int,
    stop: int,
    runs: Array,
) -> None:
    """From column at of out on: the product for these rows, with the cells in these runs."""
    indices = cells.indices
    width = gathered.shape[1]
    is_batch = not is_whole(runs, len(gathered))
    strip = GATHERED * VECTOR_BYTES // gathered.itemsize
    for i in range(start, stop):
        for k in range(width):
            sums[0, k] = 0
        for r in range(len(runs)):
            low, high = cells.indptr[i], cells.indptr[i + 1]
            if is_batch:
                low = first_at_least(indices, low, high, runs[r, 0])
                high = first_at_least(indices, low, high, runs[r, 1])
            for k in range(0, width, strip):
                piece = gathered[:, k : k + strip]
                add_gathered(sums[:, k : k + strip], piece, indices, cells.values, low, high)
        for k in range(len(out)):
            out[k, at + i - start] += sums[0, k]
