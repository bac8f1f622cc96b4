"""Observed cells and their losses, laid out for the kernels. Memory is O(cells)."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from sapalm_lib import losses
from sapalm_lib.inputs.column_losses import Columns
from sapalm_lib.inputs.matrix import check_size, read_only
from sapalm_lib.inputs.sparse_matrix import SparseMatrix
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.kernels.observed import parabola as kernels
from sapalm_lib.losses.base import CURVATURE, DERIVATIVES, SLOPE
from sapalm_lib.utils import parallel
from sapalm_lib.utils.checks import Array

_SAMPLE = 2**13  # cells from which the constants and the spread are estimated
_PIECE = 2**18  # cells that NumPy handles at once


class Observations:
    """A copy of the cells by rows and, unless only rows will be fitted, one by columns."""

    spread = norm = curvature = 0.0  # until ``survey``

    def __init__(self, triples: Triples, columns: Columns, sides: int = 2) -> None:
        encoded = columns.encode(triples)
        self.constants = np.zeros(encoded.shape[1])
        self.columns, self.shape, self.dtype = columns, encoded.shape, encoded.values.dtype
        self.count = len(encoded.values)

        def job(axis: int, _: int) -> kernels.Cells:
            return _compressed(encoded, axis)

        self.cells = parallel.over_ranges(job, sides, 1, parallel.for_one_pass(200 * self.count, 2))
        seen = np.full(self.shape[1], -1, np.int32)
        row, column = kernels.find_duplicate(*self.cells[0][:2], seen)
        if row >= 0:
            raise ValueError(
                f"A gives the cell in row {row}, column "
                f"{np.searchsorted(columns.first, column, 'right') - 1} more than once. Keep one "
                "value for each cell, or add them up with A.sum_duplicates()."
            )

    def losses(self, mean: float) -> kernels.Losses:
        """The losses as the kernels see them."""
        distinct = self.columns.losses
        parameters = np.zeros((len(distinct), max(len(loss._parameters) for loss in distinct)))
        for row, loss in zip(parameters, distinct, strict=True):
            row[: len(loss._parameters)] = loss._parameters
        addresses = np.array([loss._address() for loss in distinct], np.int64)
        bounds = np.array([loss._lipschitz for loss in distinct], np.float64)
        return kernels.Losses(self.columns.kinds_in_y, addresses, parameters, bounds, float(mean))

    def counts(self, axis: int) -> Array:
        """The number of cells in each row, or each column of Y."""
        return np.diff(self.cells[axis].indptr)

    def survey(self) -> "Observations":
        """Check the data's size and any user's loss, and find the best constant for each loss.

        The spread is sqrt(sum g^2 / h) there: for the squared loss, the norm about the mean.
        """
        if not self.count:
            raise ValueError("A has no observed cell. Pass at least one that is not missing.")
        _, indices, values, weights = self.cells[0]
        distinct, rng = self.columns.losses, np.random.default_rng(0)
        constants, spread, level, self.curvature = dict.fromkeys(distinct, 0.0), 0.0, 0.0, 0.0
        check_size(values, float(np.einsum("i,i", values, values, dtype=float)) / self.count)
        for loss, where in self.columns.groups(self.columns.kinds_in_y, indices):
            a, w = values[where], weights[where] if len(weights) else None
            most = max(_SAMPLE // len(distinct), 512)
            picks = np.arange(len(a)) if len(a) <= most else rng.integers(len(a), size=most)
            shares = (np.ones(len(picks)) if w is None else w[picks]) * (len(a) / len(picks))
            if isinstance(loss, losses.Custom):
                loss._verify(a[picks[:: len(picks) // 200 + 1]])
            if isinstance(loss, losses.Squared):
                exact = a.mean(dtype=float) if w is None else np.einsum("i,i", a, w, dtype=float)
                constants[loss] = float(exact if w is None else exact / w.sum(dtype=float))
            else:
                constants[loss] = loss._best_constant(a[picks], shares)
            room = loss._evaluate(DERIVATIVES, constants[loss], a[picks])
            g, h = room[SLOPE], room[CURVATURE]
            spread += float(shares @ (g**2 / np.where(h, h, 1)))
            level += float(shares @ h) * constants[loss] ** 2
            bound = loss._lipschitz if loss._lipschitz < math.inf else float(h.max())
            self.curvature = max(self.curvature, bound * (1.0 if w is None else float(w.max())))
        self.constants = np.array(list(constants.values()))[self.columns.kinds_in_y]
        self.spread, self.norm = math.sqrt(spread), math.sqrt(spread + level)
        return self

    def corrections(self, predict: Callable[[Array, Array], Array]) -> SparseMatrix:
        """How each prediction would like to change, as a matrix with zeros in the other cells.

        That is minus the slope over the typical curvature, and over the density of the cells.
        """
        indptr, indices, values, weights = self.cells[0]
        wishes, curvature = np.empty_like(values), 0.0
        for start in range(0, self.count, _PIECE):
            piece = slice(start, min(start + _PIECE, self.count))
            rows = np.searchsorted(indptr, np.arange(piece.start, piece.stop), "right") - 1
            u, w = predict(rows, indices[piece]), weights[piece] if len(weights) else 1.0
            terms = np.empty((2, len(u)))
            for loss, where in self.columns.groups(self.columns.kinds_in_y, indices[piece]):
                room = loss._evaluate(DERIVATIVES, u[where], values[piece][where])
                terms[:, where] = room[[SLOPE, CURVATURE]]
            wishes[piece], curvature = -w * terms[0], curvature + float((w * terms[1]).sum())
        wishes /= self._density * curvature / self.count or 1.0
        return SparseMatrix(scipy.sparse.csr_array((wishes, indices, indptr), self.shape), False)

    @functools.cached_property
    def _density(self) -> float:
        """The share of cells that are observed around a typical observed one."""
        rows, columns = (np.square(self.counts(axis), dtype=float).sum() for axis in (0, 1))
        return min(float(rows * columns / float(self.count) ** 3), 1.0)


def _compressed(triples: Triples, axis: int) -> kernels.Cells:
    own, other = (triples.rows, triples.columns)[:: -1 if axis else 1]
    cells = kernels.Cells(
        np.zeros(triples.shape[axis] + 2, np.int64),
        *(np.empty_like(part) for part in (other, triples.values, triples.weights)),
    )
    kernels.compress(cells, *map(read_only, (own, other, triples.values, triples.weights)))
    return cells._replace(indptr=cells.indptr[:-1])
