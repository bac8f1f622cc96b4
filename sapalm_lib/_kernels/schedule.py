"""How workers share out the blocks: atomic counters, and no lock.

Blocks are numbered from 0, in two groups: those below ``split`` and the rest. An epoch is
as many block updates as there are blocks.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._jit import subroutine
from .machine import fetch_add, load, yield_core
from .products import copy

SCHEDULES = ("sweep", "random", "cyclic", "synchronous")
SWEEP, RANDOM, CYCLIC, SYNCHRONOUS = range(4)

# Board.counters: updates handed out and done, two flags, and entries written in each group.
# FINISH lets the updates that were handed out complete. ABORT also opens the barrier.
TICKET, DONE, FINISH, ABORT, WRITTEN = range(5)

# Seat.state: delays recorded, and the place in a cycle: group, position and blocks left.
RECORDED, _GROUP, _POSITION, _LEFT = range(4)

# What a kernel returns, unless it has just completed an epoch: then that epoch's number.
PAUSED, EXHAUSTED = 0, -1


class Board(NamedTuple):
    """What all workers share."""

    x: Array  # the iterate, flat
    counters: Array
    violation: Array  # for each block, its share of S_k at its latest update
    split: int
    schedule: int
    budget: int  # block updates in the whole run


class Seat(NamedTuple):
    """What one worker keeps to itself."""

    state: Array
    delays: Array  # one for each update since the driver last collected them
    keepsake: Array  # the iterate at the end of the last epoch that this worker completed


def new_board(x: Array, blocks: int, split: int, schedule: str, epochs: int) -> Board:
    """A board for a run that starts at x and overwrites it."""
    budget = min(epochs * blocks, 2**62)
    counters, violation = np.zeros(WRITTEN + 2, np.int64), np.full(blocks, -1.0)
    return Board(x, counters, violation, split, SCHEDULES.index(schedule), budget)


def new_seat(worker: int, keepsake: Array) -> Seat:
    """A seat. In the cyclic schedule, even workers begin with the first group."""
    state = np.zeros(4, np.int64)
    state[_GROUP] = 1 - worker % 2
    return Seat(state, np.empty(4096, np.int64), keepsake)


@subroutine
def select(board: Board, seat: Seat, rng: np.random.Generator) -> int:
    """The block that this worker updates next, or EXHAUSTED."""
    counters, blocks, state = board.counters, len(board.violation), seat.state
    if load(counters, FINISH) or load(counters, ABORT):
        return EXHAUSTED
    ticket: int = fetch_add(counters, TICKET, 1)
    if ticket >= board.budget:
        return EXHAUSTED
    if board.schedule == RANDOM:
        return int(rng.random() * blocks)
    if board.schedule == CYCLIC:
        if state[_LEFT] == 0:
            state[_GROUP] = 1 - state[_GROUP]
        first, size = (board.split, blocks - board.split) if state[_GROUP] else (0, board.split)
        if state[_LEFT] == 0:
            state[_POSITION], state[_LEFT] = int(rng.random() * size), size
        state[_POSITION] = (state[_POSITION] + 1) % size
        state[_LEFT] -= 1
        return first + int(state[_POSITION])
    block = ticket % blocks
    if board.schedule == SYNCHRONOUS:  # the barrier: all earlier groups must be done
        earlier = ticket - (block if block < board.split else block - board.split)
        while load(counters, DONE) < earlier:
            if load(counters, ABORT):
                return EXHAUSTED
            yield_core()
    return block


@subroutine
def written(board: Board) -> tuple[int, int]:
    """How many entries have been written so far, in each group."""
    return load(board.counters, WRITTEN), load(board.counters, WRITTEN + 1)


@subroutine
def commit(board: Board, seat: Seat, block: int, entries: int, delay: int) -> int:
    """Announce a written block. Returns the epoch that this completes, or PAUSED."""
    seat.delays[seat.state[RECORDED]] = delay
    seat.state[RECORDED] += 1
    fetch_add(board.counters, WRITTEN + (block >= board.split), entries)
    done: int = fetch_add(board.counters, DONE, 1) + 1
    if done % len(board.violation):
        return PAUSED
    copy(seat.keepsake, board.x)
    return done // len(board.violation)
