"""The overlap of p cores, on one: a worker reads as its update starts, and writes as it ends.

The updates are those of the real kernel, in its two halves. Only their durations are a model. A
worker waits wherever a thread would, except that it never runs out of patience.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numba
import numpy as np

from sapalm_lib.solver.schedules import block_for, rule_now
from sapalm_lib.solver.state import (
    EXHAUSTED,
    IN_HAND,
    PAUSED,
    TICKET,
    SharedState,
    WorkerState,
    new_worker_state,
)
from sapalm_lib.solver.waits import may_begin, may_take_ticket
from sapalm_lib.steps import StepRule
from sapalm_lib.utils import checks, jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add
from sapalm_lib.utils.calls import call_bound, call_bound_for_number, caller
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.python_calls import python_address
from sapalm_lib.utils.records import Record

Duration = Callable[[int, np.random.Generator], float]  # of an update by this worker

READ_WORDS = 32  # of memory, in which a kernel can keep its read
_JITTER = 0.1  # by default an update takes 1 tick, give or take this
_FREE, _WAITING, _BUSY, _ENDED = range(4)  # a worker has no ticket, one, or an update in hand
_call_for_integer = caller(numba.int64, is_bound=True)


class Timing(NamedTuple):
    """The argument ``clock``, unless that asks for real threads."""

    duration: Duration | None
    rng: np.random.Generator


class Halves(NamedTuple):
    """The bound addresses of one worker's kernel, which keeps its read in between."""

    begin: int  # (shared, block, rule, rng)
    finish: int  # (shared, worker, rng) -> a fault, or what commit returns


def halves_of(
    own: Record, shared: SharedState, begin: jit.Function, finish: jit.Function
) -> Halves:
    """From two kernels that take this record first."""
    rng = jit.SOME_GENERATOR
    return Halves(
        jit.bound(begin, numba.void, own, shared, 0, StepRule(), rng),
        jit.bound(finish, numba.int64, own, shared, new_worker_state(0), rng),
    )


class _Member(Record):
    own: WorkerState
    rng: np.random.Generator
    halves: Halves


class _Workers(Record):
    """An entry for each."""

    starts: Array  # the addresses of _start,
    ends: Array  # and of _end
    status: Array
    tickets: Array
    due: Array  # when the update in hand ends, or inf
    now: Array  # one number
    rng: np.random.Generator
    duration: int  # the address of the user's function, or 0


class VirtualClock:
    """Its ``kernel`` does the work of all these workers, and reports as if it were the first."""

    def __init__(
        self,
        timing: Timing,
        shared: SharedState,
        halves: Sequence[Halves],
        states: Sequence[WorkerState],
        rngs: Sequence[np.random.Generator],
    ) -> None:
        members = [_Member(*parts) for parts in zip(states, rngs, halves, strict=True)]
        self._starts = [jit.bound(_start, numba.int64, m, shared, 0, StepRule()) for m in members]
        self._ends = [jit.bound(_end, numba.int64, m, shared, states[0]) for m in members]
        duration = 0
        if timing.duration:
            ask = functools.partial(_asked, timing.duration, timing.rng)
            duration = python_address(ask, numba.float64, 0)
        count = len(members)
        self.rng = timing.rng
        self._workers = _Workers(
            starts=np.array(self._starts),
            ends=np.array(self._ends),
            status=np.full(count, _ENDED),
            tickets=np.zeros(count, np.int64),
            due=np.full(count, math.inf),
            now=np.zeros(1),
            rng=timing.rng,
            duration=duration,
        )
        self.kernel = functools.partial(jit.direct(_interleave), self._workers)

    @property
    def ticks(self) -> float:
        """The virtual time so far."""
        return float(self._workers.now[0])

    @ticks.setter
    def ticks(self, now: float) -> None:
        self._workers.now[0] = now

    def set_going(self, count: int) -> None:
        """The first so many workers begin together."""
        self._workers.due[:] = math.inf
        self._workers.status[:] = _ENDED
        self._workers.status[:count] = _FREE


def _asked(duration: Duration, rng: np.random.Generator, worker: int) -> float:
    who = f"The clock {checks.name_of(duration)}, for worker {worker},"
    try:
        answer = duration(worker, rng)
    except Exception as error:
        error.add_note(f"{who} raised this.")
        raise
    ticks = float(checks.returned(who, answer, ()))
    if not 0 <= ticks < 1e200:
        raise ValueError(f"{who} returned {ticks}. A duration must be finite and not negative.")
    return ticks


@kernel
def _interleave(
    workers: _Workers,
    shared: SharedState,
    reporter: WorkerState,
    rng: np.random.Generator,
    rule: StepRule,
    updates: int,
) -> int:
    """Start whatever can start, and then finish the update that ends first."""
    due = workers.due
    for _ in range(updates):
        handed_out = -1
        while handed_out != shared.counters[TICKET]:  # each ticket may give another its turn
            handed_out = shared.counters[TICKET]
            for index in range(len(due)):
                if workers.status[index] < _BUSY:
                    _try_to_start(workers, shared, index, rule)
        first = 0
        for index in range(len(due)):
            if due[index] < due[first]:
                first = index
        if workers.status[first] != _BUSY:
            return EXHAUSTED
        workers.now[0] = due[first]
        due[first] = math.inf
        workers.status[first] = _FREE
        reporter.notes[IN_HAND] = workers.tickets[first]
        outcome: int = _call_for_integer(workers.ends[first], (shared, reporter))
        if outcome != PAUSED:
            return outcome
    return PAUSED


@inlined
def _try_to_start(workers: _Workers, shared: SharedState, index: int, rule: StepRule) -> None:
    if workers.status[index] == _FREE:
        if not may_take_ticket(shared, index):
            return
        workers.tickets[index] = fetch_add(shared.counters, TICKET, 1)
        workers.status[index] = _WAITING
    if not may_begin(shared, workers.tickets[index]):
        return
    if (
        _call_for_integer(workers.starts[index], (shared, workers.tickets[index], rule))
        == EXHAUSTED
    ):
        workers.status[index] = _ENDED
        return
    if workers.duration:
        ticks = call_bound_for_number(workers.duration, (index,))
    else:
        ticks = 1 + _JITTER * (2 * workers.rng.random() - 1)
    workers.due[index] = workers.now[0] + ticks
    workers.status[index] = _BUSY


@kernel
def _start(member: _Member, shared: SharedState, ticket: int, rule: StepRule) -> int:
    """Select and read. Returns the block, or EXHAUSTED."""
    block = block_for(shared, member.own, ticket, member.rng)
    if block != EXHAUSTED:
        now = rule_now(shared, member.own, rule)
        call_bound(member.halves.begin, (shared, block, now, member.rng))
    return block


@kernel
def _end(member: _Member, shared: SharedState, reporter: WorkerState) -> int:
    """Update, write and count."""
    return int(_call_for_integer(member.halves.finish, (shared, reporter, member.rng)))
