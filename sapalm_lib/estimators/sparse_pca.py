"""Sparse principal components."""

from typing import Any, Self

import numpy as np
import scipy.sparse

from sapalm_lib import prox
from sapalm_lib.estimators.base import LowRank, observations
from sapalm_lib.inputs.matrix import Incomplete
from sapalm_lib.inputs.sparse_matrix import as_matrix
from sapalm_lib.inputs.triples import Triples, observed_cells
from sapalm_lib.problems.factorization import starts as _starts
from sapalm_lib.problems.factorization.complete_layout import Complete
from sapalm_lib.problems.factorization.observed_layout import Observed, Options
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.checks import Array


class SparsePCA(LowRank):
    """Components with few nonzeros. A stand-in for scikit-learn's SparsePCA.

    With X centred, it minimizes 0.5 |X - U V|^2 + alpha |V|_1, for columns of U of norm at
    most 1. X may be sparse, and then stays so. Cells that are NaN are left out of the loss.

    Parameters
    ----------
    n_components : int, optional
        The default is the number of features, or of counts in ``n_nonzero``.
    alpha : float
    ridge_alpha : float
        The ridge of the least squares in ``transform``.
    max_iter : int
        The most epochs.
    tol : float
        Stop once an epoch lowers the objective by less than this share of it.
    method : "lars" or "cd"
        Accepted and unused: there is one solver.
    n_jobs : int, optional
        The most threads. None and -1 mean all cores; small problems use fewer.
    U_init, V_init : arrays, n_samples x n_components and n_components x n_features, optional
        The start, if both are given.
    verbose : int
        Show a progress bar.
    random_state : int or RandomState, optional
        With one, a fit repeats exactly for the same thread count: threads wait for one another
        after each factor. Without, they run asynchronously.
    penalty : "l1", "firm" or "l0"
        On V: ``prox.L1(alpha)``, ``prox.Firm(alpha, knee=3 * alpha)`` or ``prox.L0(alpha)``.
    n_nonzero : int or sequence of int, optional
        In place of a penalty, at most this many nonzeros in every component, or in each.

    Attributes
    ----------
    components_ : array, n_components x n_features
        The rows of V at unit norm, the one that adds most variance first. Each keeps its own
        count from ``n_nonzero``.
    explained_variance_, explained_variance_ratio_ : arrays
        The variance of each component's projection that the earlier ones do not explain
        (Zou, Hastie and Tibshirani, 2006), and its share of the total.
    error_ : list of float
        The objective after each epoch. The last is evaluated, and the rest are tracked.
    mean_ : array
    n_components_, n_iter_, n_features_in_ : int
    feature_names_in_ : array, if X had column names
    """

    __module__ = "sapalm_lib"

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 1,
        ridge_alpha: float = 0.01,
        max_iter: int = 1000,
        tol: float = 1e-8,
        method: str = "lars",
        n_jobs: int | None = None,
        U_init: Any = None,
        V_init: Any = None,
        verbose: int = False,
        random_state: Any = None,
        penalty: str = "l1",
        n_nonzero: Any = None,
    ) -> None:
        self.n_components, self.alpha, self.ridge_alpha = n_components, alpha, ridge_alpha
        self.max_iter, self.tol, self.method, self.n_jobs = max_iter, tol, method, n_jobs
        self.U_init, self.V_init, self.verbose = U_init, V_init, verbose
        self.random_state, self.penalty, self.n_nonzero = random_state, penalty, n_nonzero

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components. y is ignored."""
        with self._fitting():
            self._fit(X)
        return self

    def transform(self, X: Any) -> Array:
        """Each row's ridge regression on the components, which need not be orthogonal."""
        X, V = self._validated(X, False), self.components_.astype(np.float64)
        ridge = checks.nonnegative("ridge_alpha", self.ridge_alpha)
        weights = np.linalg.lstsq(V @ V.T + ridge * np.eye(len(V)), V)[0].T
        if isinstance(X, np.ndarray):
            rows = 2**18 // X.shape[1] + 1  # centred at once, so that X is not copied whole
            parts = [(X[i : i + rows] - self.mean_) @ weights for i in range(0, len(X), rows)]
            scores = np.concatenate(parts, dtype=X.dtype)
        else:
            scores = np.asarray(X @ weights - self.mean_ @ weights, X.dtype)
        if len(holed := np.flatnonzero(np.isnan(scores[:, 0]))):
            cells = _centred(observed_cells(X[holed], False)[1], self.mean_)
            scores[holed] = self._embedded(cells, V, prox.Ridge(ridge))
        return scores

    def inverse_transform(self, X: Any) -> Array:
        """The rows that these scores stand for."""
        return np.asarray(self._expand(X) + self.mean_)

    def _fit(self, X: Any) -> None:
        checks.choice("method", self.method, ("lars", "cd"))
        checks.nonnegative("ridge_alpha", self.ridge_alpha)
        X = self._validated(X, True)
        rank, reg = self._penalty(X.shape[1])
        regs = prox.L2Ball(1.0, "component"), reg
        try:
            matrix, mean = as_matrix(X).centred()
            problem = Factorization._of(Complete(matrix, rank, regs))
        except Incomplete:
            cells = observed_cells(X, False)[1]
            counts = np.bincount(cells.columns, minlength=X.shape[1])
            mean = np.bincount(cells.columns, cells.values, X.shape[1]) / np.maximum(counts, 1)
            cells = _centred(cells, mean.astype(X.dtype))
            problem = Factorization._of(Observed(observations(cells), rank, regs, Options()))
            matrix = as_matrix(scipy.sparse.coo_array((cells.values, cells[1:3]), X.shape))
        settings = self._settings(problem)
        threads = parallel.for_one_pass(problem._work, settings.threads)
        start = self._start(problem, settings.seed, threads)
        result, errors = self._solve(problem, settings, start)
        V = result.Y.astype(np.float64)
        largest = np.take_along_axis(V, abs(V).argmax(axis=1)[:, None], axis=1)
        V /= np.where(largest, np.copysign(np.linalg.norm(V, axis=1)[:, None], largest), 1)
        scores = matrix.multiply(V, 0, threads).astype(np.float64)
        order, squares = _adjusted(scores @ scores.T, reg._table(rank)[:, 0])
        self.mean_, self.components_ = mean.astype(X.dtype), V[order].astype(X.dtype) + 0
        self.explained_variance_ = (squares / max(X.shape[0] - 1, 1)).astype(X.dtype)
        self.explained_variance_ratio_ = (squares / (matrix.norm**2 or 1)).astype(X.dtype)
        self.n_components_, self.n_iter_, self.error_ = rank, int(result.epoch), errors.tolist()

    def _penalty(self, features: int) -> tuple[int, Regularizer]:
        """The rank, and the regularizer on V."""
        alpha = checks.nonnegative("alpha", self.alpha)
        name = checks.choice("penalty", self.penalty, ("l1", "firm", "l0"))
        counts = np.asarray(self.n_nonzero, object).tolist()
        rank = len(counts) if isinstance(counts, list) else features
        rank = checks.integer(
            "n_components", rank if self.n_components is None else self.n_components, 1
        )
        if counts is None:
            firm = prox.Firm(alpha, 3 * alpha or 1)
            return rank, {"l1": prox.L1(alpha), "firm": firm, "l0": prox.L0(alpha)}[name]
        counts = counts if isinstance(counts, list) else [counts] * rank
        if len(counts) != rank:
            raise ValueError(
                f"n_nonzero has {len(counts)} counts for n_components={rank}. Give one for each "
                "component, or a single number."
            )
        return rank, prox.KSparse([checks.integer("n_nonzero", k, 1) for k in counts], "component")

    def _start(self, problem: Factorization, seed: int, threads: int) -> Any:
        (rows, columns), rank = problem._form.shape, problem.rank
        if self.U_init is not None and self.V_init is not None:
            U = checks.finite_array("U_init", self.U_init, (rows, rank))
            return U.T, checks.finite_array("V_init", self.V_init, (rank, columns))
        rng = np.random.default_rng([seed, 1])  # unrelated to data drawn with the same seed
        # The largest components go where most nonzeros are allowed.
        places = np.argsort(-problem._regs[1]._table(rank)[:, 0], stable=True).argsort()
        return [F[places] for F in _starts.varimax(problem._form.complete(), rank, rng, threads)]


def _centred(cells: Triples, mean: Array) -> Triples:
    return cells._replace(values=(cells.values - mean[cells.columns]).astype(cells.values.dtype))


def _adjusted(gram: Array, groups: Array) -> tuple[list[int], Array]:
    """Cholesky's method on the scores, pivoting among components of the same group.

    Returns their order, and the sum of squares that each adds to those before it.
    """
    gram, order, squares = gram.copy(), [], np.zeros(len(gram))
    waiting, noise = np.ones(len(gram), bool), 1e-12 * gram.diagonal()
    for place, group in enumerate(groups):
        k = int(np.where(waiting & (groups == group), gram.diagonal(), -np.inf).argmax())
        order.append(k)
        waiting[k] = False
        if gram[k, k] > noise[k]:
            squares[place] = gram[k, k]
            gram -= np.outer(gram[k], gram[k] / gram[k, k])
    return order, squares
