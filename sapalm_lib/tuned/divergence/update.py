"""The multiplicative update of one vector: x <- x pull / push (Lee and Seung, 2001).

It is a gradient step with 1 / L_j = x_j / push_j, which keeps x nonnegative, and never raises
the loss. The losses have no other Lipschitz constant.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.tuned.divergence.terms import Cells, TermBuffers, loss_of_vector, take_sums
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import clear
from sapalm_lib.utils.jit import inlined_reduction, kernel, reduction, subroutine

# Shares of the loss's mass, for each component.
_LIFT = 0.03  # to which an entry may jump from zero
_NEGLIGIBLE = 1e-16  # below which it is zero
_TINY, _HUGE = 1e-200, 1e100

BATCH = 16  # vectors
_RATIO, _PUSH, _EACH, _LOWER = range(4)  # the arrays in TermBuffers.steps
_VIOLATION, _DESCENT = _EACH, _LOWER  # which take the places of those

_SETTLED = 1e-9  # the violation over the mass, at which a vector alone is solved
_MOST_UPDATES = 2000


class BoxedPenalty(NamedTuple):
    """lam x + (mu / 2) x^2 on lower <= x <= upper, in the units of the pull and the push."""

    lam: float
    mu: float
    lower: float
    upper: float
    rank: int  # the entries beyond it only fill up a SIMD vector, and stay zero


class Pace(NamedTuple):
    """How far an update goes."""

    momentum: float  # the share of its last relative change by which an entry first moves on
    exponent: float  # of pull / push
    overshoot: float  # the share of that change by which it then goes further


@subroutine
def nesterov(age: float) -> float:
    """Nesterov's momentum, after so many updates."""
    return max(age - 1, 0) / (age + 2)


@subroutine
def update_vectors(
    cells: Cells,
    start: int,
    stop: int,
    vectors: Array,
    trends: Array,
    penalty: BoxedPenalty,
    pace: Pace,
    own: TermBuffers,
    pull: int,
) -> tuple[float, float, float]:
    """Update vectors[:stop - start], which have the cells from start on.

    Returns the violation, about how far the objective fell, and the mass x @ pull. trends has
    each entry's last change, over the larger of its values before and after.
    """
    violation = descent = mass = 0.0
    for first in range(start, stop, BATCH):
        # A vector is too short a loop for SIMD, so a batch of them goes entry by entry.
        rows = slice(first - start, min(first + BATCH, stop) - start)
        x, trend = vectors[rows].reshape(-1), trends[rows].reshape(-1)
        _move_on(own.points.reshape(-1), x, trend, pace.momentum)
        for row in range(rows.stop - rows.start):
            take_sums(cells, first + row, own, row, pull)
            mass += _note_mass(cells, first + row, penalty, own, row)
        _set_ratios(penalty, pace, own, len(x))
        _multiply(x, trend, penalty.upper, own)
        for row in range(rows.stop - rows.start):
            own_violation, own_descent = _measures(own, row)
            violation += own_violation
            descent += max(own_descent, 0.5 * own_violation)
    return violation, descent, mass


@inlined_reduction
def _note_mass(cells: Cells, i: int, penalty: BoxedPenalty, own: TermBuffers, row: int) -> float:
    """Give each entry of a vector its share of the mass, and its lower bound. Returns the mass."""
    mass = 0.0
    for k in range(penalty.rank):
        mass += np.float64(own.points[row, k]) * own.pulls[row, k]
    if mass == 0:  # every prediction is zero, so typical cells stand in
        mass = cells.unit * (cells.positive.indptr[i + 1] - cells.positive.indptr[i])
    # Beyond beta = 2 the pull vanishes with the predictions, and says nothing of a jump's size.
    each = mass / penalty.rank if cells.beta < 2 else 0.0
    for k in range(own.points.shape[1]):
        own.steps[_EACH, row, k] = each
        own.steps[_LOWER, row, k] = penalty.lower if k < penalty.rank else 0.0
    return mass


@inlined_reduction
def _move_on(point: Array, x: Array, trend: Array, momentum: float) -> None:
    """Extrapolate in proportion, which keeps an entry positive."""
    for k in range(len(x)):
        onwards = momentum * min(trend[k], 0.5)
        point[k] = x[k] * (1 + min(onwards, 0.0)) / (1 - max(onwards, 0.0))


@reduction
def _set_ratios(penalty: BoxedPenalty, pace: Pace, own: TermBuffers, count: int) -> None:
    """What so many entries are multiplied by, and their push with its penalty."""
    point, pulls, pushes = own.points.reshape(-1), own.pulls.reshape(-1), own.pushes.reshape(-1)
    ratios, penalized = own.steps[_RATIO].reshape(-1), own.steps[_PUSH].reshape(-1)
    for k in range(count):
        penalized[k] = max(pushes[k] + penalty.lam, _TINY)
    for k in range(count if penalty.mu else 0):  # the new x solves x (push + mu x) = point pull
        push, weighted = penalized[k], np.float64(point[k]) * pulls[k]
        penalized[k] = 0.5 * (push + math.sqrt(push * push + 4 * penalty.mu * weighted))
    for k in range(count):
        ratio = min(pulls[k] / penalized[k], _HUGE)
        ratios[k] = ratio * (1 + pace.overshoot * (min(ratio, 2.0) - 1))
    for k in range(count if pace.exponent != 1 else 0):
        ratios[k] **= pace.exponent


@reduction
def _multiply(x: Array, trend: Array, upper: float, own: TermBuffers) -> None:
    """Write the new x, and note the violations, and the descents by the slope at the point."""
    point, pulls, steps = own.points.reshape(-1), own.pulls.reshape(-1), own.steps.reshape(4, -1)
    ratios, pushes, shares, lowers = steps[_RATIO], steps[_PUSH], steps[_EACH], steps[_LOWER]
    for k in range(len(x)):
        old, start, ratio, push = np.float64(x[k]), np.float64(point[k]), ratios[k], pushes[k]
        each = shares[k]
        # A product alone could never leave zero, so an entry that should grow may also jump.
        lift = min(_LIFT * each * max(ratio - 1, 0.0) / max(pulls[k] * ratio, _TINY), _HUGE)
        new = start * ratio
        is_negligible = (ratio <= 1) & (new * push < _NEGLIGIBLE * each)
        new = min(max(0.0 if is_negligible else max(new, lift), lowers[k]), upper)
        steps[_VIOLATION, k] = push * (new - start) ** 2 / max(new, start, _TINY)
        steps[_DESCENT, k] = min(pulls[k] - push, push) * (new - old)
        trend[k] = (new - old) / max(new, old, _TINY)
        x[k] = new


@inlined_reduction
def _measures(own: TermBuffers, row: int) -> tuple[float, float]:
    violation = descent = 0.0
    for k in range(own.steps.shape[2]):
        violation += own.steps[_VIOLATION, row, k]
        descent += own.steps[_DESCENT, row, k]
    return violation, descent


@kernel
def solve_vectors(
    cells: Cells,
    vectors: Array,
    start: int,
    stop: int,
    penalty: BoxedPenalty,
    exponent: float,
    trend: Array,
    own: TermBuffers,
    pull: int,
) -> None:
    """Update each of these vectors until it has settled, with the other factor held."""
    for i in range(start, stop):
        before = math.inf
        age = 0
        x = vectors[i : i + 1]
        clear(trend, trend.shape[1])
        for _ in range(_MOST_UPDATES):
            pace = Pace(nesterov(age + 1), exponent, 0.0)
            violation, _, mass = update_vectors(cells, i, i + 1, x, trend, penalty, pace, own, pull)
            if not violation > _SETTLED * mass:
                break
            age = 0 if violation > 2 * before else age + 1  # the momentum has carried it too far
            before = violation if age == 0 else min(before, violation)


@kernel
def loss_of_vectors(cells: Cells, vectors: Array, start: int, stop: int, own: TermBuffers) -> float:
    """Of these vectors' cells, over unit^beta."""
    total = 0.0
    for i in range(start, stop):
        total += loss_of_vector(cells, i, vectors[i], own)
    return total
