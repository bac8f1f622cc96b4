"""How workers share out the blocks: atomic counters, and no lock.

Blocks are numbered from 0, in consecutive groups. A group is what a cycle runs through,
and what a barrier follows. An epoch is as many block updates as there are blocks.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._jit import subroutine
from .._steps import Rule, rule_at
from .machine import fetch_add, load, yield_core
from .products import copy

SCHEDULES = ("sweep", "random", "cyclic", "synchronous")
SWEEP, RANDOM, CYCLIC, SYNCHRONOUS = range(4)

# Board.counters: updates handed out and done, two flags, and two counters for a kernel's own
# use. FINISH lets the updates that were handed out complete. ABORT also opens the barrier.
TICKET, DONE, FINISH, ABORT, OWN = range(5)

# Seat.state: delays recorded, the block at fault, and the place in a cycle.
RECORDED, CULPRIT, _GROUP, _POSITION, _LEFT = range(5)

# What a kernel returns, unless it has just completed an epoch: then that epoch's number.
PAUSED, EXHAUSTED, BAD_GRADIENT, BAD_LIPSCHITZ, BAD_PROX = 0, -1, -2, -3, -4
FAULTS = {
    BAD_GRADIENT: "the gradient of block {} is not finite",
    BAD_LIPSCHITZ: "block_lipschitz is negative or not finite for block {}",
    BAD_PROX: "the update of block {} is not finite",
}


class Board(NamedTuple):
    """What all workers share."""

    x: Array  # the iterate, flat
    counters: Array
    violation: Array  # for each block, its share of S_k at its latest update; -1 before that
    size: Array  # for each block, about L_j |x_j|^2, where the problem has no fixed scale
    groups: Array  # the first block of each, and then the number of blocks
    schedule: int
    budget: int  # block updates in the whole run


class Seat(NamedTuple):
    """What one worker keeps to itself."""

    state: Array
    delays: Array  # one for each update since the driver last collected them
    keepsake: Array  # the iterate at the end of the last epoch that this worker completed


def new_board(x: Array, groups: Array, schedule: str, epochs: int) -> Board:
    """A board for a run that starts at x and overwrites it."""
    blocks = int(groups[-1])
    counters, budget = np.zeros(OWN + 2, np.int64), min(epochs * blocks, 2**62)
    measures = np.full(blocks, -1.0), np.zeros(blocks)
    return Board(x, counters, *measures, groups, SCHEDULES.index(schedule), budget)


def new_seat(worker: int, keepsake: Array) -> Seat:
    """A seat. In the cyclic schedule, neighbouring workers begin with different groups."""
    state = np.zeros(5, np.int64)
    state[_GROUP] = worker - 1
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
            state[_GROUP] = (state[_GROUP] + 1) % (len(board.groups) - 1)
        first = board.groups[state[_GROUP]]
        size = board.groups[state[_GROUP] + 1] - first
        if state[_LEFT] == 0:
            state[_POSITION], state[_LEFT] = int(rng.random() * size), size
        state[_POSITION] = (state[_POSITION] + 1) % size
        state[_LEFT] -= 1
        return int(first + state[_POSITION])
    block = ticket % blocks
    if board.schedule == SYNCHRONOUS:  # the barrier: all earlier groups must be done
        while load(counters, DONE) < ticket - block + group_of(board, block)[0]:
            if load(counters, ABORT):
                return EXHAUSTED
            yield_core()
    return block


@subroutine
def group_of(board: Board, block: int) -> tuple[int, int]:
    """The range of blocks in this block's group. All groups but the last are of one size."""
    group = min(block // board.groups[1], len(board.groups) - 2)
    return board.groups[group], board.groups[group + 1]


@subroutine
def rule_now(board: Board, rule: Rule) -> Rule:
    """The step and the noise of the epoch that is under way."""
    return rule_at(rule, load(board.counters, DONE) // len(board.violation))


@subroutine
def commit(board: Board, seat: Seat, delay: int) -> int:
    """Announce a written block. Returns the epoch that this completes, or PAUSED."""
    seat.delays[seat.state[RECORDED]] = delay
    seat.state[RECORDED] += 1
    done: int = fetch_add(board.counters, DONE, 1) + 1
    if done % len(board.violation):
        return PAUSED
    copy(seat.keepsake, board.x)
    return done // len(board.violation)
