"""Vectors for new rows, with Y held. Each row is solved on its own."""

import math

import numpy as np

from sapalm_lib.inputs.triples import Triples
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.results.decoding import ColumnLosses, Offsets
from sapalm_lib.solver.workers import Mode, run_epochs
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors.model import SQUARED, Model
from sapalm_lib.tuned.observed.layout import USUAL_VISITS, ObservedLayout
from sapalm_lib.tuned.observed.observed_cells import ObservedCells
from sapalm_lib.tuned.observed.offset_layout import Held
from sapalm_lib.utils import memory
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
    run_epochs(layout.workers, x, StepRule(), Mode.ACCELERATED, threads(USUAL_VISITS * layout.work))
    X, _ = layout.factors(x)
    return np.array(X.T, cells.values.dtype)


def signed(Y: Array) -> Array:
    """Each component with its largest entry positive."""
    largest = np.take_along_axis(Y, abs(Y).argmax(axis=1)[:, None], axis=1)
    return np.asarray(np.where(largest < 0, -Y, Y))
