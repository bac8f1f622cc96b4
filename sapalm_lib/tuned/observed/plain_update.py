"""The paper's update of one vector and its offset: read, gradient, step, prox and write."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.prox.base import COMPONENT, ENTRY, MIXTURE, VERTEX, Handle
from sapalm_lib.steps import StepRule, violation
from sapalm_lib.tuned.factors.updates import BlockStep, add_noise, norm_bound, step_for
from sapalm_lib.tuned.observed import matrix_free
from sapalm_lib.tuned.observed.parabola import (
    FORMED,
    TERMS,
    Batch,
    Parabola,
    VectorBuffers,
    View,
    all_cells,
    diagonal_entry,
    read,
    take_vector,
    terms_of,
)
from sapalm_lib.tuned.simd.hessian_loops import COUPLING, DIAGONAL, GRADIENT, add_multiples
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.calls import call, call_for_number, call_for_pair
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record

ATTEMPTS = 40  # of backtracking, after which a vector stays where it is


class VectorPenalty(Record):
    """What regularizes one factor and its offsets."""

    reg: Handle
    ridge: float  # as Regularizer.ridge
    offset_ridge: float
    by_count: bool  # whether reg is weighted by each vector's count of cells


class VectorSide(Record):
    """One factor and what updates it."""

    vectors: Array  # n x rank
    offsets: Array  # empty if there are none
    data: View
    penalty: VectorPenalty
    edges: Array  # of the tiles
    form: int  # in which a read leaves the Hessian
    moves: bool  # otherwise the updates are only measured
    held: bool  # whether the vectors stay, while any offsets move
    bounded: bool  # whether a cell's curvature is the Lipschitz bound, as in the paper
    most_sweeps: int  # of an accelerated update; 0 for the paper's
    most_visits: int  # accelerated updates of one vector in a row
    rise: int  # the address of rise_above_tangent, if some loss has no bound and steps backtrack
    update: int = 0  # that of update_vector, or of the accelerated one


class Move(NamedTuple):
    """The outcome of a step, whose vector is in the buffers."""

    shift: float  # of the offset
    violation: float
    descent: float  # of the parabola plus the penalties, where it is known
    square: float  # of the step, in the norm of the parabola's Hessian


@kernel
def update_vector(
    side: VectorSide,
    i: int,
    buffers: VectorBuffers,
    rule: StepRule,
    overshoot: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Update vector i and its offset. Returns the violation, and the descent of the offset."""
    batch = all_cells(side.data.cells.indptr, i)
    weight = penalty_weight(side.penalty.by_count, batch.size)
    if 0 < rule.batch < batch.size:
        size = int(rule.batch)
        batch = Batch(int(rng.random() * batch.size), size, batch.size / size)
    vector_stays = side.held or side.penalty.reg.scope == COMPONENT
    offset = take_vector(buffers.old, side.vectors, side.offsets, i)
    stiffness = 1.0  # what the curvature is multiplied by
    first_violation = 0.0
    for attempt in range(ATTEMPTS):
        # Read, and gradient.
        parabola = read(side.data, i, offset, batch, stiffness, side.bounded, side.form, buffers)
        if batch.weight > 1:  # a batch may miss every large y, and its L_j would be too small
            for k in range(len(buffers.squares)):
                row = buffers.G[k if side.form == FORMED else DIAGONAL]
                row[k] = max(row[k], parabola.curvature * buffers.squares[k])

        # Step and prox: the offset, and then the vector.
        move = Move(0.0, 0.0, 0.0, 0.0)
        if len(side.offsets):
            move = _step_offset(buffers, parabola, side.penalty.offset_ridge, rule, rng, side.moves)
        start_sweeps(buffers, parabola)
        total = move.violation
        if not vector_stays:
            total += sweep(buffers, parabola, side.penalty.reg, weight, rule, rng, side.moves)
        if attempt == 0:
            first_violation = total

        # Backtrack, if the parabola did not lie above the loss.
        if side.rise and side.moves:
            actual, expected = call_for_pair(
                side.rise, (side.data, i, offset, move.shift, batch, buffers)
            )
            if not actual <= stiffness * expected:
                stiffness = stiffer(stiffness, actual / expected)
                continue

        # Write.
        if side.moves and not vector_stays:
            copy(side.vectors[i], buffers.new[: len(buffers.v)])
        if side.moves and len(side.offsets):
            side.offsets[i] = offset + move.shift
        return first_violation, move.descent if math.isfinite(move.descent) else 0.0
    return first_violation, 0.0


@subroutine
def sweep(
    buffers: VectorBuffers,
    at: Parabola,
    reg: Handle,
    weight: float,
    rule: StepRule,
    rng: np.random.Generator,
    moves: bool,
) -> float:
    """Update buffers.new, entry by entry or as one block. Returns its violation."""
    G, x, v = buffers.G, buffers.new, buffers.v
    rank = len(v)
    gradient = G[GRADIENT]  # at x if the Hessian is formed, and otherwise at old
    terms = terms_of(at, buffers)
    to_float32 = moves and G.itemsize == 4
    one_hot = reg.scope == VERTEX  # among such vectors the parabola is linear: no step is too long
    size = 1 if reg.scope == ENTRY else rank
    bound = 0.0 if reg.scope == ENTRY else norm_bound(G[:rank], reg.scope == MIXTURE, v)
    total = 0.0
    for first in range(0, rank, size):
        # Step.
        step = step_for(diagonal_entry(at, G, first) if size == 1 else bound, x, 1.0, rule)
        block = v[first : first + size]
        for k in range(first, first + size):
            slope = np.float64(gradient[k])
            if at.form == TERMS:
                slope += matrix_free.gradient_change(terms, k, buffers.step, buffers.scratch)
            v[k] = x[k] - step.pull * slope
            if one_hot:
                v[k] = -gradient[k] - 0.5 * G[k, k]
                for j in range(rank):
                    v[k] += G[k, j] * x[j]
                buffers.gains[k] = v[k]
            total += 0 * v[k]  # a prox could clip an overflow out of sight
        if rule.sigma:
            add_noise(block, rule.sigma * (1.0 if one_hot else step.gamma), rng)
        # Prox.
        call(reg.prox, (block, step.gamma * weight, reg.parameters[first], to_float32))
        distance = gain = 0.0
        for k in range(first, first + size):
            change = v[k] - x[k]
            distance += change**2
            gain += change * buffers.gains[k]
            if moves and change:
                x[k] = v[k]
                buffers.step[k] = x[k] - buffers.old[k]
                if at.form == FORMED:
                    move_gradient(G, buffers.dots, change, k)
                else:
                    matrix_free.move(terms, k, change, buffers.scratch)
        total += 2 * abs(gain) if one_hot else violation(distance, step.gamma, step.lipschitz)
    return total


@subroutine
def start_sweeps(buffers: VectorBuffers, at: Parabola) -> None:
    """Start new at old, and lay out the Hessian entry by entry."""
    G = buffers.G
    rank = len(buffers.v)
    for k in range(rank):
        buffers.new[k] = buffers.old[k]
        buffers.step[k] = 0
    if at.form == FORMED:
        for k in range(rank):
            for j in range(k):
                G[k, j] = G[j, k]
    elif at.form == TERMS:
        matrix_free.start_sweeps(terms_of(at, buffers), rank, buffers.scratch)


@inlined
def move_gradient(G: Array, buffer: Array, change: float, row: int) -> None:
    """The gradient's answer to a change in the variable of this row of G."""
    buffer[0] = change
    add_multiples(G, len(G) - 1, len(G), buffer, 1.0, row, 0)


@inlined
def penalty_weight(by_count: bool, cells: int) -> float:
    """Of the penalty on a vector with this many cells."""
    return float(max(cells, 1)) if by_count else 1.0


@inlined
def stiffer(stiffness: float, needed: float) -> float:
    """For the next attempt: what the last one needed, but from two to ten times as much."""
    return max(2 * stiffness, needed) if needed < 10 * stiffness else 10 * stiffness


@kernel
def weighted_penalty(reg: Handle, vectors: Array, weights: Array, buffer: Array) -> float:
    """The weighted sum of reg over the vectors. A single weight serves them all."""
    total = 0.0
    for i in range(len(vectors)):
        copy(buffer, vectors[i])
        total += weights[i % len(weights)] * call_for_number(reg.value, (buffer, reg.parameters[0]))
    return total


@subroutine
def _step_offset(
    buffers: VectorBuffers,
    at: Parabola,
    ridge: float,
    rule: StepRule,
    rng: np.random.Generator,
    moves: bool,
) -> Move:
    """The update of the offset alone, after which the vector's gradient follows it."""
    G = buffers.G
    step = step_for(at.curvature, G[0], 1.0, rule)
    noise = rule.sigma * rng.standard_normal() if rule.sigma else 0.0
    move = offset_move(at.offset, at.slope, noise, at.curvature, ridge, step)
    if moves:
        move_gradient(G, buffers.dots, move.shift, len(G) + COUPLING)
    return move


@inlined
def offset_move(
    offset: float, slope: float, noise: float, curvature: float, ridge: float, step: BlockStep
) -> Move:
    """The step, and the prox of its ridge."""
    v = offset - step.pull * (slope + noise)
    shift = v / (1 + step.gamma * ridge) - offset
    square = curvature * shift**2
    descent = -shift * (slope + ridge * (offset + 0.5 * shift)) - 0.5 * square
    return Move(shift, violation(shift**2, step.gamma, step.lipschitz), descent, square)
