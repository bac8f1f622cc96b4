"""Algorithm 2: one update at a time, each from a read with chosen delays.

Only the last tau updates are kept. A delayed read undoes those that it must not see.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.solver.blocks import block, is_finite, note_update, penalty, promise, prox_step
from sapalm_lib.solver.custom.any_f import update_by_rule
from sapalm_lib.solver.oracle import AFRESH, Functions, Sampler, estimate, follow
from sapalm_lib.solver.schedules import ask_schedule
from sapalm_lib.solver.state import (
    BAD_PROX,
    CUSTOM,
    DONE,
    EXHAUSTED,
    OVERFLOWED,
    PAUSED,
    PROMISED,
    RANDOM,
    SharedState,
)
from sapalm_lib.steps import StepRule, rule_at, step_size, with_delay
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy, squared_distance
from sapalm_lib.utils.calls import call_bound, call_bound_for_number
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record

OBJECTIVE, S, LYAPUNOV = range(3)  # the columns of State.records


class Scenario(NamedTuple):
    """What is to be simulated."""

    updates: int
    tau: int
    delays: Array  # updates x m, where a side of 1 stands for all; empty for uniform draws
    every: int  # updates between records
    tol: float
    weight: float  # L / (2 sqrt(m))


class State(Record):
    """Where a simulation stands. The update k sits in row k % len(blocks) of the ring."""

    shared: SharedState  # for the schedule
    x: Array
    read: Array  # x, except during an update
    blocks: Array  # the ring: which block was updated,
    old: Array  # its value before,
    moves: Array  # and the squared distance that it moved
    delays: Array  # of each block, in the update in hand
    drawn_at: Array  # the update at which that was drawn
    buffers: Array  # 3 x the largest block
    ledger: Array  # as a worker's
    records: Array  # for each record: objective, S_k and the Lyapunov function
    path: Array  # for each record, x; or empty
    rule: int = 0  # the address of the user's update rule, if there is one


@kernel
def advance(
    functions: Functions,
    recording: Functions,
    scenario: Scenario,
    state: State,
    sampler: Sampler,
    probe: Sampler,
    rng: np.random.Generator,
    rule: StepRule,
    start: int,
    stop: int,
) -> tuple[int, int, int]:
    """Take the steps start <= k < stop. Returns the k reached, why, and the block at fault."""
    penalties = functions.penalties
    m = len(penalties.kinds)
    for k in range(start, stop):
        # Select and read.
        j = _select(state.shared, k, k == scenario.updates, rng)
        missed = _delay(functions, scenario, state, k, rng)
        now = with_delay(rule_at(rule, k // m), missed)
        if k % m == 0:
            follow(functions, AFRESH, state.read)
            if len(sampler.anchor.x):
                follow(sampler.at_anchor, AFRESH, sampler.anchor.x)
        if k % scenario.every == 0 or k == scenario.updates:
            row = -(-k // scenario.every)
            _follow_ring(functions, state)
            fault, culprit = _record(recording, scenario, state, k, now, probe)
            if fault:
                return k, fault, culprit
            if k == scenario.updates or state.records[row, S] < scenario.tol * state.records[0, S]:
                return k, EXHAUSTED, 0
        _follow_ring(functions, state)

        # Gradient, step and prox.
        x_j = state.x[block(penalties, j)]
        g = state.buffers[0, : len(x_j)]
        w = state.buffers[1, : len(x_j)]
        if state.rule:
            distance, gamma, lipschitz = update_by_rule(state.rule, (j, x_j, now, missed, w))
        else:
            fault, lipschitz = estimate(functions, j, state.read, now, sampler, g)
            if fault:
                return k, fault, j
            gamma = step_size(now, lipschitz)
            distance = prox_step(penalties, j, x_j, g, gamma, w)
            if not is_finite(w):
                return k, BAD_PROX, j
            state.ledger[PROMISED] += promise(penalties, j, x_j, w, g, lipschitz)
        note_update(state.shared, state.ledger, j, distance, 0.0, gamma, lipschitz)

        # Write, and bring the read up to date.
        slot = k % len(state.blocks)
        state.blocks[slot] = j
        state.moves[slot] = squared_distance(w, x_j)
        copy(state.old[slot], x_j)
        copy(x_j, w)
        for recent in state.blocks:
            copy(state.read[block(penalties, recent)], state.x[block(penalties, recent)])
        state.shared.counters[DONE] = k + 1
    return stop, PAUSED, 0


@inlined
def _select(shared: SharedState, k: int, is_last: bool, rng: np.random.Generator) -> int:
    """After the last update, there is only a record to make."""
    m = shared.measures.shape[1]
    if shared.schedule == RANDOM:
        return int(rng.random() * m)
    if shared.schedule == CUSTOM and not is_last:
        return ask_schedule(shared, rng)
    return int(k % m)


@subroutine
def _delay(
    functions: Functions, scenario: Scenario, state: State, k: int, rng: np.random.Generator
) -> int:
    """Turn read from x^k into x^(k - d_k), and count the updates that it misses.

    Only blocks in the ring need a delay drawn.
    """
    rows, columns = scenario.delays.shape
    missed = 0
    for age in range(1, min(scenario.tau, k) + 1):
        slot = (k - age) % len(state.blocks)
        j = state.blocks[slot]
        if rows:
            state.delays[j] = scenario.delays[min(k, rows - 1), min(j, columns - 1)]
        elif state.drawn_at[j] != k:
            state.drawn_at[j] = k
            state.delays[j] = int(rng.random() * (scenario.tau + 1))
        if state.delays[j] >= age:
            read_j = state.read[block(functions.penalties, j)]
            copy(read_j, state.old[slot, : len(read_j)])
            missed += 1
    return missed


@subroutine
def _follow_ring(functions: Functions, state: State) -> None:
    """Two reads in a row differ only in the blocks of the ring."""
    if functions.follow:
        for j in state.blocks:
            follow(functions, j, state.read)


@subroutine
def _record(
    functions: Functions, scenario: Scenario, state: State, k: int, rule: StepRule, probe: Sampler
) -> tuple[int, int]:
    """S_k = sum_j |(w_j - x_j) / gamma_j + nu_j|^2, the objective and the Lyapunov function."""
    penalties = functions.penalties
    total = objective = 0.0
    for j in range(len(penalties.kinds)):
        x_j = state.x[block(penalties, j)]
        g = state.buffers[0, : len(x_j)]
        w = state.buffers[1, : len(x_j)]
        exact = state.buffers[2, : len(x_j)]
        fault, lipschitz = estimate(functions, j, state.read, rule, probe, g)
        if fault:
            return fault, j
        gamma = step_size(rule, lipschitz)
        prox_step(penalties, j, x_j, g, gamma, w)
        if not is_finite(w):
            return BAD_PROX, j
        if rule.sigma or rule.batch:
            call_bound(functions.gradient, (j, state.read, exact))
        else:
            copy(exact, g)
        for i in range(len(x_j)):
            total += ((w[i] - x_j[i]) / gamma + (g[i] - exact[i])) ** 2
        objective += penalty(penalties, j, x_j)
    objective += call_bound_for_number(functions.value, (state.x,))
    memory = 0.0
    for age in range(1, min(scenario.tau, k) + 1):
        memory += (scenario.tau - age + 1) * state.moves[(k - age) % len(state.blocks)]
    row = -(-k // scenario.every)
    record = state.records[row]
    record[OBJECTIVE] = objective
    record[S] = total
    record[LYAPUNOV] = objective + scenario.weight * memory
    if len(state.path):
        copy(state.path[row], state.x)
    return (0 if math.isfinite(total + record[LYAPUNOV]) else OVERFLOWED), 0
