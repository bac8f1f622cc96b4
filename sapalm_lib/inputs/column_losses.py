"""The loss of each column of A: which values it takes, and how predictions turn back into them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib.inputs.triples import Triples
from sapalm_lib.kernels.observed.parabola import LossHandles
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Binary, Categorical, Levels
from sapalm_lib.utils.arrays import Array, first_true

Predictor = Callable[[Array, Array], Array]  # the raw predictions for rows, and columns of Y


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


def check_loss_count(given: Sequence[Loss], columns: int) -> None:
    """Refuse a list that is neither one loss nor one for each column."""
    if len(given) not in (1, columns):
        raise ValueError(
            f"loss lists {len(given)} losses for {columns} columns. Give one for each column, "
            "or a single loss."
        )


class ColumnLosses:
    """A categorical column of A takes several columns of Y, and any other takes one.

    Pickles of results hold these attributes.
    """

    def __init__(self, given: Sequence[Loss], count: int) -> None:
        check_loss_count(given, count)
        index = {loss: kind for kind, loss in enumerate(dict.fromkeys(given))}
        self.losses = list(index)  # the distinct ones
        self.kinds = np.array([index[loss] for loss in given], np.int32).repeat(count // len(given))
        widths = np.array([loss.width for loss in self.losses])[self.kinds]
        self.first = np.concatenate([[0], np.cumsum(widths)])  # column of Y, and then their number
        self.kinds_in_y = self.kinds.repeat(widths)
        self.signed = np.zeros(count, bool)  # whether the labels are -1 and 1
        self.level_names: dict[int, list[str]] = {}  # of categorical columns, where they have any

    @classmethod
    def for_cells(cls, given: Sequence[Loss], cells: Triples, name: str = "A") -> "ColumnLosses":
        """With these cells checked against them, and the cells' binary labels noted."""
        columns = cls(given, cells.shape[1])
        columns.check(cells, name)
        columns._learn_signs(cells)
        return columns

    @property
    def needs_decoding(self) -> bool:
        """Whether some prediction does not stand for itself."""
        return not all(loss.is_residual for loss in self.losses)

    def handles(self, mean: float) -> LossHandles:
        """The losses as the kernels see them, under this global offset."""
        distinct = self.losses
        parameters = np.zeros((len(distinct), max(len(loss.parameters) for loss in distinct)))
        for row, loss in zip(parameters, distinct, strict=True):
            row[: len(loss.parameters)] = loss.parameters
        addresses = np.array([loss.address() for loss in distinct], np.int64)
        bounds = np.array([loss.lipschitz for loss in distinct], np.float64)
        return LossHandles(self.kinds_in_y, addresses, parameters, bounds, float(mean))

    def names_in_y(self, names: pd.Index) -> pd.Index:
        """The names of A's columns, with one for each level of a categorical one."""
        if self.first[-1] == len(names):
            return names
        expanded = []
        for j, name in enumerate(names):
            loss = self.losses[self.kinds[j]]
            if isinstance(loss, Categorical):
                levels = self.level_names.get(j) or [f"{level:g}" for level in loss.levels]
                expanded += [f"{name}={level}" for level in levels]
            else:
                expanded.append(name)
        labels: pd.Index = pd.Index(expanded, dtype=object)
        return labels

    def groups(self, kinds: Array, columns: Array) -> Iterator[tuple[Loss, Array | slice]]:
        """Each loss that occurs among these columns, and an index to where."""
        if len(self.losses) == 1:
            yield self.losses[0], slice(None)
            return
        mine = kinds.astype(np.min_scalar_type(len(self.losses)))[columns]
        ends = np.cumsum(np.bincount(mine, minlength=len(self.losses)))[:-1]
        for loss, where in zip(self.losses, np.split(mine.argsort(stable=True), ends), strict=True):
            if len(where):
                yield loss, where

    def check(self, cells: Triples, name: str) -> None:
        """Refuse the first cell that lies outside its loss's domain."""
        for loss, where in self.groups(self.kinds, cells.columns):
            outside = loss.outside(cells.values[where])
            place = None if outside is None else first_true(outside)
            if place is not None:
                cell = np.arange(len(cells.values))[where][place]
                raise ValueError(
                    f"{name} has {cells.values[cell]} in {cells.place(cell)}, and {loss} takes "
                    f"{loss.domain}. Correct the cell, mark it missing, or change the loss."
                )

    def encode(self, cells: Triples) -> Triples:
        """The cells as the kernels take them: by columns of Y, with levels as codes."""
        if not any(isinstance(loss, Levels) for loss in self.losses):
            return cells
        widths = np.diff(self.first)[cells.columns]
        starts = np.cumsum(widths) - widths
        wide = cells.subset(np.arange(len(widths)).repeat(widths))
        for loss, where in self.groups(self.kinds, cells.columns):
            places = starts[where, None] + np.arange(loss.width)
            wide.columns[places] = self.first[cells.columns[where], None] + np.arange(loss.width)
            wide.values[places] = loss.encode(cells.values[where]).reshape(places.shape)
        return wide._replace(shape=(cells.shape[0], int(self.first[-1])))

    def predictions(
        self, raw: Predictor, rows: Array, columns: Array
    ) -> Iterator[tuple[Loss, Array | slice, Array]]:
        """For each loss: where it holds among these cells of A, and what it takes for them."""
        for loss, where in self.groups(self.kinds, columns):
            i = rows[where]
            j = self.first[:-1][columns[where]]
            if loss.width > 1:
                yield loss, where, raw(i[:, None], j[:, None] + range(loss.width))
            else:
                yield loss, where, raw(i, j)

    def decode(self, raw: Predictor, rows: Array, columns: Array) -> Array:
        """The values of these cells of A."""
        values = np.empty(len(rows))
        for loss, where, u in self.predictions(raw, rows, columns):
            values[where] = loss.decode(u)
        return self.labelled(values, columns)

    def labelled(self, decoded: Array, columns: Array) -> Array:
        """Decoded values, with -1 for 0 in the columns that say so."""
        return np.where(self.signed[columns] & (decoded == 0), -1, decoded)

    def _learn_signs(self, cells: Triples) -> None:
        """Note which binary columns say -1 rather than 0. One with neither follows the others."""
        binary = np.array([isinstance(loss, Binary) for loss in self.losses])[self.kinds]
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
        self.signed = binary & ~has_zero & has_minus.any()
