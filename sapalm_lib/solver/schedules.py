"""The first line of Algorithm 1: which block a worker updates next."""

import numba
import numpy as np

from sapalm_lib.solver.state import (
    ABORT,
    CHOOSE,
    CUSTOM,
    CYCLIC,
    EXHAUSTED,
    GROUP,
    IN_HAND,
    INDEX,
    LIMIT,
    POSITION,
    RANDOM,
    REMAINING,
    TICKET,
    WAIT,
    SharedState,
    WorkerState,
)
from sapalm_lib.steps import StepRule, rule_at
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.calls import call_bound_for_number, caller
from sapalm_lib.utils.jit import inlined, subroutine

_call_for_ticket = caller(numba.int64)


@inlined
def select(shared: SharedState, worker: WorkerState, rng: np.random.Generator) -> int:
    """The block that this worker updates next, or EXHAUSTED."""
    if shared.counters[WAIT]:  # there are others, and a schedule may ask to wait for them
        ticket = _call_for_ticket(shared.counters[WAIT], (shared, worker.notes[INDEX]))
    else:
        ticket = fetch_add(shared.counters, TICKET, 1)
    return block_for(shared, worker, ticket, rng)


@inlined
def block_for(
    shared: SharedState, worker: WorkerState, ticket: int, rng: np.random.Generator
) -> int:
    """The same, for a worker that has its ticket and need not wait."""
    groups = shared.blocks.groups
    blocks: int = groups[-1]
    worker.notes[IN_HAND] = ticket
    if is_refused(shared.counters, ticket):
        return EXHAUSTED
    if shared.schedule == RANDOM:
        return int(rng.random() * blocks)
    if shared.schedule == CYCLIC:
        return _next_in_cycle(groups, worker.cycle, rng)
    if shared.schedule == CUSTOM:
        return ask_schedule(shared, rng)
    return int(ticket % blocks)


@inlined
def ask_schedule(shared: SharedState, rng: np.random.Generator) -> int:
    """The block that the user's function chooses."""
    return int(call_bound_for_number(shared.counters[CHOOSE], (rng,)))


@inlined
def group_of(groups: Array, block: int) -> int:
    """The number of this block's group. All groups but the last are of one size."""
    return int(min(block // groups[1], len(groups) - 2))


@inlined
def rule_now(shared: SharedState, worker: WorkerState, rule: StepRule) -> StepRule:
    """The step and the noise of the epoch of this worker's ticket, even if the last is not over."""
    return rule_at(rule, worker.notes[IN_HAND] // shared.blocks.groups[-1])


@inlined
def is_refused(counters: Array, ticket: int) -> bool:
    """Whether the workers must stop short of this ticket."""
    return bool(ticket >= load(counters, LIMIT) or load(counters, ABORT) != 0)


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
