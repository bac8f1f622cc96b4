"""Generalized low rank models of mixed tables."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sapalm_lib import prox, selection
from sapalm_lib.estimators.base import FLOATS, LowRank
from sapalm_lib.estimators.embedding import embed
from sapalm_lib.estimators.table import Column
from sapalm_lib.inputs.column_losses import Columns, checked_losses
from sapalm_lib.inputs.matrix import float_type
from sapalm_lib.inputs.triples import Triples, observed_cells
from sapalm_lib.losses.base import Loss
from sapalm_lib.problems.factorization.layout import Offsets, predictions
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.result import ConvergenceWarning, Result
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.checks import Array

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
        loss: Any = None,
        max_iter: int = 500,
        tol: float = 1e-5,
        random_state: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.alpha, self.loss = n_components, alpha, loss
        self.max_iter, self.tol, self.random_state = max_iter, tol, random_state
        self.verbose, self.n_jobs = verbose, n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from the observed cells of a DataFrame or an array. y is ignored."""
        with self._fitting():
            problem = self._problem(X)
            self._adopt(self._solve(problem, self._settings(problem), None, warn_of_dead=False)[0])
        return self

    def transform(self, X: Any) -> Array:
        """The best vector for each row, with the components held. A row with no cell gets zeros."""
        frame = self._frame(X, False)
        return self._vectors(frame).astype(float_type(frame))

    def impute(self, X: Any) -> Any:
        """A copy of X with its holes filled. Labels, dtypes and all other cells are unchanged."""
        frame = self._frame(X, False)
        vectors, filled = self._vectors(frame), frame.copy()
        for j, column in enumerate(self._table):
            cells = frame.iloc[:, j]
            if len(holes := np.flatnonzero(cells.isna())):
                filled.isetitem(j, _filled(cells, holes, column, self._values(vectors[holes], j)))
        return filled if isinstance(X, pd.DataFrame) else filled.to_numpy(copy=True)

    def inverse_transform(self, X: Any) -> Any:
        """The rows that these vectors stand for: a DataFrame, if ``fit`` was given one."""
        self._expand(check_array(X))  # which checks the shape
        vectors, index = check_array(X, dtype=np.float64), getattr(X, "index", None)
        columns = {
            j: pd.Series(column.decode(self._values(vectors, j))).astype(column.dtype)
            for j, column in enumerate(self._table)
        }
        frame = pd.DataFrame(columns).set_axis(self.losses_.index, axis=1)
        frame = frame.set_axis(index) if isinstance(index, pd.Index) else frame
        return frame if self._from_frame else frame.to_numpy(copy=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags

    def _frame(self, X: Any, fitting: bool) -> pd.DataFrame:
        if not fitting:
            check_is_fitted(self, "components_")
        if not isinstance(X, pd.DataFrame):
            X = np.ma.filled(X.astype(float), np.nan) if np.ma.is_masked(X) else X
            options = {"dtype": FLOATS, "ensure_all_finite": "allow-nan"}
            return pd.DataFrame(validate_data(self, X, reset=fitting, **options))
        if 0 in X.shape:
            raise ValueError(f"X is empty, with shape {X.shape}. Pass at least one cell.")
        validate_data(self, X, reset=fitting, skip_check_array=True)
        return X

    def _problem(self, X: Any) -> Factorization:
        """Learn how to code the columns, and choose alpha."""
        rank = checks.integer("n_components", self.n_components, 1)
        auto = isinstance(self.alpha, str) and bool(checks.choice("alpha", self.alpha, ["auto"]))
        alpha = _ALPHAS[2] if auto else checks.nonnegative("alpha", self.alpha)
        frame = self._frame(X, True)
        chosen = self._chosen_losses(frame.columns)
        self._table = [
            Column(*item, loss) for item, loss in zip(frame.items(), chosen, strict=True)
        ]
        self._from_frame, each = isinstance(X, pd.DataFrame), [c.loss for c in self._table]
        codes, self._columns = self._codes(frame), Columns(each, len(each))
        cells = observed_cells(codes, False)[1]
        self._columns.check(cells, "X")
        self._columns.learn_labels(cells)
        self._weights = np.array(
            [_weight(f, a) for f, (_, a) in zip(each, codes.items(), strict=True)]
        )
        edge = sum(map(math.sqrt, codes.shape)) * math.sqrt(len(cells.values) / codes.size)

        def ridge(alpha: float) -> prox.Ridge:
            return prox.Ridge(alpha * edge)

        model: Any = {
            "offsets": True,
            "offset_ridge": (math.inf, 0),
            "weights": self._weights[None],
        }
        problem = Factorization(codes, rank, loss=each, **model)
        settings, self.alpha_scores_ = self._settings(problem), None
        if auto and len(cells.values) >= 20:
            options = {name: getattr(settings, name) for name in ("threads", "seed", "schedule")}
            options |= {"penalties": _ALPHAS, "reg": ridge, "max_epochs": 100, "progress": False}
            search = selection.path if len(cells.values) > _MANY else selection.cross_validate
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The fit reached", ConvergenceWarning)
                scores = search(problem, **options).drop(columns="fit", errors="ignore")
            alpha, self.alpha_scores_ = float(scores["penalty"][scores["best"]].item()), scores
        self._ridge = ridge(alpha)
        self.alpha_, self.losses_ = alpha, pd.Series(each, frame.columns, object)
        for j, column in enumerate(self._table):
            if column.loss._width > 1 and column.levels is not None:
                problem._decoder.level_names[j] = list(map(str, column.levels))
        return problem._with((self._ridge, self._ridge))

    def _adopt(self, result: Result) -> None:
        """Take the components from a fit of that problem."""
        offsets: Any = result.offsets
        self._shifts, self.components_ = offsets.mean + offsets.columns, result.Y.copy()
        self.n_components_, self.n_iter_ = len(result.Y), int(result.epoch)

    def _coding(self) -> pd.DataFrame:
        """How the problem's numbers stand for each column's cells."""
        rows = [(str(c.loss), c.centre, c.scale, c.levels) for c in self._table]
        table = pd.DataFrame(rows, self.losses_.index, ["loss", "centre", "scale", "levels"])
        return table.assign(levels=["" if c is None else str(list(c)) for c in table["levels"]])

    def _chosen_losses(self, names: "pd.Index[Any]") -> list[Any]:
        """The user's loss for each column, or None."""
        if isinstance(self.loss, Mapping):
            if unknown := [name for name in self.loss if name not in names]:
                raise ValueError(
                    f"loss names {unknown[0]!r}, which is none of the columns {list(names)}."
                )
            given = {name: checked_losses([loss])[0] for name, loss in self.loss.items()}
            return [given.get(name) for name in names]
        if self.loss is None:
            return [None] * len(names)
        columns = Columns(checked_losses(self.loss), len(names))
        return [columns.losses[kind] for kind in columns.kinds]

    def _codes(self, frame: pd.DataFrame) -> pd.DataFrame:
        codes = [column.encode(frame.iloc[:, j]) for j, column in enumerate(self._table)]
        return pd.DataFrame(np.column_stack(codes), frame.index, frame.columns, copy=False)

    def _vectors(self, frame: pd.DataFrame) -> Array:
        cells: Triples = observed_cells(self._codes(frame), False, self._weights[None])[1]
        self._columns.check(cells, "X")
        with parallel.serial_blas():
            return embed(
                cells, self._columns, self.components_, self._shifts, self._ridge, self._threads
            )

    def _values(self, vectors: Array, j: int) -> Array:
        """What column j's loss makes of these rows."""
        offsets = Offsets(0.0, np.zeros(len(vectors)), self._shifts)
        raw = functools.partial(predictions, vectors.T, self.components_, offsets)
        return self._columns.decode(raw, np.arange(len(vectors)), np.full(len(vectors), j))


def _weight(loss: Loss, codes: "pd.Series[float]") -> float:
    """The weight at which the column's best constant costs 1/2 a cell, like a standardized one."""
    seen = codes.dropna().to_numpy()
    if not len(seen):
        return 1.0
    seen = seen[:: len(seen) // 4096 + 1]
    encoded = loss._encode(seen).reshape(len(seen), -1)
    best = np.array([loss._best_constant(a, np.ones(len(a))) for a in encoded.T])
    cost = 2 * float(loss.value(best if loss._width > 1 else best[0], seen).mean())
    return 1 / max(cost, 1 / _MOST_WEIGHT) if cost > 0 else 1.0


def _filled(cells: "pd.Series[Any]", holes: Array, column: Column, values: Array) -> Any:
    """The column with these holes filled, in its own dtype if that can hold the new cells."""
    if isinstance(cells.dtype, pd.SparseDtype):
        return _filled(cells.astype(cells.dtype.subtype), holes, column, values).astype(cells.dtype)
    new, out = column.decode(values, cells.dtype), cells.copy()
    if isinstance(cells.dtype, pd.CategoricalDtype):
        labels = pd.Index(new).dropna().unique()
        out = out.cat.add_categories(labels[~labels.isin(cells.cat.categories)])
    elif len(holes) == len(cells) and cells.dtype.kind == "f" and column.dtype.kind not in "iuf":
        out = out.astype(column.dtype)  # pandas takes a column with no cells for floats
    out.iloc[holes] = new
    return out
