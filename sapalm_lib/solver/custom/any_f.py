"""The blocks of any f, as a rule gets them: through f's functions, on a private copy of x."""

import copy as copying
from typing import Any

import numba
import numpy as np

from sapalm_lib.solver.blocks import IS_COUPLED, block, prox
from sapalm_lib.solver.custom.block import Hand, Move, Visit, apply_rule, new_oracle
from sapalm_lib.solver.custom.updates import Describe, Updates
from sapalm_lib.solver.oracle import Functions, Sampler, block_lipschitz, draw_gradient
from sapalm_lib.steps import StepRule, step_size
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned, copy
from sapalm_lib.utils.calls import call_bound, call_bound_for_number, caller
from sapalm_lib.utils.jit import inlined, kernel
from sapalm_lib.utils.python_calls import python_address
from sapalm_lib.utils.records import Record

_MOVE = numba.typeof(Move(0.0, 0.0, 0.0))
update_by_rule = caller(_MOVE, is_bound=True)  # (address, (j, x_j, step rule, delay, w))

_BLOCK, _GRADIENTS = range(2)  # the entries of _InHand.counts
_DAMPING, _ALLOWANCE, _SIGMA, _BATCH = range(4)  # and of _InHand.rule


class _InHand(Record):
    functions: Functions
    read: Array  # the private copy
    x: Array  # the block
    noise: Array  # its Gaussian part
    counts: Array
    rule: Array
    first: Sampler  # for an update's first gradient,
    again: Sampler  # and for the others, which draw the same samples
    rewind: int  # an address that is told of each, where there are samples


class _Updater(Record):
    own: _InHand
    hand: Hand


def rule_address(
    updates: Updates,
    functions: Functions,
    read: Array,
    sampler: Sampler,
    rng: np.random.Generator,
    describe: Describe,
) -> int:
    """For ``update_by_rule``, on one worker. Nobody else writes to its read."""
    widest = len(sampler.spare)
    again = sampler._replace(rng=copying.deepcopy(rng), twin=copying.deepcopy(rng))
    state: dict[str, Any] = {}

    def rewind(earlier: int) -> None:
        if earlier:
            again.rng.bit_generator.state = again.twin.bit_generator.state = state
        else:
            state.update(sampler.rng.bit_generator.state)

    x, noise = aligned((2, widest), np.dtype(np.float64))
    counts = aligned((2,), np.dtype(np.int64))
    rule = aligned((4,), np.dtype(np.float64))
    rewinding = python_address(rewind, numba.void, 0)
    own = _InHand(functions, read, x, noise, counts, rule, sampler, again, rewinding)
    oracle = new_oracle(own, _gradient, _value, _prox, _step)
    updater = _Updater(own, updates.new_hand(oracle, rng, (widest,), describe))
    return jit.bound(_update, _MOVE, updater, 0, x, StepRule(), 0, x)


@kernel
def _update(updater: _Updater, j: int, x_j: Array, rule: StepRule, delay: int, w: Array) -> Move:
    own, hand = updater.own, updater.hand
    penalties = own.functions.penalties
    x = own.x[: len(x_j)]
    copy(x, x_j)
    own.counts[_BLOCK] = j
    own.counts[_GRADIENTS] = 0
    own.rule[_DAMPING], own.rule[_ALLOWANCE] = rule.damping, rule.allowance
    own.rule[_SIGMA], own.rule[_BATCH] = rule.sigma, rule.batch

    is_coupled = penalties.addresses[penalties.kinds[j], IS_COUPLED] != 0
    guess = own.functions.constants[j] if own.functions.constants[j] > 0 else 1.0
    visit = Visit(j, delay, penalties.offsets[j], 1, 0, is_coupled, guess)
    move = apply_rule(hand, x, visit)
    copy(w, hand.w[: len(x)])
    _put(own, x)
    return move


@inlined
def _put(own: _InHand, y: Array) -> None:
    """Into the read, as the block."""
    copy(own.read[block(own.functions.penalties, own.counts[_BLOCK])], y)


@kernel
def _gradient(own: _InHand, y: Array) -> None:
    earlier = own.counts[_GRADIENTS]
    own.counts[_GRADIENTS] += 1
    batch, sigma = int(own.rule[_BATCH]), own.rule[_SIGMA]
    if batch:
        call_bound(own.rewind, (earlier,))
    sampler = own.again if earlier else own.first
    _put(own, y)
    draw_gradient(own.functions, own.counts[_BLOCK], own.read, batch, sampler, y)
    if sigma:
        for i in range(len(y)):
            if not earlier:
                own.noise[i] = sigma * sampler.rng.standard_normal()
            y[i] += own.noise[i]


@kernel
def _value(own: _InHand, y: Array) -> float:
    _put(own, y)
    return float(call_bound_for_number(own.functions.value, (own.read,)))


@kernel
def _prox(own: _InHand, v: Array, gamma: float) -> None:
    prox(own.functions.penalties, own.counts[_BLOCK], v, gamma)


@kernel
def _step(own: _InHand) -> tuple[float, float]:
    j = own.counts[_BLOCK]
    offsets = own.functions.penalties.offsets
    _put(own, own.x[: offsets[j + 1] - offsets[j]])
    lipschitz = block_lipschitz(own.functions, j, own.read)
    rule = StepRule(own.rule[_DAMPING], own.rule[_ALLOWANCE], 0.0, 0.0, 0.0, 0.0, 0.0)
    return lipschitz, step_size(rule, lipschitz)
