"""A user's sparse matrix, whose zeros are data. It is never made dense."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.inputs.matrix import (
    MOST_WORK,
    DenseMatrix,
    Incomplete,
    Local,
    Matrix,
    check_shape,
    check_size,
    infinite,
    read_only,
)
from sapalm_lib.kernels.complete import sparse_products as sparse
from sapalm_lib.kernels.complete.snapshot import Centre, Reader, new_reader
from sapalm_lib.utils import checks, memory, parallel
from sapalm_lib.utils.checks import Array

CELL_COST = 8  # a stored cell takes about as long as this many dense ones
_WINDOW = 256  # columns of a factor that are transposed at once


def as_matrix(A: Any) -> Matrix:
    """The sparse or the dense form of a user's matrix, whichever it has."""
    if isinstance(A, pd.DataFrame) and A.size:
        kinds = set(A.dtypes)
        if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
            A = A.sparse.to_coo()  # type: ignore[attr-defined]
    return SparseMatrix(A) if scipy.sparse.issparse(A) else DenseMatrix(A)


class SparseMatrix(Local):
    """Held by rows and, once it is needed, by columns. Canonical CSR or CSC is used in place."""

    read = staticmethod(sparse.read)

    def __init__(self, A: Any, from_user: bool = True) -> None:
        self.A = A = canonical(A)
        rows, columns = A.shape
        sums = [np.zeros(rows), np.zeros(columns)]
        squares = sparse.moments(_cells(A), *(sums if A.format == "csr" else sums[::-1]))
        if not math.isfinite(squares) and (cell := checks.first(~np.isfinite(A.data))) is not None:
            where = np.searchsorted(A.indptr, cell, "right") - 1, A.indices[cell]
            if math.isnan(A.data[cell]):
                raise Incomplete
            raise infinite(A.data[cell], *(where if A.format == "csr" else where[::-1]))
        if from_user:
            check_size(A.data, squares / max(A.nnz, 1))
        with np.errstate(over="ignore"):
            self._measure(squares, np.square(sums[0]).sum(), sums[1])

    @property
    def cost(self) -> float:
        return float(CELL_COST * (self.A.nnz + sum(self.A.shape)))

    @functools.cached_property
    def _converted(self) -> Any:
        return self.A.tocsc() if self.A.format == "csr" else self.A.tocsr()

    def _along(self, axis: int) -> Any:
        return self.A if self.A.format == ("csr", "csc")[axis] else self._converted

    def centred(self) -> tuple[Matrix, Array]:
        if self.A.dtype == np.float32 and self._centring_cancels():
            return SparseMatrix(self.A.astype(np.float64)).centred()
        return super().centred()

    def shifted(self, stored: Array, everywhere: Array) -> "SparseMatrix":
        """Add to each column: first what centres its stored cells, then a level to every cell."""
        A = self._along(0)
        A.data += stored.astype(A.dtype)[A.indices]
        matrix = SparseMatrix(A, False)
        matrix.mean = -everywhere.astype(A.dtype)
        matrix.norm = math.hypot(matrix.norm, math.sqrt(A.shape[0]) * np.linalg.norm(everywhere))
        return matrix

    def cells(self, axis: int) -> sparse.Cells:
        return _cells(self._along(axis))._replace(centre=self._centre(axis))

    def new_reader(self, axis: int, rank: int) -> Reader:
        depth = self.A.shape[1 - axis]
        return new_reader(rank, depth, _WINDOW, sparse.new_gathered(rank, depth, self.A.dtype))

    def edges(self, axis: int, rank: int, threads: int) -> Array:
        # Equal shares of the cells. An empty row counts for a little, which bounds the width.
        size, indptr = self.A.shape[axis], self._along(axis).indptr
        load = indptr + np.arange(size + 1) * max(self.A.nnz / size / 4, 1)
        count = max(min(8 * threads, size / 8), size / 1024, rank * self.cost / MOST_WORK, 1)
        return np.unique(np.searchsorted(load, np.linspace(0, load[-1], math.ceil(count) + 1)))

    def _multiply(self, out: Array, F: Array, axis: int, threads: int) -> None:
        (rank, depth), cells, edges = F.shape, self.cells(axis), self.edges(axis, len(F), 1)
        gathered, runs = sparse.new_gathered(rank, depth, self.A.dtype), np.array([[0, depth]])
        gathered[:depth, :rank] = F.T

        def job(tile: int, _: int) -> None:
            sums = sparse.new_gathered(rank, 0, self.A.dtype)
            sparse.multiply(out, gathered, sums, cells, edges[tile], edges[tile + 1], runs)

        parallel.over_ranges(job, len(edges) - 1, 1, threads)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        # Visiting the zeros would cost rows x columns, so the square is expanded.
        X, Y = np.array(X, np.float64, order="C"), np.array(Y, np.float64, order="C")
        with parallel.serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            if self.A.format == "csr":
                cross = np.einsum("ij,ij", self.multiply(Y, 0, threads), X)
            else:
                cross = np.einsum("ij,ij", self.multiply(X, 1, threads), Y)
            total = self.norm**2 - 2 * cross + np.vdot(X @ X.T, Y @ Y.T)
        return 0.5 * max(float(total), 0.0)


def _cells(A: Any) -> sparse.Cells:
    parts = (A.indptr, np.int64), (A.indices, np.int32), (A.data, None)
    indptr, indices, values = (read_only(np.require(a, kind, ["C", "A"])) for a, kind in parts)
    none = np.empty(0, A.dtype)
    return sparse.Cells(indptr, indices, values, Centre(none, none))


def undamaged(A: Any, name: str = "A") -> Any:
    """CSR, CSC or COO of floats, with valid indices. It shares what it can with A."""
    check_shape(A.shape)
    if max(A.shape) >= 2**31:
        raise ValueError(
            f"{name} has shape {A.shape}, and each side must be below 2**31. Split it."
        )
    what = f"Indexing {name}'s {A.shape[0]:,} x {A.shape[1]:,} cells"
    memory.require(24 * sum(A.shape), what, "Drop its empty rows and columns.")
    A = A if A.format in ("csr", "csc", "coo") else A.tocoo()
    values = checks.real_array(name, A.data)
    try:  # SciPy's own loops trust the indices, so they are checked first
        if A.format == "coo":
            return scipy.sparse.coo_array((values, (A.row, A.col)), A.shape)
        kind = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
        A = kind((values, A.indices, A.indptr), A.shape)
        A.check_format()
        if (np.diff(A.indptr) < 0).any():  # which SciPy overlooks if nothing is stored
            raise ValueError("indptr must not decrease")
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix: {error}. Build it again.") from None
    return A


def canonical(A: Any) -> Any:
    """CSR or CSC of floats, with valid, sorted and distinct indices. A is left as it is."""
    A = undamaged(A)
    A = A.tocsr() if A.format == "coo" else A
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    A.indptr = A.indptr.copy()  # the kernels' bounds stay valid whatever happens to the original
    if A.nnz < 2**31:
        A.indptr, A.indices = (a.astype(np.int32, copy=False) for a in (A.indptr, A.indices))
    return A
