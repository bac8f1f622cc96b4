"""Steps that allow for delay, as far as trials show it to do harm. This is a heuristic.

By the descent lemma, each update promises that the objective falls by some amount. One thread
keeps every promise. So a stretch that falls well short of its promises has suffered from delay.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sapalm_lib.solver.driver import NEVER, Run
from sapalm_lib.solver.hooks.control import Control, ControlState
from sapalm_lib.solver.state import PROMISED
from sapalm_lib.steps import StepRule
from sapalm_lib.utils.arrays import Array

# Shares of the promised descent.
_TOO_LITTLE = 0.5
_PLENTY = 0.9

_BOLDEST = 8.0  # shortening of the steps at one time


@dataclass
class DelayState(ControlState):
    """What a control remembers of delay."""

    ledger: Array = dataclasses.field(default_factory=lambda: np.zeros(2))  # the workers' sum
    shortening: float = 1.0  # of a step that misses as many updates as there are others
    relax_from: int = 0  # the epoch from which that may be lowered


class DelayControl(Control):
    """It turns gamma_j into gamma_j / (1 + kappa delay), and finds the coupling kappa by trial."""

    kept: DelayState

    def take(self) -> None:
        self.kept.ledger += self._run.workers.collect_ledger()
        super().take()

    def _adjusted(self, rule: StepRule) -> StepRule:
        return super()._adjusted(rule)._replace(coupling=self._coupling)

    @property
    def _coupling(self) -> float:
        """kappa"""
        others = self._run.workers.overlap.others
        return (self.kept.shortening - 1) / others if others else 0.0

    @property
    def _promised(self) -> float:
        return float(self.kept.ledger[PROMISED])

    def _allow_for_more_delay(self, epoch: int, descent: float = -math.inf) -> bool:
        """Shorten the steps after this descent, unless they are too short for delay to be to blame.

        On a parabola, steps that keep a share of their promise are 2 - share times too long.
        But fewer workers need no more epochs, so where that is the remedy it is a bold one.
        """
        others, can_end, _ = self._run.workers.overlap
        most = 1 + others * (1 if can_end else 4 * others)
        if self.kept.shortening >= most:
            return False
        is_known = not can_end and 0 < self._promised < math.inf and math.isfinite(descent)
        excess = min(2 - descent / self._promised, _BOLDEST) if is_known else _BOLDEST
        excess = round(excess, 1)  # the ledger's last digits depend on who made which update
        self.kept.shortening = min(self.kept.shortening * excess, most)
        self.kept.relax_from = epoch + epoch // 2 + 2  # so that failed trials become rare
        return True

    def _allow_for_less_delay(self, epoch: int) -> bool:
        """Lengthen the steps again, if they are short and it is time for another trial."""
        if self.kept.shortening == 1 or epoch < self.kept.relax_from:
            return False
        self.kept.shortening = max(self.kept.shortening / 2, 1.0)
        return True


@dataclass
class AdaptiveState(DelayState):
    """Its ledger runs from the sound iterate."""

    changed_at: int = 0  # the epoch at which the coupling last did
    noise: float = 0.0  # by how much that could raise the objective; 0 until it is known


class AdaptiveStep(DelayControl):
    """``step="adaptive"``"""

    saved_as = "adaptive step"
    kept: AdaptiveState

    def __init__(self, run: Run, objective: Callable[[Array], float], is_noisy: bool) -> None:
        super().__init__(run, objective, AdaptiveState(run.x.copy()))
        self._is_noisy = is_noisy
        self._overlap = run.workers.overlap

    def _review(self, x: Array, epoch: int, signalled: bool) -> None:
        if signalled and self.is_active:
            self._try_full_steps(epoch)
        if epoch < self.due:
            return
        objective = self._objective(x)
        if self.is_active:
            self._judge(x, epoch, objective)
        else:
            self._accept(x, epoch, objective)
            self.kept.changed_at = epoch
        if self.is_active:  # reviews become rare while all goes well
            unchanged = epoch - self.kept.changed_at
            self.kept.due = epoch + max((unchanged + 1) // 2, self._overlap.period)

    def _retreat(self, epoch: int, descent: float = -math.inf) -> bool:
        kept = self.kept
        if not (self.is_active and self._allow_for_more_delay(epoch, descent)):
            kept.due = NEVER
            return False
        self._run.go_back(kept)
        kept.ledger[:] = 0
        kept.noise = 0.0
        kept.changed_at = epoch
        kept.due = epoch + self._overlap.period
        return True

    def _judge(self, x: Array, epoch: int, objective: float) -> None:
        kept = self.kept
        if self._is_noisy:
            # Noise breaks promises too. But it never grows, so the first stretch bounds it.
            kept.noise = kept.noise or 2 * abs(self._promised)
        descent = kept.sound_objective - objective
        # An unchanged value is a stand-in. And with kappa = 1, a shortfall has some other cause.
        can_tell = not self._is_noisy and descent != 0 and self._coupling < 1
        is_poor = can_tell and descent < _TOO_LITTLE * self._promised - self._rounding
        # A very stale update also leaves errors that are slow to mend, so threads go back anyway.
        if self._has_risen(objective) or (is_poor and self._overlap.can_end):
            self._retreat(epoch, descent)
            return
        if is_poor:
            self._allow_for_more_delay(epoch, descent)
            kept.changed_at = epoch
        elif self._is_plenty(descent) and self._allow_for_less_delay(epoch):
            kept.changed_at = epoch
        if descent > self._rounding:
            self._accept(x, epoch, objective)

    def _accept(self, x: Array, epoch: int, objective: float) -> None:
        self.kept.keep(x, epoch, objective)
        self.kept.ledger[:] = 0

    def _try_full_steps(self, epoch: int) -> None:
        """Under a nonconvex r_j, short steps can be stuck where the full one would go on."""
        if self._overlap.can_end and self.kept.shortening > 1:
            self.kept.shortening = 1.0 + self._overlap.others  # one worker, which has no delay
        else:
            self._allow_for_less_delay(epoch)

    def _has_risen(self, objective: float) -> bool:
        return super()._has_risen(objective - self.kept.noise)

    def _is_plenty(self, descent: float) -> bool:
        return descent > (0 if self._is_noisy else _PLENTY * self._promised + 100 * self._rounding)
