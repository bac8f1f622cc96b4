"""Vectors for new rows, with Y held. Each row is solved on its own."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs import sorting, triples
from sapalm_lib.inputs.column_losses import ColumnLosses
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.matrix import LocalMatrix
from sapalm_lib.inputs.observed_cells import ObservedCells
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.kernels.complete import nnls
from sapalm_lib.problems.factorization.model import SQUARED, Model, Offsets
from sapalm_lib.problems.factorization.observed_layout import USUAL_VISITS, ObservedLayout
from sapalm_lib.problems.factorization.offset_layout import Held
from sapalm_lib.problems.workers import Mode, run_epochs
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.steps import Rule
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.parallel import ThreadCount

_MOST_LISTED = 2**22  # cells at once


def embed(
    cells: Triples,
    Y: Array,
    reg: Regularizer,
    threads: ThreadCount,
    columns: ColumnLosses | None = None,
    shifts: Array | None = None,
) -> Array:
    """rows x rank, from each row's observed cells.

    The losses are squared unless columns are given. shifts are the columns' offsets.
    """
    rank = len(Y)
    rows = cells.shape[0]
    columns = columns or ColumnLosses([SQUARED], cells.shape[1])
    exact = cells._replace(values=cells.values.astype(float), weights=cells.weights.astype(float))
    model = Model(
        rank, (reg, reg), columns.losses, shifts is not None, offset_ridge=(math.inf, 0.0)
    )
    layout = ObservedLayout(ObservedCells(exact, columns, only_rows=True), model, Held.COLUMNS)
    memory.require_fit(layout.shape, rank, layout.dtype, 1)
    offsets = None if shifts is None else Offsets(0.0, np.zeros(rows), shifts)
    x = layout.pack(reg.project(np.zeros((rank, rows))), Y, offsets)
    run_epochs(layout.workers, x, Rule(), Mode.ACCELERATED, threads(USUAL_VISITS * layout.work))
    X, _ = layout.factors(x)
    return np.array(X.T, cells.values.dtype)


def embed_nonnegative(data: Data, Y: Array, lam: float, mu: float, threads: ThreadCount) -> Array:
    """rows x rank, exactly, under ``prox.NonNegative(lam, mu)``."""
    Y = Y.astype(np.float64)
    # Unit rows keep the product within the range of the matrix's floats, whichever the fit had.
    squares = np.vecdot(Y, Y) + mu
    norms = np.sqrt(np.where(squares, squares, np.inf))
    Y /= norms[:, None]
    regression = _Nonnegative(Y, lam / norms, np.diag(mu / norms**2), threads)
    if data.matrix is not None:
        nowhere = np.empty(0, np.int32)
        W = regression.of_matrix(data.matrix, triples.at(data.A, nowhere, nowhere, None))
    elif data.filled is not None:
        W = regression.of_matrix(data.filled.matrix, data.filled.exceptions)
        lost = np.flatnonzero(np.isnan(W[:, 0]))
        at_once = _MOST_LISTED // data.shape[1] + 1
        for rows in np.split(lost, range(at_once, len(lost), at_once)) if len(lost) else []:
            W[rows] = regression.of_cells(data.only_rows(rows).cells())
    else:
        W = regression.of_cells(data.cells())
    W /= norms
    return W.astype(data.A.dtype, copy=False)


class _Nonnegative(NamedTuple):
    """Regressions on the rows of Y, with the weights of L1 and the ridge's matrix."""

    Y: Array
    lams: Array
    ridge: Array
    threads: ThreadCount

    def of_matrix(self, matrix: LocalMatrix, holes: Triples) -> Array:
        """From one product, less the holes. A row that loses too much with them gets NaN."""
        matrix.check_size()
        P = matrix.multiply(self.Y, 0, self.threads(len(self.Y) * matrix.cost / 5))
        P = np.subtract(P, self.lams[:, None], order="C")  # in float64
        return self._solve(self.Y @ self.Y.T + self.ridge, P, holes, sign=-1.0)

    def of_cells(self, cells: Triples) -> Array:
        """From each row's observed cells."""
        P = np.repeat(-self.lams[:, None], cells.shape[0], axis=1)
        return self._solve(self.ridge, P, cells, sign=1.0)

    def _solve(self, G: Array, P: Array, cells: Triples, sign: float) -> Array:
        rank, rows = P.shape
        exact = cells._replace(values=cells.values.astype(float), weights=np.empty(0))
        by_rows = sorting.by_axis(exact, 0)
        vectors = np.ascontiguousarray(self.Y.T) if len(cells.values) else np.empty((0, rank))
        W = np.empty((rows, rank))

        def job(start: int, stop: int) -> None:
            nnls.solve_rows(W, G, P, vectors, by_rows, sign, start, stop, nnls.new_workspace(rank))

        work = rank**2 * (len(cells.values) + rows * rank)
        parallel.over_ranges(job, rows, int(2e6 * rows / work) + 1, self.threads(work))
        return W


def signed(Y: Array) -> Array:
    """Each component with its largest entry positive."""
    largest = np.take_along_axis(Y, abs(Y).argmax(axis=1)[:, None], axis=1)
    return np.asarray(np.where(largest < 0, -Y, Y))
