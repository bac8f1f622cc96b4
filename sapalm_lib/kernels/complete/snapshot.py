"""A worker's read of the other factor: its copy, its Gram matrix and the minibatch."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.vector.buffers import clear, copy, dot, scratch
from sapalm_lib.kernels.vector.products import Products, add_gram, products_for
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import subroutine

# A minibatch is made of runs of neighbouring cells. Single cells would touch nearly every
# cache line of A, and save no time.
RUN = 128

# Entries of Snapshot.state.
_VERSION = 0  # how many entries of the factor had been written before the copy
_IS_WHOLE = 1  # whether G is of all the columns


class Centre(NamedTuple):
    """The matrix is its stored cells minus an outer product. Both are empty if there is none."""

    own: Array  # along the factor that is being updated
    other: Array


class Snapshot(NamedTuple):
    """What one worker knows of the other factor."""

    window: Array  # rank x as many of its columns as are copied at once
    gathered: Array  # for a sparse matrix: all its columns as padded rows, and a spare row
    squares: Array  # 1 x rank, the squared norm of each row: L_j
    G: Array  # 1 x rank x rank, the Gram matrix of the columns in the batch
    shift: Array  # its product with Centre.other
    runs: Array  # the batch, as rows of (start, stop)
    state: Array
    products: Products


def new_snapshot(rank: int, depth: int, window: int, gathered: Array) -> Snapshot:
    """For a factor with depth columns."""
    dtype = gathered.dtype
    return Snapshot(
        window=scratch(rank, min(depth, window), dtype),
        gathered=gathered,
        squares=np.empty((1, rank)),
        G=scratch(rank, rank, dtype)[None],
        shift=np.empty(rank),
        runs=np.empty((depth // RUN + 2, 2), np.int64),
        state=np.array([-1, 0], np.int64),
        products=products_for(dtype),
    )


@subroutine
def sample(runs: Array, depth: int, batch: float, rng: np.random.Generator) -> tuple[int, float]:
    """Choose batch of the depth columns. Returns how many runs, and the unbiasing weight.

    One run falls at random in each of equal strata, and all turn by one uniform offset. So
    no column is taken twice, and each is taken with probability batch / depth.
    """
    if not 0 < batch < depth:
        runs[0, 0], runs[0, 1] = 0, depth
        return 1, 1.0
    size = int(batch)
    strata = -(-size // RUN)
    turn = int(rng.random() * depth)
    count = 0
    for r in range(strata):
        taken = r * size // strata
        skipped = r * (depth - size) // strata
        length = (r + 1) * size // strata - taken
        slack = (r + 1) * (depth - size) // strata - skipped
        start = (turn + taken + skipped + int(rng.random() * (slack + 1))) % depth
        runs[count, 0], runs[count, 1] = start, min(start + length, depth)
        count += 1
        if start + length > depth:  # it wraps around
            runs[count, 0], runs[count, 1] = 0, start + length - depth
            count += 1
    return count, depth / size


@subroutine
def outdated(state: Array, version: int, runs: Array, depth: int) -> tuple[bool, bool]:
    """Whether the copy, and whether G, must be renewed. They hold until someone writes."""
    is_whole = runs[0, 1] - runs[0, 0] == depth
    new_copy = state[_VERSION] != version
    new_gram = new_copy or not (is_whole and state[_IS_WHOLE])
    state[_VERSION] = version
    state[_IS_WHOLE] = is_whole
    return new_copy, new_gram


@subroutine
def take_window(snapshot: Snapshot, other: Array, centre: Centre, base: int, end: int) -> None:
    """Copy these columns into the window. The first window starts the sums anew."""
    for k in range(len(other)):
        row = snapshot.window[k, : end - base]
        copy(row, other[k, base:end])
        if base == 0:
            snapshot.squares[0, k] = snapshot.shift[k] = 0
        snapshot.squares[0, k] += dot(row, row)
        if len(centre.other):
            snapshot.shift[k] += dot(row, centre.other[base:end])


@subroutine
def add_window_gram(snapshot: Snapshot, runs: Array, base: int, end: int) -> None:
    """Add the runs' columns in this window to G. The first window starts it anew."""
    G = snapshot.G[0]
    if base == 0:
        clear(G, len(snapshot.shift))
    for r in range(len(runs)):
        low, high = max(runs[r, 0], base), min(runs[r, 1], end)
        if low < high:
            add_gram(snapshot.products, G, snapshot.window[:, low - base : high - base])


@subroutine
def subtract_centre(P: Array, shifts: Array, centre: Centre, start: int, stop: int) -> None:
    """Turn P from a product with the stored cells into one with the centred matrix."""
    own = centre.own[start:stop]
    for k in range(len(P)):
        row = P[k]
        shift = shifts[k]
        for i in range(len(own)):
            row[i] -= shift * own[i]
