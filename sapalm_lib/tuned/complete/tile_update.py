"""The update of a tile, once its G and P have been read."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.prox.base import Handle
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.relaxed_sweeps import Sweeps, relaxed_sweeps
from sapalm_lib.tuned.complete.snapshot import Snapshot
from sapalm_lib.tuned.complete.sweeps import Quadratic, TileBuffers
from sapalm_lib.tuned.factors.tiles import Outcome, call_for_outcome
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.buffers import copy_columns
from sapalm_lib.utils.calls import call_for_number
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record


class Side(Record):
    """One factor and what updates it. All but the snapshot and two addresses are shared."""

    factor: Array  # rank x n
    rows: Array  # that the other side reads: the same, or with two more for the offsets
    edges: Array  # where each tile starts, and then n
    is_short: bool  # then its blocks are the other factor's tiles, whose products add up
    chunk: int  # columns that are updated together
    versions: Array  # how often each tile has been written
    totals: Array  # for each tile, the violation and the descent of its corrections; or empty
    snapshot: Snapshot  # of the other factor
    reg: Handle
    moves: bool  # otherwise the updates are only measured
    most_sweeps: int  # of an accelerated update; 0 for the paper's
    # Addresses, so that a fit compiles only what it takes. Those that it does not are 0.
    read: int  # reads.py, bound to the cells
    sweep: int  # the sweep that suits the regularizer
    draw_batch: int  # in reads.py
    update: int = 0  # update_columns
    joint_update: int = 0  # joint_update.py, bound to the stage
    instead: int = 0  # of update_in_chunks: corrections.py or ruled_tiles.py, bound to its data
    norm: int = 0  # gram_norm.py, bound to the snapshot, where the schedule wants a tile's L


class Task(NamedTuple):
    """The update that a worker has in hand."""

    tile: int  # whose version counts: 0 for a joint update
    version: int  # of that tile, before the read
    weight: float  # which makes a minibatch's gradient unbiased
    rule: StepRule
    overshoot: float
    missed: int  # the updates that others have made since its read began


SOME_TASK = Task(0, 0, 1.0, StepRule(), 0.0, 0)  # for its type


@subroutine
def update_in_chunks(
    side: Side,
    buffers: TileBuffers,
    first: int,
    start: int,
    stop: int,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """Columns start to stop of the tile that begins at first, a few at a time for the cache."""
    G, squares = side.snapshot.G, side.snapshot.squares
    violation = descent = 0.0
    for low in range(start, stop, side.chunk):
        buffers.edges[1] = min(side.chunk, stop - low)
        loss = Quadratic(buffers.P, G, squares, buffers.edges, low - first)
        outcome: Outcome = call_for_outcome(side.update, (side, loss, buffers, low, task, rng))
        if not outcome.columns:
            return outcome
        violation += outcome.violation
        descent += outcome.descent
    return Outcome(stop - start, violation, descent)


@kernel
def update_columns(
    side: Side,
    loss: Quadratic,
    buffers: TileBuffers,
    start: int,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """Update the columns that this loss is for, from start on, and write them."""
    width = loss.edges[-1]
    copy_columns(buffers.x, 0, side.factor, start, width)
    if side.most_sweeps == 0:  # the paper's update
        arguments = side.reg, loss, buffers, task.weight, task.rule, rng, side.moves
        violation = call_for_number(side.sweep, arguments)
        descent = 0.0
    else:
        violation, descent = relaxed_sweeps(sweeps_of(side, task), loss, buffers, rng)
    return write(side, buffers.x, start, task, Outcome(width, violation, descent))


@inlined
def sweeps_of(side: Side, task: Task) -> Sweeps:
    return Sweeps(side.sweep, side.most_sweeps, task.overshoot, side.reg, task.rule)


@inlined
def write(side: Side, x: Array, start: int, task: Task, outcome: Outcome) -> Outcome:
    """An accelerated update must not undo a newer one, so it may be dropped."""
    if side.most_sweeps and load(side.versions, task.tile) != task.version:
        return Outcome(0, 0.0, 0.0)
    if side.moves:
        copy_columns(side.factor, start, x, 0, outcome.columns)
    return outcome
