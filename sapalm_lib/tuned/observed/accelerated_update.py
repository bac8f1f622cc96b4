"""The accelerated update of one vector: it minimizes the parabola, together with its offset."""

import math

import numpy as np

from sapalm_lib.prox.base import NOT_A_RIDGE, Handle
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.observed import matrix_free
from sapalm_lib.tuned.observed.parabola import (
    FORMED,
    Parabola,
    VectorBuffers,
    all_cells,
    read,
    take_vector,
    terms_of,
)
from sapalm_lib.tuned.observed.plain_update import (
    ATTEMPTS,
    Move,
    VectorPenalty,
    VectorSide,
    move_gradient,
    penalty_weight,
    start_sweeps,
    stiffer,
    sweep,
)
from sapalm_lib.tuned.simd.hessian_loops import COUPLING, DIAGONAL, GRADIENT, add_multiples
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy, dot
from sapalm_lib.utils.calls import call_for_number, call_for_pair
from sapalm_lib.utils.jit import inlined, kernel, subroutine

_ENOUGH = 1e-3  # sweeps end once their violation is this share of the first one's


@kernel
def improve_vector(
    side: VectorSide,
    i: int,
    buffers: VectorBuffers,
    rule: StepRule,
    overshoot: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Update vector i and its offset, at most most_visits times. Returns violation and descent."""
    rounding = (np.finfo(buffers.G.dtype).eps * 100) ** 2
    first_violation = total_descent = 0.0
    for visit in range(side.most_visits):
        violation, descent = _visit(side, i, buffers, overshoot, rng)
        total_descent += descent
        if visit == 0:
            first_violation = violation
        if not violation > rounding * first_violation:
            break
    return first_violation, total_descent


@inlined
def _visit(
    side: VectorSide, i: int, buffers: VectorBuffers, overshoot: float, rng: np.random.Generator
) -> tuple[float, float]:
    batch = all_cells(side.data.cells.indptr, i)
    weight = penalty_weight(side.penalty.by_count, batch.size)
    offset = take_vector(buffers.old, side.vectors, side.offsets, i)
    # Dividing the curvature by 1 + overshoot is over-relaxation with the regularizer inside.
    stiffness = 1.0 if side.rise else 1 / (1 + overshoot)
    first_violation = 0.0
    for attempt in range(ATTEMPTS):
        parabola = read(side.data, i, offset, batch, stiffness, False, side.form, buffers)
        move = _minimize(buffers, parabola, side.penalty, weight, side.most_sweeps, rng)
        if attempt == 0:
            first_violation = move.violation
        descent = move.descent - 0.5 * max(1 / stiffness - 1, 0.0) * move.square

        if side.rise:
            actual, expected = call_for_pair(
                side.rise, (side.data, i, offset, move.shift, batch, buffers)
            )
            if not actual <= stiffness * expected:
                stiffness = stiffer(stiffness, actual / expected)
                continue
        elif descent < 0 and stiffness < 1:  # the overshoot went uphill
            stiffness = 1.0
            continue

        copy(side.vectors[i], buffers.new[: len(buffers.v)])
        if len(side.offsets):
            side.offsets[i] = offset + move.shift
        return first_violation, descent if math.isfinite(descent) else 0.0
    return first_violation, 0.0


@inlined
def _minimize(
    buffers: VectorBuffers,
    at: Parabola,
    penalty: VectorPenalty,
    weight: float,
    most_sweeps: int,
    rng: np.random.Generator,
) -> Move:
    """Minimize over the vector and its offset together. Under a ridge that is a linear system."""
    G = buffers.G
    ridge = penalty.offset_ridge
    # A little damping keeps a vector with fewer cells than entries near where it is.
    damping = 1e-4 if G.itemsize == 4 else 1e-9

    # Eliminate the offset, whose best value is explicit.
    slope = inverse = 0.0  # its derivative, and one over its curvature
    is_curved = at.curvature > np.finfo(G.dtype).tiny
    if is_curved and ridge < math.inf:
        slope = at.slope + ridge * at.offset
        inverse = 1 / (at.curvature * (1 + damping) + ridge)
        at = _subtract_coupling(buffers, at, inverse)
        move_gradient(G, buffers.dots, -slope * inverse, len(G) + COUPLING)
    offset_violation = slope**2 * inverse

    if penalty.ridge == NOT_A_RIDGE:
        move = _sweep_repeatedly(buffers, at, penalty.reg, weight, most_sweeps, rng)
    elif at.form == FORMED:
        move = _eliminate(buffers, weight * penalty.ridge, damping, inverse)
    else:
        move = _iterate(buffers, at, weight * penalty.ridge, most_sweeps)

    # The offset that goes with the new vector.
    coupling = dot(buffers.step, G[COUPLING])
    if is_curved:
        shift = -(slope + coupling) * inverse
    elif ridge > 0:  # no cell cares, so only its ridge does
        shift = -at.offset
    else:
        shift = 0.0
    square = move.square + coupling * (coupling * inverse + 2 * shift) + at.curvature * shift**2
    descent = 0.5 * offset_violation + move.descent
    return Move(shift, offset_violation + move.violation, descent, square)


@subroutine
def _subtract_coupling(buffers: VectorBuffers, at: Parabola, inverse: float) -> Parabola:
    """Take inverse c c^T from the Hessian, for the vector's coupling c with its offset."""
    G = buffers.G
    coupling = G[COUPLING]
    if at.form == FORMED:
        add_multiples(G, 0, len(buffers.v), coupling, -inverse, len(G) + COUPLING, 0)
        return at
    copy(buffers.B[at.cells], coupling)
    buffers.curvatures[at.cells] = -inverse
    for k in range(len(coupling)):
        G[DIAGONAL, k] += buffers.curvatures[at.cells] * coupling[k] * coupling[k]
    return Parabola(at.offset, at.slope, at.curvature, at.form, at.cells + 1, at.background)


@subroutine
def _sweep_repeatedly(
    buffers: VectorBuffers,
    at: Parabola,
    reg: Handle,
    weight: float,
    most_sweeps: int,
    rng: np.random.Generator,
) -> Move:
    gradient = buffers.G[GRADIENT]
    rank = len(buffers.v)
    rule = StepRule(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    start_sweeps(buffers, at)
    copy(buffers.gradient, gradient[:rank])
    first = latest = 0.0
    for count in range(most_sweeps):
        latest = sweep(buffers, at, reg, weight, rule, rng, True)
        if count == 0:
            first = latest
        if not latest > _ENOUGH * first:
            break
    if at.form != FORMED:
        padded = gradient[: len(buffers.step)]
        matrix_free.add_product(padded, terms_of(at, buffers), buffers.step)

    linear = square = 0.0
    for k in range(rank):
        linear += buffers.gradient[k] * buffers.step[k]
        square += (gradient[k] - buffers.gradient[k]) * buffers.step[k]
    saving = _value(reg, buffers.old, buffers.v) - _value(reg, buffers.new, buffers.v)
    return Move(0.0, first + 0 * latest, weight * saving - linear - 0.5 * square, square)


@inlined
def _eliminate(buffers: VectorBuffers, mu: float, damping: float, inverse: float) -> Move:
    """Gaussian elimination on the upper triangle of G + mu I, which it overwrites."""
    G, old, z = buffers.G, buffers.old, buffers.step
    rank = len(buffers.v)
    gradient = G[GRADIENT]
    inverses = buffers.new  # minus one over each pivot, until the entry itself is known
    tiny = np.finfo(G.dtype).tiny
    violation = descent = length = 0.0
    for k in range(rank):
        gradient[k] += mu * old[k]
        G[k, k] += mu + damping * (G[k, k] + G[COUPLING, k] ** 2 * inverse)
        violation += np.float64(gradient[k]) ** 2 / max(G[k, k], tiny)
    for k in range(rank):  # in G's own precision, since each pivot waits for the one before
        pivot = G.dtype.type(0 if G[k, k] < tiny else -1) / max(G[k, k], tiny)
        z[k] = gradient[k]
        inverses[k] = pivot
        descent -= np.float64(z[k]) ** 2 * pivot
        add_multiples(G, k + 1, rank, G[k, k + 1 :], pivot, k, k + 1)
        add_multiples(G, len(G) - 1, len(G), z[k:], pivot, k, k + 1)
    for k in range(rank - 1, -1, -1):
        change = z[k] = z[k] * inverses[k]
        buffers.new[k] = old[k] + change
        length += np.float64(change) ** 2
        for j in range(k):
            z[j] += G[j, k] * change
    return Move(0.0, violation + 0 * length, 0.5 * descent, descent - mu * length)


@subroutine
def _iterate(buffers: VectorBuffers, at: Parabola, mu: float, most_steps: int) -> Move:
    """A few steps of conjugate gradients on the same system."""
    old, step = buffers.old, buffers.step
    gradient, diagonal = buffers.G[GRADIENT, : len(old)], buffers.G[DIAGONAL]
    ridge = old.dtype.type(mu)
    for k in range(len(old)):
        gradient[k] += ridge * old[k]
        diagonal[k] += ridge
    violation, descent = matrix_free.conjugate_gradients(
        step, gradient, terms_of(at, buffers), diagonal, mu, most_steps, buffers.scratch
    )
    for k in range(len(old)):
        buffers.new[k] = old[k] + step[k]
    length = dot(step, step)
    return Move(0.0, violation + 0 * length, descent, 2 * descent - mu * length)


@inlined
def _value(reg: Handle, x: Array, buffer: Array) -> float:
    copy(buffer, x[: len(buffer)])
    return float(call_for_number(reg.value, (buffer, reg.parameters[0])))
