"""A vector's Hessian as the sum of its terms, h y y^T for each cell, which is never formed.

Forming it takes O(d^2) for a cell. A product with it, or a sweep over the entries, takes O(d).
"""

from typing import NamedTuple

import numpy as np

from sapalm_lib.tuned.simd.hessian_loops import add_hessian_product
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import aligned, dot
from sapalm_lib.utils.jit import inlined, inlined_reduction, reduction, subroutine
from sapalm_lib.utils.records import Record

_ENOUGH = 0.03  # conjugate gradients end once their violation is this share of the first


class Terms(NamedTuple):
    """The Hessian, scale * background + sum h[t] B[t] B[t]^T."""

    B: Array
    h: Array
    background: Array
    scale: float


class Scratch(Record):
    """One worker's memory for the methods below."""

    # For conjugate gradients, padded like B.
    direction: Array
    product: Array
    inverses: Array  # of the diagonal
    # For sweeps.
    transposed: Array  # B^T, flat
    rises: Array  # of each cell's slope, h y . step


def new_scratch(width: int, cells: int, dtype: np.dtype) -> Scratch:
    """For padded vectors of this width, which have at most so many cells."""
    direction, product, inverses = aligned((3, width), dtype)
    transposed = np.empty(width * cells, dtype)
    return Scratch(direction, product, inverses, transposed, np.empty(cells, dtype))


@subroutine
def add_product(out: Array, terms: Terms, p: Array) -> None:
    """out += the Hessian times p."""
    add_hessian_product(out, terms.B, terms.h, p)
    if terms.scale:
        for k in range(len(terms.background)):
            out[k] += terms.scale * _dot(p, terms.background[k])


@subroutine
def conjugate_gradients(
    step: Array, gradient: Array, terms: Terms, diagonal: Array, mu: float, most: int, own: Scratch
) -> tuple[float, float]:
    """Nearly minimize the parabola with mu added to its Hessian, whose diagonal this is.

    gradient follows the step. Returns the violation at the start, and the descent.
    """
    direction, product, inverses = own.direction, own.product, own.inverses
    number = step.dtype.type
    tiny = np.finfo(step.dtype).tiny
    for k in range(len(step)):
        inverses[k] = number(1) / diagonal[k] if diagonal[k] >= tiny else number(0)
    for k in range(len(step)):
        step[k] = 0
        direction[k] = -inverses[k] * gradient[k]
    first = latest = -dot(gradient, direction)
    descent = 0.0
    for _ in range(most):
        for k in range(len(step)):
            product[k] = number(mu) * direction[k]
        add_product(product, terms, direction)
        curvature = dot(direction, product)
        if not curvature > 1e3 * np.finfo(step.dtype).eps * latest:  # flat, but for rounding
            break
        length = latest / curvature
        descent += 0.5 * length * latest
        _add_multiple(step, length, direction)
        _add_multiple(gradient, length, product)

        before = latest
        latest = _weighted_square(gradient, inverses)
        if not latest > _ENOUGH * first:
            break
        kept = number(latest / before)
        for k in range(len(step)):
            direction[k] = kept * direction[k] - inverses[k] * gradient[k]
    return first + 0 * latest, descent


@subroutine
def start_sweeps(terms: Terms, rank: int, own: Scratch) -> None:
    """Lay out each entry's share of the terms, for a step of 0."""
    count = len(terms.h)
    for first in range(0, count, 16):  # so that the rows stay in the cache
        for k in range(rank):
            row = own.transposed[k * count :]
            for t in range(first, min(first + 16, count)):
                row[np.uint64(t)] = terms.B[np.uint64(t), k]
    for t in range(count):
        own.rises[t] = 0


@inlined
def gradient_change(terms: Terms, k: int, step: Array, own: Scratch) -> float:
    """Entry k of the Hessian times the step so far."""
    count = len(terms.h)
    change = _dot(own.rises[:count], own.transposed[k * count :])
    if terms.scale:
        change += terms.scale * _dot(step, terms.background[k])
    return change


@inlined
def move(terms: Terms, k: int, change: float, own: Scratch) -> None:
    """Note that entry k has changed by so much."""
    h = terms.h
    row = own.transposed[k * len(h) :]
    multiple = h.dtype.type(change)
    for t in range(len(h)):
        own.rises[t] += multiple * h[t] * row[t]


@inlined_reduction
def _dot(u: Array, v: Array) -> float:
    """In the vectors' own precision: quick, but without the range that a loss would need."""
    total = u.dtype.type(0)
    for i in range(len(u)):
        total += u[i] * v[i]
    return np.float64(total)


@reduction
def _weighted_square(u: Array, weights: Array) -> float:
    total = 0.0
    for i in range(len(u)):
        total += np.float64(u[i]) * weights[i] * u[i]
    return total


@subroutine
def _add_multiple(out: Array, multiple: float, u: Array) -> None:
    factor = out.dtype.type(multiple)
    for i in range(len(out)):
        out[i] += factor * u[i]
