"""Scoring a run's iterates. A fit only copies them, so that no worker waits for a score."""

import math
import time
from typing import NamedTuple, Protocol

import pandas as pd

from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.results.labels import Labels
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.lazy import cached_property
from sapalm_lib.utils.pool import POOL


class Record(NamedTuple):
    """An iterate, and when the run reached it."""

    epoch: float
    seconds: float
    x: Array


class Score(NamedTuple):
    """A row of a result's history."""

    epoch: float
    seconds: float
    objective: float
    stationarity: float


HISTORY_COLUMNS = list(Score._fields)


class Described(Protocol):
    """A problem, as far as its results need it."""

    labels: Labels | None
    decoder: ColumnLosses | None

    def variables(self, x: Array) -> dict[str, Array]:
        """Views of x under the names that a result gives them."""

    def repair(self, x: Array) -> None:
        """Make a copy of x feasible again, if it was caught half written."""


class Scorer(Protocol):
    """What scores the iterates of one fit."""

    @property
    def problem(self) -> Described:
        """That was solved."""

    def objective(self, x: Array) -> float:
        """The loss plus the penalties."""

    def stationarity(self, record: Record) -> float:
        """The measure that ``tol`` bounds."""


class Point:
    """An iterate of a problem, which is scored when a score is first read."""

    def __init__(self, evaluator: Scorer, record: Record) -> None:
        self.evaluator = evaluator
        self.record = record
        self.epoch = record.epoch
        self.seconds = record.seconds
        self.labels = evaluator.problem.labels
        self.decoder = evaluator.problem.decoder

    @property
    def variables(self) -> dict[str, Array]:
        """Copies, so that nothing the user does to them can change a score."""
        return self.evaluator.problem.variables(self.record.x.copy())

    @cached_property
    def objective(self) -> float:
        """The loss plus the penalties."""
        return self.evaluator.objective(self.record.x)

    @cached_property
    def stationarity(self) -> float:
        """The measure that ``tol`` bounds."""
        return self.evaluator.stationarity(self.record)

    @property
    def is_scored(self) -> bool:
        """Whether its stationarity is known already."""
        return "stationarity" in vars(self)

    def check_data(self) -> None:
        """Refuse to score later what has been scored on other data."""
        if "objective" in vars(self) and self.objective != self.evaluator.objective(self.record.x):
            raise RuntimeError(
                "The problem's data changed after the fit, so its iterates cannot be scored. "
                "Restore the data, or read result.history before changing it."
            )


class Trajectory(Point):
    """A run's last iterate, with copies of earlier ones and whatever scores it has of them."""

    def __init__(
        self,
        evaluator: Scorer,
        records: list[Record],
        scores: dict[float, Score],
        ticks: dict[float, float],
    ) -> None:
        super().__init__(evaluator, records[-1])
        self._unscored = records[:-1]
        self._scores = scores
        self._ticks = ticks  # of each epoch, under a virtual clock

    def history(self, seconds: float = math.inf) -> pd.DataFrame:
        """With as many iterates as can be scored in this time, evenly spread."""
        deadline = time.perf_counter() + seconds
        with POOL.kept():
            for record in sorted(self._unscored, key=_roundness, reverse=True):
                is_start = record.epoch == 0
                is_wanted = is_start or time.perf_counter() < deadline
                if is_wanted and record.epoch not in self._scores:
                    if not is_start:
                        self.evaluator.problem.repair(record.x)
                    self._scores[record.epoch] = _score(Point(self.evaluator, record))
        self._unscored = [record for record in self._unscored if record.epoch not in self._scores]
        rows = [self._scores[epoch] for epoch in sorted(self._scores) if epoch < self.epoch]
        history = pd.DataFrame([*rows, _score(self)], columns=HISTORY_COLUMNS)
        if self._ticks:
            history["ticks"] = [self._ticks[epoch] for epoch in history["epoch"]]
        return history


def _score(point: Point) -> Score:
    return Score(point.epoch, point.seconds, point.objective, point.stationarity)


def _roundness(record: Record) -> float:
    """The largest power of two that divides its epoch."""
    epoch = int(record.epoch)
    return epoch & -epoch if epoch else math.inf
