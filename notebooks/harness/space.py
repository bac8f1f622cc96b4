"""Lines through the space of factorizations, and what an epoch costs at each of their points."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import sapalm_lib as sp
from sapalm_lib import losses, prox
from sapalm_lib.losses.base import Loss
from sapalm_lib.prox.base import Regularizer
from sapalm_lib.solver.result import Iterate
from sapalm_lib.utils import parallel
from sapalm_lib.utils.arrays import Array, Sparse

RIDGE = prox.Ridge(1.0)
NONNEGATIVE = prox.NonNegative(0.0, 1.0)
ASPECTS = {"tall": 16.0, "square": 1.0, "wide": 1 / 16}


class Point(NamedTuple):
    """A problem, apart from its size."""

    aspect: float = 1.0  # rows over columns
    rank: int = 10
    density: float = 1.0  # below 1, the matrix is sparse and its zeros are data
    missing: float = 0.0  # a share; at least one cell, if it is not 0
    dtype: str = "float64"
    order: str = "C"  # for a sparse matrix, C is CSR and F is CSC
    loss: Loss = losses.Squared()
    regs: tuple[Regularizer, Regularizer] = (NONNEGATIVE, NONNEGATIVE)
    offsets: bool = False


KINDS = {
    "dense": Point(),
    "sparse": Point(density=0.01),
    "5% missing": Point(missing=0.05),
    "95% missing, ridge": Point(missing=0.95, regs=(RIDGE, RIDGE)),
}
LOSSES = [
    losses.Squared(),
    losses.Huber(),
    losses.Absolute(),
    losses.Quantile(0.25),
    losses.Logistic(),
    losses.SquaredHinge(),
    losses.Poisson(),
    losses.Ordinal(3),
    losses.Categorical(3),
]
REGULARIZERS = {
    "Ridge": RIDGE,
    "L1": prox.L1(1.0),
    "ElasticNet": prox.ElasticNet(1.0, 1.0),
    "NonNegative": NONNEGATIVE,
    "Box": prox.Box(0.0, 1.0),
    "L0": prox.L0(0.1),
    "Firm": prox.Firm(1.0, 3.0, 1.0),
    "SCAD": prox.SCAD(1.0),
    "L2Ball": prox.L2Ball(1.0),
    "GroupLasso": prox.GroupLasso(1.0),
    "KSparse": prox.KSparse(3),
    "Simplex": prox.Simplex(),
    "OneHot": prox.OneHot(),
    "L2Ball, component": prox.L2Ball(30.0, "component"),
    "GroupLasso, component": prox.GroupLasso(10.0, "component"),
    "KSparse, component": prox.KSparse(200, "component"),
    "Simplex, component": prox.Simplex("component"),
}


def lines(most_rank: int) -> Iterator[tuple[str, str, object, Point]]:
    """For each point: what varies, its line's name, the value that it has there, and the point."""
    powers = [2**e for e in range(most_rank.bit_length())]
    ranks = sorted({rank for power in powers for rank in (power - 1, power, power + 1)})
    for name, point in KINDS.items():
        for rank in ranks[1:-1]:
            yield "Rank", name, rank, point._replace(rank=rank)
        for aspect in 10.0 ** np.arange(-3, 4):
            yield "Rows over columns", name, aspect, point._replace(aspect=aspect)
        for dtype in "float64", "float32":
            for order in "CF":
                stored = point._replace(dtype=dtype, order=order)
                yield "Float type and order", name, f"{dtype}, {order}", stored
        for label, reg in REGULARIZERS.items():
            yield "Regularizer on X", name, label, point._replace(regs=(reg, RIDGE))
    for name, aspect in ASPECTS.items():
        for density in 1e-4, 1e-3, 0.01, 0.1, 0.3, 0.9:
            yield "Density", name, density, Point(aspect, density=density)
        for share in 1e-6, 1e-3, 0.01, 0.1, 0.2, 0.32, 0.35, 0.5, 0.9, 0.99:
            yield "Share missing", name, share, Point(aspect, missing=share)
    for name, share in ("dense", 0.0), ("95% missing, ridge", 0.95):
        for loss in LOSSES:
            point = Point(missing=share, loss=loss, regs=(RIDGE, RIDGE), offsets=True)
            yield "Loss", name, type(loss).__name__, point


def problem(point: Point, cells: int) -> sp.Factorization:
    """Planted data. A dense matrix has so many cells, and any other stores a tenth as many."""
    A = _matrix(cells, point.aspect, point.density, point.missing)
    A = _in_domain(A, point.loss).astype(point.dtype)
    if isinstance(A, np.ndarray):
        A = np.asarray(A, order="F" if point.order == "F" else "C")
    elif point.order == "F":
        A = A.tocsc()
    reg_x, reg_y = point.regs
    return sp.Factorization(
        A,
        point.rank,
        loss=point.loss,
        reg_x=reg_x,
        reg_y=reg_y,
        offsets=point.offsets,
        zeros_missing=point.missing > 0.5,
    )


@functools.lru_cache(maxsize=1)
def _matrix(cells: int, aspect: float, density: float, missing: float) -> Array | Sparse:
    """Ten nonnegative components, and noise."""
    rng = np.random.default_rng(0)
    stored_share = 1 - missing if missing > 0.5 else density
    area = max(cells, cells / 10 / stored_share)
    shape = round(math.sqrt(area * aspect)), round(math.sqrt(area / aspect))
    U, V = (rng.random((size, 10)) ** 3 for size in shape)
    if stored_share < 1:
        A = scipy.sparse.random_array(shape, density=stored_share, rng=rng)
        A.data = np.vecdot(U[A.row], V[A.col]) + 0.3 * A.data
        return A.tocsr()
    A = U @ V.T + 0.3 * rng.random(shape)
    A.flat[rng.choice(A.size, math.ceil(missing * A.size), replace=False)] = np.nan
    return A


def _in_domain(A: Array | Sparse, loss: Loss) -> Array | Sparse:
    """Numbers, labels or counts that follow the cells of A."""
    A = A.copy()
    values = A.ravel() if isinstance(A, np.ndarray) else A.data
    if isinstance(loss, losses.Logistic | losses.SquaredHinge):
        values[:] = np.digitize(values, np.quantile(values, [1 / 2]))
    elif isinstance(loss, losses.Ordinal | losses.Categorical):
        values[:] = np.digitize(values, np.quantile(values, [1 / 3, 2 / 3]))
    elif isinstance(loss, losses.Poisson):
        values[:] = np.round(3 * values)
    return A


class Limits(NamedTuple):
    """What one core can do in a second."""

    multiply_adds: float  # in float64
    bytes_read: float


def limits(cells: int) -> Limits:
    """The rates of BLAS: for a square product, and for a pass over a matrix of this size."""
    square, flat = np.ones((600, 600)), np.ones(cells)
    with parallel.serial_blas():
        return Limits(
            600**3 / _fastest(lambda: square @ square), 8 * cells / _fastest(flat.dot, flat)
        )


def _fastest(call: Callable[..., object], *arguments: object) -> float:
    seconds = []
    for _ in range(20):
        began = time.perf_counter()
        call(*arguments)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def least_seconds(fitted: sp.Factorization, rates: Limits) -> float:
    """For an epoch that reads each cell and each factor once for each side.

    It makes a product for each cell, and for each vector its part of a Gram matrix and a sweep.
    Where most cells are missing there is no Gram matrix, and a cell takes a prediction too.
    """
    A, rank = fitted.A, fitted.rank
    size = A.dtype.itemsize
    vectors = sum(A.shape)
    if fitted.data.zeros_missing:
        multiply_adds = 4.0 * rank * A.size
    else:
        multiply_adds = 2 * rank * A.size + 1.5 * rank**2 * vectors
    cell_bytes = size if isinstance(A, np.ndarray) else size + 4
    bytes_read = 2 * A.size * cell_bytes + 2 * rank * vectors * size
    return float(max(multiply_adds * size / 8 / rates.multiply_adds, bytes_read / rates.bytes_read))


def measure(point: Point, cells: int, rates: Limits, seconds: float) -> dict[str, Any]:
    """An accelerated fit on one thread, until tol=1e-3 or for about so many seconds."""
    ends = []

    def note(iterate: Iterate) -> bool:
        ends.append(iterate.seconds)
        return len(ends) >= 3 and iterate.seconds > seconds

    with warnings.catch_warnings(action="ignore"):  # of budgets, free scales and dead components
        fitted = problem(point, cells)
        fit = sp.solve(fitted, threads=1, tol=1e-3, seed=0, callback=note, progress=False)
    epoch = float(np.median(np.diff([0, *ends])))  # which leaves out those with a pause
    return {
        "kernel": type(fitted.layout).__name__.removesuffix("Layout"),
        "seconds": epoch,
        "ratio": epoch / least_seconds(fitted, rates),
        "epochs": fit.epoch,
        "converged": fit.status == "converged",
    }
