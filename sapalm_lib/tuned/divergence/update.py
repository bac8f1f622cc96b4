"""The multiplicative update of one vector: x <- x pull / push (Lee and Seung, 2001).

It is a gradient step with 1 / L_j = x_j / push_j, which keeps x nonnegative, and never raises
the loss. The losses have no other Lipschitz constant.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.tuned.divergence.terms import (
    PULL,
    PUSH,
    Cells,
    TermBuffers,
    loss_of_vector,
    take_sums,
)
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import clear, copy
from sapalm_lib.utils.jit import inlined_reduction, kernel, subroutine

# Shares of the loss's mass, for each component.
_LIFT = 0.03  # to which an entry may jump from zero
_NEGLIGIBLE = 1e-16  # below which it is zero
_TINY, _HUGE = 1e-200, 1e100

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
) -> tuple[float, float, float]:
    """Update vectors[:stop - start], which have the cells from start on.

    Returns the violation, about how far the objective fell, and the mass x @ pull. trends has
    each entry's last change, over the larger of its values before and after.
    """
    violation = descent = mass = 0.0
    for i in range(start, stop):
        x, trend = vectors[i - start], trends[i - start]
        _move_on(own.point, x, trend, pace.momentum)
        take_sums(cells, i, own)
        own_mass = _set_ratios(penalty, pace.exponent, own)
        if own_mass == 0:  # every prediction is zero, so typical cells stand in
            own_mass = cells.unit * (cells.positive.indptr[i + 1] - cells.positive.indptr[i])
        # Beyond beta = 2 the pull vanishes with the predictions, and says nothing of a jump's size.
        measured = _multiply(x, trend, own_mass if cells.beta < 2 else 0.0, penalty, own)
        violation += measured[0]
        descent += max(measured[1], 0.5 * measured[0])
        mass += own_mass
    return violation, descent, mass


@inlined_reduction
def _move_on(point: Array, x: Array, trend: Array, momentum: float) -> None:
    """Extrapolate in proportion, which keeps an entry positive."""
    for k in range(len(point)):
        onwards = momentum * min(trend[k], 0.5)
        point[k] = x[k] * (1 + min(onwards, 0.0)) / (1 - max(onwards, 0.0))


@inlined_reduction
def _set_ratios(penalty: BoxedPenalty, exponent: float, own: TermBuffers) -> float:
    """What each entry is multiplied by, and the push with its penalty. Returns the mass."""
    point, pulls, pushes = own.point, own.sums[PULL], own.sums[PUSH]
    ratios, penalized = own.ratios[0], own.ratios[1]
    mass = 0.0
    for k in range(len(point)):
        weighted = np.float64(point[k]) * pulls[k]
        push = max(pushes[k] + penalty.lam, _TINY)
        if penalty.mu:  # then the new x solves x (push + mu x) = point pull
            push = 0.5 * (push + math.sqrt(push * push + 4 * penalty.mu * weighted))
        penalized[k] = push
        ratios[k] = min(pulls[k] / push, _HUGE)
        mass += weighted
    if exponent != 1:
        for k in range(penalty.rank):
            ratios[k] **= exponent
    return mass


@inlined_reduction
def _multiply(
    x: Array, trend: Array, mass: float, penalty: BoxedPenalty, own: TermBuffers
) -> tuple[float, float]:
    """Write the new x. Returns the violation, and the descent by the slope at the point."""
    point, pulls, ratios, pushes = own.point, own.sums[PULL], own.ratios[0], own.ratios[1]
    each = mass / penalty.rank
    violation = descent = 0.0
    for k in range(len(point)):
        old, start, ratio, push = np.float64(x[k]), np.float64(point[k]), ratios[k], pushes[k]
        # A product alone could never leave zero, so an entry that should grow may also jump.
        lift = min(_LIFT * each * max(ratio - 1, 0.0) / max(pulls[k] * ratio, _TINY), _HUGE)
        new = start * ratio
        new = 0.0 if ratio <= 1 and new * push < _NEGLIGIBLE * each else max(new, lift)
        new = min(max(new, penalty.lower if k < penalty.rank else 0.0), penalty.upper)
        violation += push * (new - start) ** 2 / max(new, start, _TINY)
        descent += min(pulls[k] - push, push) * (new - old)
        trend[k] = (new - old) / max(new, old, _TINY)
        x[k] = new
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
) -> None:
    """Update each of these vectors until it has settled, with the other factor held."""
    for i in range(start, stop):
        before = math.inf
        age = 0
        x = vectors[i : i + 1]
        clear(trend, trend.shape[1])
        for _ in range(_MOST_UPDATES):
            pace = Pace(nesterov(age + 1), exponent)
            violation, _, mass = update_vectors(cells, i, i + 1, x, trend, penalty, pace, own)
            if not violation > _SETTLED * mass:
                break
            age = 0 if violation > 2 * before else age + 1  # the momentum has carried it too far
            before = violation if age == 0 else min(before, violation)


@kernel
def loss_of_vectors(cells: Cells, vectors: Array, start: int, stop: int, own: TermBuffers) -> float:
    """Of these vectors' cells, over unit^beta."""
    total = 0.0
    for i in range(start, stop):
        copy(own.point, vectors[i])
        total += loss_of_vector(cells, i, own)
    return total
