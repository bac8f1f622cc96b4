"""Moves that lower ridge penalties exactly, and change no prediction."""

import math

import numpy as np

from sapalm_lib.results.decoding import Offsets
from sapalm_lib.utils import wide
from sapalm_lib.utils.arrays import Array


def trade(offsets: Offsets | None, ridges: tuple[float, float]) -> float:
    """Move the best constant from the columns' offsets to the rows'. Returns the descent."""
    on_rows, on_columns = ridges
    if offsets is None or not 0 < on_rows + on_columns < math.inf:
        return 0.0
    rows, columns = offsets.rows, offsets.columns
    slope = on_columns * float(columns.sum(dtype=float)) - on_rows * float(rows.sum(dtype=float))
    shift = slope / (on_rows * len(rows) + on_columns * len(columns))
    rows += shift
    columns -= shift
    return 0.5 * slope * shift


def recentre(F: Array, other: Array, offsets: Array, ridges: Array, offset_ridge: float) -> float:
    """Add the best v to each vector of F, and take v . y from each of the other side's offsets.

    ridges are those on F's vectors, or one for all. Returns the descent.
    """
    if not (offsets.size and ridges.sum() > 0):
        return 0.0
    ridges = np.broadcast_to(ridges, F.shape[1])
    hessian = ridges.sum() * np.eye(len(F)) + offset_ridge * wide.inner(other, other)
    gradient = wide.inner(F, ridges[None]) - offset_ridge * wide.inner(other, offsets[None])
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
        return 0.0
    v = -np.linalg.lstsq(hessian, gradient)[0]
    F += v.astype(F.dtype)
    offsets -= wide.product(v.T, other)[0]
    return float(-0.5 * np.vdot(gradient, v))


def change_scales(factors: tuple[Array, Array], mus: list[float], weights: list[Array]) -> float:
    """Scale each component, in place, so that its two ridges are equal. Returns the descent."""
    on_x, on_y = (
        np.sqrt(mu * wide.squared_norms(F, np.broadcast_to(w, F.shape[1])))
        for F, mu, w in zip(factors, mus, weights, strict=True)
    )
    is_alive = (on_x * on_y > 0) & np.isfinite(on_x * on_y)
    ratios = np.sqrt(np.divide(on_y, on_x, out=np.ones_like(on_x), where=is_alive))
    X, Y = factors
    X *= ratios[:, None].astype(X.dtype)
    Y /= ratios[:, None].astype(Y.dtype)
    return float(0.5 * np.square(on_x[is_alive] - on_y[is_alive]).sum())


def change_basis(factors: tuple[Array, Array], mus: list[float], weights: list[Array]) -> float:
    """Turn X and Y, in place, to the basis in which their ridges are least. Returns the descent.

    With weighted Gram matrices A A^T and B B^T, the SVD of A^T B gives that basis.
    """
    X, Y = factors
    grams = [
        mu * wide.inner(F, F, np.broadcast_to(w, F.shape[1]))
        for F, mu, w in zip(factors, mus, weights, strict=True)
    ]
    if not np.isfinite(grams).all():
        return 0.0
    A, B = (vectors * np.sqrt(abs(values)) for values, vectors in map(np.linalg.eigh, grams))
    left, values, right = np.linalg.svd(A.T @ B)
    if not values[-1] > 1e3 * np.finfo(X.dtype).eps * values[0]:
        return 0.0
    for F, turn in (X, right @ B.T), (Y, left.T @ A.T):
        wide.combine(F, turn / np.sqrt(values)[:, None], F)
    return float(0.5 * np.trace(grams[0] + grams[1]) - values.sum())
