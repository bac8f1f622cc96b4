"""What the writer of a tile leaves with it, so that no reader has to form a Gram matrix.

A tile's summary is the lower triangle of its Gram matrix, row after row, and then its product
with the centre. A summary carries the version of the tile that it was made from. A reader that
finds another version makes its own, and so never waits.
"""

import numpy as np

from sapalm_lib.solver.state import LINE, RUNS
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fence, fetch_add, load
from sapalm_lib.utils.buffers import aligned, scratch
from sapalm_lib.utils.jit import subroutine
from sapalm_lib.utils.records import Record

# A tile's row of Summaries.marks.
_BEGUN = 0  # updates that have begun to write it
_ENDED = 1  # and those that have ended
BUSY = 2  # whether someone is making its summary
STAMP = 3  # the version that its summary is of

NO_VERSION = -1


class Summaries(Record):
    """Of one factor's tiles. All workers share them."""

    edges: Array  # where each tile starts, and then the number of columns
    marks: Array
    parts: Array  # a summary for each tile
    gathered: Array  # for sparse cells: the factor's columns as padded rows


def new_summaries(rank: int, edges: Array, gathered: Array) -> Summaries:
    """None of them is made yet."""
    tiles = len(edges) - 1
    marks = aligned((tiles, LINE), np.dtype(np.int64))
    parts = scratch(tiles, rank * (rank + 3) // 2, gathered.dtype)
    return Summaries(edges, marks, parts, gathered)


@subroutine
def begin_writing(marks: Array, first: int, end: int) -> None:
    """Announce that these tiles are about to change."""
    for tile in range(first, end):
        fetch_add(marks[tile], _BEGUN, 1)


@subroutine
def end_writing(marks: Array, first: int, end: int) -> None:
    """And that they have."""
    for tile in range(first, end):
        fetch_add(marks[tile], _ENDED, 1)


@subroutine
def version_of(mark: Array, counters: Array) -> int:
    """A number that grows whenever the tile may have changed, or NO_VERSION while it does."""
    fence()
    ended: int = load(mark, _ENDED)
    if load(mark, _BEGUN) != ended:
        return NO_VERSION
    return ended + int(counters[RUNS])


@subroutine
def summarized_version(mark: Array, counters: Array) -> int:
    """The tile's version if its summary is of that, and otherwise NO_VERSION."""
    version = version_of(mark, counters)
    return version if load(mark, STAMP) == version else NO_VERSION


@subroutine
def is_being_written(marks: Array, counters: Array) -> bool:
    """Whether any of these tiles is."""
    written = 0
    for tile in range(len(marks)):
        written += version_of(marks[tile], counters) == NO_VERSION
    return written > 0


@subroutine
def total_version(marks: Array, counters: Array) -> int:
    """The same for a whole factor."""
    total = 0
    for tile in range(len(marks)):
        version = summarized_version(marks[tile], counters)
        if version == NO_VERSION:
            return NO_VERSION
        total += version
    return total
