"""Some rows of A with their columns of X, and the two steps of a round.

The loss is a sum over rows. So all that Y needs of a block is G = X X^T and P = X A.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs.matrix import Matrix
from sapalm_lib.kernels.complete import sweeps as updates
from sapalm_lib.kernels.scheduling import state as schedule
from sapalm_lib.kernels.scheduling.state import ACCELERATED, MEASURE, PLAIN, VIOLATION, Blocks
from sapalm_lib.problems.base import drain, quota_for
from sapalm_lib.problems.factorization.complete_layout import Complete, most_sweeps
from sapalm_lib.problems.factorization.layout import Regularizers
from sapalm_lib.prox.base import COMPONENT, VECTOR
from sapalm_lib.steps import Rule
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.checks import Array


class Sums(NamedTuple):
    """Over some rows, in float64. G has a copy for each piece of Y's columns."""

    G: Array  # pieces x rank x rank
    P: Array  # rank x columns
    notes: Array  # the penalty on X, and the violation of its latest update


class Block:
    """It runs the kernels of one machine on the tiles of its X, with Y held."""

    def __init__(self, matrix: Matrix, rank: int, regs: Regularizers, threads: int) -> None:
        self.matrix, self.regs, self.form = matrix, regs, Complete(matrix, rank, regs)
        self.threads = min(threads, parallel.useful_count(self.form.work))
        self.x = np.zeros(rank * sum(matrix.A.shape), matrix.A.dtype)
        self.X, self.Y = self.form.factors(self.x)
        tiles = len(self.form.edges(0, self.threads)) - 1
        self.board = schedule.new_board(
            self.x, Blocks(np.array([0, tiles, tiles]), 0), "sweep", 1.0
        )
        self.kernels = {
            pace: self.form.kernels(self.x, self.threads, self.threads, pace)
            for pace in (MEASURE, PLAIN, ACCELERATED)
        }
        self.desk = updates.new_desk(rank, 1, self.Y.shape[1], self.x.dtype)

    def step(self, Y: Array, rule: Rule, pace: int) -> Sums:
        """Update X from this Y, and form the sums."""
        board, X, self.Y[:] = self.board, self.X, Y
        schedule.open_board(board, int(board.counters[schedule.CLOSED]) + 1)
        drain(board, self.kernels[pace], rule, quota_for(board.blocks, self.form.work / 2))
        wide, P = X.astype(np.float64, copy=False), self.matrix.multiply(X, 1, self.threads)
        notes = np.array([self.regs[0]._value(X), board.measures[VIOLATION].sum()])
        return Sums((wide @ wide.T)[None], np.ascontiguousarray(P, np.float64), notes)

    def update_y(self, Y: Array, sums: Sums, edges: Array, rule: Rule, pace: int) -> float:
        """Update Y in place, from the sums over all rows. Returns the violation of both factors."""
        reg, (rank, _), dtype = self.regs[1], Y.shape, self.x.dtype
        sweep = updates.sweep_components if reg._scope < VECTOR else updates.sweep_vectors
        count = most_sweeps(self.matrix, Y, reg) if pace == ACCELERATED else 1
        P, G, handle = sums.P.astype(dtype), sums.G.astype(dtype), reg._handle(rank)
        squares, violation = sums.G.diagonal(0, 1, 2).copy(), sums.notes[1]
        together = len(G) if reg._scope == COMPONENT else 1
        for first in range(0, len(G), together):
            cuts, pieces = edges[first : first + together + 1], slice(first, first + together)
            model = updates.Model(P, G[pieces], squares[pieces], cuts - cuts[0], int(cuts[0]))
            part, room = Y[:, cuts[0] : cuts[-1]], self.desk.x[:, : cuts[-1] - cuts[0]]
            room[:] = part
            arguments = handle, model, self.desk, 1.0, rule, jit.SOME_GENERATOR, pace != MEASURE
            moves = [jit.direct(sweep, dtype)(*arguments) for _ in range(count)]
            part[:], violation = room, violation + moves[0] + 0 * moves[-1]
        return float(violation)

    def objective(self, Y: Array, sums: Sums, edges: Array) -> float:
        """Less half the squared norm of A."""
        parts = np.split(Y.astype(np.float64), edges[1:-1], axis=1)
        fitted = sum(np.vdot(gram, F @ F.T) for gram, F in zip(sums.G, parts, strict=True))
        loss = 0.5 * fitted - np.vdot(sums.P, Y)
        return float(loss + sums.notes[0] + self.regs[1]._value(Y))
