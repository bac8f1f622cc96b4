"""Vectors for new rows, with Y held. Each row is solved on its own."""

import math

import numpy as np

from sapalm_lib.inputs.column_losses import ColumnLosses
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.matrix import LocalMatrix
from sapalm_lib.inputs.observed_cells import ObservedCells
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.kernels.complete import nnls
from sapalm_lib.problems.factorization.model import SQUARED, Model, Offsets
from sapalm_lib.problems.factorization.observed_layout import USUAL_VISITS, Held, ObservedLayout
from sapalm_lib.problems.workers import Mode, run_epochs
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.steps import Rule
from sapalm_lib.utils import memory, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.parallel import ThreadCount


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
    if data.matrix is not None:
        return _of_complete_rows(data.matrix, Y, lam, mu, threads)
    holed = data.rows_with_holes()
    complete = np.setdiff1d(np.arange(data.shape[0]), holed, assume_unique=True)
    if data.unstored_missing or not len(complete):
        return _of_observed_cells(data.cells(), Y, lam, mu, threads)
    W = np.empty((data.shape[0], len(Y)), data.A.dtype)
    for rows in holed, complete:
        W[rows] = embed_nonnegative(data.only_rows(rows), Y, lam, mu, threads)
    return W


def _of_observed_cells(
    cells: Triples, Y: Array, lam: float, mu: float, threads: ThreadCount
) -> Array:
    rank = len(Y)
    rows, columns = cells.shape
    observed = ObservedCells(cells, ColumnLosses([SQUARED], columns), only_rows=True)
    indptr, indices, values, _ = observed.cells[0]
    vectors = np.array(Y.T, np.float64, order="C")
    W = np.empty((rows, rank))

    def job(start: int, stop: int) -> None:
        own = nnls.new_workspace(rank)
        nnls.solve_observed(W, vectors, (indptr, indices, values), (lam, mu), start, stop, own)

    work = rank**2 * (len(values) + rows * rank)
    parallel.over_ranges(job, rows, int(2e6 * rows / work) + 1, threads(work))
    return W.astype(values.dtype)


def _of_complete_rows(
    matrix: LocalMatrix, Y: Array, lam: float, mu: float, threads: ThreadCount
) -> Array:
    matrix.check_size()
    rank = len(Y)
    rows = matrix.shape[0]
    helpers = threads(rank * (matrix.cost / 5 + rows * rank**2))
    Y = Y.astype(np.float64)
    G = Y @ Y.T + mu * np.eye(rank)
    # Unit rows keep the product within the range of the matrix's floats, whichever the fit had.
    norms = np.sqrt(np.where(G.diagonal(), G.diagonal(), np.inf))
    G = G / norms / norms[:, None]
    P = matrix.multiply(Y / norms[:, None], 0, helpers) - (lam / norms)[:, None]
    P = np.ascontiguousarray(P)
    W = np.empty((rows, rank))

    def job(start: int, stop: int) -> None:
        nnls.solve_columns(W, G, P, start, stop, nnls.new_workspace(rank))

    parallel.over_ranges(job, rows, int(2e6 / rank**3) + 1, helpers)
    return np.asarray(W / norms, matrix.dtype)


def signed(Y: Array) -> Array:
    """Each component with its largest entry positive."""
    largest = np.take_along_axis(Y, abs(Y).argmax(axis=1)[:, None], axis=1)
    return np.asarray(np.where(largest < 0, -Y, Y))
