"""Step and prox for one vector and its offset, on the parabola that ``cells.read`` formed."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.sweeps import add_noise, norm_bound, step_for
from sapalm_lib.kernels.observed.parabola import NEW, OLD, STEP, Desk
from sapalm_lib.kernels.scheduling.atomics import call, call_for_number
from sapalm_lib.kernels.vector.hessian_loops import COUPLING, GRADIENT, add_multiples
from sapalm_lib.prox.base import ENTRY, MIXTURE, VERTEX, Handle
from sapalm_lib.steps import Rule, violation
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import inlined

_ENOUGH = 1e-3  # sweeps end once their violation is this share of the first one's


class Penalty(NamedTuple):
    """What regularizes one side."""

    reg: Handle
    ridge: float  # mu, if that is all there is to reg; otherwise -1
    offset_ridge: float
    by_count: bool  # whether reg is weighted by each vector's count of cells


class Parabola(NamedTuple):
    """The part of a read that is not in desk.G: the offset, and the loss's derivatives in it."""

    offset: float
    slope: float
    curvature: float


class Move(NamedTuple):
    """The outcome of an update, whose vector is in the desk."""

    shift: float  # of the offset
    violation: float
    descent: float  # of the parabola plus the penalties, where it is known
    square: float  # of the step, in the norm of the parabola's Hessian


@inlined
def step_offset(
    desk: Desk, at: Parabola, ridge: float, rule: Rule, rng: np.random.Generator, move: bool
) -> Move:
    """The paper's update of the offset alone, after which the gradient follows it."""
    lipschitz, gamma, pull = step_for(at.curvature, desk.G[0], 1.0, rule)
    v = at.offset - pull * (at.slope + (rule.sigma * rng.standard_normal() if rule.sigma else 0.0))
    shift = v / (1 + gamma * ridge) - at.offset
    if move:
        _add_row(desk, shift, len(desk.G) + COUPLING)
    square = at.curvature * shift**2
    descent = -shift * (at.slope + ridge * (at.offset + 0.5 * shift)) - 0.5 * square
    return Move(shift, violation(shift**2, gamma, lipschitz), descent, square)


@inlined
def minimize(
    desk: Desk,
    at: Parabola,
    penalty: Penalty,
    weight: float,
    sweeps: int,
    rng: np.random.Generator,
) -> Move:
    """Minimize over the vector and its offset together: exactly under a ridge, else by sweeps."""
    G, rank, step, ridge = desk.G, desk.v.shape[1], desk.vectors[STEP], penalty.offset_ridge
    # A little damping keeps a vector with fewer cells than entries near where it is.
    damping = 1e-4 if G.itemsize == 4 else 1e-9
    total = descent = square = slope = inverse = 0.0
    curved = at.curvature > np.finfo(G.dtype).tiny
    if curved and ridge < math.inf:  # eliminate the offset, whose best value is explicit
        slope, inverse = at.slope + ridge * at.offset, 1 / (at.curvature * (1 + damping) + ridge)
        total = descent = slope**2 * inverse
        add_multiples(G, 0, rank, G[COUPLING], -inverse, len(G) + COUPLING, 0)
        _add_row(desk, -slope * inverse, len(G) + COUPLING)
    if penalty.ridge >= 0:
        move = _solve(desk, weight * penalty.ridge, damping, inverse)
    else:
        move = _descend(desk, penalty.reg, weight, sweeps, rng)
    along = 0.0
    for k in range(rank):
        along += G[COUPLING, k] * step[k]
    shift = -(slope + along) * inverse if curved else -at.offset * (ridge > 0)
    square = move.square + along * (along * inverse + 2 * shift) + at.curvature * shift**2
    return Move(shift, total + move.violation, 0.5 * descent + move.descent, square)


@inlined
def sweep(
    desk: Desk, reg: Handle, weight: float, rule: Rule, rng: np.random.Generator, move: bool
) -> float:
    """The paper's update of NEW: entry by entry, or as one block. Returns its violation."""
    G, x, v, total = desk.G, desk.vectors[NEW], desk.v[0], 0.0
    rank, gradient, single = len(v), G[GRADIENT], move and G.itemsize == 4
    square = 0.0 if reg.scope == ENTRY else norm_bound(G[:rank], reg.scope == MIXTURE, v)
    size = 1 if reg.scope == ENTRY else rank
    for first in range(0, rank, size):
        # Gradient and step. Among one-hot vectors the parabola is linear, so no step is too long.
        lipschitz, gamma, pull = step_for(G[first, first] if size == 1 else square, x, 1.0, rule)
        block = v[first : first + size]
        for k in range(first, first + size):
            v[k] = x[k] - pull * gradient[k]
            if reg.scope == VERTEX:
                v[k] = -gradient[k] - 0.5 * G[k, k]
                for j in range(rank):
                    v[k] += G[k, j] * x[j]
                desk.v[1, k] = v[k]
            total += 0 * v[k]  # a prox could clip an overflow out of sight
        if rule.sigma:
            add_noise(block, rule.sigma * (1.0 if reg.scope == VERTEX else gamma), rng)
        # Prox.
        call(reg.prox, (block, gamma * weight, reg.parameters[first], single))
        distance = gain = 0.0
        for k in range(first, first + size):
            change = v[k] - x[k]
            distance, gain = distance + change**2, gain + change * desk.v[1, k]
            if move and change:
                x[k] = v[k]
                _add_row(desk, change, k)
        total += 2 * abs(gain) if reg.scope == VERTEX else violation(distance, gamma, lipschitz)
    return total


@inlined
def mirror(desk: Desk) -> None:
    """Fill G's lower triangle, and start NEW at OLD."""
    G = desk.G
    for k in range(desk.v.shape[1]):
        desk.vectors[NEW, k] = desk.vectors[OLD, k]
        for j in range(k):
            G[k, j] = G[j, k]


@inlined
def take_step(desk: Desk) -> None:
    """STEP = NEW - OLD"""
    for k in range(desk.v.shape[1]):
        desk.vectors[STEP, k] = desk.vectors[NEW, k] - desk.vectors[OLD, k]


@inlined
def _descend(desk: Desk, reg: Handle, weight: float, sweeps: int, rng: np.random.Generator) -> Move:
    G, start, rule = desk.G, desk.v[2], Rule(1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    mirror(desk)
    for k in range(len(start)):
        start[k] = G[GRADIENT, k]
    first = latest = sweep(desk, reg, weight, rule, rng, True)
    for _ in range(sweeps - 1):
        if latest > _ENOUGH * first:
            latest = sweep(desk, reg, weight, rule, rng, True)
    take_step(desk)
    linear = square = 0.0
    for k in range(len(start)):
        linear += start[k] * desk.vectors[STEP, k]
        square += (G[GRADIENT, k] - start[k]) * desk.vectors[STEP, k]
    saving = weight * (_value(desk, reg, OLD) - _value(desk, reg, NEW))
    return Move(0.0, first + 0 * latest, saving - linear - 0.5 * square, square)


@inlined
def _solve(desk: Desk, mu: float, damping: float, inverse: float) -> Move:
    """Gaussian elimination on the upper triangle of G + mu I, which it overwrites."""
    G, old, z, inverses = desk.G, desk.vectors[OLD], desk.vectors[STEP], desk.vectors[NEW]
    rank, gradient, tiny = desk.v.shape[1], G[GRADIENT], np.finfo(G.dtype).tiny
    total = descent = length = 0.0
    for k in range(rank):
        gradient[k] += mu * old[k]
        G[k, k] += mu + damping * (G[k, k] + G[COUPLING, k] ** 2 * inverse)
        total += np.float64(gradient[k]) ** 2 / max(G[k, k], tiny)
    for k in range(rank):  # in G's own precision, since each pivot waits for the one before
        pivot = G.dtype.type(0 if G[k, k] < tiny else -1) / max(G[k, k], tiny)
        z[k], inverses[k] = gradient[k], pivot
        descent -= np.float64(z[k]) ** 2 * pivot
        add_multiples(G, k + 1, rank, G[k, k + 1 :], pivot, k, k + 1)
        add_multiples(G, len(G) - 1, len(G), z[k:], pivot, k, k + 1)
    for k in range(rank - 1, -1, -1):
        change = z[k] = z[k] * inverses[k]
        desk.vectors[NEW, k] = old[k] + change
        length += np.float64(change) ** 2
        for j in range(k):
            z[j] += G[j, k] * change
    return Move(0.0, total + 0 * length, 0.5 * descent, descent - mu * length)


@inlined
def _add_row(desk: Desk, change: float, row: int) -> None:
    """The gradient's answer to a change in one variable."""
    desk.terms[0, 0] = change
    add_multiples(desk.G, len(desk.G) - 1, len(desk.G), desk.terms[0], 1.0, row, 0)


@inlined
def _value(desk: Desk, reg: Handle, which: int) -> float:
    v: Array = desk.v[0]
    for k in range(len(v)):
        v[k] = desk.vectors[which, k]
    return float(call_for_number(reg.value, (v, reg.parameters[0])))
