"""The one driver. It lets the workers run, pauses them, and goes on until a reason to stop.

It decides nothing else. That is left to two kinds of hook: a ``Watcher`` hears of the workers while
they run, and a ``Pause`` has the iterate to itself while they do not.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from sapalm_lib.solver.faults import Fault
from sapalm_lib.solver.workers import EpochReport, Stop, Watcher, Workers
from sapalm_lib.steps import StepRule
from sapalm_lib.utils import interrupts
from sapalm_lib.utils.arrays import Array

NEVER = 2**62


class Pause(ABC):
    """It may change x, ``run.rule`` and ``run.stop``."""

    due = NEVER  # the epoch at which it next wants the workers to pause
    saved_as: ClassVar[str] = ""  # the name of its state in a checkpoint, if it has any

    @abstractmethod
    def take(self) -> None:
        """Called at every pause, whoever asked for it, and at the end of the fit."""

    def descend(self, least: float) -> bool | None:
        """Before a fit stops: whether it could lower the objective by so much, and has done so.

        None if it has no way of its own to tell.
        """
        return None

    def lets_converge(self) -> bool:
        """Whether a fit that meets its rule may stop. If not, it goes on and asks again."""
        return True

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps of it."""
        return {}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from that. A name that is missing raises KeyError."""
        return None


@dataclass
class Fallback:
    """The last iterate that was found sound, to which a fit can go back."""

    sound: Array
    sound_epoch: int = 0
    sound_objective: float = math.nan  # until it is known

    def keep(self, x: Array, epoch: int, objective: float) -> None:
        """This one is sound too."""
        self.sound[:] = x
        self.sound_epoch = epoch
        self.sound_objective = objective

    def is_exceeded(self, objective: float, rounding: float) -> bool:
        """Whether an objective has risen above its own, or is not finite."""
        return not -math.inf < objective <= self.sound_objective + rounding


class Run(Watcher):
    """It passes on to its watchers what it hears of the workers."""

    def __init__(
        self, workers: Workers, rule: StepRule, max_epochs: int, max_seconds: float = math.inf
    ) -> None:
        self.workers = workers
        self.stated_rule = rule  # as the user's arguments give it
        self.rule = rule  # for the next stretch of work
        self.watchers: list[Watcher] = []
        self.pauses: list[Pause] = []
        self.stop = Stop.NONE
        self.fault = ""  # the cause of a divergence, where it is known
        self.descent = 0.0  # how far the pause under way has lowered the objective
        self._max_epochs = max_epochs
        self._max_seconds = max_seconds

    @property
    def x(self) -> Array:
        """The iterate itself."""
        return self.workers.shared.x

    @property
    def epoch(self) -> int:
        """The passes over it that are complete."""
        return int(self.workers.epoch)

    def finish(self) -> None:
        """Run to the end."""
        deadline = self.workers.clock.seconds + self._max_seconds
        while not self.stop.ends_fit:
            self.work(min([self._max_epochs, *(pause.due for pause in self.pauses)]), deadline)
            self.pause()

    def work(self, until: int, deadline: float = math.inf) -> None:
        """Let the workers run up to this epoch, unless they find a reason to stop."""
        try:
            stop = self.workers.run(until, self.rule, self, deadline)
        except Fault as fault:
            self.fault = str(fault)
            stop = Stop.DIVERGED
        self.stop = max(stop, self._stop_by_budget())

    def pause(self) -> None:
        """Give each of the pauses its turn. Ctrl-C waits, since they change x in several steps.

        A second one does not, and x is then put back.
        """
        self.descent = 0.0
        before = self.x.copy()
        with interrupts.postponed(most=1):
            try:
                for pause in self.pauses:
                    pause.take()
            except KeyboardInterrupt:
                self.x[:] = before
                raise

    def go_back(self, fallback: Fallback) -> None:
        """Undo the work since that iterate, and whatever it had seemed to show."""
        self.workers.go_back(fallback.sound, fallback.sound_epoch)
        self.fault = ""
        if self.stop in (Stop.SIGNAL, Stop.SUSPICIOUS, Stop.DIVERGED):
            self.stop = self._stop_by_budget()
        self.went_back(fallback.sound_epoch)

    def release(self) -> None:
        """Let go of the hooks, which hold the run in turn, so that its memory is freed at once."""
        self.watchers = []
        self.pauses = []

    def _stop_by_budget(self) -> Stop:
        return Stop.MAX_EPOCHS if self.workers.epoch >= self._max_epochs else Stop.NONE

    def epoch_ended(self, report: EpochReport) -> Array | None:
        answers = [watcher.epoch_ended(report) for watcher in self.watchers]
        return next((memory for memory in answers if memory is not None), None)

    def poll(self, epoch: int, stationarity: float) -> None:
        for watcher in self.watchers:
            watcher.poll(epoch, stationarity)

    def went_back(self, epoch: int) -> None:
        for watcher in self.watchers:
            watcher.went_back(epoch)
