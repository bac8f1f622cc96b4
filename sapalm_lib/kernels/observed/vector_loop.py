"""SAPALM for a factorization of the observed cells, under any loss.

A block is a tile of vectors: columns of X, or of Y. Each has its own cells, and so its own
Hessian. It reads the other factor in place, while others write there: the paper's inconsistent
read. An epoch costs O(cells d^2).

A regularizer that ties a whole component together cannot act on a vector. There each worker
stages its tile's gradients, and whoever stages the last one updates the whole factor.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.sweeps import add_noise, step_for
from sapalm_lib.kernels.observed.accelerated_update import (
    Move,
    Parabola,
    Penalty,
    minimize,
    mirror,
    step_offset,
    sweep,
    take_step,
)
from sapalm_lib.kernels.observed.parabola import NEW, OLD, STEP, Desk, View, bend, read, take
from sapalm_lib.kernels.scheduling.atomics import call, call_for_number, fetch_add, load
from sapalm_lib.kernels.scheduling.state import (
    ABORT,
    DESCENT,
    EXHAUSTED,
    MEASURE,
    OVERSHOOT,
    PAUSED,
    PLAIN,
    STAGED,
    TAKEN,
    VIOLATION,
    WRITTEN,
    Board,
    Seat,
    commit,
    delay,
    rule_now,
    select,
    written,
)
from sapalm_lib.kernels.vector.hessian_loops import GRADIENT
from sapalm_lib.kernels.vector.products import copy
from sapalm_lib.prox.base import COMPONENT, Handle
from sapalm_lib.steps import Rule, violation
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import inlined, kernel

_ATTEMPTS = 40  # of backtracking, after which a vector stays where it is
_CAUTION = 1.25  # on a guessed curvature, so that most first attempts hold


class Side(NamedTuple):
    """One factor and what updates it."""

    vectors: Array  # n x rank
    offsets: Array  # empty if there are none
    data: View
    penalty: Penalty
    edges: Array  # of the tiles
    sweeps: int  # MEASURE, PLAIN, or the most that an accelerated update makes
    repeats: int  # the most updates of a vector in one visit
    held: bool  # whether the vectors stay, while any offsets move
    checked: bool  # whether some loss has no Lipschitz bound


class Stage(NamedTuple):
    """For a regularizer on components. All is empty without one."""

    points: Array  # 2 x n x rank: the vectors as they were read, and their gradients
    totals: Array  # for each tile: the largest L_j of each component, the violation, the descent
    proposal: Array  # one worker's own, rank x n
    v: Array  # and a row of it, in float64
    finish: int  # the address of the function of that name


@kernel
def work(
    sides: tuple[Side, ...],
    stages: tuple[Stage, ...],
    desk: Desk,
    board: Board,
    seat: Seat,
    rng: np.random.Generator,
    rule: Rule,
    quota: int,
) -> int:
    """Algorithm 1, for at most quota tiles."""
    counters, groups = board.counters, board.blocks.groups
    for _ in range(quota):
        # Select.
        block = select(board, seat, rng)
        if block == EXHAUSTED:
            return EXHAUSTED
        s = 0 if block < groups[1] else 1
        side, stage, now = sides[s], stages[s], rule_now(board, rule)
        tiles, joint, before = len(side.edges) - 1, len(stage.v) > 0, written(board)
        tile = fetch_add(counters, TAKEN + s, 1) % tiles if joint else block - groups[s]
        start, stop = side.edges[tile], side.edges[tile + 1]

        # Read, gradient, step, prox and write, one vector after another.
        total = descent = 0.0
        _typical_squares(side.data.other, now.batch, desk.squares)
        for k in range(len(desk.squares) if joint else 0):
            desk.largest[k] = 0
        for i in range(start, stop):
            if load(counters, ABORT):
                return EXHAUSTED
            first = 0.0
            for repeat in range(side.repeats):
                move = _update(side, i, desk, now, board.dials[OVERSHOOT], rng)
                first, descent = first if repeat else move.violation, descent + move.descent
                if not move.violation > (np.finfo(desk.G.dtype).eps * 100) ** 2 * first:
                    break
            total += first
            if joint:
                _stage(stage, i, desk)

        # The last worker to stage a tile updates the whole factor.
        if joint:
            copy(stage.totals[tile], desk.largest)
            stage.totals[tile, -2], stage.totals[tile, -1] = total, descent
            start = stop = 0
            if fetch_add(counters, STAGED + s, 1) % tiles == tiles - 1:
                total = call_for_number(stage.finish, (side, stage, desk, now, rng, counters))
                descent, block, stop = desk.v[0, 0], groups[s], len(side.vectors)
        after = written(board)
        if stop:
            board.measures[VIOLATION, block], board.measures[DESCENT, block] = total, descent
            entries = 0 if side.sweeps == MEASURE else len(desk.squares) * (stop - start)
            fetch_add(counters, WRITTEN + s, entries)
        epoch = commit(board, seat, delay(before, after, s))
        if epoch != PAUSED:
            return epoch
    return PAUSED


@kernel
def penalty(reg: Handle, vectors: Array, weights: Array, room: Array) -> float:
    """The weighted sum of reg over the vectors. A single weight serves them all."""
    total = 0.0
    for i in range(len(vectors)):
        copy(room, vectors[i])
        total += weights[i % len(weights)] * call_for_number(reg.value, (room, reg.parameters[0]))
    return total


@inlined
def _update(
    side: Side, i: int, desk: Desk, rule: Rule, overshoot: float, rng: np.random.Generator
) -> Move:
    """Read, gradient, step, prox and write, for one vector and its offset."""
    penalty, G, moving = side.penalty, desk.G, side.sweeps != MEASURE
    cells = side.data.cells.indptr[i + 1] - side.data.cells.indptr[i]
    weight = float(max(cells, 1)) if penalty.by_count else 1.0
    batch = (int(rng.random() * cells), int(rule.batch)) if 0 < rule.batch < cells else (0, cells)
    share = cells / batch[1] if cells else 1.0
    held = side.held or penalty.reg.scope == COMPONENT
    freely = side.sweeps > PLAIN and not held and rule.damping == 1 and rule.allowance == 0
    # Dividing the curvature by 1 + overshoot is over-relaxation with the regularizer inside.
    stiffness = _CAUTION if side.checked else 1 / (1 + overshoot) if freely else 1.0
    offset, first = take(desk, side.vectors, side.offsets, i), -1.0
    for _ in range(_ATTEMPTS):
        # Read, and gradient.
        scales = share, share * stiffness
        slope, curvature = read(side.data, i, offset, batch, scales, side.sweeps == PLAIN, desk)
        for k in range(len(desk.squares) if share > 1 else 0):  # a batch may miss every large y
            G[k, k] = max(G[k, k], curvature * desk.squares[k])
        at = Parabola(offset, slope, curvature)

        # Step and prox.
        if freely:
            move = minimize(desk, at, penalty, weight, side.sweeps, rng)
        else:
            move = Move(0.0, 0.0, 0.0, 0.0)
            if len(side.offsets):
                move = step_offset(desk, at, penalty.offset_ridge, rule, rng, moving)
            mirror(desk)
            total = 0.0 if held else sweep(desk, penalty.reg, weight, rule, rng, moving)
            move = Move(move.shift, move.violation + total, move.descent, move.square)
            take_step(desk)
        first = move.violation if first < 0 else first
        descent = move.descent - 0.5 * max(1 / stiffness - 1, 0.0) * move.square

        # Backtrack, if the parabola did not lie above the loss.
        if side.checked and moving:
            actual, expected = bend(side.data, i, offset, move.shift, batch, desk)
            if not actual <= stiffness * expected:
                stiffness = _stiffer(stiffness, actual / expected)
                continue
        elif descent < 0 and stiffness < 1:
            stiffness = 1.0
            continue

        # Write.
        if moving and not held:
            copy(side.vectors[i], desk.vectors[NEW, : len(desk.squares)])
        if moving and len(side.offsets):
            side.offsets[i] = offset + move.shift
        return Move(move.shift, first, descent if math.isfinite(descent) else 0.0, 0.0)
    return Move(0.0, first, 0.0, 0.0)


@inlined
def _stiffer(stiffness: float, needed: float) -> float:
    return max(2 * stiffness, needed) if needed < 10 * stiffness else 10 * stiffness


@inlined
def _typical_squares(other: Array, batch: float, out: Array) -> None:
    """The mean square of each component, from a few hundred vectors. Only a minibatch needs it."""
    stride = len(other) // 256 + 1
    for k in range(len(out) if batch else 0):
        out[k] = 0
        for j in range(0, len(other), stride):
            out[k] += other[j, k] ** 2 / math.ceil(len(other) / stride)


@inlined
def _stage(stage: Stage, i: int, desk: Desk) -> None:
    """Keep the vector and its gradient, and raise L_j until the diagonal dominates its Hessian."""
    G, roots = desk.G, desk.v[0]
    for k in range(len(roots)):
        roots[k] = math.sqrt(G[k, k])
        stage.points[0, i, k], stage.points[1, i, k] = desk.vectors[OLD, k], G[GRADIENT, k]
    for k in range(len(roots)):
        bound = 0.0
        for j in range(len(roots)):
            bound += abs(G[k, j]) / roots[j] if roots[j] else 0.0
        desk.largest[k] = max(bound * roots[k], desk.largest[k])


@kernel
def finish(
    side: Side, stage: Stage, desk: Desk, rule: Rule, rng: np.random.Generator, counters: Array
) -> float:
    """Update every component at once. Returns the violation; the descent is in desk.v[0, 0]."""
    reg, v, new, moving = side.penalty.reg, stage.v, stage.proposal, side.sweeps != MEASURE
    old, gradient, stiffness = stage.points[0], stage.points[1], 1.0
    first = descent = 0.0
    for attempt in range(_ATTEMPTS):
        total = descent = 0.0
        for tile in range(len(stage.totals)):
            total, descent = total + stage.totals[tile, -2], descent + stage.totals[tile, -1]
        for k in range(len(new)):
            # Step, along the staged gradient.
            square = distance = 0.0
            for tile in range(len(stage.totals)):
                square = max(stage.totals[tile, k], square)
            lipschitz, gamma, pull = step_for(stiffness * square, new[k], 1.0, rule)
            for i in range(len(v)):
                v[i] = old[i, k]
            descent += call_for_number(reg.value, (v, reg.parameters[k]))
            for i in range(len(v)):
                v[i] -= pull * gradient[i, k]
                total += 0 * v[i]
            if rule.sigma:
                add_noise(v, gamma * rule.sigma, rng)
            # Prox.
            call(reg.prox, (v, gamma, reg.parameters[k], moving and new.itemsize == 4))
            for i in range(len(v)):
                new[k, i] = v[i]
                distance += (v[i] - old[i, k]) ** 2
                descent -= (v[i] - old[i, k]) * gradient[i, k]
            descent -= 0.5 * lipschitz * distance
            descent -= call_for_number(reg.value, (v, reg.parameters[k]))
            total += violation(distance, gamma, lipschitz)
        first = first if attempt else total

        # Write, or backtrack if the parabola did not lie above the loss.
        actual = expected = 0.0
        indptr = side.data.cells.indptr
        for i in range(len(v) if side.checked and moving else 0):
            if load(counters, ABORT):
                return first
            offset = take(desk, old, side.offsets, i)
            for k in range(len(new)):
                desk.vectors[STEP, k] = new[k, i] - old[i, k]
            rises = bend(side.data, i, offset, 0.0, (0, indptr[i + 1] - indptr[i]), desk)
            actual, expected = actual + rises[0], expected + rises[1]
        if actual <= stiffness * _CAUTION * expected:
            for i in range(len(v) if moving else 0):
                for k in range(len(new)):
                    side.vectors[i, k] = new[k, i]
            break
        stiffness = _stiffer(stiffness, actual / expected)
    desk.v[0, 0] = descent if math.isfinite(descent) else 0.0
    return first
