"""The loss of each column of A: which values it takes, and how predictions turn back into them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sapalm_lib import losses
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.losses.base import Loss
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array


def checked_losses(loss: Any) -> list[Loss]:
    """The loss argument as a list: of one, or of one for each column."""
    given = list(loss) if isinstance(loss, list | tuple | np.ndarray | pd.Series) else [loss]
    for one in given or [loss]:
        if not isinstance(one, Loss):
            raise TypeError(
                f"loss must be one such as losses.Squared(), or a list with one for each column, "
                f"not {one!r:.80}."
            )
    return given


class Columns:
    """A categorical column of A takes several columns of Y, and any other takes one."""

    def __init__(self, given: Sequence[Loss], count: int) -> None:
        if len(given) not in (1, count):
            raise ValueError(
                f"loss lists {len(given)} losses for {count} columns. Give one for each column, "
                "or a single loss."
            )
        index = {loss: kind for kind, loss in enumerate(dict.fromkeys(given))}
        self.losses = list(index)
        self.kinds = np.array([index[loss] for loss in given], np.int32).repeat(count // len(given))
        widths = np.array([loss._width for loss in self.losses])[self.kinds]
        self.first = np.concatenate([[0], np.cumsum(widths)])  # column of Y, and then their number
        self.kinds_in_y = self.kinds.repeat(widths)
        self.signed = np.zeros(count, bool)  # whether the labels are -1 and 1
        self.level_names: dict[int, list[str]] = {}  # of categorical columns, where they have any

    @property
    def plain(self) -> bool:
        """Whether each prediction stands for itself."""
        return all(isinstance(loss, losses.Squared | losses._RoundedV) for loss in self.losses)

    def names_in_y(self, names: "pd.Index[Any]") -> "pd.Index[Any]":
        """The names of A's columns, with one for each level of a categorical one."""
        if self.first[-1] == len(names):
            return names
        spread = []
        for j, name in enumerate(names):
            loss: Any = self.losses[self.kinds[j]]
            levels = self.level_names.get(j) or [f"{v:g}" for v in getattr(loss, "levels", [])]
            spread += [f"{name}={level}" for level in levels] if loss._width > 1 else [name]
        labels: pd.Index[Any] = pd.Index(spread, dtype=object)
        return labels

    def groups(self, kinds: Array, columns: Array) -> Iterator[tuple[Loss, Any]]:
        """Each loss that occurs among these columns, and an index to where."""
        if len(self.losses) == 1:
            yield self.losses[0], slice(None)
            return
        mine = kinds.astype(np.min_scalar_type(len(self.losses)))[columns]
        ends = np.cumsum(np.bincount(mine, minlength=len(self.losses)))[:-1]
        for loss, where in zip(self.losses, np.split(mine.argsort(stable=True), ends), strict=True):
            if len(where):
                yield loss, where

    def check(self, cells: Triples, name: str = "A") -> None:
        """Refuse the first cell that lies outside its loss's domain."""
        for loss, where in self.groups(self.kinds, cells.columns):
            outside = loss._outside(cells.values[where])
            if outside is not None and (place := checks.first(outside)) is not None:
                cell = np.arange(len(cells.values))[where][place]
                row, column = cells.place(cell)
                raise ValueError(
                    f"{name} has {cells.values[cell]} in row {row}, column {column}, and {loss} "
                    f"takes {loss._domain}. Correct the cell, mark it missing, or change the loss."
                )

    def learn_labels(self, cells: Triples) -> None:
        """Note which binary columns say -1 rather than 0. One with neither follows the others."""
        binary = np.array([isinstance(loss, losses._Binary) for loss in self.losses])[self.kinds]
        if not binary.any():
            return
        minus, zero = (
            binary & (np.bincount(cells.columns[cells.values == v], minlength=len(binary)) > 0)
            for v in (-1, 0)
        )
        if (column := checks.first(minus & zero)) is not None:
            row, name = cells.place(int(((cells.columns == column) & (cells.values == 0)).argmax()))
            raise ValueError(
                f"A has 0 in row {row}, column {name}, where -1 also occurs, and a binary loss "
                "takes two labels. If 0 means unknown, mark it missing."
            )
        self.signed = binary & ~zero & minus.any()

    def encode(self, cells: Triples) -> Triples:
        """The cells as the kernels take them: by columns of Y, with levels as codes."""
        if not any(isinstance(loss, losses._Levels) for loss in self.losses):
            return cells
        widths = np.diff(self.first)[cells.columns]
        at, whole = np.cumsum(widths) - widths, cells.subset(np.arange(len(widths)).repeat(widths))
        for loss, where in self.groups(self.kinds, cells.columns):
            places = at[where, None] + np.arange(loss._width)
            whole.columns[places] = self.first[cells.columns[where], None] + np.arange(loss._width)
            whole.values[places] = loss._encode(cells.values[where]).reshape(places.shape)
        return whole._replace(shape=(cells.shape[0], int(self.first[-1])))

    def predictions(
        self, raw: Callable[[Array, Array], Array], rows: Array, columns: Array
    ) -> Iterator[tuple[Loss, Any, Array]]:
        """For each loss: where it holds among these cells of A, and what it takes for them."""
        for loss, where in self.groups(self.kinds, columns):
            i, j = rows[where], self.first[:-1][columns[where]]
            wide = loss._width > 1
            yield (
                loss,
                where,
                raw(i[:, None], j[:, None] + range(loss._width)) if wide else raw(i, j),
            )

    def decode(self, raw: Callable[[Array, Array], Array], rows: Array, columns: Array) -> Array:
        """The values of these cells of A, from raw(rows, columns of Y)."""
        values = np.empty(len(rows))
        for loss, where, u in self.predictions(raw, rows, columns):
            values[where] = loss.decode(u)
        return self.labelled(values, columns)

    def labelled(self, decoded: Array, columns: Array) -> Array:
        """Decoded values, with -1 for 0 in the columns that say so."""
        return np.where(self.signed[columns] & (decoded == 0), -1, decoded)
