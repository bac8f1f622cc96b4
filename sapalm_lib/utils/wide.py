"""Products with a matrix of few rows and many columns, such as a factor, on a fit's threads."""

import numpy as np

from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array

_COPY = 20  # multiply-adds take as long as reading and converting an entry
_SKETCH = 16  # random combinations of the columns of a product


def inner(F: Array, H: Array, weights: Array | None = None) -> Array:
    """F diag(weights) H^T, in float64."""

    def job(piece: slice) -> Array:
        left = F[:, piece].astype(np.float64, copy=False)
        right = left if H is F else H[:, piece].astype(np.float64, copy=False)
        return (left if weights is None else left * weights[piece]) @ right.T

    parts = parallel.in_pieces(job, F.shape[1], _cost(F, H))
    return np.asarray(sum(parts))


def squared_norms(F: Array, weights: Array) -> Array:
    """The diagonal of F diag(weights) F^T, in float64."""

    def job(piece: slice) -> Array:
        return np.asarray(np.square(F[:, piece], dtype=float) @ weights[piece].astype(float))

    return np.asarray(sum(parallel.in_pieces(job, F.shape[1], 2 * _COPY * len(F))))


def product(T: Array, F: Array) -> Array:
    """T @ F, computed in float64. It is rounded to float32 if F has that type."""
    out = np.empty((len(T), F.shape[1]), F.dtype)
    combine(out, T, F)
    return out


def combine(out: Array, T: Array, F: Array) -> None:
    """out[:] = T @ F, computed in float64. out may be F."""

    def job(piece: slice) -> None:
        out[:, piece] = T @ F[:, piece].astype(np.float64, copy=False)

    parallel.in_pieces(job, F.shape[1], _cost(F, T))


def squared_lengths(X: Array, Y: Array) -> Array:
    """Of the rows of X.T @ Y, which is not formed. At a high rank, to within a third or so."""
    if len(Y) > 4 * _SKETCH:
        signs = np.random.default_rng(0).integers(2, size=(_SKETCH, Y.shape[1]), dtype=np.int8)
        sums = ((2 * signs - 1).astype(Y.dtype) @ Y.T) @ X
        return np.asarray(np.square(sums, dtype=float).mean(axis=0))
    G = inner(Y, Y)

    def job(piece: slice) -> Array:
        part = X[:, piece].astype(np.float64, order="C")
        return np.asarray(np.einsum("ki,ki->i", part, G @ part))

    return np.concatenate(parallel.in_pieces(job, X.shape[1], _cost(X, X)))


def _cost(F: Array, other: Array) -> float:
    """For each column of F. The cap keeps pieces wide enough for BLAS, at any rank."""
    return min(len(F) * (len(other) + _COPY), 2e3)
