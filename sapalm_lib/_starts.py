"""Starting points for a factorization."""

import math

import numpy as np

from ._checks import Array
from ._matrix import DenseMatrix
from .prox import Separable

Regularizers = tuple[Separable, Separable]


def random(
    matrix: DenseMatrix, rank: int, regs: Regularizers, rng: np.random.Generator
) -> list[Array]:
    """Normal entries, of deviation 0.1 for data of size 1, with signs that suit the constraints."""
    deviation = 0.1 * math.sqrt(matrix.norm / math.sqrt(matrix.A.size))
    factors = []
    for size, reg in zip(matrix.A.shape, regs, strict=True):
        draw = deviation * rng.standard_normal((rank, size))
        if reg.value(draw) == math.inf:
            plus, minus = reg._project(draw), reg._project(-draw)
            draw = np.where(abs(plus) >= abs(minus), plus, minus)
        factors.append(draw)
    return factors


def svd(
    matrix: DenseMatrix, rank: int, regs: Regularizers, rng: np.random.Generator, threads: int
) -> list[Array]:
    """The leading singular pairs, each with the sign that loses least to the constraints.

    For nonnegative factors this is NNDSVD. Components that the SVD cannot supply are random.
    """
    X, Y = random(matrix, rank, regs, rng)
    U, values, V = leading_singular(matrix, rank, rng, threads)
    for k in np.flatnonzero(values > 100 * np.finfo(matrix.A.dtype).eps * values[0]):
        root = math.sqrt(values[k])
        pairs = [(regs[0]._project(s * U[k]), regs[1]._project(s * V[k])) for s in (root, -root)]
        x, y = max(pairs, key=lambda pair: (pair[0] @ U[k]) * (pair[1] @ V[k]))
        if x.any() and y.any():
            X[k], Y[k] = x, y
    return [X, Y]


def leading_singular(
    matrix: DenseMatrix, count: int, rng: np.random.Generator, threads: int
) -> tuple[Array, Array, Array]:
    """U, s, V with A close to U.T @ diag(s) @ V, by randomized subspace iteration."""
    V = rng.standard_normal((min(count + 6, *matrix.A.shape), matrix.A.shape[1]))
    for _ in range(2):
        V /= np.linalg.norm(V) or 1
        U = np.linalg.qr(matrix.multiply(V, 0, threads).T.astype(np.float64))[0].T
        V = matrix.multiply(U, 1, threads).astype(np.float64)
    right, values, left = np.linalg.svd(V.T, full_matrices=False)
    return left[:count] @ U, values[:count], right.T[:count]
