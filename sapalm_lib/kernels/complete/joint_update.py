"""The update of a whole factor, by whichever worker stages its last piece."""

import math

import numpy as np

from sapalm_lib.kernels.complete.staging import (
    Pool,
    add_up_stage,
    borrowed,
    claim,
    release,
    stage_tile,
)
from sapalm_lib.kernels.complete.summaries import begin_writing, end_writing
from sapalm_lib.kernels.complete.sweeps import Workspace
from sapalm_lib.kernels.complete.tile_update import (
    Side,
    Task,
    sweeps_of,
    update_columns,
    update_tile,
    write,
)
from sapalm_lib.kernels.scheduling.tiles import Outcome, completes_stage
from sapalm_lib.kernels.vector.calls import call
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel, subroutine


@kernel
def stage_and_update(
    side: Side,
    axis: int,
    piece: int,
    task: Task,
    own: Workspace,
    pool: Pool,
    marks: Array,
    counters: Array,
    rng: np.random.Generator,
) -> None:
    """Stage what this worker has read. side.outcome gets the Outcome of any update that follows."""
    snapshot = side.snapshot
    stage_tile(side.stage, piece, own.P, snapshot.G, snapshot.squares)
    if len(side.span.grams):
        call(side.span.add_tile, (side.span, piece, side.factor, side.stage))
    outcome = Outcome(0, 0.0, 0.0)
    if completes_stage(counters, axis, len(side.versions)):
        end = len(marks) if side.moves else 0
        begin_writing(marks, 0, end)
        if side.is_short:
            add_up_stage(side.stage, own.P, snapshot.G, snapshot.squares)
            start, stop = side.edges[0], side.edges[1]
            outcome = update_tile(side, own, start, start, stop, task, rng)
        else:
            outcome = _update_components(side, own, pool, task, rng)
        end_writing(marks, 0, end)  # its readers will share the making of the summaries
    side.outcome[0], side.outcome[1], side.outcome[2] = outcome


@subroutine
def _update_components(
    side: Side, own: Workspace, pool: Pool, task: Task, rng: np.random.Generator
) -> Outcome:
    """In the span of X and P if it can, and otherwise in full."""
    index = claim(pool.busy)
    if index < 0:
        return Outcome(0, 0.0, 0.0)
    wide = borrowed(pool, index, own)
    span = side.span
    if len(span.grams):
        call(span.update, (span, sweeps_of(side, task), side.factor, side.stage, wide, rng))
    if len(span.grams) and not math.isnan(span.outcome[0]):
        outcome = Outcome(side.factor.shape[1], span.outcome[0], span.outcome[1])
        outcome = write(side, wide.x, side.edges[0], task, outcome)
    else:
        outcome = update_columns(side, side.stage, wide, side.edges[0], task, rng)
    release(pool.busy, index)
    return outcome
