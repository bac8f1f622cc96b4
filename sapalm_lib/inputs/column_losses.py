"""The loss of each column of A, checked against the cells, and those cells as it takes them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib.inputs.triples import Triples
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Binary, Levels
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.utils.arrays import Array, first_true


def checked_losses(loss: object) -> list[Loss]:
    """The loss argument as a list: of one, or of one for each column."""
    given: list[Any] = (
        list(loss) if isinstance(loss, list | tuple | np.ndarray | pd.Series) else [loss]
    )
    for one in given or [loss]:
        if not isinstance(one, Loss):
            raise TypeError(
                f"loss must be one such as losses.Squared(), or a list with one for each column, "
                f"not {one!r:.80}."
            )
    return given


def losses_for_cells(given: Sequence[Loss], cells: Triples, name: str = "A") -> ColumnLosses:
    """With these cells checked against them, and the cells' binary labels noted."""
    columns = ColumnLosses(given, cells.shape[1])
    check_cells(columns, cells, name)
    _learn_signs(columns, cells)
    return columns


def check_cells(columns: ColumnLosses, cells: Triples, name: str) -> None:
    """Refuse the first cell that lies outside its loss's domain."""
    for loss, where in columns.groups(columns.kinds, cells.columns):
        outside = loss.outside(cells.values[where])
        place = None if outside is None else first_true(outside)
        if place is not None:
            cell = np.arange(len(cells.values))[where][place]
            raise ValueError(
                f"{name} has {cells.values[cell]} in {cells.place(cell)}, and {loss} takes "
                f"{loss.domain}. Correct the cell, mark it missing, or change the loss."
            )


def encoded(columns: ColumnLosses, cells: Triples) -> Triples:
    """The cells as the kernels take them: by columns of Y, with levels as codes."""
    if not any(isinstance(loss, Levels) for loss in columns.losses):
        return cells
    widths = np.diff(columns.first)[cells.columns]
    starts = np.cumsum(widths) - widths
    wide = cells.subset(np.arange(len(widths)).repeat(widths))
    for loss, where in columns.groups(columns.kinds, cells.columns):
        places = starts[where, None] + np.arange(loss.width)
        wide.columns[places] = columns.first[cells.columns[where], None] + np.arange(loss.width)
        wide.values[places] = loss.encode(cells.values[where]).reshape(places.shape)
    return wide._replace(shape=(cells.shape[0], int(columns.first[-1])))


def _learn_signs(columns: ColumnLosses, cells: Triples) -> None:
    """Note which binary columns say -1 rather than 0. One with neither follows the others."""
    binary = np.array([isinstance(loss, Binary) for loss in columns.losses])[columns.kinds]
    if not binary.any():
        return

    def has_label(label: int) -> Array:
        counts = np.bincount(cells.columns[cells.values == label], minlength=len(binary))
        return np.asarray(binary & (counts > 0))

    has_minus, has_zero = has_label(-1), has_label(0)
    column = first_true(has_minus & has_zero)
    if column is not None:
        cell = int(((cells.columns == column) & (cells.values == 0)).argmax())
        raise ValueError(
            f"A has 0 in {cells.place(cell)}, where -1 also occurs, and a binary loss "
            "takes two labels. If 0 means unknown, mark it missing."
        )
    columns.signed = binary & ~has_zero & has_minus.any()
