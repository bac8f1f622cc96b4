"""When a fit has converged. Workers stop on their running estimates, and a rule confirms it."""

import math
from abc import ABC, abstractmethod

import numpy as np

from sapalm_lib.kernels.scheduling.epochs import has_stalled
from sapalm_lib.kernels.scheduling.state import LEAST_DESCENT, THRESHOLD, SharedState
from sapalm_lib.solver.evaluation import Point
from sapalm_lib.utils.arrays import Array

_MOST_DOMINANCE = 10.0


class StoppingRule(ABC):
    """It serves one fit."""

    @abstractmethod
    def arm(self, shared: SharedState) -> None:
        """Tell the workers when to signal."""

    @abstractmethod
    def is_met(self, point: Point) -> bool:
        """Whether the fit ends here."""

    @abstractmethod
    def tighten(self, point: Point) -> None:
        """The workers signalled too soon, at this point. Ask them for more."""

    def note_descent(self, epoch: int, descent: float) -> None:
        """Hear how far an epoch, or the pause after it, lowered the objective."""
        return None


class StationarityRule(StoppingRule):
    """The rule of ``solve``: stop once stationarity is at most tol. A tol of 0 never does."""

    def __init__(self, tol: float) -> None:
        self._tol = tol

    def arm(self, shared: SharedState) -> None:
        self._stopping = shared.stopping
        self._stopping[THRESHOLD] = self._tol

    def is_met(self, point: Point) -> bool:
        if not (self._tol > 0 and point.stationarity <= self._tol):
            return False
        return point.stationarity <= self._goal(point)

    def tighten(self, point: Point) -> None:
        if self._tol > 0:  # a check costs an epoch, so it must not come too soon again
            goal = self._goal(point)
            if self._stopping[THRESHOLD] > 2 * goal:
                self._stopping[THRESHOLD] = goal
            else:
                self._stopping[THRESHOLD] *= max(0.9 * goal / point.stationarity, 0.5)

    def _goal(self, point: Point) -> float:
        """tol, or less where a few large parts of x would hide the progress of all the others.

        A step is then measured against what is left to explain, or against a typical part.
        """
        unit, typical, rounding = point.evaluator.problem.sizes(
            point.record.x, point.evaluator.threads
        )
        left = math.sqrt(2 * max(point.objective, 0))
        step = max(self._tol * _MOST_DOMINANCE * max(left, typical), rounding)
        return min(self._tol, step / unit) if unit else self._tol


class StallRule(StoppingRule):
    """The estimators' rule: stop once an epoch lowers the objective by less than this share."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._descents: dict[int, float] = {}

    def arm(self, shared: SharedState) -> None:
        self._shared = shared
        shared.stopping[LEAST_DESCENT] = self._share * 0.5 * shared.scale**2

    def is_met(self, point: Point) -> bool:
        descent = self._descents.get(int(point.epoch), math.inf)
        return has_stalled(descent, self._least_descent(point), point.epoch)

    def tighten(self, point: Point) -> None:
        self._shared.stopping[LEAST_DESCENT] = 0.9 * self._least_descent(point)

    def note_descent(self, epoch: int, descent: float) -> None:
        self._descents[epoch] = self._descents.get(epoch, 0.0) + descent

    def objectives(self, epochs: int, last: float) -> Array:
        """The objective after each epoch, tracked back from the last."""
        later = [self._descents.get(epoch, 0.0) for epoch in range(epochs, 1, -1)]
        return np.asarray(last + np.cumsum([0, *later])[::-1][:epochs])

    def _least_descent(self, point: Point) -> float:
        # Near an exact fit the objective keeps falling by a fixed share, so it has a floor.
        return self._share * max(point.objective, 1e-6 * self._shared.scale**2)
