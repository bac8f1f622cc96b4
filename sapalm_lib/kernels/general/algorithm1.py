"""SAPALM for any smooth loss: Algorithm 1, calling the user's functions by address."""

import math
from typing import Any, NamedTuple

import numpy as np

from sapalm_lib.kernels.scheduling.atomics import call, call_for_number, fetch_add, load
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
    Board,
    Seat,
    commit,
    group_of,
    rule_now,
    select,
)
from sapalm_lib.kernels.vector.products import copy
from sapalm_lib.steps import Rule, step_size, violation
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import kernel, subroutine


class Model(NamedTuple):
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
    model: Model,
    data: Any,
    staged: Array,
    room: Array,
    move: bool,
    board: Board,
    seat: Seat,
    rng: np.random.Generator,
    rule: Rule,
    quota: int,
) -> int:
    """Algorithm 1, for at most quota blocks. Unless move, measure and change nothing."""
    x, counters = board.x, board.counters
    for _ in range(quota):
        # Select.
        j = select(board, seat, rng)
        if j == EXHAUSTED:
            return EXHAUSTED
        low, high = model.offsets[j], model.offsets[j + 1]
        g, w = room[0, : high - low], room[1, : high - low]

        # Read: the user's functions see x itself, while the other workers write to it.
        # Gradient, step and prox follow in propose.
        before = load(counters, DONE)
        fault, gamma, lipschitz = propose(model, data, j, x, x, rule_now(board, rule), rng, g, w)
        if fault:
            seat.state[CULPRIT] = j
            return fault
        distance = size = 0.0
        for i in range(high - low):
            distance += (w[i] - x[low + i]) ** 2
            size += max(x[low + i] ** 2, w[i] ** 2)
        share = violation(distance, gamma, lipschitz) if lipschitz else distance
        board.measures[VIOLATION, j], board.measures[SIZE, j] = share, lipschitz * size

        # Write. Behind a barrier, the last of a group writes for all, so all read the same x.
        delay = 0
        if board.schedule == SYNCHRONOUS:
            copy(staged[low:high], w)
            first, end = group_of(board, j)
            if fetch_add(counters, STAGED, 1) % len(model.regs) == end - 1:
                low, high = model.offsets[first], model.offsets[end]
                copy(x[low:high], staged[low:high])
            delay = j - first
        elif move:
            delay = load(counters, DONE) - before
            copy(x[low:high], w)
        epoch = commit(board, seat, delay)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def propose(
    model: Model,
    data: Any,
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
        call(model.stochastic_gradient, (j, read, data, int(rule.batch), rng, g))
    else:
        call(model.gradient, (j, read, data, g))
    if rule.sigma:
        for i in range(len(g)):
            g[i] += rule.sigma * rng.standard_normal()
    if not _is_finite(g):
        return BAD_GRADIENT, 0.0, 0.0
    # Step.
    if model.block_lipschitz:
        lipschitz = call_for_number(model.block_lipschitz, (j, read, data))
    else:
        lipschitz = model.constants[j]
    if not 0 <= lipschitz < np.inf:
        return BAD_LIPSCHITZ, 0.0, 0.0
    gamma = step_size(rule, lipschitz)
    for i in range(len(w)):
        w[i] = x[model.offsets[j] + i] - gamma * g[i]
    # Prox.
    call(model.regs[j, 1], (w, gamma, model.parameters[j], np.bool_(False)))
    return 0 if _is_finite(w) else BAD_PROX, gamma, lipschitz


@subroutine
def _is_finite(v: Array) -> bool:
    finite = True
    for i in range(len(v)):
        finite &= math.isfinite(v[i])
    return finite


@kernel
def objective(model: Model, data: Any, x: Array) -> float:
    """f(x) + sum_j r_j(x_j)"""
    total: float = call_for_number(model.value, (x, data))
    for j in range(len(model.regs)):
        block = x[model.offsets[j] : model.offsets[j + 1]]
        total += call_for_number(model.regs[j, 0], (block, model.parameters[j]))
    return total
