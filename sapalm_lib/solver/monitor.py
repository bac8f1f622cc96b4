"""What the user sees of a fit while it runs: their callback, and the progress."""

import math
from collections import deque

import numpy as np

from sapalm_lib.problems.workers import EpochReport
from sapalm_lib.solver.evaluation import Evaluator, Point, Record
from sapalm_lib.solver.progress import new_progress
from sapalm_lib.solver.result import Iterate
from sapalm_lib.solver.settings import Settings
from sapalm_lib.utils.arrays import Array

_BACKLOG = 16  # epochs that a callback may fall behind before it skips some


class Monitor:
    """Any worker offers it epochs. It acts on the calling thread alone."""

    def __init__(
        self, evaluator: Evaluator, x: Array, settings: Settings, most_copies: int
    ) -> None:
        self._evaluator = evaluator
        self._x = x
        self._callback = settings.callback
        self._backlog: deque[Record] = deque(maxlen=min(_BACKLOG, most_copies))
        self._reported = 0.0  # the last epoch that the callback saw
        self._progress = new_progress(settings.progress, settings.max_epochs, self._objective_now)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._progress.close()

    def offer(self, report: EpochReport) -> None:
        """Keep a copy of this epoch's iterate for the callback."""
        if self._callback and report.x is not None:
            self._backlog.append(Record(float(report.epoch), report.seconds, report.x.copy()))

    def call_back(self) -> bool:
        """Give the callback the epochs that it has not seen. Returns whether it asks to stop."""
        for _ in range(len(self._backlog)):
            record = self._backlog.popleft()
            if self._callback and record.epoch > self._reported:
                self._reported = record.epoch
                self._evaluator.problem.repair(record.x)
                answer = self._callback(Iterate(Point(self._evaluator, record)))
                if answer is True or answer is np.True_:
                    return True
        return False

    def show(self, epoch: int, stationarity: float) -> None:
        """Bring the bar or the plot up to date."""
        self._progress.update(epoch, stationarity)

    def _objective_now(self) -> float:
        """While others may be writing."""
        x = self._x.copy()
        self._evaluator.problem.repair(x)
        return self._evaluator.objective(x) if np.isfinite(x).all() else math.nan
