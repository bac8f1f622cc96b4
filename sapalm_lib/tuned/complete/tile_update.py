"""The update of a tile, once its G and P have been read."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.prox.base import Handle
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.complete.relaxed_sweeps import Sweeps, relaxed_sweeps
from sapalm_lib.tuned.complete.snapshot import Snapshot
from sapalm_lib.tuned.complete.span import Span
from sapalm_lib.tuned.complete.sweeps import Quadratic, TileBuffers
from sapalm_lib.tuned.factors.dense_matrix import DenseCells
from sapalm_lib.tuned.factors.tiles import Outcome
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.buffers import copy_columns
from sapalm_lib.utils.calls import call_for_number
from sapalm_lib.utils.jit import inlined, subroutine


class Side(NamedTuple):
    """One factor and what updates it. All but the last three are shared."""

    factor: Array  # rank x n
    rows: Array  # that the other side reads: the same, or with two more for the offsets
    cells: DenseCells | Compressed
    read: int  # the address of the read that goes with those cells
    reg: Handle
    sweep: int  # the address of the sweep that suits it
    moves: bool  # otherwise the updates are only measured
    most_sweeps: int  # of an accelerated update; 0 for the paper's
    edges: Array  # where each tile starts, and then n
    is_short: bool  # then its blocks are the other factor's tiles, whose products add up
    chunk: int  # columns that are updated together
    stage: Quadratic  # for a joint update
    joint_update: int  # its address, if this factor has one
    versions: Array  # how often each tile has been written
    snapshot: Snapshot  # of the other factor
    span: Span  # for a joint update in few columns
    outcome: Array  # of the latest joint update


class Task(NamedTuple):
    """The update that a worker has in hand."""

    tile: int  # whose version counts: 0 for a joint update
    version: int  # of that tile, before the read
    weight: float  # which makes a minibatch's gradient unbiased
    rule: StepRule
    overshoot: float


@subroutine
def update_in_chunks(
    side: Side,
    workspace: TileBuffers,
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
        workspace.edges[1] = min(side.chunk, stop - low)
        loss = Quadratic(workspace.P, G, squares, workspace.edges, low - first)
        outcome = update_columns(side, loss, workspace, low, task, rng)
        if not outcome.columns:
            return outcome
        violation += outcome.violation
        descent += outcome.descent
    return Outcome(stop - start, violation, descent)


@subroutine
def update_columns(
    side: Side,
    loss: Quadratic,
    workspace: TileBuffers,
    start: int,
    task: Task,
    rng: np.random.Generator,
) -> Outcome:
    """Update the columns that this loss is for, from start on, and write them."""
    width = loss.edges[-1]
    copy_columns(workspace.x, 0, side.factor, start, width)
    if side.most_sweeps == 0:  # the paper's update
        arguments = side.reg, loss, workspace, task.weight, task.rule, rng, side.moves
        violation = call_for_number(side.sweep, arguments)
        descent = 0.0
    else:
        violation, descent = relaxed_sweeps(sweeps_of(side, task), loss, workspace, rng)
    return write(side, workspace.x, start, task, Outcome(width, violation, descent))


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
