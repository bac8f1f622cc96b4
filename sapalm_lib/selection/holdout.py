"""A problem's cells, split into those that a fit sees and those that score it."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sapalm_lib.inputs.column_losses import check_cells
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.inputs.weights import Weights
from sapalm_lib.losses.divergences import Divergence
from sapalm_lib.problems.factorization.choice import (
    cells_and_losses,
    choose_layout,
    suits_corrections,
)
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.results.result import Iterate
from sapalm_lib.tuned.complete.corrected_layout import CorrectedLayout
from sapalm_lib.tuned.divergence.layout import divergence_of
from sapalm_lib.tuned.factors.model import Regularizers
from sapalm_lib.tuned.observed.layout import ObservedLayout
from sapalm_lib.tuned.observed.observed_cells import ObservedCells
from sapalm_lib.utils import checks
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.lazy import cached_property

Validation = float | Sequence[ArrayLike]  # a share, or (rows, cols, values)

_PIECE = 2**18  # cells that are scored at once
_LEAST_SHARE = 0.1  # of what a count's row and column suggest, since fits predict exact zeros
_LEAST_PREDICTION = 1e-7  # as a share of the cell


class Split:
    """The training cells are laid out once, for every rank and penalty."""

    def __init__(
        self, whole: Factorization, columns: ColumnLosses, seen: Triples, held: Triples
    ) -> None:
        if not (len(seen.values) and len(held.values)):
            raise ValueError(
                f"That leaves {len(seen.values)} cells to fit and {len(held.values)} to hold out, "
                "and neither may be 0. Change the share or the number of folds."
            )
        self._whole = whole
        self._columns = columns
        self._seen = seen
        self.held = held

    @cached_property
    def seen(self) -> ObservedCells:
        """The training cells, one by one."""
        return ObservedCells(self._seen, self._columns)

    @cached_property
    def _as_matrix(self) -> Data:
        """The same cells, as a matrix whose others are missing."""
        shape, rows, columns, values, weights, _ = self._seen
        A = scipy.sparse.coo_array((values, (rows, columns)), shape)
        if not len(weights):
            return Data(A, unstored_missing=True)
        table = scipy.sparse.coo_array((weights, (rows, columns)), shape)
        return Data(A, weights=Weights(table), unstored_missing=True)

    def problem(self, rank: int, regs: Regularizers) -> LowRankProblem:
        """On the training cells."""
        model = self._whole.layout.model._replace(rank=rank, regs=regs)
        if divergence_of(model):
            return LowRankProblem(self._whole.data, choose_layout(self._as_matrix, model))
        if suits_corrections(self._as_matrix, model):
            return LowRankProblem(self._whole.data, CorrectedLayout(self._as_matrix, model))
        return LowRankProblem(self._whole.data, ObservedLayout(self.seen, model))

    @cached_property
    def _means(self) -> list[Array]:
        """Of the training cells in each row, and in each column."""
        cells = self._seen
        return [
            np.bincount(places, cells.values, size) / np.bincount(places, None, size).clip(1)
            for places, size in zip((cells.rows, cells.columns), cells.shape, strict=True)
        ]

    def _by_margins(self, rows: Array, columns: Array) -> Array:
        """The prediction of these cells, if rows and columns were independent."""
        of_rows, of_columns = self._means
        return np.asarray(of_rows[rows] * of_columns[columns] / (of_columns.mean() or 1))

    def scores(self, fit: Iterate) -> dict[str, float]:
        """The mean loss and the RMSE of the held-out cells."""
        raw = functools.partial(fit.predict, raw=True)
        columns = self._columns
        total_loss = loss_weight = squared_error = error_weight = 0.0
        for start in range(0, len(self.held.values), _PIECE):
            cells = self.held.subset(slice(start, start + _PIECE))
            for loss, where, u in columns.predictions(raw, cells.rows, cells.columns):
                if not np.isfinite(u).all():
                    return {"loss": math.inf, "rmse": math.inf}
                a = cells.values[where]
                if isinstance(loss, Divergence):  # one unforeseen count must not cost infinity
                    usual = self._by_margins(cells.rows[where], cells.columns[where])
                    u = np.maximum(u, np.maximum(_LEAST_SHARE * usual, _LEAST_PREDICTION * a))
                w = cells.weights[where] if len(cells.weights) else np.ones(len(a))
                total_loss += float(w @ loss.value(u, a))
                loss_weight += float(w.sum())
                if loss.width == 1:
                    values = columns.labelled(loss.decode(u), cells.columns[where])
                    with np.errstate(over="ignore"):
                        squared_error += float(w @ (values - a) ** 2)
                    error_weight += float(w.sum())
        rmse = math.sqrt(squared_error / error_weight) if error_weight else math.nan
        return {"loss": total_loss / loss_weight, "rmse": rmse}


def folds_of(problem: Factorization, folds: int, seed: int) -> Iterator[Split]:
    """Every cell is held out once."""
    cells, columns = cells_and_losses(problem.data, problem.layout.model)
    fold = np.random.default_rng([seed, 3]).permutation(len(cells.values)) % folds
    for k in range(folds):
        yield Split(problem, columns, cells.subset(fold != k), cells.subset(fold == k))


def held_out(problem: Factorization, validation: Validation, seed: int) -> Split:
    """One split: by a share, or by given cells."""
    cells, columns = cells_and_losses(problem.data, problem.layout.model)
    if isinstance(validation, tuple | list) and len(validation) == 3:
        held = _given(cells, *validation)
        check_cells(columns, held, "validation")
        is_held = np.isin(_flat_positions(cells), _flat_positions(held))
        return Split(problem, columns, cells.subset(~is_held), held)
    if not (isinstance(validation, float | np.floating) and 0 < validation < 1):
        raise ValueError(
            f"validation must be a share between 0 and 1, or (rows, cols, values), not "
            f"{validation!r:.60}."
        )
    count = len(cells.values)
    rng = np.random.default_rng([seed, 3])
    is_held = np.zeros(count, bool)
    is_held[rng.choice(count, math.ceil(validation * count), replace=False, shuffle=False)] = True
    return Split(problem, columns, cells.subset(~is_held), cells.subset(is_held))


def _flat_positions(cells: Triples) -> Array:
    return cells.rows.astype(np.int64) * cells.shape[1] + cells.columns


def _given(cells: Triples, rows: ArrayLike, cols: ArrayLike, values: ArrayLike) -> Triples:
    i = checks.positions("validation's rows", rows, cells.shape[0]) % cells.shape[0]
    j = checks.positions("validation's cols", cols, cells.shape[1]) % cells.shape[1]
    a = checks.finite_array("validation's values", values).astype(cells.values.dtype)
    if not (a.ndim == 1 and i.shape == j.shape == a.shape):
        raise ValueError(
            f"validation must be three vectors of one length, not of shapes {i.shape}, {j.shape} "
            f"and {a.shape}."
        )
    return Triples(cells.shape, i, j, a, a[:0], cells.labels)
