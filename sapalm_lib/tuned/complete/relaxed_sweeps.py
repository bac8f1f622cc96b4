"""The accelerated update of a tile: several sweeps, towards a point beyond the minimum."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.prox.base import Handle
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.sweeps import Quadratic, TileBuffers, gram_rows
from sapalm_lib.tuned.factors.updates import penalty
from sapalm_lib.tuned.simd.product_loops import ROWS
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy_columns, dot
from sapalm_lib.utils.calls import call_for_number
from sapalm_lib.utils.jit import subroutine

_ENOUGH = 0.01  # sweeps end once their violation is this share of the first one's


class Sweeps(NamedTuple):
    """How to sweep."""

    address: int  # of the sweep that suits the regularizer
    most: int
    overshoot: float
    reg: Handle
    rule: StepRule


@subroutine
def relaxed_sweeps(
    sweeps: Sweeps, loss: Quadratic, buffers: TileBuffers, rng: np.random.Generator
) -> tuple[float, float]:
    """Update buffers.x. Returns its violation and its descent.

    The sweeps minimize the loss with its curvature divided by 1 + overshoot. That is
    over-relaxation with the regularizer inside, so zeros and constraints survive it. If the
    true objective rises, they start again without overshoot.
    """
    sweep, most_sweeps, overshoot, reg, rule = sweeps
    x, old = buffers.x, buffers.old
    gradient, target, Gx = buffers.gradient, buffers.target, buffers.Gx
    rank = len(x)
    width = loss.edges[-1]
    copy_columns(old, 0, x, 0, width)
    old_penalty = penalty(reg, x, 0, rank, width, 1.0, buffers.v)
    for k in range(rank):
        if k % ROWS == 0:
            gram_rows(Gx, k, x, loss)
        _combine(gradient[k, :width], Gx[k % ROWS], -1.0, loss.P[k, loss.offset :])

    while True:
        # The flatter loss, with the same gradient at old.
        for k in range(rank):
            _combine(target[k, :width], loss.P[k, loss.offset :], -overshoot, gradient[k])
        flatter = Quadratic(target, loss.G, loss.squares, loss.edges, 0)
        weight = 1 / (1 + overshoot)
        longer = StepRule(rule.damping * weight, rule.allowance, 0.0, 0.0, 0.0, 0.0, 0.0)
        arguments = reg, flatter, buffers, weight, longer, rng, np.bool_(True)
        first = latest = call_for_number(sweep, arguments)
        for _ in range(most_sweeps - 1):
            if latest > _ENOUGH * first:
                latest = call_for_number(sweep, arguments)

        # The objective changes by <step, gradient + G step / 2> and the penalty.
        rise = penalty(reg, x, 0, rank, width, 1.0, buffers.v) - old_penalty
        step = target
        for k in range(rank):
            _combine(step[k, :width], x[k], -1.0, old[k])
        for k in range(rank):
            if k % ROWS == 0:
                gram_rows(Gx, k, step, loss)
            rise += dot(step[k, :width], gradient[k]) + 0.5 * dot(step[k, :width], Gx[k % ROWS])
        if rise <= 0 or overshoot == 0:
            descent = -rise if math.isfinite(rise) else 0.0
            return first + 0 * latest, descent
        overshoot = 0.0
        copy_columns(x, 0, old, 0, width)


@subroutine
def _combine(out: Array, u: Array, weight: float, v: Array) -> None:
    for i in range(len(out)):
        out[i] = u[i] + weight * v[i]
