"""Counting the updates, and what the worker that completes an epoch does."""

import math
from typing import NamedTuple

from sapalm_lib.solver.state import (
    CLOSED,
    COPY_TO,
    DESCENT,
    DONE,
    HOOK,
    IN_HAND,
    IS_QUIET,
    LEAST_DESCENT,
    LIMIT,
    PAUSED,
    RECORDED,
    SIZE,
    THRESHOLD,
    VIOLATION,
    SharedState,
    WorkerState,
)
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add
from sapalm_lib.utils.buffers import copy_to
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import formula, inlined, kernel, subroutine


class Totals(NamedTuple):
    """What the blocks' latest updates measured, together."""

    violation: float  # the root of their sum
    stationarity: float  # the same, free of scale
    descent: float


@inlined
def commit(shared: SharedState, worker: WorkerState, delay: int) -> int:
    """Announce a written block. Returns the epoch that this completes, or PAUSED."""
    worker.delays[worker.notes[RECORDED]] = delay
    worker.notes[RECORDED] += 1
    blocks: int = shared.blocks.groups[-1]
    if len(shared.updated_in):
        begun_in, block = divmod(worker.notes[IN_HAND], blocks)
        shared.updated_in[block] = max(shared.updated_in[block], begun_in)
    done: int = fetch_add(shared.counters, DONE, 1) + 1
    if done % blocks:
        return PAUSED

    # Deciding here, before a barrier opens, lets a synchronous fit repeat exactly.
    epoch = done // blocks
    totals = Totals(*add_up(shared.measures, shared.scale))
    if _looks_finished(totals, shared.stopping, epoch):
        shared.counters[LIMIT] = 0
    if shared.counters[HOOK]:
        call(shared.counters[HOOK], (shared.hook_state, totals.violation))
    fetch_add(shared.counters, CLOSED, 1)

    for i in range(len(totals)):
        worker.totals[i] = totals[i]
    worker.descents[epoch % len(worker.descents)] = totals.descent
    if worker.notes[COPY_TO]:
        copy_to(worker.notes[COPY_TO], shared.x)
    return epoch


@inlined
def must_report(worker: WorkerState, epoch: int) -> bool:
    """Whether a kernel returns what ``commit`` has. A call takes longer than a small epoch."""
    return bool(epoch != PAUSED and not worker.notes[IS_QUIET])


@kernel
def add_up(measures: Array, scale: float) -> tuple[float, float, float]:
    """The ``Totals`` of all blocks. numba crashes if Ctrl-C comes as it returns a named tuple."""
    violation = size = descent = 0.0
    for j in range(measures.shape[1]):
        violation += measures[VIOLATION, j]
        size += measures[SIZE, j]
        descent += measures[DESCENT, j]
    root = math.sqrt(violation) if size < math.inf else math.inf
    unit = max(math.sqrt(size), scale)
    return root, root / unit if 0 < unit < math.inf else root, descent


@formula
def has_stalled(descent: float, least: float, epoch: float) -> bool:
    """Whether an epoch's descent ends a fit. Early on, a small one is often just a plateau."""
    return max(descent, 0.0) < least * min(epoch / 50, 1.0)


@subroutine
def _looks_finished(totals: Totals, stopping: Array, epoch: int) -> bool:
    if totals.stationarity < stopping[THRESHOLD]:
        return True
    return has_stalled(totals.descent, stopping[LEAST_DESCENT], epoch)
