"""SAPALM for a factorization with the squared loss.

A block is a tile: some neighbouring columns of X, or of Y. With Y as read, the gradient
in entry (k, i) of X is (G X - P)[k, i], where G = Y Y^T and P = Y A^T, and L_j = G[k, k].
So one product serves every entry of the tile, and an epoch costs O(n^2 d).

A regularizer that ties a whole component together cannot act on a tile. There each worker
stages its tile's P and G, and whoever stages the last one updates the whole factor.
"""

from typing import Any, NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.snapshot import Reader, sample, subtract_centre
from sapalm_lib.kernels.complete.sweeps import Desk, Model, improve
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
from sapalm_lib.kernels.vector.products import clear, copy, copy_columns
from sapalm_lib.prox.base import COMPONENT, Handle
from sapalm_lib.steps import Rule
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, subroutine


class Hall(NamedTuple):
    """Desks wide enough for a whole factor. There is a spare, in case a worker stalls at one."""

    rooms: Array
    vectors: Array
    busy: Array


class Side(NamedTuple):
    """One factor and what updates it. All but the reader is shared."""

    factor: Array  # rank x n
    cells: Any  # dense.Cells or sparse.Cells
    read: int  # the address of that module's read
    reg: Handle
    sweep: int  # the address of the sweep that suits it
    sweeps: int  # MEASURE, PLAIN, or the most that an accelerated update makes
    chunk: int  # columns that are updated together
    stage: Model  # its edges are those of the tiles; the rest is empty unless it is needed
    writes: Array  # how often each tile has been written
    reader: Reader


@kernel
def work(
    sides: tuple[Side, ...],
    own: Desk,
    hall: Hall,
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
        side, other, now = sides[s], sides[1 - s].factor, rule_now(board, rule)
        reader, tiles, joint = side.reader, len(side.writes), side.reg.scope == COMPONENT
        tile = fetch_add(counters, TAKEN + s, 1) % tiles if joint else block - groups[s]
        start, stop = side.stage.edges[tile], side.stage.edges[tile + 1]
        slot, desk, held = 0 if joint else tile, own, -1

        # Read.
        before, writes = written(board), load(side.writes, slot)
        count, weight = sample(reader, other.shape[1], now.batch, rng)
        clear(desk.P, stop - start)
        version, runs = before[1 - s], reader.runs[:count]
        call(side.read, (desk.P, side.cells, start, stop, reader, other, version, runs, counters))
        if load(counters, ABORT):
            return EXHAUSTED
        subtract_centre(desk.P, reader, side.cells.centre, start, stop)
        if joint:  # only the last worker to stage a tile goes on, with the whole factor
            _stage(side.stage, tile, desk.P, reader)
            start = stop = 0
            if fetch_add(counters, STAGED + s, 1) % tiles == tiles - 1:
                held = _claim(hall.busy)
            if held >= 0:
                room, v, stop = hall.rooms[held], hall.vectors[held], side.factor.shape[1]
                desk = Desk(own.P, room[0], room[1], room[2], room[3], room[4], v, own.edges)

        violation = descent = 0.0
        after = written(board)
        for low in range(start, stop, side.chunk):
            # Gradient, step and prox.
            width = desk.edges[1] = min(side.chunk, stop - low)
            model = Model(desk.P, reader.G, reader.squares, desk.edges, low - start)
            copy_columns(desk.x, 0, side.factor, low, width)
            measures = _update(side, side.stage if joint else model, desk, weight, now, rng, board)
            violation, descent = violation + measures[0], descent + measures[1]

            # Write. The paper's update may be late, but an accelerated one never undoes a newer.
            after = written(board)
            if side.sweeps > PLAIN and load(side.writes, slot) != writes:
                break
            if side.sweeps != MEASURE:
                copy_columns(side.factor, low, desk.x, 0, width)
            if low + width == stop:
                board.measures[VIOLATION, groups[s] + slot] = violation
                board.measures[DESCENT, groups[s] + slot] = descent
                fetch_add(side.writes, slot, 1)
                entries = 0 if side.sweeps == MEASURE else len(other) * (stop - start)
                fetch_add(counters, WRITTEN + s, entries)
        if held >= 0:
            fetch_add(hall.busy, held, -1)
        epoch = commit(board, seat, delay(before, after, s))
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def _claim(busy: Array) -> int:
    """A desk that nobody else holds, or -1. It never waits."""
    for desk in range(len(busy)):
        if fetch_add(busy, desk, 1) == 0:
            return desk
        fetch_add(busy, desk, -1)
    return -1


@subroutine
def _stage(stage: Model, tile: int, P: Array, reader: Reader) -> None:
    start, stop = stage.edges[tile], stage.edges[tile + 1]
    copy_columns(stage.P, start, P, 0, stop - start)
    copy_columns(stage.G[tile], 0, reader.G[0], 0, len(P))
    copy(stage.squares[tile], reader.squares[0])


@subroutine
def _update(
    side: Side,
    model: Model,
    desk: Desk,
    weight: float,
    rule: Rule,
    rng: np.random.Generator,
    board: Board,
) -> tuple[float, float]:
    """Update desk.x. Returns its violation, and its descent if that is known."""
    if side.sweeps > PLAIN:
        overshoot = board.dials[OVERSHOOT]
        return improve(side.sweep, side.sweeps, overshoot, side.reg, model, desk, rule, rng)
    arguments = side.reg, model, desk, weight, rule, rng, side.sweeps == PLAIN
    return call_for_number(side.sweep, arguments), 0.0
