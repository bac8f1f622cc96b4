"""Gradient, step and prox, on some columns of a factor.

With the other factor held, the loss in these columns x is 0.5 <x, G x> - <P, x> plus a
constant. So its gradient is G x - P, and any number of sweeps can follow one product.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.snapshot import dot
from sapalm_lib.kernels.scheduling.atomics import call, call_for_number
from sapalm_lib.kernels.vector.product_loops import OVERRUN, combine_rows
from sapalm_lib.kernels.vector.products import copy_columns, scratch
from sapalm_lib.prox.base import MIXTURE, VECTOR, VERTEX, Handle
from sapalm_lib.steps import LONGEST_STEP, Rule, step_size, violation
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, reduction, subroutine

_CHUNK_BYTES = 24576
_ENOUGH = 0.01  # sweeps end once their violation is this share of the first one's


class Model(NamedTuple):
    """The loss in consecutive pieces of columns, each from its own read of the other factor."""

    P: Array  # rank x columns
    G: Array  # pieces x rank x rank
    squares: Array  # pieces x rank
    edges: Array  # where each piece starts, and then the number of columns
    offset: int  # of the first column, in P


class Desk(NamedTuple):
    """One worker's room for the columns in hand."""

    P: Array  # rank x a tile
    x: Array  # rank x the columns that are updated together, as are the next four
    old: Array
    gradient: Array
    target: Array
    Gx: Array
    v: Array  # a row or a column of x, in float64
    edges: Array  # for a Model of one piece


def chunk(rank: int, dtype: np.dtype) -> int:
    """How many columns to update together, so that they stay in the first-level cache."""
    strip = OVERRUN // dtype.itemsize
    return max(_CHUNK_BYTES // (rank * OVERRUN), 1) * strip


def new_rooms(count: int, rank: int, columns: int, dtype: np.dtype) -> tuple[Array, Array]:
    """For each of count desks, its five matrices and its vector.

    Their margins are zeros, since arithmetic on leftovers can be slow.
    """
    rooms = scratch(count * 5 * rank, columns + OVERRUN // dtype.itemsize, dtype, np.zeros)
    return rooms.reshape(count, 5, rank, -1), np.empty((count, max(rank, columns)))


def new_desk(rank: int, tile: int, columns: int, dtype: np.dtype) -> Desk:
    """Allocate a Desk."""
    ((x, old, gradient, target, Gx),), (v,) = new_rooms(1, rank, columns, dtype)
    return Desk(scratch(rank, tile, dtype), x, old, gradient, target, Gx, v, np.zeros(2, np.int64))


@kernel
def sweep_components(
    reg: Handle,
    model: Model,
    desk: Desk,
    weight: float,
    rule: Rule,
    rng: np.random.Generator,
    move: bool,
) -> float:
    """Update desk.x one component after another, and return its violation.

    Entries of one component do not interact in the loss, so they move together, as a vector.
    """
    rank, width, total = len(desk.x), model.edges[-1], 0.0
    v = desk.v[:width]
    for k in range(rank):
        # Gradient.
        x, square = desk.x[k], 0.0
        _g_row(desk.Gx, 0, k, desk.x, model.G, model.edges)
        # Step.
        for piece in range(len(model.G)):
            square = max(model.squares[piece, k], square)
        lipschitz, gamma, pull = step_for(square, x, weight, rule)
        total += _descend(v, x, desk.Gx[0], model.P[k, model.offset :], pull)
        if rule.sigma:
            add_noise(v, gamma * rule.sigma, rng)
        # Prox.
        call(reg.prox, (v, gamma, reg.parameters[k], move and x.itemsize == 4))
        distance = _distance(v, x, move)
        total += violation(distance, gamma, lipschitz)
    return total


@kernel
def sweep_vectors(
    reg: Handle,
    model: Model,
    desk: Desk,
    weight: float,
    rule: Rule,
    rng: np.random.Generator,
    move: bool,
) -> float:
    """Update each column of desk.x as one block, and return their violation."""
    rank, width, total = len(desk.x), model.edges[-1], 0.0
    x, Gx, G, v = desk.x, desk.Gx, model.G[0], desk.v[:rank]
    for k in range(rank):
        _g_row(Gx, k, k, x, model.G, model.edges)
    square = norm_bound(G, reg.scope == MIXTURE, v) * (weight if rule.batch else 1.0)
    lipschitz, gamma, pull = step_for(square, x[0], weight, rule)
    for i in range(width):
        # Gradient and step. Among one-hot vectors <x, G x> is linear, so no step is too long.
        for k in range(rank):
            if reg.scope == VERTEX:
                v[k] = Gx[k, i] = weight * (model.P[k, model.offset + i] - 0.5 * G[k, k])
            else:
                v[k] = x[k, i] - pull * (Gx[k, i] - model.P[k, model.offset + i])
            total += 0 * v[k]  # a prox could clip an overflow out of sight
        if rule.sigma:
            add_noise(v, rule.sigma * (1.0 if reg.scope == VERTEX else gamma), rng)
        # Prox.
        call(reg.prox, (v, gamma, reg.parameters[0], move and x.itemsize == 4))
        distance = descent = 0.0
        for k in range(rank):
            distance += (v[k] - x[k, i]) ** 2
            descent += (v[k] - x[k, i]) * Gx[k, i]
            if move:
                x[k, i] = v[k]
        if reg.scope == VERTEX:
            total += 2 * abs(descent)
        else:
            total += violation(distance, gamma, lipschitz)
    return total


@subroutine
def improve(
    sweep: int,
    sweeps: int,
    overshoot: float,
    reg: Handle,
    model: Model,
    desk: Desk,
    rule: Rule,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Sweep several times, towards a point beyond the minimum. Returns violation and descent.

    The sweeps minimize the model with its curvature divided by 1 + overshoot. That is
    over-relaxation with the regularizer inside, so zeros and constraints survive it. If the
    true objective rises, they start again without overshoot.
    """
    rank, width = len(desk.x), model.edges[-1]
    x, old, gradient, target = desk.x, desk.old, desk.gradient, desk.target
    copy_columns(old, 0, x, 0, width)
    before = penalty(reg, x, 0, rank, width, 1.0, desk.v)
    for k in range(rank):
        _g_row(desk.Gx, 0, k, x, model.G, model.edges)
        _combine(gradient[k, :width], desk.Gx[0], -1.0, model.P[k, model.offset :])
    while True:
        for k in range(rank):
            _combine(target[k, :width], model.P[k, model.offset :], -overshoot, gradient[k])
        weight = 1 / (1 + overshoot)
        longer = Rule(rule.damping * weight, rule.allowance, 0.0, 0.0, 0.0, 0.0)
        beyond = Model(target, model.G, model.squares, model.edges, 0)
        arguments = reg, beyond, desk, weight, longer, rng, np.bool_(True)
        first = latest = call_for_number(sweep, arguments)
        for _ in range(sweeps - 1):
            if latest > _ENOUGH * first:
                latest = call_for_number(sweep, arguments)

        # The objective changes by <step, gradient + G step / 2> and the penalty.
        step, rise = target, penalty(reg, x, 0, rank, width, 1.0, desk.v) - before
        for k in range(rank):
            _combine(step[k, :width], x[k], -1.0, old[k])
        for k in range(rank):
            _g_row(desk.Gx, 0, k, step, model.G, model.edges)
            rise += dot(step[k, :width], gradient[k]) + 0.5 * dot(step[k, :width], desk.Gx[0])
        if rise <= 0 or overshoot == 0:
            return first + 0 * latest, -rise if math.isfinite(rise) else 0.0
        overshoot = 0.0
        copy_columns(x, 0, old, 0, width)


@subroutine
def penalty(
    reg: Handle, x: Array, first: int, last: int, width: int, scale: float, room: Array
) -> float:
    """The penalty on scale * x[first:last, :width]. One on vectors needs all the rows."""
    total = 0.0
    if reg.scope < VECTOR:
        for k in range(first, last):
            row = x[k]
            for i in range(width):
                room[i] = scale * row[i]
            total += call_for_number(reg.value, (room[:width], reg.parameters[k]))
    else:
        for i in range(width):
            for k in range(len(x)):
                room[k] = scale * x[k, i]
            total += call_for_number(reg.value, (room[: len(x)], reg.parameters[0]))
    return total


@subroutine
def _g_row(out: Array, row: int, k: int, x: Array, G: Array, edges: Array) -> None:
    """out[row] = (G x)[k]. Each piece overwrites what the one before it ran into."""
    for piece in range(len(G)):
        combine_rows(out, row, G[piece, k], x, edges[piece], edges[piece + 1])


@subroutine
def step_for(square: float, x: Array, weight: float, rule: Rule) -> tuple[float, float, float]:
    """L_j, gamma_j, and what the gradient is multiplied by."""
    # Once its square underflows, a component counts as zero. Injected noise over a vanishing
    # L_j would be a boundless kick, so there L_j has a floor, in its own units.
    floor = rule.sigma ** (2 / 3) if rule.sigma else 0.0
    lipschitz = max(0.0 if square < np.finfo(x.dtype).tiny else square, floor)
    gamma = step_size(rule, lipschitz)
    return lipschitz, gamma, 0.0 if gamma == LONGEST_STEP else gamma * weight


@subroutine
def norm_bound(G: Array, centred: bool, means: Array) -> float:
    """At least the largest eigenvalue of G; if centred, along directions that keep a sum."""
    rank = len(G)
    trace = mean = frobenius = gershgorin = 0.0
    for k in range(rank):
        trace, means[k] = trace + G[k, k], 0.0
        for j in range(rank if centred else 0):
            means[k] += G[k, j] / rank
        mean += means[k] / rank
    for k in range(rank if trace else 0):
        absolute = 0.0
        for j in range(rank):
            entry = (G[k, j] - means[k] - means[j] + mean) / trace
            absolute, frobenius = absolute + abs(entry), frobenius + entry**2
        gershgorin = max(absolute, gershgorin)
    return trace * (min(gershgorin, math.sqrt(frobenius)) + float(np.finfo(G.dtype).eps))


@subroutine
def add_noise(v: Array, deviation: float, rng: np.random.Generator) -> None:
    for i in range(len(v)):
        v[i] -= deviation * rng.standard_normal()


@subroutine
def _combine(out: Array, u: Array, weight: float, v: Array) -> None:
    for i in range(len(out)):
        out[i] = u[i] + weight * v[i]


@reduction
def _descend(v: Array, x: Array, Gx: Array, P: Array, pull: float) -> float:
    """Returns 0, or NaN for an overflow, which a prox could clip out of sight."""
    total = 0.0
    for i in range(len(v)):
        v[i] = x[i] - pull * (Gx[i] - P[i])
        total += 0 * v[i]
    return total


@reduction
def _distance(w: Array, x: Array, move: bool) -> float:
    total = 0.0
    for i in range(len(w)):
        total += (w[i] - x[i]) ** 2
        if move:
            x[i] = w[i]
    return total
