"""What both kernels of a factorization need for a step."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.prox.base import VECTOR, Handle
from sapalm_lib.steps import LONGEST_STEP, StepRule, step_size
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.calls import call_for_number
from sapalm_lib.utils.jit import inlined, subroutine


class BlockStep(NamedTuple):
    """The step of one block."""

    lipschitz: float  # L_j
    gamma: float  # gamma_j
    pull: float  # what the gradient is multiplied by: 0 where the loss is flat


@inlined
def step_for(curvature: float, like: Array, weight: float, rule: StepRule) -> BlockStep:
    """For a block of this curvature and of like's float type, whose gradient has this weight."""
    if curvature < np.finfo(like.dtype).tiny:  # its square has underflowed, so it counts as zero
        curvature = 0.0
    # Injected noise over a vanishing L_j would be a boundless kick, so there L_j has a floor.
    floor = rule.sigma ** (2 / 3) if rule.sigma else 0.0
    lipschitz = max(curvature, floor)
    gamma = step_size(rule, lipschitz)
    return BlockStep(lipschitz, gamma, 0.0 if gamma == LONGEST_STEP else gamma * weight)


@subroutine
def norm_bound(G: Array, centred: bool, means: Array) -> float:
    """At least the largest eigenvalue of G; if centred, along directions that keep a sum."""
    rank = len(G)
    trace = mean = 0.0
    for k in range(rank):
        trace += G[k, k]
        means[k] = 0.0
        if centred:
            for j in range(rank):
                means[k] += G[k, j] / rank
        mean += means[k] / rank
    if trace == 0:
        return 0.0
    frobenius = gershgorin = 0.0
    for k in range(rank):
        absolute = 0.0
        for j in range(rank):
            entry = (G[k, j] - means[k] - means[j] + mean) / trace
            absolute += abs(entry)
            frobenius += entry**2
        gershgorin = max(absolute, gershgorin)
    return trace * (min(gershgorin, math.sqrt(frobenius)) + float(np.finfo(G.dtype).eps))


@subroutine
def add_noise(v: Array, deviation: float, rng: np.random.Generator) -> None:
    """Add the effect of normal noise in the gradient."""
    for i in range(len(v)):
        v[i] -= deviation * rng.standard_normal()


@subroutine
def penalty(
    reg: Handle, x: Array, first: int, last: int, width: int, scale: float, buffer: Array
) -> float:
    """The penalty on scale * x[first:last, :width]. One on vectors needs all the rows."""
    total = 0.0
    if reg.scope < VECTOR:
        for k in range(first, last):
            row = x[k]
            for i in range(width):
                buffer[i] = scale * row[i]
            total += call_for_number(reg.value, (buffer[:width], reg.parameters[k]))
    else:
        for i in range(width):
            for k in range(len(x)):
                buffer[k] = scale * x[k, i]
            total += call_for_number(reg.value, (buffer[: len(x)], reg.parameters[0]))
    return total
