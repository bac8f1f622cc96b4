"""Algorithm 2: one update at a time, each from a read with chosen delays.

Only the last tau updates are kept. A delayed read undoes those that it must not see.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sapalm_lib.kernels.general.algorithm1 import Model, objective, propose
from sapalm_lib.kernels.scheduling.atomics import call
from sapalm_lib.kernels.scheduling.state import EXHAUSTED, PAUSED
from sapalm_lib.kernels.vector.products import copy
from sapalm_lib.steps import Rule, rule_at
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, subroutine


class Plan(NamedTuple):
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
    drawn: Array  # m x 2: the last update at which a block's delay was drawn, and that delay
    room: Array  # 3 x the largest block
    records: Array  # for each record: objective, S_k and the Lyapunov function
    path: Array  # for each record, x; or empty


@kernel
def advance(
    model: Model,
    data: Any,
    plan: Plan,
    state: State,
    rule: Rule,
    rng: np.random.Generator,
    probe_rng: np.random.Generator,
    start: int,
    stop: int,
) -> tuple[int, int, int]:
    """Take the steps start <= k < stop. Returns the k reached, why, and the block at fault."""
    m, x = len(model.regs), state.x
    for k in range(start, stop):
        # Select and read.
        j = k % m if plan.in_order else int(rng.random() * m)
        now = rule_at(rule, k // m)
        _delay(model, plan, state, k, rng)
        if k % plan.every == 0 or k == plan.updates:
            row = -(-k // plan.every)
            fault, culprit = _record(model, data, plan, state, k, row, now, probe_rng)
            if fault:
                return k, fault, culprit
            if k == plan.updates or state.records[row, 1] < plan.tol * state.records[0, 1]:
                return k, EXHAUSTED, 0

        # Gradient, step and prox.
        low, high = model.offsets[j], model.offsets[j + 1]
        g, w = state.room[0, : high - low], state.room[1, : high - low]
        fault = propose(model, data, j, state.read, x, now, rng, g, w)[0]
        if fault:
            return k, fault, j

        # Write, and bring the read up to date.
        slot = k % len(state.blocks)
        state.blocks[slot], state.moves[slot] = j, 0.0
        for i in range(high - low):
            state.moves[slot] += (w[i] - x[low + i]) ** 2
            state.old[slot, i], x[low + i] = x[low + i], w[i]
        for block in state.blocks:
            for i in range(model.offsets[block], model.offsets[block + 1]):
                state.read[i] = x[i]
    return stop, PAUSED, 0


@subroutine
def _delay(model: Model, plan: Plan, state: State, k: int, rng: np.random.Generator) -> None:
    """Turn read from x^k into x^(k - d_k). Only blocks in the ring need a delay drawn."""
    rows, columns = plan.delays.shape
    for age in range(1, min(plan.tau, k) + 1):
        slot = (k - age) % len(state.blocks)
        j = state.blocks[slot]
        if rows:
            state.drawn[j, 1] = plan.delays[min(k, rows - 1), min(j, columns - 1)]
        elif state.drawn[j, 0] != k:
            state.drawn[j, 0], state.drawn[j, 1] = k, int(rng.random() * (plan.tau + 1))
        if state.drawn[j, 1] >= age:
            for i in range(model.offsets[j + 1] - model.offsets[j]):
                state.read[model.offsets[j] + i] = state.old[slot, i]


@subroutine
def _record(
    model: Model,
    data: Any,
    plan: Plan,
    state: State,
    k: int,
    row: int,
    rule: Rule,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """S_k = sum_j |(w_j - x_j) / gamma_j + nu_j|^2, the objective and the Lyapunov function."""
    total = 0.0
    for j in range(len(model.regs)):
        low, size = model.offsets[j], model.offsets[j + 1] - model.offsets[j]
        g, w, exact = state.room[0, :size], state.room[1, :size], state.room[2, :size]
        fault, gamma, _ = propose(model, data, j, state.read, state.x, rule, rng, g, w)
        if fault:
            return fault, j
        if rule.sigma or rule.batch:
            call(model.gradient, (j, state.read, data, exact))
        else:
            copy(exact, g)
        for i in range(size):
            total += ((w[i] - state.x[low + i]) / gamma + (g[i] - exact[i])) ** 2
    value = objective(model, data, state.x)
    memory = 0.0
    for age in range(1, min(plan.tau, k) + 1):
        memory += (plan.tau - age + 1) * state.moves[(k - age) % len(state.blocks)]
    record = state.records[row]
    record[0], record[1], record[2] = value, total, value + plan.weight * memory
    if len(state.path):
        copy(state.path[row], state.x)
    return (0 if math.isfinite(total + record[2]) else EXHAUSTED), 0
