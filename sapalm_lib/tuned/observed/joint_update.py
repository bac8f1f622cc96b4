"""The joint update of a factor, for a regularizer on components: one gradient step for all."""

import math

import numpy as np

from sapalm_lib.prox.base import Handle
from sapalm_lib.solver.state import ABORT
from sapalm_lib.steps import StepRule, violation
from sapalm_lib.tuned.factors.tiles import Outcome
from sapalm_lib.tuned.factors.updates import add_noise, step_for
from sapalm_lib.tuned.observed.parabola import VectorBuffers, all_cells, take_vector
from sapalm_lib.tuned.observed.plain_update import ATTEMPTS, VectorSide, stiffer
from sapalm_lib.tuned.simd.hessian_loops import GRADIENT
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.atomics import load
from sapalm_lib.utils.calls import call, call_for_number, call_for_pair
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record


class Stage(Record):
    """What the tiles leave for the joint update. It has no vectors where there is none."""

    old: Array  # n x rank: the vectors as they were read
    gradients: Array  # n x rank
    largest: Array  # tiles x rank: the largest L_j of each component
    totals: Array  # tiles x 2: the violation and the descent of the offsets
    # Each worker has its own of these.
    new: Array  # rank x n
    v: Array  # a row of that, in float64
    update: int  # the address of update_factor


def new_stages(workers: int, size: int, rank: int, tiles: int, dtype: np.dtype) -> list[Stage]:
    """One for each worker, for a factor of size vectors. The address is left to fill in."""
    old, gradients = np.zeros((2, size, rank), dtype)
    largest = np.zeros((tiles, rank))
    totals = np.zeros((tiles, 2))
    return [
        Stage(old, gradients, largest, totals, np.empty((rank, size), dtype), np.empty(size), 0)
        for _ in range(workers)
    ]


@subroutine
def stage_vector(stage: Stage, i: int, buffers: VectorBuffers) -> None:
    """Keep the vector and its gradient, and raise L_j until the diagonal dominates its Hessian."""
    G = buffers.G
    roots = buffers.v
    for k in range(len(roots)):
        roots[k] = math.sqrt(G[k, k])
        stage.old[i, k] = buffers.old[k]
        stage.gradients[i, k] = G[GRADIENT, k]
    for k in range(len(roots)):
        bound = 0.0
        for j in range(len(roots)):
            bound += abs(G[k, j]) / roots[j] if roots[j] else 0.0
        buffers.largest[k] = max(bound * roots[k], buffers.largest[k])


@kernel
def update_factor(
    side: VectorSide,
    stage: Stage,
    buffers: VectorBuffers,
    rule: StepRule,
    rng: np.random.Generator,
    counters: Array,
) -> Outcome:
    """Update every component at once."""
    rank, size = stage.new.shape
    stiffness = 1.0
    first_violation = 0.0
    for attempt in range(ATTEMPTS):
        total, descent = _propose(side.penalty.reg, stage, stiffness, rule, rng, side.moves)
        if attempt == 0:
            first_violation = total
        outcome = Outcome(size, first_violation, descent if math.isfinite(descent) else 0.0)
        if not side.moves:
            return outcome

        # Backtrack, if the parabola did not lie above the loss.
        if side.rise:
            actual = expected = 0.0
            for i in range(size):
                if load(counters, ABORT):
                    return outcome
                offset = take_vector(buffers.old, stage.old, side.offsets, i)
                for k in range(rank):
                    buffers.step[k] = stage.new[k, i] - stage.old[i, k]
                cells = all_cells(side.data.cells.indptr, i)
                rises = call_for_pair(side.rise, (side.data, i, offset, 0.0, cells, buffers))
                actual += rises[0]
                expected += rises[1]
            if not actual <= stiffness * expected:
                stiffness = stiffer(stiffness, actual / expected)
                continue

        # Write.
        for i in range(size):
            for k in range(rank):
                side.vectors[i, k] = stage.new[k, i]
        break
    return outcome


@inlined
def _propose(
    reg: Handle,
    stage: Stage,
    stiffness: float,
    rule: StepRule,
    rng: np.random.Generator,
    moves: bool,
) -> tuple[float, float]:
    """Step and prox, into stage.new. Returns violation and descent, with the offsets'."""
    old, gradients, v = stage.old, stage.gradients, stage.v
    to_float32 = moves and old.itemsize == 4
    total = descent = 0.0
    for tile in range(len(stage.totals)):
        total += stage.totals[tile, 0]
        descent += stage.totals[tile, 1]
    for k in range(len(stage.new)):
        # Step, along the staged gradient.
        curvature = 0.0
        for tile in range(len(stage.largest)):
            curvature = max(stage.largest[tile, k], curvature)
        step = step_for(stiffness * curvature, stage.new[k], 1.0, rule)
        for i in range(len(v)):
            v[i] = old[i, k]
        descent += call_for_number(reg.value, (v, reg.parameters[k]))
        for i in range(len(v)):
            v[i] -= step.pull * gradients[i, k]
            total += 0 * v[i]
        if rule.sigma:
            add_noise(v, step.gamma * rule.sigma, rng)
        # Prox.
        call(reg.prox, (v, step.gamma, reg.parameters[k], to_float32))
        distance = 0.0
        for i in range(len(v)):
            stage.new[k, i] = v[i]
            distance += (v[i] - old[i, k]) ** 2
            descent -= (v[i] - old[i, k]) * gradients[i, k]
        descent -= 0.5 * step.lipschitz * distance
        descent -= call_for_number(reg.value, (v, reg.parameters[k]))
        total += violation(distance, step.gamma, step.lipschitz)
    return total, descent
