"""The best split of each component's scale between X and Y. The loss does not notice it."""

import math
from typing import NamedTuple

from sapalm_lib.prox.base import Handle
from sapalm_lib.prox.on_vectors import scale
from sapalm_lib.tuned.factors.updates import penalty
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import dot
from sapalm_lib.utils.jit import kernel, subroutine

_SPACING = 1e-3  # of the finite differences, in the logarithm of the scale


class Pair(NamedTuple):
    """Both factors, their regularizers, and a buffer for any row or column."""

    X: Array
    Y: Array
    reg_x: Handle
    reg_y: Handle
    buffer: Array


@kernel
def rescale(pair: Pair, start: int, stop: int, together: int) -> float:
    """Rescale these components, so many together. Returns how much the penalty fell."""
    descent = 0.0
    for first in range(start, stop, together):
        descent += _rescale(pair, first, first + together)
    return descent


@subroutine
def _rescale(pair: Pair, first: int, last: int) -> float:
    X, Y = pair.X, pair.Y
    x_square = y_square = 0.0
    for k in range(first, last):
        x_square += dot(X[k], X[k])
        y_square += dot(Y[k], Y[k])
    if not (x_square and y_square):
        return 0.0
    t = 0.0  # X is multiplied by exp(t), and Y divided by it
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
    if t != 0:
        for k in range(first, last):
            scale(X[k], math.exp(t))
            scale(Y[k], math.exp(-t))
    return start - least


@subroutine
def _search(pair: Pair, first: int, last: int, t: float, cost: float) -> tuple[float, float]:
    """Newton's method on the logarithm of the scale, halving each step until it descends."""
    for _ in range(30):
        down = _cost(pair, first, last, t - _SPACING)
        up = _cost(pair, first, last, t + _SPACING)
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
            t += step
            cost = trial
        if not abs(step) > _SPACING:
            break
    return t, cost


@subroutine
def _cost(pair: Pair, first: int, last: int, t: float) -> float:
    X, Y = pair.X, pair.Y
    x_part = penalty(pair.reg_x, X, first, last, X.shape[1], math.exp(t), pair.buffer)
    return x_part + penalty(pair.reg_y, Y, first, last, Y.shape[1], math.exp(-t), pair.buffer)
