"""When a fit has converged. Workers stop on their running estimates, and a pause confirms it."""

import math
from abc import abstractmethod
from collections import defaultdict

import numpy as np

from sapalm_lib.results.trajectory import Point, Record
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.epochs import has_stalled
from sapalm_lib.solver.hooks.recorder import Recorder
from sapalm_lib.solver.problem import Sizes
from sapalm_lib.solver.state import LEAST_DESCENT, THRESHOLD
from sapalm_lib.solver.workers import EpochReport, Stop, Watcher
from sapalm_lib.utils.arrays import Array

_REASONS_TO_LOOK = Stop.SIGNAL, Stop.MAX_EPOCHS, Stop.MAX_SECONDS
_SLACK = 20.0  # times tol: the longest step, as a share of the root of twice the objective
_LONGER = 64.0  # times the latest move, for the first trial beyond it


class Stopping(Watcher, Pause):
    """It serves one fit."""

    def arm(self, run: Run, recorder: Recorder) -> None:
        """Tell the workers when to signal."""
        self._run = run
        self._recorder = recorder
        self._shared = run.workers.shared

    def take(self) -> None:
        run = self._run
        if run.stop not in _REASONS_TO_LOOK:
            return
        point = self._recorder.trajectory()
        if not self._is_met(point):
            if run.stop is Stop.SIGNAL:
                self._tighten(point)
        elif all(pause.lets_converge() for pause in run.pauses):
            run.stop = Stop.CONVERGED

    @abstractmethod
    def _is_met(self, point: Point) -> bool:
        """Whether the fit ends here."""

    @abstractmethod
    def _tighten(self, point: Point) -> None:
        """The workers signalled too soon, at this point. Ask them for more."""


class StopWhenStationary(Stopping):
    """For ``solve``: stop once stationarity is at most tol, and that is borne out.

    A short step is not near the answer if the problem is ill-conditioned, or an L_j is loose. So
    the step must also be short beside the objective, and no other way may find much more descent.
    A tol of 0 never stops.
    """

    def __init__(self, tol: float, accelerate: bool) -> None:
        self._tol = tol
        self._accelerate = accelerate
        self._goal = tol  # for stationarity, at the latest pause
        self._jump: Record | None = None  # where the latest has landed

    def arm(self, run: Run, recorder: Recorder) -> None:
        super().arm(run, recorder)
        self._stopping = self._shared.stopping
        self._stopping[THRESHOLD] = self._tol

    def take(self) -> None:
        run = self._run
        if not self._tol or run.stop not in _REASONS_TO_LOOK:
            return
        point = self._recorder.trajectory()
        is_short = point.stationarity <= self._tol
        if not is_short and run.stop is not Stop.SIGNAL:
            return
        problem, _, threads = self._recorder.evaluator
        sizes = problem.sizes(point.record.x, threads)
        self._goal = self._goal_at(point, sizes)
        if is_short:
            least = max(0.1 * self._tol * abs(point.objective), 0.5 * self._floor(sizes) ** 2)
            with run.workers.clock.running():
                if self._finds_descent(point, least):
                    self._recorder.take()  # since x may have moved
                    return
        super().take()

    def _finds_descent(self, point: Point, least: float) -> bool:
        """Of so much. An accelerated fit goes there, and any other goes on by its own steps."""
        for pause in self._run.pauses:
            if (has_descended := pause.descend(least)) is not None:
                return has_descended
        further = self._further_along(point, least)
        if further is not None and self._accelerate:
            self._run.x[:] = further
            self._jump = point.record._replace(x=further)
        elif further is not None:
            self._stopping[THRESHOLD] *= 0.5
        return further is not None

    def _is_met(self, point: Point) -> bool:
        return point.stationarity <= self._goal

    def _tighten(self, point: Point) -> None:
        # A check costs an epoch, so it must not come too soon again.
        if self._stopping[THRESHOLD] > 2 * self._goal:
            self._stopping[THRESHOLD] = self._goal
        else:
            self._stopping[THRESHOLD] *= max(0.9 * self._goal / point.stationarity, 0.5)

    def _goal_at(self, point: Point, sizes: Sizes) -> float:
        """tol, or less where the objective is small beside the unit of stationarity."""
        left = math.sqrt(2 * abs(point.objective))
        left = min(left, 0.5 * sizes.typical)  # since a user's f may hold any constant
        step = max(_SLACK * self._tol * left, self._floor(sizes))
        return min(self._tol, step / sizes.unit) if sizes.unit else self._tol

    def _floor(self, sizes: Sizes) -> float:
        """A step so short that it ends even a fit whose minimum is 0."""
        return max(0.01 * self._tol**2 * sizes.unit, sizes.rounding)

    def _further_along(self, point: Point, least: float) -> Array | None:
        """A point far beyond the latest move that is better by so much, if f's L_j may be loose."""
        problem, _, threads = self._recorder.evaluator
        if not problem.is_general:
            return None
        x = point.record.x
        before = self._recorder.previous()
        if self._jump is not None and self._jump.epoch >= before.epoch:
            before = self._jump
        move = _LONGER * (x - before.x)
        best, lowest = x, point.objective
        while True:
            trial = x + move
            objective = problem.repaired_value(trial, threads)
            if not -math.inf < objective < lowest:
                return best if lowest < point.objective - least else None
            best, lowest = trial, objective
            move *= 4


class StopWhenStalled(Stopping):
    """For the estimators: stop once an epoch lowers the objective by less than this share."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._descents: dict[int, float] = defaultdict(float)  # of each epoch, with its pause

    def arm(self, run: Run, recorder: Recorder) -> None:
        super().arm(run, recorder)
        self._shared.stopping[LEAST_DESCENT] = self._share * 0.5 * self._shared.scale**2

    def epoch_ended(self, report: EpochReport) -> None:
        self._descents.update(report.earlier_descents)
        self._descents[report.epoch] += report.totals.descent

    def take(self) -> None:
        if self._run.descent:
            self._descents[self._run.epoch] += self._run.descent
        super().take()

    def _is_met(self, point: Point) -> bool:
        descent = self._descents.get(int(point.epoch), math.inf)
        return has_stalled(descent, self._least_descent(point), point.epoch)

    def _tighten(self, point: Point) -> None:
        self._shared.stopping[LEAST_DESCENT] = 0.9 * self._least_descent(point)

    def objectives(self, epochs: int, last: float) -> Array:
        """The objective after each epoch, tracked back from the last."""
        later = [self._descents.get(epoch, 0.0) for epoch in range(epochs, 1, -1)]
        return np.asarray(last + np.cumsum([0, *later])[::-1][:epochs])

    def _least_descent(self, point: Point) -> float:
        # Near an exact fit the objective keeps falling by a fixed share, so it has a floor.
        return self._share * max(point.objective, 1e-6 * self._shared.scale**2)
