"""Algorithm 1 for a factorization with every cell and the squared loss.

A block is a tile: some neighbouring columns of X, or of Y. With Y as read, the gradient
in entry (k, i) of X is (G X - P)[k, i], where G = Y Y^T and P = Y A^T, and L_j = G[k, k].
So one product serves every entry of the tile, and an epoch costs O(n^2 d).

Holes, weights and offsets are corrections to G and P. A fit without any compiles none of that.
"""

from typing import NamedTuple

import numba
import numpy as np

from sapalm_lib.solver.epochs import commit, must_report
from sapalm_lib.solver.schedules import rule_now, select
from sapalm_lib.solver.state import ABORT, DONE, EXHAUSTED, PAUSED, SharedState, WorkerState
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.snapshot import subtract_centre
from sapalm_lib.tuned.complete.summaries import begin_writing, end_writing
from sapalm_lib.tuned.complete.sweeps import TileBuffers
from sapalm_lib.tuned.complete.tile_update import Side, Task, update_in_chunks
from sapalm_lib.tuned.factors.overshoot import OVERSHOOT, ROUNDED_UNTIL
from sapalm_lib.tuned.factors.tiles import (
    OUTCOME,
    Outcome,
    axis_of,
    delay_since,
    publish,
    tile_of,
    written,
)
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.buffers import clear, copy
from sapalm_lib.utils.calls import call, call_bound, call_bound_for_number, caller
from sapalm_lib.utils.jit import inlined, kernel, subroutine

BATCH = numba.typeof((1, 1.0))
_call_draw = caller(BATCH)
_call_update = caller(OUTCOME, is_bound=True)


class Read(NamedTuple):
    """What ``read_tile`` hands to ``update_tile``, beside P and the side's snapshot with G."""

    axis: int
    tile: int
    version: int  # of what will be written, before the read
    done: int  # the updates before the read
    written: tuple[int, int]  # the entries of X and of Y, before the read
    weight: float  # which makes a minibatch's gradient unbiased
    rule: StepRule


@kernel
def work(
    sides: tuple[Side, ...],
    own: TileBuffers,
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
        read = read_tile(sides, own.P, shared, block, rule_now(shared, worker, rule), rng)
        if load(shared.counters, ABORT):
            return EXHAUSTED

        # Gradient, step, prox and write.
        delay = update_tile(sides, own, shared, read, rng)

        epoch = commit(shared, worker, delay)
        if must_report(worker, epoch):
            return epoch
    return PAUSED


@subroutine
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
    counters = shared.counters
    done = load(counters, DONE)
    before = written(counters)
    version = load(side.versions, 0 if is_joint else tile)

    count, weight = 1, 1.0  # of the runs of columns that are read, which are all of them at first
    if side.draw_batch:
        count, weight = _call_draw(side.draw_batch, (snapshot, other, rule.batch, counters, rng))
    if side.is_short:  # it is all one tile, and its blocks share out the other factor instead
        start, stop = side.edges[0], side.edges[1]
        copy(snapshot.runs[0], snapshot.summaries.edges[tile : tile + 2])
    else:
        start, stop = side.edges[tile], side.edges[tile + 1]
    runs = snapshot.runs[:count]
    clear(P, stop - start)
    may_round = shared.hook_state[ROUNDED_UNTIL] > 0
    call_bound(side.read, (P, start, stop, snapshot, other, runs, counters, may_round))
    subtract_centre(P, snapshot, start, stop)
    return Read(axis, tile, version, done, before, weight, rule)


@subroutine
def update_tile(
    sides: tuple[Side, ...],
    own: TileBuffers,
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
    missed = load(shared.counters, DONE) - read.done
    task = Task(target, read.version, read.weight, read.rule, shared.hook_state[OVERSHOOT], missed)
    if is_joint:
        outcome = _stage(side, reader, own, shared, read, task, rng)
    else:
        outcome = _update_by_itself(side, reader, own, shared, tile, task, rng)
        if side.moves:  # leave the tile's part of G for those who will read it
            snapshot = reader.snapshot
            call(snapshot.summarize, (snapshot, side.rows, tile, tile + 1, shared.counters))
    delay = delay_since(read.written, shared.counters, axis)
    if outcome.columns:
        fetch_add(side.versions, target, 1)
        entries = len(side.factor) * outcome.columns if side.moves else 0
        publish(shared, axis, target, outcome, entries)
    if side.norm:
        lipschitz = read.weight * call_bound_for_number(side.norm, ())
        shared.constants[shared.blocks.groups[axis] + tile] = lipschitz
    return delay


@subroutine
def _update_by_itself(
    side: Side,
    reader: Side,
    own: TileBuffers,
    shared: SharedState,
    tile: int,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """All that can be done to one tile without the others."""
    marks = reader.snapshot.summaries.marks
    end = tile + 1 if side.moves else tile
    begin_writing(marks, tile, end)
    if side.instead:
        arguments = side, reader.rows, own, tile, task, shared, rng
        outcome: Outcome = _call_update(side.instead, arguments)
    else:
        start, stop = side.edges[tile], side.edges[tile + 1]
        outcome = update_in_chunks(side, own, start, start, stop, task, rng)
    end_writing(marks, tile, end)
    return outcome


@inlined
def _stage(
    side: Side,
    reader: Side,
    own: TileBuffers,
    shared: SharedState,
    read: Read,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """For a factor that moves as a whole, once the last of its tiles has been read."""
    if side.instead:  # which may move the offsets at once
        _update_by_itself(side, reader, own, shared, read.tile, task, rng)
    marks = reader.snapshot.summaries.marks
    arguments = side, read.axis, read.tile, task, own, marks, shared.counters, rng
    outcome: Outcome = _call_update(side.joint_update, arguments)
    return outcome
