"""The paper's gradient, step and prox, on some columns of a factor.

With the other factor held, the loss in these columns x is 0.5 <x, G x> - <P, x> plus a
constant. So its gradient is G x - P, and any number of sweeps can follow one product.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.prox.base import MIXTURE, VECTOR, VERTEX, Handle
from sapalm_lib.steps import StepRule, violation
from sapalm_lib.tuned.factors.updates import add_noise, norm_bound, step_for
from sapalm_lib.tuned.simd.access import window
from sapalm_lib.tuned.simd.product_loops import OVERRUN, ROWS, combine_rows
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import scratch
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import Function, inlined, inlined_reduction, kernel
from sapalm_lib.utils.records import Record

_CHUNK_BYTES = 24576
_LEAST_CHUNK = 64  # columns


class Quadratic(NamedTuple):
    """The loss in consecutive pieces of columns, each from its own read of the other factor."""

    P: Array  # rank x columns
    G: Array  # pieces x rank x rank
    squares: Array  # pieces x rank: L_j
    edges: Array  # where each piece starts, and then the number of columns
    offset: int  # of the first column, in P


class TileBuffers(Record):
    """One worker's memory for the columns in hand."""

    P: Array  # rank x a tile
    x: Array  # rank x the columns that are updated together
    Gx: Array  # likewise
    v: Array  # a row or a column of x, in float64
    edges: Array  # for a Quadratic of one piece
    # Only an accelerated update uses these, which are shaped like x.
    old: Array
    gradient: Array
    target: Array


def chunk_width(rank: int, dtype: np.dtype) -> int:
    """How many columns to update together: few for the cache, but enough to pay for each step."""
    strip = OVERRUN // dtype.itemsize
    return max(_CHUNK_BYTES // (rank * OVERRUN) * strip, _LEAST_CHUNK)


def new_buffers(rank: int, tile: tuple[int, int], columns: int, dtype: np.dtype) -> TileBuffers:
    """For products of this shape, of which so many columns are updated together.

    The margins of those like x are zeros, since arithmetic on leftovers can be slow.
    """
    matrices = scratch(5 * rank, columns + OVERRUN // dtype.itemsize, dtype, np.zeros)
    x, Gx, old, gradient, target = matrices.reshape(5, rank, -1)
    v = np.empty(max(rank, columns))
    return TileBuffers(
        scratch(*tile, dtype), x, Gx, v, np.zeros(2, np.int64), old, gradient, target
    )


def sweep_for(scope: int) -> Function:
    """The sweep for a regularizer of this scope."""
    return sweep_components if scope < VECTOR else sweep_vectors


@kernel
def sweep_components(
    reg: Handle,
    loss: Quadratic,
    buffers: TileBuffers,
    weight: float,
    rule: StepRule,
    rng: np.random.Generator,
    moves: bool,
) -> float:
    """Update buffers.x one component after another, and return its violation.

    Entries of one component do not interact in the loss, so they move together, as a vector.
    """
    width = loss.edges[-1]
    v = buffers.v[:width]
    to_float32 = moves and buffers.x.itemsize == 4
    rank = len(buffers.x)
    Gx = buffers.Gx[:ROWS]
    total = 0.0
    for k in range(rank):
        x = buffers.x[k]
        # Gradient.
        if k % ROWS == 0:
            gram_rows(Gx, k, buffers.x, loss)
        # Step.
        curvature = 0.0
        for piece in range(len(loss.G)):
            own = safe_curvature(loss.squares[piece, k], loss.G[piece, k, k], weight, rule)
            curvature = max(own, curvature)
        step = step_for(curvature, x, weight, rule)
        for piece in range(len(loss.G)):
            total += _descend(v, x, Gx, loss, piece, k, step.pull)
        if rule.sigma:
            add_noise(v, step.gamma * rule.sigma, rng)
        # Prox.
        call(reg.prox, (v, step.gamma, reg.parameters[k], to_float32))
        distance = _move(x, v, Gx[k % ROWS], moves)
        total += violation(distance, step.gamma, step.lipschitz)
    return total


@kernel
def sweep_vectors(
    reg: Handle,
    loss: Quadratic,
    buffers: TileBuffers,
    weight: float,
    rule: StepRule,
    rng: np.random.Generator,
    moves: bool,
) -> float:
    """Update each column of buffers.x as one block, and return their violation."""
    x, Gx = buffers.x, buffers.Gx
    rank = len(x)
    G = loss.G[0, :rank]
    v = buffers.v[:rank]
    to_float32 = moves and x.itemsize == 4
    one_hot = reg.scope == VERTEX  # among such vectors <x, G x> is linear, so no step is too long
    # Gradient.
    for k in range(0, rank, ROWS):
        gram_rows(Gx[k:], k, x, loss)
    # Step.
    curvature = norm_bound(G, reg.scope == MIXTURE, v) * (weight if rule.batch else 1.0)
    step = step_for(curvature, x[0], weight, rule)
    total = 0.0
    for i in range(loss.edges[-1]):
        for k in range(rank):
            if one_hot:  # the gain of choosing k
                v[k] = Gx[k, i] = weight * (loss.P[k, loss.offset + i] - 0.5 * G[k, k])
            else:
                v[k] = x[k, i] - step.pull * (Gx[k, i] - loss.P[k, loss.offset + i])
            total += 0 * v[k]  # a prox could clip an overflow out of sight
        if rule.sigma:
            add_noise(v, rule.sigma * (1.0 if one_hot else step.gamma), rng)
        # Prox.
        call(reg.prox, (v, step.gamma, reg.parameters[0], to_float32))
        distance = gain = 0.0
        for k in range(rank):
            distance += (v[k] - x[k, i]) ** 2
            gain += (v[k] - x[k, i]) * Gx[k, i]
            if moves:
                x[k, i] = v[k]
        total += 2 * abs(gain) if one_hot else violation(distance, step.gamma, step.lipschitz)
    return total


@inlined
def safe_curvature(lipschitz: float, of_batch: float, weight: float, rule: StepRule) -> float:
    """A component's L_j, or more if its step would climb the far side of the batch's parabola."""
    if not rule.batch:
        return lipschitz
    return max(lipschitz, 0.5 * weight * of_batch / rule.damping - rule.allowance)


@inlined
def gram_rows(out: Array, k: int, x: Array, loss: Quadratic) -> None:
    """out[:ROWS] = (G x)[k:k + ROWS]. Each piece overwrites what the one before it ran into."""
    for piece in range(len(loss.G)):
        rows = loss.G[piece, k : min(k + ROWS, len(x))]
        combine_rows(out, rows, x, loss.edges[piece], loss.edges[piece + 1])


@inlined_reduction
def _descend(
    v: Array, x: Array, Gx: Array, loss: Quadratic, piece: int, k: int, pull: float
) -> float:
    """v = x - pull (G x - P) in a piece. Returns 0, or NaN for an overflow that a prox could hide.

    Up to two components have moved since this row of G x was formed. Each has left its change in
    its own row.
    """
    low = loss.edges[piece]
    width = loss.edges[piece + 1] - low
    row = k % ROWS
    g = loss.G[piece, k]
    zero = g.dtype.type(0)
    first, second = g[k - row] if row else zero, g[k - 1] if row == 2 else zero
    of_first, of_second = window(Gx[0], low, width), window(Gx[row // 2], low, width)
    formed, P = window(Gx[row], low, width), window(loss.P[k], loss.offset + low, width)
    v, x = window(v, low, width), window(x, low, width)
    total = 0.0
    for i in range(width):
        gradient = formed[i] - P[i] + first * of_first[i] + second * of_second[i]
        v[i] = x[i] - pull * gradient
        total += 0 * v[i]
    return total


@inlined_reduction
def _move(x: Array, w: Array, change: Array, moves: bool) -> float:
    """Set x to w and note the change, if it moves. Returns the squared distance between them."""
    total = 0.0
    for i in range(len(w)):
        total += (w[i] - x[i]) ** 2
        new = x.dtype.type(w[i]) if moves else x[i]
        change[i] = new - x[i]
        x[i] = new
    return total
