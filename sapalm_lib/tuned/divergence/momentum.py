"""The safeguard of extrapolated multiplicative updates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.control import Control, ControlState
from sapalm_lib.tuned.divergence.kernels import DivergenceWorkers
from sapalm_lib.tuned.divergence.tile_loop import MOST, SINCE
from sapalm_lib.utils.arrays import Array

_FIRST_REVIEW = 12  # an epoch; a look at the objective takes as long as two
_MOST_DAMPING = 64.0


@dataclass(kw_only=True)
class MomentumState(ControlState):
    """These two are the workers' own arrays."""

    momentum: Array
    trends: Array


class Momentum(Control):
    """If the objective has risen since the last review, it goes back, and on with less momentum."""

    saved_as = "momentum"
    kept: MomentumState

    def __init__(
        self, run: Run, objective: Callable[[Array], float], shape: tuple[int, int]
    ) -> None:
        """x has so many vectors of this rank, which are padded."""
        workers = cast(DivergenceWorkers, run.workers)
        kept = MomentumState(
            run.x.copy(), due=_FIRST_REVIEW, momentum=workers.momentum, trends=workers.trends
        )
        super().__init__(run, objective, kept)
        self._shape = shape

    def resume(self, state: dict[str, Any]) -> None:
        """The padding is that of the processor that saved it."""
        vectors, rank = self._shape
        repadded = {name: np.zeros_like(self._run.x) for name in ("sound", "trends")}
        for name, own in repadded.items():
            own.reshape(vectors, -1)[:, :rank] = state[name].reshape(vectors, -1)[:, :rank]
        super().resume(state | repadded)

    def _review(self, x: Array, epoch: int, signalled: bool) -> None:
        if epoch < self.due:
            return
        objective = self._objective(x)
        if not (self.is_active and self._has_risen(objective) and self._retreat(epoch)):
            self.kept.keep(x, epoch, objective)
            self.kept.due = epoch + max(epoch - int(self.kept.momentum[SINCE]), _FIRST_REVIEW)

    def _retreat(self, epoch: int) -> bool:
        kept = self.kept
        if not self.is_active or kept.damping >= _MOST_DAMPING:
            return False
        if not kept.momentum[MOST]:
            kept.damping *= 2
        kept.momentum[MOST] = max(1 - 4 * (1 - kept.momentum[MOST]), 0.0)
        kept.momentum[SINCE] = epoch
        kept.trends[:] = 0
        self._run.go_back(kept)
        kept.due = epoch + _FIRST_REVIEW
        return True

    def _conclude(self, x: Array) -> None:
        """The objective may waver under momentum, so the last iterate stands."""

    @property
    def _rounding(self) -> float:
        relative = 1e-6 if self._run.x.itemsize == 4 else 1e-12
        return relative * (abs(self.kept.sound_objective) + self._run.workers.shared.scale**2)
