"""The update of a whole factor, by whichever worker stages its last piece."""

import numpy as np

from sapalm_lib.tuned.complete.span import Span
from sapalm_lib.tuned.complete.summaries import begin_writing, end_writing
from sapalm_lib.tuned.complete.sweeps import Quadratic, TileBuffers, new_buffers
from sapalm_lib.tuned.complete.tile_update import Side, Task, sweeps_of, update_in_chunks, write
from sapalm_lib.tuned.factors.tiles import Outcome, call_for_outcome, completes_stage
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add
from sapalm_lib.utils.buffers import add, clear, copy, copy_columns, scratch
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import kernel, subroutine
from sapalm_lib.utils.records import Record


class WideBuffers(Record):
    """Buffers as wide as a factor, which the workers share. One is spare, in case one stalls."""

    buffers: tuple[TileBuffers, ...]
    busy: Array


class Joint(Record):
    """What one worker needs for the joint update of one factor. Only the span is its own."""

    stage: Quadratic
    wide: WideBuffers
    span: Span


def new_wide_buffers(rank: int, columns: int, dtype: np.dtype) -> WideBuffers:
    """For factors of up to this many columns."""
    buffers = tuple(new_buffers(rank, (1, 1), columns, dtype) for _ in range(2))
    return WideBuffers(buffers, np.zeros(len(buffers), np.int64))


def new_stage(rank: int, edges: Array, dtype: np.dtype) -> Quadratic:
    """For the tiles between these edges."""
    tiles = len(edges) - 1
    P = scratch(rank, int(edges[-1]), dtype, np.zeros)
    return Quadratic(P, np.zeros((tiles, rank, rank), dtype), np.zeros((tiles, rank)), edges, 0)


@kernel
def stage_and_update(
    joint: Joint,
    side: Side,
    axis: int,
    piece: int,
    task: Task,
    own: TileBuffers,
    marks: Array,
    counters: Array,
    rng: np.random.Generator,
) -> Outcome:
    """Stage what this worker has read, and update the factor if that was its last piece."""
    snapshot, stage, span = side.snapshot, joint.stage, joint.span
    stage_tile(stage, piece, own.P, snapshot.G, snapshot.squares)
    if len(span.grams):
        call(span.add_tile, (span, piece, side.factor, stage))
    if not completes_stage(counters, axis, len(side.versions)):
        return Outcome(0, 0.0, 0.0)
    end = len(marks) if side.moves else 0
    begin_writing(marks, 0, end)
    if side.is_short:
        add_up_stage(stage, own.P, snapshot.G, snapshot.squares)
        start, stop = side.edges[0], side.edges[1]
        outcome = update_in_chunks(side, own, start, start, stop, task, rng)
    else:
        outcome = _update_components(joint, side, task, rng)
    end_writing(marks, 0, end)  # its readers will share the making of the summaries
    columns, violation, descent = outcome
    for tile in range(len(side.totals)):
        violation += side.totals[tile, 0]
        descent += side.totals[tile, 1]
    return Outcome(columns, violation, descent)


@subroutine
def _update_components(joint: Joint, side: Side, task: Task, rng: np.random.Generator) -> Outcome:
    """In the span of X and P if it can, and otherwise in full."""
    stage, span, busy = joint.stage, joint.span, joint.wide.busy
    index = claim(busy)
    if index < 0:
        return Outcome(0, 0.0, 0.0)
    wide = joint.wide.buffers[index]
    outcome = Outcome(0, 0.0, 0.0)
    if len(span.grams):
        arguments = span, sweeps_of(side, task), side.factor, stage, wide, rng
        outcome = call_for_outcome(span.update, arguments)
    if outcome.columns:
        outcome = write(side, wide.x, 0, task, outcome)
    else:
        outcome = call_for_outcome(side.update, (side, stage, wide, 0, task, rng))
    release(busy, index)
    return outcome


@subroutine
def stage_tile(stage: Quadratic, tile: int, P: Array, G: Array, squares: Array) -> None:
    """Keep what one worker has read for this tile."""
    start, stop = stage.edges[tile], stage.edges[tile + 1]
    rank = len(stage.P)
    copy_columns(stage.P, start, P[:rank], 0, stop - start)
    copy_columns(stage.G[tile], 0, G[0, :rank], 0, rank)
    copy(stage.squares[tile], squares[0, :rank])


@subroutine
def add_up_stage(stage: Quadratic, P: Array, G: Array, squares: Array) -> None:
    """Where every piece is of the same columns, and of its own part of the other factor."""
    rank = len(P)
    width = stage.edges[1]
    clear(P, width)
    clear(G[0], rank)
    for piece in range(len(stage.G)):
        for k in range(rank):
            add(P[k, :width], stage.P[k, stage.edges[piece] :])
            add(G[0, k, :rank], stage.G[piece, k])
    for k in range(rank):
        squares[0, k] = G[0, k, k]


@subroutine
def claim(busy: Array) -> int:
    """The place of wide buffers that nobody else holds, or -1. It never waits."""
    for index in range(len(busy)):
        if fetch_add(busy, index, 1) == 0:
            return index
        fetch_add(busy, index, -1)
    return -1


@subroutine
def release(busy: Array, index: int) -> None:
    """Give back what ``claim`` returned."""
    fetch_add(busy, index, -1)
