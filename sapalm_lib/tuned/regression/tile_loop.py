"""The accelerated fit: coordinate descent on a weighted least squares model, by one worker.

A second worker would need the first one's changes to every prediction. That exchange, and the
epochs that stale reads add on correlated columns, cost about as much as the worker saves.
"""

import functools
import math

import numpy as np

from sapalm_lib.solver.blocks import Penalties, prox_step, squared_size
from sapalm_lib.solver.epochs import commit
from sapalm_lib.solver.schedules import select
from sapalm_lib.solver.state import (
    EXHAUSTED,
    PAUSED,
    SIZE,
    VIOLATION,
    Blocks,
    SharedState,
    WorkerState,
    new_shared_state,
)
from sapalm_lib.solver.threads import ThreadWorkers
from sapalm_lib.solver.workers import Plan
from sapalm_lib.steps import StepRule, step_size, violation
from sapalm_lib.tuned.regression.columns import (
    AHEAD,
    Columns,
    add_weighted_column,
    column_of,
    dot,
    prefetch_column,
)
from sapalm_lib.tuned.regression.points import Fitted, Objective
from sapalm_lib.tuned.regression.quadratic import NewtonModel
from sapalm_lib.tuned.simd.access import window
from sapalm_lib.utils import jit, parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned
from sapalm_lib.utils.jit import inlined, kernel, subroutine
from sapalm_lib.utils.records import Record


class Intercepts(Record):
    """They are kept at their best, which is the same as centring the columns under the weights.

    The slopes leave out their change. Instead they end with one more entry for each: the mean
    slope of its level. All are empty for a problem without an intercept.
    """

    start: Array  # as the round began
    curvatures: Array  # the mean weight of each level
    centres: Array  # for each variable, the weighted mean of its column


class RoundModel(Record):
    """What the worker minimizes. Its arrays are refilled between rounds."""

    columns: Columns
    penalties: Penalties
    members: Array  # the working set: tile t has the blocks members[edges[t]:edges[t + 1]]
    edges: Array
    constants: Array  # L_j of each member
    weights: Array  # the curvature at each prediction; empty if all are 1
    intercepts: Intercepts
    slopes: Array  # of the model, at each prediction
    buffers: Array  # for a block's gradient and its update


@kernel
def work(
    model: RoundModel,
    shared: SharedState,
    worker: WorkerState,
    rng: np.random.Generator,
    rule: StepRule,
    updates: int,
) -> int:
    """Update at most this many tiles of blocks."""
    for _ in range(updates):
        tile = select(shared, worker, rng)
        if tile == EXHAUSTED:
            return EXHAUSTED
        shares = _sweep(model, model.edges[tile], model.edges[tile + 1], shared.x, rule)
        shared.measures[VIOLATION, tile], shared.measures[SIZE, tile] = shares
        _write_intercepts(model.intercepts, model.slopes, shared.x)
        epoch = commit(shared, worker, 0)
        if epoch != PAUSED:
            return epoch
    return PAUSED


@subroutine
def _write_intercepts(intercepts: Intercepts, slopes: Array, x: Array) -> None:
    for back in range(-len(intercepts.start), 0):
        x[back] = intercepts.start[back] - slopes[back] / intercepts.curvatures[back]


@subroutine
def _sweep(
    model: RoundModel, first: int, end: int, x: Array, rule: StepRule
) -> tuple[float, float]:
    """Update these members in turn. Returns the sums of their violations and their sizes."""
    offsets = model.penalties.offsets
    violations = sizes = 0.0
    for k in range(first, end):
        if k + AHEAD < end:
            prefetch_column(column_of(model.columns, offsets[model.members[k + AHEAD]]))
        j = model.members[k]
        size = offsets[j + 1] - offsets[j]
        if size == 1:  # noqa: SIM108, since a constant size lets the compiler drop the loops
            shares = _update(model, k, 1, x, rule)
        else:
            shares = _update(model, k, size, x, rule)
        violations += shares[0]
        sizes += shares[1]
    return violations, sizes


@inlined
def _update(model: RoundModel, k: int, size: int, x: Array, rule: StepRule) -> tuple[float, float]:
    columns, penalties, slopes = model.columns, model.penalties, model.slopes
    centres = model.intercepts.centres
    levels = len(model.intercepts.start)
    j = model.members[k]
    variable = penalties.offsets[j]
    x_j = window(x, variable, size)
    g = window(model.buffers[0], 0, size)
    w = window(model.buffers[1], 0, size)
    lipschitz = model.constants[k]
    gamma = step_size(rule, lipschitz)
    for i in range(size):
        column = column_of(columns, variable + i)
        g[i] = dot(column, slopes) * (1 / columns.samples)
        if levels:
            g[i] -= centres[variable + i] * slopes[column.level - levels]
    distance = prox_step(penalties, j, x_j, g, gamma, w)
    weighted_size = lipschitz * squared_size(x_j, w)
    if distance == 0:
        return 0.0, weighted_size
    for i in range(size):
        change = w[i] - x_j[i]
        x_j[i] = w[i]
        if change:
            column = column_of(columns, variable + i)
            add_weighted_column(slopes, change, column, model.weights)
            if levels:
                curvature = model.intercepts.curvatures[column.level]
                slopes[column.level - levels] += change * centres[variable + i] * curvature
    return violation(distance, gamma, lipschitz), weighted_size


class RoundWorker(ThreadWorkers):
    """Its tiles are only so many that Python can look out for Ctrl-C between them."""

    def __init__(self, objective: Objective, x: Array, scale: float, plan: Plan) -> None:
        design, regs = objective.design, objective.regs
        self._design = design
        m = len(regs.sizes)
        tiles = max(math.ceil(design.work / parallel.MOST_WORK), 1)
        count = design.intercepts
        self._model = RoundModel(
            columns=design.columns,
            penalties=regs.penalties,
            members=np.empty(m, np.int64),
            edges=np.zeros(tiles + 1, np.int64),
            constants=np.empty(m),
            weights=np.empty(0 if objective.is_squared else design.size),
            intercepts=Intercepts(
                np.empty(count), np.ones(count), np.empty(len(x) if count else 0)
            ),
            slopes=aligned((design.size + count,), np.dtype(np.float64), np.empty),
            buffers=regs.buffers(2),
        )
        shared = new_shared_state(x, Blocks(np.array([0, tiles])), plan.schedule, scale)
        super().__init__(shared, [functools.partial(jit.direct(work), self._model)], plan.rngs[:1])

    def set_model(self, newton: NewtonModel, order: Array, now: Fitted) -> None:
        """For a round that takes the members in this order, and has come as far as now."""
        design, model, chosen = self._design, self._model, newton.chosen
        model.members[: len(order)] = chosen.blocks[order]
        model.constants[: len(order)] = newton.constants[order]
        model.weights[:] = newton.weights
        if design.intercepts:
            model.intercepts.start[:] = now.x[-design.intercepts :]
            model.intercepts.curvatures[:] = newton.mean_weights
            model.intercepts.centres[chosen.variables] = newton.centres
        slopes = newton.slopes_at(now)
        model.slopes[: design.size] = slopes
        model.slopes[design.size :] = design.level_means(slopes)
        load = np.append(0, np.cumsum(chosen.work[order]))
        edges = parallel.equal_shares(load, len(model.edges) - 1)
        model.edges[:] = edges[-1]
        model.edges[: len(edges)] = edges
