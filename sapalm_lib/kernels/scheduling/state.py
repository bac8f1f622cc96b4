"""How workers share out the blocks: atomic counters, and no lock.

Blocks are numbered from 0, in consecutive groups. A group is what a cycle runs through,
and what a barrier follows. An epoch is as many block updates as there are blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.scheduling.atomics import fetch_add, load, yield_core
from sapalm_lib.kernels.vector.products import copy
from sapalm_lib.steps import Rule, has_stalled, next_overshoot, rule_at
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, subroutine

SCHEDULES = ("sweep", "random", "cyclic", "synchronous")
SWEEP, RANDOM, CYCLIC, SYNCHRONOUS = range(4)

# The pace of a kernel: change nothing, make the paper's update, or do better where it can.
MEASURE, PLAIN, ACCELERATED = range(3)

# Board.counters: updates handed out and done; epochs closed; the first ticket that is refused,
# which is 0 to stop; and a flag that also cuts short a read. For each of two groups: blocks
# taken and finished towards a joint write, and entries written.
TICKET, DONE, CLOSED, LIMIT, ABORT = range(5)
TAKEN, STAGED, WRITTEN = 5, 7, 9

# Board.dials: the overshoot, its cap, the violation that rounding alone could cause, and the last
# epoch's. Workers stop by themselves, from epoch NOT_BEFORE on, once the relative violation is
# below THRESHOLD or the fit has stalled by LEAST_DESCENT.
OVERSHOOT, MOST_OVERSHOOT, ROUNDING, _LAST, THRESHOLD, LEAST_DESCENT, NOT_BEFORE = range(7)

# Rows of Board.measures, each from a block's latest update: its share of S_k; about
# L_j |x_j|^2, where the problem has no fixed scale; and how far it lowered the objective.
VIOLATION, SIZE, DESCENT = range(3)

# Seat.state: delays recorded, the block at fault, and the place in a cycle.
RECORDED, CULPRIT, _GROUP, _POSITION, _LEFT = range(5)
CYCLE = slice(_GROUP, _LEFT + 1)
MOST_RECORDED = 4096

# What a kernel returns, unless it has just completed an epoch: then that epoch's number.
PAUSED, EXHAUSTED, BAD_GRADIENT, BAD_LIPSCHITZ, BAD_PROX = 0, -1, -2, -3, -4
FAULTS = {
    BAD_GRADIENT: "the gradient of block {} is not finite",
    BAD_LIPSCHITZ: "block_lipschitz is negative or not finite for block {}",
    BAD_PROX: "the update of block {} is not finite",
}


class Blocks(NamedTuple):
    """How a problem is cut up for some number of threads."""

    groups: Array  # the first block of each, and then the number of blocks
    largest: int  # the delay that one block's update adds to the others
    # In a sweep, a worker that enters one of two groups gives way, at most patience times,
    # while more earlier blocks than that group's lag are unfinished.
    lags: tuple[int, int] = (0, 0)
    patience: int = 0


class Board(NamedTuple):
    """What all workers share."""

    x: Array  # the iterate, flat
    counters: Array
    dials: Array
    measures: Array
    scale: float  # the least that the root of the violation is divided by
    blocks: Blocks
    schedule: int


class Seat(NamedTuple):
    """What one worker keeps to itself."""

    state: Array
    delays: Array  # one for each update since the driver last collected them
    totals: Array  # of the last epoch that this worker completed: ``measure``,
    keepsake: Array  # and the iterate at its end


def new_board(x: Array, blocks: Blocks, schedule: str, scale: float) -> Board:
    """A board for a run that starts at x and overwrites it. It must be opened before use."""
    measures = np.zeros((3, blocks.groups[-1]))
    counters = np.zeros(WRITTEN + 2, np.int64)
    return Board(x, counters, np.zeros(7), measures, scale, blocks, SCHEDULES.index(schedule))


def open_board(board: Board, until: int) -> None:
    """While no worker runs: allow work up to this epoch, from the start of the one under way."""
    counters, blocks = board.counters, board.measures.shape[1]
    counters[TICKET] = counters[DONE] = counters[CLOSED] * blocks
    counters[LIMIT], counters[TAKEN:WRITTEN] = min(until * blocks, 2**62), 0
    counters[WRITTEN:] += 1  # x may have been edited, so no snapshot holds


def abort(board: Board) -> None:
    """Make every worker return soon, even from a read or a barrier."""
    board.counters[ABORT] = 1


def new_seat(worker: int, keepsake: Array) -> Seat:
    """A seat. In the cyclic schedule, neighbouring workers begin with different groups."""
    state = np.zeros(5, np.int64)
    state[_GROUP] = worker - 1
    return Seat(state, np.empty(MOST_RECORDED, np.int64), np.zeros(3), keepsake)


@subroutine
def select(board: Board, seat: Seat, rng: np.random.Generator) -> int:
    """The block that this worker updates next, or EXHAUSTED."""
    counters, groups, state = board.counters, board.blocks.groups, seat.state
    blocks: int = groups[-1]
    ticket: int = fetch_add(counters, TICKET, 1)
    block, waits = ticket % blocks, board.blocks.patience if board.schedule == SWEEP else 0
    needed = closed = 0
    if board.schedule == SYNCHRONOUS:  # the barrier: all earlier groups must be done
        needed, closed, waits = ticket - block + group_of(board, block)[0], ticket // blocks, 2**62
    elif waits:
        group = 0 if block < groups[1] else 1
        needed = ticket - block + groups[group] - board.blocks.lags[group]
    while True:
        ready = not waits or (load(counters, DONE) >= needed and load(counters, CLOSED) >= closed)
        if ticket >= load(counters, LIMIT) or load(counters, ABORT):
            return EXHAUSTED
        if ready:
            break
        waits -= 1
        yield_core()
    if board.schedule == RANDOM:
        return int(rng.random() * blocks)
    if board.schedule == CYCLIC:
        if state[_LEFT] == 0:
            state[_GROUP] = (state[_GROUP] + 1) % (len(groups) - 1)
        first = groups[state[_GROUP]]
        size = groups[state[_GROUP] + 1] - first
        if state[_LEFT] == 0:
            state[_POSITION], state[_LEFT] = int(rng.random() * size), size
        state[_POSITION] = (state[_POSITION] + 1) % size
        state[_LEFT] -= 1
        return int(first + state[_POSITION])
    return block


@subroutine
def group_of(board: Board, block: int) -> tuple[int, int]:
    """The range of blocks in this block's group. All groups but the last are of one size."""
    groups = board.blocks.groups
    group = min(block // groups[1], len(groups) - 2)
    return groups[group], groups[group + 1]


@subroutine
def rule_now(board: Board, rule: Rule) -> Rule:
    """The step and the noise of the epoch that is under way."""
    return rule_at(rule, load(board.counters, DONE) // board.blocks.groups[-1])


@subroutine
def written(board: Board) -> tuple[int, int]:
    """How many entries of X, and of Y, have been written so far."""
    return load(board.counters, WRITTEN), load(board.counters, WRITTEN + 1)


@subroutine
def delay(before: tuple[int, int], after: tuple[int, int], side: int) -> int:
    """The entries written during an update of this side, or 0 if the other side is unchanged."""
    stale = after[1 - side] != before[1 - side]
    return after[0] + after[1] - before[0] - before[1] if stale else 0


@kernel
def measure(measures: Array, scale: float) -> tuple[float, float, float]:
    """The root of the violation, as it is and free of scale, and the descent."""
    violation = size = descent = 0.0
    for j in range(measures.shape[1]):
        violation += measures[VIOLATION, j]
        size += measures[SIZE, j]
        descent += measures[DESCENT, j]
    root = math.sqrt(violation) if size < math.inf else math.inf
    unit = max(math.sqrt(size), scale)
    return root, root / unit if 0 < unit < math.inf else root, descent


@subroutine
def commit(board: Board, seat: Seat, delay: int) -> int:
    """Announce a written block. Returns the epoch that this completes, or PAUSED."""
    seat.delays[seat.state[RECORDED]] = delay
    seat.state[RECORDED] += 1
    done: int = fetch_add(board.counters, DONE, 1) + 1
    blocks: int = board.blocks.groups[-1]
    if done % blocks:
        return PAUSED
    # Deciding here, before a barrier opens, lets a synchronous fit repeat exactly.
    dials, (root, relative, descent) = board.dials, measure(board.measures, board.scale)
    seat.totals[0], seat.totals[1], seat.totals[2] = root, relative, descent
    stalled = has_stalled(descent, dials[LEAST_DESCENT], done // blocks)
    if (stalled or relative < dials[THRESHOLD]) and done // blocks >= dials[NOT_BEFORE]:
        board.counters[LIMIT] = 0
    ratio = root / dials[_LAST] if root > dials[ROUNDING] else 0.0  # overshoot amplifies noise
    dials[OVERSHOOT] = next_overshoot(dials[OVERSHOOT], ratio, dials[MOST_OVERSHOOT])
    dials[_LAST] = root
    fetch_add(board.counters, CLOSED, 1)
    copy(seat.keepsake, board.x)
    return done // blocks
