"""Nonnegative matrix factorization."""

import functools
import math
import warnings
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from sapalm_lib import prox
from sapalm_lib.estimators.base import LowRank, Seed
from sapalm_lib.inputs.conversion import UserMatrix
from sapalm_lib.inputs.data import Data
from sapalm_lib.losses.base import Loss
from sapalm_lib.losses.divergences import KL, Beta, Divergence
from sapalm_lib.problems.factorization.choice import choose_layout
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.problems.factorization.nonnegative_rows import nonnegative_rows
from sapalm_lib.tuned.factors.model import SQUARED, Model, free_scale_warning
from sapalm_lib.utils import checks, parallel
from sapalm_lib.utils.arrays import Array

_INITS = ("nndsvd", "nndsvda", "nndsvdar", "random", "custom")
_BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}
_non_negative = functools.lru_cache(prox.NonNegative)  # each new one is probed for its traits


class NMF(LowRank):
    """Nonnegative matrix factorization, as a stand-in for scikit-learn's ``NMF``.

    It approximates X by W @ H, where both factors are nonnegative, by minimizing

        loss(X, W @ H) + n_features alpha_W r(W) + n_samples alpha_H r(H),
        where r(W) = l1_ratio |W|_1 + 0.5 (1 - l1_ratio) |W|^2.

    X may be sparse. Cells that are NaN are left out of the loss.

    Parameters
    ----------
    n_components : int, None or "auto"
        The number of components. None means the number of features. So does "auto", unless a custom
        H has another number of rows.
    init : None, "nndsvd", "nndsvda", "nndsvdar", "random" or "custom"
        The start. The first four all mean the nonnegative double SVD (NNDSVD), with its zeros
        lifted unless the loss is "frobenius". "custom" takes W and H from ``fit``.
    solver, shuffle
        They are accepted for compatibility and not used, since the loss decides the solver.
    beta_loss : "frobenius", "kullback-leibler", "itakura-saito" or float
        The loss, which is a beta divergence. The three names mean beta = 2, 1 and 0. The first is
        0.5 |X - W @ H|^2, and the second is for counts. Any other beta visits every cell, even the
        zeros of a sparse matrix.
    tol : float
        The fit stops once an epoch lowers the objective by less than this share of it.
    max_iter : int
        The most epochs to run. An epoch updates every entry of both factors.
    random_state : int or RandomState, optional
        With one, a fit repeats exactly for the same thread count, because the threads wait for one
        another after each factor. Without one, they run asynchronously.
    alpha_W : float
        The weight of the penalty on W.
    alpha_H : float or "same"
        The weight of the penalty on H. "same" means that of W.
    l1_ratio : float
        The share of each penalty that is L1, from 0 to 1. The rest is a ridge.
    verbose : int
        Any value but 0 shows a progress bar.
    n_jobs : int, optional
        The most threads to use. None and -1 mean all cores, and a small problem uses fewer.

    Attributes
    ----------
    components_ : array, n_components x n_features
        The factor H, with a row for each component.
    reconstruction_err_ : float
        The root of twice the loss over the observed cells. By default it is the norm of X - W @ H.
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
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Seed = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.shuffle = shuffle
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.n_jobs = n_jobs

    def fit(
        self,
        X: UserMatrix,
        y: object = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> Self:
        """Learn the components of the nonnegative matrix ``X``, and return the estimator.

        ``y`` is ignored. ``W`` and ``H`` are the start if ``init="custom"``.
        """
        with self._fitting():
            self._fit(X, W, H, wants_weights=False)
        return self

    def fit_transform(
        self,
        X: UserMatrix,
        y: object = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
    ) -> Array:
        """Learn the components of ``X``, and return the W that ``transform`` would give for it.

        ``y``, ``W`` and ``H`` are as for ``fit``.
        """
        with self._fitting():
            return self._fit(X, W, H, wants_weights=True)

    def transform(self, X: UserMatrix) -> Array:
        """Return W for the rows of ``X``, with the components held fixed.

        Each row is solved on its own, from its observed cells.
        """
        data = self._nonnegative_data(X, fitting=False)
        with parallel.fitting(self._threads):
            return self._weights(data, self.components_)

    def inverse_transform(self, X: UserMatrix) -> Array:
        """Return ``X @ components_``, the rows that the weights ``X`` stand for."""
        return self._expand(X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def _fit(
        self, X: UserMatrix, W: ArrayLike | None, H: ArrayLike | None, wants_weights: bool
    ) -> Array:
        checks.choice("solver", self.solver, ("cd", "mu"))
        checks.flag("shuffle", self.shuffle)
        loss = self._loss()
        data = self._nonnegative_data(X, fitting=True)
        rows, columns = data.shape
        rank, init = self._start(data.shape, W, H)
        alpha_H = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        reg_w = _non_negative(*self._penalty("alpha_W", self.alpha_W, columns))
        reg_h = _non_negative(*self._penalty("alpha_H", alpha_H, rows))
        if message := free_scale_warning((reg_w, reg_h), "WH", ("alpha_W", "alpha_H"), "0.01"):
            warnings.warn(message, stacklevel=3)
        problem = LowRankProblem(data, choose_layout(data, Model(rank, (reg_w, reg_h), [loss])))
        settings = self._settings(problem)
        result = self._solve(problem, settings, init)[0]
        self.components_ = result.Y.copy()
        self.n_iter_ = int(result.epoch)
        self.n_components_ = rank
        self._largest_cell = _largest(data)
        # Under a divergence, solving each row would take as long as the fit.
        keeps_its_own = isinstance(loss, Divergence) and not wants_weights and data.is_complete
        weights = result.X.T
        left = result.objective
        del result  # which holds three copies of the factors

        if not keeps_its_own:
            weights = self._weights(data, self.components_, near=weights)
        if not keeps_its_own or problem.layout.penalty(weights.T, self.components_):
            threads = parallel.for_one_pass(problem.work, settings.threads)
            left = problem.layout.loss(weights.T, self.components_, None, threads)
        self.reconstruction_err_ = (2 * left) ** 0.5
        return weights

    def _loss(self) -> Loss:
        if isinstance(self.beta_loss, str):
            beta = _BETAS[checks.choice("beta_loss", self.beta_loss, _BETAS)]
        else:
            beta = checks.real("beta_loss", self.beta_loss)
        if not math.isfinite(beta):
            raise ValueError(f"beta_loss must be finite, not {beta}.")
        return {2.0: SQUARED, 1.0: KL()}.get(beta, Beta(beta))

    def _nonnegative_data(self, X: UserMatrix, fitting: bool) -> Data:
        data = self._data(X, fitting)
        if data.extremes[0] < 0:
            raise ValueError("Negative values in data passed to NMF. Shift or clip them.")
        return data

    def _start(
        self, shape: tuple[int, int], W: ArrayLike | None, H: ArrayLike | None
    ) -> tuple[int, object]:
        """The rank, and the driver's init."""
        init = checks.choice("init", "nndsvd" if self.init is None else self.init, _INITS)
        rank = self.n_components
        if init == "custom" and (W is None or H is None):
            raise ValueError("init='custom' needs a start. Pass both W and H to fit.")
        if rank == "auto" and init == "custom":
            rank = len(np.asarray(H))
        elif rank is None or rank == "auto":
            rank = shape[1]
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

    def _penalty(self, name: str, alpha: object, size: int) -> tuple[float, float]:
        """The weights of L1 and of the ridge, on a factor opposite a side of this size."""
        if checks.nonnegative("l1_ratio", self.l1_ratio) > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio}.")
        weight = size * checks.nonnegative(name, alpha)
        return weight * self.l1_ratio, weight * (1 - self.l1_ratio)

    def _weights(self, data: Data, H: Array, near: Array | None = None) -> Array:
        lam, mu = self._penalty("alpha_W", self.alpha_W, H.shape[1])
        W = nonnegative_rows(data, H, self._loss(), _non_negative(lam, mu), near)
        holed = data.rows_with_holes()
        if len(holed):
            remedy = "Raise alpha_W, say to 0.01, or lower n_components."
            self._warn_of_wild_holes(W[holed], H, _largest(data), remedy)
        return W


def _largest(data: Data) -> float:
    return max(data.extremes[1], 0.0)
