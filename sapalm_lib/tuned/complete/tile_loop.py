"""Algorithm 1 for a factorization with every cell and the squared loss.

A block is a tile: some neighbouring columns of X, or of Y. With Y as read, the gradient
in entry (k, i) of X is (G X - P)[k, i], where G = Y Y^T and P = Y A^T, and L_j = G[k, k].
So one product serves every entry of the tile, and an epoch costs O(n^2 d).

Holes, weights and offsets are corrections to G and P. Without any, numba leaves that code out.
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.solver.epochs import commit
from sapalm_lib.solver.schedules import rule_now, select
from sapalm_lib.solver.state import ABORT, EXHAUSTED, PAUSED, SharedState, WorkerState
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.corrections import (
    Corrections,
    correct_tile,
    update_the_rest,
    with_totals,
)
from sapalm_lib.tuned.complete.joint_update import WideBuffers
from sapalm_lib.tuned.complete.snapshot import subtract_centre, summarize
from sapalm_lib.tuned.complete.summaries import begin_writing, end_writing
from sapalm_lib.tuned.complete.sweeps import TileBuffers
from sapalm_lib.tuned.complete.tile_update import Side, Task, update_in_chunks
from sapalm_lib.tuned.factors.minibatch import sample
from sapalm_lib.tuned.factors.overshoot import OVERSHOOT
from sapalm_lib.tuned.factors.tiles import Outcome, axis_of, delay_since, publish, tile_of, written
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.buffers import clear, copy
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import inlined, kernel


class Read(NamedTuple):
    """What ``read_tile`` hands to ``update_tile``, beside P and the side's snapshot with G."""

    axis: int
    tile: int
    version: int  # of what will be written, before the read
    written: tuple[int, int]  # the entries of X and of Y, before the read
    weight: float  # which makes a minibatch's gradient unbiased
    rule: StepRule


@kernel
def work(
    sides: tuple[Side, ...],
    own: TileBuffers,
    wide: WideBuffers,
    corrections: tuple[Corrections, ...] | None,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: StepRule,
    updates: int,
) -> int:
    """Update at most this many tiles."""
    for _ in range(updates):
        # Select.
        block = select(shared, worker, rng)
        if block == EXHAUSTED:
            return EXHAUSTED

        # Read.
        read = read_tile(sides, own.P, shared, block, rule_now(shared, rule), rng)
        if load(shared.counters, ABORT):
            return EXHAUSTED

        # Gradient, step, prox and write.
        delay = update_tile(sides, own, wide, corrections, shared, read, rng)

        epoch = commit(shared, worker, delay)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@inlined
def read_tile(
    sides: tuple[Side, ...],
    P: Array,
    shared: SharedState,
    block: int,
    rule: StepRule,
    rng: np.random.Generator,
) -> Read:
    """Form G and this block's P from the other factor, or from a minibatch of its columns."""
    axis = axis_of(shared, block)
    side = sides[axis]
    other = sides[1 - axis].rows
    snapshot = side.snapshot
    is_joint = side.joint_update != 0
    tile = tile_of(shared, block, axis, is_joint)
    before = written(shared.counters)
    version = load(side.versions, 0 if is_joint else tile)

    count, weight = sample(snapshot.runs, other.shape[1], rule.batch, rng)
    if side.is_short:  # it is all one tile, and its blocks share out the other factor instead
        start, stop = side.edges[0], side.edges[1]
        copy(snapshot.runs[0], snapshot.summaries.edges[tile : tile + 2])
    else:
        start, stop = side.edges[tile], side.edges[tile + 1]
    runs = snapshot.runs[:count]
    clear(P, stop - start)
    call(side.read, (P, side.cells, start, stop, snapshot, other, runs, shared.counters))
    subtract_centre(P, snapshot, start, stop)
    return Read(axis, tile, version, before, weight, rule)


@inlined
def update_tile(
    sides: tuple[Side, ...],
    own: TileBuffers,
    wide: WideBuffers,
    corrections: tuple[Corrections, ...] | None,
    shared: SharedState,
    read: Read,
    rng: np.random.Generator,
) -> int:
    """Update the tile from what was read for it, and write it. Returns the update's delay."""
    axis, tile = read.axis, read.tile
    side = sides[axis]
    reader = sides[1 - axis]  # of this factor
    is_joint = side.joint_update != 0
    target = 0 if is_joint else tile
    task = Task(target, read.version, read.weight, read.rule, shared.hook_state[OVERSHOOT])
    if is_joint:
        outcome = _stage(side, reader, own, wide, corrections, shared, read, task, rng)
    else:
        outcome = _update_by_itself(side, reader, own, corrections, shared, read, task, rng)
    delay = delay_since(read.written, shared.counters, axis)
    if outcome.columns:
        fetch_add(side.versions, target, 1)
        entries = len(side.factor) * outcome.columns if side.moves else 0
        publish(shared, axis, target, outcome, entries)
    return delay


@inlined
def _update_by_itself(
    side: Side,
    reader: Side,
    own: TileBuffers,
    corrections: tuple[Corrections, ...] | None,
    shared: SharedState,
    read: Read,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """The usual case. It leaves the tile's part of G for those who will read it."""
    tile = read.tile
    marks = reader.snapshot.summaries.marks
    end = tile + 1 if side.moves else tile
    begin_writing(marks, tile, end)
    if corrections is None:
        start, stop = side.edges[tile], side.edges[tile + 1]
        outcome = update_in_chunks(side, own, start, start, stop, task, rng)
    else:
        mine = corrections[read.axis]
        in_hand = correct_tile(mine, side, reader.rows, own.P, tile, task, shared, rng)
        outcome = update_the_rest(mine, side, own, in_hand, task, rng)
    end_writing(marks, tile, end)
    summarize(reader.snapshot, side.rows, tile, end, shared.counters)
    return outcome


@inlined
def _stage(
    side: Side,
    reader: Side,
    own: TileBuffers,
    wide: WideBuffers,
    corrections: tuple[Corrections, ...] | None,
    shared: SharedState,
    read: Read,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """For a factor that moves as a whole, once the last of its tiles has been read."""
    axis, tile = read.axis, read.tile
    marks = reader.snapshot.summaries.marks
    if corrections is not None:  # which may move the offsets at once
        end = tile + 1 if side.moves else tile
        begin_writing(marks, tile, end)
        correct_tile(corrections[axis], side, reader.rows, own.P, tile, task, shared, rng)
        end_writing(marks, tile, end)
    call(side.joint_update, (side, axis, tile, task, own, wide, marks, shared.counters, rng))
    outcome = Outcome(int(side.outcome[0]), side.outcome[1], side.outcome[2])
    if corrections is not None:
        outcome = with_totals(outcome, corrections[axis].totals)
    return outcome
