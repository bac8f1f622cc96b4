"""A fit in float64 whose early epochs make their products in float32."""

import math
from typing import Any

from sapalm_lib.solver.driver import Pause, Run
from sapalm_lib.solver.workers import Stop
from sapalm_lib.tuned.factors import overshoot
from sapalm_lib.tuned.factors.overshoot import ROUNDED_UNTIL

_MARGIN = 1e-5  # of the norm: a hundred times the root of the violation that rounding would cause


class Rounding(Pause):
    """It lasts until the steps are short enough to feel it, or the fit is about to converge."""

    saved_as = "rounding"

    def __init__(self, run: Run, squares: float) -> None:
        """squares is the sum of those of the cells that are rounded."""
        self._run = run
        self._hook_state = run.workers.shared.hook_state
        self._has_signalled = False
        overshoot.install(run.workers.shared)
        self._hook_state[ROUNDED_UNTIL] = _MARGIN * math.sqrt(squares)

    def take(self) -> None:
        """The first signal rests on a guess of the objective. A later one may well be right."""
        run = self._run
        if run.stop is Stop.SIGNAL:
            if self._has_signalled and not self.lets_converge():
                run.stop = Stop.NONE  # which saves a look at the objective
            self._has_signalled = True

    def lets_converge(self) -> bool:
        if self._run.stop is not Stop.SIGNAL or not self._hook_state[ROUNDED_UNTIL]:
            return True
        self._hook_state[ROUNDED_UNTIL] = 0
        return False

    def state(self) -> dict[str, Any]:
        return {"until": self._hook_state[ROUNDED_UNTIL].item(), "signalled": self._has_signalled}

    def resume(self, state: dict[str, Any]) -> None:
        self._hook_state[ROUNDED_UNTIL] = state["until"]
        self._has_signalled = state["signalled"]
