"""A table of numbers under any losses, as a weighted least squares problem in standard units."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sapalm_lib.losses.base import CURVATURE, DERIVATIVES, SLOPE, VALUE, VALUES, Loss
from sapalm_lib.losses.for_numbers import Squared
from sapalm_lib.utils.arrays import Array

_FARTHEST_TARGET = 3.0  # from its prediction, in standard units, so that no step overshoots far


class Parabolas(NamedTuple):
    """The loss of each cell, as weight (v - target)^2 / 2 of its prediction v."""

    weights: Array  # 0 in a hole
    weighted_targets: Array


class WorkingTable:
    """The prediction v stands for centre + unit v, and the loss is divided by a dispersion.

    These are chosen so that, in every column, v = 0 is the best constant, where the mean
    curvature and the mean squared slope are 1. Under the squared loss that is standardizing.
    """

    def __init__(self, values: Array, losses: Sequence[Loss], owners: Array) -> None:
        self.values = values  # NaN in a hole
        self.losses = losses
        self.owners = owners  # the user's column from which each of these comes
        self.observed = ~np.isnan(values)
        scales = [_scales(loss, cells) for loss, cells in zip(losses, values.T, strict=True)]
        self.centres, self.units, self.dispersions = np.array(scales).T
        self.reweighted = [j for j, loss in enumerate(losses) if not isinstance(loss, Squared)]

    def without(self, hidden: Array) -> "WorkingTable":
        """In the same units, with these cells as holes."""
        table = copy.copy(self)
        table.observed = self.observed & ~hidden
        return table

    def parabolas(self) -> Parabolas:
        """At v = 0. Under the squared loss they hold everywhere."""
        standardized = np.where(self.observed, (self.values - self.centres) / self.units, 0.0)
        parabolas = Parabolas(self.observed.astype(float), standardized)
        self.reweight(parabolas, np.zeros((len(self.values), len(self.reweighted))))
        return parabolas

    def reweight(self, parabolas: Parabolas, predictions: Array) -> None:
        """Move the parabolas of the reweighted columns to touch their losses at these points."""
        for j, column in zip(self.reweighted, predictions.T, strict=True):
            rows = self.observed[:, j]
            v = column[rows]
            table = self._evaluate(DERIVATIVES, j, rows, v)
            slopes = table[SLOPE] * self.units[j]
            curvatures = table[CURVATURE] * self.units[j] ** 2
            weights = np.maximum(curvatures, abs(slopes) / _FARTHEST_TARGET)
            parabolas.weights[rows, j] = weights
            parabolas.weighted_targets[rows, j] = weights * v - slopes

    def total_loss(self, cells: Array, predictions: Array) -> float:
        """Of the cells in this mask."""
        residuals = predictions - (self.values - self.centres) / self.units
        totals = 0.5 * np.square(residuals).sum(axis=0, where=cells)
        for j in self.reweighted:
            rows = cells[:, j]
            totals[j] = self._evaluate(VALUES, j, rows, predictions[rows, j])[VALUE].sum()
        return float(totals.sum())

    def _evaluate(self, task: int, j: int, rows: Array, v: Array) -> Array:
        u = self.centres[j] + self.units[j] * v
        table = self.losses[j].evaluate(task, u, self.values[rows, j])
        outputs = [VALUE] if task == VALUES else [SLOPE, CURVATURE]
        table[outputs] /= self.dispersions[j]
        return table


def _scales(loss: Loss, cells: Array) -> tuple[float, float, float]:
    """A column's centre, unit and dispersion."""
    seen = cells[~np.isnan(cells)]
    if not len(seen):
        return 0.0, 1.0, 1.0
    if isinstance(loss, Squared):
        centre = float(seen.mean())
        spread = float(seen.std())
        curvature = 1.0
    else:
        loss.verify(seen[:: len(seen) // 200 + 1])
        centre = loss.best_constant(seen, np.ones(len(seen)))
        table = loss.evaluate(DERIVATIVES, centre, seen)
        spread = math.sqrt(np.square(table[SLOPE]).mean())
        curvature = float(table[CURVATURE].mean()) or 1.0
    unit = spread / curvature if np.ptp(seen) and spread else 1.0
    return centre, unit, curvature * unit**2
