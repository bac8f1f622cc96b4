"""Sparse principal components."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sapalm_lib import prox
from sapalm_lib.estimators import working_set
from sapalm_lib.estimators.base import LowRank, Seed
from sapalm_lib.estimators.embedding import embed, signed
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.data import Data
from sapalm_lib.problems.factorization.choice import choose_layout, choose_rows, suits_working_set
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.hooks.stopping import StopWhenStalled
from sapalm_lib.solver.settings import Settings
from sapalm_lib.tuned.factors import starts
from sapalm_lib.tuned.factors.matrices import complete_matrix, filled_matrix
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.tuned.factors.sparse_matrix import SparseMatrix
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array

_NEGLIGIBLE = 1e-3  # the share of the loadings that the penalty takes from them
_USUAL_EPOCHS = 100


class SparsePCA(LowRank):
    """Principal components with few nonzeros, as a stand-in for scikit-learn's ``SparsePCA``.

    It centres the columns of X, and then finds scores U and components V that minimize

        0.5 |X - U @ V|^2 + alpha |V|_1,  where each column of U has a norm of at most 1.

    X may be sparse, and then stays so. Cells that are NaN are left out of the loss.

    Parameters
    ----------
    n_components : int, optional
        The number of components. The default is the number of features, or the number of counts if
        ``n_nonzero`` is a sequence.
    alpha : float
        The weight of the penalty. A larger one gives sparser components.
    ridge_alpha : float
        The weight of the ridge in the least squares problem of ``transform``.
    max_iter : int
        The most epochs to run. An epoch updates every entry of both factors.
    tol : float
        The fit stops once an epoch lowers the objective by less than this share of it.
    method : "lars" or "cd"
        It is accepted for compatibility and not used, since there is one solver.
    n_jobs : int, optional
        The most threads to use. None and -1 mean all cores, and a small problem uses fewer.
    U_init, V_init : arrays, n_samples x n_components and n_components x n_features, optional
        The start, which is used only if both are given. The components then keep its order.
    verbose : int
        Any value but 0 shows a progress bar.
    random_state : int or RandomState, optional
        With one, a fit repeats exactly for the same thread count, because the threads wait for one
        another after each factor. Without one, they run asynchronously.
    penalty : "l1", "firm" or "l0"
        The penalty on V: ``prox.L1(alpha)``, ``prox.Firm(alpha, knee=3 * alpha)`` or
        ``prox.L0(alpha)``.
    n_nonzero : int or sequence of int, optional
        The most nonzeros in a component, as one count for all or a count for each. This constraint
        takes the place of the penalty, so ``alpha`` and ``penalty`` have no effect.

    Attributes
    ----------
    components_ : array, n_components x n_features
        The rows of V at unit norm. The one that adds most variance comes first, except that each
        keeps the place of its count in ``n_nonzero``.
    explained_variance_, explained_variance_ratio_ : arrays
        The variance of each component's projection that the earlier ones do not explain (Zou,
        Hastie and Tibshirani, 2006), and its share of the total.
    error_ : list of float
        The objective after each epoch. The last value is evaluated, and the others are tracked from
        the descent of each epoch.
    mean_ : array
        The mean of the observed cells in each column of X.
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
        n_components: int | None = None,
        *,
        alpha: float = 1,
        ridge_alpha: float = 0.01,
        max_iter: int = 1000,
        tol: float = 1e-8,
        method: str = "lars",
        n_jobs: int | None = None,
        U_init: ArrayLike | None = None,
        V_init: ArrayLike | None = None,
        verbose: int = False,
        random_state: Seed = None,
        penalty: str = "l1",
        n_nonzero: int | Sequence[int] | None = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.ridge_alpha = ridge_alpha
        self.max_iter = max_iter
        self.tol = tol
        self.method = method
        self.n_jobs = n_jobs
        self.U_init = U_init
        self.V_init = V_init
        self.verbose = verbose
        self.random_state = random_state
        self.penalty = penalty
        self.n_nonzero = n_nonzero

    def fit(self, X: UserMatrix, y: object = None) -> Self:
        """Learn the components of the matrix ``X``, and return the estimator. ``y`` is ignored."""
        with self._fitting():
            self._fit(X)
        return self

    def transform(self, X: UserMatrix) -> Array:
        """Return the scores of the rows of ``X``, with a column for each component.

        The components need not be orthogonal, so the scores come from a ridge regression of each
        centred row on them.
        """
        data = self._data(X, fitting=False)
        A = data.A
        V = self.components_.astype(np.float64)
        ridge = checks.nonnegative("ridge_alpha", self.ridge_alpha)
        weights = np.linalg.lstsq(V @ V.T + ridge * np.eye(len(V)), V)[0].T
        if isinstance(A, np.ndarray):
            rows = 2**18 // A.shape[1] + 1  # centred at once, so that X is not copied whole
            parts = [(A[i : i + rows] - self.mean_) @ weights for i in range(0, len(A), rows)]
            scores = np.concatenate(parts, dtype=A.dtype)
        else:
            scores = np.asarray(A @ weights - self.mean_ @ weights, A.dtype)
        holed = data.rows_with_holes()
        if len(holed):
            cells = data.only_rows(holed).cells().minus(self.mean_)
            scores[holed] = embed(cells, V, prox.Ridge(ridge), self._threads)
            largest = float(abs(cells.values).max(initial=0))
            remedy = "Raise ridge_alpha, or lower n_components."
            self._warn_of_wild_holes(scores[holed], V, largest, remedy)
        return scores

    def inverse_transform(self, X: UserMatrix) -> Array:
        """Return ``X @ components_ + mean_``, the rows that the scores ``X`` stand for."""
        return np.asarray(self._expand(X) + self.mean_)

    def _fit(self, X: UserMatrix) -> None:
        checks.choice("method", self.method, ("lars", "cd"))
        checks.nonnegative("ridge_alpha", self.ridge_alpha)
        data = self._data(X, fitting=True, centred=True)
        samples, features = data.shape
        rank, reg = self._penalty(features)
        start = self._given_start(data.shape, rank)
        epochs = min(checks.integer("max_iter", self.max_iter, 0), _USUAL_EPOCHS)
        rows = choose_rows(data, rank, epochs)
        problem = _problem(rows, rank, reg)
        settings = self._settings(problem)
        threads = parallel.for_one_pass(problem.work, settings.threads)
        groups = reg.parameter_table(rank)[:, 0]  # each component's count, under n_nonzero
        matrix = _with_zeros_in_holes(data)
        if start and rows is not data:
            start[0] = _in_fewer_rows(start[0], matrix, _with_zeros_in_holes(rows), threads)
        if start:
            groups = np.arange(rank)  # which keeps the components in the user's order
        else:
            start = _varimax_start(problem, groups, settings.seed, threads)
            if _hardly_acts(reg, start[1]):
                start = self._principal_axes(rows, start, settings)
        earlier: list[float] = []
        if suits_working_set(rows, problem.work):
            tol = checks.nonnegative("tol", self.tol)
            model = problem.layout.model
            start, earlier = working_set.descend(data, matrix, model, start, settings, tol)
            settings = dataclasses.replace(settings, max_epochs=settings.max_epochs - len(earlier))
        result, errors = self._solve(problem, settings, start)

        V = _unit_rows(result.Y.astype(np.float64))
        scores = matrix.multiply(V, 0, threads).astype(np.float64)
        order, squares = _adjusted(scores @ scores.T, groups)
        dtype = data.A.dtype
        self.mean_ = data.means.astype(dtype)
        self.components_ = V[order].astype(dtype) + 0  # without any -0.0
        self.explained_variance_ = (squares / max(samples - 1, 1)).astype(dtype)
        self.explained_variance_ratio_ = (squares / (matrix.norm**2 or 1)).astype(dtype)
        self._largest_cell = _range_of(data)
        self.n_components_ = rank
        self.n_iter_ = len(earlier) + int(result.epoch)
        self.error_ = [*map(float, earlier), *errors.tolist()]

    def _penalty(self, features: int) -> tuple[int, Regularizer]:
        """The rank, and the regularizer on V."""
        alpha = checks.nonnegative("alpha", self.alpha)
        name = checks.choice("penalty", self.penalty, ("l1", "firm", "l0"))
        counts = np.asarray(self.n_nonzero, object).tolist()
        default = len(counts) if isinstance(counts, list) else features
        wanted = default if self.n_components is None else self.n_components
        rank = checks.integer("n_components", wanted, 1)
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

    def _given_start(self, shape: tuple[int, int], rank: int) -> list[Array]:
        """Empty unless both parts are given."""
        if self.U_init is None or self.V_init is None:
            return []
        rows, columns = shape
        U = checks.finite_array("U_init", self.U_init, (rows, rank))
        return [U.T, checks.finite_array("V_init", self.V_init, (rank, columns))]

    def _principal_axes(self, data: Data, start: list[Array], settings: Settings) -> list[Array]:
        """Without a penalty every basis of the best subspace fits alike, so this one is chosen."""
        plain = _problem(data, len(start[0]), prox.L1(0.0))
        stopping = StopWhenStalled(checks.nonnegative("tol", self.tol))
        fit = Fit(plain, settings, stopping, start).finish()
        basis, triangle = np.linalg.qr(fit.X.T.astype(np.float64))
        left, values, axes = np.linalg.svd(triangle @ fit.Y, full_matrices=False)
        X, Y = map(np.zeros_like, start)
        X[: len(values)] = (basis @ left).T
        Y[: len(values)] = values[:, None] * axes
        return [X, Y]


def _problem(data: Data, rank: int, reg: Regularizer) -> LowRankProblem:
    model = Model(rank, (prox.L2Ball(1.0, "component"), reg))
    return LowRankProblem(data, choose_layout(data, model))


def _varimax_start(problem: LowRankProblem, groups: Array, seed: int, threads: int) -> list[Array]:
    rng = np.random.default_rng([seed, 1])  # unrelated to data drawn with the same seed
    factors = starts.varimax(problem.layout.filled_matrix(), problem.rank, rng, threads)
    # The largest components go where most nonzeros are allowed.
    places = np.argsort(-groups, stable=True).argsort()
    return [F[places] for F in factors]


def _hardly_acts(reg: Regularizer, V: Array) -> bool:
    """On these loadings, and on even ones: a count of nonzeros may suit V and still bind."""
    spread = np.ones_like(V) * np.sqrt(np.mean(V**2))
    return all(
        np.linalg.norm(F - reg.apply(F, 1.0)) < _NEGLIGIBLE * np.linalg.norm(F) for F in (V, spread)
    )


def _unit_rows(V: Array) -> Array:
    """Each with its largest entry positive. A row of zeros stays one."""
    norms = np.linalg.norm(V, axis=1, keepdims=True)
    return np.asarray(signed(V) / np.where(norms, norms, 1))


def _with_zeros_in_holes(data: Data) -> Matrix:
    if data.is_complete:
        return complete_matrix(data)
    if data.filled is not None:
        means = data.filled.means
        return filled_matrix(data).minus(means if data.centred else 0 * means)
    cells = data.cells()
    return SparseMatrix(
        scipy.sparse.csr_array((cells.values, (cells.rows, cells.columns)), data.shape)
    )


def _in_fewer_rows(X: Array, matrix: Matrix, fewer: Matrix, threads: int) -> Array:
    """The scores whose product with the fewer rows is that of X with the matrix."""
    transposed = fewer.multiply(np.eye(fewer.shape[1]), 0, threads)
    return np.linalg.lstsq(transposed, matrix.multiply(X, 1, threads).T)[0].T


def _adjusted(gram: Array, groups: Array) -> tuple[list[int], Array]:
    """Cholesky's method on the scores, pivoting among components of the same group.

    Returns their order, and the sum of squares that each adds to those before it.
    """
    gram = gram.copy()
    order = []
    squares = np.zeros(len(gram))
    waiting = np.ones(len(gram), bool)
    noise = 1e-12 * gram.diagonal()
    for place, group in enumerate(groups):
        k = int(np.where(waiting & (groups == group), gram.diagonal(), -np.inf).argmax())
        order.append(k)
        waiting[k] = False
        if gram[k, k] > noise[k]:
            squares[place] = gram[k, k]
            gram -= np.outer(gram[k], gram[k] / gram[k, k])
    return order, squares


def _range_of(data: Data) -> float:
    """At least the distance of any stored cell from its column's mean."""
    least, largest = data.extremes
    return max(largest, float(data.means.max())) - min(least, float(data.means.min()))
