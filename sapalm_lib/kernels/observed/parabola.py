"""Passes over the observed cells of one row or column of A, whose vector is x.

A cell's prediction is u = x . y + mean + two offsets, for the other factor's vector y. With
slope g and curvature h of its weighted loss, the loss near x is a parabola with gradient
sum g y and Hessian G = sum h y y^T. Each y is copied once, so both come from one read.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.observed.compression import Compressed
from sapalm_lib.kernels.vector.buffers import aligned
from sapalm_lib.kernels.vector.calls import call
from sapalm_lib.kernels.vector.emitter import padded
from sapalm_lib.kernels.vector.hessian_loops import CHUNK, add_outer_products, gather
from sapalm_lib.losses.base import (
    CURVATURE,
    DERIVATIVES,
    OBSERVED,
    PREDICTION,
    SLOPE,
    VALUE,
    VALUES,
)
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import inlined, kernel, reduction

_WEIGHT, _TANGENT = 5, 6  # rows of Workspace.table, after the loss's own


class LossHandles(NamedTuple):
    """The distinct losses, and which of them each column of Y has."""

    kinds: Array
    addresses: Array
    parameters: Array
    bounds: Array  # on the second derivative
    mean: float


class View(NamedTuple):
    """The loss as one factor sees it."""

    cells: Compressed
    losses: LossHandles
    by_rows: bool
    other: Array  # the other factor, with a row for each vector
    other_offsets: Array  # empty if there are none


class Batch(NamedTuple):
    """Some of a vector's cells: size of them from first on, wrapping around."""

    first: int
    size: int
    weight: float  # which makes their gradient unbiased


class Parabola(NamedTuple):
    """What a read leaves outside Workspace.G: the offset, and the loss's derivatives in it."""

    offset: float
    slope: float
    curvature: float


class Workspace(NamedTuple):
    """One worker's memory for the vector in hand."""

    B: Array  # the other factor's vector for each cell of a chunk, padded
    G: Array
    # Padded like B: x as it was read, as it will be written, and the difference.
    old: Array
    new: Array
    step: Array
    # For each cell of a chunk.
    dots: Array  # x . y
    slopes: Array  # g
    curvatures: Array  # h
    table: Array  # in which the loss works, in float64
    order: Array  # 0, 1, 2, ...
    # Of the rank's length, in float64.
    v: Array  # what the prox acts on
    gains: Array  # of each choice of a one-hot vector
    gradient: Array  # at old
    squares: Array  # the other factor's mean squares
    largest: Array  # L_j, over a tile


def new_workspace(rank: int, dtype: np.dtype) -> Workspace:
    """For a factor of this rank."""
    width = padded(rank, dtype.itemsize)
    double = np.dtype(np.float64)
    old, new, step = aligned((3, width), dtype)
    dots, slopes, curvatures = aligned((3, CHUNK), dtype)
    v, gains, gradient, squares, largest = aligned((5, rank), double)
    return Workspace(
        B=aligned((CHUNK, width), dtype),
        G=aligned((width + 2, width), dtype),
        old=old,
        new=new,
        step=step,
        dots=dots,
        slopes=slopes,
        curvatures=curvatures,
        table=aligned((7, CHUNK), double),
        order=np.arange(CHUNK, dtype=np.int32),
        v=v,
        gains=gains,
        gradient=gradient,
        squares=squares,
        largest=largest,
    )


@inlined
def take_vector(old: Array, vectors: Array, offsets: Array, i: int) -> float:
    """Copy vector i to old, and return its offset."""
    x = vectors[i]
    for k in range(len(x)):
        old[k] = x[k]
    return np.float64(offsets[i]) if len(offsets) else 0.0


@inlined
def all_cells(indptr: Array, i: int) -> Batch:
    """Of vector i."""
    return Batch(0, indptr[i + 1] - indptr[i], 1.0)


@inlined
def read(
    view: View,
    i: int,
    offset: float,
    batch: Batch,
    stiffness: float,
    bounded: bool,
    workspace: Workspace,
) -> Parabola:
    """Form workspace.G at old, with its curvature multiplied by stiffness.

    If bounded, each h is the loss's Lipschitz bound.
    """
    table = workspace.table
    flat = workspace.G.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0
    slope = curvature = 0.0
    done = 0
    while done < batch.size:
        start, count = _next_chunk(view.cells.indptr, i, batch, done)
        _predict(view, start, count, offset, workspace)
        _call_losses(view, i, start, count, DERIVATIVES, bounded, table)
        g = workspace.slopes[:count]
        h = workspace.curvatures[:count]
        slope += _weigh(g, table[SLOPE], table[_WEIGHT], batch.weight)
        curvature += _weigh(h, table[CURVATURE], table[_WEIGHT], batch.weight * stiffness)
        add_outer_products(
            workspace.G, workspace.B, h, g, view.other, view.cells.indices, start + CHUNK
        )
        done += count
    return Parabola(offset, slope, curvature)


@inlined
def rise_above_tangent(
    view: View, i: int, offset: float, shift: float, batch: Batch, workspace: Workspace
) -> tuple[float, float]:
    """How far the loss rises above its tangent over workspace.step, and how far the parabola does.

    shift is the step of the offset. Both figures come from one read, whatever others write.
    """
    table = workspace.table
    actual = expected = 0.0
    done = 0
    while done < batch.size:
        start, count = _next_chunk(view.cells.indptr, i, batch, done)
        _predict(view, start, count, offset, workspace)
        _call_losses(view, i, start, count, DERIVATIVES, False, table)
        _call_losses(view, i, start, count, VALUES, False, table)
        gather(workspace.B, workspace.B, workspace.order[:count], workspace.step, workspace.dots)
        for t in range(count):
            change = workspace.dots[t] + shift
            before = table[VALUE, t]
            table[PREDICTION, t] += change
            rounding = abs(before) + table[CURVATURE, t] * (1 + table[PREDICTION, t] ** 2)
            table[_TANGENT, t] = before + table[SLOPE, t] * change + 1e-14 * rounding
            expected += 0.5 * table[_WEIGHT, t] * table[CURVATURE, t] * change**2
        _call_losses(view, i, start, count, VALUES, False, table)
        for t in range(count):
            actual += table[_WEIGHT, t] * (table[VALUE, t] - table[_TANGENT, t])
        done += count
    return actual, expected


@kernel
def loss(
    view: View, vectors: Array, offsets: Array, first: int, last: int, workspace: Workspace
) -> float:
    """The weighted loss of the cells of these vectors."""
    indptr = view.cells.indptr
    table = workspace.table
    total = 0.0
    for i in range(first, last):
        offset = take_vector(workspace.old, vectors, offsets, i)
        for start in range(indptr[i], indptr[i + 1], CHUNK):
            count = min(indptr[i + 1] - start, CHUNK)
            _predict(view, start, count, offset, workspace)
            _call_losses(view, i, start, count, VALUES, False, table)
            total += _weigh(workspace.slopes[:count], table[VALUE], table[_WEIGHT], 1.0)
    return total


@inlined
def _next_chunk(indptr: Array, i: int, batch: Batch, done: int) -> tuple[int, int]:
    """Its first cell, and its length."""
    start = indptr[i] + batch.first + done
    end = indptr[i + 1]
    if start >= end:
        start -= end - indptr[i]
    return start, min(end - start, batch.size - done, CHUNK)


@inlined
def _predict(view: View, start: int, count: int, offset: float, workspace: Workspace) -> None:
    """Fill B, and the table's inputs and weights, for these cells."""
    indices = view.cells.indices[start : start + count]
    values = view.cells.values[start : start + count]
    weights = view.cells.weights[start : start + count]
    u = workspace.table[PREDICTION]
    a = workspace.table[OBSERVED]
    w = workspace.table[_WEIGHT]
    dots = workspace.dots
    gather(workspace.B, view.other, indices, workspace.old, dots)
    base = view.losses.mean + offset
    # Each of these loops vectorizes only by itself.
    for t in range(count):
        u[t] = base + dots[t]
    for t in range(count):
        a[t] = values[t]
    for t in range(count):
        w[t] = 1.0
    for t in range(len(weights)):
        w[t] = weights[t]
    if len(view.other_offsets):
        for t in range(count):
            u[t] += view.other_offsets[np.uint32(indices[t])]


@inlined
def _call_losses(
    view: View, i: int, start: int, count: int, task: int, bounded: bool, table: Array
) -> None:
    """Call the loss of each run of cells that share one."""
    losses = view.losses
    columns = view.cells.indices[start:]
    is_mixed = view.by_rows and len(losses.addresses) > 1
    low = 0
    while low < count:
        if is_mixed:
            kind = losses.kinds[columns[low]]
            high = low + 1
            while high < count and losses.kinds[columns[high]] == kind:
                high += 1
        else:
            kind = losses.kinds[0 if view.by_rows else i]
            high = count
        arguments = table, np.int64(low), np.int64(high), losses.parameters[kind], np.int64(task)
        call(losses.addresses[kind], arguments)
        if bounded and losses.bounds[kind] < math.inf:
            for t in range(low, high):
                table[CURVATURE, t] = losses.bounds[kind]
        low = high


@reduction
def _weigh(out: Array, terms: Array, weights: Array, scale: float) -> float:
    """out = scale * weights * terms. Returns its sum."""
    total = 0.0
    for t in range(len(out)):
        term = scale * weights[t] * terms[t]
        out[t] = term
        total += term
    return total
