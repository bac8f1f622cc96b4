"""Nonnegative least squares for many vectors, each solved exactly and on its own."""

import functools
import math
from typing import NamedTuple

import numpy as np

from sapalm_lib.inputs import compressed, triples
from sapalm_lib.inputs.compressed import Compressed
from sapalm_lib.inputs.data import Data
from sapalm_lib.inputs.triples import Triples
from sapalm_lib.tuned.factors.matrices import LocalMatrix, complete_matrix, filled_matrix
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import copy
from sapalm_lib.utils.jit import inlined_reduction, kernel, subroutine
from sapalm_lib.utils.records import Record

_RIDGE = 1e-13  # the least pivot, so that dependent components leave the factor defined
_DEPENDENT = 1e-6  # the least eigenvalue of components that count as independent
_LEAST_LEFT = 0.25
_MOST_LISTED = 2**22  # cells at once


def nonnegative_least_squares(
    data: Data, Y: Array, lam: float, mu: float, near: Array | None = None
) -> Array:
    """rows x rank, exactly, under the penalty lam w + (mu / 2) w^2. A near answer saves time."""
    Y = Y.astype(np.float64)
    # Unit rows keep the product within the range of the matrix's floats, whichever the fit had.
    squares = np.vecdot(Y, Y) + mu
    norms = np.sqrt(np.where(squares, squares, np.inf))
    Y /= norms[:, None]
    regression = _Nonnegative(Y, lam / norms, np.diag(mu / norms**2))
    guess = (
        np.zeros((data.shape[0], len(Y)))
        if near is None
        else np.multiply(near, np.sqrt(squares), order="C")
    )
    if near is not None and np.linalg.eigvalsh(Y @ Y.T + regression.ridge)[0] < _DEPENDENT:
        guess[:] = 0  # since the answer could then depend on it
    if data.is_complete:
        nowhere = np.empty(0, np.int32)
        W = regression.of_matrix(
            complete_matrix(data), triples.at(data.A, nowhere, nowhere, None), guess
        )
    elif data.filled is not None:
        W = regression.of_matrix(filled_matrix(data), data.filled.exceptions, guess)
        lost = np.flatnonzero(np.isnan(W[:, 0]))
        at_once = _MOST_LISTED // data.shape[1] + 1
        for start in range(0, len(lost), at_once):
            rows = lost[start : start + at_once]
            W[rows] = regression.of_cells(data.only_rows(rows).cells())
    else:
        W = regression.of_cells(data.cells())
    W /= norms
    return W.astype(data.A.dtype, copy=False)


class _Nonnegative(NamedTuple):
    """Regressions on the rows of Y, with the weights of L1 and the ridge's matrix."""

    Y: Array
    lams: Array
    ridge: Array

    def of_matrix(self, matrix: LocalMatrix, holes: Triples, W: Array) -> Array:
        """From one product, less the holes. A row that loses too much with them gets NaN."""
        matrix.check_size()
        P = matrix.multiply(self.Y, 0, parallel.allowed_count(len(self.Y) * matrix.cost / 5))
        P = np.subtract(P, self.lams[:, None], order="C")  # in float64
        return self._solve(W, self.Y @ self.Y.T + self.ridge, P, holes, sign=-1.0)

    def of_cells(self, cells: Triples) -> Array:
        """From each row's observed cells."""
        P = np.repeat(-self.lams[:, None], cells.shape[0], axis=1)
        return self._solve(np.zeros(P.T.shape), self.ridge, P, cells, sign=1.0)

    def _solve(self, W: Array, G: Array, P: Array, cells: Triples, sign: float) -> Array:
        """In W, from the nonnegative start that it holds."""
        rank, rows = P.shape
        solve = functools.partial(_solve_rows, W, G, P)
        if len(cells.values):
            exact = cells._replace(values=cells.values.astype(float), weights=np.empty(0))
            listed = np.ascontiguousarray(self.Y.T), compressed.by_axis(exact, 0), sign
            solve = functools.partial(_solve_rows_with_cells, W, G, P, *listed)

        def job(start: int, stop: int) -> None:
            solve(start, stop, _new_active_set(rank))

        work = rank**2 * (len(cells.values) + rows * rank)
        parallel.over_ranges(job, rows, int(2e6 * rows / work) + 1, parallel.allowed_count(work))
        return W


class ActiveSet(Record):
    """One thread's memory."""

    G: Array  # the Gram matrix of one row's observed cells
    L: Array  # the Cholesky factor of the free part of a Gram matrix
    p: Array
    z: Array
    y: Array
    lengths: Array
    order: Array  # of the entries, the free ones first


def _new_active_set(rank: int) -> ActiveSet:
    """For vectors of this length."""
    G, L = np.empty((2, rank, rank))
    p, z, y, lengths = np.empty((4, rank))
    return ActiveSet(G, L, p, z, y, lengths, np.empty(rank, np.int64))


@kernel
def _solve_rows(out: Array, G: Array, P: Array, start: int, stop: int, own: ActiveSet) -> None:
    """Row i of out minimizes 0.5 <x, G x> - <P[:, i], x> over x >= 0, for G of unit diagonal."""
    for i in range(start, stop):
        for a in range(len(G)):
            own.p[a] = P[a, i]
        _minimize(out[i], G, own)


@kernel
def _solve_rows_with_cells(
    out: Array,
    G: Array,
    P: Array,
    vectors: Array,
    cells: Compressed,
    sign: float,
    start: int,
    stop: int,
    own: ActiveSet,
) -> None:
    """The same, once a row's listed cells are added to G and P, or by sign taken from them.

    A row whose cells take most of a diagonal entry away would lose its digits, and gets NaN.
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
            out[i, a] = 0
            for b in range(rank):
                H[a, b] = H[a, b] / lengths[a] / lengths[b]
        _minimize(out[i], H, own)
        for a in range(rank):
            out[i, a] /= lengths[a]


@subroutine
def _minimize(x: Array, G: Array, own: ActiveSet) -> None:
    """0.5 <x, G x> - <p, x> over x >= 0, from x, by Lawson and Hanson's active set method."""
    rank = len(G)
    p, order = own.p, own.order
    floor = 0.0  # of a slope that is more than rounding
    free = 0  # how many entries are positive
    for k in range(rank):
        order[k] = k
        floor = max(floor, 1e-14 * p[k])
        if x[k] > 0:
            order[k], order[free] = order[free], k
            free += 1
    known = 0  # rows of the Cholesky factor
    for _ in range(4 * rank + 1):
        while known < free:
            _solve(own.z, own.y, own.L, G, p, order, known, free)
            known, free = _advance(x, own.z, order, free)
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
        free += 1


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


@inlined_reduction
def _dot(u: Array, v: Array, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += u[i] * v[i]
    return total
