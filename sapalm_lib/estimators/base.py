"""What the estimators share: scikit-learn's conventions on one side, the driver on the other."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import joblib
import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sapalm_lib.inputs.conversion import UserMatrix, familiar
from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.problems.factorization.extrapolation import wild_prediction_warning
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.results.result import Result
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.hooks.stopping import StopWhenStalled
from sapalm_lib.solver.settings import Settings
from sapalm_lib.tuned.factors.model import dead_components
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.parallel import MOST_THREADS

Seed: TypeAlias = int | np.random.RandomState | None

_FLOATS = [np.float64, np.float32]


class LowRank(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A transformer whose ``components_`` come from a factorization."""

    max_iter: int
    tol: float
    n_jobs: int | None
    random_state: Seed
    verbose: int
    components_: Array
    _largest_cell = math.inf  # that the fit had to explain, if that is known

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Hold BLAS to one thread. If the fit fails or is interrupted, keep the earlier one."""
        before = vars(self).copy()
        try:
            with parallel.fitting(self._threads):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _data(self, X: UserMatrix, fitting: bool, centred: bool = False) -> Data:
        """X as every problem takes it, with its columns learned or checked."""
        if not fitting:
            check_is_fitted(self, "components_")
        X = familiar(X)
        try:
            data = checked_data(X, "X", centred=centred)
        except (TypeError, ValueError) as refusal:
            labels = X.axes if isinstance(X, pd.DataFrame) else None
            numbers = _as_scikit_learn_reads(X, refusal)
            data = checked_data(numbers, "X", labels=labels, centred=centred)
        if data.labels is not None:
            X = pd.DataFrame(np.empty((0, data.shape[1])), columns=data.labels[1])
        self._check_columns(X, fitting)
        return data

    def _check_columns(self, X: UserMatrix, fitting: bool) -> None:
        """Learn or check their number, and their names if those are distinct text."""
        if isinstance(X, pd.DataFrame):
            is_named = X.columns.is_unique and all(isinstance(name, str) for name in X.columns)
            if not is_named:
                X = X.set_axis(range(X.shape[1]), axis=1)
        validate_data(self, X, reset=fitting, skip_check_array=True)

    def _expand(self, scores: UserMatrix) -> Array:
        check_is_fitted(self, "components_")
        checked = check_array(scores, accept_sparse=True, dtype=_FLOATS)
        if checked.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {checked.shape[1]} columns, and inverse_transform needs one for each of "
                f"the {len(self.components_)} components. Pass what transform returned."
            )
        return np.asarray(checked @ self.components_)

    def _threads(self, work: float) -> int:
        """n_jobs as a count. Threads that would cost more than they save are left out."""
        if self.n_jobs is None:
            return parallel.default_count(work)
        jobs = checks.integer("n_jobs", self.n_jobs, -MOST_THREADS)
        if jobs == 0:
            raise ValueError("n_jobs must not be 0. Pass a count, or None or -1 for all cores.")
        jobs = jobs if jobs > 0 else joblib.cpu_count() + 1 + jobs
        return int(max(min(jobs, parallel.useful_count(work), MOST_THREADS), 1))

    def _seed(self) -> int:
        """None draws one from NumPy's global generator, which ``np.random.seed`` sets."""
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return int(check_random_state(self.random_state).randint(2**31 - 1))
        return checks.seed("random_state", self.random_state)

    def _warn_of_max_iter(self) -> None:
        if self.tol:
            message = (
                f"{type(self).__name__} reached max_iter={self.max_iter} while the objective "
                f"still fell by more than tol={self.tol:g} allows. Raise max_iter or tol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=5)

    def _warn_of_wild_holes(self, scores: Array, Y: Array, largest: float, remedy: str) -> None:
        """For the scores of rows with holes, whose cells reach this size."""
        largest = max(largest, self._largest_cell)
        if message := wild_prediction_warning(scores.T, Y, largest, remedy):
            warnings.warn(message, stacklevel=4)

    def _settings(self, problem: LowRankProblem) -> Settings:
        return Settings(
            threads=self._threads(problem.work),
            max_epochs=checks.integer("max_iter", self.max_iter, 0),
            seed=self._seed(),
            # A seed is a request to repeat the fit, and only a barrier can grant it.
            schedule="sweep" if self.random_state is None else "synchronous",
            progress=bool(self.verbose),
            keeps_history=False,
        )

    def _solve(
        self, problem: LowRankProblem, settings: Settings, init: object
    ) -> tuple[Result, Array]:
        """The result, and the objective after each epoch."""
        stopping = StopWhenStalled(checks.nonnegative("tol", self.tol))
        # Ctrl-C is let through, so that it also ends a grid search.
        result = Fit(problem, settings, stopping, init).finish()
        if result.status == "diverged":
            raise FloatingPointError("The fit overflowed. Rescale X and any start, or use float64.")
        if result.status == "max_epochs":
            self._warn_of_max_iter()
        dead = len(dead_components(result.X, result.Y))
        if dead and problem.layout.norm:
            message = (
                f"{dead} of {problem.rank} components are zero. Lower the penalty or n_components."
            )
            warnings.warn(message, stacklevel=4)
        return result, stopping.objectives(int(result.epoch), result.objective)


def _as_scikit_learn_reads(X: UserMatrix, refusal: Exception) -> Array:
    """It also takes digits in text and None for missing, and its checks ask for its own errors."""
    if scipy.sparse.issparse(X) or np.ma.is_masked(X):  # it trusts indices, and ignores masks
        raise refusal
    try:
        return np.asarray(check_array(X, dtype=_FLOATS, ensure_all_finite=False))
    except (TypeError, ValueError):
        if isinstance(X, pd.DataFrame):  # where ours names the column
            raise refusal from None
        raise
