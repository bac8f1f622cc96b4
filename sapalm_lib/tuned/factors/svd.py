"""The leading singular triplets of a matrix, by randomized subspace iteration."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from sapalm_lib.utils import wide
from sapalm_lib.utils.arrays import Array

_ROUNDS = 3  # With fewer, more fits end in a poor local minimum.
_SHORT = 80  # of a side
_SLIGHT_WORK = 1e7  # multiply-adds


class Operator(Protocol):
    """A matrix, as far as its SVD needs it."""

    shape: tuple[int, int]
    dtype: np.dtype
    norm: float  # about its Frobenius norm

    @property
    def typical_size(self) -> float:
        """The root mean square of the cells."""

    def multiply(self, F: Array, axis: int, threads: int) -> Array:
        """F @ A.T for axis 0, F @ A for axis 1."""


class Triplets(NamedTuple):
    """For the matrix U.T @ diag(values) @ V."""

    U: Array
    values: Array
    V: Array


def leading_singular(
    matrix: Operator,
    count: int,
    rng: np.random.Generator,
    threads: int,
    minus: tuple[Array, Array] | None = None,
) -> Triplets:
    """At most count triplets of the matrix, less X.T @ Y if minus is (X, Y).

    Those that rounding could explain are left out.
    """

    def multiply(F: Array, axis: int) -> Array:
        product = matrix.multiply(F, axis, threads)
        if minus is None:
            return product
        return product - wide.product(wide.inner(F, minus[1 - axis]), minus[axis])

    # The random draws, and the last decomposition, are along the shorter side.
    long_axis = int(matrix.shape[1] > matrix.shape[0])
    short_axis = 1 - long_axis
    depth = matrix.shape[short_axis]
    width = min(count + 6, depth)
    if depth <= 2 * width:  # the exact SVD is no dearer
        left, values, long = _decompose(multiply(np.eye(depth), long_axis))
        short = left.T
    else:
        short = np.empty((width, depth), matrix.dtype)
        for row in short:
            row[:] = rng.standard_normal(depth) / math.sqrt(depth)
        for _ in range(_ROUNDS - 1):  # no basis is kept, since it is as long as A
            _, _, short = _decompose(multiply(_orthonormal(multiply(short, long_axis)), short_axis))
        basis = _orthonormal(multiply(short, long_axis))
        del short
        left, values, short = _decompose(multiply(basis, short_axis))
        long = wide.product(left[:, :count].T, basis)
    rounding = 100 * np.finfo(matrix.dtype).eps * matrix.norm
    count = min(count, int((values > rounding).sum()))
    U, V = (long, short) if long_axis == 0 else (short, long)
    return Triplets(U[:count], values[:count], V[:count])


def rough_singular(
    matrix: Operator, count: int, rng: np.random.Generator, threads: int, any_signs: bool
) -> Triplets:
    """The same with fewer digits, which a start can spare, if all of them still stand out.

    Unless any_signs will do, the pairs have the signs that ``leading_singular`` gives them.
    """
    short, long = sorted(matrix.shape)
    is_small = count <= short <= _SHORT and short * short * long <= _SLIGHT_WORK
    if any_signs and is_small and (small := _from_gram(matrix, count)):
        return small
    if rounded := getattr(matrix, "rounded", None):
        triplets = leading_singular(rounded, count, rng, threads)
        if len(triplets.values) == count:
            return Triplets(*(part.astype(np.float64) for part in triplets))
    return leading_singular(matrix, count, rng, threads)


def _from_gram(matrix: Operator, count: int) -> Triplets | None:
    """For a small matrix, whose many products would take longer to call than to make."""
    long_axis = int(matrix.shape[1] > matrix.shape[0])
    cells = matrix.multiply(np.eye(min(matrix.shape)), long_axis, 1).astype(np.float64)
    squares, vectors = np.linalg.eigh(cells @ cells.T)
    if not squares[-count] > 1e-8 * squares[-1]:
        return None
    values, short = np.sqrt(squares[: -count - 1 : -1]), vectors.T[: -count - 1 : -1]
    long = short @ cells / values[:, None]
    return Triplets(short, values, long) if long_axis else Triplets(long, values, short)


def _orthonormal(F: Array) -> Array:
    """Rows that span those of F. Where it is accurate, the Gram matrix is far faster than QR."""
    gram = wide.inner(F, F)
    norms = np.sqrt(gram.diagonal())
    if norms.all():
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        if values[0] > 1e-9 * values[-1]:
            return wide.product((vectors / np.sqrt(values) / norms[:, None]).T, F)
    return np.linalg.qr(F.T.astype(np.float64))[0].T


def _decompose(F: Array) -> tuple[Array, Array, Array]:
    """The SVD of a wide matrix."""
    if F.size < 2000:
        return np.linalg.svd(F.astype(np.float64), full_matrices=False)
    basis = _orthonormal(F)
    left, values, right = np.linalg.svd(wide.inner(F, basis))
    wide.combine(basis, right, basis)
    return left, values, basis
