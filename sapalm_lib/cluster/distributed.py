"""The whole problem as rank 0 sees it: whatever touches A is an order to all ranks.

The driver needs no more than a matrix, a layout and workers, and here each is distributed.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.cluster.share import Phase, Report, Share
from sapalm_lib.inputs.data import Fingerprint
from sapalm_lib.inputs.moments import Moments
from sapalm_lib.results.labels import Labels
from sapalm_lib.solver import state
from sapalm_lib.solver.epochs import Totals
from sapalm_lib.solver.workers import EpochReport, Mode, Plan, Watcher, Workers
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.layout import MatrixLayout
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.utils.arrays import Array


class BlockSummary(NamedTuple):
    """What a rank tells rank 0 of a block."""

    first: int  # row
    shape: tuple[int, int]
    dtype: np.dtype
    moments: Moments
    cost: float
    checksum: int
    nbytes: int


class DistributedMatrix(Matrix):
    """It has products and a loss, and no cells. summaries has a list for each rank."""

    def __init__(
        self, share: Share, summaries: list[list[BlockSummary]], labels: Labels | None
    ) -> None:
        self.share = share
        self.labels = labels
        self._first_rows = [blocks[0].first for blocks in summaries]
        self._blocks = [block for blocks in summaries for block in blocks]
        last = self._blocks[-1]
        shape = last.first + last.shape[0], last.shape[1]
        by_block = zip(*(block.moments for block in self._blocks), strict=True)
        super().__init__(shape, last.dtype, Moments(*(np.sum(part, axis=0) for part in by_block)))

    @property
    def cost(self) -> float:
        return sum(block.cost for block in self._blocks)

    def fingerprint(self, adds_repeats: bool) -> Fingerprint:
        """That of the whole matrix on one machine."""
        return Fingerprint(self.shape, sum(block.checksum for block in self._blocks) % 2**64)

    def split(self, X: Array) -> list[Array]:
        """Each rank's columns."""
        return np.split(X, self._first_rows[1:], axis=1)

    def loss(self, X: Array, Y: Array, threads: int) -> float:
        return float(self.share.ranks.order("loss", self.split(X), Y, add=True))

    def multiply_stored(self, out: Array, F: Array, axis: int, threads: int) -> None:
        ranks = self.share.ranks
        if axis == 0:
            product = np.hstack(ranks.order("by_rows", [None] * ranks.size, F))
        else:
            product = ranks.order("by_columns", self.split(F), add=True)
        out[:, : product.shape[1]] = product


class DistributedLayout(MatrixLayout[DistributedMatrix]):
    """Its workers are the ranks, which keep their delays within tau."""

    def __init__(self, matrix: DistributedMatrix, model: Model, tau: int) -> None:
        super().__init__(matrix, model)
        self.tau = tau

    def workers(self, x: Array, plan: Plan) -> Workers:
        return DistributedWorkers(self, x, plan)


class DistributedWorkers(Workers):
    """A round counts as a block. There is no overshoot, since every read may be a round old."""

    def __init__(self, layout: DistributedLayout, x: Array, plan: Plan) -> None:
        self._layout = layout
        self._share = layout.matrix.share
        self._mode = plan.mode
        self._tau = layout.tau if plan.schedule == "sweep" else None
        blocks = state.Blocks(groups=np.array([0, self._share.rounds]), can_be_stale=False)
        super().__init__(state.new_shared_state(x, blocks, plan.schedule, layout.scale))

    def work(self, until: int, rule: StepRule, watcher: Watcher, deadline: float) -> None:
        shared = self.shared
        began = self.clock.seconds
        phase = Phase(
            rule=rule,
            mode=self._mode,
            first=int(shared.counters[state.CLOSED]),
            until=until,
            tau=self._tau,
            seconds=deadline - began,
            threshold=shared.stopping[state.THRESHOLD] * shared.scale,
        )
        reports = self._order(phase, watcher)

        rounds = self._share.rounds
        done = phase.first * rounds + sum(report.delays.total() for report in reports)
        shared.counters[state.DONE] = done
        shared.counters[state.CLOSED] = done // rounds
        for report in reports:
            self._delays.update(report.delays)
        self._report_epochs(reports, began, watcher)
        self.stop(max(report.reason for report in reports))

    def _order(self, phase: Phase, watcher: Watcher) -> list[Report]:
        """Have the ranks work, and bring their factors into x."""

        def show(epoch: int, violation: float) -> None:
            watcher.poll(epoch, abs(violation) ** 0.5 / self.shared.scale)

        X, Y = self._layout.factors(self.shared.x)
        self._share.on_progress = show
        self.clock.start()
        try:
            reports: list[Report] = self._share.ranks.order(
                "work", self._layout.matrix.split(X), Y, phase
            )
        finally:
            self.clock.stop()
        X[:] = np.hstack([report.X for report in reports])
        Y[:] = reports[0].Y
        return reports

    def _report_epochs(self, reports: list[Report], began: float, watcher: Watcher) -> None:
        """Only the last has an iterate, which the driver can fall back on after a divergence."""
        epochs = sorted(epoch for report in reports for epoch in report.epochs)
        seconds = began
        for epoch in epochs:
            seconds = min(max(began + epoch.seconds, seconds), self.clock.seconds)  # clocks differ
            root = math.sqrt(epoch.violation)
            totals = Totals(root, root / self.shared.scale, 0.0)
            objective = 0.5 * self._layout.norm**2 + epoch.objective
            is_kept = epoch is epochs[-1] and self._mode is not Mode.MEASURE
            x = self.shared.x.copy() if is_kept else None
            watcher.epoch_ended(EpochReport(epoch.number, seconds, totals, x, objective))
            self.shared.measures[state.VIOLATION, 0] = epoch.violation
