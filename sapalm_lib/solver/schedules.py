"""The first line of Algorithm 1: which block a worker updates next."""

import numpy as np

from sapalm_lib.solver.state import (
    ABORT,
    CLOSED,
    CYCLIC,
    DONE,
    EXHAUSTED,
    GROUP,
    IN_HAND,
    INDEX,
    LIMIT,
    POSITION,
    RANDOM,
    REMAINING,
    SWEEP,
    SYNCHRONOUS,
    TICKET,
    TURNS,
    SharedState,
    WorkerState,
)
from sapalm_lib.steps import StepRule, rule_at
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.jit import subroutine
from sapalm_lib.utils.waiting import give_way

_FOR_EVER = 2**62


@subroutine
def select(shared: SharedState, worker: WorkerState, rng: np.random.Generator) -> int:
    """The block that this worker updates next, or EXHAUSTED."""
    groups = shared.blocks.groups
    blocks: int = groups[-1]
    _wait_for_turn(shared.counters, worker.notes[INDEX])
    _wait_for_straggler(shared)
    ticket: int = fetch_add(shared.counters, TICKET, 1)
    worker.notes[IN_HAND] = ticket
    _wait_for_earlier_blocks(shared, ticket)
    if _is_refused(shared.counters, ticket):
        return EXHAUSTED
    if shared.schedule == RANDOM:
        return int(rng.random() * blocks)
    if shared.schedule == CYCLIC:
        return _next_in_cycle(groups, worker.cycle, rng)
    return ticket % blocks


@subroutine
def group_of(groups: Array, block: int) -> int:
    """The number of this block's group. All groups but the last are of one size."""
    return int(min(block // groups[1], len(groups) - 2))


@subroutine
def rule_now(shared: SharedState, rule: StepRule) -> StepRule:
    """The step and the noise of the epoch that is under way."""
    return rule_at(rule, load(shared.counters, DONE) // shared.blocks.groups[-1])


@subroutine
def _is_refused(counters: Array, ticket: int) -> bool:
    return bool(ticket >= load(counters, LIMIT) or load(counters, ABORT) != 0)


@subroutine
def _wait_for_turn(counters: Array, index: int) -> None:
    """Workers that take turns always meet the same blocks, so their random streams do too."""
    waited = 0
    while counters[TURNS]:
        ticket = load(counters, TICKET)
        if ticket % counters[TURNS] == index or _is_refused(counters, ticket):
            return
        waited = give_way(waited)


@subroutine
def _wait_for_straggler(shared: SharedState) -> None:
    """Give way to a worker that is a whole epoch late, since it has probably lost its core."""
    waited = 0
    while shared.schedule == SWEEP and waited < shared.blocks.patience:
        ticket = load(shared.counters, TICKET)
        epoch, block = divmod(ticket, len(shared.updated_in))
        if load(shared.updated_in, block) >= epoch - 1 or _is_refused(shared.counters, ticket):
            return
        waited = give_way(waited)


@subroutine
def _wait_for_earlier_blocks(shared: SharedState, ticket: int) -> None:
    """Give way until enough updates are done. Only a barrier waits without a limit."""
    counters = shared.counters
    groups = shared.blocks.groups
    epoch, block = divmod(ticket, groups[-1])
    if shared.schedule == SYNCHRONOUS:  # all earlier groups must be done
        group = group_of(groups, block)
        # Whoever finishes a joint group draws the noise for all of it, so that must be its last.
        is_joint = group < len(shared.blocks.joint) and shared.blocks.joint[group]
        goes_last = counters[TURNS] and is_joint and block == groups[group + 1] - 1
        updates = ticket if goes_last else ticket - block + groups[group]
        epochs = epoch
        patience = _FOR_EVER
    elif shared.schedule == SWEEP and shared.blocks.patience:
        group = group_of(groups, block)
        updates = ticket - block + groups[group] - shared.blocks.lags[group]
        epochs = 0
        patience = shared.blocks.patience
    else:
        return
    waited = 0
    while waited < patience:
        is_ready = load(counters, DONE) >= updates and load(counters, CLOSED) >= epochs
        if is_ready or _is_refused(counters, ticket):
            return
        waited = give_way(waited)


@subroutine
def _next_in_cycle(groups: Array, cycle: Array, rng: np.random.Generator) -> int:
    """Section 5's order: once through a group from a random start, and then the next group."""
    is_new = cycle[REMAINING] == 0
    if is_new:
        cycle[GROUP] = (cycle[GROUP] + 1) % (len(groups) - 1)
    first = groups[cycle[GROUP]]
    size = groups[cycle[GROUP] + 1] - first
    if is_new:
        cycle[POSITION] = int(rng.random() * size)
        cycle[REMAINING] = size
    cycle[POSITION] = (cycle[POSITION] + 1) % size
    cycle[REMAINING] -= 1
    return int(first + cycle[POSITION])
