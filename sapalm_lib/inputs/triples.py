"""A matrix as the list of its observed cells."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs.conversion import Labels
from sapalm_lib.utils.arrays import Array, Sparse, first_true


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

    def weighted(self, table: Array | Sparse) -> "Triples":
        """With their weights from this table, which broadcasts. A weight of 0 leaves a cell out."""
        if not len(self.values):
            return self
        full = (
            np.broadcast_to(table, self.shape) if isinstance(table, np.ndarray) else table.tocsr()
        )
        picked = np.asarray(full[self.rows, self.columns])
        cell = first_true(~((picked >= 0) & (picked < 1e15)))
        if cell is not None:
            raise ValueError(
                f"The weight of the observed cell in {self.place(cell)} is {picked[cell]}. "
                "Use weights from 0 up to 1e15; 0 leaves a cell out."
            )
        cells = self._replace(weights=picked.astype(self.values.dtype))
        return cells if cells.weights.all() else cells.subset(cells.weights > 0)


def of_array(A: Array, labels: Labels | None) -> Triples:
    """The cells that are not NaN."""
    height, width = A.shape
    present = ~np.isnan(A)
    rows = np.arange(height, dtype=np.int32).repeat(np.count_nonzero(present, axis=1))
    columns = np.broadcast_to(np.arange(width, dtype=np.int32), A.shape)[present]
    return Triples((height, width), rows, columns, A[present], np.empty(0, A.dtype), labels)


def of_stored(A: Sparse, labels: Labels | None) -> Triples:
    """The cells that are stored, and are not NaN."""
    coo = A.tocoo(copy=False)
    rows = np.ascontiguousarray(coo.row, np.int32)
    columns = np.ascontiguousarray(coo.col, np.int32)
    values = np.ascontiguousarray(coo.data)
    cells = Triples(A.shape, rows, columns, values, np.empty(0, A.dtype), labels)
    missing = np.isnan(values)
    return cells.subset(~missing) if missing.any() else cells
