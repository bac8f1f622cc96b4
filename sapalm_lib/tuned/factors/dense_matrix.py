"""A dense matrix: its tiles, its products and its loss."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs.moments import Moments, moments_of
from sapalm_lib.losses.for_numbers import squared
from sapalm_lib.tuned.factors.matrix import Matrix, check_typical_size
from sapalm_lib.tuned.simd.products import Products, products_for
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array, read_only
from sapalm_lib.utils.buffers import aligned, clear, scratch
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import kernel, reduction, subroutine
from sapalm_lib.utils.lazy import cached_property
from sapalm_lib.utils.parallel import MOST_WORK

_FAST_TILE = 128  # columns; below this, reading the other factor is a large part of a tile's cost
_WIDE_TILE = 256  # and from this on, with two more for each component, it is a small part
_NARROWEST = 16  # below this it is nearly all of it, so more workers would not help
_LARGE = 2**19  # cells; a smaller matrix spends its time elsewhere than in its products
_LEAST_EXPANDED = 1e-3  # a loss of this share of the squares keeps 12 digits of an expansion
# Of a matrix whose products may be made in float32.
_LEAST_SPREAD = 0.02  # as a share of its norm
_WIDEST_RANGE = 1e3


class DenseCells(NamedTuple):
    """The matrix as one factor sees it."""

    stored: Array
    by_rows: bool  # whether the factor's columns match the rows of the stored matrix


class DenseMatrix(Matrix):
    """Contiguous floats, in either order, are not copied."""

    def __init__(self, A: Array, moments: Moments | None = None) -> None:
        self._transposed = np.isfortran(A)
        self._stored = read_only(np.require(A.T if self._transposed else A, None, ["C", "A"]))
        super().__init__((len(A), A.shape[1]), A.dtype, moments or moments_of(A))

    @property
    def cost(self) -> float:
        return float(self._stored.size)

    @cached_property
    def rounded(self) -> "DenseMatrix | None":
        """A copy in float32, whose products take half the time, if that is safe and pays."""
        stored = self._stored
        size = math.sqrt(self.moments.squares)  # with any shift left in
        is_held = _LEAST_SPREAD * size < self.spread and 1e-12 < self.typical_size < 1e12
        if stored.dtype == np.float32 or stored.size < _LARGE or not is_held:
            return None
        if _has_wide_range(stored) or not memory.has_room(2 * stored.nbytes):
            return None
        cells = aligned(stored.shape, np.dtype(np.float32), np.empty)
        parallel.in_pieces(
            lambda piece: np.copyto(cells[piece], stored[piece]), len(cells), 16 * len(cells.T)
        )
        copy = DenseMatrix(cells.T if self._transposed else cells, self.moments)
        return copy if self.shift is None else Matrix.minus(copy, self.shift)

    def check_size(self) -> None:
        """Refuse cells whose products would leave the range of their floats."""
        check_typical_size(self._stored, self.moments.squares / self._stored.size)

    def minus(self, shift: Array) -> "DenseMatrix":
        if not self._cancels(shift):
            return super().minus(shift)
        A = self._stored.T if self._transposed else self._stored
        copied = DenseMatrix(A - shift.astype(self.dtype))
        copied.means = self.means
        return copied

    def cells(self, axis: int) -> DenseCells:
        """For the factor along the rows (axis 0), or along the columns."""
        by_rows = (axis == 0) != self._transposed
        return DenseCells(read_only(self._stored), by_rows)

    def edges(self, axis: int, rank: int, threads: int) -> Array:
        """Where each tile starts, and then the length of this axis.

        Wide tiles read memory faster. Narrow ones leave less of a factor stale while the
        workers hold them.
        """
        size = self.shape[axis]
        widest = self._widest_tile(axis, rank)
        if threads == 1:
            return np.array([*range(0, size, widest), size], np.int64)
        # Every worker gets as many equal tiles as the others, so that none of them stands idle.
        each = max(min(round(size / threads / _FAST_TILE), 8), 1)
        each = min(each, max(round(size / threads / (_WIDE_TILE + 2 * rank)), 2))
        each = max(each, math.ceil(size / threads / widest))
        tiles = min(each * threads, max(math.ceil(size / min(_NARROWEST, widest)), 2))
        lines = np.linspace(0, math.ceil(size / 8), tiles + 1).round()
        return np.unique(np.minimum(8 * lines, size)).astype(np.int64)

    def short_axis(self, rank: int, threads: int) -> int | None:
        """An axis whose tiles would be so narrow that workers had better share the other one."""
        short, long = sorted(self.shape)
        is_narrow = short < _FAST_TILE * max(threads / 2, 2)
        # One worker then sweeps the whole short factor, which must take little beside the product.
        is_slight = long >= max(short * (rank + 25), 2**13)
        return self.shape.index(short) if is_narrow and is_slight else None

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
        products = products_for(self.dtype, len(F), threads)

        def job(start: int, stop: int) -> None:
            _multiply(out, padded, cells, start, stop, products)

        parallel.over_ranges(job, self.shape[axis], self._widest_tile(axis, len(F)), threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        is_thin = 8 * len(X) < min(self.shape)  # so that the product is most of the work
        if self.dtype == np.float64 and self._stored.size >= _LARGE and is_thin:
            loss = self.expanded_loss(X, Y, int(self.shape[1] < self.shape[0]), threads)
            if _LEAST_EXPANDED * self.moments.squares < loss < math.inf:
                return loss
        if self.shift is not None:  # one more component predicts it
            centre = self.centre(0)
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
            return _loss(stored[start:stop], Xt[start:stop], Y, buffer, products)

        rows = max(12, int(min(2**19 / Y.shape[1], MOST_WORK / Y.size)))
        return sum(parallel.over_ranges(job, len(Xt), rows, threads))


def _has_wide_range(A: Array) -> bool:
    """Whether rounding some rows or columns of a sample would hide most of the others."""
    sample = abs(A[:: len(A) // 200 + 1, :: A.shape[1] // 200 + 1])
    return any(
        sizes.any() and sizes.max() > _WIDEST_RANGE * np.median(sizes[sizes > 0])
        for sizes in (sample.max(axis=0), sample.max(axis=1))
    )


@subroutine
def add_dense_product(
    out: Array, F: Array, cells: DenseCells, start: int, low: int, by: Products
) -> None:
    """out += F times the cells that begin at start along the factor and at low across it."""
    stop = start + out.shape[1]
    high = low + F.shape[1]
    if cells.by_rows:
        call(by.transposed, (out, F, cells.stored[start:stop, low:high]))
    else:
        call(by.plain, (out, F, cells.stored[low:high, start:stop]))


@kernel
def _multiply(out: Array, F: Array, cells: DenseCells, start: int, stop: int, by: Products) -> None:
    """Add the product of F and the stored cells to these columns of out."""
    depth = cells.stored.shape[1] if cells.by_rows else len(cells.stored)
    add_dense_product(out[:, start:stop], F[:, :depth], cells, start, 0, by)


@kernel
def _loss(A: Array, Xt: Array, Y: Array, buffer: Array, by: Products) -> float:
    """The loss of Xt @ Y against A, cell by cell: expanding the square would cancel digits."""
    total = 0.0
    height, width = buffer.shape
    for j in range(0, A.shape[1], width):
        columns = min(width, A.shape[1] - j)
        for i in range(0, len(A), height):
            clear(buffer, columns)
            call(by.plain, (buffer[:, :columns], Xt[i : i + height, :], Y[:, j : j + columns]))
            for r in range(min(height, len(A) - i)):
                total += _row_loss(buffer[r], A[i + r, j : j + columns])
    return total


@reduction
def _row_loss(prediction: Array, observed: Array) -> float:
    total = 0.0
    for j in range(len(observed)):
        total += squared(np.float64(prediction[j]), np.float64(observed[j]))
    return total
