"""Starts for counts. Each component adds up to one, and follows the totals of rows and columns."""

import math

import numpy as np

from sapalm_lib.prox import NonNegative
from sapalm_lib.tuned.factors import starts
from sapalm_lib.tuned.factors.matrix import Matrix
from sapalm_lib.tuned.factors.model import Model
from sapalm_lib.utils.arrays import Array

_MOST_FILL = 1e4  # since the unit of data that are no counts can be tiny


def random(margins: list[Array], rank: int, rng: np.random.Generator) -> list[Array]:
    """The totals, times uniform draws."""
    return [_as_shares(rng.random((rank, len(margin))) * margin) for margin in margins]


def from_svd(
    matrix: Matrix,
    margins: list[Array],
    rank: int,
    rng: np.random.Generator,
    threads: int,
    is_rough: bool,
) -> list[Array]:
    """Half from NNDSVD. The other half is the totals, since a product is slow to leave zero."""
    roots = [np.sqrt(margin) for margin in margins]
    model = Model(rank, (NonNegative(), NonNegative()))
    patterns = starts.from_svd(_Standardized(matrix, roots), model, rng, threads, is_rough)
    return [
        0.5 * (_as_shares(pattern * root) + _as_shares(margin))
        for pattern, root, margin in zip(patterns, roots, margins, strict=True)
    ]


def nndsvda(
    matrix: Matrix, unit: float, rank: int, rng: np.random.Generator, threads: int
) -> list[Array]:
    """NNDSVD with the mean count in place of each zero, as in scikit-learn. A count is unit."""
    X, Y = starts.from_svd(matrix, Model(rank, (NonNegative(), NonNegative())), rng, threads, True)
    lengths = [np.linalg.norm(F.astype(np.float64), axis=1, keepdims=True) for F in (X, Y)]
    split = np.sqrt(lengths[1] / lengths[0])
    fill = min(float(matrix.means.mean()) / unit, _MOST_FILL) * math.sqrt(unit)
    return [np.where(F, F, fill) for F in (X * split, Y / split)]


class _Standardized:
    """Each cell over the roots of its row's and its column's totals, which evens out the noise.

    Correspondence analysis decomposes this matrix. Its largest singular value is 1.
    """

    norm = 1.0

    def __init__(self, matrix: Matrix, roots: list[Array]) -> None:
        self._matrix = matrix
        self._scales = [(1 / np.where(root, root, np.inf)).astype(matrix.dtype) for root in roots]
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self.typical_size = 1 / math.sqrt(math.prod(self.shape))

    def multiply(self, F: Array, axis: int, threads: int) -> Array:
        product = self._matrix.multiply(F * self._scales[1 - axis], axis, threads)
        product *= self._scales[axis]
        return product


def _as_shares(F: Array) -> Array:
    return np.asarray(F / np.maximum(F.sum(axis=-1, keepdims=True), 1e-300))
