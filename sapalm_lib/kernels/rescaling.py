"""The best split of each component's scale between X and Y. The loss does not notice it."""

import math
from typing import NamedTuple

from sapalm_lib.kernels.complete.snapshot import dot
from sapalm_lib.kernels.complete.sweeps import penalty
from sapalm_lib.prox import _scale
from sapalm_lib.prox.base import Handle
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, subroutine

_SPACING = 1e-3  # of the finite differences, in the logarithm of the scale


class Pair(NamedTuple):
    """Both factors, their regularizers, and room for any row or column."""

    X: Array
    Y: Array
    reg_x: Handle
    reg_y: Handle
    room: Array


@kernel
def balance(pair: Pair, start: int, stop: int, together: int) -> float:
    """Rescale these components, so many together. Returns how much the penalty fell."""
    descent = 0.0
    for first in range(start, stop, together):
        descent += _balance(pair, first, first + together)
    return descent


@subroutine
def _balance(pair: Pair, first: int, last: int) -> float:
    X, Y = pair.X, pair.Y
    x_square = y_square = 0.0
    for k in range(first, last):
        x_square, y_square = x_square + dot(X[k], X[k]), y_square + dot(Y[k], Y[k])
    if not (x_square and y_square):
        return 0.0
    t = 0.0
    start = least = _cost(pair, first, last, t)
    even = 0.25 * (math.log(y_square) - math.log(x_square))
    cost = _cost(pair, first, last, even) if abs(even) > 1 else math.inf
    if cost <= start:
        t, least = even, cost
    found, cost = _search(pair, first, last, t, least)
    # A penalty that levels off has its infimum at an endless imbalance. Do not chase that.
    if cost < least:
        around = min(_cost(pair, first, last, found - 3), _cost(pair, first, last, found + 3))
        if around > cost + 0.05 * abs(cost):
            t, least = found, cost
    for k in range(first, last if t else first):
        _scale(X[k], math.exp(t))
        _scale(Y[k], math.exp(-t))
    return start - least


@subroutine
def _search(pair: Pair, first: int, last: int, t: float, cost: float) -> tuple[float, float]:
    """Newton's method on the logarithm of the scale, halving each step until it descends."""
    for _ in range(30):
        down, up = _cost(pair, first, last, t - _SPACING), _cost(pair, first, last, t + _SPACING)
        if min(down, up) >= cost and (max(down, up) == math.inf or down == up):
            break
        step = 2.0 if up < down else -2.0
        curvature = down + up - 2 * cost
        if 0 < curvature < math.inf:
            step = min(max(0.5 * _SPACING * (down - up) / curvature, -2.0), 2.0)
        trial = _cost(pair, first, last, t + step)
        while trial >= cost and abs(step) > _SPACING:
            step /= 2
            trial = _cost(pair, first, last, t + step)
        if trial < cost:
            t, cost = t + step, trial
        if not abs(step) > _SPACING:
            break
    return t, cost


@subroutine
def _cost(pair: Pair, first: int, last: int, t: float) -> float:
    X, Y = pair.X, pair.Y
    x_part = penalty(pair.reg_x, X, first, last, X.shape[1], math.exp(t), pair.room)
    return x_part + penalty(pair.reg_y, Y, first, last, Y.shape[1], math.exp(-t), pair.room)
