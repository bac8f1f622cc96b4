"""The record of a run: copies of its iterates, thinned to a fixed amount of memory."""

import math

import numpy as np
import pandas as pd

from sapalm_lib.results.trajectory import Record, Score, Trajectory
from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.problem import Evaluator
from sapalm_lib.solver.settings import Settings
from sapalm_lib.solver.workers import EpochReport, Watcher
from sapalm_lib.utils.arrays import Array

_MEMORY = 2**26  # bytes
_MOST_RECORDS = 1024


class Recorder(Watcher, Pause):
    """Keeps every epoch while there is memory, then ever fewer of the late ones."""

    def __init__(self, run: Run, evaluator: Evaluator, settings: Settings) -> None:
        self.evaluator = evaluator
        self._workers = run.workers
        self._trajectory: Trajectory | None = None
        x = run.x
        affordable = min(_MOST_RECORDS, _MEMORY // x.nbytes)
        self.capacity = max(affordable, 2)
        self.start = Record(0.0, 0.0, x.copy())
        self.scores: dict[float, Score] = {}  # by epoch, where they are known already
        self._records: dict[int, Record] = {}
        self._digits = 64  # the most significant binary digits that a kept epoch may have
        # One allocation, which NumPy backs with huge pages: faulting in a fresh array for
        # each epoch would take a twentieth of the workers' time.
        copies = min(self.capacity, settings.max_epochs) if settings.keeps_history else 0
        self._fresh = iter(np.empty((copies, len(x)), x.dtype))
        self._spares: list[Array] = []

    def epoch_ended(self, report: EpochReport) -> Array | None:
        epoch = float(report.epoch)
        if report.objective is not None:
            self.scores[epoch] = Score(
                epoch, report.seconds, report.objective, report.totals.stationarity
            )
        if report.x is None or not self._wants(report.epoch):
            return None
        self._records[report.epoch] = Record(epoch, report.seconds, report.x)
        while len(self._records) > self.capacity:
            self._thin()
        try:
            return self._spares.pop() if self._spares else next(self._fresh)
        except (IndexError, StopIteration):
            return np.empty_like(report.x)

    def went_back(self, epoch: int) -> None:
        """The fit has stood at the iterate of this epoch ever since."""
        for record in self._records.values():
            if record.epoch > epoch:
                record.x[:] = self._workers.shared.x
                self.scores.pop(record.epoch, None)

    def take(self) -> None:
        """x has moved since the last pause."""
        self._trajectory = None

    def trajectory(self) -> Trajectory:
        """Up to the iterate of this pause. All who ask share it, so that it is scored once."""
        if self._trajectory is None:
            self._trajectory = Trajectory(
                self.evaluator, self._in_order(), self.scores, self._workers.ticks
            )
        return self._trajectory

    def previous(self) -> Record:
        """The latest before this pause, or else the present iterate."""
        return self._in_order()[-2:][0]

    def finite_trajectory(self) -> Trajectory:
        """Up to the last iterate that is finite, and has a finite objective."""
        records = [record for record in self._in_order() if np.isfinite(record.x).all()]
        while len(records) > 1 and not math.isfinite(self.evaluator.objective(records[-1].x)):
            records.pop()
        return Trajectory(self.evaluator, records, self.scores, self._workers.ticks)

    def begin_at(self, epoch: int, seconds: float, history: pd.DataFrame) -> None:
        """For a fit that goes on from a checkpoint."""
        self.start = self.start._replace(epoch=float(epoch), seconds=seconds)
        for row in history.itertuples(index=False, name=None):
            score = Score(*row[:4])
            if score.epoch <= epoch:
                self.scores[score.epoch] = score
        if "ticks" in history:
            self._workers.ticks[epoch] = history["ticks"].iloc[-1]
            self._workers.ticks.update(zip(history["epoch"], history["ticks"], strict=True))

    def _in_order(self) -> list[Record]:
        workers = self._workers
        self.evaluator.problem.repair(workers.shared.x)
        final = Record(workers.epoch, workers.clock.seconds, workers.shared.x)
        records = [final]
        newest_first = [self._records[epoch] for epoch in sorted(self._records, reverse=True)]
        for record in [*newest_first, self.start]:
            if record.epoch >= final.epoch:
                continue
            if record.seconds > records[-1].seconds:  # its worker was descheduled before timing it
                record = record._replace(seconds=records[-1].seconds)
            records.append(record)
        return records[::-1]

    def _wants(self, epoch: int) -> bool:
        return epoch % (1 << max(epoch.bit_length() - self._digits, 0)) == 0

    def _thin(self) -> None:
        epochs = list(self._records)
        self._digits = max(min(self._digits, max(epochs).bit_length()) - 1, 1)
        unwanted = [epoch for epoch in epochs if not self._wants(epoch)]
        if not unwanted and self._digits == 1:  # only powers of two are left
            unwanted = [min(epochs)]
        for epoch in unwanted:
            if dropped := self._records.pop(epoch, None):
                self._spares.append(dropped.x)
