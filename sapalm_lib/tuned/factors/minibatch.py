"""Which columns of the other factor a gradient is taken from."""

import numpy as np

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import subroutine

# A minibatch is made of runs of neighbouring cells. Single cells would touch nearly every
# cache line of A, and save no time.
RUN = 128


def new_runs(depth: int) -> Array:
    """Memory for any batch of so many columns, as rows of (start, stop). The first has all."""
    return np.full((depth // RUN + 2, 2), (0, depth), np.int64)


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
def is_whole(runs: Array, depth: int) -> bool:
    """Whether the batch is every column."""
    return bool(runs[0, 1] - runs[0, 0] == depth)
