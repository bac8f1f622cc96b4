"""Observed cells and their losses, laid out for the kernels. Memory is O(cells)."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from sapalm_lib.inputs import compressed
from sapalm_lib.inputs.column_losses import encoded
from sapalm_lib.inputs.compressed import refuse_duplicates
from sapalm_lib.inputs.conversion import canonical
from sapalm_lib.inputs.triples import Triples, refuse_no_cells
from sapalm_lib.losses import Squared
from sapalm_lib.losses.base import CURVATURE, DERIVATIVES, SLOPE, Loss
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.tuned.factors.matrix import check_typical_size
from sapalm_lib.utils.arrays import Array, Sparse
from sapalm_lib.utils.lazy import cached_property

_SAMPLE = 2**13  # cells from which the constants and the spread are estimated
_PIECE = 2**18  # cells that NumPy handles at once


class ObservedCells:
    """A copy of the cells by rows and, unless only rows will be fitted, one by columns.

    Attributes
    ----------
    constants : array
        For each column of Y, the one prediction that suits its loss best.
    spread, norm : float
        sqrt(sum g^2 / h) at those constants, and the same with the constants left in. For the
        squared loss, they are the norm about the mean and the norm.
    curvature : float
        About the largest second derivative of a cell's weighted loss.
    """

    def __init__(self, triples: Triples, columns: ColumnLosses, only_rows: bool = False) -> None:
        cells = encoded(columns, triples)
        self.columns = columns
        self.shape = cells.shape
        self.dtype = cells.values.dtype
        self.count = len(cells.values)
        self.cells = [compressed.by_axis(cells, axis) for axis in range(1 if only_rows else 2)]
        refuse_duplicates(self.cells[0], columns.first)
        self.constants = np.zeros(self.shape[1])
        self.spread = self.norm = self.curvature = 0.0
        if not only_rows:
            self._measure()

    def counts(self, axis: int) -> Array:
        """The number of cells in each row, or each column of Y."""
        return np.diff(self.cells[axis].indptr)

    @cached_property
    def density(self) -> float:
        """The share of cells that are observed around a typical observed one."""
        rows, columns = (np.square(self.counts(axis), dtype=float).sum() for axis in (0, 1))
        return min(float(rows * columns / float(self.count) ** 3), 1.0)

    def corrections(self, predict: Callable[[Array, Array], Array]) -> Sparse:
        """How each prediction would like to change, as a matrix with zeros in the other cells.

        That is minus the slope over the typical curvature, and over the density of the cells.
        """
        indptr, indices, values, weights = self.cells[0]
        changes = np.empty_like(values)
        total_curvature = 0.0
        for start in range(0, self.count, _PIECE):
            piece = slice(start, min(start + _PIECE, self.count))
            rows = np.searchsorted(indptr, np.arange(piece.start, piece.stop), "right") - 1
            u = predict(rows, indices[piece])
            w = weights[piece] if len(weights) else 1.0
            slopes, curvatures = np.empty((2, len(u)))
            for loss, where in self.columns.groups(self.columns.kinds_in_y, indices[piece]):
                table = loss.evaluate(DERIVATIVES, u[where], values[piece][where])
                slopes[where] = table[SLOPE]
                curvatures[where] = table[CURVATURE]
            changes[piece] = -w * slopes
            total_curvature += float((w * curvatures).sum())
        changes /= self.density * total_curvature / self.count or 1.0
        return canonical(scipy.sparse.csr_array((changes, indices, indptr), self.shape))

    def _measure(self) -> None:
        """Check the data's size and any user's loss, and set the attributes, from a sample."""
        refuse_no_cells(self.count)
        _, indices, values, weights = self.cells[0]
        check_typical_size(
            values, float(np.einsum("i,i", values, values, dtype=float)) / self.count
        )
        rng = np.random.default_rng(0)
        constants = dict.fromkeys(self.columns.losses, 0.0)
        most = max(_SAMPLE // len(constants), 512)
        about_constants = of_constants = 0.0  # the two parts of the squared norm
        for loss, where in self.columns.groups(self.columns.kinds_in_y, indices):
            a = values[where]
            w = weights[where] if len(weights) else None
            picks = np.arange(len(a)) if len(a) <= most else rng.integers(len(a), size=most)
            shares = (np.ones(len(picks)) if w is None else w[picks]) * (len(a) / len(picks))
            loss.verify(a[picks[:: len(picks) // 200 + 1]])
            constants[loss] = _best_constant(loss, a, w, picks, shares)
            table = loss.evaluate(DERIVATIVES, constants[loss], a[picks])
            g, h = table[SLOPE], table[CURVATURE]
            about_constants += float(shares @ (g**2 / np.where(h, h, 1)))
            of_constants += float(shares @ h) * constants[loss] ** 2
            bound = loss.lipschitz if loss.lipschitz < math.inf else float(h.max())
            self.curvature = max(self.curvature, bound * (1.0 if w is None else float(w.max())))
        self.constants = np.array(list(constants.values()))[self.columns.kinds_in_y]
        self.spread = math.sqrt(about_constants)
        self.norm = math.sqrt(about_constants + of_constants)


def _best_constant(loss: Loss, a: Array, w: Array | None, picks: Array, shares: Array) -> float:
    """The exact mean for the squared loss, and otherwise the best for the picked cells."""
    if not isinstance(loss, Squared):
        return loss.best_constant(a[picks], shares)
    if w is None:
        return float(a.mean(dtype=float))
    return float(np.einsum("i,i", a, w, dtype=float) / w.sum(dtype=float))
