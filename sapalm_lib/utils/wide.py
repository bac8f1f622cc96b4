"""Products with a matrix of few rows and many columns, such as a factor, on a fit's threads."""

import numpy as np

from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array

_COPY = 20  # multiply-adds take as long as reading and converting an entry


def inner(F: Array, H: Array, weights: Array | None = None) -> Array:
    """F diag(weights) H^T, in float64."""

    def job(piece: slice) -> Array:
        left = F[:, piece].astype(np.float64, copy=False)
        right = left if H is F else H[:, piece].astype(np.float64, copy=False)
        return (left if weights is None else left * weights[piece]) @ right.T

    parts = parallel.in_pieces(job, F.shape[1], _cost(F, H))
    return np.asarray(sum(parts))


def product(T: Array, F: Array) -> Array:
    """T @ F, in float64."""
    out = np.empty((len(T), F.shape[1]))
    combine(out, T, F)
    return out


def combine(out: Array, T: Array, F: Array) -> None:
    """out[:] = T @ F, computed in float64. out may be F."""

    def job(piece: slice) -> None:
        out[:, piece] = T @ F[:, piece].astype(np.float64, copy=False)

    parallel.in_pieces(job, F.shape[1], _cost(F, T))


def squared_lengths(X: Array, Y: Array) -> Array:
    """Of the rows of X.T @ Y, which is not formed."""
    G = inner(Y, Y)

    def job(piece: slice) -> Array:
        part = X[:, piece].astype(np.float64, order="C")
        return np.asarray(np.einsum("ki,ki->i", part, G @ part))

    return np.concatenate(parallel.in_pieces(job, X.shape[1], _cost(X, X)))


def _cost(F: Array, other: Array) -> float:
    """For each column of F. The cap keeps pieces wide enough for BLAS, at any rank."""
    return min(len(F) * (len(other) + _COPY), 2e3)
