"""Sparse PCA of wide data: most epochs need only the columns that have, or nearly have, a loading.

A column of zeros in Y adds nothing to the gradient in X. So while it stays zero, leaving it out
changes no iterate.
"""

import dataclasses

import numpy as np

from sapalm_lib.inputs.data import Data, checked_data
from sapalm_lib.problems.factorization.choice import choose_layout
from sapalm_lib.problems.factorization.low_rank import LowRankProblem
from sapalm_lib.solver.fit import Fit
from sapalm_lib.solver.hooks.stopping import StopWhenStalled
from sapalm_lib.solver.settings import Settings
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.utils import wide
from sapalm_lib.utils.arrays import Array

_MARGIN = 0.75  # a column is kept if it has this share of the pull that a loading takes
_MOST_KEPT = 1 / 3  # as a share of the columns
_FIRST_ROUND = 8  # epochs; each later round has twice as many
_STRICTER = 50  # than the whole fit's rule, which is that much stricter in its first epoch


def descend(
    data: Data, matrix: Matrix, model: Model, start: list[Array], settings: Settings, tol: float
) -> tuple[list[Array], list[float]]:
    """A better start, and the objective after each of the epochs that it took.

    matrix is the centred data, with zeros in any holes. One epoch is left for all the columns.
    """
    X, Y = start
    objectives: list[float] = []
    kept = np.zeros(data.shape[1], bool)
    epochs = _FIRST_ROUND
    has_converged = False
    while (left := settings.max_epochs - 1 - len(objectives)) > 0:
        chosen, near = _candidates(matrix, model, X, Y, settings.threads)
        if has_converged and not (chosen & ~kept).any():
            break
        kept = near | data.has_hole(axis=1)
        if not 0 < kept.mean() <= _MOST_KEPT:
            break

        few = checked_data(data.A[:, np.flatnonzero(kept)], centred=True)
        problem = LowRankProblem(few, choose_layout(few, model))
        kept_norm = problem.layout.filled_matrix().norm
        stopping = StopWhenStalled(
            tol / _STRICTER * (matrix.norm / (kept_norm or matrix.norm)) ** 2
        )
        brief = dataclasses.replace(settings, max_epochs=min(epochs, left), progress=False)
        fit = Fit(problem, brief, stopping, (X, Y[:, kept])).finish()
        left_out = 0.5 * (matrix.norm**2 - kept_norm**2)
        objectives += list(left_out + stopping.objectives(int(fit.epoch), fit.objective))

        X, Y = fit.X, np.zeros_like(Y)
        Y[:, kept] = fit.Y
        has_converged = fit.status != "max_epochs"
        epochs *= 2
    return [X, Y], objectives


def _candidates(
    matrix: Matrix, model: Model, X: Array, Y: Array, threads: int
) -> tuple[Array, Array]:
    """The columns to which a unit step would give a loading, and those that come near that."""
    pulls = Y + matrix.multiply(X, 1, threads) - wide.product(wide.inner(X, X), Y)
    sizes = abs(pulls)
    is_chosen = model.regs[1].apply(pulls, 1.0) != 0
    least = np.where(is_chosen, sizes, np.inf).min(axis=1, keepdims=True)
    return is_chosen.any(axis=0), (sizes >= _MARGIN * least).any(axis=0)
