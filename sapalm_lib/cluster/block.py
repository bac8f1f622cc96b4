"""Some rows of A with their columns of X, and the two steps of a round.

The loss is a sum over rows. So all that Y needs of a block is G = X X^T and P = X A.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.prox.base import COMPONENT
from sapalm_lib.solver.state import VIOLATION, Blocks, new_shared_state
from sapalm_lib.solver.threads import ThreadWorkers
from sapalm_lib.solver.workers import Mode
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete import sweeps
from sapalm_lib.tuned.complete.layout import CompleteLayout
from sapalm_lib.tuned.complete.tile_kernels import Tiling, most_sweeps
from sapalm_lib.tuned.factors.matrices import LocalMatrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array

X_PENALTY, X_VIOLATION = range(2)  # the entries of Sums.notes


class Sums(NamedTuple):
    """Over some rows, in float64. G has a copy for each piece of Y's columns."""

    G: Array  # pieces x rank x rank
    P: Array  # rank x columns
    notes: Array  # the penalty on X, and the violation of its latest update


class Block:
    """It runs the kernels of one machine on the tiles of its X, with Y held."""

    def __init__(self, matrix: LocalMatrix, model: Model, threads: int) -> None:
        self.matrix = matrix
        self._layout = CompleteLayout(matrix, model)
        self._reg_x, self._reg_y = model.regs
        self.threads = min(threads, parallel.useful_count(self._layout.work))
        self.x = np.zeros(model.rank * sum(matrix.shape), matrix.dtype)
        self.X, self.Y = self._layout.factors(self.x)
        self._workers = {mode: self._workers_on_x(mode) for mode in Mode}
        self._buffers = sweeps.new_buffers(model.rank, (1, 1), self.Y.shape[1], matrix.dtype)

    def step(self, Y: Array, rule: StepRule, mode: Mode) -> Sums:
        """Update X from this Y, and form the sums."""
        self.Y[:] = Y
        workers = self._workers[mode]
        workers.run(int(workers.epoch) + 1, rule)
        X = self.X.astype(np.float64, copy=False)
        P = self.matrix.multiply(self.X, 1, self.threads)
        notes = np.array([self._reg_x.evaluate(self.X), workers.shared.measures[VIOLATION].sum()])
        return Sums((X @ X.T)[None], np.ascontiguousarray(P, np.float64), notes)

    def update_y(self, Y: Array, sums: Sums, edges: Array, rule: StepRule, mode: Mode) -> float:
        """Update Y in place, from the sums over all rows. Returns the violation of both factors."""
        dtype = self.matrix.dtype
        reg = self._reg_y.handle(len(Y))
        sweep = jit.direct(sweeps.sweep_for(reg.scope))
        count = most_sweeps(self.matrix, self._layout.model, 1) if mode is Mode.ACCELERATED else 1
        P = sums.P.astype(dtype)
        G = sums.G.astype(dtype)
        squares = sums.G.diagonal(0, 1, 2).copy()
        violation = sums.notes[X_VIOLATION]
        together = len(G) if reg.scope == COMPONENT else 1
        for first in range(0, len(G), together):
            pieces = slice(first, first + together)
            cuts = edges[first : first + together + 1]
            start, stop = int(cuts[0]), int(cuts[-1])
            loss = sweeps.Quadratic(P, G[pieces], squares[pieces], cuts - start, start)
            columns = self._buffers.x[:, : stop - start]
            columns[:] = Y[:, start:stop]
            arguments = (
                reg,
                loss,
                self._buffers,
                1.0,
                rule,
                jit.SOME_GENERATOR,
                mode is not Mode.MEASURE,
            )
            violations = [sweep(*arguments) for _ in range(count)]
            Y[:, start:stop] = columns
            violation += violations[0] + 0 * violations[-1]
        return float(violation)

    def objective(self, Y: Array, sums: Sums, edges: Array) -> float:
        """Less half the squared norm of A."""
        parts = np.split(Y.astype(np.float64), edges[1:-1], axis=1)
        fitted = sum(np.vdot(gram, F @ F.T) for gram, F in zip(sums.G, parts, strict=True))
        loss = 0.5 * fitted - np.vdot(sums.P, Y)
        return float(loss + sums.notes[X_PENALTY] + self._reg_y.evaluate(Y))

    def _workers_on_x(self, mode: Mode) -> ThreadWorkers:
        edges = self._layout.edges(self.threads)
        tiles = len(edges[0]) - 1
        only_x = Blocks(groups=np.array([0, tiles, tiles]), can_be_stale=False)
        kernels = self._layout.kernels(self.x, Tiling(edges, mode), self.threads)
        shared = new_shared_state(self.x, only_x, "sweep", 1.0)
        return ThreadWorkers(shared, kernels, [jit.SOME_GENERATOR] * self.threads)
