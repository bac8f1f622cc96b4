"""What the user sees of a fit while it runs: their callback, and the progress."""

import math
from collections import deque

import numpy as np

from sapalm_lib.results.progress import new_progress
from sapalm_lib.results.result import Iterate
from sapalm_lib.results.trajectory import Point, Record
from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.recorder import Recorder
from sapalm_lib.solver.settings import Settings
from sapalm_lib.solver.workers import EpochReport, Stop, Watcher

_BACKLOG = 16  # epochs that a callback may fall behind before it skips some


class Monitor(Watcher):
    """Any worker tells it of epochs. It acts on the calling thread alone."""

    def __init__(self, run: Run, recorder: Recorder, settings: Settings) -> None:
        self._evaluator = recorder.evaluator
        self._run = run
        self._workers = run.workers
        self._callback = settings.callback
        self._backlog: deque[Record] = deque(maxlen=min(_BACKLOG, recorder.capacity))
        self._reported = 0.0  # the last epoch that the callback saw
        self._progress = new_progress(settings.progress, settings.max_epochs, self._objective_now)

    def close(self) -> None:
        """Leave the bar or the plot as it stands."""
        if self._run.stop is Stop.CONVERGED:
            self._progress.complete(self._run.epoch)
        self._progress.close()

    def epoch_ended(self, report: EpochReport) -> None:
        if self._callback and report.x is not None:
            self._backlog.append(Record(float(report.epoch), report.seconds, report.x.copy()))

    def poll(self, epoch: int, stationarity: float) -> None:
        if self._workers.reason < Stop.INTERRUPTED and self._call_back():
            self._workers.stop(Stop.INTERRUPTED)
        self._progress.update(epoch, stationarity)

    def _call_back(self) -> bool:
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

    def _objective_now(self) -> float:
        """While others may be writing."""
        x = self._workers.shared.x.copy()
        self._evaluator.problem.repair(x)
        return self._evaluator.objective(x) if np.isfinite(x).all() else math.nan
