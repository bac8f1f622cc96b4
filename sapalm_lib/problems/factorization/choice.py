"""Which kernel fits a model to its data. A new kernel is one more case here."""

from sapalm_lib.inputs.column_losses import ColumnLosses, check_loss_count
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.observed_cells import ObservedCells
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.problems.factorization.complete_layout import CompleteLayout
from sapalm_lib.problems.factorization.layout import Layout
from sapalm_lib.problems.factorization.model import Model
from sapalm_lib.problems.factorization.observed_layout import ObservedLayout


def choose_layout(data: Data, model: Model) -> Layout:
    """The layout of the fastest kernel that takes these data and this model."""
    check_loss_count(model.losses, data.shape[1])

    # Every cell, under the squared loss: one product serves a whole tile.
    if data.matrix is not None and model.is_least_squares:
        data.matrix.check_size()
        return CompleteLayout(data.matrix, model)

    # Anything else: the observed cells, one by one.
    return ObservedLayout(ObservedCells(*cells_and_losses(data, model)), model)


def cells_and_losses(data: Data, model: Model) -> tuple[Triples, ColumnLosses]:
    """The observed cells, and the loss of each column, checked against one another."""
    cells = data.cells()
    columns = ColumnLosses.for_cells(model.losses, cells)
    columns.level_names = data.level_names
    return cells, columns
