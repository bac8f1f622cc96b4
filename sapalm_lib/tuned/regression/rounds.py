"""An accelerated regression goes in rounds: a few epochs on a working set and a quadratic model.

Between two rounds the predictions are made afresh, so every decision rests on exact values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sapalm_lib.solver.driver import Run
from sapalm_lib.solver.hooks.control import Control, ControlState
from sapalm_lib.solver.state import SIZE, VIOLATION
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.regression import anderson, newton
from sapalm_lib.tuned.regression.points import Fitted, Objective
from sapalm_lib.tuned.regression.quadratic import NewtonModel
from sapalm_lib.tuned.regression.tile_loop import RoundWorker
from sapalm_lib.tuned.regression.working_set import WorkingSet, first_working_set
from sapalm_lib.utils.arrays import Array

_EPOCHS = 4  # of a round
_MOST_UNSURVEYED = 16  # passes over A that the rounds may cost between two looks at every block
_SLOW = 0.02  # a round's descent over the one before, from which extrapolation pays
_CRAWLING = 0.3  # the same ratio, from which a direct solve does
_FIRST_DIRECT = 3 * _EPOCHS
_SLIGHT_WORK = 3e7  # multiply-adds
_TRIES = 8  # direct solves at a doubtful stop, since one may only show which variables are free
_FIRST_SHUFFLE = 6 * _EPOCHS
_SHARES = 0.5, 0.2  # of a move that has gone too far, which are tried in turn
_LEAST_FLOOR = 1e-5
_MOST_DAMPING = 1e12


@dataclass
class RoundState(ControlState):
    """The sound iterate is where the round began."""

    floor: float = 1.0  # of the model's weights, as a share of the loss's safe curvature
    goal: float = math.inf  # the violation at which the working set is chosen again
    unsurveyed: float = 0.0  # passes over A since it last was
    descent: float = math.inf  # of the last round
    shuffled_at: int = 0  # the epoch that seeds the order of the blocks; 0 for their own
    shuffle_due: int = _FIRST_SHUFFLE


class Rounds(Control):
    """point_at gives the problem's exact values at an x."""

    saved_as = "rounds"
    kept: RoundState

    def __init__(self, run: Run, objective: Objective, point_at: Callable[[Array], Fitted]) -> None:
        super().__init__(run, lambda x: self._repaired(x).objective, RoundState(run.x.copy()))
        self._of = objective
        self._point_at = point_at
        self._worker = cast(RoundWorker, run.workers)
        self._chosen = first_working_set(objective)
        self._steps: Array  # for the extrapolation
        self._forget_steps()

    def _review(self, x: Array, epoch: int, signalled: bool) -> None:
        if epoch < self.due and not signalled:
            return
        point = self._repaired(x)
        if self.is_active:
            better = self._judged(point)
            if better is None:
                self._start_again(epoch)
                return
            point = better if signalled else self._hastened(better, epoch)
            x[:] = point.x
        if self._chosen.has_choice and (signalled or self._is_survey_due()):
            self._choose_again(point)
        self._begin_round(point, epoch)

    def descend(self, least: float) -> bool:
        """By a direct solve, if that adds little to the fit or the fit looks ill-conditioned."""
        run = self._run
        point = self._point_at(run.x)
        blocks = newton.blocks_in_play(self._of, self._chosen, point.x)
        spent = run.epoch * self._chosen.work.sum() + 4 * self._of.design.work
        has_cancelled = point.survey(StepRule()).measures[SIZE].sum() > 200 * point.objective
        is_doubtful = has_cancelled or run.epoch > 8 * _EPOCHS
        allowance = _SLIGHT_WORK + (100 if is_doubtful else 0.1) * spent
        if newton.work_of(self._of, blocks) > allowance:
            return False
        better = point
        for _ in range(_TRIES):
            before = better
            better = newton.improved(self._of, before, self._chosen, blocks)
            has_gone_far = abs(better.x - point.x).max() > 0.01 * abs(point.x).max()
            may_go_further = better is not before and (is_doubtful or has_gone_far)
            if better.objective < point.objective - least or not may_go_further:
                break
        if not better.objective < point.objective - least:
            return False
        run.x[:] = better.x
        self._forget_steps()
        if self._chosen.has_choice:
            self._choose_again(better)
        self._begin_round(better, run.epoch)
        return True

    def _begin_round(self, point: Fitted, epoch: int) -> None:
        self._set_out(point, point)
        self.kept.keep(point.x, epoch, point.objective)
        self.kept.due = epoch + _EPOCHS

    def _retreat(self, epoch: int) -> bool:
        self._trust_less()
        if self.kept.damping > _MOST_DAMPING:
            return False
        self._start_again(epoch)
        return True

    def state(self) -> dict[str, Any]:
        return super().state() | {"is_member": self._chosen.is_member, "steps": self._steps}

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        if self.is_active:
            self._chosen = WorkingSet(self._of, np.flatnonzero(state["is_member"]))
            self._forget_steps()
            if state["steps"].shape[1:] == self._steps.shape[1:]:  # unless Ctrl-C came in between
                self._steps = state["steps"]
            self._set_out(self._point_at(self.kept.sound), self._point_at(self._run.x))

    def _repaired(self, x: Array) -> Fitted:
        if np.isfinite(x).all():
            self._of.regs.project(x)
            if self.is_active:
                self._model.set_intercepts(x)
        return self._point_at(x)

    def _judged(self, point: Fitted) -> Fitted | None:
        """Learn from a round's outcome. Returns a point that is no worse than its start, if any."""
        descent = self.kept.sound_objective - point.objective
        modelled = self._model.descent_to(point)
        if self._has_risen(point.objective) or descent < 0.25 * modelled - self._rounding:
            self._trust_less()
        elif descent > 0.75 * modelled + self._rounding:
            self._trust_more()
        if self._has_risen(point.objective):
            return self._part_way(self._model.start, point)
        return point

    def _trust_less(self) -> None:
        if self.kept.floor < 1:
            self.kept.floor = min(8 * self.kept.floor, 1.0)
        else:
            self.kept.damping *= 4

    def _trust_more(self) -> None:
        if self.kept.damping > 1:
            self.kept.damping /= 2
        elif not self._of.is_squared:
            self.kept.floor = max(self.kept.floor / 4, _LEAST_FLOOR)

    def _part_way(self, start: Fitted, end: Fitted) -> Fitted | None:
        """A point between the two that is better than start."""
        if not np.isfinite(end.predictions).all():
            return None
        trials = (start.towards(end, share) for share in _SHARES)
        return next((trial for trial in trials if trial.objective < start.objective), None)

    def _hastened(self, point: Fitted, epoch: int) -> Fitted:
        """Where the rounds gain little on one another, extrapolate, and try another order."""
        variables = self._chosen.variables
        self._steps = anderson.remembered(
            self._steps, self.kept.sound[variables], point.x[variables]
        )
        before = self.kept.descent
        self.kept.descent = self.kept.sound_objective - point.objective
        if not self.kept.descent > _SLOW * before:
            return point
        point = self._extrapolated(point)
        if epoch >= _FIRST_DIRECT and self.kept.descent > _CRAWLING * before:
            point = self._solved_directly(point, epoch)
        if self.kept.shuffled_at == self.kept.sound_epoch > 0 and self.kept.descent < 2 * before:
            self._shuffle(0, due=epoch + max(_FIRST_SHUFFLE, epoch // 2))
        elif epoch >= self.kept.shuffle_due:
            self._shuffle(epoch, due=epoch + 3 * _EPOCHS)
        return point

    def _solved_directly(self, point: Fitted, epoch: int) -> Fitted:
        """At most so often that it takes as long as the rounds between."""
        blocks = newton.blocks_in_play(self._of, self._chosen, point.x)
        round_work = 2 * _EPOCHS * self._chosen.work.sum() + 0.2 * _SLIGHT_WORK
        period = newton.work_of(self._of, blocks) / round_work
        if period == math.inf or epoch // _EPOCHS % math.ceil(period):
            return point
        better = newton.improved(self._of, point, self._chosen, blocks)
        if point.objective - better.objective > self.kept.descent:
            self._forget_steps()
        return better

    def _shuffle(self, seed: int, due: int) -> None:
        """Columns with a common factor crawl in any fixed order. Others are best in their own."""
        self.kept.shuffled_at = seed
        self.kept.shuffle_due = due
        self._forget_steps()

    def _extrapolated(self, point: Fitted) -> Fitted:
        variables = self._chosen.variables
        values = point.x[variables]
        guess = anderson.guess(self._steps, self._model.constants.repeat(self._chosen.sizes))
        if guess is None:
            return point
        x = point.x.copy()
        x[variables] = np.where(values, guess, 0)  # what has reached zero stays there
        further = self._repaired(x)
        if further.objective < point.objective:
            return further
        return self._part_way(point, further) or point

    def _is_survey_due(self) -> bool:
        design = self._of.design
        self.kept.unsurveyed += _EPOCHS * len(self._chosen.variables) / len(design.variables)
        violation = self._worker.shared.measures[VIOLATION].sum()
        return bool(violation <= self.kept.goal or self.kept.unsurveyed > _MOST_UNSURVEYED)

    def _choose_again(self, point: Fitted) -> None:
        before = self._chosen
        self._chosen, self.kept.goal = before.chosen_again(point.survey(StepRule()))
        self.kept.unsurveyed = 0.0
        if self._chosen is not before:
            self._forget_steps()

    def _forget_steps(self) -> None:
        self._steps = np.empty((0, 2, len(self._chosen.variables)))

    def _start_again(self, epoch: int) -> None:
        self._run.go_back(self.kept)
        self._forget_steps()
        self._set_out(self._model.start, self._model.start)
        self.kept.due = epoch + _EPOCHS

    def _set_out(self, start: Fitted, now: Fitted) -> None:
        """Give the worker the model about start, for a round that has come as far as now."""
        self._model = NewtonModel(self._of, start, self._chosen, self.kept.floor)
        order = np.arange(len(self._chosen.blocks))
        if self.kept.shuffled_at:
            np.random.default_rng(self.kept.shuffled_at).shuffle(order)
        self._worker.set_model(self._model, order, now)
