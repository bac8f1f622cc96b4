"""SAPALM for a factorization with every cell and the squared loss.

A block is a tile: some neighbouring columns of X, or of Y. With Y as read, the gradient
in entry (k, i) of X is (G X - P)[k, i], where G = Y Y^T and P = Y A^T, and L_j = G[k, k].
So one product serves every entry of the tile, and an epoch costs O(n^2 d).

A factor that is too short to share out is a single tile, and the workers share its read instead.
Holes, weights and offsets are corrections to G and P. Without any, numba leaves that code out.
"""

import numpy as np

from sapalm_lib.kernels.complete.corrections import (
    Corrections,
    correct_tile,
    update_the_rest,
    with_totals,
)
from sapalm_lib.kernels.complete.minibatch import sample
from sapalm_lib.kernels.complete.snapshot import subtract_centre, summarize
from sapalm_lib.kernels.complete.staging import Pool
from sapalm_lib.kernels.complete.summaries import begin_writing, end_writing
from sapalm_lib.kernels.complete.sweeps import Workspace
from sapalm_lib.kernels.complete.tile_update import Side, Task, update_tile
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
from sapalm_lib.kernels.scheduling.tiles import Outcome, delay_since, publish, tile_of, written
from sapalm_lib.kernels.vector.buffers import clear, copy
from sapalm_lib.kernels.vector.calls import call
from sapalm_lib.steps import Rule
from sapalm_lib.utils.jit import kernel


@kernel
def work(
    sides: tuple[Side, ...],
    workspace: Workspace,
    pool: Pool,
    corrections: tuple[Corrections, ...] | None,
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
        joint = side.joint_update != 0
        tile = tile_of(shared, block, axis, joint)
        target = 0 if joint else tile
        now = rule_now(shared, rule)

        # Read the other factor, and form G and P from it.
        other = sides[1 - axis].rows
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
        reader = sides[1 - axis]  # of this factor
        marks = reader.snapshot.summaries.marks
        end = tile + 1 if side.moves else tile
        if corrections is not None:
            mine = corrections[axis]
            begin_writing(marks, tile, end)
            in_hand = correct_tile(mine, side, other, P, tile, task, shared, rng)
            end_writing(marks, tile, end)
        if not joint:
            begin_writing(marks, tile, end)
            if corrections is None:
                outcome = update_tile(side, workspace, start, start, stop, task, rng)
            else:
                outcome = update_the_rest(mine, side, workspace, in_hand, task, rng)
            end_writing(marks, tile, end)
            summarize(reader.snapshot, side.rows, reader.cells.centre, tile, end, counters)
        else:
            arguments = side, np.int64(axis), tile, task, workspace, pool, marks, counters, rng
            call(side.joint_update, arguments)
            outcome = Outcome(int(side.outcome[0]), side.outcome[1], side.outcome[2])
            if corrections is not None:
                outcome = with_totals(outcome, mine.totals)

        delay = delay_since(before, counters, axis)
        if outcome.columns:
            fetch_add(side.versions, target, 1)
            entries = len(side.factor) * outcome.columns if side.moves else 0
            publish(shared, axis, target, outcome, entries)
        epoch = commit(shared, worker, delay)
        if epoch != PAUSED:
            return epoch
    return PAUSED
