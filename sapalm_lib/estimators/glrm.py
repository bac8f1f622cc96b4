"""Generalized low rank models of mixed tables."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from sapalm_lib.estimators.base import LowRank, Seed
from sapalm_lib.estimators.mixed import coder
from sapalm_lib.estimators.mixed.column_coding import ColumnCoding
from sapalm_lib.estimators.mixed.factor_analysis import FactorAnalysis
from sapalm_lib.estimators.mixed.search import ALPHAS, Search
from sapalm_lib.estimators.mixed.working_table import WorkingTable
from sapalm_lib.inputs import conversion
from sapalm_lib.inputs.column_losses import check_cells, checked_losses, losses_for_cells
from sapalm_lib.inputs.column_types import counts_of_0_and_1, holds_ids
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.data import checked_data
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.divergences import Divergence
from sapalm_lib.losses.for_numbers import Squared
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.results.progress import Progress
from sapalm_lib.utils import checks, memory, parallel
from sapalm_lib.utils.arrays import Array

_FEWEST_TO_HOLD_OUT = 20  # cells
_USUAL_ALPHA = 0.1  # for a table with fewer


class GLRM(LowRank):
    """A generalized low rank model of a table of numbers and labels (Udell et al., 2016).

    Use it to fill in missing cells, or to turn each row into a short vector. It is fitted as a
    Bayesian factor analysis, in which each column gets an offset, a loss that suits its type, a
    noise level and a ridge of its own.

    Parameters
    ----------
    n_components : int or "auto"
        The number of components. Those that the data do not support come out as zero. "auto" keeps
        the ones that stand clear of the noise, up to 128, and imputes best.
    alpha : float or "auto"
        The strength of the regularization. It is the least ridge, as a share of the largest
        singular value that unit noise would have. It is also the least noise, in a column's
        standard deviations. "auto" tries eight values from 0.0125 to 1.6 on held-out cells.
    loss : a loss, a list of one for each column, or a dict from some columns to losses
        The loss of each column. The default is ``Logistic`` for two labels or for 0 and 1,
        ``Ordinal`` for ordered categories, ``Categorical`` for other labels, and ``Squared`` for
        numbers and times. In a table of rare counts, a column of 0 and 1 is a count too.
    max_iter : int
        The most epochs to run. An epoch updates every entry of both factors.
    tol : float
        The fit stops once an epoch changes the objective by less than this for each observed cell.
    random_state : int or RandomState, optional
        With one, a fit repeats exactly for the same thread count.
    verbose : int
        Any value but 0 shows a progress bar.
    n_jobs : int, optional
        The most threads to use. None and -1 mean all cores, and a small problem uses fewer.

    Attributes
    ----------
    components_ : array
        The factor Y, with a row for each component. A categorical column of the table has a column
        of Y for each level.
    losses_ : Series
        The loss of each column that was fitted. A column of text ids is left out.
    alpha_ : float
        The alpha that was given or chosen.
    alpha_scores_ : DataFrame or None
        The held-out loss of each alpha that was tried, which ``selection.plot`` can draw. It is
        None if there was no search.
    n_components_ : int
        The number of components.
    n_iter_ : int
        The number of epochs that the fit ran.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : array
        The names of those columns. It is set only if they are distinct strings.
    """

    __module__ = "sapalm_lib"

    def __init__(
        self,
        n_components: int | str = 5,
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
        """Learn from the observed cells of ``X``, and return the estimator.

        ``X`` is a DataFrame or a dense array, and ``y`` is ignored.
        """
        with self._fitting():
            self._fit(X)
        return self

    def transform(self, X: UserMatrix) -> Array:
        """Return the best vector for each row of ``X``, with the components held fixed.

        A row without any observed cell gets zeros.
        """
        frame = self._frame(X, fitting=False)
        return self._vectors(frame).astype(conversion.float_type(frame))

    def impute(self, X: UserMatrix) -> Any:
        """Return a copy of the table ``X`` with its missing cells filled in.

        Its labels, its dtypes and all its other cells are unchanged.
        """
        frame = self._frame(X, fitting=False)
        vectors = self._vectors(frame)
        filled = frame.copy()
        for j, (position, column) in enumerate(zip(self._positions, self._table, strict=True)):
            cells = frame.iloc[:, position]
            holes = np.flatnonzero(cells.isna())
            if len(holes):
                values = self._decoder.values(vectors[holes], self.components_, j)
                new: Any = column.filled(cells, holes, values)
                filled.isetitem(position, new)
        return conversion.like(X, filled)

    def inverse_transform(self, X: UserMatrix) -> pd.DataFrame | Array:
        """Return the rows that the vectors in ``X`` stand for.

        They form a DataFrame if ``fit`` was given one, and otherwise an array.
        """
        self._expand(check_array(X))  # which checks the shape
        vectors = check_array(X, dtype=np.float64)
        index = getattr(X, "index", None)
        columns = {
            j: column.rebuilt(self._decoder.values(vectors, self.components_, j))
            for j, column in enumerate(self._table)
        }
        frame = pd.DataFrame(columns).set_axis(self.losses_.index, axis=1)
        frame = frame.set_axis(index) if isinstance(index, pd.Index) else frame
        return frame if self._from_frame else frame.to_numpy(copy=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fit by alternating ridge regressions had one Y for both ways, and no codes or cuts."""
        if "_ridge" in state and "components_" in state:
            state = dict(state)
            count = len(state["_table"])
            columns = state.pop("_columns")
            offsets = state.pop("_shifts")
            state["_positions"] = list(range(count))
            state["_decoder"] = coder.Decoder(columns, offsets, cuts={})
            state["_encoder"] = coder.Encoder(
                labels=[None] * count,
                columns=columns,
                weights=state.pop("_weights"),
                Y=state["components_"],
                offsets=offsets,
                ridge=state.pop("_ridge"),
            )
        super().__setstate__(state)

    def _frame(self, X: UserMatrix, fitting: bool) -> pd.DataFrame:
        X = conversion.familiar(X)
        if not isinstance(X, pd.DataFrame):
            data = self._data(X, fitting)
            if not isinstance(data.A, np.ndarray):
                raise TypeError("GLRM takes a table, and X is sparse. Pass X.toarray().")
            return pd.DataFrame(data.A, *(data.labels or ()))
        if not fitting:
            check_is_fitted(self, "components_")
        if 0 in X.shape:
            raise ValueError(f"X is empty, with shape {X.shape}. Pass at least one cell.")
        self._check_columns(X, fitting)
        return conversion.with_plain_columns(X)

    def _fit(self, X: UserMatrix) -> None:
        rank = None
        if not _is_auto("n_components", self.n_components):
            rank = checks.integer("n_components", self.n_components, 1)
        alpha = None if _is_auto("alpha", self.alpha) else checks.nonnegative("alpha", self.alpha)
        X = conversion.familiar(X)
        frame = self._frame(X, fitting=True)
        self._from_frame = isinstance(X, pd.DataFrame)
        self._learn_columns(frame)
        numbers = self._numbers(frame)
        cells = checked_data(numbers, "X").cells()
        columns = losses_for_cells(list(self.losses_), cells, "X")
        if alpha is None and len(cells.values) < _FEWEST_TO_HOLD_OUT:
            alpha = _USUAL_ALPHA

        memory.require_fit(numbers.shape, rank or 1, np.dtype(float), 1)
        table, labels = coder.working_table(numbers.to_numpy(), list(self.losses_))
        fit = self._search(table, rank, alpha)
        self.n_components_ = rank or fit.rank
        self.n_iter_ = fit.epochs
        self._encoder = coder.encoder_of(fit, labels, self.n_components_)
        self._decoder, self.components_ = coder.decoder_of(fit, self._encoder, columns)

    def _search(self, table: WorkingTable, rank: int | None, alpha: float | None) -> FactorAnalysis:
        """The fit. A rank or an alpha of None is chosen."""
        epochs = checks.integer("max_iter", self.max_iter, 0)
        tol = checks.nonnegative("tol", self.tol)
        with closing(Progress(bool(self.verbose), epochs)) as progress:
            search = Search(table, tol, epochs, self._seed(), self._threads, progress)
            rank = rank or search.best_rank(alpha or ALPHAS[0])
            self.alpha_scores_ = None
            if alpha is None:
                self.alpha_scores_ = scores = search.score_alphas(rank)
                alpha = float(scores["penalty"][scores["best"]].item())
            self.alpha_ = alpha
            fit = search.fit(rank, alpha)
        if not fit.converged:
            self._warn_of_max_iter()
        return fit

    def _learn_columns(self, frame: pd.DataFrame) -> None:
        """Which to fit, and how their cells become numbers."""
        chosen = self._chosen_losses(frame.columns)
        if any(isinstance(loss, Divergence) for loss in chosen):
            raise ValueError(
                "losses.KL() needs nonnegative factors, which GLRM's are not. Use "
                "losses.Poisson() for counts, or NMF(beta_loss='kullback-leibler')."
            )
        ids = [
            j
            for j, (name, cells) in enumerate(frame.items())
            if chosen[j] is None and holds_ids(name, cells)
        ]
        self._positions = [j for j in range(len(chosen)) if j not in ids]
        if not self._positions:
            raise ValueError(
                "Every column of X holds text ids. Add columns to fit, and make it the index if "
                "one names the rows."
            )
        for j in ids:
            message = (
                f"Column {frame.columns[j]!r} looks like ids, so it is left out. Make it the "
                "index, convert it if it holds numbers or dates, or use astype('category') to "
                "fit it as labels."
            )
            warnings.warn(message, stacklevel=4)
        for j in counts_of_0_and_1(frame):
            chosen[j] = chosen[j] or Squared()
        self._table = [
            ColumnCoding(frame.columns[j], frame.iloc[:, j], chosen[j]) for j in self._positions
        ]
        each = [column.loss for column in self._table]
        self.losses_ = pd.Series(each, frame.columns[self._positions], object)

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

    def _numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        fitted = zip(self._positions, self._table, strict=True)
        numbers = [column.encode(frame.iloc[:, position]) for position, column in fitted]
        return pd.DataFrame(np.column_stack(numbers), frame.index, self.losses_.index, copy=False)

    def _vectors(self, frame: pd.DataFrame) -> Array:
        numbers = self._numbers(frame)
        check_cells(self._decoder.columns, checked_data(numbers, "X").cells(), "X")
        with parallel.fitting(self._threads):
            return self._encoder.vectors(numbers.to_numpy(), self._threads)


def coding_of(model: GLRM, frame: pd.DataFrame) -> tuple[list[ColumnCoding], pd.DataFrame]:
    """How a fitted model codes each column, and the numbers that it makes of this frame."""
    return model._table, model._numbers(frame)


def _is_auto(name: str, value: object) -> bool:
    return isinstance(value, str) and checks.choice(name, value, ["auto"]) == "auto"
