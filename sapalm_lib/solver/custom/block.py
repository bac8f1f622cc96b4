"""The block in a worker's hand, and its update by a rule."""

import math
from typing import NamedTuple

import numba
import numpy as np

from sapalm_lib.prox.base import VANISHING_STEP
from sapalm_lib.solver.blocks import is_finite
from sapalm_lib.steps import LONGEST_STEP
from sapalm_lib.utils import jit
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy, squared_distance
from sapalm_lib.utils.calls import PAIR, call_bound, call_bound_for_number, caller
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record

# Entries of Hand.notes.
_LIPSCHITZ, _GAMMA = range(2)
_HAS_STEP = 2  # whether those two have been found
_IS_COUPLED = 3  # whether the block's regularizer ties its entries

_call_for_step = caller(PAIR, is_bound=True)
_raises = caller(numba.void, is_bound=True, catches=True)


class Oracle(Record):
    """What a back end offers of the block in hand: addresses, whose vectors are flat."""

    gradient: int  # (y): overwrites y with the gradient there
    value: int  # (y) -> f
    prox: int  # (v, gamma): overwrites v
    step: int  # () -> L_j and gamma_j


def new_oracle(
    own: Record, gradient: jit.Function, value: jit.Function, prox: jit.Function, step: jit.Function
) -> Oracle:
    """From four kernels, each of which takes this record first."""
    vector = np.empty(0)
    return Oracle(
        jit.bound(gradient, numba.void, own, vector),
        jit.bound(value, numba.float64, own, vector),
        jit.bound(prox, numba.void, own, vector, 1.0),
        jit.bound(step, PAIR, own),
    )


class Hand(Record):
    """One worker's. Each vector has room for the largest block."""

    oracle: Oracle
    w: Array  # a copy of the block, and then its new value
    memory: Array  # a copy of its memory
    notes: Array
    rng: np.random.Generator
    kept: Array  # shared: a row for each array of the memory, laid out like the iterate,
    visits: Array  # and a count for each entry
    spare: Array  # empty, unless the plain step is to be measured at every visit
    # Addresses of ((rows, width), index, visits, delay), which apply the rule to w.
    in_python: int = 0  # it is also told whether the compiled one has just raised an exception
    compiled: int = 0


class Visit(NamedTuple):
    """A block lies in the iterate as so many rows, the first of which begins at start."""

    number: int
    delay: int
    start: int
    rows: int
    stride: int
    is_coupled: bool
    lipschitz: float  # a guess, which weighs the move of a rule that does not ask for L_j


class Move(NamedTuple):
    """What the stopping test needs of an update."""

    distance: float  # squared
    gamma: float
    lipschitz: float


@subroutine
def apply_rule(hand: Hand, x: Array, visit: Visit) -> Move:
    """Set hand.w to the new value of the block x, and keep what the rule remembers.

    A fit's running estimate of stationarity uses the rule's own move, which costs no gradient.
    """
    hand.notes[_HAS_STEP] = False
    hand.notes[_IS_COUPLED] = visit.is_coupled
    shape = visit.rows, len(x) // visit.rows
    visits = _fetch(hand, x, visit)
    if not hand.compiled:
        call_bound(hand.in_python, (shape, visit.number, visits, visit.delay, 0))
    elif _raises(hand.compiled, (shape, visit.number, visits, visit.delay)):
        _fetch(hand, x, visit)  # Python repeats the error, with a traceback
        call_bound(hand.in_python, (shape, visit.number, visits, visit.delay, 1))
    _keep(hand, len(x), visit)

    if len(hand.spare):
        return _plain_move(hand, x)
    distance = squared_distance(x, hand.w)
    if hand.notes[_HAS_STEP]:
        return Move(distance, hand.notes[_GAMMA], hand.notes[_LIPSCHITZ])
    return Move(distance, 1 / visit.lipschitz, visit.lipschitz)


@kernel
def gradient_at(hand: Hand, y: Array) -> None:
    """Overwrite y with the gradient there."""
    if not is_finite(y):
        raise FloatingPointError("block.gradient was given a point that is not finite")
    call_bound(hand.oracle.gradient, (y,))
    if not is_finite(y):
        raise FloatingPointError("block.gradient(y) is not finite")


@kernel
def value_at(hand: Hand, y: Array) -> float:
    """Of f. It may be inf or NaN, which a line search can reject."""
    return float(call_bound_for_number(hand.oracle.value, (y,)))


@kernel
def prox_of(hand: Hand, v: Array, gammas: Array) -> None:
    """Overwrite v. There is one step for all its entries, or one for each."""
    if not is_finite(v):  # which a constraint could clip out of sight
        raise FloatingPointError("block.prox was given a point that is not finite")
    if len(gammas) > 1 and hand.notes[_IS_COUPLED]:
        raise ValueError(
            "block.prox was given a step for each entry, which needs a regularizer on entries "
            "from sapalm_lib.prox. Give it a single number."
        )
    size = len(v) // len(gammas)
    for i in range(len(gammas)):
        if math.isnan(gammas[i]):
            raise FloatingPointError("block.prox was given a step that is NaN")
        if gammas[i] < 0:
            raise ValueError("block.prox was given a negative step. Give it a positive one.")
        gamma = min(max(gammas[i], VANISHING_STEP), LONGEST_STEP)
        call_bound(hand.oracle.prox, (v[i * size : (i + 1) * size], gamma))


@kernel
def step_of(hand: Hand) -> tuple[float, float]:
    """L_j and gamma_j, which are found once in an update."""
    notes = hand.notes
    if not notes[_HAS_STEP]:
        notes[_LIPSCHITZ], notes[_GAMMA] = _call_for_step(hand.oracle.step, ())
        if not 0 <= notes[_LIPSCHITZ] < math.inf:
            raise FloatingPointError("block.L is negative or not finite")
        notes[_HAS_STEP] = True
    return notes[_LIPSCHITZ], notes[_GAMMA]


@subroutine
def _plain_move(hand: Hand, x: Array) -> Move:
    """The one that the paper's update would have made."""
    lipschitz, gamma = _call_for_step(hand.oracle.step, ())
    v = hand.spare[: len(x)]
    copy(v, x)
    call_bound(hand.oracle.gradient, (v,))
    for i in range(len(v)):
        v[i] = x[i] - gamma * v[i]
    call_bound(hand.oracle.prox, (v, gamma))
    return Move(squared_distance(x, v), gamma, lipschitz)


@subroutine
def _fetch(hand: Hand, x: Array, visit: Visit) -> int:
    """Copy the block and its memory. Returns the visits of its least visited entry."""
    copy(hand.w, x)
    width = len(x) // visit.rows
    fewest = 2**62
    for row in range(visit.rows):
        for array in range(len(hand.kept)):
            own = hand.memory[array * len(x) + row * width :]
            copy(own, hand.kept[array][_row(visit, row, width)])
        visits = hand.visits[_row(visit, row, width)]
        for i in range(width):
            fewest = min(fewest, visits[i])
    return fewest


@subroutine
def _keep(hand: Hand, size: int, visit: Visit) -> None:
    width = size // visit.rows
    for row in range(visit.rows):
        for array in range(len(hand.kept)):
            own = hand.memory[array * size + row * width :]
            copy(hand.kept[array][_row(visit, row, width)], own[:width])
        visits = hand.visits[_row(visit, row, width)]
        for i in range(width):
            visits[i] += 1


@inlined
def _row(visit: Visit, row: int, width: int) -> slice:
    start = visit.start + row * visit.stride
    return slice(start, start + width)
