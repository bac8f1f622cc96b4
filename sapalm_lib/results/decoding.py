"""From factors to the values of cells: predictions, and what each column's loss makes of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.for_labels import Categorical
from sapalm_lib.results.labels import Labels
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array

RawPredictor = Callable[[Array, Array], Array]  # the raw predictions for rows, and columns of Y


class Offsets(NamedTuple):
    """Cell (i, j) is predicted by ``X[:, i] @ Y[:, j] + mean + rows[i] + columns[j]``."""

    mean: float
    rows: Array
    columns: Array


def predictions(X: Array, Y: Array, offsets: Offsets | None, rows: Array, columns: Array) -> Array:
    """The raw prediction for each pair of a column of X and one of Y. They broadcast."""
    rows, columns = np.broadcast_arrays(rows, columns)
    out = np.empty(rows.size, X.dtype)
    at_once = 2**16 // len(X) + 1
    for start in range(0, rows.size, at_once):
        piece = slice(start, start + at_once)
        i, j = rows.flat[piece], columns.flat[piece]
        u = np.einsum("tk,tk->t", X.T[i], Y.T[j])
        if offsets is not None:
            u += offsets.rows[i] + offsets.columns[j] + offsets.mean
        out[piece] = u
    return out.reshape(rows.shape)


def as_features(A: Any, count: int, labels: Labels | None) -> Any:
    """New samples for a regression on so many features, which may have had names."""
    if isinstance(A, pd.DataFrame) and labels and not A.columns.equals(labels[1]):
        lacking = labels[1].difference(A.columns, sort=False)
        if len(lacking):
            raise ValueError(
                f"A lacks the column {lacking[0]!r}, which the fit had. Add it, or pass an array."
            )
        A = A[labels[1]]
    if scipy.sparse.issparse(A):
        checks.finite_array("A", A.tocoo().data)
    else:
        A = checks.finite_array("A", A.astype(float) if isinstance(A, pd.DataFrame) else A)
    if A.ndim != 2 or A.shape[1] != count:
        raise ValueError(f"A must have a row for each sample and {count} columns, not {A.shape}.")
    return A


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

    @property
    def needs_decoding(self) -> bool:
        """Whether some prediction does not stand for itself."""
        return not all(loss.is_residual for loss in self.losses)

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

    def predictions(
        self, raw: RawPredictor, rows: Array, columns: Array
    ) -> Iterator[tuple[Loss, Array | slice, Array]]:
        """For each loss: where it holds among these cells of A, and what it takes for them."""
        for loss, where in self.groups(self.kinds, columns):
            i = rows[where]
            j = self.first[:-1][columns[where]]
            if loss.width > 1:
                yield loss, where, raw(i[:, None], j[:, None] + range(loss.width))
            else:
                yield loss, where, raw(i, j)

    def decode(self, raw: RawPredictor, rows: Array, columns: Array) -> Array:
        """The values of these cells of A."""
        values = np.empty(len(rows))
        for loss, where, u in self.predictions(raw, rows, columns):
            values[where] = loss.decode(u)
        return self.labelled(values, columns)

    def labelled(self, decoded: Array, columns: Array) -> Array:
        """Decoded values, with -1 for 0 in the columns that say so."""
        return np.where(self.signed[columns] & (decoded == 0), -1, decoded)
