"""The whole problem as rank 0 sees it: whatever touches A is an order to all ranks."""

import math
import time
import types
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._complete import Complete
from .._driver import Run
from .._factorization import Factorization
from .._form import Regularizers
from .._history import Record
from .._kernels import schedule
from .._kernels.schedule import CLOSED, DONE, NOT_BEFORE, PLAIN, THRESHOLD, VIOLATION, Blocks, Board
from .._matrix import Matrix
from .._problem import Kernel
from .._steps import Rule
from .crew import REASONS, Crew, Report, Stretch


class Facts(NamedTuple):
    """What a rank tells of a block."""

    first: int  # row
    shape: tuple[int, int]
    dtype: np.dtype
    moments: tuple[float, float, Array]
    cost: float
    checksum: int
    nbytes: int


class SpreadMatrix(Matrix):
    """It has products and a loss, and no cells."""

    def __init__(self, crew: Crew, shares: list[list[Facts]]) -> None:
        self.crew, self.firsts = crew, [share[0].first for share in shares]
        self.blocks, last = [block for share in shares for block in share], shares[-1][-1]
        self.A = types.SimpleNamespace(
            shape=(last.first + last.shape[0], last.shape[1]), dtype=last.dtype
        )
        self._measure(
            *[np.sum(part, axis=0) for part in zip(*(b.moments for b in self.blocks), strict=True)]
        )

    @property
    def cost(self) -> float:
        return sum(block.cost for block in self.blocks)

    def split(self, X: Array) -> list[Array]:
        """Each rank's columns."""
        return np.split(X, self.firsts[1:], axis=1)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        return float(self.crew.team.order("loss", self.split(X), Y, add=True))

    def _multiply(self, out: Array, F: Array, axis: int, threads: int) -> None:
        order = self.crew.team.order
        if axis == 0:
            product = np.hstack(order("by_rows", [None] * len(self.firsts), F))
        else:
            product = order("by_columns", self.split(F), add=True)
        out[:, : product.shape[1]] = product


class Spread(Factorization):
    """The driver has one worker for it, whose stretches of epochs the ranks carry out."""

    def __init__(
        self, matrix: SpreadMatrix, rank: int, regs: Regularizers, tau: int | None
    ) -> None:
        self.matrix, self.tau, self._A = matrix, tau, matrix.A
        self._assemble(Complete(matrix, rank, regs))
        self._warn_of_free_scale()

    def _checksum(self) -> int:
        return sum(block.checksum for block in self.matrix.blocks) % 2**64

    def _blocks(self, threads: int, barrier: bool, pace: int = PLAIN) -> Blocks:
        return Blocks(np.array([0, self.matrix.crew.rounds]), 0)

    def _kernels(self, x: Array, count: int, threads: int, pace: int) -> list[Kernel]:
        return [lambda *_: schedule.EXHAUSTED]

    def _overshoot_limits(self) -> tuple[float, float]:
        return 0.0, 0.0  # every read may be a round old

    def _order(self, x: Array, stretch: Stretch) -> list[Report]:
        X, Y = self._unpack(x)
        reports: list[Report] = self.matrix.crew.team.order(
            "work", self.matrix.split(X), Y, stretch
        )
        X[:], Y[:] = np.hstack([report.X for report in reports]), reports[0].Y
        return reports

    def _pass(self, x: Array, rule: Rule, threads: int, pace: int, epochs: int = 1) -> Board:
        board = schedule.new_board(x, self._blocks(1, False), "sweep", self._scale)
        board.measures[VIOLATION, 0] = self._order(x, Stretch(rule, pace, 0, epochs))[0].epochs[-1][
            3
        ]
        return board

    def _work_elsewhere(self, run: Run, until: int) -> bool:
        board, crew, count, scale = (
            run.board,
            self.matrix.crew,
            self.matrix.crew.rounds,
            self._scale,
        )
        first, before, began = int(board.counters[CLOSED]), run.seconds, time.perf_counter()
        if first >= until:
            return False
        if first and run.history.wants(first):  # to fall back on, after a divergence
            run.history.add(Record(float(first), before, board.x.copy()))
        limits = run.deadline - before, board.dials[THRESHOLD] * scale, board.dials[NOT_BEFORE]
        crew.on_epoch = lambda epoch, violation: run.progress.update(
            epoch, abs(violation) ** 0.5 / scale
        )
        reports = self._order(
            board.x, Stretch(run.judge.rule, run.pace, first, until, self.tau, *limits)
        )
        crew.on_epoch = lambda epoch, violation: None
        run.seconds += time.perf_counter() - began
        done = first * count + sum(report.delays.total() for report in reports)
        board.counters[[DONE, CLOSED]] = done, done // count
        seconds = before
        for epoch, taken, objective, violation in sorted(e for r in reports for e in r.epochs):
            seconds, root = min(max(before + taken, seconds), run.seconds), math.sqrt(violation)
            run._watch(epoch, root, root / scale, 0.0)
            run.scores[epoch] = epoch, seconds, 0.5 * self.matrix.norm**2 + objective, root / scale
        for report in reports:
            run.workers[0].delays.update(report.delays)
        reason = REASONS[max(report.reason for report in reports)]
        run.status = run.status or (None if reason == "signal" else reason)
        return reason is not None
