"""Nonnegative least squares for many vectors, each solved exactly and on its own."""

import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.kernels.observed.compression import Compressed
from sapalm_lib.kernels.vector.buffers import copy
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel, reduction, subroutine

_RIDGE = 1e-13  # the least pivot, so that dependent components leave the factor defined
_LEAST_LEFT = 0.25


class Workspace(NamedTuple):
    """One thread's memory."""

    G: Array  # the Gram matrix of one row's observed cells
    L: Array  # the Cholesky factor of the free part of a Gram matrix
    p: Array
    z: Array
    y: Array
    lengths: Array
    order: Array  # of the entries, the free ones first


def new_workspace(rank: int) -> Workspace:
    """For vectors of this length."""
    G, L = np.empty((2, rank, rank))
    p, z, y, lengths = np.empty((4, rank))
    return Workspace(G, L, p, z, y, lengths, np.empty(rank, np.int64))


@kernel
def solve_rows(
    out: Array,
    G: Array,
    P: Array,
    vectors: Array,
    cells: Compressed,
    sign: float,
    start: int,
    stop: int,
    own: Workspace,
) -> None:
    """Row i of out minimizes 0.5 <x, G x> - <P[:, i], x> over x >= 0, for G of unit diagonal.

    First its listed cells are added to G and P, or by sign taken from them. A row whose cells
    take most of a diagonal entry away would lose its digits, and gets NaN.
    """
    H, p, lengths = own.G, own.p, own.lengths
    rank = len(G)
    for i in range(start, stop):
        for a in range(rank):
            p[a] = P[a, i]
        if cells.indptr[i] == cells.indptr[i + 1]:
            _minimize(out[i], G, own)
            continue
        for a in range(rank):
            copy(H[a], G[a])
        for cell in range(cells.indptr[i], cells.indptr[i + 1]):
            y = vectors[cells.indices[cell]]
            for a in range(rank):
                entry = sign * y[a]
                if entry:
                    p[a] += cells.values[cell] * entry
                    for b in range(rank):
                        H[a, b] += entry * y[b]
        is_lost = False
        for a in range(rank):
            lengths[a] = math.sqrt(H[a, a]) if H[a, a] > 0 else math.inf
            is_lost |= H[a, a] < _LEAST_LEFT * G[a, a]
        if is_lost:
            out[i, 0] = math.nan
            continue
        for a in range(rank):
            p[a] /= lengths[a]
            for b in range(rank):
                H[a, b] = H[a, b] / lengths[a] / lengths[b]
        _minimize(out[i], H, own)
        for a in range(rank):
            out[i, a] /= lengths[a]


@subroutine
def _minimize(x: Array, G: Array, own: Workspace) -> None:
    """0.5 <x, G x> - <p, x> over x >= 0, by Lawson and Hanson's active set method."""
    rank = len(G)
    p, order = own.p, own.order
    floor = 0.0  # of a slope that is more than rounding
    free = 0  # how many entries are positive
    for k in range(rank):
        x[k] = 0.0
        order[k] = k
        floor = max(floor, 1e-14 * p[k])
    for _ in range(4 * rank):
        best = -1
        steepest = floor
        for a in range(free, rank):
            slope = p[order[a]] - _dot(G[order[a]], x, rank)
            if slope > steepest:
                best = a
                steepest = slope
        if best < 0:
            break
        order[free], order[best] = order[best], order[free]
        known = free
        free += 1
        while known < free:
            _solve(own.z, own.y, own.L, G, p, order, known, free)
            known, free = _advance(x, own.z, order, free)


@subroutine
def _solve(
    z: Array, y: Array, L: Array, G: Array, p: Array, order: Array, known: int, free: int
) -> None:
    """z minimizes over the free entries. The first rows of L, and of y = L^-1 p, are known."""
    for a in range(known, free):
        for b in range(a):
            L[a, b] = (G[order[a], order[b]] - _dot(L[a], L[b], b)) * L[b, b]
        L[a, a] = 1 / math.sqrt(max(1 - _dot(L[a], L[a], a), _RIDGE))  # held as its inverse
        y[a] = (p[order[a]] - _dot(L[a], y, a)) * L[a, a]
    for a in range(free):
        z[a] = y[a]
    for a in range(free - 1, -1, -1):
        z[a] *= L[a, a]
        for b in range(a):
            z[b] -= L[a, b] * z[a]


@subroutine
def _advance(x: Array, z: Array, order: Array, free: int) -> tuple[int, int]:
    """Move x towards z until an entry reaches zero, and bind that one.

    Returns how many rows of L still hold, and how many entries are free.
    """
    share = 1.0
    blocking = -1
    for a in range(free):
        if z[a] < 0 and x[order[a]] <= share * (x[order[a]] - z[a]):
            share = x[order[a]] / (x[order[a]] - z[a])
            blocking = a
    for a in range(free):
        x[order[a]] = max(x[order[a]] + share * (z[a] - x[order[a]]), 0.0)
    if blocking < 0:
        return free, free
    x[order[blocking]] = 0
    for a in range(blocking, free - 1):
        order[a], order[a + 1] = order[a + 1], order[a]
    return max(min(blocking, free - 2), 0), free - 1


@reduction
def _dot(u: Array, v: Array, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += u[i] * v[i]
    return total
