"""When one of several workers waits: at a barrier, for its turn, or for one that is far behind.

The paper's own schedules, "random" and "cyclic", never do. The conditions themselves do not block,
so the virtual clock shares them.
"""

from sapalm_lib.solver.schedules import group_of, is_refused
from sapalm_lib.solver.state import (
    ASLEEP,
    CLOSED,
    DONE,
    SPIN,
    SWEEP,
    SYNCHRONOUS,
    TICKET,
    TURNS,
    SharedState,
)
from sapalm_lib.utils.atomics import fetch_add, load, store
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.waiting import AWAKE, give_way, sleep_while, wake

_FOR_EVER = 2**62


@kernel
def take_ticket(shared: SharedState, index: int) -> int:
    """The next one, for the worker of this index, once its update may begin."""
    counters = shared.counters
    sleeper = load(counters, ASLEEP)
    if sleeper and may_begin(shared, sleeper):
        store(counters, ASLEEP, 0)
        wake(counters, ASLEEP)

    patience = _FOR_EVER if shared.schedule == SYNCHRONOUS else shared.blocks.patience
    waited = 0 if counters[TURNS] else AWAKE - counters[SPIN]  # a turn comes soon
    while waited < patience and not may_take_ticket(shared, index):
        waited = give_way(waited)
    ticket: int = fetch_add(counters, TICKET, 1)
    waited = 0
    while waited < patience and not may_begin(shared, ticket):
        waited = give_way(waited) if waited < counters[SPIN] else _sleep(shared, ticket, waited)
    return ticket


@inlined
def _sleep(shared: SharedState, ticket: int, waited: int) -> int:
    """Until a worker that has finished an update sees that the first sleeper may begin."""
    counters = shared.counters
    if not 0 < load(counters, ASLEEP) <= ticket:
        store(counters, ASLEEP, ticket)
    first = fetch_add(counters, ASLEEP, 0)  # which, unlike a load, cannot overtake that store
    if not first or may_begin(shared, ticket):
        return waited
    return sleep_while(counters, ASLEEP, first, waited)


@inlined
def may_take_ticket(shared: SharedState, index: int) -> bool:
    """Not out of turn, and not while the next block's last update is a whole epoch late."""
    counters = shared.counters
    ticket = load(counters, TICKET)
    if is_refused(counters, ticket):
        return True
    if counters[TURNS]:  # then they always meet the same blocks, so their random streams do too
        return bool(ticket % counters[TURNS] == index)
    if shared.schedule == SWEEP and shared.blocks.patience:
        epoch, block = divmod(ticket, len(shared.updated_in))
        return bool(load(shared.updated_in, block) >= epoch - 1)
    return True


@inlined
def may_begin(shared: SharedState, ticket: int) -> bool:
    """Whether enough of the updates before this ticket's group are done."""
    counters = shared.counters
    groups = shared.blocks.groups
    epoch, block = divmod(ticket, groups[-1])
    group = group_of(groups, block)
    updates = ticket - block + groups[group]
    if is_refused(counters, ticket):
        return True
    if shared.schedule == SYNCHRONOUS:
        # Whoever finishes a joint group draws the noise for all of it, so that must be its last.
        is_joint = group < len(shared.blocks.joint) and shared.blocks.joint[group]
        if counters[TURNS] and is_joint and block == groups[group + 1] - 1:
            updates = ticket
        return bool(load(counters, DONE) >= updates and load(counters, CLOSED) >= epoch)
    if shared.schedule == SWEEP and shared.blocks.patience:
        return bool(load(counters, DONE) >= updates - shared.blocks.lags[group])
    return True
