"""The offsets of a tile.

They are two more rows of each factor: b and ones below X, and ones and c below Y. So the read
gives their part of G and P too.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.snapshot import Snapshot
from sapalm_lib.tuned.complete.summaries import NO_VERSION
from sapalm_lib.tuned.factors.updates import step_for
from sapalm_lib.tuned.observed.plain_update import offset_move
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import subroutine
from sapalm_lib.utils.records import Record


class Tile(NamedTuple):
    """Some columns of a factor, with what a worker has read for them."""

    factor: Array
    rows: Array  # the same, and any two more
    snapshot: Snapshot
    P: Array
    start: int
    stop: int


class TileOffsets(Record):
    """One worker's, for one factor."""

    row: int  # that holds the offsets
    ridge: float
    follow: bool  # whether they stay at their best while the vectors move
    gradients: Array  # shaped like P
    went_alone: Array  # for each vector of the tile; then its offset has been updated with it


@subroutine
def find_gradients(out: Array, tile: Tile, first: int, last: int) -> None:
    """These rows of G x - P."""
    width = tile.stop - tile.start
    for k in range(first, last):
        for i in range(width):
            out[k, i] = -tile.P[k, i]
    _add_product(out, tile, first, last, len(tile.rows))


@subroutine
def update(
    own: TileOffsets,
    tile: Tile,
    weight: float,
    rule: StepRule,
    moves: bool,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Gradient, step and prox. Returns the violation and the descent."""
    offsets = tile.rows[own.row, tile.start : tile.stop]
    find_gradients(own.gradients, tile, own.row, own.row + 1)
    curvature = tile.snapshot.squares[0, own.row]
    step = step_for(curvature, offsets, 1.0, rule)
    violation = descent = 0.0
    for i in range(len(offsets)):
        if own.went_alone[i]:
            continue
        slope = weight * own.gradients[own.row, i]
        noise = rule.sigma * rng.standard_normal() if rule.sigma else 0.0
        move = offset_move(offsets[i], slope, noise, curvature, own.ridge, step)
        if moves:
            offsets[i] += move.shift
        violation += move.violation
        descent += move.descent
    return violation, descent if math.isfinite(descent) else 0.0


@subroutine
def subtract(tile: Tile) -> None:
    """Turn P into a product with what the offsets leave of the matrix."""
    rank = len(tile.factor)
    for extra in range(rank, len(tile.rows)):
        given = tile.rows[extra, tile.start : tile.stop]
        for k in range(rank):
            _subtract_multiple(tile.P[k], tile.snapshot.G[0, k, extra], given)


@subroutine
def eliminate(own: TileOffsets, tile: Tile) -> None:
    """Turn G and P into those of the loss with each offset at its best.

    That best is linear in the vector x: it falls by s . x / n, where s is the offsets' row of G
    and n their curvature. So G loses s s^T / n, and P keeps the gradient at x as it is.
    """
    snapshot = tile.snapshot
    G = snapshot.G[0]
    s = G[own.row]
    rank = len(tile.factor)
    inverse = _inverse_curvature(own, tile)
    couplings = own.gradients[own.row, : tile.stop - tile.start]
    for i in range(len(couplings)):
        couplings[i] = 0
    _add_product(own.gradients, tile, own.row, own.row + 1, rank)
    snapshot.version[0] = NO_VERSION  # since G is overwritten
    for k in range(rank):
        _subtract_multiple(tile.P[k], inverse * s[k], couplings)
        _subtract_multiple(G[k], inverse * s[k], s[:rank])
        snapshot.squares[0, k] = G[k, k]


@subroutine
def follow(own: TileOffsets, tile: Tile) -> None:
    """Move the offsets to their best, once the vectors have moved after ``eliminate``."""
    offsets = tile.rows[own.row, tile.start : tile.stop]
    changes = own.gradients[own.row]
    for i in range(len(offsets)):
        changes[i] = -changes[i]
    _add_product(own.gradients, tile, own.row, own.row + 1, len(tile.factor))
    _subtract_multiple(offsets, _inverse_curvature(own, tile), changes[: len(offsets)])


@subroutine
def _inverse_curvature(own: TileOffsets, tile: Tile) -> float:
    """A little less, so that rounding leaves some curvature to a component that is constant."""
    margin = 1 + 1000 * np.float64(np.finfo(tile.P.dtype).eps)
    return float(1 / (margin * tile.snapshot.squares[0, own.row] + own.ridge))


@subroutine
def _add_product(out: Array, tile: Tile, first: int, last: int, depth: int) -> None:
    """out += G x, in these rows, for so many leading rows of x."""
    G = tile.snapshot.G[0, first:last, :depth]
    x = tile.rows[:depth, tile.start : tile.stop]
    call(tile.snapshot.products.plain, (out[first:last, : x.shape[1]], G, x))


@subroutine
def _subtract_multiple(out: Array, multiple: float, u: Array) -> None:
    for i in range(len(u)):
        out[i] -= multiple * u[i]
