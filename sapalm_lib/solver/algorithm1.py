"""The paper's Algorithm 1, for any smooth f: select, read, gradient, step, prox and write.

Every worker runs ``work`` on the same x at once, and none takes a lock.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.solver.blocks import block, is_finite, note_update, promise, prox_step, squared_size
from sapalm_lib.solver.custom.any_f import update_by_rule
from sapalm_lib.solver.epochs import commit
from sapalm_lib.solver.journal import READ_IN, UNREAD, Journal, announce, catch_up
from sapalm_lib.solver.oracle import AFRESH, Functions, Sampler, estimate, follow
from sapalm_lib.solver.schedules import group_of, rule_now, select
from sapalm_lib.solver.state import (
    BAD_PROX,
    CULPRIT,
    DONE,
    EXHAUSTED,
    PAUSED,
    PER_RUN,
    PROMISED,
    SYNCHRONOUS,
    SharedState,
    WorkerState,
)
from sapalm_lib.steps import StepRule, step_size, with_delay
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import fetch_add, load
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.records import Record

_STAGED = PER_RUN  # the counter of the updates that have come to a barrier


class BlockBuffers(Record):
    """What one worker needs beside the problem."""

    sampler: Sampler
    journal: Journal
    read: Array  # x itself, or a private copy that follows it
    g: Array  # room for a block's gradient,
    w: Array  # and for its update
    staged: Array  # shared: the updates that wait for a barrier
    moves: bool  # if not, the updates are only measured
    promises: bool  # whether the step adapts, and so needs to know what the updates promise
    rule: int  # the address of the user's update rule, or 0


class Read(NamedTuple):
    """What ``read_block`` hands to ``update_block``, beside the gradient."""

    j: int
    k: int  # the updates that were done before it
    rule: StepRule
    fault: int
    lipschitz: float


@kernel
def work(
    functions: Functions,
    own: BlockBuffers,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: StepRule,
    updates: int,
) -> int:
    """Update at most this many blocks. Returns why it stopped, in the terms of state.py."""
    for _ in range(updates):
        # Select.
        j = select(shared, worker, rng)
        if j == EXHAUSTED:
            return EXHAUSTED

        # Read, and gradient.
        read = read_block(functions, own, shared, j, rule_now(shared, worker, rule))

        # Step, prox and write.
        outcome = update_block(functions, own, shared, worker, read)
        if outcome != PAUSED:
            return outcome
    return PAUSED


@inlined
def read_block(
    functions: Functions, own: BlockBuffers, shared: SharedState, j: int, rule: StepRule
) -> Read:
    """Set own.g to the gradient of block j, with its noise, while the other workers write to x."""
    k = load(shared.counters, DONE)
    if functions.follow:
        _follow_writes(functions, own, shared, k)
    if own.rule:  # which takes its own gradients, from the private copy
        return Read(j, k, rule, 0, 0.0)
    g = own.g[: len(shared.x[block(functions.penalties, j)])]
    fault, lipschitz = estimate(functions, j, own.read, rule, own.sampler, g)
    return Read(j, k, rule, fault, lipschitz)


@inlined
def update_block(
    functions: Functions, own: BlockBuffers, shared: SharedState, worker: WorkerState, read: Read
) -> int:
    """Update the block from what was read for it. Returns a fault, or what ``commit`` does."""
    j, k, rule, fault, lipschitz = read
    penalties = functions.penalties
    x_j = shared.x[block(penalties, j)]
    g = own.g[: len(x_j)]
    w = own.w[: len(x_j)]
    worker.notes[CULPRIT] = j
    if fault:
        return fault

    # Step and prox.
    missed = _missed(shared, j, k)
    if own.rule:
        distance, gamma, lipschitz = update_by_rule(own.rule, (j, x_j, rule, missed, w))
    else:
        gamma = step_size(with_delay(rule, missed), lipschitz)
        distance = prox_step(penalties, j, x_j, g, gamma, w)
    if not math.isfinite(distance) and not is_finite(w):
        return BAD_PROX

    # What the stopping test, the schedule and the controls need to know.
    note_update(shared, worker.ledger, j, distance, squared_size(x_j, w), gamma, lipschitz)
    if own.promises and distance:
        worker.ledger[PROMISED] += promise(penalties, j, x_j, w, g, lipschitz)

    # Write.
    delay = 0
    if shared.schedule == SYNCHRONOUS:
        delay = _write_at_barrier(functions, own, shared, j, w)
    elif own.moves:
        delay = load(shared.counters, DONE) - k
        copy(x_j, w)
        if distance or own.rule:
            announce(functions, own.journal, shared.counters, j)
    return commit(shared, worker, delay)


@inlined
def _follow_writes(functions: Functions, own: BlockBuffers, shared: SharedState, k: int) -> None:
    """Bring whatever the data hold of x up to date, for a read after k updates."""
    anchor = own.sampler.anchor.x
    if own.journal.cursor[READ_IN] == UNREAD and len(anchor):
        follow(own.sampler.at_anchor, AFRESH, anchor)
    epoch = k // len(functions.constants)
    catch_up(functions, own.journal, shared.counters, shared.x, epoch)


@inlined
def _missed(shared: SharedState, j: int, k: int) -> int:
    """The updates that a read after k of them has missed. At a barrier: the rest of j's group."""
    if shared.schedule != SYNCHRONOUS:
        return int(load(shared.counters, DONE) - k)
    groups = shared.blocks.groups
    group = group_of(groups, j)
    return int(groups[group + 1] - groups[group] - 1)


@inlined
def _write_at_barrier(
    functions: Functions, own: BlockBuffers, shared: SharedState, j: int, w: Array
) -> int:
    """The last of a group writes for all, so that all have read the same x. Returns j's delay."""
    penalties = functions.penalties
    groups = shared.blocks.groups
    group = group_of(groups, j)
    first, end = groups[group], groups[group + 1]
    copy(own.staged[block(penalties, j)], w)
    if fetch_add(shared.counters, _STAGED, 1) % groups[-1] == end - 1:
        for member in range(first, end):
            copy(shared.x[block(penalties, member)], own.staged[block(penalties, member)])
            announce(functions, own.journal, shared.counters, member)
    return int(j - first)
