"""SAPALM for any smooth loss: Algorithm 1, calling the user's functions by address."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.scheduling.atomics import fetch_add, load
from sapalm_lib.kernels.scheduling.choose import group_of, rule_now, select
from sapalm_lib.kernels.scheduling.epochs import commit
from sapalm_lib.kernels.scheduling.state import (
    BAD_GRADIENT,
    BAD_LIPSCHITZ,
    BAD_PROX,
    CULPRIT,
    DONE,
    EXHAUSTED,
    PAUSED,
    SIZE,
    STAGED,
    SYNCHRONOUS,
    VIOLATION,
    SharedState,
    WorkerState,
)
from sapalm_lib.kernels.vector.buffers import copy
from sapalm_lib.kernels.vector.calls import call, call_for_number
from sapalm_lib.steps import Rule, step_size, violation
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel, subroutine


class Functions(NamedTuple):
    """A problem's layout, and the addresses of its functions (0 where there is none)."""

    offsets: Array  # block j is x[offsets[j]:offsets[j + 1]]
    value: int
    gradient: int
    stochastic_gradient: int
    block_lipschitz: int
    constants: Array  # L_j, where there is no function for it
    regs: Array  # for each block, the addresses of its regularizer's value and prox
    parameters: Array  # for each block, that regularizer's parameters


@kernel
def work(
    functions: Functions,
    data: object,
    staged: Array,
    buffers: Array,
    moves: bool,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: Rule,
    updates: int,
) -> int:
    """Algorithm 1, for at most this many blocks. Unless x moves, the updates are only measured."""
    x = shared.x
    counters = shared.counters
    for _ in range(updates):
        # Select.
        j = select(shared, worker, rng)
        if j == EXHAUSTED:
            return EXHAUSTED
        low, high = functions.offsets[j], functions.offsets[j + 1]
        g = buffers[0, : high - low]
        w = buffers[1, : high - low]

        # Read: the user's functions see x itself, while the other workers write to it.
        # Gradient, step and prox follow in propose.
        before = load(counters, DONE)
        now = rule_now(shared, rule)
        fault, gamma, lipschitz = propose(functions, data, j, x, x, now, rng, g, w)
        if fault:
            worker.notes[CULPRIT] = j
            return fault
        distance = size = 0.0
        for i in range(high - low):
            distance += (w[i] - x[low + i]) ** 2
            size += max(x[low + i] ** 2, w[i] ** 2)
        share = violation(distance, gamma, lipschitz) if lipschitz else distance
        shared.measures[VIOLATION, j] = share
        shared.measures[SIZE, j] = lipschitz * size

        # Write. Behind a barrier, the last of a group writes for all, so all read the same x.
        delay = 0
        if shared.schedule == SYNCHRONOUS:
            copy(staged[low:high], w)
            first, end = group_of(shared.blocks.groups, j)
            if fetch_add(counters, STAGED, 1) % len(functions.regs) == end - 1:
                low, high = functions.offsets[first], functions.offsets[end]
                copy(x[low:high], staged[low:high])
            delay = j - first
        elif moves:
            delay = load(counters, DONE) - before
            copy(x[low:high], w)
        epoch = commit(shared, worker, delay)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def propose(
    functions: Functions,
    data: object,
    j: int,
    read: Array,
    x: Array,
    rule: Rule,
    rng: np.random.Generator,
    g: Array,
    w: Array,
) -> tuple[int, float, float]:
    """Set g to block j's noisy gradient at read, and w to its update from x.

    Returns a fault or 0, gamma_j and L_j.
    """
    # Gradient. NaN shows up an entry that the user's function leaves unset.
    for i in range(len(g)):
        g[i] = np.nan
    if rule.batch:
        call(functions.stochastic_gradient, (j, read, data, int(rule.batch), rng, g))
    else:
        call(functions.gradient, (j, read, data, g))
    if rule.sigma:
        for i in range(len(g)):
            g[i] += rule.sigma * rng.standard_normal()
    if not _is_finite(g):
        return BAD_GRADIENT, 0.0, 0.0
    # Step.
    if functions.block_lipschitz:
        lipschitz = call_for_number(functions.block_lipschitz, (j, read, data))
    else:
        lipschitz = functions.constants[j]
    if not 0 <= lipschitz < np.inf:
        return BAD_LIPSCHITZ, 0.0, 0.0
    gamma = step_size(rule, lipschitz)
    for i in range(len(w)):
        w[i] = x[functions.offsets[j] + i] - gamma * g[i]
    # Prox.
    call(functions.regs[j, 1], (w, gamma, functions.parameters[j], np.bool_(False)))
    fault = 0 if _is_finite(w) else BAD_PROX
    return fault, gamma, lipschitz


@subroutine
def _is_finite(v: Array) -> bool:
    finite = True
    for i in range(len(v)):
        finite &= math.isfinite(v[i])
    return finite


@kernel
def objective(functions: Functions, data: object, x: Array) -> float:
    """f(x) + sum_j r_j(x_j)"""
    total: float = call_for_number(functions.value, (x, data))
    for j in range(len(functions.regs)):
        block = x[functions.offsets[j] : functions.offsets[j + 1]]
        total += call_for_number(functions.regs[j, 0], (block, functions.parameters[j]))
    return total
