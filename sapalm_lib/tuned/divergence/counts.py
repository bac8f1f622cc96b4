"""A nonnegative matrix as the divergences need it: its positive cells, and which are observed."""

import math
from typing import cast

import numpy as np
import scipy.sparse

from sapalm_lib.inputs import compressed, triples
from sapalm_lib.inputs.compressed import Compressed, read_only_cells, refuse_duplicates
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.losses.divergences import Divergence
from sapalm_lib.tuned.factors.matrices import LocalMatrix, complete_matrix, given_matrix
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.utils import memory
from sapalm_lib.utils.arrays import Array, Sparse, first_true
from sapalm_lib.utils.lazy import cached_property

_SAMPLE = 4096  # cells from which typical sizes are estimated


class Counts:
    """Every cell has the usual weight, and the exceptions add to it.

    That is 1 with the holes for exceptions, or else 0 with all the observed cells.
    """

    def __init__(self, data: Data, loss: Divergence) -> None:
        self.shape = data.shape
        self.dtype = data.A.dtype
        self._may_repeat = data.unstored_missing
        is_sparse = not isinstance(data.A, np.ndarray)
        laid_out = given_matrix if is_sparse else complete_matrix
        self._complete = laid_out(data) if data.is_complete else None
        self._positive: Triples | None = None  # unless they are the stored cells of A
        nothing = np.empty(0, np.int32)
        self._exceptions = triples.at(data.A, nothing, nothing, None)
        self.usual = 1.0
        self.observed = math.prod(self.shape)
        if not (data.is_complete or _has_few_holes(data, loss)):
            self._list_observed(data.cells())
        elif not data.is_complete:
            self._list_holes(data.A)
        elif not (isinstance(self._complete, SparseMatrix) and self.values.all()):
            self._positive = _nonzero(data.A)
        self._refuse_outside(data, loss)
        self.has_zeros = len(self.values) < self.observed
        if self.has_zeros and loss.beta <= 0:
            raise ValueError(
                f"The data have zeros, and a divergence with beta = {loss.beta:g} takes only "
                "positive numbers. Add a small number to every cell, or use a positive beta."
            )
        self.sample = self.values[:: len(self.values) // _SAMPLE + 1].astype(np.float64)
        self._by_axis: dict[int, tuple[Compressed, Compressed]] = {}
        self._margins: dict[int, Array] = {}

    @property
    def values(self) -> Array:
        """Those of the positive cells."""
        if self._positive is None:
            return cast(SparseMatrix, self._complete).values
        return self._positive.values

    @property
    def has_subtracted_holes(self) -> bool:
        """Whether the exceptions take weight away."""
        return bool(self.usual and len(self._exceptions.values))

    def along(self, axis: int) -> tuple[Compressed, Compressed]:
        """The positive cells and the exceptions, by rows (axis 0) or by columns."""
        if axis not in self._by_axis:
            if self._positive is None:
                positive = cast(SparseMatrix, self._complete).cells(axis)
            else:
                positive = compressed.by_axis(self._positive, axis)
            exceptions = compressed.by_axis(self._exceptions, axis)
            if self._may_repeat and axis == 0:
                refuse_duplicates(exceptions, np.arange(self.shape[1] + 1))
            self._by_axis[axis] = read_only_cells(positive), read_only_cells(exceptions)
        return self._by_axis[axis]

    @cached_property
    def matrix(self) -> LocalMatrix:
        """With zeros for the cells that are not observed, and without weights."""
        if self._complete is not None:
            return self._complete
        indptr, indices, values, _ = self.along(0)[0]
        return SparseMatrix(
            scipy.sparse.csr_array((values, indices, indptr), self.shape).sorted_indices()
        )

    def margin(self, axis: int) -> Array:
        """The sums of that matrix's rows, or of its columns."""
        if axis in self._margins:
            return self._margins[axis]
        indptr, _, values, _ = self.along(axis)[0]
        is_filled = indptr[1:] > indptr[:-1]
        sums = self._margins[axis] = np.zeros(self.shape[axis])
        sums[is_filled] = np.add.reduceat(values, indptr[:-1][is_filled], dtype=np.float64)
        return sums

    def _list_holes(self, A: Array | Sparse) -> None:
        stored = _nonzero(A)
        is_hole = np.isnan(stored.values)
        holes = stored.subset(is_hole)
        self._exceptions = holes._replace(values=np.full_like(holes.values, -1))
        self._positive = stored.subset(~is_hole)
        self.observed -= len(holes.values)

    def _list_observed(self, cells: Triples) -> None:
        weights = cells.weights if len(cells.weights) else np.ones_like(cells.values)
        self._exceptions = cells._replace(values=weights, weights=weights[:0])
        self._positive = cells.subset(cells.values != 0)
        self.usual = 0.0
        self.observed = len(cells.values)

    def _refuse_outside(self, data: Data, loss: Divergence) -> None:
        if data.extremes[0] >= 0:
            return
        cells = (self._positive or _nonzero(data.A))._replace(labels=data.labels)
        cell = first_true(cells.values < 0)
        if cell is not None:
            raise ValueError(
                f"A has {cells.values[cell]} in {cells.place(cell)}, and {loss} takes "
                f"{loss.domain}. Correct the cell, mark it missing, or change the loss."
            )


def _has_few_holes(data: Data, loss: Divergence) -> bool:
    """Whether to list them, and not the observed cells. Only a sum of y's is safely undone."""
    if loss.beta != 1 or data.weights is not None or data.unstored_missing:
        return False
    if not isinstance(data.A, np.ndarray):
        return True
    return 2 * int(np.count_nonzero(np.isnan(data.A))) < data.A.size


def _nonzero(A: Array | Sparse) -> Triples:
    """With any NaN."""
    if isinstance(A, np.ndarray):
        present = A != 0
        count = int(np.count_nonzero(present))
        size = count * (16 + 3 * A.itemsize)  # as a list, by rows and by columns
        memory.require(size, f"Listing {count:,} positive cells", "Use float32, or fewer rows.")
        return triples.of_array(A, None, present)
    coo = A.tocoo(copy=False)
    kept = coo.data != 0
    rows, columns = (side[kept].astype(np.int32, copy=False) for side in (coo.row, coo.col))
    return Triples(A.shape, rows, columns, coo.data[kept], coo.data[:0])
