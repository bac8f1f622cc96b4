"""SAPALM for a factorization with every cell and the squared loss.

A block is a tile: some neighbouring columns of X, or of Y. With Y as read, the gradient
in entry (k, i) of X is (G X - P)[k, i], where G = Y Y^T and P = Y A^T, and L_j = G[k, k].
So one product serves every entry of the tile, and an epoch costs O(n^2 d).

A factor that is too short to share out is a single tile, and the workers share its read instead.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete import dense_products, sparse_products
from sapalm_lib.kernels.complete.minibatch import sample
from sapalm_lib.kernels.complete.relaxed_sweeps import Sweeps, relaxed_sweeps
from sapalm_lib.kernels.complete.snapshot import Snapshot, subtract_centre, summarize
from sapalm_lib.kernels.complete.span import Span
from sapalm_lib.kernels.complete.staging import (
    Pool,
    add_up_stage,
    borrowed,
    claim,
    release,
    stage_tile,
)
from sapalm_lib.kernels.complete.summaries import begin_writing, end_writing
from sapalm_lib.kernels.complete.sweeps import Quadratic, Workspace
from sapalm_lib.kernels.scheduling.atomics import fetch_add, load
from sapalm_lib.kernels.scheduling.choose import rule_now, select
from sapalm_lib.kernels.scheduling.epochs import commit
from sapalm_lib.kernels.scheduling.state import (
    ABORT,
    EXHAUSTED,
    OVERSHOOT,
    PAUSED,
    SharedState,
    WorkerState,
)
from sapalm_lib.kernels.scheduling.tiles import (
    Outcome,
    completes_stage,
    delay_since,
    publish,
    tile_of,
    written,
)
from sapalm_lib.kernels.vector.buffers import clear, copy, copy_columns
from sapalm_lib.kernels.vector.calls import call, call_for_number
from sapalm_lib.prox.base import COMPONENT, Handle
from sapalm_lib.steps import Rule
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import inlined, kernel, subroutine


class Side(NamedTuple):
    """One factor and what updates it. All but the last two are shared."""

    factor: Array  # rank x n
    cells: dense_products.DenseCells | sparse_products.SparseCells
    read: int  # the address of the read that goes with those cells
    reg: Handle
    sweep: int  # the address of the sweep that suits it
    moves: bool  # otherwise the updates are only measured
    most_sweeps: int  # of an accelerated update; 0 for the paper's
    edges: Array  # where each tile starts, and then n
    is_short: bool  # then its blocks are the other factor's tiles, whose products add up
    chunk: int  # columns that are updated together
    stage: Quadratic  # for a joint update
    versions: Array  # how often each tile has been written
    snapshot: Snapshot  # of the other factor
    span: Span  # for a joint update in few columns


class Task(NamedTuple):
    """The update that a worker has in hand."""

    tile: int  # 0 for a joint update
    version: int  # of that tile, before the read
    weight: float  # which makes a minibatch's gradient unbiased
    rule: Rule
    overshoot: float


@kernel
def work(
    sides: tuple[Side, ...],
    workspace: Workspace,
    pool: Pool,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: Rule,
    updates: int,
) -> int:
    """Algorithm 1, for at most this many tiles."""
    counters = shared.counters
    for _ in range(updates):
        # Select.
        block = select(shared, worker, rng)
        if block == EXHAUSTED:
            return EXHAUSTED
        axis = 0 if block < shared.blocks.groups[1] else 1
        side = sides[axis]
        joint = side.reg.scope == COMPONENT or side.is_short
        tile = tile_of(shared, block, axis, joint)
        target = 0 if joint else tile
        now = rule_now(shared, rule)

        # Read the other factor, and form G and P from it.
        other = sides[1 - axis].factor
        snapshot = side.snapshot
        own = 0 if side.is_short else tile
        start, stop = side.edges[own], side.edges[own + 1]
        before = written(counters)
        version = load(side.versions, target)
        runs, weight = sample(snapshot.runs, other.shape[1], now.batch, rng)
        if side.is_short:
            copy(snapshot.runs[0], snapshot.summaries.edges[tile : tile + 2])
        P = workspace.P
        clear(P, stop - start)
        batch = snapshot.runs[:runs]
        call(side.read, (P, side.cells, start, stop, snapshot, other, batch, counters))
        if load(counters, ABORT):
            return EXHAUSTED
        subtract_centre(P, snapshot.shift, side.cells.centre, start, stop)

        # Gradient, step, prox and write.
        task = Task(target, version, weight, now, shared.relaxation[OVERSHOOT])
        outcome = Outcome(0, 0.0, 0.0)
        reader = sides[1 - axis]  # of this factor
        marks = reader.snapshot.summaries.marks
        if not joint:
            end = tile + 1 if side.moves else tile
            begin_writing(marks, tile, end)
            outcome = _update_tile(side, workspace, start, stop, task, rng)
            end_writing(marks, tile, end)
            summarize(reader.snapshot, side.factor, reader.cells.centre, tile, end, counters)
        else:
            stage_tile(side.stage, tile, P, snapshot.G, snapshot.squares)
            if len(side.span.grams):
                call(side.span.add_tile, (side.span, tile, side.factor, side.stage))
            if completes_stage(counters, axis, len(side.versions)):
                end = len(marks) if side.moves else 0
                begin_writing(marks, 0, end)
                outcome = _update_factor(side, workspace, pool, task, rng)
                end_writing(marks, 0, end)  # its readers will share the making of the summaries

        delay = delay_since(before, counters, axis)
        if outcome.columns:
            fetch_add(side.versions, target, 1)
            publish(
                shared, axis, target, outcome, len(other) * outcome.columns if side.moves else 0
            )
        epoch = commit(shared, worker, delay)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def _update_tile(
    side: Side, workspace: Workspace, start: int, stop: int, task: Task, rng: np.random.Generator
) -> Outcome:
    """A few columns at a time, so that they stay in the first-level cache."""
    G, squares = side.snapshot.G, side.snapshot.squares
    violation = descent = 0.0
    for low in range(start, stop, side.chunk):
        workspace.edges[1] = min(side.chunk, stop - low)
        loss = Quadratic(workspace.P, G, squares, workspace.edges, low - start)
        outcome = _update_columns(side, loss, workspace, low, task, rng)
        if not outcome.columns:
            return outcome
        violation += outcome.violation
        descent += outcome.descent
    return Outcome(stop - start, violation, descent)


@subroutine
def _update_columns(
    side: Side,
    loss: Quadratic,
    workspace: Workspace,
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
        violation, descent = relaxed_sweeps(_sweeps(side, task), loss, workspace, rng)
    return _write(side, workspace.x, start, task, Outcome(width, violation, descent))


@inlined
def _sweeps(side: Side, task: Task) -> Sweeps:
    return Sweeps(side.sweep, side.most_sweeps, task.overshoot, side.reg, task.rule)


@inlined
def _write(side: Side, x: Array, start: int, task: Task, outcome: Outcome) -> Outcome:
    """An accelerated update must not undo a newer one, so it may be dropped."""
    if side.most_sweeps and load(side.versions, task.tile) != task.version:
        return Outcome(0, 0.0, 0.0)
    if side.moves:
        copy_columns(side.factor, start, x, 0, outcome.columns)
    return outcome


@subroutine
def _update_factor(
    side: Side, own: Workspace, pool: Pool, task: Task, rng: np.random.Generator
) -> Outcome:
    """The joint update, from what all the tiles have staged."""
    if side.is_short:
        add_up_stage(side.stage, own.P, side.snapshot.G, side.snapshot.squares)
        return _update_tile(side, own, 0, side.edges[1], task, rng)
    index = claim(pool.busy)
    if index < 0:
        return Outcome(0, 0.0, 0.0)
    wide = borrowed(pool, index, own)
    span = side.span
    if len(span.grams):
        call(span.update, (span, _sweeps(side, task), side.factor, side.stage, wide, rng))
    if len(span.grams) and not math.isnan(span.outcome[0]):
        outcome = Outcome(side.factor.shape[1], span.outcome[0], span.outcome[1])
        outcome = _write(side, wide.x, 0, task, outcome)
    else:
        outcome = _update_columns(side, side.stage, wide, side.edges[0], task, rng)
    release(pool.busy, index)
    return outcome
