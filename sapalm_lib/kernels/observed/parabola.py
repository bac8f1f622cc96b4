"""Passes over the observed cells of one row or column of A, whose vector is x.

A cell's prediction is u = x . y + mean + two offsets, for the other factor's vector y. With
slope g and curvature h of its weighted loss, the loss near x is a parabola with gradient
sum g y and Hessian G = sum h y y^T. Each y is copied once, so both come from one read.
"""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.scheduling.atomics import call
from sapalm_lib.kernels.vector.hessian_loops import CHUNK, add_outer_products, gather
from sapalm_lib.kernels.vector.product_loops import padded
from sapalm_lib.kernels.vector.products import aligned
from sapalm_lib.losses.base import (
    CURVATURE,
    DERIVATIVES,
    OBSERVED,
    PREDICTION,
    SLOPE,
    VALUE,
    VALUES,
)
from sapalm_lib.utils.checks import Array
from sapalm_lib.utils.jit import inlined, kernel, reduction

# Rows of Desk.vectors: x as it was read, as it will be written, and the difference.
OLD, NEW, STEP = range(3)
_WEIGHT, _CHANGE = 5, 6  # rows of Desk.room, after the loss's own


class Cells(NamedTuple):
    """The observed cells in compressed form, with a row for each vector of one factor."""

    indptr: Array
    indices: Array
    values: Array
    weights: Array  # empty if all are 1


class Losses(NamedTuple):
    """The distinct losses, and which of them each column of Y has."""

    kinds: Array
    addresses: Array
    parameters: Array
    bounds: Array  # on the second derivative
    mean: float


class View(NamedTuple):
    """The loss as one factor sees it."""

    cells: Cells
    losses: Losses
    by_rows: bool
    other: Array  # that factor, with a row for each vector
    other_offsets: Array  # empty if there are none


class Desk(NamedTuple):
    """One worker's room for the vector in hand."""

    B: Array
    G: Array
    vectors: Array  # padded like B
    terms: Array  # for each cell: x . y, g and h
    room: Array  # for the loss, in float64
    order: Array  # 0, 1, 2, ...
    v: Array  # three vectors of the rank's length, in float64, as are the next two
    squares: Array  # the other factor's mean squares
    largest: Array  # L_j, over a tile


def new_desk(rank: int, dtype: np.dtype) -> Desk:
    """Allocate a Desk."""
    width = padded(rank, dtype.itemsize)
    shapes = (CHUNK, width), (width + 2, width), (3, width), (3, CHUNK)
    B, G, vectors, terms = (aligned(shape, dtype) for shape in shapes)
    room, v = (aligned(shape, np.dtype(np.float64)) for shape in ((7, CHUNK), (5, rank)))
    return Desk(B, G, vectors, terms, room, np.arange(CHUNK, dtype=np.int32), v[:3], v[3], v[4])


@inlined
def read(
    view: View,
    i: int,
    offset: float,
    batch: tuple[int, int],
    scales: tuple[float, float],
    bounded: bool,
    desk: Desk,
) -> tuple[float, float]:
    """Form desk.G at OLD, with g and h times these scales. Returns the sums of g and of h.

    The batch is a first cell and a count, and wraps around. If bounded, h is Lipschitz's bound.
    """
    slope = curvature = 0.0
    flat, done = desk.G.reshape(-1), 0
    for k in range(len(flat)):
        flat[k] = 0
    while done < batch[1]:
        start, count = _next_chunk(view.cells.indptr, i, batch, done)
        _predict(view, start, count, offset, desk)
        _apply(view, i, start, count, DERIVATIVES, bounded, desk.room)
        g, h = desk.terms[1, :count], desk.terms[2, :count]
        slope += _weigh(g, desk.room[SLOPE], desk.room[_WEIGHT], scales[0])
        curvature += _weigh(h, desk.room[CURVATURE], desk.room[_WEIGHT], scales[1])
        add_outer_products(desk.G, desk.B, h, g, view.other, view.cells.indices, start + CHUNK)
        done += count
    return slope, curvature


@inlined
def bend(
    view: View, i: int, offset: float, shift: float, batch: tuple[int, int], desk: Desk
) -> tuple[float, float]:
    """How far the loss rises above its tangent over STEP, and how far the parabola does.

    shift is the step of the offset. Both figures come from one read, whatever others write.
    """
    room, done = desk.room, 0
    actual = expected = 0.0
    while done < batch[1]:
        start, count = _next_chunk(view.cells.indptr, i, batch, done)
        _predict(view, start, count, offset, desk)
        _apply(view, i, start, count, DERIVATIVES, False, room)
        _apply(view, i, start, count, VALUES, False, room)
        gather(desk.B, desk.B, desk.order[:count], desk.vectors[STEP], desk.terms[0])
        for t in range(count):
            change, before = desk.terms[0, t] + shift, room[VALUE, t]
            room[PREDICTION, t] += change
            rounding = abs(before) + room[CURVATURE, t] * (1 + room[PREDICTION, t] ** 2)
            room[_CHANGE, t] = before + room[SLOPE, t] * change + 1e-14 * rounding
            expected += 0.5 * room[_WEIGHT, t] * room[CURVATURE, t] * change**2
        _apply(view, i, start, count, VALUES, False, room)
        for t in range(count):
            actual += room[_WEIGHT, t] * (room[VALUE, t] - room[_CHANGE, t])
        done += count
    return actual, expected


@kernel
def loss(view: View, vectors: Array, offsets: Array, first: int, last: int, desk: Desk) -> float:
    """The weighted loss of the cells of these vectors."""
    total, indptr = 0.0, view.cells.indptr
    for i in range(first, last):
        offset = take(desk, vectors, offsets, i)
        for start in range(indptr[i], indptr[i + 1], CHUNK):
            count = min(indptr[i + 1] - start, CHUNK)
            _predict(view, start, count, offset, desk)
            _apply(view, i, start, count, VALUES, False, desk.room)
            total += _weigh(desk.terms[1, :count], desk.room[VALUE], desk.room[_WEIGHT], 1.0)
    return total


@kernel
def compress(cells: Cells, own: Array, other: Array, values: Array, weights: Array) -> None:
    """Fill the cells from triples, by a counting sort. indptr is zeros, with a spare one last."""
    ends, indices, out = cells.indptr, cells.indices, cells.values
    for i in own:
        ends[i + 2] += 1
    for i in range(2, len(ends)):
        ends[i] += ends[i - 1]
    for cell in range(len(own)):
        place = ends[own[cell] + 1]
        ends[own[cell] + 1] = place + 1
        indices[place], out[place] = other[cell], values[cell]
        if len(weights):
            cells.weights[place] = weights[cell]


@kernel
def find_duplicate(indptr: Array, indices: Array, seen: Array) -> tuple[int, int]:
    """A cell that is given twice, or (-1, -1). seen is -1 for each possible index."""
    for i in range(len(indptr) - 1):
        for j in indices[indptr[i] : indptr[i + 1]]:
            if seen[j] == i:
                return i, int(j)
            seen[j] = i
    return -1, -1


@inlined
def take(desk: Desk, vectors: Array, offsets: Array, i: int) -> float:
    """Copy vector i to OLD, and return its offset."""
    old, x = desk.vectors[OLD], vectors[i]
    for k in range(len(x)):
        old[k] = x[k]
    return np.float64(offsets[i]) if len(offsets) else 0.0


@inlined
def _next_chunk(indptr: Array, i: int, batch: tuple[int, int], done: int) -> tuple[int, int]:
    start, end = indptr[i] + batch[0] + done, indptr[i + 1]
    start = start if start < end else start - (end - indptr[i])
    return start, min(end - start, batch[1] - done, CHUNK)


@inlined
def _predict(view: View, start: int, count: int, offset: float, desk: Desk) -> None:
    """Fill B, and the room's inputs and weights, for these cells."""
    cells, base, dots = view.cells, view.losses.mean + offset, desk.terms[0]
    indices, values = cells.indices[start : start + count], cells.values[start : start + count]
    u, a, w = desk.room[PREDICTION], desk.room[OBSERVED], desk.room[_WEIGHT]
    gather(desk.B, view.other, indices, desk.vectors[OLD], dots)
    for t in range(count):
        u[t] = base + dots[t]
    for t in range(count):
        a[t] = values[t]
    for t in range(count):
        w[t] = 1.0
    for t in range(count if len(view.other_offsets) else 0):
        u[t] += view.other_offsets[np.uint32(indices[t])]
    weights = cells.weights[start : start + count]
    for t in range(len(weights)):
        w[t] = weights[t]


@inlined
def _apply(
    view: View, i: int, start: int, count: int, task: int, bounded: bool, room: Array
) -> None:
    """Call the loss of each run of cells that share one."""
    losses, indices, low = view.losses, view.cells.indices[start:], 0
    mixed = view.by_rows and len(losses.addresses) > 1
    while low < count:
        kind = losses.kinds[indices[low] if mixed else 0 if view.by_rows else i]
        high = low + 1 if mixed else count
        while high < count and losses.kinds[indices[high]] == kind:
            high += 1
        arguments = room, np.int64(low), np.int64(high), losses.parameters[kind], np.int64(task)
        call(losses.addresses[kind], arguments)
        for t in range(low, high if bounded and losses.bounds[kind] < math.inf else low):
            room[CURVATURE, t] = losses.bounds[kind]
        low = high


@reduction
def _weigh(out: Array, terms: Array, weights: Array, scale: float) -> float:
    total = 0.0
    for t in range(len(out)):
        term = scale * weights[t] * terms[t]
        out[t] = term
        total += term
    return total
