"""For a joint update: the tiles' staged products, and workspaces as wide as a whole factor."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.complete.sweeps import Quadratic, Workspace, new_buffers
from sapalm_lib.kernels.scheduling.atomics import fetch_add
from sapalm_lib.kernels.vector.buffers import add, clear, copy, copy_columns, scratch
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import inlined, subroutine

_POOL_SIZE = 2  # one is spare, in case a worker stalls in the other


class Pool(NamedTuple):
    """The memory of the wide workspaces, which the workers share."""

    matrices: Array
    vectors: Array
    busy: Array


def new_pool(rank: int, columns: int, dtype: np.dtype) -> Pool:
    """For factors of up to this many columns."""
    matrices, vectors = new_buffers(_POOL_SIZE, rank, columns, dtype)
    return Pool(matrices, vectors, np.zeros(_POOL_SIZE, np.int64))


def new_stage(rank: int, edges: Array, dtype: np.dtype) -> Quadratic:
    """For the tiles between these edges. A single edge gives an empty stage."""
    tiles = len(edges) - 1
    P = scratch(rank, int(edges[-1]), dtype, np.zeros) if tiles else np.empty((0, 0), dtype)
    return Quadratic(P, np.zeros((tiles, rank, rank), dtype), np.zeros((tiles, rank)), edges, 0)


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
    """A workspace that nobody else holds, or -1. It never waits."""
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
def borrowed(pool: Pool, index: int, own: Workspace) -> Workspace:
    """A worker's workspace, with the wide memory that it has claimed."""
    wide = pool.matrices[index]
    v = pool.vectors[index]
    return Workspace(own.P, wide[0], wide[1], v, own.edges, wide[2], wide[3], wide[4])
