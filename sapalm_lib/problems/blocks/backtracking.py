"""L_j by trial: a constant under which the descent lemma holds for the step that it gives."""

import math
from collections.abc import Callable

import numpy as np

from sapalm_lib.problems.blocks.smooth import Point
from sapalm_lib.problems.gradient_check import slope_error
from sapalm_lib.solver.faults import not_finite
from sapalm_lib.utils.arrays import Array

_MARGIN = 1.2  # over the curvature that a failed trial has shown
_MOST_GROWTH = 10.0  # after one, since f may be far steeper out there than nearby
_MOST_TRIALS = 200
_LEAST_KEPT = 0.1  # of L_j, for the first trial of the next visit

Prox = Callable[[Array, float], Array]


def backtrack(
    point: Point, j: int, prox: Prox, guess: float, first_value: float
) -> tuple[float, float, Point]:
    """Returns L_j, the guess for the next visit, and where the step leads.

    Without a guess, the first trial is about as long as the block. So L_j is then found from below,
    and a step cannot be short for want of trying a longer one.
    """
    place = point.smooth.places[j]
    x_j, g = point.x[place], point.gradient(j)
    for role, answer in ("gradient", g), ("value", point.value(j)):
        if not np.isfinite(answer).all():
            raise point.not_finite(role, j)
    # A change in f that is smaller than this could be lost in its rounding, in float32 too.
    resolution = 1e-6 * abs(point.value(j)) + 1e-13 * abs(first_value)
    lipschitz = guess or float(np.linalg.norm(g) / (np.linalg.norm(x_j) or 1)) or 1.0
    has_risen = False
    for _ in range(_MOST_TRIALS):
        x = point.x.copy()
        x[place] = prox(x_j - (1 / lipschitz) * g, 1 / lipschitz)
        move = x[place] - x_j
        distance = float(move @ move)
        if distance == 0:
            return lipschitz, guess, point
        trial = Point(point.smooth, x)
        by_values = 0.5 * lipschitz * distance > resolution
        if by_values:
            rise = trial.value(j) - point.value(j) - float(g @ move)
            curvature = 2 * rise / distance
        else:
            curvature = float((trial.gradient(j) - g) @ move) / distance
        if -math.inf < curvature <= lipschitz:
            if has_risen and not by_values and curvature < 0.1 * lipschitz:
                _check_slope(point, trial, j, float(g @ move))
            kept = max((max(curvature, 0) / lipschitz) ** 0.25, _LEAST_KEPT)
            return lipschitz, max(kept * lipschitz, 1e-100), trial
        has_risen |= by_values and math.isfinite(curvature)
        wanted = _MARGIN * curvature if math.isfinite(curvature) else math.inf
        lipschitz = min(wanted, _MOST_GROWTH * lipschitz)
    what = f"value was NaN or inf after every step of block {point.smooth.names[j]!r}"
    raise not_finite(what, point.x, point.smooth.start)


def _check_slope(point: Point, trial: Point, j: int, slope: float) -> None:
    """Longer steps raised f, and yet the gradient shows no curvature. It may be wrong."""

    def value(x: Array) -> float:
        return Point(point.smooth, x).value(j)

    if 0.5 < slope_error(value, point.x, 100 * (trial.x - point.x), 100 * slope) < math.inf:
        raise ValueError(
            f"Backtracking finds that value does not fall as gradient says, in block "
            f"{point.smooth.names[j]!r}. Correct one of the two, with problem.check_gradient()."
        )
