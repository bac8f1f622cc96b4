"""The update of a whole factor, by whichever worker stages its last piece."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.tuned.complete.summaries import begin_writing, end_writing
from sapalm_lib.tuned.complete.sweeps import Quadratic, TileBuffers, new_buffers
from sapalm_lib.tuned.complete.tile_update import (
    Side,
    Task,
    sweeps_of,
    update_columns,
    update_in_chunks,
    write,
)
from sapalm_lib.tuned.factors.tiles import Outcome, completes_stage
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add
from sapalm_lib.utils.buffers import add, clear, copy, copy_columns, scratch
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import inlined, kernel, subroutine

_WIDE_COUNT = 2  # one is spare, in case a worker stalls in the other


class WideBuffers(NamedTuple):
    """Buffers as wide as a factor, which the workers share."""

    matrices: Array
    vectors: Array
    busy: Array


def new_wide_buffers(rank: int, columns: int, dtype: np.dtype) -> WideBuffers:
    """For factors of up to this many columns."""
    matrices, vectors = new_buffers(_WIDE_COUNT, rank, columns, dtype)
    return WideBuffers(matrices, vectors, np.zeros(_WIDE_COUNT, np.int64))


def new_stage(rank: int, edges: Array, dtype: np.dtype) -> Quadratic:
    """For the tiles between these edges. A single edge gives an empty stage."""
    tiles = len(edges) - 1
    P = scratch(rank, int(edges[-1]), dtype, np.zeros) if tiles else np.empty((0, 0), dtype)
    return Quadratic(P, np.zeros((tiles, rank, rank), dtype), np.zeros((tiles, rank)), edges, 0)


@kernel
def stage_and_update(
    side: Side,
    axis: int,
    piece: int,
    task: Task,
    own: TileBuffers,
    spare: WideBuffers,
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
            outcome = update_in_chunks(side, own, start, start, stop, task, rng)
        else:
            outcome = _update_components(side, own, spare, task, rng)
        end_writing(marks, 0, end)  # its readers will share the making of the summaries
    side.outcome[0], side.outcome[1], side.outcome[2] = outcome


@subroutine
def _update_components(
    side: Side, own: TileBuffers, spare: WideBuffers, task: Task, rng: np.random.Generator
) -> Outcome:
    """In the span of X and P if it can, and otherwise in full."""
    index = claim(spare.busy)
    if index < 0:
        return Outcome(0, 0.0, 0.0)
    wide = borrowed(spare, index, own)
    span = side.span
    if len(span.grams):
        call(span.update, (span, sweeps_of(side, task), side.factor, side.stage, wide, rng))
    if len(span.grams) and not math.isnan(span.outcome[0]):
        outcome = Outcome(side.factor.shape[1], span.outcome[0], span.outcome[1])
        outcome = write(side, wide.x, side.edges[0], task, outcome)
    else:
        outcome = update_columns(side, side.stage, wide, side.edges[0], task, rng)
    release(spare.busy, index)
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


@inlined
def borrowed(spare: WideBuffers, index: int, own: TileBuffers) -> TileBuffers:
    """A worker's buffers, with the wide memory that it has claimed."""
    wide = spare.matrices[index]
    v = spare.vectors[index]
    return TileBuffers(own.P, wide[0], wide[1], v, own.edges, wide[2], wide[3], wide[4])
