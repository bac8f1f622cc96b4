"""The blocks of a factorization: the tiles of X (axis 0), and then those of Y (axis 1).

A regularizer that ties a whole component together cannot act on a tile. Its factor has a
joint update: each worker stages its tile, and whoever stages the last one updates them all.
"""

from typing import NamedTuple

import numba

from sapalm_lib.solver.state import DESCENT, PER_FIT, PER_RUN, SYNCHRONOUS, VIOLATION, SharedState
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.calls import caller
from sapalm_lib.utils.jit import subroutine

# Entries of SharedState.counters. Each is for X, and the next one for Y.
_TAKEN = PER_RUN  # tiles taken towards a joint update
_STAGED = PER_RUN + 2  # and those that are ready for it
_WRITTEN = PER_FIT  # entries written


class Outcome(NamedTuple):
    """Of an update of some columns of a factor."""

    columns: int  # 0 if there was none, or it was dropped
    violation: float
    descent: float  # 0 where it is not known


OUTCOME = numba.typeof(Outcome(0, 0.0, 0.0))
call_for_outcome = caller(OUTCOME)


@subroutine
def axis_of(shared: SharedState, block: int) -> int:
    """0 for a tile of X, and 1 for one of Y."""
    return 0 if block < shared.blocks.groups[1] else 1


@subroutine
def tile_of(shared: SharedState, block: int, axis: int, joint: bool) -> int:
    """A joint update needs every tile once, so there the tiles go in order under any schedule."""
    first: int = shared.blocks.groups[axis]
    if not joint or shared.schedule == SYNCHRONOUS:
        return block - first
    tiles: int = shared.blocks.groups[axis + 1] - first
    taken: int = fetch_add(shared.counters, _TAKEN + axis, 1)
    return taken % tiles


@subroutine
def completes_stage(counters: Array, axis: int, tiles: int) -> bool:
    """Count one more tile as staged, and say whether it was the last."""
    return bool(fetch_add(counters, _STAGED + axis, 1) % tiles == tiles - 1)


@subroutine
def publish(shared: SharedState, axis: int, tile: int, outcome: Outcome, entries: int) -> None:
    """Post what an update measured, and how many entries it wrote."""
    block = shared.blocks.groups[axis] + tile
    shared.measures[VIOLATION, block] = outcome.violation
    shared.measures[DESCENT, block] = outcome.descent
    fetch_add(shared.counters, _WRITTEN + axis, entries)


@subroutine
def written(counters: Array) -> tuple[int, int]:
    """How many entries of X, and of Y, have been written so far."""
    return load(counters, _WRITTEN), load(counters, _WRITTEN + 1)


@subroutine
def delay_since(before: tuple[int, int], counters: Array, axis: int) -> int:
    """The entries written since a read, or 0 if the factor that was read is unchanged."""
    after = written(counters)
    if after[1 - axis] == before[1 - axis]:
        return 0
    return after[0] + after[1] - before[0] - before[1]
