"""Which kernel fits a model to its data. A new kernel is one more case here."""

import dataclasses
import math

import numpy as np

from sapalm_lib.inputs.column_losses import losses_for_cells
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.prox.base import COMPONENT
from sapalm_lib.results.decoding import ColumnLosses, check_loss_count
from sapalm_lib.tuned.complete import fewer_rows
from sapalm_lib.tuned.complete.corrected_layout import CorrectedLayout
from sapalm_lib.tuned.complete.layout import CompleteLayout
from sapalm_lib.tuned.divergence.counts import Counts
from sapalm_lib.tuned.divergence.layout import DivergenceLayout, divergence_of
from sapalm_lib.tuned.factors.layout import Layout
from sapalm_lib.tuned.factors.matrices import complete_matrix, filled_matrix, given_matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.observed.layout import ObservedLayout
from sapalm_lib.tuned.observed.observed_cells import ObservedCells

_LEAST_SPREAD = 1e-3  # as a share of the norm, for a fit in float32
_FEWEST_CELLS = 4096  # in a smaller matrix, setting up the corrections takes as long as they save
_MOST_FILLED = 1 / 3  # of the cells; filling more holes costs more epochs than it saves time
_LEAST_FOR_WORKING_SET = 2e7  # multiply-adds, beside which a new fit costs little to set up


def choose_layout(data: Data, model: Model) -> Layout:
    """The layout of the fastest kernel that takes these data and this model."""
    check_loss_count(model.losses, data.shape[1])
    layout = _fastest(data, model)
    # A mean that dwarfs the variation would take up all the digits of float32's products.
    if layout.dtype == np.float32 and 0 < layout.spread < _LEAST_SPREAD * layout.norm:
        return _fastest(dataclasses.replace(data, A=data.A.astype(np.float64)), model)
    return layout


def _fastest(data: Data, model: Model) -> Layout:
    # Counts: only the positive cells, by multiplicative updates.
    if loss := divergence_of(model):
        return DivergenceLayout(data.laid_out(Counts, loss), loss, model)

    # Every cell, under the squared loss: one product serves a whole tile.
    if data.is_complete and model.is_least_squares:
        matrix = complete_matrix(data)
        matrix.check_size()
        return CompleteLayout(matrix, model, given_matrix(data))

    # Nearly so: the same product, corrected for the holes, weights and offsets.
    if suits_corrections(data, model):
        return CorrectedLayout(data, model)

    # Anything else: the observed cells, one by one.
    return ObservedLayout(ObservedCells(*cells_and_losses(data, model)), model)


def suits_corrections(data: Data, model: Model) -> bool:
    """Whether this is least squares on a matrix with few enough exceptions."""
    if not model.treats_cells_alike or data.filled is None:
        return False
    filled = data.filled
    if any(reg.scope == COMPONENT for reg in model.regs):
        # A joint update has one Hessian for all its vectors, which heavier cells would exceed.
        return bool((filled.listed.weights <= filled.weight).all())
    cells = math.prod(data.shape)
    return cells >= _FEWEST_CELLS and len(filled.listed.values) <= _MOST_FILLED * cells


def choose_rows(data: Data, rank: int, epochs: int) -> Data:
    """Centred data, or fewer rows that stand for them if that saves work over so many epochs.

    This is for a fit that wants only Y, and whose regularizer on X sees only its components' norms.
    """
    rows, columns = data.shape
    kept = columns + len(data.rows_with_holes())
    if 2 * kept > rows or not (data.is_complete or data.filled):
        return data
    matrix = complete_matrix(data) if data.is_complete else filled_matrix(data)
    matrix.check_size()
    saved = 2 * rank * (matrix.cost - kept * columns) * epochs
    return fewer_rows.reduced(data) if saved > fewer_rows.work(data) else data


def suits_working_set(data: Data, work: float) -> bool:
    """Whether a fit with so much work in an epoch should look for columns to leave out."""
    rows, columns = data.shape
    return columns > 2 * rows and work > _LEAST_FOR_WORKING_SET and not data.unstored_missing


def cells_and_losses(data: Data, model: Model) -> tuple[Triples, ColumnLosses]:
    """The observed cells, and the loss of each column, checked against one another."""
    cells = data.cells()
    columns = losses_for_cells(model.losses, cells)
    columns.level_names = data.level_names
    return cells, columns
