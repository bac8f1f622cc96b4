"""Starting points for a factorization, and for components that have died."""

import math

import numpy as np

from sapalm_lib.prox import NonNegative, Simplex
from sapalm_lib.prox.base import COMPONENT, ENTRY, VECTOR
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model, Regularizers
from sapalm_lib.tuned.factors.svd import Operator, Triplets, leading_singular, rough_singular
from sapalm_lib.utils import parallel, wide
from sapalm_lib.utils.arrays import Array

_DOUBLE = np.dtype(np.float64)


def random(
    shape: tuple[int, int],
    size: float,
    model: Model,
    rng: np.random.Generator,
    dtype: np.dtype = _DOUBLE,
) -> list[Array]:
    """Normal entries, of deviation 0.1 for cells of size 1, with signs that suit constraints."""
    factors = []
    for length, reg in zip(shape, model.regs, strict=True):
        draw = rng.standard_normal((model.rank, length), dtype)
        draw *= 0.1 * math.sqrt(size)
        if reg.scope == ENTRY and reg.evaluate(draw) == math.inf:
            plus, minus = reg.project(draw), reg.project(-draw)
            draw = np.where(abs(plus) >= abs(minus), plus, minus)
        factors.append(draw)
    return factors


def near_zero(
    shape: tuple[int, int], size: float, rank: int, rng: np.random.Generator, dtype: np.dtype
) -> list[Array]:
    """For ridges at a high rank, where ``random`` would take several epochs and overfit at once.

    The entries are uniform, and a vector is about as long at any rank.
    """
    width = math.sqrt(size / rank)
    draws = [rng.random((length, rank), dtype) for length in shape]
    for draw in draws:
        draw -= 0.5
        draw *= width
    return [draw.T for draw in draws]


def from_svd(
    matrix: Operator, model: Model, rng: np.random.Generator, threads: int, is_rough: bool = False
) -> list[Array]:
    """The leading singular pairs, fitted to the constraints. For nonnegative factors, NNDSVD.

    Components that the SVD cannot supply are random.
    """
    shape, size, dtype = matrix.shape, matrix.typical_size, matrix.dtype
    if is_rough:
        any_signs = all(isinstance(reg, NonNegative) for reg in model.regs)  # NNDSVD picks them
        triplets = rough_singular(matrix, model.rank, rng, threads, any_signs)
    else:
        triplets = leading_singular(matrix, model.rank, rng, threads)
    del matrix  # which frees one that was made for this start alone
    return from_triplets(triplets, shape, size, dtype, model, rng)


def from_triplets(
    triplets: Triplets,
    shape: tuple[int, int],
    size: float,
    dtype: np.dtype,
    model: Model,
    rng: np.random.Generator,
) -> list[Array]:
    """The same from those of a matrix of this shape, whose cells have this size."""
    factors = [np.zeros((model.rank, length), dtype) for length in shape]
    missing = place(factors, np.arange(model.rank), triplets, model.regs, rng)
    if len(missing):
        for factor, draw in zip(factors, random(shape, size, model, rng, dtype), strict=True):
            factor[missing] = draw[missing]
    return factors


def varimax(matrix: Matrix, rank: int, rng: np.random.Generator, threads: int) -> list[Array]:
    """The truncated SVD, as orthonormal X and a Y that is turned to have few large entries.

    The largest component comes first.
    """
    U, values, V = rough_singular(matrix, rank, rng, threads, any_signs=True)
    loadings = values[:, None] / (matrix.norm or 1) * V
    found = len(values)
    turn = np.eye(found)
    score = 0.0
    for _ in range(20 if found > 1 else 0):
        turned = turn @ loadings
        left, gains, right = np.linalg.svd((turned * turned * turned) @ loadings.T)
        turn = left @ right
        if gains.sum() < 1.001 * score:
            break
        score = gains.sum()
    turn = turn[np.argsort(-np.linalg.norm(turn * values, axis=1))]
    X, Y = (np.zeros((rank, size)) for size in matrix.shape)
    wide.combine(X[:found], turn, U)
    Y[:found] = matrix.norm * turn @ loadings
    return [X, Y]


def place(
    factors: list[Array],
    rows: Array,
    triplets: Triplets,
    regs: Regularizers,
    rng: np.random.Generator,
) -> Array:
    """Fill these rows from the triplets of the residual. Returns the rows that got nothing."""
    for axis, reg in enumerate(regs):
        if reg.selects and reg.scope >= VECTOR:
            _place_examples(factors, rows, triplets, axis, rng)
            return rows[:0]
    return place_pairs(factors, rows, triplets, regs)


def place_pairs(factors: list[Array], rows: Array, triplets: Triplets, regs: Regularizers) -> Array:
    """Put a singular pair in each of these rows, with the sign that loses least to constraints.

    Returns the rows that got none.
    """
    U, values, V = triplets
    used = rows[: len(values)]

    def job(piece: slice) -> Array:
        return _place_some(factors, used[piece], Triplets(U[piece], values[piece], V[piece]), regs)

    are_independent = all(reg.scope == ENTRY for reg in regs)
    if are_independent:
        dead = parallel.in_pieces(job, len(used), 200 * (U.shape[1] + V.shape[1]))
    else:
        dead = [job(slice(None))]
    return np.concatenate([*dead, rows[len(used) :]])


def _place_some(factors: list[Array], rows: Array, triplets: Triplets, regs: Regularizers) -> Array:
    U, values, V = triplets
    roots = np.sqrt(values)[:, None]

    def projected(axis: int, block: Array) -> Array:
        reg = regs[axis]
        if reg.scope == ENTRY:
            return reg.project(block)
        if isinstance(reg, Simplex) and reg.scope == COMPONENT:
            block = np.maximum(block, 0)  # projected at its own size, it would keep few entries
            block /= np.maximum(block.sum(axis=1, keepdims=True), 1e-300)
        factors[axis][rows] = block
        return reg.project(factors[axis])[rows]

    def overlap(x: Array, y: Array) -> Array:
        return np.asarray(np.vecdot(x, U) * np.vecdot(y, V))[:, None]

    plus = projected(0, roots * U), projected(1, roots * V)
    minus = projected(0, -roots * U), projected(1, -roots * V)
    plus_is_better = overlap(*plus) >= overlap(*minus)
    pair = [np.where(plus_is_better, p, m) for p, m in zip(plus, minus, strict=True)]
    for axis in 1, 0:  # what a bound took from one factor, the other makes up
        squares = (np.vecdot(pair[0], pair[0]) * np.vecdot(pair[1], pair[1]))[:, None]
        ratio = roots**2 * overlap(*pair) / np.where(squares, squares, 1)
        if abs(ratio - 1).max(initial=0) > 1e-6:
            pair[axis] = projected(axis, ratio * pair[axis])
    factors[0][rows], factors[1][rows] = pair
    alive = pair[0].any(axis=1) & pair[1].any(axis=1)
    return np.asarray(rows[~alive])


def _place_examples(
    factors: list[Array], rows: Array, triplets: Triplets, axis: int, rng: np.random.Generator
) -> None:
    """Where this factor chooses among components, make them examples from the data.

    Every vector would choose the first singular pair. Examples are picked by greedy k-means++,
    in the span of the triplets.
    """
    choices, examples = factors[axis], factors[1 - axis]
    own, basis = (triplets.U, triplets.V) if axis == 0 else (triplets.V, triplets.U)
    points = triplets.values[:, None] * own
    squares = np.vecdot(points.T, points.T)
    is_fresh = len(rows) == len(choices)
    nearest = np.full(len(squares), np.inf) if is_fresh else squares  # squared distances
    owner = np.full(len(squares), -1)
    candidates = 2 + int(math.log(len(choices)))
    for k in rows:
        total = nearest.sum()
        odds = nearest / total if 0 < total < math.inf else None
        picks = rng.choice(len(squares), candidates, p=odds)
        distances = squares - 2 * points[:, picks].T @ points + squares[picks, None]
        distances = np.clip(distances, 0, nearest)
        best = distances.sum(axis=1).argmin()
        examples[k] = choices[:, picks[best]] @ examples + points[:, picks[best]] @ basis
        owner[distances[best] < nearest] = k
        nearest = distances[best]
    if is_fresh:
        choices[:] = owner == rows[:, None]
