"""The whole problem as rank 0 sees it: whatever touches A is an order to all ranks."""

import math
import time
import types
from typing import NamedTuple

import numpy as np

from sapalm_lib.cluster.crew import REASONS, Crew, Report, Stretch
from sapalm_lib.inputs.matrix import Matrix
from sapalm_lib.kernels.scheduling import state as schedule
from sapalm_lib.kernels.scheduling.state import (
    CLOSED,
    DONE,
    NOT_BEFORE,
    PLAIN,
    THRESHOLD,
    VIOLATION,
    Blocks,
    Board,
)
from sapalm_lib.problems.base import Kernel
from sapalm_lib.problems.factorization.complete_layout import Complete
from sapalm_lib.problems.factorization.layout import Regularizers, warn_of_free_scale
from sapalm_lib.problems.factorization.statement import Factorization
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.history import Record
from sapalm_lib.steps import Rule
from sapalm_lib.utils.checks import Array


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
        moments = zip(*(block.moments for block in self.blocks), strict=True)
        self._measure(*[np.sum(part, axis=0) for part in moments])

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
        warn_of_free_scale(regs)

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
        team = self.matrix.crew.team
        reports: list[Report] = team.order("work", self.matrix.split(X), Y, stretch)
        X[:], Y[:] = np.hstack([report.X for report in reports]), reports[0].Y
        return reports

    def _pass(self, x: Array, rule: Rule, threads: int, pace: int, epochs: int = 1) -> Board:
        board = schedule.new_board(x, self._blocks(1, False), "sweep", self._scale)
        last = self._order(x, Stretch(rule, pace, 0, epochs))[0].epochs[-1]
        board.measures[VIOLATION, 0] = last.violation
        return board

    def _work_elsewhere(self, run: Run, until: int) -> bool:
        """``Run._work``, on the ranks."""
        board, crew, scale = run.board, self.matrix.crew, self._scale
        first, began = int(board.counters[CLOSED]), time.perf_counter()
        if first >= until:
            return False
        if first and run.history.wants(first):  # to fall back on, after a divergence
            run.history.add(Record(float(first), run.seconds, board.x.copy()))

        def show(epoch: int, violation: float) -> None:
            run.progress.update(epoch, abs(violation) ** 0.5 / scale)

        limits = run.deadline - run.seconds, board.dials[THRESHOLD] * scale, board.dials[NOT_BEFORE]
        stretch = Stretch(run.judge.rule, run.pace, first, until, self.tau, *limits)
        crew.on_epoch = show
        reports = self._order(board.x, stretch)
        crew.on_epoch = lambda epoch, violation: None
        self._enter(run, reports, time.perf_counter() - began)
        reason = REASONS[max(report.reason for report in reports)]
        run.status = run.status or (None if reason == "signal" else reason)
        return reason is not None

    def _enter(self, run: Run, reports: list[Report], taken: float) -> None:
        """Put the ranks' rounds, seconds, scores and delays into the driver's books."""
        counters, rounds = run.board.counters, self.matrix.crew.rounds
        done = counters[CLOSED] * rounds + sum(report.delays.total() for report in reports)
        counters[[DONE, CLOSED]] = done, done // rounds
        before = seconds = run.seconds
        run.seconds += taken
        for epoch in sorted(epoch for report in reports for epoch in report.epochs):
            seconds = min(max(before + epoch.seconds, seconds), run.seconds)  # clocks differ
            root, objective = (
                math.sqrt(epoch.violation),
                0.5 * self.matrix.norm**2 + epoch.objective,
            )
            run._watch(epoch.number, root, root / self._scale, 0.0)
            run.scores[epoch.number] = epoch.number, seconds, objective, root / self._scale
        for report in reports:
            run.workers[0].delays.update(report.delays)
