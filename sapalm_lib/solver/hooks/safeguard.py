"""Telling a fit that diverges from one that is only leaving a saddle."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.hooks.control import Control
from sapalm_lib.solver.hooks.recorder import Recorder
from sapalm_lib.solver.state import VIOLATION
from sapalm_lib.solver.workers import EpochReport, Stop, Watcher

_SUSPICIOUS = 1e6  # growth of the violation at which the workers stop for a look at the objective


def blew_up(usual: float, violation: float, start: Callable[[], float], objective: float) -> bool:
    """Whether steps have grown tenfold while the objective rose far above that at the start."""
    if not violation > 10 * usual:
        return False
    first = start()
    return objective - first > 10 * abs(first)


class Safeguard(Watcher, Pause):
    """It watches the violation, which the workers measure in passing, and then looks closer."""

    saved_as = "safeguard"

    def __init__(self, run: Run, recorder: Recorder, controls: list[Control]) -> None:
        self._run = run
        self._shared = run.workers.shared
        self._recorder = recorder
        self._controls = controls
        self._usual = 0.0  # the root of the violation in the first epoch
        self._latest = 0.0

    def epoch_ended(self, report: EpochReport) -> None:
        self._latest = report.totals.violation
        if not self._usual:
            self._usual = max(self._latest, self._shared.scale)
        if any(control.is_active for control in self._controls):  # which would go back
            return
        if not math.isfinite(self._latest):
            self._run.workers.stop(Stop.DIVERGED)
        elif self._is_suspicious:
            self._run.workers.stop(Stop.SUSPICIOUS)

    def went_back(self, epoch: int) -> None:
        self._usual = self._latest = 0.0
        self._shared.measures[:] = 0

    def take(self) -> None:
        """The workers only estimate. Whether the fit has diverged is settled on the iterate."""
        run = self._run
        if run.stop in (Stop.NONE, Stop.DIVERGED):
            return
        is_hurried = run.stop is Stop.CTRL_C
        if self._has_overflowed() if is_hurried else self.has_diverged():
            run.stop = Stop.DIVERGED
        elif self._is_suspicious and not run.stop.ends_fit:  # it was leaving a saddle, downhill
            self._usual = self._latest
            run.stop = Stop.NONE

    def state(self) -> dict[str, Any]:
        return {"usual": self._usual}

    def resume(self, state: dict[str, Any]) -> None:
        self._usual = state["usual"]

    def has_diverged(self) -> bool:
        """In a pause: whether the fit has overflowed or blown up."""
        recorder = self._recorder
        objective = recorder.trajectory().objective
        if self._has_overflowed() or not math.isfinite(objective):
            return True
        start = functools.partial(recorder.evaluator.objective, recorder.start.x)
        return blew_up(self._usual, self._latest, start, objective)

    @property
    def _is_suspicious(self) -> bool:
        return self._latest > _SUSPICIOUS * self._usual

    def _has_overflowed(self) -> bool:
        """Whether some block's latest update was not finite."""
        return not np.isfinite(self._shared.measures[VIOLATION]).all()
