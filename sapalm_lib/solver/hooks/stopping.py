"""When a fit has converged. Workers stop on their running estimates, and a pause confirms it."""

import math
from abc import abstractmethod
from collections import defaultdict

import numpy as np

from sapalm_lib.results.trajectory import Point
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.epochs import has_stalled
from sapalm_lib.solver.hooks.recorder import Recorder
from sapalm_lib.solver.state import LEAST_DESCENT, THRESHOLD
from sapalm_lib.solver.workers import EpochReport, Stop, Watcher
from sapalm_lib.utils.arrays import Array

_MOST_DOMINANCE = 10.0


class Stopping(Watcher, Pause):
    """It serves one fit."""

    def arm(self, run: Run, recorder: Recorder) -> None:
        """Tell the workers when to signal."""
        self._run = run
        self._recorder = recorder
        self._shared = run.workers.shared

    def take(self) -> None:
        run = self._run
        if run.stop not in (Stop.SIGNAL, Stop.MAX_EPOCHS, Stop.MAX_SECONDS):
            return
        point = self._recorder.trajectory()
        if self._is_met(point):
            run.stop = Stop.CONVERGED
        elif run.stop is Stop.SIGNAL:
            self._tighten(point)

    @abstractmethod
    def _is_met(self, point: Point) -> bool:
        """Whether the fit ends here."""

    @abstractmethod
    def _tighten(self, point: Point) -> None:
        """The workers signalled too soon, at this point. Ask them for more."""


class StopWhenStationary(Stopping):
    """For ``solve``: stop once stationarity is at most tol. A tol of 0 never does."""

    def __init__(self, tol: float) -> None:
        self._tol = tol

    def arm(self, run: Run, recorder: Recorder) -> None:
        super().arm(run, recorder)
        self._stopping = self._shared.stopping
        self._stopping[THRESHOLD] = self._tol

    def _is_met(self, point: Point) -> bool:
        if not (self._tol > 0 and point.stationarity <= self._tol):
            return False
        return point.stationarity <= self._goal(point)

    def _tighten(self, point: Point) -> None:
        if self._tol > 0:  # a check costs an epoch, so it must not come too soon again
            goal = self._goal(point)
            if self._stopping[THRESHOLD] > 2 * goal:
                self._stopping[THRESHOLD] = goal
            else:
                self._stopping[THRESHOLD] *= max(0.9 * goal / point.stationarity, 0.5)

    def _goal(self, point: Point) -> float:
        """tol, or less where a few large parts of x would hide the progress of all the others.

        A step is then measured against what is left to explain, or against a typical part.
        """
        problem, _, threads = self._recorder.evaluator
        unit, typical, rounding = problem.sizes(point.record.x, threads)
        left = math.sqrt(2 * max(point.objective, 0))
        step = max(self._tol * _MOST_DOMINANCE * max(left, typical), rounding)
        return min(self._tol, step / unit) if unit else self._tol


class StopWhenStalled(Stopping):
    """For the estimators: stop once an epoch lowers the objective by less than this share."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._descents: dict[int, float] = defaultdict(float)  # of each epoch, with its pause

    def arm(self, run: Run, recorder: Recorder) -> None:
        super().arm(run, recorder)
        self._shared.stopping[LEAST_DESCENT] = self._share * 0.5 * self._shared.scale**2

    def epoch_ended(self, report: EpochReport) -> None:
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
