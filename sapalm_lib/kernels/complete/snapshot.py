"""A worker's read of the other factor: its snapshot, its Gram matrix and the minibatch."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.vector.products import (
    Products,
    add_gram,
    clear,
    copy,
    products_for,
    scratch,
)
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import reduction, subroutine

# A minibatch is made of runs of neighbouring cells. Single cells would touch nearly every
# cache line of A, and save no time.
RUN = 128


class Centre(NamedTuple):
    """The matrix is its stored cells minus an outer product. Both are empty if there is none."""

    own: Array  # along the factor that is being updated
    other: Array


class Reader(NamedTuple):
    """What one worker knows of the other factor."""

    snapshot: Array  # rank x at most a window of its columns
    gathered: Array  # for a sparse matrix: all its columns as padded rows, and a spare row
    squares: Array  # 1 x rank, the squared norm of each row: L_j
    G: Array  # 1 x rank x rank, the Gram matrix of the columns in the batch
    shift: Array  # its product with Centre.other
    runs: Array  # the batch, as rows of (start, stop)
    state: Array  # [entries written to the factor before the snapshot, whether G is of all]
    products: Products


def new_reader(rank: int, depth: int, window: int, gathered: Array) -> Reader:
    """Allocate a reader of a factor with depth columns."""
    dtype = gathered.dtype
    return Reader(
        snapshot=scratch(rank, min(depth, window), dtype),
        gathered=gathered,
        squares=np.empty((1, rank)),
        G=scratch(rank, rank, dtype)[None],
        shift=np.empty(rank),
        runs=np.empty((depth // RUN + 2, 2), np.int64),
        state=np.array([-1, 0], np.int64),
        products=products_for(dtype),
    )


@subroutine
def sample(reader: Reader, depth: int, batch: float, rng: np.random.Generator) -> tuple[int, float]:
    """Choose batch of the depth columns. Returns how many runs, and the unbiasing weight.

    One run falls at random in each of equal strata, and all turn by one uniform offset. So
    no column is taken twice, and each is taken with probability batch / depth.
    """
    runs = reader.runs
    if not 0 < batch < depth:
        runs[0, 0], runs[0, 1] = 0, depth
        return 1, 1.0
    size, count = int(batch), 0
    strata, turn = -(-size // RUN), int(rng.random() * depth)
    for r in range(strata):
        taken, skipped = r * size // strata, r * (depth - size) // strata
        length = (r + 1) * size // strata - taken
        slack = (r + 1) * (depth - size) // strata - skipped
        start = (turn + taken + skipped + int(rng.random() * (slack + 1))) % depth
        runs[count, 0], runs[count, 1] = start, min(start + length, depth)
        count += 1
        if start + length > depth:
            runs[count, 0], runs[count, 1] = 0, start + length - depth
            count += 1
    return count, depth / size


@subroutine
def outdated(reader: Reader, version: int, runs: Array, depth: int) -> tuple[bool, bool]:
    """Whether the snapshot, and whether G, must be renewed. They hold until someone writes."""
    whole = runs[0, 1] - runs[0, 0] == depth
    renew = reader.state[0] != version
    new_gram = renew or not (whole and reader.state[1])
    reader.state[0], reader.state[1] = version, whole
    return renew, new_gram


@subroutine
def take_window(reader: Reader, other: Array, centre: Centre, base: int, end: int) -> None:
    """Copy these columns into the snapshot. The first window starts the sums anew."""
    for k in range(len(other)):
        row = reader.snapshot[k, : end - base]
        copy(row, other[k, base:end])
        if base == 0:
            reader.squares[0, k] = reader.shift[k] = 0
        reader.squares[0, k] += dot(row, row)
        if len(centre.other):
            reader.shift[k] += dot(row, centre.other[base:end])


@subroutine
def add_window_gram(reader: Reader, runs: Array, base: int, end: int) -> None:
    """Add the runs' columns in this window to G. The first window starts it anew."""
    if base == 0:
        clear(reader.G[0], len(reader.shift))
    for r in range(len(runs)):
        low, high = max(runs[r, 0], base), min(runs[r, 1], end)
        if low < high:
            add_gram(reader.products, reader.G[0], reader.snapshot[:, low - base : high - base])


@subroutine
def subtract_centre(P: Array, reader: Reader, centre: Centre, start: int, stop: int) -> None:
    """Turn P from a product with the stored cells into one with the centred matrix."""
    own = centre.own[start:stop]
    for k in range(len(P)):
        row, shift = P[k], reader.shift[k]
        for i in range(len(own)):
            row[i] -= shift * own[i]


@reduction
def dot(u: Array, v: Array) -> float:
    """u @ v[:len(u)], summed in float64."""
    total = 0.0
    for i in range(len(u)):
        total += np.float64(u[i]) * v[i]
    return total
