"""The passes over one vector's cells. The loss's gradient is the difference of two sums:

    pull = sum w a u^(beta - 2) y, over the positive cells, and
    push = sum w u^(beta - 1) y, over all that are observed.

Under the KL loss the push is a sum of the other factor's vectors, and needs no pass.
Cells and predictions are in units of a typical cell, which keeps their powers within range.
"""

import numpy as np

from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.losses.divergences import divergence
from sapalm_lib.tuned.simd.access import window
from sapalm_lib.tuned.simd.product_loops import GATHERED, add_gathered, gathered_dots
from sapalm_lib.tuned.simd.pull_loop import OVERREAD
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.calls import call_bound
from sapalm_lib.utils.emitter import VECTOR_BYTES
from sapalm_lib.utils.jit import inlined, subroutine
from sapalm_lib.utils.records import Record

CHUNK = 64  # cells, whose vectors stay in the cache from their dots to their sum
PULL, PUSH = range(2)  # the rows of TermBuffers.sums


class Cells(Record):
    """What the vectors of one factor are fitted to."""

    positive: Compressed
    # Every cell has the usual weight, but these have their value more. A hole's is negative.
    exceptions: Compressed
    usual: float
    has_zeros: bool  # among the observed cells
    other: Array  # the other factor, with a row of whole SIMD vectors for each of its vectors
    everyone: Array  # 0, 1, 2, ..., for each of those
    beta: float
    unit: float
    floor: float  # a smaller prediction counts as this


class TermBuffers(Record):
    """One worker's own."""

    # For a batch of vectors, with a row for each.
    points: Array  # at which the sums are taken
    pulls: Array
    pushes: Array
    steps: Array  # four such arrays in float64, for update.py
    # For one vector.
    scaled: Array  # its point, over the unit
    sums: Array  # the pull and the push
    other_sum: Array  # of the other factor's vectors
    tile_sum: Array  # of the vectors in hand, until it is whole
    u: Array  # for a chunk of cells, their predictions
    terms: Array  # and their multiples of y


@inlined
def take_sums(cells: Cells, i: int, own: TermBuffers, row: int, pull: int) -> None:
    """Set the pull and the push of vector i, which has this row of the batch.

    pull is an address from pulls.py, or 0.
    """
    listed = cells.exceptions.indptr
    indptr, indices, values, _ = cells.positive
    start, stop = indptr[i], indptr[i + 1]
    if pull and listed[i] == listed[i + 1] and stop + OVERREAD <= len(indices):
        at, counts = window(indices, start, stop - start), window(values, start, stop - start)
        call_bound(pull, (own.pulls[row], own.points[row], at, counts))
        copy(own.pushes[row], own.other_sum)
    else:
        _begin(cells, own.points[row], own)
        _any_sums(cells, i, own)
        copy(own.pulls[row], own.sums[PULL])
        copy(own.pushes[row], own.sums[PUSH])


@subroutine
def _any_sums(cells: Cells, i: int, own: TermBuffers) -> None:
    shares_predictions = cells.beta != 1 and not cells.has_zeros
    positive = cells.positive
    for start in range(positive.indptr[i], positive.indptr[i + 1], CHUNK):
        count = min(CHUNK, positive.indptr[i + 1] - start)
        indices = positive.indices[start:]
        values = window(positive.values, start, count)
        terms = window(own.terms, 0, count)
        _powers(cells, own, indices, count, cells.beta - 2)
        if len(positive.weights):
            _scale_entries(terms, window(positive.weights, start, count))
        if shares_predictions:
            _scale_entries(window(own.u, 0, count), terms)
            _add(own.sums, PUSH, cells.other, indices, own.u, count)
        per_unit = values.dtype.type(1 / cells.unit)
        for t in range(count):
            terms[t] *= values[t] * per_unit
        _add(own.sums, PULL, cells.other, indices, terms, count)
    if not shares_predictions:
        _add_push(cells, i, own)


@subroutine
def loss_of_vector(cells: Cells, i: int, point: Array, own: TermBuffers) -> float:
    """Of vector i's cells at this point, over unit^beta."""
    _begin(cells, point, own)
    beta = cells.beta
    positive = cells.positive
    total = 0.0
    for start in range(positive.indptr[i], positive.indptr[i + 1], CHUNK):
        count = min(CHUNK, positive.indptr[i + 1] - start)
        gathered_dots(own.u, own.scaled, cells.other, positive.indices[start:], count)
        for t in range(count):
            u = max(np.float64(own.u[t]), cells.floor)
            loss = divergence(u, positive.values[start + t] / cells.unit, beta)
            if cells.has_zeros:  # then the push below takes every cell for a zero
                loss -= u if beta == 1 else u**beta / beta
            total += positive.weights[start + t] * loss if len(positive.weights) else loss
    if cells.has_zeros:
        _add_push(cells, i, own)
        for k in range(len(own.scaled)):
            total += np.float64(own.scaled[k]) * own.sums[PUSH, k] / beta
    return total


@subroutine
def _begin(cells: Cells, point: Array, own: TermBuffers) -> None:
    per_unit = 1 / cells.unit
    for k in range(len(point)):
        own.scaled[k] = point[k] * per_unit
        own.sums[PULL, k] = 0
        own.sums[PUSH, k] = 0


@subroutine
def _add_push(cells: Cells, i: int, own: TermBuffers) -> None:
    push = own.sums[PUSH]
    if cells.beta == 1:
        for k in range(len(own.other_sum)):
            push[k] = cells.usual * own.other_sum[k]
    elif cells.usual:
        for start in range(0, len(cells.everyone), CHUNK):
            count = min(CHUNK, len(cells.everyone) - start)
            indices = cells.everyone[start:]
            _powers(cells, own, indices, count, cells.beta - 1)
            _add(own.sums, PUSH, cells.other, indices, own.terms, count)
    listed = cells.exceptions
    for start in range(listed.indptr[i], listed.indptr[i + 1], CHUNK):
        count = min(CHUNK, listed.indptr[i + 1] - start)
        indices = listed.indices[start:]
        _powers(cells, own, indices, count, cells.beta - 1)
        _scale_entries(window(own.terms, 0, count), window(listed.values, start, count))
        _add(own.sums, PUSH, cells.other, indices, own.terms, count)
    if cells.usual and listed.indptr[i + 1] > listed.indptr[i]:
        for k in range(len(own.other_sum)):  # holes can leave nothing but rounding
            push[k] = max(push[k], 1e-6 * own.other_sum[k])


@subroutine
def _powers(cells: Cells, own: TermBuffers, indices: Array, count: int, power: float) -> None:
    """Set the predictions of these cells, and the terms to that power of them."""
    u = window(own.u, 0, count)
    terms = window(own.terms, 0, count)
    one = u.dtype.type(1)
    if power == 0:
        for t in range(count):
            terms[t] = one
        return
    gathered_dots(u, own.scaled, cells.other, indices, count)
    floor = u.dtype.type(cells.floor)
    for t in range(count):
        u[t] = u[t] if u[t] > floor else floor
    if power == -1:
        for t in range(count):
            terms[t] = one / u[t]
    elif power == -2:
        for t in range(count):
            terms[t] = one / (u[t] * u[t])
    else:
        for t in range(count):
            terms[t] = u[t] ** u.dtype.type(power)


@subroutine
def _add(sums: Array, row: int, other: Array, at: Array, terms: Array, count: int) -> None:
    """sums[row] += terms[:count] @ other[at[:count]]. The vectors after those are prefetched."""
    strip = GATHERED * VECTOR_BYTES // other.itemsize
    k = 0
    while k < other.shape[1]:
        out = sums[row : row + 1, k : k + strip]
        add_gathered(out, other[:, k : k + strip], at, terms, 0, count)
        k += strip


@inlined
def _scale_entries(out: Array, by: Array) -> None:
    for t in range(len(out)):
        out[t] *= by[t]
