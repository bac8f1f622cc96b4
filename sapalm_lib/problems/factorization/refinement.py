"""Moves that no block update makes: rescaling, untangling and reviving components."""

from typing import TYPE_CHECKING

import numpy as np

from sapalm_lib.kernels import rescaling as balance
from sapalm_lib.kernels.scheduling.state import ACCELERATED
from sapalm_lib.problems.factorization import starts as _starts
from sapalm_lib.prox.base import VECTOR
from sapalm_lib.steps import Rule
from sapalm_lib.utils.checks import Array

if TYPE_CHECKING:
    from sapalm_lib.problems.factorization.statement import Factorization

_TRIAL_EPOCHS = 3


def dead_components(X: Array, Y: Array) -> Array:
    """The components that are zero in either factor."""
    return np.flatnonzero(~(X.any(axis=1) & Y.any(axis=1)))


def _tangled(X: Array, Y: Array) -> bool:
    for F in X, Y:
        gram = np.matmul(F, F.T, dtype=np.float64)
        norms = np.sqrt(gram.diagonal())
        if not 0 < norms.min() <= norms.max() < 1e150:
            return True
        if np.linalg.eigvalsh(gram / norms / norms[:, None])[0] < 0.01:
            return True
    return False


class Upkeep:
    """Call it on an iterate that no worker is using. It returns how far the objective fell."""

    def __init__(self, problem: "Factorization", rng: np.random.Generator, threads: int) -> None:
        self.problem, self.rng, self.threads = problem, rng, threads
        self.form = problem._form
        self.handles = [reg._handle(problem.rank) for reg in problem._regs]
        self.room = np.empty(max(*self.form.shape, problem.rank))
        self.tangled = True  # until the components have been seen apart, after some epochs
        self.hopeless = False  # a revival has failed, so the penalties want fewer components

    def __call__(self, x: Array, epoch: int) -> float:
        descent = self._revive(x) + self._rescale(x)
        return descent + (self._untangle(x) if epoch and self.tangled else 0.0)

    def _rescale(self, x: Array) -> float:
        if (descent := self.form.rebalance(x)) is not None:
            return descent
        views, (reg_x, reg_y) = self.problem._unpack(x), self.handles
        X, Y = map(np.ascontiguousarray, views)
        pair, rank, total = balance.Pair(X, Y, reg_x, reg_y, self.room), len(X), 0.0
        # A regularizer on vectors ties the components' scales together.
        together = rank if max(reg_x.scope, reg_y.scope) >= VECTOR else 1
        batch = max(together, 10**6 // len(self.room))  # between two looks at Ctrl-C
        for k in range(0, rank, batch):
            total += balance.balance(pair, k, min(k + batch, rank), together)
        views[0][:], views[1][:] = X, Y
        if x.dtype == np.float32:  # rounding may have crossed a constraint
            self.problem._project(x)
        return total

    def _untangle(self, x: Array) -> float:
        """Replace nearly dependent components by the SVD of their product, if that costs nothing.

        Sweeps crawl where every component carries a share of a large mean.
        """
        problem, factors = self.problem, self.problem._unpack(x)
        # Singular vectors have both signs, which some regularizers forbid.
        possible = not any(np.isinf(reg._probe[0]).any() for reg in problem._regs)
        self.tangled = possible and problem.rank <= min(self.form.shape) and _tangled(*factors)
        if not self.tangled or len(dead_components(*factors)):
            return 0.0
        (P, R), (Q, S) = (np.linalg.qr(F.T.astype(np.float64)) for F in factors)
        if not np.isfinite(core := R @ S.T).all():
            return 0.0
        left, values, right = np.linalg.svd(core)
        if not values.all():
            return 0.0
        U, V, pair = left.T @ P.T, right @ Q.T, [np.zeros(F.shape) for F in factors]
        _starts.place_pairs(pair, np.arange(problem.rank), (U, values, V), problem._regs)
        along = np.vecdot(pair[0], U)[:, None], np.vecdot(pair[1], V)[:, None]
        kept = np.allclose(along[0] * along[1], values[:, None], rtol=1e-9, atol=0)
        if not (kept and np.allclose(pair[0] / along[0], U) and np.allclose(pair[1] / along[1], V)):
            return 0.0  # a constraint has changed the product
        trial = self.form.pack(pair[0], pair[1], self.form.offsets(x))
        problem._project(trial)
        self._rescale(trial)
        descent = self.form.penalty(*factors) - self.form.penalty(*problem._unpack(trial))
        if not descent >= 0:
            return 0.0
        x[:] = trial
        return descent

    def _revive(self, x: Array) -> float:
        """Restart dead components from the residual, and keep that if a short trial descends."""
        problem, threads = self.problem, self.threads
        if self.hopeless or not len(rows := dead_components(*problem._unpack(x))):
            return 0.0
        self.hopeless = True
        X, Y = (F.astype(np.float64) for F in problem._unpack(x))
        residual = self.form.residual(x, len(rows), self.rng, threads)
        if not len(residual[1]):
            return 0.0
        _starts.place([X, Y], rows, residual, problem._regs, self.rng)
        trial = self.form.pack(X, Y, self.form.offsets(x))
        problem._project(trial)
        self._rescale(trial)
        problem._pass(trial, Rule(), threads, ACCELERATED, _TRIAL_EPOCHS)
        still_dead = dead_components(*problem._unpack(trial))
        if not np.isfinite(trial).all() or len(still_dead) >= len(rows):
            return 0.0
        descent = problem._objective(x, threads) - problem._objective(trial, threads)
        if not descent > 0:
            return 0.0
        x[:], self.hopeless = trial, False
        return descent
