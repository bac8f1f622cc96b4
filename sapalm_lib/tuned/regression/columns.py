"""A by columns, dense or sparse, and its products with vectors.

Most losses have one prediction for each sample. ``Categorical`` has one for each level too, and
those of a level lie together. So a variable has a column of A, and a stretch of the predictions.
"""

from typing import NamedTuple

from sapalm_lib.tuned.simd.access import prefetch, window
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import inlined, inlined_reduction, kernel

AHEAD = 6  # columns, by which a prefetch runs ahead


class Columns(NamedTuple):
    """Column c has values[indptr[c]:indptr[c + 1]]."""

    indptr: Array
    indices: Array  # the rows of those values, unsigned; empty for a dense matrix
    values: Array
    order: Array  # for each variable, its level times the number of columns, plus its column
    samples: int


class Column(NamedTuple):
    """That of one variable."""

    indices: Array
    values: Array
    first: int  # of its predictions
    level: int


@inlined
def column_of(columns: Columns, variable: int) -> Column:
    """As views."""
    c = columns.order[variable]
    level = 0
    if c >= len(columns.indptr) - 1:
        level, c = divmod(c, len(columns.indptr) - 1)
    start = columns.indptr[c]
    cells = columns.indptr[c + 1] - start
    indices = window(columns.indices, start, cells if len(columns.indices) else 0)
    return Column(indices, window(columns.values, start, cells), level * columns.samples, level)


@inlined
def prefetch_column(column: Column) -> None:
    """A short column ends before the processor has noticed that it is being read."""
    if len(column.indices):
        for t in range(0, 48, 16):  # a fixed count, since a branch that varies would cost as much
            prefetch(column.indices, t)
            prefetch(column.values, t)
            prefetch(column.values, t + 8)


@inlined_reduction
def dot(column: Column, vector: Array) -> float:
    """With a vector that has an entry for each prediction."""
    indices, values, first, _ = column
    own = window(vector, first, len(vector) - first)
    total = 0.0
    if len(indices):
        for t in range(len(values)):
            total += values[t] * own[indices[t]]
    else:
        for i in range(len(values)):
            total += values[i] * own[i]
    return total


@inlined_reduction
def weighted_square(column: Column, weights: Array) -> float:
    """sum_i weights[i] a_i^2. Empty weights are all 1, here and below."""
    indices, values, first, _ = column
    own = window(weights, first, len(weights) - first)
    total = 0.0
    if not len(weights):
        for t in range(len(values)):
            total += float(values[t]) ** 2
    elif len(indices):
        for t in range(len(values)):
            total += own[indices[t]] * values[t] * values[t]
    else:
        for i in range(len(values)):
            total += own[i] * values[i] * values[i]
    return total


@inlined
def add_column(out: Array, amount: float, column: Column) -> None:
    """out += amount a"""
    indices, values, first, _ = column
    own = window(out, first, len(out) - first)
    if len(indices):
        for t in range(len(values)):
            own[indices[t]] += amount * values[t]
    else:
        for i in range(len(values)):
            own[i] += amount * values[i]


@inlined
def add_weighted_column(out: Array, amount: float, column: Column, weights: Array) -> None:
    """out += amount weights a"""
    indices, values, first, _ = column
    own = window(out, first, len(out) - first)
    own_weights = window(weights, first, len(weights) - first)
    if not len(weights):
        add_column(out, amount, column)
    elif len(indices):
        for t in range(len(values)):
            own[indices[t]] += amount * values[t] * own_weights[indices[t]]
    else:
        for i in range(len(values)):
            own[i] += amount * values[i] * own_weights[i]


@inlined
def _look_ahead(columns: Columns, variables: Array, k: int) -> None:
    if k + AHEAD < len(variables):
        prefetch_column(column_of(columns, variables[k + AHEAD]))


@kernel
def combine(columns: Columns, variables: Array, amounts: Array, out: Array) -> None:
    """Add so much of each variable's column to out."""
    for k in range(len(variables)):
        _look_ahead(columns, variables, k)
        add_column(out, amounts[k], column_of(columns, variables[k]))


@kernel
def dots(columns: Columns, variables: Array, vector: Array, out: Array) -> None:
    """Of each variable's column with the vector."""
    for k in range(len(variables)):
        _look_ahead(columns, variables, k)
        out[k] = dot(column_of(columns, variables[k]), vector)


@kernel
def weighted_squares(columns: Columns, variables: Array, weights: Array, out: Array) -> None:
    """Of each variable's column."""
    for k in range(len(variables)):
        _look_ahead(columns, variables, k)
        out[k] = weighted_square(column_of(columns, variables[k]), weights)


@kernel
def grams(columns: Columns, groups: Array, scratch: Array, out: Array) -> None:
    """The lower triangle of the Gram matrix of each row of variables. scratch is zero."""
    for g in range(len(groups)):
        for a in range(groups.shape[1]):
            column = column_of(columns, groups[g, a])
            add_column(scratch, 1.0, column)
            for b in range(a, groups.shape[1]):
                out[g, b, a] = dot(column_of(columns, groups[g, b]), scratch)
            add_column(scratch, -1.0, column)
