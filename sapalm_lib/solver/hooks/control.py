"""A control sets the step between stretches of work, and goes back when a stretch has failed."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sapalm_lib.solver.driver import NEVER, Fallback, Pause, Run
from sapalm_lib.solver.workers import Stop
from sapalm_lib.steps import StepRule
from sapalm_lib.utils.arrays import Array


@dataclass
class ControlState(Fallback):
    """All that a control remembers. Checkpoints hold the fields under these names."""

    due: int = 0  # the epoch of the next review
    damping: float = 1.0  # of every step


class Control(Pause):
    """It reviews the iterate now and then. objective may repair the x that it is given."""

    def __init__(self, run: Run, objective: Callable[[Array], float], kept: ControlState) -> None:
        self.kept = kept
        self._run = run
        self._objective = objective

    @property
    def due(self) -> int:  # type: ignore[override]
        return self.kept.due

    @property
    def is_active(self) -> bool:
        """Whether it has an iterate to go back to, and has not given up."""
        return self.due != NEVER and not math.isnan(self.kept.sound_objective)

    def take(self) -> None:
        run = self._run
        with run.workers.clock.running():
            if run.stop is Stop.DIVERGED:
                self._retreat(run.epoch)
            elif not run.stop.ends_fit:
                self._review(run.x, run.epoch, signalled=run.stop is not Stop.NONE)
            elif run.stop is not Stop.CONVERGED:
                self._conclude(run.x)
        run.rule = self._adjusted(run.stated_rule)

    def state(self) -> dict[str, Any]:
        return dict(vars(self.kept))

    def resume(self, state: dict[str, Any]) -> None:
        """It starts anew if x was laid out otherwise, as it can be for another processor."""
        saved = {name: state[name] for name in vars(self.kept)}
        if saved["sound"].shape != self.kept.sound.shape:
            return
        for name, value in saved.items():
            if value.ndim:
                getattr(self.kept, name)[:] = value  # in place, since the workers may share it
            else:
                setattr(self.kept, name, value.item())
        self._run.rule = self._adjusted(self._run.stated_rule)

    @abstractmethod
    def _review(self, x: Array, epoch: int, signalled: bool) -> None:
        """At any pause. It is signalled if the workers have stopped of their own accord."""

    @abstractmethod
    def _retreat(self, epoch: int) -> bool:
        """After a failure: go back and be more careful. False if no more care is possible."""

    def _conclude(self, x: Array) -> None:
        """The fit ends here. Go back if its last stretch has done harm."""
        if self.is_active and self._has_risen(self._objective(x)):
            self._run.go_back(self.kept)

    def _adjusted(self, rule: StepRule) -> StepRule:
        return rule._replace(damping=rule.damping * self.kept.damping)

    @property
    def _rounding(self) -> float:
        """A change in the objective that says nothing."""
        return 1e-12 * abs(self.kept.sound_objective) + 1e-6 * self._run.workers.shared.scale**2

    def _has_risen(self, objective: float) -> bool:
        return self.kept.is_exceeded(objective, self._rounding)
