"""``noise.VarianceReduced``: when to take an exact gradient, and how long a step the batch allows.

The noise is in proportion to the distance from the anchor. So after a new anchor the iterates
first drift downhill, and then only wander. That is the time for the next.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.adaptive_step import DelayControl, DelayState
from sapalm_lib.solver.oracle import Anchor
from sapalm_lib.solver.state import TRAVEL
from sapalm_lib.utils.arrays import Array

_SHORTEST = 4  # epochs between two reviews
_DRIFT = 1.0  # squared distance covered over the sum of squared steps, which is 1 for a random walk
_TOO_NOISY = 0.25  # an epoch's wandering, as a share of the descent since the anchor
_MOST_DAMPING = 2.0**20


@dataclass(kw_only=True)
class AnchorState(DelayState):
    """The anchor is the sound iterate. The ledger runs from the mark."""

    gradient: Array  # at the anchor
    weights: Array  # L_j there, for each entry
    mark: Array  # the iterate at the last review
    mark_epoch: int = 0
    anchored_at: int = 0  # the epoch at which the fit last set out from the anchor


class VarianceReduction(DelayControl):
    """It fills the workers' anchor. If the step adapts, a rise of the objective shortens it.

    linearize gives the exact gradient, and L_j for each entry.
    """

    saved_as = "variance reduction"
    kept: AnchorState

    def __init__(
        self,
        run: Run,
        anchor: Anchor,
        objective: Callable[[Array], float],
        linearize: Callable[[Array], tuple[Array, Array]],
        adapts: bool,
    ) -> None:
        weights = np.zeros_like(run.x)
        kept = AnchorState(anchor.x, gradient=anchor.gradient, weights=weights, mark=run.x.copy())
        super().__init__(run, objective, kept)
        self._linearize = linearize
        self._adapts = adapts

    @property
    def is_active(self) -> bool:
        return self._adapts and super().is_active

    def _review(self, x: Array, epoch: int, signalled: bool) -> None:
        if epoch < self.due:
            return
        if math.isnan(self.kept.sound_objective):
            self._take_anchor(x, epoch, self._objective(x))
        elif self._has_settled(x):
            self._end_round(x, epoch)
        self._set_mark(epoch)

    def _retreat(self, epoch: int) -> bool:
        if not self.is_active:
            return False
        if self._coupling >= 1 or not self._allow_for_more_delay(epoch):
            self._adapts = self.kept.damping < _MOST_DAMPING
            self.kept.damping *= 2
        self._run.go_back(self.kept)
        self.kept.anchored_at = epoch
        self._set_mark(epoch)
        return True

    def _has_settled(self, x: Array) -> bool:
        kept = self.kept
        if kept.mark_epoch == kept.anchored_at:  # the first steps may well turn back
            return False
        with np.errstate(over="ignore", invalid="ignore"):
            covered = kept.weights @ (x - kept.mark) ** 2
        return not covered > _DRIFT * kept.ledger[TRAVEL]

    def _end_round(self, x: Array, epoch: int) -> None:
        objective = self._objective(x)
        if self._has_risen(objective) and self._retreat(epoch):
            return
        descent = self.kept.sound_objective - objective
        wandering = self._promised / (epoch - self.kept.mark_epoch)
        if self.is_active and wandering > _TOO_NOISY * descent + self._rounding:
            self.kept.damping *= 2
        elif descent > self._rounding:
            self._allow_for_less_delay(epoch)
        self._take_anchor(x, epoch, objective)

    def _take_anchor(self, x: Array, epoch: int, objective: float) -> None:
        kept = self.kept
        kept.gradient[:], kept.weights[:] = self._linearize(x)
        kept.keep(x, epoch, objective)
        kept.anchored_at = epoch

    def _set_mark(self, epoch: int) -> None:
        kept = self.kept
        kept.mark[:] = self._run.x
        kept.mark_epoch = epoch
        kept.ledger[:] = 0
        kept.due = epoch + max((epoch - kept.anchored_at) // 2, _SHORTEST)
