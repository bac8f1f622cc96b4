"""What the workers share, and what each keeps to itself.

Blocks are numbered from 0, in consecutive groups. A group is what a cycle runs through,
and what a barrier follows. An epoch is as many block updates as there are blocks.
"""

from dataclasses import field

import numpy as np

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned
from sapalm_lib.utils.records import Record

SCHEDULES = ("sweep", "random", "cyclic", "synchronous")
SWEEP, RANDOM, CYCLIC, SYNCHRONOUS, CUSTOM = range(5)
BY_FUNCTION = "custom"  # what a plan calls a schedule that is a function

LINE = 16  # counters in a pair of cache lines, which processors fetch together

# Entries of SharedState.counters. All workers read these all the time, and seldom write them.
CLOSED = 0  # epochs completed
LIMIT = 1  # the first ticket that is refused; 0 stops the workers
ABORT = 2  # a flag that stops them even within a read
TURNS = 3  # how many workers take the tickets in turn; with 0, whoever comes first does
RUNS = 4  # how often they have been set to work; x may be edited in between
HOOK = 5  # the address of hook(hook_state, violation), or 0; epochs.py calls it
WAIT = 6  # the address of waits.take_ticket, or 0 for a single worker
CHOOSE = 7  # the bound address of a schedule that is a function
SPIN = 8  # the microseconds for which a worker waits awake
ASLEEP = 9  # the first ticket whose holder has gone to sleep since the last waking, or 0
# Every update writes these, so they lie apart from those above.
TICKET = LINE  # updates handed out
DONE = 2 * LINE  # updates done
# A kernel may count what it likes in the entries that follow.
PER_RUN = DONE + 1  # four, which begin at 0 whenever the workers are set to work
PER_FIT = DONE + 5  # and others, which go on

# Rows of SharedState.measures, each from a block's latest update.
VIOLATION = 0  # its term of S_k, over L_j
SIZE = 1  # about L_j |x_j|^2, where the problem has no fixed scale
DESCENT = 2  # how far it lowered the objective, where that is known

# Entries of SharedState.stopping, by which the workers stop without the driver.
THRESHOLD = 0  # on their estimate of stationarity
LEAST_DESCENT = 1  # of an epoch

# Entries of WorkerState.notes.
RECORDED = 0  # how many delays
CULPRIT = 1  # the block at fault
INDEX = 2  # the worker's own
IN_HAND = 3  # its latest ticket
COPY_TO = 4  # the address of memory for x at the end of an epoch, or 0 if nobody wants that
IS_QUIET = 5  # whether its kernel may go on past the end of an epoch, without a word to Python
MOST_RECORDED = 4096
MOST_UNREPORTED = 256  # epochs

# Entries of WorkerState.ledger.
PROMISED = 0  # how far the objective would fall if no read were stale, by the descent lemma
TRAVEL = 1  # L_j times the squared distance moved

# Entries of WorkerState.cycle.
GROUP, POSITION, REMAINING = range(3)

# What a kernel returns, unless it has just completed an epoch: then that epoch's number.
PAUSED = 0  # it has made as many updates as it was asked for
EXHAUSTED = -1  # there is no more work
BAD_GRADIENT, BAD_LIPSCHITZ, BAD_PROX, OVERFLOWED = -2, -3, -4, -5
FAULTS = {
    BAD_GRADIENT: "the gradient of block {} is not finite",
    BAD_LIPSCHITZ: "block_lipschitz is negative or not finite for block {}",
    BAD_PROX: "the update of block {} is not finite",
    OVERFLOWED: "the objective or the steps overflowed",
}


class Blocks(Record):
    """How a problem is cut up for some number of threads."""

    groups: Array  # the first block of each, and then the number of blocks
    can_be_stale: bool = True  # whether one update can change what another has read
    most_workers: int = 2**62  # more would not help, unless there is a barrier
    # In a sweep, a worker gives way while the next block's last update is unfinished, or more
    # earlier blocks than the lag of the group that it enters.
    lags: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # one for each group
    patience: int = 0  # for about this many microseconds at most
    # For the first groups: whether their blocks make one update.
    joint: Array = field(default_factory=lambda: np.zeros(0, bool))


class SharedState(Record):
    """What all workers read and write."""

    x: Array  # the iterate, flat
    counters: Array
    updated_in: Array  # for each block, the epoch of its latest update; empty without patience
    measures: Array  # 3 x blocks
    constants: Array  # L_j at each block's latest update; empty unless the schedule is a function
    stopping: Array
    hook_state: Array  # five numbers, which belong to the hook
    scale: float  # the least that the root of the violation is divided by
    blocks: Blocks
    schedule: int


class WorkerState(Record):
    """What one worker keeps to itself."""

    notes: Array
    cycle: Array  # its place in the cyclic schedule
    delays: Array  # one for each update since they were last collected
    ledger: Array  # sums over its updates since they were last collected
    totals: Array  # the Totals of the last epoch that it completed
    descents: Array  # of those that it completed, each at its number modulo MOST_UNREPORTED


def new_shared_state(x: Array, blocks: Blocks, schedule: str, scale: float) -> SharedState:
    """For a run that starts at x and overwrites it. ``allow_work`` must come before any kernel."""
    return SharedState(
        x=x,
        counters=aligned((3 * LINE,), np.dtype(np.int64)),
        updated_in=np.zeros(blocks.groups[-1] if blocks.patience else 0, np.int64),
        measures=np.zeros((3, blocks.groups[-1])),
        constants=np.full(blocks.groups[-1] if schedule == BY_FUNCTION else 0, np.inf),
        stopping=np.zeros(2),
        hook_state=np.zeros(5),
        scale=scale,
        blocks=blocks,
        schedule=(*SCHEDULES, BY_FUNCTION).index(schedule),
    )


def new_worker_state(index: int) -> WorkerState:
    """In the cyclic schedule, neighbouring workers begin with different groups."""
    return WorkerState(
        notes=np.array([0, 0, index, 0, 0, 0], np.int64),
        cycle=np.array([index - 1, 0, 0], np.int64),
        delays=np.empty(MOST_RECORDED, np.int64),
        ledger=aligned((2,), np.dtype(np.float64)),
        totals=np.zeros(3),
        descents=np.zeros(MOST_UNREPORTED),
    )


def allow_work(shared: SharedState, until: int) -> None:
    """While no worker runs: allow work up to this epoch, from the start of the one under way."""
    counters = shared.counters
    blocks = shared.measures.shape[1]
    counters[TICKET] = counters[DONE] = counters[CLOSED] * blocks
    counters[LIMIT] = min(until * blocks, 2**62)
    counters[ABORT] = counters[ASLEEP] = 0
    counters[PER_RUN:PER_FIT] = 0
    counters[RUNS] += 1
    shared.updated_in[:] = counters[CLOSED] - 1
