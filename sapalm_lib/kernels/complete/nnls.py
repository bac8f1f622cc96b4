"""Nonnegative least squares for many columns with one Gram matrix, each solved on its own."""

import math

from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.jit import kernel, reduction, subroutine

_RIDGE = 1e-13  # the least pivot, so that dependent components leave the factor defined


@kernel
def solve_columns(
    out: Array, G: Array, P: Array, start: int, stop: int, L: Array, buffers: Array, order: Array
) -> None:
    """Row i of out minimizes 0.5 <x, G x> - <P[:, i], x> over x >= 0, for G of unit diagonal.

    This is Lawson and Hanson's active set method. order[:free] lists the positive entries,
    and L is the Cholesky factor of their part of G.
    """
    rank = len(G)
    p, x, z, y = buffers[0], buffers[1], buffers[2], buffers[3]
    for i in range(start, stop):
        floor = 0.0  # of a slope that is more than rounding
        free = 0
        for k in range(rank):
            p[k] = P[k, i]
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
                _solve(z, y, L, G, p, order, known, free)
                known, free = _advance(x, z, order, free)
        for k in range(rank):
            out[i, k] = x[k]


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
