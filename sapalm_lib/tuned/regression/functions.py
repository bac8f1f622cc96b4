"""What Algorithms 1 and 2 call. Each worker has its own predictions, which follow its reads."""

from typing import Any

import numpy as np

from sapalm_lib.losses.base import (
    CURVATURE,
    DERIVATIVES,
    OBSERVED,
    PREDICTION,
    SLOPE,
    VALUE,
    VALUES,
)
from sapalm_lib.solver.blocks import Penalties, block, prox_step
from sapalm_lib.solver.oracle import AFRESH
from sapalm_lib.tuned.regression.columns import Column, Columns, add_column, column_of, dot
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import inlined, kernel, reduction, subroutine
from sapalm_lib.utils.records import Record

CELL = 5  # a row of the loss's table beyond its own, for the cells of A
CHUNK = 256  # the columns of that table
_MOST_TRIALS = 200


class Statement(Record):
    """The problem. It does not change."""

    columns: Columns
    penalties: Penalties
    observed: Array  # for each prediction
    baseline: Array  # the predictions at x = 0
    loss: int  # the address of its loop
    parameters: Array  # of the loss
    shares: Array  # for each block, the largest eigenvalue of its Gram matrix over the trace
    is_squared: bool
    has_bound: bool  # whether the loss's parabolas are sure to lie above it


class Predictor(Record):
    """One worker's ``data``."""

    statement: Statement
    # Where a minibatch is small, its predictions cost less from A's rows than all do to keep.
    rows: Columns  # then A transposed, with the inverse of its order; else without a sample
    seen: Array  # the x at which
    predictions: Array  # these are
    table: Array
    buffers: Array  # 4 x the largest block


@kernel
def follow(view: Predictor, j: int, x: Array) -> None:
    """Bring the predictions up to date with block j."""
    if view.rows.samples:
        return
    if j == AFRESH:
        copy(view.predictions, view.statement.baseline)
        for variable in range(len(x)):
            view.seen[variable] = 0
    offsets = view.statement.penalties.offsets
    first, end = (offsets[j], offsets[j + 1]) if j >= 0 else (0, len(x))
    _move(view, first, x[first:end])


@kernel
def value(view: Predictor, x: Array) -> float:
    """f(x). The predictions follow x on the way."""
    _move(view, 0, x)
    statement = view.statement
    table = view.table
    total = 0.0
    for start in range(0, len(view.predictions), CHUNK):
        count = min(CHUNK, len(view.predictions) - start)
        copy(table[PREDICTION], view.predictions[start : start + count])
        copy(table[OBSERVED], statement.observed[start : start + count])
        call(statement.loss, (table, 0, count, statement.parameters, VALUES))
        for t in range(count):
            total += table[VALUE, t]
    return total / statement.columns.samples


@kernel
def gradient(view: Predictor, j: int, x: Array, out: Array) -> None:
    """Of block j, at the predictions."""
    statement = view.statement
    for i in range(len(out)):
        column = column_of(statement.columns, statement.penalties.offsets[j] + i)
        if statement.is_squared:
            slope = dot(column, view.predictions) - dot(column, statement.observed)
        else:
            slope = _sums_over_column(view, column)[0]
        out[i] = slope / statement.columns.samples


@kernel
def stochastic_gradient(
    view: Predictor, j: int, x: Array, batch: int, rng: np.random.Generator, out: Array
) -> None:
    """From so many of each column's stored cells, drawn with replacement; or from all."""
    statement = view.statement
    for i in range(len(out)):
        column = column_of(statement.columns, statement.penalties.offsets[j] + i)
        cells = len(column.values)
        if not cells:
            slope = 0.0
        elif batch >= cells and not view.rows.samples:
            slope = _sums_over_column(view, column)[0]
        else:
            slope = 0.0
            for start in range(0, batch, CHUNK):
                count = min(CHUNK, batch - start)
                for t in range(count):
                    _load_cell(view, x, t, column, int(rng.random() * cells))
                slope += _sums_over_table(view, count)[0] * cells / batch
        out[i] = slope / statement.columns.samples


@kernel
def block_lipschitz(view: Predictor, j: int, x: Array) -> float:
    """L_j from the loss's curvatures at the predictions, and larger if its step needs that."""
    statement = view.statement
    offsets = statement.penalties.offsets
    trace = 0.0
    for variable in range(offsets[j], offsets[j + 1]):
        trace += _sums_over_column(view, column_of(statement.columns, variable))[1]
    lipschitz = float(statement.shares[j] * trace / statement.columns.samples)
    is_sure = statement.has_bound and offsets[j + 1] - offsets[j] == 1
    return lipschitz if is_sure or not lipschitz else _backtracked(j, x, view, lipschitz)


@subroutine
def _backtracked(j: int, x: Array, view: Predictor, lipschitz: float) -> float:
    """Raise L_j until the gradient changes no faster than that, along the step 1 / L_j."""
    penalties = view.statement.penalties
    first = penalties.offsets[j]
    size = penalties.offsets[j + 1] - first
    g, g_after, w = view.buffers[0, :size], view.buffers[1, :size], view.buffers[2, :size]
    x_j = view.buffers[3, :size]
    copy(x_j, view.seen[block(penalties, j)])
    gradient(view, j, x, g)
    for _ in range(_MOST_TRIALS):
        distance = prox_step(penalties, j, x_j, g, 1 / lipschitz, w)
        if not 0 < distance < np.inf:
            break
        _move(view, first, w)
        gradient(view, j, x, g_after)
        _move(view, first, x_j)
        bend = rounding = 0.0
        for i in range(size):
            bend += (g_after[i] - g[i]) * (w[i] - x_j[i])
            rounding += 1e-24 * x_j[i] ** 2
        if bend <= 1.5 * lipschitz * distance or distance < rounding:
            break
        lipschitz *= 2
    return lipschitz


@inlined
def _move(view: Predictor, first: int, values: Array) -> None:
    """Let the predictions be those of these values, from the first variable on."""
    for i in range(len(values)):
        new = values[i]  # read once, since others may be writing
        change = new - view.seen[first + i]
        if change:
            add_column(view.predictions, change, column_of(view.statement.columns, first + i))
            view.seen[first + i] = new


@subroutine
def _sums_over_column(view: Predictor, column: Column) -> tuple[float, float]:
    slope = curvature = 0.0
    for start in range(0, len(column.values), CHUNK):
        count = min(CHUNK, len(column.values) - start)
        for t in range(count):
            _load_cell(view, view.seen, t, column, start + t)
        sums = _sums_over_table(view, count)
        slope += sums[0]
        curvature += sums[1]
    return slope, curvature


@inlined
def _load_cell(view: Predictor, x: Array, t: int, column: Column, cell: int) -> None:
    """Fill column t of the table."""
    sample: Any = np.int64(column.indices[cell]) if len(column.indices) else cell
    place = column.first + sample
    if view.rows.samples:
        prediction = view.statement.baseline[place] + _row_dot(view.rows, sample, column.level, x)
    else:
        prediction = view.predictions[place]
    view.table[PREDICTION, t] = prediction
    view.table[OBSERVED, t] = view.statement.observed[place]
    view.table[CELL, t] = column.values[cell]


@reduction
def _row_dot(rows: Columns, sample: int, level: int, x: Array) -> float:
    cells = slice(rows.indptr[sample], rows.indptr[sample + 1])
    indices, values = rows.indices[cells], rows.values[cells]
    variables = rows.order[level * rows.samples :]
    total = 0.0
    for t in range(len(values)):
        total += values[t] * x[variables[np.int64(indices[t]) if len(indices) else t]]
    return total


@reduction
def _sums_over_table(view: Predictor, count: int) -> tuple[float, float]:
    """sum a slope, and sum a^2 curvature."""
    statement = view.statement
    table = view.table
    call(statement.loss, (table, 0, count, statement.parameters, DERIVATIVES))
    slope = curvature = 0.0
    for t in range(count):
        slope += table[CELL, t] * table[SLOPE, t]
        curvature += table[CELL, t] ** 2 * table[CURVATURE, t]
    return slope, curvature
