"""A tile's update by a rule of the user's, once its G and P have been read.

A block is some rows of the tile: all of them, or one. In those rows the loss is a quadratic,
whose Hessian is the same rows and columns of G.
"""

import numpy as np

from sapalm_lib.prox.base import ENTRY, Handle
from sapalm_lib.solver.custom.block import Hand, Visit, apply_rule, new_oracle
from sapalm_lib.solver.custom.updates import Updates, by_number
from sapalm_lib.solver.state import SharedState
from sapalm_lib.steps import StepRule, violation
from sapalm_lib.tuned.complete.gram_norm import norm_address
from sapalm_lib.tuned.complete.snapshot import Snapshot
from sapalm_lib.tuned.complete.sweeps import TileBuffers, safe_curvature
from sapalm_lib.tuned.complete.tile_update import SOME_TASK, Side, Task
from sapalm_lib.tuned.factors.tiles import OUTCOME, Outcome
from sapalm_lib.tuned.factors.updates import BlockStep, step_for
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned, clear, copy, copy_columns
from sapalm_lib.utils.calls import call, call_bound_for_number
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record

_FIRST, _ROWS, _WIDTH = range(3)  # the entries of _InHand.place
_WEIGHT, _DAMPING, _ALLOWANCE, _SIGMA, _BATCH = range(5)  # and of _InHand.numbers


class _InHand(Record):
    buffers: TileBuffers  # as wide as a tile
    snapshot: Snapshot
    reg: Handle
    norm: int  # the address of |G|_2, or 0 if a block is one row
    place: Array
    numbers: Array
    # The block's, flat and in float64.
    x: Array
    g: Array  # the gradient there,
    noise: Array  # and what is added to every gradient


class _Updater(Record):
    own: _InHand
    hand: Hand
    axis: int
    start: int  # of the factor, in the iterate


def rule_address(
    updates: Updates,
    side: Side,
    axis: int,
    start: int,
    buffers: TileBuffers,
    shared: SharedState,
    rng: np.random.Generator,
) -> int:
    """For ``Side.instead``, on one worker. The factor begins at start in the iterate."""
    is_tile = updates.rule.per == "tile"
    largest = (len(side.factor), side.chunk) if is_tile else (side.chunk,)
    x, g, noise = aligned((3, int(np.prod(largest))), np.dtype(np.float64))
    norm = side.norm or norm_address(side.snapshot) if is_tile else 0
    place = aligned((3,), np.dtype(np.int64))
    numbers = aligned((5,), np.dtype(np.float64))
    own = _InHand(buffers, side.snapshot, side.reg, norm, place, numbers, x, g, noise)
    oracle = new_oracle(own, _gradient, _value, _prox, _step)
    updater = _Updater(own, updates.new_hand(oracle, rng, largest, by_number), axis, start)
    return jit.bound(_update, OUTCOME, updater, side, side.rows, buffers, 0, SOME_TASK, shared, rng)


@kernel
def _update(
    updater: _Updater,
    side: Side,
    other: Array,
    buffers: TileBuffers,
    tile: int,
    task: Task,
    shared: SharedState,
    rng: np.random.Generator,
) -> Outcome:
    own, hand, rule = updater.own, updater.hand, task.rule
    rank, columns = side.factor.shape
    low = side.edges[tile]
    width = side.edges[tile + 1] - low
    rows = rank if own.norm else 1
    own.place[_ROWS], own.place[_WIDTH] = rows, width
    own.numbers[_DAMPING], own.numbers[_ALLOWANCE] = rule.damping, rule.allowance
    own.numbers[_SIGMA], own.numbers[_BATCH] = rule.sigma, rule.batch
    index = shared.blocks.groups[updater.axis] + tile
    total = 0.0

    copy_columns(buffers.x, 0, side.factor, low, width)
    for first in range(0, rank, rows):
        own.place[_FIRST] = first
        guess = _take_block(own, task.weight, rng)
        start = updater.start + first * columns + low
        visit = Visit(index, task.missed, start, rows, columns, side.reg.scope != ENTRY, guess)
        distance, gamma, lipschitz = apply_rule(hand, own.x[: rows * width], visit)
        total += violation(distance, gamma, lipschitz)
        for k in range(rows):
            copy(buffers.x[first + k], hand.w[k * width : (k + 1) * width])
    copy_columns(side.factor, low, buffers.x, 0, width)
    return Outcome(width, total, 0.0)


@subroutine
def _take_block(own: _InHand, weight: float, rng: np.random.Generator) -> float:
    """Fill own.x, own.g and own.noise. Returns about L_j."""
    buffers, snapshot = own.buffers, own.snapshot
    first, rows, width = own.place[_FIRST], own.place[_ROWS], own.place[_WIDTH]
    largest = 0.0
    for k in range(first, first + rows):
        largest = max(snapshot.squares[0, k], largest)
    own.numbers[_WEIGHT] = weight
    step = _step_for(own, largest)
    own.numbers[_WEIGHT] = weight = weight if step.pull else 0.0

    _multiply(own, 0, buffers.x)
    for k in range(rows):
        x, g = own.x[k * width : (k + 1) * width], own.g[k * width :]
        Gx_k, P_k = buffers.Gx[k], buffers.P[first + k]
        copy(x, buffers.x[first + k, :width])
        for i in range(width):
            g[i] = weight * (Gx_k[i] - P_k[i])
    if own.numbers[_SIGMA]:
        for i in range(rows * width):
            own.noise[i] = own.numbers[_SIGMA] * rng.standard_normal()
    return step.lipschitz if step.lipschitz > 0 else 1.0


@subroutine
def _multiply(own: _InHand, low: int, F: Array) -> None:
    """Set buffers.Gx to the block's rows of G, from column low on, times F."""
    first, rows, width = own.place[_FIRST], own.place[_ROWS], own.place[_WIDTH]
    out = own.buffers.Gx[:rows]
    clear(out, width)
    G = own.snapshot.G[0, first : first + rows, low : low + len(F)]
    call(own.snapshot.products.plain, (out[:, :width], G, F[:, :width]))


@subroutine
def _curve(own: _InHand, y: Array) -> None:
    """Set buffers.Gx to the Hessian times y - x, without the batch's weight."""
    rows, width = own.place[_ROWS], own.place[_WIDTH]
    move = own.buffers.old[:rows]
    has_moved = False
    for k in range(rows):
        move_k, y_k, x_k = move[k], y[k * width :], own.x[k * width :]
        for i in range(width):
            move_k[i] = y_k[i] - x_k[i]
            has_moved |= y_k[i] != x_k[i]
    if has_moved:
        _multiply(own, own.place[_FIRST], move)
    else:
        clear(own.buffers.Gx[:rows], width)


@kernel
def _gradient(own: _InHand, y: Array) -> None:
    width, weight = own.place[_WIDTH], own.numbers[_WEIGHT]
    _curve(own, y)
    curve = own.buffers.Gx[: own.place[_ROWS]]
    for k in range(len(curve)):
        y_k, g_k, curve_k = y[k * width :], own.g[k * width :], curve[k]
        for i in range(width):
            y_k[i] = g_k[i] + weight * curve_k[i]
    if own.numbers[_SIGMA]:
        for i in range(len(y)):
            y[i] += own.noise[i]


@kernel
def _value(own: _InHand, y: Array) -> float:
    """It counts from f(x), so that no digits cancel."""
    width, weight = own.place[_WIDTH], own.numbers[_WEIGHT]
    _curve(own, y)
    curve = own.buffers.Gx[: own.place[_ROWS]]
    total = 0.0
    for k in range(len(curve)):
        for i in range(width):
            entry = k * width + i
            total += (y[entry] - own.x[entry]) * (own.g[entry] + 0.5 * weight * curve[k, i])
    return total


@kernel
def _prox(own: _InHand, v: Array, gamma: float) -> None:
    reg = own.reg
    to_float32 = own.buffers.x.itemsize == 4
    if reg.scope == ENTRY:
        call(reg.prox, (v, gamma, reg.parameters[0], to_float32))
        return
    rank, width = own.place[_ROWS], own.place[_WIDTH]
    vector = own.buffers.v[:rank]
    for i in range(width):
        for k in range(rank):
            vector[k] = v[k * width + i]
        call(reg.prox, (vector, gamma, reg.parameters[0], to_float32))
        for k in range(rank):
            v[k * width + i] = vector[k]


@kernel
def _step(own: _InHand) -> tuple[float, float]:
    if own.norm:
        curvature = own.numbers[_WEIGHT] * call_bound_for_number(own.norm, ())
    else:
        k = own.place[_FIRST]
        snapshot, weight = own.snapshot, own.numbers[_WEIGHT]
        curvature = safe_curvature(snapshot.squares[0, k], snapshot.G[0, k, k], weight, _rule(own))
    step = _step_for(own, curvature)
    return step.lipschitz, step.gamma


@inlined
def _step_for(own: _InHand, curvature: float) -> BlockStep:
    return step_for(curvature, own.buffers.x[0], own.numbers[_WEIGHT], _rule(own))


@inlined
def _rule(own: _InHand) -> StepRule:
    _, damping, allowance, sigma, batch = own.numbers
    return StepRule(damping, allowance, sigma, batch, 0.0, 0.0, 0.0)
