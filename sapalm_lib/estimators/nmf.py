"""Nonnegative matrix factorization."""

import warnings
from typing import Any, Self

import numpy as np

from sapalm_lib import prox
from sapalm_lib.estimators.base import LowRank, observations
from sapalm_lib.inputs.matrix import Incomplete, Matrix
from sapalm_lib.inputs.sparse_matrix import as_matrix
from sapalm_lib.inputs.triples import Triples, observed_cells
from sapalm_lib.kernels.complete import nnls
from sapalm_lib.problems.factorization.complete_layout import Complete
from sapalm_lib.problems.factorization.observed_layout import Observed, Options
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.checks import Array

_INITS = ("nndsvd", "nndsvda", "nndsvdar", "random", "custom")


class NMF(LowRank):
    """X is approximated by W @ H, both nonnegative. A stand-in for scikit-learn's NMF.

    It minimizes 0.5 |X - W H|^2 + n_features alpha_W r(W) + n_samples alpha_H r(H), where
    r(W) = l1_ratio |W|_1 + 0.5 (1 - l1_ratio) |W|^2. X may be sparse. Cells that are NaN are
    left out of the loss.

    Parameters
    ----------
    n_components : int, None or "auto"
        None is the number of features. So is "auto", unless a custom H says otherwise.
    init : None, "nndsvd", "nndsvda", "nndsvdar", "random" or "custom"
        The first four all mean NNDSVD. "custom" takes W and H from ``fit``.
    solver, shuffle
        Accepted and unused: there is one solver.
    beta_loss : "frobenius" or 2
    tol : float
        Stop once an epoch lowers the objective by less than this share of it.
    max_iter : int
        The most epochs.
    random_state : int or RandomState, optional
        With one, a fit repeats exactly for the same thread count: threads wait for one another
        after each factor. Without, they run asynchronously.
    alpha_W : float
    alpha_H : float or "same"
    l1_ratio : float
    verbose : int
        Show a progress bar.
    n_jobs : int, optional
        The most threads. None and -1 mean all cores; small problems use fewer.

    Attributes
    ----------
    components_ : array, n_components x n_features
    n_components_, n_iter_, n_features_in_ : int
    reconstruction_err_ : float
        The Frobenius norm of X - W @ H, over the observed cells.
    feature_names_in_ : array, if X had column names
    """

    __module__ = "sapalm_lib"

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components, self.init, self.solver = n_components, init, solver
        self.beta_loss, self.tol, self.max_iter = beta_loss, tol, max_iter
        self.random_state, self.verbose, self.shuffle = random_state, verbose, shuffle
        self.alpha_W, self.alpha_H, self.l1_ratio = alpha_W, alpha_H, l1_ratio
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn the components. y is ignored; W and H are the start for ``init="custom"``."""
        with self._fitting():
            self._fit(X, W, H)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """Learn the components, and return the W that ``transform`` would."""
        with self._fitting():
            return self._fit(X, W, H)

    def transform(self, X: Any) -> Array:
        """W for these rows, with the components held. Each row is solved on its own."""
        data = self._data(X, False)
        with parallel.serial_blas():
            return self._weights(data, self.components_)

    def inverse_transform(self, X: Any) -> Array:
        """The rows that these weights stand for."""
        return self._expand(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def _fit(self, X: Any, W: Any, H: Any) -> Array:
        checks.choice("solver", self.solver, ("cd", "mu"))
        checks.flag("shuffle", self.shuffle)
        if self.beta_loss not in ("frobenius", 2):
            raise ValueError(
                f"beta_loss must be 'frobenius', not {self.beta_loss!r}. For another, use "
                "sklearn.decomposition.NMF."
            )
        data = self._data(X, True)
        shape = data.shape if isinstance(data, Triples) else data.A.shape
        rank, init = self._start(shape, W, H)
        alpha_H = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        regs = (
            self._penalty("alpha_W", self.alpha_W, shape[1]),
            self._penalty("alpha_H", alpha_H, shape[0]),
        )
        form = (
            Observed(observations(data), rank, regs, Options())
            if isinstance(data, Triples)
            else Complete(data, rank, regs)
        )
        problem = Factorization._of(form)
        settings = self._settings(problem)
        result, _ = self._solve(problem, settings, init)
        weights = self._weights(data, result.Y)
        threads = parallel.for_one_pass(problem._work, settings.threads)
        self.reconstruction_err_ = (2 * form.loss(weights.T, result.Y, None, threads)) ** 0.5
        self.components_, self.n_components_ = result.Y.copy(), rank
        self.n_iter_ = int(result.epoch)
        return weights

    def _data(self, X: Any, fitting: bool) -> Matrix | Triples:
        """X as a matrix if it is complete, and otherwise its observed cells."""
        X = self._validated(X, fitting)
        values = X if isinstance(X, np.ndarray) else X.data
        if np.fmin.reduce(values, axis=None, initial=0) < 0:
            raise ValueError("Negative values in data passed to NMF. Shift or clip them.")
        try:
            return as_matrix(X)
        except Incomplete:
            return observed_cells(X, False)[1]

    def _start(self, shape: tuple[int, int], W: Any, H: Any) -> tuple[int, Any]:
        """The rank, and the driver's init."""
        init = checks.choice("init", "nndsvd" if self.init is None else self.init, _INITS)
        rank = self.n_components
        if init == "custom" and (W is None or H is None):
            raise ValueError("init='custom' needs a start. Pass both W and H to fit.")
        if rank is None or rank == "auto":
            rank = len(H) if rank and init == "custom" else shape[1]
        rank = checks.integer("n_components", rank, 1)
        if init != "custom":
            if W is not None or H is not None:
                warnings.warn("W and H are ignored. Set init='custom' to use them.", stacklevel=4)
            return rank, "random" if init == "random" else "svd"
        W = checks.finite_array("W", W, (shape[0], rank))
        H = checks.finite_array("H", H, (rank, shape[1]))
        if min(W.min(), H.min()) < 0:
            raise ValueError("Negative values in W or H. Pass a nonnegative start.")
        return rank, (W.T, H)

    def _penalty(self, name: str, alpha: Any, size: int) -> prox.NonNegative:
        if checks.nonnegative("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio}.")
        weight = size * checks.nonnegative(name, alpha)
        return prox.NonNegative(weight * self.l1_ratio, weight * (1 - self.l1_ratio))

    def _weights(self, matrix: Matrix | Triples, H: Array) -> Array:
        if isinstance(matrix, Triples):
            return self._embedded(matrix, H, self._penalty("alpha_W", self.alpha_W, H.shape[1]))
        (rows, columns), rank = matrix.A.shape, len(H)
        lam, mu = self._penalty("alpha_W", self.alpha_W, columns)._parameters[:2]
        threads = self._threads(rank * (matrix.cost / 5 + rows * rank**2))
        H = H.astype(np.float64)
        G = H @ H.T + mu * np.eye(rank)
        norms = np.sqrt(np.where(G.diagonal(), G.diagonal(), np.inf))
        # Unit rows keep the product within the range of X's floats, whichever the fit had.
        P = matrix.multiply(H / norms[:, None], 0, threads) - (lam / norms)[:, None]
        G, P, W = G / norms / norms[:, None], np.ascontiguousarray(P), np.empty((rows, rank))

        def job(start: int, stop: int) -> None:
            rooms = np.empty((rank, rank)), np.empty((4, rank)), np.empty(rank, np.int64)
            nnls.solve_columns(W, G, P, start, stop, *rooms)

        parallel.over_ranges(job, rows, int(2e6 / rank**3) + 1, threads)
        return np.asarray(W / norms, matrix.A.dtype)
