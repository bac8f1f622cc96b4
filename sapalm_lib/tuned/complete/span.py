"""A joint update in few columns, for a regularizer that sees only each component's norm.

Such sweeps make X a combination of the rows of Z = [X; P], and depend only on their inner
products. So they give the same combination on the 2 d columns of L, where L L^T = Z Z^T.
The workers form Z Z^T tile by tile, which leaves little for the one that finishes the update.
"""

import math

import numpy as np

from sapalm_lib.prox.base import VANISHING_STEP
from sapalm_lib.tuned.complete.relaxed_sweeps import Sweeps, relaxed_sweeps
from sapalm_lib.tuned.complete.sweeps import Quadratic, TileBuffers
from sapalm_lib.tuned.factors.tiles import Outcome
from sapalm_lib.tuned.simd.products import Products, add_lower_gram, products_for
from sapalm_lib.utils.arrays import Array
from sapalm_lib.utils.buffers import add, clear, copy, copy_columns, dot, scratch
from sapalm_lib.utils.calls import call
from sapalm_lib.utils.jit import kernel, subroutine
from sapalm_lib.utils.records import Record

_AT_ONCE = 256  # columns
_RIDGE = 1e-13  # on each squared norm in Z Z^T, since Z's rows grow dependent as a fit converges
_LEAST_VIOLATION = 1e3 * _RIDGE  # against the loss's size; the ridge would hide a smaller one


class Span(Record):
    """One worker's memory. Only grams is shared, and it is empty if all this is not used."""

    grams: Array  # each tile's part of Z Z^T, in float64 like the next two
    Z: Array  # a few of its columns
    L: Array
    P: Array  # in the columns of L
    weights: Array  # of the rows of Z, in each new component
    edges: Array  # for a Quadratic of one piece
    products: Products  # in the factor's float type,
    doubles: Products  # and in float64
    # The addresses of the two kernels below, which most fits need not compile.
    add_tile: int = 0
    update: int = 0


def new_spans(count: int, rank: int, tiles: int, dtype: np.dtype) -> list[Span]:
    """For so many workers. Without tiles, they are empty."""
    size = 2 * rank if tiles else 0
    double = np.dtype(np.float64)
    grams = np.zeros((tiles, size, size))

    def new() -> Span:
        return Span(
            grams=grams,
            Z=scratch(size, _AT_ONCE, double),
            L=np.empty((size, size)),
            P=np.empty((rank, size), dtype),
            weights=np.empty((rank, size), dtype),
            edges=np.array([0, size]),
            products=products_for(dtype),
            doubles=products_for(double if tiles else dtype),
        )

    return [new() for _ in range(count)]


@kernel
def add_tile(span: Span, tile: int, factor: Array, stage: Quadratic) -> None:
    """Form the part of Z Z^T of a tile that has been staged."""
    rank = len(factor)
    gram = span.grams[tile]
    clear(gram, 2 * rank)
    stop = stage.edges[tile + 1]
    for start in range(stage.edges[tile], stop, _AT_ONCE):
        width = min(_AT_ONCE, stop - start)
        copy_columns(span.Z[:rank], 0, factor, start, width)
        copy_columns(span.Z[rank:], 0, stage.P, start, width)
        add_lower_gram(span.doubles, gram, span.Z[:, :width])


@kernel
def update(
    span: Span,
    sweeps: Sweeps,
    factor: Array,
    stage: Quadratic,
    wide: TileBuffers,
    rng: np.random.Generator,
) -> Outcome:
    """Put the new factor in wide.x. The outcome has no columns if it must be made in full."""
    rank = len(factor)
    if not (_are_all_equal(stage.G) and _factorize(span.L, span.grams)):
        return Outcome(0, 0.0, 0.0)
    size = 0.0
    for k in range(rank):
        _copy_feasible(wide.x[k], span.L[k], sweeps, k, wide.v)
        copy(span.P[k], span.L[rank + k])
        if stage.squares[0, k]:
            size += dot(span.P[k], span.P[k]) / stage.squares[0, k]

    loss = Quadratic(span.P, stage.G[:1], stage.squares[:1], span.edges, 0)
    violation, descent = relaxed_sweeps(sweeps, loss, wide, rng)
    is_made = violation > _LEAST_VIOLATION * size and _expand(span, factor, stage.P, wide)
    return Outcome(factor.shape[1] if is_made else 0, violation, descent)


@subroutine
def _are_all_equal(G: Array) -> bool:
    """They are, if no tile was read while the other factor changed."""
    first = G[0].reshape(-1)
    for tile in range(1, len(G)):
        entries = G[tile].reshape(-1)
        for i in range(len(first)):
            if entries[i] != first[i]:
                return False
    return True


@subroutine
def _factorize(L: Array, grams: Array) -> bool:
    """Cholesky's method on the sum of the grams. A row of zeros in Z gives one in L."""
    clear(L, len(L))
    for a in range(len(L)):
        row = L[a, : a + 1]
        for tile in range(len(grams)):
            add(row, grams[tile, a])
        for b in range(a):
            row[b] = (row[b] - dot(row[:b], L[b])) / L[b, b] if L[b, b] else 0.0
        pivot = (1 + _RIDGE) * row[a] - dot(row[:a], row)
        if not 0 <= pivot < math.inf:
            return False
        row[a] = math.sqrt(pivot)
    return True


@subroutine
def _copy_feasible(out: Array, component: Array, sweeps: Sweeps, k: int, buffer: Array) -> None:
    """Rounding may have taken a component just outside its ball."""
    v = buffer[: len(component)]
    copy(v, component)
    call(sweeps.reg.prox, (v, VANISHING_STEP, sweeps.reg.parameters[k], out.itemsize == 4))
    copy(out, v)


@subroutine
def _expand(span: Span, factor: Array, P: Array, wide: TileBuffers) -> bool:
    """Turn wide.x into the same combinations of Z's rows. False if their norms belie them.

    They do if tiles were staged again meanwhile.
    """
    rank, width = factor.shape
    L, norms = span.L, span.Z[:, 0]
    for k in range(rank):
        v = wide.v[: 2 * rank]
        copy(v, wide.x[k, : 2 * rank])
        norms[k] = dot(v, v)
        for a in range(2 * rank - 1, -1, -1):
            weight = span.weights[k, a] = v[a] / L[a, a] if L[a, a] else 0.0
            for b in range(a):
                v[b] -= weight * L[a, b]
    for start in range(0, width, _AT_ONCE):
        stop = min(start + _AT_ONCE, width)
        out = wide.x[:, start:stop]
        clear(out, stop - start)
        call(span.products.plain, (out, span.weights[:, :rank], factor[:, start:stop]))
        call(span.products.plain, (out, span.weights[:, rank:], P[:, start:stop]))
    tolerance = 1e-4 if factor.itemsize == 4 else 1e-9
    for k in range(rank):
        if not abs(dot(wide.x[k, :width], wide.x[k]) - norms[k]) <= tolerance * norms[k]:
            return False
    return True
