"""The pauses of an accelerated factorization, ever further apart, which refine its iterate."""

import contextlib
import math
from typing import Any

import numpy as np

from sapalm_lib.prox.base import VERTEX
from sapalm_lib.solver.driver import NEVER, Fallback, Pause, Run
from sapalm_lib.solver.workers import Mode, Plan, Stop
from sapalm_lib.steps import ADAPTIVE
from sapalm_lib.tuned.factors import overshoot
from sapalm_lib.tuned.factors.layout import Layout
from sapalm_lib.tuned.factors.overshoot import MOST_OVERSHOOT, OVERSHOOT, ROUNDED_UNTIL
from sapalm_lib.tuned.factors.refinement import ComponentMoves

_CHECK_FROM = 27  # the epoch from which a look at the objective costs little beside the work


def overshoots(layout: Layout, plan: Plan) -> bool:
    """That pays only if the factors take turns, and is not what a stated step asks for."""
    is_usual = plan.schedule in ("sweep", "synchronous") and plan.step in (1, ADAPTIVE)
    # Without it, k-means is Lloyd's algorithm and ends exactly.
    is_kmeans = any(reg.scope == VERTEX for reg in layout.model.regs)
    is_accelerated = plan.mode is Mode.ACCELERATED and not layout.is_multiplicative
    return is_accelerated and is_usual and not is_kmeans


class Acceleration(Pause):
    """It also allows overshoot, and ends it if the workers' races make it harmful."""

    saved_as = "refinement"

    def __init__(self, run: Run, layout: Layout, plan: Plan, rng: np.random.Generator) -> None:
        self.due = 0
        self._run = run
        self._layout = layout
        self._threads = plan.threads_for(layout.work)
        self._moves = ComponentMoves(layout, rng, self._threads)
        self._overshoot = run.workers.shared.hook_state[:ROUNDED_UNTIL]
        self._workers_race = plan.threads > 1 and plan.schedule == "sweep"
        self._fallback = Fallback(run.x.copy() if self._workers_race else run.x[:0])
        if overshoots(layout, plan):
            rounding = 20 * float(np.finfo(layout.dtype).eps) * layout.norm
            overshoot.allow(run.workers.shared, rounding)

    def take(self) -> None:
        """Refine the iterate, if that is due or the fit may be about to end."""
        run = self._run
        if run.stop.ends_fit or (run.stop is Stop.NONE and run.epoch < self.due):
            return
        if not np.isfinite(run.x).all():
            self.due = NEVER
            return
        # The first pause belongs to the start, and may compile.
        with run.workers.clock.running() if run.epoch else contextlib.nullcontext():
            self._layout.repair(run.x)
            run.descent += self._undo_any_rise() + self._moves.refine(run.x, run.epoch)
        self.due = max(3 * run.epoch, 3)

    def state(self) -> dict[str, Any]:
        moves = self._moves.state()
        return {"due": self.due, "overshoot": self._overshoot.tolist(), "moves": moves}

    def resume(self, state: dict[str, Any]) -> None:
        self.due = state["due"]
        self._overshoot[:] = state["overshoot"]
        self._moves.resume(state["moves"])

    def _undo_any_rise(self) -> float:
        """A worker checks its overshoot only against what it read. So check them together.

        If the objective has risen, go back, and go on without overshoot. Returns the descent.
        """
        run, fallback = self._run, self._fallback
        is_due = run.epoch >= _CHECK_FROM or run.stop is Stop.SUSPICIOUS
        if not (is_due and self._workers_race and self._overshoot[MOST_OVERSHOOT]):
            return 0.0
        if not (any(run.workers.delays()) or run.stop is Stop.SUSPICIOUS):  # no read was stale
            return 0.0
        if math.isnan(fallback.sound_objective):
            fallback.sound_objective = self._layout.value(fallback.sound, self._threads)
        objective = self._layout.value(run.x, self._threads)
        rounding = 1e-6 * max(abs(fallback.sound_objective), self._layout.scale**2)
        if not fallback.is_exceeded(objective, rounding):
            fallback.keep(run.x, run.epoch, objective)
            return 0.0
        run.go_back(fallback)
        self._overshoot[[OVERSHOOT, MOST_OVERSHOOT]] = 0.0
        return objective - fallback.sound_objective
