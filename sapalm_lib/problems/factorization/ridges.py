"""Moves that lower ridge penalties exactly, and change no prediction."""

import math

import numpy as np

from sapalm_lib.problems.factorization.model import Offsets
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
