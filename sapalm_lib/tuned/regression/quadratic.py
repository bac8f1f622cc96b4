"""Newton's model of a regression about one point, in the variables of a working set."""

import math

import numpy as np

from sapalm_lib.tuned.regression.design import UNIT_WEIGHTS
from sapalm_lib.tuned.regression.points import Fitted, Objective
from sapalm_lib.tuned.regression.working_set import WorkingSet
from sapalm_lib.utils.arrays import Array


class NewtonModel:
    """A weighted least squares problem. For the squared loss it is the problem itself.

    No weight is below floor times the curvature of the loss's own parabola, which is safe but
    often far too large.
    """

    def __init__(self, of: Objective, start: Fitted, chosen: WorkingSet, floor: float) -> None:
        self._of = of
        self.start = start
        self.chosen = chosen
        design = of.design
        variables = chosen.variables
        if of.is_squared:
            self.weights = UNIT_WEIGHTS
            squares = design.squares[variables]
        else:
            self.weights = self._second_derivatives(floor)
            squares = design.mean_squares(variables, self.weights, start.threads)
        if design.intercepts:
            squares = self._centred(squares)
        self.constants = of.by_block(squares, chosen.sizes, of.shares[chosen.blocks])

    def slopes_at(self, point: Fitted) -> Array:
        """Of the model, for each prediction."""
        if point is self.start or self._of.is_squared:
            return point.slopes
        change = point.predictions - self.start.predictions
        return np.asarray(self.start.slopes + self.weights * change)

    def descent_to(self, point: Fitted) -> float:
        """Of the model plus the penalties."""
        start = self.start
        if self._of.is_squared:
            return start.objective - point.objective
        with np.errstate(over="ignore", invalid="ignore"):
            mean_slopes = 0.5 * (start.slopes + self.slopes_at(point))
            rise = mean_slopes @ (point.predictions - start.predictions)
        return float(start.penalty - point.penalty - rise / self._of.design.samples)

    def set_intercepts(self, x: Array) -> None:
        """To the model's best for the other variables."""
        design = self._of.design
        if not design.intercepts:
            return
        variables = self.chosen.variables
        moves = self.centres * (x[variables] - self.start.x[variables])
        shifts = np.bincount(design.levels[variables], moves, design.intercepts)
        at_start = design.level_means(self.start.slopes) / self.mean_weights
        x[-design.intercepts :] = self.start.x[-design.intercepts :] - at_start - shifts

    def _second_derivatives(self, floor: float) -> Array:
        """By differences, which serve any loss."""
        start = self.start
        safe = start.curvatures
        with np.errstate(all="ignore"):
            spacing = 1e-4 * np.abs(start.slopes).sum() / safe.sum()  # beside a typical step
            if floor == 1 or not 0 < spacing < math.inf:
                return safe
            beyond, _ = self._of.derivatives(start.predictions + spacing, start.threads)
            return np.asarray(
                np.fmin(np.fmax((beyond - start.slopes) / spacing, floor * safe), safe)
            )

    def _centred(self, squares: Array) -> Array:
        """Find the columns' weighted means, and take them out of the squares of single entries."""
        design = self._of.design
        variables = self.chosen.variables
        if self._of.is_squared:
            self.mean_weights = np.ones(design.intercepts)
            products = design.stored_means[variables]
        else:
            self.mean_weights = np.maximum(design.level_means(self.weights), 1e-300)
            products = design.mean_products(variables, self.weights, self.start.threads)
        self.centres = products / self.mean_weights[design.levels[variables]]
        is_single = (self.chosen.sizes == 1).repeat(self.chosen.sizes)
        return np.asarray(np.maximum(squares - is_single * self.centres * products, 1e-9 * squares))
