"""A matrix as the list of its observed cells."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.results.labels import Labels
from sapalm_lib.utils.arrays import Array, Sparse, first_true

MOST_WEIGHT = 1e15


class Triples(NamedTuple):
    """Cell t has the value values[t], in row rows[t] and column columns[t]."""

    shape: tuple[int, int]
    rows: Array  # int32, as are the columns
    columns: Array
    values: Array
    weights: Array  # positive; empty if all are 1
    labels: Labels | None = None  # for messages

    def subset(self, which: Array | slice) -> "Triples":
        """The cells at these positions, or where this mask is true."""
        return self._replace(
            rows=self.rows[which],
            columns=self.columns[which],
            values=self.values[which],
            weights=self.weights[which] if len(self.weights) else self.weights,
        )

    def without_nan(self) -> "Triples":
        """The cells whose values are known."""
        missing = np.isnan(self.values)
        return self.subset(~missing) if missing.any() else self

    def place(self, cell: int) -> str:
        """The row and the column of a cell, as the user knows them."""
        i, j = self.rows[cell], self.columns[cell]
        if self.labels is None:
            return f"row {i}, column {j}"
        rows, columns = self.labels
        return f"row {rows[i : i + 1].tolist()[0]!r}, column {columns[j : j + 1].tolist()[0]!r}"

    def column_means(self) -> Array:
        """0 for a column without cells."""
        counts = np.bincount(self.columns, minlength=self.shape[1])
        return np.bincount(self.columns, self.values, self.shape[1]) / np.maximum(counts, 1)

    def minus(self, by_column: Array) -> "Triples":
        """The same cells, less a number for each column."""
        values = self.values - by_column[self.columns]
        return self._replace(values=values.astype(self.values.dtype))

    def weighted(self, weights: Array) -> "Triples":
        """With a weight for each cell. A weight of 0 leaves its cell out."""
        self.check_weights(weights)
        cells = self._replace(weights=weights.astype(self.values.dtype))
        return cells if cells.weights.all() else cells.subset(cells.weights > 0)

    def check_weights(self, weights: Array) -> None:
        """Refuse any that the kernels cannot use."""
        cell = first_true(~((weights >= 0) & (weights < MOST_WEIGHT)))
        if cell is not None:
            raise ValueError(
                f"The weight of the observed cell in {self.place(cell)} is {weights[cell]}. "
                "Use weights from 0 up to 1e15; 0 leaves a cell out."
            )


def at(A: Array | Sparse, rows: Array, columns: Array, labels: Labels | None) -> Triples:
    """The cells in these places, NaN or not."""
    values = np.asarray(A[rows, columns]) if len(rows) else np.empty(0, A.dtype)
    rows, columns = (np.asarray(side, np.int32) for side in (rows, columns))
    return Triples((A.shape[0], A.shape[1]), rows, columns, values, values[:0], labels)


def refuse_no_cells(count: int) -> None:
    """Given how many are observed."""
    if not count:
        raise ValueError("A has no observed cell. Pass at least one that is not missing.")


def joined(first: Triples, second: Triples) -> Triples:
    """The cells of both, which have weights."""
    if not len(first.values):
        return second
    rows, columns, values, weights = map(np.concatenate, zip(first[1:5], second[1:5], strict=True))
    return Triples(first.shape, rows, columns, values, weights)


def of_array(A: Array, labels: Labels | None, present: Array | None = None) -> Triples:
    """The cells that are not NaN, or those of this mask."""
    height, width = A.shape
    present = ~np.isnan(A) if present is None else present
    rows = np.arange(height, dtype=np.int32).repeat(np.count_nonzero(present, axis=1))
    columns = np.broadcast_to(np.arange(width, dtype=np.int32), A.shape)[present]
    return Triples((height, width), rows, columns, A[present], np.empty(0, A.dtype), labels)


def of_stored(A: Sparse, labels: Labels | None) -> Triples:
    """The cells that are stored, and are not NaN."""
    coo = A.tocoo(copy=False)
    rows = np.ascontiguousarray(coo.row, np.int32)
    columns = np.ascontiguousarray(coo.col, np.int32)
    values = np.ascontiguousarray(coo.data)
    return Triples(A.shape, rows, columns, values, np.empty(0, A.dtype), labels).without_nan()
