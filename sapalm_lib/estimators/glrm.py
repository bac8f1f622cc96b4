"""Generalized low rank models of mixed tables."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from sapalm_lib import prox, selection
from sapalm_lib.estimators.base import LowRank, Seed
from sapalm_lib.estimators.column_coding import ColumnCoding
from sapalm_lib.estimators.embedding import embed
from sapalm_lib.inputs.column_losses import ColumnLosses, checked_losses
from sapalm_lib.inputs.conversion import UserMatrix, float_type
from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.losses.base import Loss
from sapalm_lib.problems.factorization.model import Offsets, predictions
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.result import ConvergenceWarning, Result
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array

_ALPHAS = 0.4, 0.2, 0.1, 0.05, 0.025, 0.0125
_MOST_WEIGHT = 4.0  # so that a nearly constant column cannot take over
_MANY = 20_000  # cells, from which one held-out share is score enough


class GLRM(LowRank):
    """A low rank model of a table of numbers, labels and holes (Udell et al., 2016).

    Each column gets an offset, a loss that suits its type, and a weight that evens out the
    columns. Both factors get a ridge.

    Parameters
    ----------
    n_components : int
    alpha : float or "auto"
        The ridge, as a share of the largest singular value that unit noise would have. "auto"
        tries six values from 0.4 down to 0.0125 on held-out cells.
    loss : a loss, a list of one for each column, or a dict from some columns to losses
        By default: ``Logistic`` for two labels or for 0 and 1, ``Ordinal`` for ordered
        categories, ``Categorical`` for other labels, and ``Squared`` for numbers and times.
    max_iter : int
        The most epochs.
    tol : float
        Stop once an epoch lowers the objective by less than this share of it.
    random_state : int or RandomState, optional
        With one, a fit repeats exactly for the same thread count.
    verbose : int
        Show a progress bar.
    n_jobs : int, optional
        The most threads. None and -1 mean all cores; small problems use fewer.

    Attributes
    ----------
    components_ : array
        Y. A categorical column has a column of it for each level.
    losses_ : Series
        The loss of each column.
    alpha_ : float
    alpha_scores_ : DataFrame or None
        What "auto" measured, for ``selection.plot``.
    n_components_, n_iter_, n_features_in_ : int
    feature_names_in_ : array, if X had column names
    """

    __module__ = "sapalm_lib"

    def __init__(
        self,
        n_components: int = 5,
        *,
        alpha: float | str = "auto",
        loss: Loss | Sequence[Loss] | Mapping[Any, Loss] | None = None,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: Seed = None,
        verbose: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.loss = loss
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    def fit(self, X: UserMatrix, y: object = None) -> Self:
        """Learn from the observed cells of a DataFrame or an array. y is ignored."""
        with self._fitting():
            problem = self._problem(X)
            result, _ = self._solve(problem, self._settings(problem), None, warn_of_dead=False)
            self._adopt(result)
        return self

    def transform(self, X: UserMatrix) -> Array:
        """The best vector for each row, with the components held. A row with no cell gets zeros."""
        frame = self._frame(X, fitting=False)
        return self._vectors(frame).astype(float_type(frame))

    def impute(self, X: UserMatrix) -> pd.DataFrame | Array:
        """A copy of X with its holes filled. Labels, dtypes and all other cells are unchanged."""
        frame = self._frame(X, fitting=False)
        vectors = self._vectors(frame)
        filled = frame.copy()
        for j, column in enumerate(self._table):
            cells = frame.iloc[:, j]
            holes = np.flatnonzero(cells.isna())
            if len(holes):
                filled.isetitem(j, _filled(cells, holes, column, self._values(vectors[holes], j)))
        return filled if isinstance(X, pd.DataFrame) else filled.to_numpy(copy=True)

    def inverse_transform(self, X: UserMatrix) -> pd.DataFrame | Array:
        """The rows that these vectors stand for: a DataFrame, if ``fit`` was given one."""
        self._expand(check_array(X))  # which checks the shape
        vectors = check_array(X, dtype=np.float64)
        index = getattr(X, "index", None)
        columns = {
            j: pd.Series(column.decode(self._values(vectors, j))).astype(column.dtype)
            for j, column in enumerate(self._table)
        }
        frame = pd.DataFrame(columns).set_axis(self.losses_.index, axis=1)
        frame = frame.set_axis(index) if isinstance(index, pd.Index) else frame
        return frame if self._from_frame else frame.to_numpy(copy=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags

    def _frame(self, X: UserMatrix, fitting: bool) -> pd.DataFrame:
        if not isinstance(X, pd.DataFrame):
            A = self._data(X, fitting).A
            if not isinstance(A, np.ndarray):
                raise TypeError("GLRM takes a table, and X is sparse. Pass X.toarray().")
            return pd.DataFrame(A)
        if not fitting:
            check_is_fitted(self, "components_")
        if 0 in X.shape:
            raise ValueError(f"X is empty, with shape {X.shape}. Pass at least one cell.")
        self._check_columns(X, fitting)
        return X

    def _problem(self, X: UserMatrix) -> Factorization:
        """Learn how to code the columns, and choose alpha."""
        rank = checks.integer("n_components", self.n_components, 1)
        if isinstance(self.alpha, str):
            checks.choice("alpha", self.alpha, ["auto"])
            self.alpha_ = _ALPHAS[2]
        else:
            self.alpha_ = checks.nonnegative("alpha", self.alpha)
        self._from_frame = isinstance(X, pd.DataFrame)
        data = self._learn_coding(self._frame(X, fitting=True))
        observed = int(np.count_nonzero(~np.isnan(data.A)))
        share = observed / math.prod(data.shape)
        noise = sum(map(math.sqrt, data.shape)) * math.sqrt(share)  # its largest singular value

        def ridge_for(alpha: float) -> prox.Ridge:
            return prox.Ridge(alpha * noise)

        def problem_for(reg: prox.Ridge) -> Factorization:
            return Factorization(
                data,
                rank,
                loss=list(self.losses_),
                reg_x=reg,
                reg_y=reg,
                offsets=True,
                offset_ridge=(math.inf, 0),
            )

        self.alpha_scores_ = None
        if self.alpha == "auto" and observed >= 20:
            scores = self._score_alphas(problem_for(ridge_for(self.alpha_)), ridge_for, observed)
            self.alpha_ = float(scores["penalty"][scores["best"]].item())
            self.alpha_scores_ = scores
        self._ridge = ridge_for(self.alpha_)
        return problem_for(self._ridge)

    def _learn_coding(self, frame: pd.DataFrame) -> Data:
        """The frame as numbers, with a weight for each column."""
        chosen = self._chosen_losses(frame.columns)
        self._table = [
            ColumnCoding(name, cells, loss)
            for (name, cells), loss in zip(frame.items(), chosen, strict=True)
        ]
        each = [column.loss for column in self._table]
        self.losses_ = pd.Series(each, frame.columns, object)
        codes = self._codes(frame)
        self._columns = ColumnLosses.for_cells(each, checked_data(codes, "X").cells(), "X")
        self._weights = np.array([_weight(loss, codes.iloc[:, j]) for j, loss in enumerate(each)])
        level_names = {
            j: list(map(str, column.levels))
            for j, column in enumerate(self._table)
            if column.loss.width > 1 and column.levels is not None
        }
        data = checked_data(codes, "X", weights=self._weights[None])
        return dataclasses.replace(data, level_names=level_names)

    def _score_alphas(
        self, problem: Factorization, ridge_for: Callable[[float], prox.Ridge], observed: int
    ) -> pd.DataFrame:
        settings = self._settings(problem)
        search = selection.path if observed > _MANY else selection.cross_validate
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit reached", ConvergenceWarning)
            scores = search(
                problem,
                penalties=_ALPHAS,
                reg=ridge_for,
                seed=settings.seed,
                threads=settings.threads,
                schedule=settings.schedule,
                max_epochs=100,
                progress=False,
            )
        return scores.drop(columns="fit", errors="ignore")

    def _adopt(self, result: Result) -> None:
        """Take the components from a fit of that problem."""
        offsets = result.offsets
        assert offsets is not None
        self._shifts = offsets.mean + offsets.columns
        self.components_ = result.Y.copy()
        self.n_components_ = len(result.Y)
        self.n_iter_ = int(result.epoch)

    def _chosen_losses(self, names: pd.Index) -> list[Loss | None]:
        """The user's loss for each column, or None."""
        if isinstance(self.loss, Mapping):
            unknown = [name for name in self.loss if name not in names]
            if unknown:
                raise ValueError(
                    f"loss names {unknown[0]!r}, which is none of the columns {list(names)}."
                )
            given = {name: checked_losses([loss])[0] for name, loss in self.loss.items()}
            return [given.get(name) for name in names]
        if self.loss is None:
            return [None] * len(names)
        columns = ColumnLosses(checked_losses(self.loss), len(names))
        return [columns.losses[kind] for kind in columns.kinds]

    def _codes(self, frame: pd.DataFrame) -> pd.DataFrame:
        codes = [column.encode(frame.iloc[:, j]) for j, column in enumerate(self._table)]
        return pd.DataFrame(np.column_stack(codes), frame.index, frame.columns, copy=False)

    def _vectors(self, frame: pd.DataFrame) -> Array:
        cells = checked_data(self._codes(frame), "X", weights=self._weights[None]).cells()
        self._columns.check(cells, "X")
        with parallel.serial_blas():
            return embed(
                cells, self.components_, self._ridge, self._threads, self._columns, self._shifts
            )

    def _values(self, vectors: Array, j: int) -> Array:
        """What column j's loss makes of these rows."""
        offsets = Offsets(0.0, np.zeros(len(vectors)), self._shifts)
        raw = functools.partial(predictions, vectors.T, self.components_, offsets)
        return self._columns.decode(raw, np.arange(len(vectors)), np.full(len(vectors), j))


def problem_of(model: GLRM, X: UserMatrix) -> Factorization:
    """The first half of ``fit``, for a caller that solves the problem itself."""
    return model._problem(X)


def adopt(model: GLRM, result: Result) -> None:
    """The second half: take the components from a fit of ``problem_of``."""
    model._adopt(result)


def coding_table(model: GLRM) -> pd.DataFrame:
    """How the problem's numbers stand for each column's cells."""
    rows = [
        (str(c.loss), c.centre, c.scale, "" if c.levels is None else str(list(c.levels)))
        for c in model._table
    ]
    return pd.DataFrame(rows, model.losses_.index, ["loss", "centre", "scale", "levels"])


def _weight(loss: Loss, codes: "pd.Series[float]") -> float:
    """The weight at which the column's best constant costs 1/2 a cell, like a standardized one."""
    seen = codes.dropna().to_numpy()
    if not len(seen):
        return 1.0
    seen = seen[:: len(seen) // 4096 + 1]
    encoded = loss.encode(seen).reshape(len(seen), -1)
    best = np.array([loss.best_constant(a, np.ones(len(a))) for a in encoded.T])
    cost = 2 * float(loss.value(best if loss.width > 1 else best[0], seen).mean())
    return 1 / max(cost, 1 / _MOST_WEIGHT) if cost > 0 else 1.0


def _filled(cells: pd.Series, holes: Array, column: ColumnCoding, values: Array) -> Any:
    """The column with these holes filled, in its own dtype if that can hold the new cells."""
    if isinstance(cells.dtype, pd.SparseDtype):
        return _filled(cells.astype(cells.dtype.subtype), holes, column, values).astype(cells.dtype)
    new = column.decode(values, cells.dtype)
    out = cells.copy()
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = pd.Index(new).dropna().unique()
        out = out.cat.add_categories(labels[~labels.isin(cells.cat.categories)])
    elif len(holes) == len(cells) and cells.dtype.kind == "f" and column.dtype.kind not in "iuf":
        out = out.astype(column.dtype)  # pandas takes a column with no cells for floats
    out.iloc[holes] = new
    return out
