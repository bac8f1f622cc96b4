"""A dense matrix, laid out for the kernels."""

import math

import numpy as np

from sapalm_lib.inputs import sorting
from sapalm_lib.inputs.matrix import LocalMatrix, Moments, check_typical_size, moments_of, summed
from sapalm_lib.kernels.complete import dense_products
from sapalm_lib.kernels.complete.dense_products import DenseCells
from sapalm_lib.kernels.vector.buffers import scratch
from sapalm_lib.kernels.vector.products import products_for
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, read_only
from sapalm_lib.utils.parallel import MOST_WORK

_FAST_TILE = 128  # columns; below this, reading the other factor is a large part of a tile's cost


class DenseMatrix(LocalMatrix):
    """Contiguous floats, in either order, are not copied."""

    read = staticmethod(dense_products.read)
    window_bytes = 2048

    def __init__(self, A: Array) -> None:
        self._transposed = np.isfortran(A)
        self._stored = read_only(np.require(A.T if self._transposed else A, None, ["C", "A"]))
        super().__init__((len(A), A.shape[1]), A.dtype, self._moments())

    @property
    def cost(self) -> float:
        return float(self._stored.size)

    def check_size(self) -> None:
        check_typical_size(self._stored, self.moments.squares / self._stored.size)

    def minus(self, shift: Array) -> LocalMatrix:
        if not self._cancels(shift):
            return super().minus(shift)
        A = self._stored.T if self._transposed else self._stored
        copied = DenseMatrix(A - shift.astype(self.dtype))
        copied.means = self.means
        return copied

    def cells(self, axis: int) -> DenseCells:
        by_rows = (axis == 0) != self._transposed
        return DenseCells(read_only(self._stored), by_rows, self._centre(axis))

    def edges(self, axis: int, rank: int, threads: int) -> Array:
        size = self.shape[axis]
        widest = self._widest_tile(axis, rank)
        if threads == 1:
            return np.array([*range(0, size, widest), size], np.int64)
        # Every worker gets as many equal tiles as the others, so that none of them stands idle.
        each = max(min(round(size / threads / _FAST_TILE), 8), 1)
        each = max(each, math.ceil(size / threads / widest))
        lines = np.linspace(0, math.ceil(size / 8), each * threads + 1).round()
        return np.unique(np.minimum(8 * lines, size)).astype(np.int64)

    def short_axis(self, rank: int, threads: int) -> int | None:
        short, long = sorted(self.shape)
        is_narrow = short < _FAST_TILE * max(threads / 2, 2)
        # One worker then sweeps the whole short factor, which must take little beside the product.
        is_slight = long >= max(short * (rank + 25), 2**13)
        return self.shape.index(short) if is_narrow and is_slight else None

    def _moments(self) -> Moments:
        stored = self._stored
        height, width = stored.shape
        shares = sorting.share_count(stored.size, width)
        own_sums = np.zeros(height)
        other_sums = np.zeros((shares, width))

        def job(share: int) -> float:
            rows = slice(height * share // shares, height * (share + 1) // shares)
            return dense_products.moments(stored[rows], own_sums[rows], other_sums[share])

        squares = sum(parallel.for_each(job, shares))
        sums = own_sums, summed(other_sums)
        return moments_of(squares, *(sums[::-1] if self._transposed else sums))

    def _widest_tile(self, axis: int, rank: int) -> int:
        """It stays in the cache, and leaves time to look out for Ctrl-C."""
        most = min(4096 // self.dtype.itemsize, MOST_WORK / (self.shape[1 - axis] * rank))
        wanted = min(max(self.shape[axis] / 8, 32), most)
        unit = 32 if wanted > 12 else 8
        return math.ceil(wanted / unit) * unit

    def multiply_stored(self, out: Array, F: Array, axis: int, threads: int) -> None:
        padded = scratch(len(F), F.shape[1], self.dtype)
        padded[:, : F.shape[1]] = F
        cells = self.cells(axis)
        products = products_for(self.dtype)

        def job(start: int, stop: int) -> None:
            dense_products.multiply(out, padded, cells, start, stop, products)

        parallel.over_ranges(job, self.shape[axis], self._widest_tile(axis, len(F)), threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        if self.shift is not None:  # one more component predicts it
            centre = self._centre(0)
            X = np.vstack([X, centre.own])
            Y = np.vstack([Y, centre.other])
        if self._transposed:
            X, Y = Y, X
        Xt = np.array(X.T, self.dtype, order="C")
        Y = np.array(Y, self.dtype, order="C")
        stored = read_only(self._stored)
        products = products_for(self.dtype)

        def job(start: int, stop: int) -> float:
            buffer = scratch(12, min(Y.shape[1], 2000), self.dtype)
            return dense_products.loss(stored[start:stop], Xt[start:stop], Y, buffer, products)

        rows = max(12, int(min(2**19 / Y.shape[1], MOST_WORK / Y.size)))
        return sum(parallel.over_ranges(job, len(Xt), rows, threads))
