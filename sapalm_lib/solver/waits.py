"""When one of several workers waits: at a barrier, for its turn, or for one that is far behind.

The paper's own schedules, "random" and "cyclic", never do.
"""

from sapalm_lib.solver.schedules import group_of, is_refused
from sapalm_lib.solver.state import CLOSED, DONE, SWEEP, SYNCHRONOUS, TICKET, TURNS, SharedState
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.waiting import give_way

_FOR_EVER = 2**62


@kernel
def take_ticket(shared: SharedState, index: int) -> int:
    """The next one, for the worker of this index, once its update may begin."""
    _wait_for_turn(shared.counters, index)
    _wait_for_straggler(shared)
    ticket: int = fetch_add(shared.counters, TICKET, 1)
    _wait_for_earlier_blocks(shared, ticket)
    return ticket


@inlined
def _wait_for_turn(counters: Array, index: int) -> None:
    """Workers that take turns always meet the same blocks, so their random streams do too."""
    waited = 0
    while counters[TURNS]:
        ticket = load(counters, TICKET)
        if ticket % counters[TURNS] == index or is_refused(counters, ticket):
            return
        waited = give_way(waited)


@inlined
def _wait_for_straggler(shared: SharedState) -> None:
    """Give way to a worker that is a whole epoch late, since it has probably lost its core."""
    waited = 0
    while shared.schedule == SWEEP and waited < shared.blocks.patience:
        ticket = load(shared.counters, TICKET)
        epoch, block = divmod(ticket, len(shared.updated_in))
        if load(shared.updated_in, block) >= epoch - 1 or is_refused(shared.counters, ticket):
            return
        waited = give_way(waited)


@inlined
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
        if is_ready or is_refused(counters, ticket):
            return
        waited = give_way(waited)
