"""Passes over the observed cells of one row or column of A, whose vector is x.

A cell's prediction is u = x . y + mean + two offsets, for the other factor's vector y. With
slope g and curvature h of its weighted loss, the loss near x is a parabola with gradient
sum g y and Hessian G = sum h y y^T. Each y is copied once, so both come from one read.

The cells can also be corrections to a background, whose parabola comes from elsewhere.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.losses.base import (
    CURVATURE,
    DERIVATIVES,
    OBSERVED,
    PREDICTION,
    SLOPE,
    VALUE,
    VALUES,
)
from sapalm_lib.results.decoding import ColumnLosses
from sapalm_lib.tuned.observed.matrix_free import Scratch, Terms, new_scratch
from sapalm_lib.tuned.simd.hessian_loops import (
    CHUNK,
    DIAGONAL,
    GRADIENT,
    add_diagonal,
    add_outer_products,
    gather,
)
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned, copy
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.emitter import padded
from sapalm_lib.utils.jit import inlined, inlined_reduction, kernel, subroutine
from sapalm_lib.utils.records import Record

_WEIGHT, _TANGENT = 5, 6  # rows of VectorBuffers.table, after the loss's own

# What a read leaves of the Hessian.
FORMED = 0  # its upper triangle, in G
TERMS = 1  # its diagonal, and each cell's y and h
ONLY_DIAGONAL = 2


class LossHandles(Record):
    """The distinct losses, and which of them each column of Y has."""

    kinds: Array
    addresses: Array
    parameters: Array
    bounds: Array  # on the second derivative
    mean: float


def loss_handles(columns: ColumnLosses, mean: float) -> LossHandles:
    """Under this global offset."""
    distinct = columns.losses
    parameters = np.zeros((len(distinct), max(len(loss.parameters) for loss in distinct)))
    for row, loss in zip(parameters, distinct, strict=True):
        row[: len(loss.parameters)] = loss.parameters
    addresses = np.array([loss.address() for loss in distinct], np.int64)
    bounds = np.array([loss.lipschitz for loss in distinct], np.float64)
    return LossHandles(columns.kinds_in_y, addresses, parameters, bounds, float(mean))


class View(Record):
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
    """What a read leaves outside VectorBuffers.G: the offset, and the loss's derivatives in it."""

    offset: float
    slope: float
    curvature: float
    form: int  # of the Hessian
    cells: int
    background: float  # what the background's Hessian is multiplied by


class Background(Record):
    """A parabola to which the cells' own is added."""

    G: Array  # shaped like VectorBuffers.G, with both triangles
    numbers: Array  # whether it is in use, and its slope and curvature in the offset


class VectorBuffers(Record):
    """One worker's memory for the vector in hand."""

    # For each cell of a chunk; under TERMS, for each of the vector's.
    B: Array  # the other factor's vector, padded
    curvatures: Array  # h
    G: Array
    background: Background
    scratch: Scratch
    # Padded like B: x as it was read, as it will be written, and the difference.
    old: Array
    new: Array
    step: Array
    # For each cell of a chunk.
    dots: Array  # x . y
    slopes: Array  # g
    table: Array  # in which the loss works, in float64
    order: Array  # 0, 1, 2, ...
    # Of the rank's length, in float64.
    v: Array  # what the prox acts on
    gains: Array  # of each choice of a one-hot vector
    gradient: Array  # at old
    squares: Array  # the other factor's mean squares
    largest: Array  # L_j, over a tile


def new_buffers(rank: int, dtype: np.dtype, terms: int = 0) -> VectorBuffers:
    """For a factor of this rank, whose Hessians may be kept as so many terms."""
    width = padded(rank, dtype.itemsize)
    # Rows that lie a large power of two apart would all want the same places in the cache.
    stride = width if width * dtype.itemsize % 512 else width + 64 // dtype.itemsize
    rows = max(terms + 1, CHUNK)  # the offset adds a term
    double = np.dtype(np.float64)
    old, new, step = aligned((3, width), dtype)
    dots, slopes = aligned((2, CHUNK), dtype)
    v, gains, gradient, squares, largest = aligned((5, rank), double)
    G, background = aligned((2, width + 3, stride), dtype)
    return VectorBuffers(
        B=aligned((rows, stride), dtype),
        curvatures=np.empty(rows, dtype),
        G=G,
        background=Background(background, np.zeros(3)),
        scratch=new_scratch(width, rows, dtype),
        old=old,
        new=new,
        step=step,
        dots=dots,
        slopes=slopes,
        table=aligned((7, CHUNK), double),
        order=np.arange(CHUNK, dtype=np.int32),
        v=v,
        gains=gains,
        gradient=gradient,
        squares=squares,
        largest=largest,
    )


@functools.cache
def some_buffers(dtype: np.dtype) -> VectorBuffers:
    """For their type."""
    return new_buffers(1, dtype)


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


@subroutine
def read(
    view: View,
    i: int,
    offset: float,
    batch: Batch,
    stiffness: float,
    bounded: bool,
    form: int,
    buffers: VectorBuffers,
) -> Parabola:
    """Fill buffers.G at old, with its curvature multiplied by stiffness.

    If bounded, each h is the loss's Lipschitz bound.
    """
    table, G = buffers.table, buffers.G
    rank = len(buffers.v)
    is_used, slope, curvature = buffers.background.numbers
    slope *= is_used
    curvature *= is_used * stiffness
    _start_from_background(buffers, is_used * stiffness, form)
    done = 0
    while done < batch.size:
        start, count = _next_chunk(view.cells.indptr, i, batch, done)
        first = done if form == TERMS else 0
        B = buffers.B[first:]
        _predict(view, start, count, offset, B, buffers)
        _call_losses(view, i, start, count, DERIVATIVES, bounded, table)
        g = buffers.slopes[:count]
        h = buffers.curvatures[first : first + count]
        slope += _weigh(g, table[SLOPE], table[_WEIGHT], batch.weight)
        curvature += _weigh(h, table[CURVATURE], table[_WEIGHT], batch.weight * stiffness)
        if form == FORMED:
            add_outer_products(G, B, h, g, view.other, view.cells.indices, start + CHUNK, rank)
        else:
            add_diagonal(G, B, h, g, view.other, view.cells.indices, start + count, rank)
        done += count
    return Parabola(offset, slope, curvature, form, batch.size, is_used * stiffness)


@inlined
def _start_from_background(buffers: VectorBuffers, scale: float, form: int) -> None:
    """With its curvature multiplied by scale. 0 starts from nothing."""
    G, background = buffers.G, buffers.background.G
    first = 0 if form == FORMED else len(G) + DIAGONAL
    flat = G[first:].reshape(-1)
    if not scale:
        for k in range(len(flat)):
            flat[k] = 0
        return
    given = background[first:].reshape(-1)
    multiple = G.dtype.type(scale)
    for k in range(len(flat)):
        flat[k] = multiple * given[k]
    copy(G[GRADIENT], background[GRADIENT])


@inlined
def terms_of(at: Parabola, buffers: VectorBuffers) -> Terms:
    """The Hessian that a read has left as TERMS."""
    background = buffers.background.G[: len(buffers.v)]
    return Terms(buffers.B, buffers.curvatures[: at.cells], background, at.background)


@inlined
def diagonal_entry(at: Parabola, G: Array, k: int) -> float:
    """Of the Hessian."""
    return np.float64(G[k if at.form == FORMED else DIAGONAL, k])


@kernel
def rise_above_tangent(
    view: View, i: int, offset: float, shift: float, batch: Batch, buffers: VectorBuffers
) -> tuple[float, float]:
    """How far the loss rises above its tangent over buffers.step, and how far the parabola does.

    shift is the step of the offset. Both figures come from one read, whatever others write.
    """
    table, B = buffers.table, buffers.B
    actual = expected = 0.0
    done = 0
    while done < batch.size:
        start, count = _next_chunk(view.cells.indptr, i, batch, done)
        _predict(view, start, count, offset, B, buffers)
        _call_losses(view, i, start, count, DERIVATIVES, False, table)
        _call_losses(view, i, start, count, VALUES, False, table)
        gather(B, B, buffers.order[:count], buffers.step, buffers.dots, len(buffers.v))
        for t in range(count):
            change = buffers.dots[t] + shift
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
    view: View, vectors: Array, offsets: Array, first: int, last: int, buffers: VectorBuffers
) -> float:
    """The weighted loss of the cells of these vectors."""
    indptr = view.cells.indptr
    table = buffers.table
    total = 0.0
    for i in range(first, last):
        offset = take_vector(buffers.old, vectors, offsets, i)
        for start in range(indptr[i], indptr[i + 1], CHUNK):
            count = min(indptr[i + 1] - start, CHUNK)
            _predict(view, start, count, offset, buffers.B, buffers)
            _call_losses(view, i, start, count, VALUES, False, table)
            total += _weigh(buffers.slopes[:count], table[VALUE], table[_WEIGHT], 1.0)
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
def _predict(
    view: View, start: int, count: int, offset: float, B: Array, buffers: VectorBuffers
) -> None:
    """Fill B, and the table's inputs and weights, for these cells."""
    indices = view.cells.indices[start : start + count]
    values = view.cells.values[start : start + count]
    weights = view.cells.weights[start : start + count]
    u = buffers.table[PREDICTION]
    a = buffers.table[OBSERVED]
    w = buffers.table[_WEIGHT]
    dots = buffers.dots
    gather(B, view.other, indices, buffers.old, dots, len(buffers.v))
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


@inlined_reduction
def _weigh(out: Array, terms: Array, weights: Array, scale: float) -> float:
    """out = scale * weights * terms. Returns its sum."""
    total = 0.0
    for t in range(len(out)):
        term = scale * weights[t] * terms[t]
        out[t] = term
        total += term
    return total
