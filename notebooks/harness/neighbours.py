"""Whole fits, and the same fits on data that differ a little."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import sapalm_lib as sp
from sapalm_lib import prox
from sapalm_lib.utils.arrays import Array, Sparse

RIDGES: dict[str, Any] = {"reg_x": prox.Ridge(1.0), "reg_y": prox.Ridge(1.0)}


def parts(rows: int, columns: int, rank: int) -> Array:
    """Nonnegative components of ever smaller sizes, and noise."""
    rng = np.random.default_rng(0)
    U, V = (rng.random((size, 2 * rank)) ** 3 for size in (rows, columns))
    sizes = 0.9 ** np.arange(2 * rank)
    return np.asarray(sizes * U @ V.T + 0.3 * rng.random((rows, columns)))


def with_holes(A: Array, count: int) -> Array:
    """A copy with so many cells missing."""
    holed = A.copy()
    holed.flat[np.random.default_rng(1).choice(A.size, count, replace=False)] = np.nan
    return holed


def dense_fits(rank: int) -> dict[str, Callable[[Array], object]]:
    """Each runs until it has converged."""
    return {
        "NMF": sp.NMF(rank, random_state=0).fit,
        "Sparse PCA": sp.SparsePCA(rank, alpha=0.5, tol=1e-6, random_state=0).fit,
        "Completion": lambda A: ridge_fit(A, rank),
    }


def ridge_fit(A: Array | Sparse, rank: int, tol: float = 1e-4, **options: Any) -> sp.Result:
    """With a ridge on both factors."""
    problem = sp.Factorization(A, rank, **RIDGES, **options)
    return sp.solve(problem, tol=tol, seed=0, progress=False)


def sparse_variants(counts: Sparse) -> dict[str, tuple[Sparse, dict[str, Any]]]:
    """The matrix and the arguments of each. Its zeros are data in all of them."""
    A = scipy.sparse.csr_array(counts, dtype=float)
    holed = A.copy()
    holed.data[:: A.nnz // 10] = np.nan
    confidence = A.copy()
    confidence.data = 1 + 2 * np.log1p(A.data)
    return {
        "ten holes": (holed, {}),
        "offsets": (A, {"offsets": True}),
        "lighter stored cells": (A, {"weights": confidence.power(-1), "unstored_weight": 1}),
        "heavier stored cells": (A, {"weights": confidence, "unstored_weight": 1}),
    }


def seconds(fit: Callable[..., object], *arguments: object, **options: object) -> float:
    """Of one whole call."""
    with warnings.catch_warnings(action="ignore"):  # of dead components, at the smallest sizes
        began = time.perf_counter()
        fit(*arguments, **options)
        return time.perf_counter() - began


def peak_bytes(fit: Callable[[Sparse], object], A: Sparse) -> int:
    """The most that a call has allocated at once, whether or not it has used it."""
    tracemalloc.start()
    try:
        seconds(fit, A)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
