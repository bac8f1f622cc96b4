"""SAPALM for a factorization of the observed cells, under any loss.

A block is a tile of vectors: columns of X, or of Y. Each has its own cells, and so its own
Hessian. It reads the other factor in place, while others write there: the paper's inconsistent
read. An epoch costs O(cells d^2) if the Hessians are formed, and otherwise O(cells d).
"""

import math

import numpy as np

from sapalm_lib.solver.epochs import commit
from sapalm_lib.solver.schedules import rule_now, select
from sapalm_lib.solver.state import ABORT, EXHAUSTED, PAUSED, SharedState, WorkerState
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.factors.overshoot import OVERSHOOT
from sapalm_lib.tuned.factors.tiles import (
    Outcome,
    axis_of,
    call_for_outcome,
    completes_stage,
    delay_since,
    publish,
    tile_of,
    written,
)
from sapalm_lib.tuned.observed.joint_update import Stage, stage_vector
from sapalm_lib.tuned.observed.parabola import VectorBuffers
from sapalm_lib.tuned.observed.plain_update import VectorSide
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.calls import call_for_pair
from sapalm_lib.utils.jit import inlined, kernel, subroutine


@kernel
def work(
    sides: tuple[VectorSide, ...],
    stages: tuple[Stage, ...],
    buffers: VectorBuffers,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: StepRule,
    updates: int,
) -> int:
    """Algorithm 1, for at most this many tiles."""
    counters = shared.counters
    rank = len(buffers.v)
    for _ in range(updates):
        # Select.
        block = select(shared, worker, rng)
        if block == EXHAUSTED:
            return EXHAUSTED
        axis = axis_of(shared, block)
        side = sides[axis]
        stage = stages[axis]
        joint = len(stage.old) > 0
        tile = tile_of(shared, block, axis, joint)
        start, stop = side.edges[tile], side.edges[tile + 1]
        now = rule_now(shared, worker, rule)

        # Read, gradient, step, prox and write, one vector after another.
        before = written(counters)
        if now.batch:
            _typical_squares(side.data.other, buffers.squares)
        for k in range(rank):
            buffers.largest[k] = 0
        outcome = _update_vectors(side, stage, buffers, start, stop, now, shared, rng)
        if load(counters, ABORT):
            return EXHAUSTED

        # The last worker to stage a tile updates the whole factor.
        if joint:
            copy(stage.largest[tile], buffers.largest)
            stage.totals[tile, 0] = outcome.violation
            stage.totals[tile, 1] = outcome.descent
            outcome = Outcome(0, 0.0, 0.0)
            if completes_stage(counters, axis, len(stage.totals)):
                outcome = call_for_outcome(stage.update, (side, stage, buffers, now, rng, counters))

        delay = delay_since(before, counters, axis)
        if outcome.columns:
            entries = rank * outcome.columns if side.moves else 0
            publish(shared, axis, 0 if joint else tile, outcome, entries)
        epoch = commit(shared, worker, delay)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def _update_vectors(
    side: VectorSide,
    stage: Stage,
    buffers: VectorBuffers,
    start: int,
    stop: int,
    rule: StepRule,
    shared: SharedState,
    rng: np.random.Generator,
) -> Outcome:
    violation = descent = 0.0
    for i in range(start, stop):
        if load(shared.counters, ABORT):
            break
        overshoot = shared.hook_state[OVERSHOOT]
        measured = call_for_pair(side.update, (side, i, buffers, rule, overshoot, rng))
        violation += measured[0]
        descent += measured[1]
        if len(stage.old):
            stage_vector(stage, i, buffers)
    return Outcome(stop - start, violation, descent)


@inlined
def _typical_squares(other: Array, out: Array) -> None:
    """The mean square of each component, from a few hundred vectors."""
    stride = len(other) // 256 + 1
    for k in range(len(out)):
        out[k] = 0
        for j in range(0, len(other), stride):
            out[k] += other[j, k] ** 2 / math.ceil(len(other) / stride)
