"""What the estimators share: scikit-learn's conventions on one side, the driver on the other."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import joblib
import numba
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sapalm_lib.estimators.embedding import embed
from sapalm_lib.inputs.column_losses import Columns
from sapalm_lib.inputs.compressed import Observations
from sapalm_lib.inputs.matrix import as_array
from sapalm_lib.inputs.sparse_matrix import canonical
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.losses import Squared
from sapalm_lib.problems.factorization.refinement import dead_components
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.solver.driver import Settings
from sapalm_lib.solver.result import Result
from sapalm_lib.solver.solve import MOST_THREADS, checked_seed, prepare
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.checks import Array

FLOATS = [np.float64, np.float32]


def observations(cells: Triples) -> Observations:
    """Cells under the squared loss, ready for a fit."""
    return Observations(cells, Columns([Squared()], cells.shape[1])).survey()


class LowRank(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A transformer whose ``components_`` come from a factorization."""

    max_iter: int
    tol: float
    n_jobs: int | None
    random_state: Any
    verbose: int
    components_: Array

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        """Hold BLAS to one thread. If the fit fails or is interrupted, keep the earlier one."""
        before = vars(self).copy()
        try:
            with parallel.serial_blas():
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _validated(self, X: Any, fitting: bool) -> Any:
        if not fitting:
            check_is_fitted(self, "components_")
        X = as_array(X, "X") if np.ma.is_masked(X) else X  # scikit-learn would ignore the mask
        X = canonical(X) if scipy.sparse.issparse(X) and X.ndim == 2 and X.nnz else X
        options = {"accept_sparse": ["csr", "csc"], "ensure_all_finite": "allow-nan"}
        return validate_data(self, X, reset=fitting, dtype=FLOATS, **options)

    def _embedded(self, cells: Triples, Y: Array, reg: Regularizer) -> Array:
        """The best vector for each row under the squared loss, from its observed cells."""
        return embed(cells, Columns([Squared()], cells.shape[1]), Y, None, reg, self._threads)

    def _expand(self, scores: Any) -> Array:
        check_is_fitted(self, "components_")
        scores = check_array(scores, accept_sparse=True, dtype=FLOATS)
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {scores.shape[1]} columns, and inverse_transform needs one for each of "
                f"the {len(self.components_)} components. Pass what transform returned."
            )
        return np.asarray(scores @ self.components_)

    def _threads(self, work: float) -> int:
        """n_jobs as a count. Threads that would cost more than they save are left out."""
        if self.n_jobs is None:  # joblib's workers set this limit, so as to share the cores
            return min(parallel.default_count(work), int(numba.config.NUMBA_NUM_THREADS))
        jobs = checks.integer("n_jobs", self.n_jobs, -MOST_THREADS)
        if jobs == 0:
            raise ValueError("n_jobs must not be 0. Pass a count, or None or -1 for all cores.")
        jobs = jobs if jobs > 0 else joblib.cpu_count() + 1 + jobs
        return int(max(min(jobs, parallel.useful_count(work), MOST_THREADS), 1))

    def _settings(self, problem: Factorization) -> Settings:
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31 - 1)
        return Settings(
            threads=self._threads(problem._work),
            max_epochs=checks.integer("max_iter", self.max_iter, 0),
            tol=0.0,
            max_seconds=math.inf,
            seed=checked_seed(seed, "random_state"),
            # A seed is a request to repeat the fit, and only a barrier can grant it.
            schedule="sweep" if seed is None else "synchronous",
            accelerate=True,
            callback=None,
            progress=bool(self.verbose),
            stall=checks.nonnegative("tol", self.tol),
        )

    def _solve(
        self, problem: Factorization, settings: Settings, init: Any, warn_of_dead: bool = True
    ) -> tuple[Result, Array]:
        """The result, and the objective after each epoch."""
        run = prepare(problem, settings, init)
        result = run.finish()  # Ctrl-C is let through, so that it also ends a grid search
        if result.status == "diverged":
            raise FloatingPointError("The fit overflowed. Rescale X and any start, or use float64.")
        if result.status == "max_epochs" and settings.stall:
            message = (
                f"{type(self).__name__} reached max_iter={self.max_iter} while the objective "
                f"still fell by more than tol={self.tol:g} of itself. Raise max_iter or tol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        dead = len(dead_components(result.X, result.Y))
        if dead and warn_of_dead and problem._form.norm:
            message = (
                f"{dead} of {problem.rank} components are zero. Lower the penalty or n_components."
            )
            warnings.warn(message, stacklevel=4)
        later = [run.descents.get(epoch, 0.0) for epoch in range(int(result.epoch), 1, -1)]
        return result, result.objective + np.cumsum([0, *later])[::-1][: int(result.epoch)]
