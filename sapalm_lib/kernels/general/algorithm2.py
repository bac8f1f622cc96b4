"""Algorithm 2: one update at a time, each from a read with chosen delays.

Only the last tau updates are kept. A delayed read undoes those that it must not see.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.general.algorithm1 import Functions, objective, propose
from sapalm_lib.kernels.scheduling.state import EXHAUSTED, PAUSED
from sapalm_lib.kernels.vector.buffers import copy
from sapalm_lib.kernels.vector.calls import call
from sapalm_lib.steps import Rule, rule_at
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel, subroutine

OBJECTIVE, S, LYAPUNOV = range(3)  # the columns of State.records


class Scenario(NamedTuple):
    """What is to be simulated."""

    updates: int
    tau: int
    delays: Array  # updates x m, where a side of 1 stands for all; empty for uniform draws
    in_order: bool  # otherwise blocks are independent draws
    every: int  # updates between records
    tol: float
    weight: float  # L / (2 sqrt(m))


class State(NamedTuple):
    """Where a simulation stands. The update k sits in row k % len(blocks) of the ring."""

    x: Array
    read: Array  # x, except during an update
    blocks: Array  # the ring: which block was updated,
    old: Array  # its value before,
    moves: Array  # and the squared distance that it moved
    delays: Array  # of each block, in the update in hand
    drawn_at: Array  # the update at which that was drawn
    buffers: Array  # 3 x the largest block
    records: Array  # for each record: objective, S_k and the Lyapunov function
    path: Array  # for each record, x; or empty


@kernel
def advance(
    functions: Functions,
    data: object,
    scenario: Scenario,
    state: State,
    rule: Rule,
    rng: np.random.Generator,
    probe_rng: np.random.Generator,
    start: int,
    stop: int,
) -> tuple[int, int, int]:
    """Take the steps start <= k < stop. Returns the k reached, why, and the block at fault."""
    m = len(functions.regs)
    x = state.x
    for k in range(start, stop):
        # Select and read.
        j = k % m if scenario.in_order else int(rng.random() * m)
        now = rule_at(rule, k // m)
        _delay(functions, scenario, state, k, rng)
        if k % scenario.every == 0 or k == scenario.updates:
            row = -(-k // scenario.every)
            fault, culprit = _record(functions, data, scenario, state, k, row, now, probe_rng)
            if fault:
                return k, fault, culprit
            if k == scenario.updates or state.records[row, S] < scenario.tol * state.records[0, S]:
                return k, EXHAUSTED, 0

        # Gradient, step and prox.
        low, high = functions.offsets[j], functions.offsets[j + 1]
        g = state.buffers[0, : high - low]
        w = state.buffers[1, : high - low]
        fault = propose(functions, data, j, state.read, x, now, rng, g, w)[0]
        if fault:
            return k, fault, j

        # Write, and bring the read up to date.
        slot = k % len(state.blocks)
        state.blocks[slot] = j
        state.moves[slot] = 0.0
        for i in range(high - low):
            state.moves[slot] += (w[i] - x[low + i]) ** 2
            state.old[slot, i] = x[low + i]
            x[low + i] = w[i]
        for block in state.blocks:
            for i in range(functions.offsets[block], functions.offsets[block + 1]):
                state.read[i] = x[i]
    return stop, PAUSED, 0


@subroutine
def _delay(
    functions: Functions, scenario: Scenario, state: State, k: int, rng: np.random.Generator
) -> None:
    """Turn read from x^k into x^(k - d_k). Only blocks in the ring need a delay drawn."""
    rows, columns = scenario.delays.shape
    for age in range(1, min(scenario.tau, k) + 1):
        slot = (k - age) % len(state.blocks)
        j = state.blocks[slot]
        if rows:
            state.delays[j] = scenario.delays[min(k, rows - 1), min(j, columns - 1)]
        elif state.drawn_at[j] != k:
            state.drawn_at[j] = k
            state.delays[j] = int(rng.random() * (scenario.tau + 1))
        if state.delays[j] >= age:
            for i in range(functions.offsets[j + 1] - functions.offsets[j]):
                state.read[functions.offsets[j] + i] = state.old[slot, i]


@subroutine
def _record(
    functions: Functions,
    data: object,
    scenario: Scenario,
    state: State,
    k: int,
    row: int,
    rule: Rule,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """S_k = sum_j |(w_j - x_j) / gamma_j + nu_j|^2, the objective and the Lyapunov function."""
    total = 0.0
    for j in range(len(functions.regs)):
        low = functions.offsets[j]
        size = functions.offsets[j + 1] - low
        g = state.buffers[0, :size]
        w = state.buffers[1, :size]
        exact = state.buffers[2, :size]
        fault, gamma, _ = propose(functions, data, j, state.read, state.x, rule, rng, g, w)
        if fault:
            return fault, j
        if rule.sigma or rule.batch:
            call(functions.gradient, (j, state.read, data, exact))
        else:
            copy(exact, g)
        for i in range(size):
            total += ((w[i] - state.x[low + i]) / gamma + (g[i] - exact[i])) ** 2
    value = objective(functions, data, state.x)
    memory = 0.0
    for age in range(1, min(scenario.tau, k) + 1):
        memory += (scenario.tau - age + 1) * state.moves[(k - age) % len(state.blocks)]
    record = state.records[row]
    record[OBJECTIVE] = value
    record[S] = total
    record[LYAPUNOV] = value + scenario.weight * memory
    if len(state.path):
        copy(state.path[row], state.x)
    return (0 if math.isfinite(total + record[LYAPUNOV]) else EXHAUSTED), 0
