"""A user's data as the list of its observed cells."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.inputs.matrix import as_array, check_shape, infinite, read_only
from sapalm_lib.inputs.sparse_matrix import undamaged
from sapalm_lib.utils import checks
from sapalm_lib.utils.checks import Array

_MOST_FILLED = 2**24  # cells of a sparse matrix whose zeros may be written out


class Triples(NamedTuple):
    """Cell t has the finite value values[t], in row rows[t] and column columns[t]."""

    shape: tuple[int, int]
    rows: Array  # int32, as are the columns
    columns: Array
    values: Array
    weights: Array  # positive; empty if all are 1
    labels: tuple[Any, Any] = (None, None)  # of a DataFrame's rows and columns, for messages

    def subset(self, which: Array | slice) -> "Triples":
        """The cells at these positions, or where this mask is true."""
        weights = self.weights[which] if len(self.weights) else self.weights
        parts = (part[which] for part in (self.rows, self.columns, self.values))
        return Triples(self.shape, *parts, weights, self.labels)  # type: ignore[call-arg, arg-type]

    def place(self, cell: int) -> tuple[str, str]:
        """The row and the column of a cell, as the user knows them."""
        row, column = (
            str(i) if names is None else repr(names[i : i + 1].tolist()[0])
            for i, names in zip((self.rows[cell], self.columns[cell]), self.labels, strict=True)
        )
        return row, column


def observed_cells(A: Any, zeros_missing: bool, weights: Any = None) -> tuple[Any, Triples]:
    """A as a problem shows it, and its cells that are neither missing nor of weight 0."""
    labels = (A.index, A.columns) if isinstance(A, pd.DataFrame) else (None, None)
    A = _from_sparse_columns(A, zeros_missing) if isinstance(A, pd.DataFrame) else A
    stored = scipy.sparse.issparse(A) and (zeros_missing or labels[0] is not None)
    if scipy.sparse.issparse(A):
        A = undamaged(A)
        cells = _stored(A) if stored else _present(_filled(A))
    else:
        A = read_only(as_array(A))
        cells = _present(A)
        if zeros_missing and not cells.values.all():
            message = "zeros_missing is for sparse matrices, so the zeros of this A are observed."
            warnings.warn(f"{message} Mark missing cells with NaN.", stacklevel=3)
    cells = cells._replace(labels=labels)
    if not np.isfinite(cells.values).all():
        if (cell := checks.first(np.isinf(cells.values))) is not None:
            raise infinite(cells.values[cell], *cells.place(cell))
        cells = cells.subset(~np.isnan(cells.values))
    return A, cells if weights is None else _weighted(cells, weights)


def _from_sparse_columns(frame: pd.DataFrame, zeros_missing: bool) -> Any:
    """The stored cells, if every column is sparse and what it leaves out is missing."""
    fills = [kind.fill_value if isinstance(kind, pd.SparseDtype) else 1 for kind in frame.dtypes]
    if not (frame.size and all(pd.isna(fill) or (zeros_missing and fill == 0) for fill in fills)):
        return frame
    columns: list[Any] = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.indices for column in columns])
    ends = np.cumsum([0, *(column.npoints for column in columns)])
    return scipy.sparse.csc_array((checks.real_array("A", values), rows, ends), frame.shape)


def _stored(A: Any) -> Triples:
    coo = A.tocoo(copy=False)
    rows, columns = (np.ascontiguousarray(part, np.int32) for part in (coo.row, coo.col))
    return Triples(A.shape, rows, columns, np.ascontiguousarray(coo.data), np.empty(0, A.dtype))


def _filled(A: Any) -> Array:
    if A.shape[0] * A.shape[1] > _MOST_FILLED:
        raise ValueError(
            f"The unstored cells of this {A.shape[0]} x {A.shape[1]} matrix are zeros. With "
            "missing cells, offsets, weights or a loss that is not squared, each would have to "
            "be visited. Pass zeros_missing=True if they are unknown, or A.toarray() to do so."
        )
    return np.asarray(A.toarray())


def _present(A: Array) -> Triples:
    check_shape(A.shape)
    mask = ~np.isnan(A)
    rows = np.arange(len(A), dtype=np.int32).repeat(np.count_nonzero(mask, axis=1))
    columns = np.broadcast_to(np.arange(A.shape[1], dtype=np.int32), A.shape)[mask]
    return Triples(A.shape, rows, columns, A[mask], np.empty(0, A.dtype))


def _weighted(cells: Triples, weights: Any) -> Triples:
    sparse = scipy.sparse.issparse(weights)
    table: Any = undamaged(weights, "weights") if sparse else as_array(weights, "weights")
    sides = zip(table.shape, cells.shape, strict=False)
    if table.ndim != 2 or not all(n == size or (n == 1 and not sparse) for n, size in sides):
        rows, columns = cells.shape
        raise ValueError(
            f"weights must have the shape of A, {cells.shape}, not {table.shape}. For one in each "
            f"row or column, use shape ({rows}, 1) or (1, {columns})."
        )
    if isinstance(weights, pd.DataFrame) and cells.labels[0] is not None:
        for mine, theirs in zip(weights.axes, cells.labels, strict=True):
            if len(mine) == len(theirs) and not mine.equals(theirs):
                raise ValueError(
                    "weights and A have different labels. Use weights.reindex_like(A)."
                )
    if not len(cells.values):
        return cells
    table = table.tocsr() if sparse else np.broadcast_to(table, cells.shape)
    picked = np.asarray(table[cells.rows, cells.columns])
    if (cell := checks.first(~((picked >= 0) & (picked < 1e15)))) is not None:
        row, column = cells.place(cell)
        raise ValueError(
            f"The weight of the observed cell in row {row}, column {column} is {picked[cell]}. "
            "Use weights from 0 up to 1e15; 0 leaves a cell out."
        )
    cells = cells._replace(weights=picked.astype(cells.values.dtype))
    return cells if cells.weights.all() else cells.subset(cells.weights > 0)
