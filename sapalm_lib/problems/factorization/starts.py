"""Starting points for a factorization, and for components that have died."""

import math
from typing import Any

import numpy as np

from sapalm_lib.inputs.matrix import Matrix
from sapalm_lib.problems.factorization.layout import Regularizers, Triplets
from sapalm_lib.prox import Simplex
from sapalm_lib.prox.base import COMPONENT, ENTRY, VECTOR
from sapalm_lib.utils.checks import Array

_ROUNDS = 3  # of subspace iteration. With fewer, more fits end in a poor local minimum.


def random(
    shape: tuple[int, int],
    size: float,
    rank: int,
    regs: Regularizers,
    rng: np.random.Generator,
    dtype: Any = np.float64,
) -> list[Array]:
    """Normal entries, of deviation 0.1 for cells of size 1, with signs that suit constraints."""
    factors = []
    for length, reg in zip(shape, regs, strict=True):
        draw = 0.1 * math.sqrt(size) * rng.standard_normal((rank, length), dtype)
        if reg._scope == ENTRY and reg._value(draw) == math.inf:
            plus, minus = reg._project(draw), reg._project(-draw)
            draw = np.where(abs(plus) >= abs(minus), plus, minus)
        factors.append(draw)
    return factors


def svd(
    matrix: Matrix, rank: int, regs: Regularizers, rng: np.random.Generator, threads: int
) -> list[Array]:
    """The leading singular pairs, fitted to the constraints. For nonnegative factors, NNDSVD.

    Components that the SVD cannot supply are random.
    """
    shape = matrix.A.shape
    size = matrix.size
    triplets = leading_singular(matrix, rank, rng, threads)
    del matrix  # which frees one that was made for this start alone
    factors = [np.zeros((rank, length)) for length in shape]
    missing = place(factors, np.arange(rank), triplets, regs, rng)
    if len(missing):
        draws = random(shape, size, rank, regs, rng)
        for factor, draw in zip(factors, draws, strict=True):
            factor[missing] = draw[missing]
    return factors


def varimax(matrix: Matrix, rank: int, rng: np.random.Generator, threads: int) -> list[Array]:
    """The truncated SVD, as orthonormal X and a Y that is turned to have few large entries.

    The largest component comes first.
    """
    U, values, V = leading_singular(matrix, rank, rng, threads)
    V, turn, score = values[:, None] / (matrix.norm or 1) * V, np.eye(len(V)), 0.0
    for _ in range(20 if len(V) > 1 else 0):
        turned = turn @ V
        left, gains, right = np.linalg.svd((turned * turned * turned) @ V.T)
        turn, before, score = left @ right, score, gains.sum()
        if score < 1.001 * before:
            break
    turn = turn[np.argsort(-np.linalg.norm(turn * values, axis=1))]
    X, Y = (np.zeros((rank, size)) for size in matrix.A.shape)
    X[: len(V)], Y[: len(V)] = turn @ U, matrix.norm * turn @ V
    return [X, Y]


def place(
    factors: list[Array],
    rows: Array,
    triplets: Triplets,
    regs: Regularizers,
    rng: np.random.Generator,
) -> Array:
    """Fill these rows from the triplets of the residual. Returns the rows that got nothing."""
    for side, reg in enumerate(regs):
        if reg._selects and reg._scope >= VECTOR:
            _place_examples(factors, rows, triplets, side, rng)
            return rows[:0]
    return place_pairs(factors, rows, triplets, regs)


def place_pairs(factors: list[Array], rows: Array, triplets: Triplets, regs: Regularizers) -> Array:
    """Put a singular pair in each of these rows, with the sign that loses least to constraints.

    Returns the rows that got none.
    """
    U, values, V = triplets
    used, roots = rows[: len(values)], np.sqrt(values)[:, None]

    def projected(side: int, block: Array) -> Array:
        whole = factors[side]
        if isinstance(regs[side], Simplex) and regs[side]._scope == COMPONENT:
            block = np.maximum(block, 0)  # projected at its own size, it would keep few entries
            block /= np.maximum(block.sum(axis=1, keepdims=True), 1e-300)
        whole[used] = block
        return regs[side]._project(whole)[used]

    def overlap(x: Array, y: Array) -> Array:
        return np.asarray(np.vecdot(x, U) * np.vecdot(y, V))[:, None]

    plus, minus = ([projected(0, r * U), projected(1, r * V)] for r in (roots, -roots))
    better = overlap(*plus) >= overlap(*minus)
    pair = [np.where(better, p, m) for p, m in zip(plus, minus, strict=True)]
    for side in 1, 0:  # what a bound took from one factor, the other makes up
        squares = (np.vecdot(pair[0], pair[0]) * np.vecdot(pair[1], pair[1]))[:, None]
        ratio = roots**2 * overlap(*pair) / np.where(squares, squares, 1)
        if abs(ratio - 1).max(initial=0) > 1e-6:
            pair[side] = projected(side, ratio * pair[side])
    factors[0][used], factors[1][used] = pair
    return np.concatenate([used[~(pair[0].any(axis=1) & pair[1].any(axis=1))], rows[len(used) :]])


def _place_examples(
    factors: list[Array], rows: Array, triplets: Triplets, side: int, rng: np.random.Generator
) -> None:
    """Where this side chooses among components, make them examples from the data.

    Every vector would choose the first singular pair. Examples are picked by greedy k-means++,
    in the span of the triplets.
    """
    (weights, examples), values = (factors[side], factors[1 - side]), triplets[1]
    points, basis = values[:, None] * triplets[2 * side], triplets[2 - 2 * side]
    squares, fresh = np.vecdot(points.T, points.T), len(rows) == len(weights)
    nearest, owner = np.full(len(squares), np.inf) if fresh else squares, np.full(len(squares), -1)
    for k in rows:
        odds = nearest / total if 0 < (total := nearest.sum()) < math.inf else None
        picks = rng.choice(len(squares), 2 + int(math.log(len(weights))), p=odds)
        distances = squares - 2 * points[:, picks].T @ points + squares[picks, None]
        distances = np.clip(distances, 0, nearest)
        best = distances.sum(axis=1).argmin()
        examples[k] = weights[:, picks[best]] @ examples + points[:, picks[best]] @ basis
        owner[distances[best] < nearest], nearest = k, distances[best]
    if fresh:
        weights[:] = owner == rows[:, None]


def leading_singular(
    matrix: Matrix,
    count: int,
    rng: np.random.Generator,
    threads: int,
    fit: tuple[Array, Array] | None = None,
) -> Triplets:
    """At most count triplets of the matrix, or of its residual, by randomized subspace iteration.

    Those that rounding could explain are left out.
    """

    def multiply(F: Array, axis: int) -> Array:
        product = matrix.multiply(F, axis, threads).astype(np.float64)
        return product if fit is None else product - (F @ fit[1 - axis].T) @ fit[axis]

    # The random draws, and the last decomposition, are along the shorter side.
    long = int(matrix.A.shape[1] > matrix.A.shape[0])
    width, depth = min(count + 6, *matrix.A.shape), matrix.A.shape[1 - long]
    if depth <= 2 * width:  # the exact SVD is no dearer
        short, values, basis = _decompose(multiply(np.eye(depth), long))
        pair = basis, short.T
    else:
        short = rng.standard_normal((width, depth)) / math.sqrt(depth)
        for _ in range(_ROUNDS - 1):  # no basis is kept, since it is as long as A
            short = _decompose(multiply(_orthonormal(multiply(short, long)), 1 - long))[2]
        basis = _orthonormal(multiply(short, long))
        left, values, short = _decompose(multiply(basis, 1 - long))
        pair = left[:, :count].T @ basis, short
    count = min(count, int((values > 100 * np.finfo(matrix.A.dtype).eps * matrix.norm).sum()))
    return pair[long][:count], values[:count], pair[1 - long][:count]


def _orthonormal(F: Array) -> Array:
    """Rows that span those of F. Where it is accurate, the Gram matrix is far faster than QR."""
    gram = F @ F.T
    norms = np.sqrt(gram.diagonal())
    if norms.all():
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        if values[0] > 1e-9 * values[-1]:
            return np.asarray((vectors / np.sqrt(values) / norms[:, None]).T @ F)
    return np.linalg.qr(F.T)[0].T


def _decompose(F: Array) -> tuple[Array, Array, Array]:
    """The SVD of a wide matrix."""
    if F.size < 2000:
        return np.linalg.svd(F, full_matrices=False)
    basis = _orthonormal(F)
    left, values, right = np.linalg.svd(F @ basis.T)
    return left, values, right @ basis
