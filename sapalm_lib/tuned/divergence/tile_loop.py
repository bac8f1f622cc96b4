"""SAPALM under a beta divergence. A block is a tile of vectors, each updated multiplicatively.

A vector reads the other factor in place, while others may write there. An epoch under the KL
loss costs O(positive cells x rank).
"""

import numpy as np

from sapalm_lib.solver.epochs import commit, must_report
from sapalm_lib.solver.schedules import select
from sapalm_lib.solver.state import EXHAUSTED, IN_HAND, PAUSED, SharedState, WorkerState
from sapalm_lib.steps import StepRule
from sapalm_lib.tuned.divergence.terms import Cells, TermBuffers
from sapalm_lib.tuned.divergence.update import BoxedPenalty, Pace, nesterov, update_vectors
from sapalm_lib.tuned.factors.overshoot import ROUNDED_UNTIL
from sapalm_lib.tuned.factors.tiles import Outcome, axis_of, delay_since, publish, written
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import add, copy, copy_columns
from sapalm_lib.utils.jit import kernel, subroutine
from sapalm_lib.utils.records import Record

SINCE, MOST = range(2)  # the entries of Method.momentum
MOST_MOMENTUM = 0.97
_OVERSHOOT = 0.25  # under full momentum, a third would make the fit oscillate


class CountSide(Record):
    """One factor."""

    cells: Cells
    vectors: Array  # a copy, if the updates are only measured
    trends: Array
    penalty: BoxedPenalty
    edges: Array  # of its tiles
    tile_sums: Array  # of the vectors in each, which its writer leaves
    rounded: Array  # the vectors in float32, which it leaves too; or empty
    # One worker's addresses from pulls.py, for the other factor and for that one rounded; or 0.
    pull: int = 0
    rounded_pull: int = 0


class Method(Record):
    """What both factors have in common."""

    momentum: Array  # the epoch from which it has been growing, and the most that it may be
    exponent: float  # of a step of 1
    worth: float  # what the measures are multiplied by, since the sums are in the cells' unit
    moves: bool


@kernel
def work(
    sides: tuple[CountSide, ...],
    method: Method,
    own: TermBuffers,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: StepRule,
    updates: int,
) -> int:
    """Algorithm 1, for at most this many tiles."""
    counters = shared.counters
    groups = shared.blocks.groups
    for _ in range(updates):
        # Select.
        block = select(shared, worker, rng)
        if block == EXHAUSTED:
            return EXHAUSTED
        axis = axis_of(shared, block)
        side = sides[axis]
        tile = block - groups[axis]
        start, stop = side.edges[tile], side.edges[tile + 1]

        # Read.
        before = written(counters)
        _add_up(own.other_sum, sides[1 - axis].tile_sums)

        # Gradient, step and prox, one vector after another.
        age = worker.notes[IN_HAND] // groups[2] - method.momentum[SINCE]
        momentum = min(nesterov(age), method.momentum[MOST])
        overshoot = _OVERSHOOT * method.momentum[MOST] if side.cells.beta == 1 else 0.0
        pace = Pace(momentum, method.exponent / rule.damping, overshoot)
        vectors, trends = side.vectors[start:stop], side.trends[start:stop]
        may_round = shared.hook_state[ROUNDED_UNTIL] > 0
        pull = side.rounded_pull if may_round else side.pull
        measured = update_vectors(
            side.cells, start, stop, vectors, trends, side.penalty, pace, own, pull
        )
        outcome = Outcome(stop - start, method.worth * measured[0], method.worth * measured[1])

        # Write.
        entries = 0
        if method.moves:
            _add_up(own.tile_sum, vectors)
            copy(side.tile_sums[tile], own.tile_sum)
            if may_round:
                copy_columns(side.rounded[start:stop], 0, vectors, 0, side.penalty.rank)
            entries = (stop - start) * side.penalty.rank
        delay = delay_since(before, counters, axis)
        publish(shared, axis, tile, outcome, entries)
        epoch = commit(shared, worker, delay)
        if must_report(worker, epoch):
            return epoch
    return PAUSED


@kernel
def sum_tiles(tile_sums: Array, vectors: Array, edges: Array) -> None:
    """As their writers would."""
    for tile in range(len(tile_sums)):
        _add_up(tile_sums[tile], vectors[edges[tile] : edges[tile + 1]])


@subroutine
def _add_up(out: Array, rows: Array) -> None:
    for k in range(len(out)):
        out[k] = 0
    for i in range(len(rows)):
        add(out, rows[i])
