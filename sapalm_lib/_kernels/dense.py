"""SAPALM for a dense matrix and the squared loss.

A block is a tile: some neighbouring columns of X, or of Y. With Y as read, the gradient
in entry (k, i) of X is (G X - P)[k, i], where G = Y Y^T and P = Y A^T, and L_j = G[k, k].
So one product serves every entry of the tile, and an epoch costs O(n^2 d).
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._jit import kernel, reduction, subroutine
from .._steps import LONGEST_STEP, Rule, step_size, violation
from ..losses import _squared
from .machine import call, fetch_add, load
from .products import add_product, add_product_transposed, clear, copy, scratch
from .reading import Reader, read, sample
from .schedule import EXHAUSTED, OWN, PAUSED, Board, Seat, commit, rule_now, select
from .simd import HEIGHT


class Side(NamedTuple):
    """One factor, and one worker's reader of the other."""

    factor: Array  # rank x n, shared
    tile: int  # columns in a tile
    by_rows: bool  # whether the factor's columns match the rows of the stored matrix
    prox: int  # an address
    parameters: Array
    reader: Reader


class Desk(NamedTuple):
    """One worker's room for the tile in hand."""

    x: Array  # rank x tile
    P: Array  # rank x tile
    Gx: Array  # HEIGHT x tile
    change: Array  # HEIGHT x tile
    v: Array  # tile, in float64


def new_desk(rank: int, tile: int, dtype: np.dtype) -> Desk:
    """Allocate a Desk."""
    x, P, Gx, change = (scratch(rows, tile, dtype) for rows in (rank, rank, HEIGHT, HEIGHT))
    return Desk(x, P, Gx, change, np.empty(tile))


@kernel
def work(
    A: Array,
    sides: tuple[Side, ...],
    desk: Desk,
    sweeps: int,
    board: Board,
    seat: Seat,
    rng: np.random.Generator,
    rule: Rule,
    quota: int,
) -> int:
    """Algorithm 1, for at most quota tiles. With sweeps = 0, measure and change nothing."""
    for _ in range(quota):
        # Select.
        block = select(board, seat, rng)
        if block == EXHAUSTED:
            return EXHAUSTED
        s = 0 if block < board.groups[1] else 1
        side, other = sides[s], sides[1 - s].factor
        start = (block - board.groups[s]) * side.tile
        stop = min(start + side.tile, side.factor.shape[1])
        rank, width, now = len(other), stop - start, rule_now(board, rule)

        # Read.
        before = _written(board)
        count, weight = sample(side.reader, other.shape[1], now.batch, rng)
        runs = side.reader.runs[:count]
        cells = A[start:stop, :] if side.by_rows else A[:, start:stop]
        if not read(desk.P, side.reader, other, before[1 - s], cells, side.by_rows, runs, board):
            return EXHAUSTED
        for k in range(rank):
            copy(desk.x[k], side.factor[k, start:stop])

        # Gradient, step and prox.
        board.violation[block] = _sweep(side, desk, width, weight, now, rng, sweeps > 0)
        for _ in range(sweeps - 1):
            _sweep(side, desk, width, weight, now, rng, sweeps > 0)

        # Write.
        after = _written(board)
        if sweeps:
            for k in range(rank):
                copy(side.factor[k, start:stop], desk.x[k, :width])
            fetch_add(board.counters, OWN + s, rank * width)
        stale = after[1 - s] != before[1 - s]
        epoch = commit(board, seat, after[0] + after[1] - before[0] - before[1] if stale else 0)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def _written(board: Board) -> tuple[int, int]:
    """How many entries of X, and of Y, have been written so far."""
    return load(board.counters, OWN), load(board.counters, OWN + 1)


@subroutine
def _sweep(
    side: Side,
    desk: Desk,
    width: int,
    weight: float,
    rule: Rule,
    rng: np.random.Generator,
    move: bool,
) -> float:
    """Update the tile entry by entry, and return its violation.

    Entries of one component do not interact, so they move together, as a vector.
    """
    rank, G, v = len(desk.x), side.reader.G, desk.v[:width]
    total = 0.0
    # Injected noise over a vanishing L_j would be a boundless kick. This floor has L_j's units.
    floor = rule.sigma ** (2 / 3)
    for first in range(0, rank, HEIGHT):
        last = min(first + HEIGHT, rank)
        clear(desk.Gx, width)
        add_product(desk.Gx[:, :width], G[first:last, :rank], desk.x[:, :width])
        for k in range(first, last):
            b, x = k - first, desk.x[k]
            # Gradient. Gx must first catch up with the components that moved since.
            if move and b:
                moved = desk.change[:b, :width]
                add_product(desk.Gx[b : b + 1, :width], G[k : k + 1, first:k], moved)
            Gx, P = desk.Gx[b], desk.P[k]
            # Step. Once its square underflows, a component counts as zero.
            square = side.reader.squares[k]
            lipschitz = max(0.0 if square < np.finfo(G.dtype).tiny else square, floor)
            gamma = step_size(rule, lipschitz)
            pull = 0.0 if gamma == LONGEST_STEP else gamma * weight
            for i in range(width):
                v[i] = x[i] - pull * (Gx[i] - P[i])
            for i in range(width if rule.sigma else 0):
                v[i] -= gamma * rule.sigma * rng.standard_normal()
            total += _nan_unless_finite(v)  # a prox could clip an overflow out of sight
            # Prox.
            call(side.prox, (v, gamma, side.parameters, move and x.itemsize == 4))
            distance = _distance(v, x, desk.change[b])
            total += violation(distance, gamma, lipschitz) if lipschitz != 0 else 0 * distance
            if move:
                copy(x, v)
    return total


@reduction
def _nan_unless_finite(v: Array) -> float:
    total = 0.0
    for i in range(len(v)):
        total += 0 * v[i]
    return total


@reduction
def _distance(w: Array, x: Array, change: Array) -> float:
    total = 0.0
    for i in range(len(w)):
        change[i] = w[i] - x[i]
        total += (w[i] - x[i]) ** 2
    return total


@kernel
def multiply(out: Array, F: Array, A: Array, start: int, stop: int, by_rows: bool) -> None:
    """out[:, :stop - start] = F @ A[start:stop].T if by_rows, else F @ A[:, start:stop]."""
    clear(out, stop - start)
    if by_rows:
        add_product_transposed(out[:, : stop - start], F[:, :], A[start:stop, :])
    else:
        add_product(out[:, : stop - start], F[:, :], A[:, start:stop])


@kernel
def loss(A: Array, Xt: Array, Y: Array, room: Array) -> float:
    """The loss of Xt @ Y against A, cell by cell: expanding the square would cancel digits."""
    total = 0.0
    height, width = room.shape
    for j in range(0, A.shape[1], width):
        columns = min(width, A.shape[1] - j)
        for i in range(0, len(A), height):
            clear(room, columns)
            add_product(room[:, :columns], Xt[i : i + height, :], Y[:, j : j + columns])
            for r in range(min(height, len(A) - i)):
                total += _row_loss(room[r], A[i + r, j : j + columns])
    return total


@reduction
def _row_loss(prediction: Array, observed: Array) -> float:
    total = 0.0
    for j in range(len(observed)):
        total += _squared(np.float64(prediction[j]), np.float64(observed[j]))
    return total


@kernel
def moments(A: Array, column_sums: Array) -> tuple[float, float]:
    """Add up the columns; return the sums of the squared cells and of the squared row sums."""
    squares = squared_rows = 0.0
    for i in range(len(A)):
        total, square = _row_moments(A[i], column_sums)
        squares += square
        squared_rows += total**2
    return squares, squared_rows


@reduction
def _row_moments(row: Array, column_sums: Array) -> tuple[float, float]:
    total = square = 0.0
    for j in range(len(row)):
        cell = np.float64(row[j])
        total += cell
        square += cell * cell
        column_sums[j] += cell
    return total, square
