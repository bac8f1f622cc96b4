"""A worker's read of the other factor: its snapshot, and the products with it."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._jit import reduction, subroutine
from .machine import load
from .products import add_gram, add_product, add_product_transposed, clear, copy, scratch
from .schedule import ABORT, Board

# A minibatch is made of runs of neighbouring cells. Single cells would touch nearly every
# cache line of A, and save no time.
RUN = 128


class Reader(NamedTuple):
    """What one worker knows of the other factor."""

    snapshot: Array  # rank x at most a window of its columns
    squares: Array  # the squared norm of each row: L_j
    G: Array  # the Gram matrix of the columns in the batch
    runs: Array  # the batch, as rows of (start, stop)
    state: Array  # [entries written to the factor before the snapshot, whether G is of all]


def new_reader(rank: int, depth: int, window: int, dtype: np.dtype) -> Reader:
    """Allocate a reader of a factor with depth columns."""
    snapshot, G = scratch(rank, min(depth, window), dtype), scratch(rank, rank, dtype)
    runs = np.empty((depth // RUN + 2, 2), np.int64)
    return Reader(snapshot, np.empty(rank), G, runs, np.array([-1, 0], np.int64))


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
def read(
    P: Array,
    reader: Reader,
    other: Array,
    version: int,
    cells: Array,
    by_rows: bool,
    runs: Array,
    board: Board,
) -> bool:
    """Form G and P, over the runs, from one snapshot. False if the fit was aborted.

    A snapshot is good until someone writes. A huge factor passes through it piece by piece.
    """
    (rank, depth), window = other.shape, reader.snapshot.shape[1]
    width = len(cells) if by_rows else cells.shape[1]
    whole = runs[0, 1] - runs[0, 0] == depth
    renew = depth > window or reader.state[0] != version
    new_gram = renew or not (whole and reader.state[1])
    reader.state[0], reader.state[1] = version, whole
    clear(P, width)
    if new_gram:
        clear(reader.G, rank)
    for base in range(0, depth, window):
        if load(board.counters, ABORT):
            return False
        end = min(base + window, depth)
        for k in range(rank if renew else 0):
            copy(reader.snapshot[k], other[k, base:end])
            square = _square(reader.snapshot[k, : end - base])
            reader.squares[k] = reader.squares[k] + square if base else square
        for r in range(len(runs)):
            low, high = max(runs[r, 0], base), min(runs[r, 1], end)
            if low >= high:
                continue
            F = reader.snapshot[:, low - base : high - base]
            if new_gram:
                add_gram(reader.G, F)
            if by_rows:
                add_product_transposed(P[:, :width], F, cells[:, low:high])
            else:
                add_product(P[:, :width], F, cells[low:high, :])
    return True


@reduction
def _square(v: Array) -> float:
    total = 0.0
    for i in range(len(v)):
        total += np.float64(v[i]) ** 2
    return total
