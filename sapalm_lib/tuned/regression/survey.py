"""What an update would do to each block, given the whole gradient."""

from typing import NamedTuple

import numpy as np

from sapalm_lib.solver.blocks import (
    IS_COUPLED,
    Penalties,
    note_measures,
    prox,
    prox_step,
    squared_size,
)
from sapalm_lib.steps import StepRule, step_size
from sapalm_lib.tuned.simd.access import window
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record

CHUNK = 256  # blocks that are screened at once
_NEAR = 1.25  # a block at zero is worth watching if this multiple of its gradient would move it


class Linearized(Record):
    """The problem at one x."""

    penalties: Penalties
    x: Array
    gradient: Array
    constants: Array  # L_j


class Survey(NamedTuple):
    """Of every block. Both begin as zeros."""

    measures: Array
    urgency: Array  # inf where it is not zero; it stays 0 where it is far from moving


@kernel
def take(
    at: Linearized,
    rule: StepRule,
    start: int,
    stop: int,
    buffers: Array,
    screen: Array,
    out: Survey,
) -> None:
    """Of these blocks. screen has room for a chunk."""
    offsets = at.penalties.offsets
    for first in range(start, stop, CHUNK):
        moved = screen[: min(CHUNK, stop - first)]
        if _screen(at, rule, first, moved):
            for k in range(len(moved)):
                if moved[k] or at.x[offsets[first] + k]:
                    _take_one(at, rule, first + k, 1, buffers, out)
        else:
            for j in range(first, first + len(moved)):
                _take_one(at, rule, j, offsets[j + 1] - offsets[j], buffers, out)


@subroutine
def _screen(at: Linearized, rule: StepRule, first: int, moved: Array) -> bool:
    """Where these blocks would go from zero, if they are single entries with one regularizer.

    What stays at zero under a step does so under any shorter one, so one prox serves them all.
    """
    penalties = at.penalties
    count = len(moved)
    kinds = window(penalties.kinds, first, count)
    constants = window(at.constants, first, count)
    are_alike = penalties.offsets[first + count] - penalties.offsets[first] == count
    least = np.inf
    for k in range(count):
        are_alike &= kinds[k] == kinds[0]
        least = min(least, constants[k] if constants[k] else np.inf)  # a zero column has no slope
    if not are_alike or penalties.addresses[kinds[0], IS_COUPLED] or least == np.inf:
        return False
    longest = step_size(rule, least)
    g = window(at.gradient, penalties.offsets[first], count)
    for k in range(count):
        moved[k] = -longest * _NEAR * g[k]
    prox(penalties, first, moved, longest)
    return True


@inlined
def _take_one(
    at: Linearized, rule: StepRule, j: int, size: int, buffers: Array, out: Survey
) -> None:
    x_j = window(at.x, at.penalties.offsets[j], size)
    g = window(at.gradient, at.penalties.offsets[j], size)
    larger = window(buffers[0], 0, size)
    w = window(buffers[1], 0, size)
    lipschitz = at.constants[j]
    gamma = step_size(rule, lipschitz)
    is_zero = True
    for i in range(size):
        is_zero &= x_j[i] == 0
        larger[i] = _NEAR * g[i]
    urgency = lipschitz * prox_step(at.penalties, j, x_j, larger, gamma, w) if is_zero else np.inf
    if urgency:
        out.urgency[j] = urgency
        distance = prox_step(at.penalties, j, x_j, g, gamma, w)
        note_measures(out.measures, j, distance, squared_size(x_j, w), gamma, lipschitz)
