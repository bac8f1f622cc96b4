"""Moves that no block update makes: rescaling components, and reviving dead ones."""

from typing import TYPE_CHECKING

import numpy as np

from . import _starts
from ._checks import Array
from ._kernels import balance
from ._kernels.schedule import ACCELERATED
from ._regularizer import MIXTURE, VECTOR
from ._steps import Rule

if TYPE_CHECKING:
    from ._factorization import Factorization

_TRIAL_EPOCHS = 3


def dead_components(X: Array, Y: Array) -> Array:
    """The components that are zero in either factor."""
    return np.flatnonzero(~(X.any(axis=1) & Y.any(axis=1)))


class Upkeep:
    """Call it on an iterate that no worker is using. It returns how far the objective fell."""

    def __init__(self, problem: "Factorization", rng: np.random.Generator, threads: int) -> None:
        self.problem, self.rng, self.threads = problem, rng, threads
        self.handles = [reg._handle(problem.rank) for reg in problem._regs]
        self.room = np.empty(max(*problem.A.shape, problem.rank))
        self.hopeless = False  # a revival has failed, so the penalties want fewer components

    def __call__(self, x: Array) -> float:
        return self._revive(x) + self._rescale(x)

    def _rescale(self, x: Array) -> float:
        (X, Y), (reg_x, reg_y) = self.problem._unpack(x), self.handles
        pair, rank, total = balance.Pair(X, Y, reg_x, reg_y, self.room), len(X), 0.0
        # A regularizer on vectors ties the components' scales together.
        together = rank if max(reg_x.scope, reg_y.scope) >= VECTOR else 1
        batch = max(together, 10**6 // len(self.room))  # between two looks at Ctrl-C
        for k in range(0, rank, batch):
            total += balance.balance(pair, k, min(k + batch, rank), together)
        if x.dtype == np.float32:  # rounding may have crossed a constraint
            self.problem._project(x)
        return total

    def _revive(self, x: Array) -> float:
        """Restart dead components from the residual, and keep that if a short trial descends."""
        problem, threads = self.problem, self.threads
        if self.hopeless or not len(rows := dead_components(*problem._unpack(x))):
            return 0.0
        self.hopeless = True
        X, Y = (F.astype(np.float64) for F in problem._unpack(x))
        residual = _starts.leading_singular(problem._matrix, len(rows), self.rng, threads, (X, Y))
        if not len(residual[1]):
            return 0.0
        if any(reg._scope >= MIXTURE for reg in problem._regs):
            _starts.place_examples([X, Y], rows, residual, problem._regs, self.rng)
        else:
            _starts.place_pairs([X, Y], rows, residual, problem._regs)
        trial = problem._pack(X, Y)
        problem._project(trial)
        self._rescale(trial)
        problem._pass(trial, Rule(), threads, ACCELERATED, _TRIAL_EPOCHS)
        if not np.isfinite(trial).all() or len(dead_components(*problem._unpack(trial))) >= len(
            rows
        ):
            return 0.0
        descent = problem._objective(x, threads) - problem._objective(trial, threads)
        if not descent > 0:
            return 0.0
        x[:], self.hopeless = trial, False
        return descent
