"""The weights of a matrix's cells, and their checks."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from sapalm_lib.inputs import conversion
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.triples import MOST_WEIGHT
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array, Sparse
from sapalm_lib.utils.hashes import checksum

_SAMPLE = 100  # rows, and columns, among whose weights the usual one is sought


class Weights(NamedTuple):
    """An array that broadcasts to the matrix's shape, or a sparse table of that shape."""

    table: Array | Sparse
    unstored: float = 0.0  # the weight of the cells that a sparse table leaves out

    def canonical(self) -> "Weights":
        """With each cell of a sparse table once, as all but ``fingerprint`` need it."""
        if isinstance(self.table, np.ndarray):
            return self
        return self._replace(table=conversion.canonical(self.table))

    def of(self, rows: Array, columns: Array) -> Array:
        """The weights of these cells."""
        table = self.table
        if isinstance(table, np.ndarray):
            return np.asarray(table[rows % len(table), columns % table.shape[1]])
        if not len(rows):
            return np.empty(0)
        picked = np.asarray(table[rows, columns])
        if not self.unstored:
            return picked
        pattern = type(table)((np.ones(table.nnz, bool), table.indices, table.indptr), table.shape)
        return np.where(pattern[rows, columns], picked, self.unstored)

    def usual(self) -> float:
        """The weight that most cells have, if there is one."""
        table = self.table
        if not isinstance(table, np.ndarray):
            if 2 * table.nnz < math.prod(table.shape):
                return self.unstored
            table = self._dense()
        rng = np.random.default_rng(0)
        sample = table[tuple(rng.integers(size, size=_SAMPLE**2) for size in table.shape)]
        values, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
        return float(values[counts.argmax()]) if len(values) else 0.0

    def other_than(
        self, usual: float, shape: tuple[int, int], most: float = math.inf
    ) -> tuple[Array, Array, Array] | None:
        """The rows, columns and weights of the cells with another weight, unless they are more."""
        if not isinstance(self.table, np.ndarray) and usual == self.unstored:
            stored = self.table.tocoo(copy=False)
            differs = stored.data != usual
            cells = stored.row[differs], stored.col[differs], stored.data[differs]
            return cells if differs.sum() <= most else None
        table = self._dense()
        differs = table != usual
        if np.count_nonzero(differs) * (math.prod(shape) / table.size) > most:
            return None
        rows, columns = np.nonzero(np.broadcast_to(differs, shape))
        return rows, columns, Weights(table).of(rows, columns)

    def fingerprint(self) -> list[object]:
        """What a checkpoint remembers of them. A checksum overlooks stored zeros."""
        parts: list[object] = [list(self.table.shape), checksum(self.table)]
        return [*parts, self.unstored, self.table.size] if self.unstored else parts

    def _dense(self) -> Array:
        if isinstance(self.table, np.ndarray):
            return self.table
        stored = self.table.tocoo(copy=False)
        table = np.full(stored.shape, self.unstored, stored.dtype)
        table[stored.row, stored.col] = stored.data
        return table


def checked_weights(
    weights: UserMatrix | None, unstored: object, shape: tuple[int, ...], frame: pd.DataFrame | None
) -> Weights | None:
    """The arguments ``weights`` and ``unstored_weight``, for an A of this shape."""
    unstored = checks.nonnegative("unstored_weight", unstored)
    if unstored and not scipy.sparse.issparse(weights):
        raise ValueError(
            "unstored_weight is for the cells that a sparse matrix of weights leaves out. "
            "Pass such weights too."
        )
    if unstored >= MOST_WEIGHT:
        raise ValueError(f"unstored_weight must be below 1e15, not {unstored}.")
    if weights is None:
        return None
    if scipy.sparse.issparse(weights):
        table = conversion.undamaged(weights, "weights")
        fits = table.shape == shape
    else:
        table = conversion.as_array(conversion.familiar(weights), "weights")
        sides = zip(table.shape, shape, strict=False)
        fits = table.ndim == 2 and all(side in (size, 1) for side, size in sides)
    if not fits:
        raise ValueError(
            f"weights must have the shape of A, {shape}, not {table.shape}. For one in each "
            f"row or column, use shape ({shape[0]}, 1) or (1, {shape[1]})."
        )
    if isinstance(weights, pd.DataFrame) and frame is not None:
        for mine, theirs in zip(weights.axes, frame.axes, strict=True):
            if len(mine) == len(theirs) and not mine.equals(theirs):
                raise ValueError(
                    "weights and A have different labels. Use weights.reindex_like(A)."
                )
    return Weights(table, unstored)
